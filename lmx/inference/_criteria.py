"""Criteria for choosing a model: those of one fit, or those of several with their Akaike weights."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._errors import LmxError, listing, warn
from ..models.core._analysis_parts import Deletion, IndependentErrors, Refitting
from ..models.core._fit import Fit
from ..models.core._linear_part import Linear, linear
from ..models.core._part import optional_part, part_of
from ..models.families._part import Generalised
from ..models.likelihood._nesting import by_likelihood, require_same_data
from ..printing._results import NotedTable, noted
from ._influence import deletion


def criteria(fit: Fit | Mapping[Any, Fit] | Sequence[Fit]) -> pd.Series | NotedTable:
    """Give the usual criteria for choosing a model, or weigh several models against each other.

    Parameters
    ----------
    fit : Fit, or a dict or list of them
        Several must have the same rows and response, and need not be nested. Fits by REML are then refitted by
        maximum likelihood.

    Returns
    -------
    Series or NotedTable
        For one fit: AIC, BIC, adjusted R², PRESS and GCV, weighted where the fit is; NaN where a kind of fit has none.
        For several, a row each: `parameters loglik aic bic aicc delta weight`. `delta` is the excess of AICc over the
        least, and `weight` is Akaike's.

    Raises
    ------
    LmxError
        If several fits differ in their data, or their likelihoods have no common scale.

    Examples
    --------
    >>> cars = lmx.datasets.load("mtcars")
    >>> fits = {"weight": lmx.lm("mpg ~ wt", cars), "and power": lmx.lm("mpg ~ wt + hp", cars)}
    >>> lmx.criteria(fits).weight.round(3).to_dict()
    {'weight': 0.012, 'and power': 0.988}
    """
    if isinstance(fit, Mapping | list | tuple):
        return _weighed(named_fits(fit, "criteria"))
    return _of_one(fit)


def named_fits(given: Any, function: str) -> dict[Any, Any]:
    """From one, a list or a dict. A list's are numbered, unless their formulas tell them apart."""
    if not isinstance(given, Mapping):
        fits = list(given) if isinstance(given, list | tuple) else [given]
        formulas = [getattr(fit, "formula", None) for fit in fits]
        are_distinct = None not in formulas and len(set(formulas)) == len(fits)
        given = dict(zip(formulas if are_distinct else [f"({n + 1})" for n in range(len(fits))], fits, strict=True))
    if not given:
        raise LmxError(f"{function} needs at least one fit.")
    return dict(given)


def _of_one(fit: Any) -> pd.Series:
    part_of(fit, Linear, "criteria")
    press = gcv = np.nan
    if optional_part(fit, IndependentErrors):
        rows = deletion(part_of(fit, Deletion, "criteria"))
        press, residual_variance = np.sum((rows.residuals / rows.residual_variance) ** 2), 1 - rows.leverage.mean()
        gcv = np.mean(rows.residuals**2) / residual_variance**2 if residual_variance > 1e-10 else np.nan
    adjusted = getattr(fit, "adj_r_squared", np.nan)
    return pd.Series(
        {"aic": fit.aic, "bic": fit.bic, "adj_r_squared": adjusted, "press": press, "gcv": gcv}, name="criteria"
    )


def likelihood_scale(fit: Fit) -> tuple[str, bytes]:
    """What its likelihood is made of, and how many cases or trials each row has where weights count those."""
    if (part := optional_part(fit, Generalised)) is None:
        return "densities", np.ones(fit.nobs).tobytes()
    family, weights = part.family, linear(fit).design.weights
    if not family.has_likelihood:
        raise LmxError(f"The {family.name} family has no likelihood, and so no AIC to weigh.")
    of_continuous = "densities" if family.is_linked_to_mean else "densities beside a hurdle"
    return "probabilities" if family.is_discrete else of_continuous, weights.tobytes()


def _require_one_scale(fits: Sequence[Fit]) -> None:
    require_same_data([linear(fit).design for fit in fits])
    measures, weights = map(dict.fromkeys, zip(*map(likelihood_scale, fits), strict=True))
    if len(measures) > 1:
        raise LmxError(f"criteria cannot weigh {' against '.join(measures)}: these families have no common scale.")
    if len(weights) > 1:
        raise LmxError("These fits weigh their rows differently, so their likelihoods have no common scale.")


def _weighed(named: dict[Any, Any]) -> NotedTable:
    was_reml = [part_of(fit, Refitting, "criteria").reml for fit in named.values()]
    _require_one_scale(list(named.values()))
    fits = [by_likelihood(fit, reml=False) for fit in named.values()]
    rows = [(fit.n_parameters, fit.loglik, fit.aic, fit.bic) for fit in fits]
    index = pd.Index(list(named), name="model", tupleize_cols=False)
    table = pd.DataFrame(rows, index, ["parameters", "loglik", "aic", "bic"])
    count, spare = table["parameters"], fits[0].nobs - table["parameters"] - 1
    table["aicc"] = table["aic"] + (2 * count * (count + 1) / spare).where(spare > 0, np.inf)
    table.loc[spare <= 0, "aicc"] = np.inf  # even where the fit is perfect
    table["delta"] = table["aicc"] - table["aicc"].min()
    table["weight"] = (likelihoods := np.exp(-table["delta"] / 2)) / likelihoods.sum()
    if short := [name for name, fit in zip(named, fits, strict=True) if not getattr(fit, "converged", True)]:
        warn(f"{listing(short)} reached no finite optimum, so its weight may mislead.")
    notes = ["The REML fits were refitted by maximum likelihood (ML)."] if any(was_reml) else []
    if np.any(spare <= 0):
        notes.append("An infinite AICc: the model leaves too few rows over its parameters.")
    return noted(table, "Information criteria, with Akaike weights from AICc", notes)
