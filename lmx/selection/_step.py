"""Stepwise selection of whole terms."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from .._errors import LmxError, check_choice, check_probability, warn
from ..formula._design import Design
from ..formula._evaluate import columns_of
from ..formula._structure import is_lower_order, with_terms
from ..formula._terms import Term, term_label
from ..models._distributions import chi_square_test, f_p_value
from ..models._fit import Fit, require_fit
from ..models._lm import LinearFit
from ..models._nesting import by_maximum_likelihood
from ._scope import among, named_terms, united
from ._scoring import Score, Scorer

F = TypeVar("F", bound=Fit)


def step(
    fit: F,
    direction: str = "both",
    criterion: str = "aic",
    *,
    scope: Any = None,
    forced: Any = None,
    alpha: float = 0.05,
    alpha_remove: float | None = None,
) -> F:
    """Add or drop one term at a time, by "aic", "bic" or "p"; returns the chosen fit, with its `steps`.

    `scope` names further terms that may enter; without one, "forward" starts from the `forced` terms
    and may add the fit's own. A term never leaves before those above it (its interactions and higher
    powers), nor enters before those below it. By "p", a term enters below `alpha` and leaves above
    `alpha_remove` (by default `alpha`). P-values of the chosen fit ignore the search, so are too small.

    >>> lmx.step(lmx.lm("mpg ~ .", lmx.datasets.load("mtcars"))).formula
    'mpg ~ wt + qsec + am'
    """
    require_fit(fit, "step")
    check_choice("direction", direction, ("both", "forward", "backward"))
    check_choice("criterion", criterion, ("aic", "bic", "p"))
    thresholds = {"+": alpha, "-": alpha if alpha_remove is None else alpha_remove}
    for threshold in thresholds.values():
        check_probability("alpha", threshold)
    if thresholds["-"] < alpha and direction == "both":
        raise LmxError("alpha_remove must be at least alpha, or a term could enter and leave for ever.")
    own, kept = list(fit._design.formula.fixed.terms), named_terms(fit._design, forced, "forced")
    universe = united([*own, *kept, *named_terms(fit._design, scope, "scope")])
    kept = [term for term in universe if among(term, kept) or any(is_lower_order(term, other) for other in kept)]
    current = kept if direction == "forward" and scope is None else [t for t in universe if t in own or t in kept]
    rows = _complete_rows(fit._design, universe)
    scorer = Scorer(
        by_maximum_likelihood(fit if rows is fit._design else fit._refit(rows)),
        rows.with_formula(with_terms(rows.formula, universe)),
    )
    n, variances = rows.n, fit.n_parameters - fit.rank

    def information(score: Score) -> dict[str, float]:
        return {
            name: -2 * score.loglik + cost * (score.rank + variances) for name, cost in (("aic", 2), ("bic", np.log(n)))
        }

    (now,) = scorer([current])
    history, visited = (
        [{"action": "start", "term": "", "df": np.nan, **information(now), "p_value": np.nan}],
        {frozenset(current)},
    )
    while True:
        moves = [move for move in _moves(current, universe, kept, direction) if frozenset(move[2]) not in visited]
        options = []
        for (sign, term, terms), score in zip(moves, scorer([move[2] for move in moves]) if moves else (), strict=True):
            df, p = abs(score.rank - now.rank), _p_value(fit, n, *sorted([score, now], key=lambda each: each.rank))
            if score.rank >= n or (sign == "+" and not df):
                continue
            if criterion == "p":
                gain, order = (
                    (p - thresholds[sign]) * (1 if sign == "-" else -1),
                    (sign == "+", -p if sign == "-" else p, -score.loglik),
                )
            else:
                gain = information(now)[criterion] - information(score)[criterion] - 1e-7
                order = (False, -gain, 0.0)
            # A term that adds no df is dropped before anything else, as in R.
            if not df or gain > 0:
                options.append(
                    ((bool(df), *order), terms, score, {"action": sign, "term": term_label(term), "df": df}, p)
                )
        if not options:
            break
        _, current, now, row, p = min(options, key=lambda option: option[0])
        history.append({**row, **information(now), "p_value": p})
        visited.add(frozenset(current))
    chosen = fit._refit(rows.with_formula(with_terms(rows.formula, current)))
    return replace(chosen, steps=pd.DataFrame(history))  # type: ignore[return-value]


def _moves(
    current: list[Term], universe: list[Term], kept: list[Term], direction: str
) -> list[tuple[str, Term, list[Term]]]:
    outside = [term for term in universe if term not in current]
    drops = [t for t in current if t not in kept and not any(is_lower_order(t, other) for other in current)]
    adds = [t for t in outside if not any(is_lower_order(other, t) for other in outside)]
    moves = [("-", term, [other for other in current if other != term]) for term in drops if direction != "forward"]
    return moves + [("+", term, [*current, term]) for term in adds if direction != "backward"]


def _p_value(fit: Fit, n: int, small: Score, large: Score) -> float:
    df, ratio = large.rank - small.rank, 2 * (large.loglik - small.loglik)
    if not df or large.rank >= n:
        return np.nan
    if isinstance(fit, LinearFit):
        return float(f_p_value(np.expm1(min(ratio / n, 500)) * (n - large.rank) / df, df, n - large.rank))
    return chi_square_test("", ratio, df).p_value


def _complete_rows(design: Design, terms: Sequence[Term]) -> Design:
    """Every candidate must be fitted to the same rows."""
    names = {name for term in terms for node in term for name in columns_of(node, design.table)}
    complete = ~np.any(
        [np.zeros(design.n, bool), *(pd.isna(design.table[name][design.rows]) for name in names)], axis=0
    )
    if complete.all():
        return design
    if not complete.any():
        raise LmxError("No fitted row is complete in all the variables of the scope.")
    warn(f"{np.sum(~complete)} rows have gaps in the scope's variables, and are left out of every model.")
    return design.on_rows(complete)
