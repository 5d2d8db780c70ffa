"""Compare nested fits, and drop one term at a time."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from .._errors import LmxError
from ..formula._design import Design
from ..formula._structure import outermost, with_terms
from ..formula._terms import Formula, Terms, term_label
from ..models._distributions import chi_square_test, f_test
from ..models._fit import Fit, require_fit
from ..models._likelihood import restore_loglik
from ..models._lm import LinearFit, fit_linear
from ..models._nesting import by_maximum_likelihood, is_nested, require_same_data
from ..models.mixed._fit import MixedFit
from ..report._results import NotedTable, TestResult, noted

_BOUNDARY = (
    "A variance is tested on its boundary at zero, so the χ² p-value is too large. bootstrap_lrt gives a valid one."
)


def _variances(fit: Fit) -> int:
    return sum(grouping.z.shape[1] for grouping in fit._design.groupings)


def _test(small: Fit, large: Fit, largest: Fit) -> TestResult:
    df = large.n_parameters - small.n_parameters
    if isinstance(small, LinearFit) and isinstance(large, LinearFit) and isinstance(largest, LinearFit):
        # Proportional weights only rescale the sums of squares.
        before, after, error = (fit.rss / fit._design.weights[0] for fit in (small, large, largest))
        statistic = max(before - after, 0) / df / (error / largest.df_resid) if error > 0 else np.nan
        return f_test("", statistic, df, largest.df_resid)
    return chi_square_test("", max(2 * (large.loglik - small.loglik), 0), df)


def _scores(fit: Fit) -> dict[str, float]:
    return {"parameters": fit.n_parameters, "aic": fit.aic, "bic": fit.bic, "loglik": fit.loglik}


def _outcome(test: TestResult) -> dict[str, float | None]:
    return {"statistic": test.statistic, "df": test.df, "den_df": test.den_df, "p_value": test.p_value}


def _table(rows: list[dict[str, float | None]], labels: list[str], linear: bool) -> pd.DataFrame:
    columns = ["parameters", "aic", "bic", "loglik", "statistic", "df", *["den_df"] * linear, "p_value"]
    return pd.DataFrame(rows, labels, columns, float)


def _caveats(fits: list[Fit]) -> list[str]:
    robust = any(getattr(fit, "cov", "classical") != "classical" for fit in fits)
    notes = ["These tests assume equal variances. hypothesis and anova use the robust covariance."] * robust
    return notes + ["The REML fits were refitted by maximum likelihood (ML)."] * any(
        getattr(f, "reml", False) for f in fits
    )


def compare(*fits: Fit) -> NotedTable:
    """Test each fit against the next smaller: by F for linear models, else by the likelihood ratio.

    Rows are sorted by the count of parameters. REML fits are refitted by maximum likelihood. Fits that
    are not nested get their AIC and BIC, but no test.
    """
    if len(fits) < 2:
        raise LmxError("compare needs at least two fits, as in compare(small, large).")
    for fit in fits:
        require_fit(fit, "compare")
    require_same_data([fit._design for fit in fits])
    ordered = sorted(map(by_maximum_likelihood, fits), key=lambda fit: fit.n_parameters)
    labels = [fit.formula for fit in ordered]
    if len(set(labels)) < len(labels):
        labels = [f"{position}: {text}" for position, text in enumerate(labels, start=1)]
    linear, notes = all(isinstance(fit, LinearFit) for fit in fits), _caveats(list(fits))
    rows: list[dict[str, float | None]] = [dict(_scores(ordered[0]))]
    for position, (small, large) in enumerate(zip(ordered, ordered[1:], strict=False)):
        rows.append(dict(_scores(large)))
        if not is_nested(small, large):
            notes.append(f"'{labels[position]}' is not nested in '{labels[position + 1]}': compare them by AIC or BIC.")
        elif small.n_parameters == large.n_parameters:
            notes.append(f"'{labels[position]}' and '{labels[position + 1]}' are the same model.")
        else:
            error_from = ordered[-1] if not linear or is_nested(large, ordered[-1]) else large
            rows[-1] |= _outcome(_test(small, large, error_from))
            notes += [_BOUNDARY] * (_variances(large) > _variances(small) and _BOUNDARY not in notes)
    return noted(_table(rows, labels, linear), "F tests" if linear else "Likelihood ratio tests", notes)


def drop1(fit: Fit, random: bool = False) -> NotedTable:
    """Test each term that no other contains, by refitting without it on the same rows.

    `random=True` does so for the random terms, keeping REML if the fit used it: a slope goes before
    its intercept.
    """
    require_fit(fit, "drop1", *([MixedFit] if random else []))
    design, rows, labels = fit._design, [], []
    if random:
        assert isinstance(fit, MixedFit)
        for name, formula in _without_random(design):
            smaller = _without_groups(fit, design.with_formula(formula))
            test = chi_square_test(
                "", max(2 * (fit.loglik - smaller.loglik), 0), fit.n_parameters - smaller.n_parameters
            )
            rows.append({**_scores(smaller), **_outcome(test)})
            labels.append(name)
        method = "REML" if fit.reml else "ML"
        heading = f"Random terms dropped singly, by {method} likelihood ratios (AIC with all: {fit.aic:.1f})"
        return noted(_table(rows, labels, False), heading, [_BOUNDARY])
    full, terms = by_maximum_likelihood(fit), design.formula.fixed.terms
    for term in outermost(terms):
        smaller = full._refit(
            design.with_formula(with_terms(design.formula, [other for other in terms if other != term]))
        )
        tested = _outcome(_test(smaller, full, full)) if smaller.rank < full.rank else {"df": 0.0}
        rows.append({**_scores(smaller), **tested})
        labels.append(term_label(term))
    linear = isinstance(fit, LinearFit)
    heading = f"Terms dropped singly, by {'F tests' if linear else 'likelihood ratios'} (AIC with all: {full.aic:.1f})"
    return noted(_table(rows, labels, linear), heading, _caveats([fit]))


def _without_groups(fit: MixedFit, design: Design) -> Fit:
    """The smaller model, scored by the same kind of likelihood even if no random term is left."""
    if design.groupings:
        return fit._refit(design)
    linear = fit_linear(design)
    df = design.n - fit.reml * linear.rank
    criterion = df * (1 + np.log(2 * np.pi * linear.rss / df))
    return replace(linear, loglik=float(restore_loglik(criterion, 1.0, linear._basis, design.weights, fit.reml)))


def _without_random(design: Design) -> Iterator[tuple[str, Formula]]:
    formula = design.formula
    has_intercept = {frozenset(term.group) for term in formula.random if term.effects.intercept}
    factors = {node for node, value in design.values.items() if isinstance(value, pd.Categorical)}
    for position, term in enumerate(formula.random):
        before, after, effects = formula.random[:position], formula.random[position + 1 :], term.effects
        if not effects.terms:
            yield term.text(), replace(formula, random=before + after)
        for slope in outermost(effects.terms):
            others = tuple(other for other in effects.terms if other != slope)
            # The columns of (0 + f | g) span an intercept, which stays when the factor goes.
            spans_one = not others and set(slope) <= factors and frozenset(term.group) not in has_intercept
            intercept = effects.intercept or spans_one
            reduced = (replace(term, effects=Terms(others, intercept)),) * (intercept or bool(others))
            yield f"{term_label(slope)} in {term.text()}", replace(formula, random=before + reduced + after)
