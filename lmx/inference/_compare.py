"""Compare nested fits, and drop one term at a time."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._errors import LmxError, check_flag, listing, warn
from ..formula._random_terms import without_random
from ..formula._structure import outermost, with_terms
from ..models.core._analysis_parts import RandomEffects, Refitting, SumsOfSquares
from ..models.core._distributions import chi_square_test, f_test
from ..models.core._fit import Fit
from ..models.core._linear_part import linear
from ..models.core._part import optional_part, part_of
from ..models.families._normal import LEAST_SQUARES
from ..models.families._part import Generalised
from ..models.likelihood._nesting import by_likelihood, is_nested, require_same_data, within_span
from ..printing._results import NotedTable, TestResult, noted

_BOUNDARY = (
    "A variance is tested on its boundary at zero, so the χ² p-value is too large. bootstrap_lrt gives a valid one."
)


def _variances(fit: Fit) -> int:
    """Those that are zero in a smaller model, as a family's parameter with a limit is, or an extra zero's chance."""
    own = part.family.parameters if (part := optional_part(fit, Generalised)) else ()
    with_limits = sum(parameter.scale == "square" or parameter.side == "zero" for parameter in own)
    return with_limits + sum(grouping.z.shape[1] for grouping in linear(fit).design.groupings)


def _by_deviance(fits: Sequence[Fit]) -> bool:
    return all((part := optional_part(fit, Generalised)) and part.by_deviance for fit in fits)


def _are_exact(fits: Sequence[Fit]) -> bool:
    """Whether F tests compare them."""
    return all(optional_part(fit, SumsOfSquares) for fit in fits) or _by_deviance(fits)


def likelihood_ratio(small: Fit, large: Fit) -> TestResult:
    """The χ² test of twice the gain in log-likelihood."""
    gain = part_of(large, Refitting, "compare").maximum - part_of(small, Refitting, "compare").maximum
    return chi_square_test("", max(2 * gain, 0), large.n_parameters - small.n_parameters)


def warn_of_refits(term: str, full: Fit, *refits: Fit) -> None:
    """Refits are silent. If the `full` fit did not converge, the user has heard of it already."""
    if getattr(full, "converged", True) and not all(getattr(fit, "converged", True) for fit in refits):
        warn(f"A refit without {term} did not converge, so that term's test may be wrong.")


def nested_test(small: Any, large: Any, largest: Any) -> TestResult:
    """By F, with the variance or dispersion of the `largest`, where there is one; else by the likelihood ratio."""
    df = large.n_parameters - small.n_parameters
    if _by_deviance([small, large, largest]):
        before, after = (fit.deviance / linear(fit).design.weights[0] for fit in (small, large))
        error = largest.dispersion / linear(largest).design.weights[0]
    elif _are_exact([small, large, largest]):
        # Proportional weights only rescale the sums of squares.
        before, after, total = (
            part_of(fit, SumsOfSquares, "compare").rss / linear(fit).design.weights[0]
            for fit in (small, large, largest)
        )
        error = total / largest.df_resid if total > 0 else np.nan
    else:
        return likelihood_ratio(small, large)
    return f_test("", max(before - after, 0) / df / error if error > 0 else np.nan, df, largest.df_resid)


def _scores(fit: Fit) -> dict[str, float]:
    return {"parameters": fit.n_parameters, "aic": fit.aic, "bic": fit.bic, "loglik": fit.loglik}


def _outcome(test: TestResult) -> dict[str, float | None]:
    return {"statistic": test.statistic, "df": test.df, "den_df": test.den_df, "p_value": test.p_value}


def _table(rows: list[dict[str, float | None]], labels: list[str], exact: bool) -> pd.DataFrame:
    columns = ["parameters", "aic", "bic", "loglik", "statistic", "df", *(["den_df"] if exact else []), "p_value"]
    return pd.DataFrame(rows, labels, columns, float)


def _caveats(fits: list[Fit], refitted: bool = True) -> list[str]:
    notes = []
    if any(linear(fit).robust for fit in fits):
        notes.append(
            "These tests assume equal variances, or the model's own. hypothesis and anova use the robust covariance."
        )
    if refitted and any(part_of(fit, Refitting, "compare").reml for fit in fits):
        notes.append("The REML fits were refitted by maximum likelihood (ML).")
    return notes


def compare(*fits: Fit, reml: bool = False) -> NotedTable:
    """Test each fit against the next smaller: by F for linear models, else by the likelihood ratio.

    Parameters
    ----------
    *fits : Fit
        Two or more, of one response on the same rows, in any order.
    reml : bool
        Compare restricted likelihoods. Otherwise REML fits are refitted by maximum likelihood.

    Returns
    -------
    NotedTable
        Sorted by the count of parameters. Fits that are not nested get their AIC and BIC, but no test.

    Raises
    ------
    LmxError
        If the rows or responses differ, or `reml=True` and the fixed parts differ.

    Examples
    --------
    >>> cars = lmx.datasets.load("mtcars")
    >>> round(float(lmx.compare(lmx.lm("mpg ~ wt", cars), lmx.lm("mpg ~ wt + hp", cars)).p_value.iloc[1]), 4)
    0.0015
    """
    if len(fits) < 2:
        raise LmxError("compare needs at least two fits, as in compare(small, large).")
    for fit in fits:
        part_of(fit, Refitting, "compare")
    require_same_data([linear(fit).design for fit in fits])
    _require_one_scale(fits)
    scored = (
        _by_restricted_likelihood(fits) if check_flag("reml", reml) else [by_likelihood(fit, False) for fit in fits]
    )
    ordered = sorted(scored, key=lambda fit: fit.n_parameters)
    labels = [fit.formula for fit in ordered]
    if len(set(labels)) < len(labels):
        labels = [f"{position}: {text}" for position, text in enumerate(labels, start=1)]
    exact, notes = _are_exact(fits), _caveats(list(fits), refitted=not reml)
    rows: list[dict[str, float | None]] = [dict(_scores(ordered[0]))]
    for position, (small, large) in enumerate(zip(ordered, ordered[1:], strict=False)):
        rows.append(dict(_scores(large)))
        if not is_nested(small, large):
            notes.append(f"'{labels[position]}' is not nested in '{labels[position + 1]}': compare them by AIC or BIC.")
        elif small.n_parameters == large.n_parameters:
            notes.append(f"'{labels[position]}' and '{labels[position + 1]}' are the same model.")
        else:
            error_from = ordered[-1] if not exact or is_nested(large, ordered[-1]) else large
            rows[-1] |= _outcome(nested_test(small, large, error_from))
            if _variances(large) > _variances(small) and _BOUNDARY not in notes:
                notes.append(_BOUNDARY)
    heading = "F tests" if exact else "REML likelihood ratio tests" if reml else "Likelihood ratio tests"
    return noted(_table(rows, labels, exact), heading, notes)


def _require_one_scale(fits: Sequence[Fit]) -> None:
    """Likelihoods compare if all are densities, or all probabilities. A quasi family has none."""
    families = [part.family if (part := optional_part(fit, Generalised)) else LEAST_SQUARES for fit in fits]
    if len({family.is_discrete if family.has_likelihood else family.name for family in families}) > 1:
        names = sorted({family.name for family in families})
        raise LmxError(f"compare cannot set the families {listing(names)} against each other.")
    if len({getattr(fit, "nodes", None) for fit in fits} - {None}) > 1 and len({fit.n_parameters for fit in fits}) > 1:
        warn("These fits differ in their nodes, so part of the difference in likelihood is the approximation's.")


def _by_restricted_likelihood(fits: Sequence[Fit]) -> list[Fit]:
    """The fits by REML. That likelihood depends on how X is coded, so each is put in the first fit's coding."""
    first, results = fits[0], []
    for fit in fits:
        columns = np.column_stack([linear(fit).design.x, linear(fit).design.offset - linear(first).design.offset])
        if fit.rank != first.rank or not within_span(columns, linear(first).design.x):
            raise LmxError(
                f"reml=True needs the same fixed part in all fits, but '{first.formula}' and '{fit.formula}' differ."
            )
        restricted = by_likelihood(fit, reml=True)
        own, common = (
            np.linalg.qr(linear(each).design.x[:, linear(each).basis.kept], mode="r") for each in (fit, first)
        )
        recoding = np.sum(np.log(np.abs(np.diag(own) / np.diag(common))))
        results.append(replace(restricted, loglik=restricted.loglik + float(recoding)))
    return results


def drop1(fit: Fit, random: bool = False) -> NotedTable:
    """Test each term that no other contains, by refitting without it on the same rows.

    Parameters
    ----------
    fit : Fit
        Of any kind.
    random : bool
        Test the random terms instead, by REML if the fit used it. A slope goes before its intercept.

    Returns
    -------
    NotedTable
        A row for each term tried.

    Raises
    ------
    LmxError
        If `random=True` and the fit has no random terms.

    Examples
    --------
    >>> lmx.drop1(lmx.lm("mpg ~ wt + qsec", lmx.datasets.load("mtcars"))).statistic.dropna().round(1).to_dict()
    {'wt': 108.8, 'qsec': 12.3}
    """
    refitting = part_of(fit, Refitting, "drop1")
    design, rows, labels = linear(fit).design, [], []
    if check_flag("random", random):
        groups = part_of(fit, RandomEffects, "drop1")
        for name, formula in without_random(design):
            smaller = groups.with_random_terms(design.with_formula(formula))
            rows.append({**_scores(smaller), **_outcome(likelihood_ratio(smaller, fit))})
            labels.append(name)
        method = "REML" if refitting.reml else "ML"
        heading = f"Random terms dropped singly, by {method} likelihood ratios (AIC with all: {fit.aic:.1f})"
        return noted(_table(rows, labels, False), heading, [_BOUNDARY])
    full, terms = refitting.by_likelihood(reml=False), design.formula.fixed.terms
    for term in outermost(terms):
        smaller = part_of(full, Refitting, "drop1").in_silence(
            design.with_formula(with_terms(design.formula, [other for other in terms if other != term]))
        )
        warn_of_refits(design.fixed.labels[term], full, smaller)
        tested = _outcome(nested_test(smaller, full, full)) if smaller.rank < full.rank else {"df": 0.0}
        rows.append({**_scores(smaller), **tested})
        labels.append(design.fixed.labels[term])
    exact = _are_exact([fit])
    heading = f"Terms dropped singly, by {'F tests' if exact else 'likelihood ratios'} (AIC with all: {full.aic:.1f})"
    return noted(_table(rows, labels, exact), heading, _caveats([fit]))
