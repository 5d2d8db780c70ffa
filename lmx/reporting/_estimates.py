"""What a report says of each fit, as numbers."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import LmxError, check_flag, check_probability, listing, suggestion
from ..inference._criteria import likelihood_scale, named_fits
from ..inference._studentised import fit_behind
from ..models.core._analysis_parts import Refitting
from ..models.core._distributions import t_table
from ..models.core._linear_part import Linear, linear
from ..models.core._part import optional_part, part_of
from ..models.families._part import Generalised

COEFFICIENTS, FURTHER, VARIANCE, FIT = PARTS = "Coefficients", "Further coefficients", "Variance parts", "Fit"
COLUMNS = ["estimate", "lower", "upper"]
_RATIOS = {"log": "ratios of means", "logit": "odds ratios"}
_CRITERIA = {"Log-likelihood": "loglik", "AIC": "aic", "BIC": "bic"}
_SHARES = {"R²": "r_squared", "Marginal R²": "marginal_r_squared", "Conditional R²": "conditional_r_squared"}


class Reported(NamedTuple):
    """`table` is indexed by model, part and term. Each note comes with the models that it concerns."""

    table: pd.DataFrame
    notes: list[str]


def estimates_of(given: Any, level: float, ddf: str, exponentiate: bool, labels: Any, function: str) -> Reported:
    """From the arguments of `report`."""
    results = named_fits(given, function)
    check_probability("level", level)
    check_flag("exponentiate", exponentiate)
    tables, remarks = {}, dict[str, list[str]]()
    for name, result in results.items():
        part_of(fit_behind(result), Linear, function)
        tables[str(name)], own = _of_one(result, level, ddf, exponentiate)
        for remark in own:
            remarks.setdefault(remark, []).append(str(name))
    if len(tables) < len(results):
        raise LmxError(f"Two of the fits have names that print alike: {listing(results)}.")
    notes = [text if len(names) == len(tables) else f"{', '.join(names)}: {text}" for text, names in remarks.items()]
    table = pd.concat(tables, names=["model", "part", "term"])
    return Reported(_relabelled(table, labels), notes + _comparability([*map(fit_behind, results.values())]))


def _of_one(result: Any, level: float, ddf: str, exponentiate: bool) -> tuple[pd.DataFrame, list[str]]:
    fit, family = fit_behind(result), optional_part(fit_behind(result), Generalised)
    others = linear(fit).estimates().iloc[len(fit.coef) :]
    is_further = np.isin(others.index, family.further_coefficients if family else [])
    if fit is result:
        table, method = _with_wald_intervals(fit, is_further, level, ddf)
        remarks = [f"The {100 * level:g}% intervals are {method}."]
    else:
        table, remarks = _with_percentiles(result, level, ddf)
    remarks += _caveats(fit)
    if exponentiate:
        if family is None or fit.link not in _RATIOS:
            raise LmxError(f"exponentiate is for the log and logit links, and '{fit.formula}' has neither.")
        with np.errstate(over="ignore"):
            table.iloc[: len(fit.coef)] = np.exp(table.iloc[: len(fit.coef)])
        remarks.append(f"The coefficients are exponentiated, and so are {_RATIOS[fit.link]}. All else is as fitted.")
    coef, others = table.iloc[: len(fit.coef)], table.iloc[len(fit.coef) :]
    parts = dict(zip(PARTS, (coef, others[is_further], others[~is_further], _facts(fit)), strict=True))
    return pd.concat({name: part for name, part in parts.items() if len(part)}), remarks


def _with_percentiles(result: Any, level: float, ddf: str) -> tuple[pd.DataFrame, list[str]]:
    """All parameters, and what the bootstrap says of its own intervals."""
    if ddf != "satterthwaite":
        raise LmxError("A bootstrap's draws take the place of any df. Leave ddf out.")
    table, limits = linear(result.fit).estimates().to_frame("estimate"), result.confint(level)
    table[["lower", "upper"]] = limits.to_numpy()[: len(table)]
    method = f"percentiles of {len(result.draws):,} {result.method} bootstrap replicates"
    return table, [f"The {100 * level:g}% intervals are {method}.", *(f"{note.rstrip('.')}." for note in limits.notes)]


def _with_wald_intervals(fit: Any, is_further: np.ndarray, level: float, ddf: str) -> tuple[pd.DataFrame, str]:
    """All parameters. A variance has no interval from a fit alone: Wald's would mislead."""
    table = linear(fit).estimates().to_frame("estimate").assign(lower=np.nan, upper=np.nan)
    tests = fit.table(level, ddf)
    table.iloc[: len(tests)] = tests[COLUMNS].to_numpy()
    if is_further.any():
        estimate, se = fit.varcomp[is_further].to_numpy().T
        further = t_table(estimate, se, np.inf, level, None)
        table.iloc[len(tests) + np.flatnonzero(is_further)] = further[COLUMNS].to_numpy()
    uncertainty = linear(fit).uncertainty_by(ddf)
    method = "Wald's, from the normal distribution" if np.isinf(tests["df"].dropna()).all() else "Wald's, from t"
    if uncertainty.label or linear(fit).robust:
        return table, f"{method}, with {uncertainty.label or f'{linear(fit).robust} standard errors'}"
    return table, f"{method} with {uncertainty.df_name} df" if uncertainty.df_name else method


def _facts(fit: Any) -> pd.DataFrame:
    facts = {"Rows": fit.nobs} | {f"Groups of {own.name}": own.count for own in linear(fit).design.groupings}
    facts |= {name: getattr(fit, attribute, np.nan) for name, attribute in (_CRITERIA | _SHARES).items()}
    return pd.Series(facts, dtype=float).dropna().to_frame("estimate").assign(lower=np.nan, upper=np.nan)


def _caveats(fit: Any) -> list[str]:
    caveats = {
        "The fit reached no finite optimum: do not rely on its estimates.": not getattr(fit, "converged", True),
        "The fit is singular, with a variance of 0 or a correlation of ±1.": getattr(fit, "singular", False),
        "A search chose the terms, so the intervals are too narrow.": fit.steps is not None,
        f"Aliased, so not estimated: {listing(fit.aliased)}.": bool(fit.aliased),
        "The likelihood and criteria are REML's.": part_of(fit, Refitting, "report").reml,
    }
    return [text for text, holds in caveats.items() if holds]


def _comparability(fits: list[Any]) -> list[str]:
    first, *others = (linear(fit).design for fit in fits)
    if not all(own.index.equals(first.index) and np.array_equal(own.y, first.y) for own in others):
        return ["The fits differ in their rows or responses, so their criteria cannot be compared."]
    if len({likelihood_scale(fit) for fit in fits if not np.isnan(fit.aic)}) > 1:
        return ["The fits' likelihoods have no common scale, so their criteria cannot be compared."]
    is_reml = [part_of(fit, Refitting, "report").reml for fit in fits]
    if any(is_reml) and not (all(is_reml) and all(np.array_equal(own.x, first.x) for own in others)):
        return ["REML's criteria compare only REML fits with the same fixed effects. lmx.criteria compares any."]
    return []


def _relabelled(table: pd.DataFrame, labels: Any) -> pd.DataFrame:
    """A name that one part of one model then has twice is numbered, so that each row keeps its own place."""
    if not isinstance(labels, Mapping | None):
        raise LmxError("labels must be a dict from the terms' names to those to show.")
    keys = table.index.to_frame(index=False)
    for name in labels or {}:
        if name not in set(keys["term"]):
            raise LmxError(f"labels names {name!r}, which no fit has. {suggestion(name, keys['term'].unique())}")
    keys["term"] = [str((labels or {}).get(term, term)) for term in keys["term"]]
    repeats = keys.groupby(list(keys.columns), sort=False).cumcount()
    keys["term"] = [f"{term}.{count}" if count else term for term, count in zip(keys["term"], repeats, strict=True)]
    return table.set_axis(pd.MultiIndex.from_frame(keys))
