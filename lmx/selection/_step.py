"""Stepwise selection of whole terms."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from .._errors import LmxError, check_choice, check_flag, check_probability, listing, warn
from ..formula._design import Design
from ..formula._evaluate import columns_of
from ..formula._structure import is_lower_order, with_terms
from ..formula._terms import Formula, Term, term_label
from ..models.core._distributions import chi_square_test, f_p_value
from ..models.core._fit import Fit
from ..models.core._interface import Refitting, Score, SumsOfSquares, optional_part, part_of
from ..models.core._linear_part import linear
from ..models.likelihood._nesting import by_likelihood
from ._random_steps import drop_random_terms
from ._scope import among, named_terms, united

F = TypeVar("F", bound=Fit)
_NO_GAIN = 1e-7  # a change of the criterion that is only rounding


def step(
    fit: F,
    direction: str = "both",
    criterion: str = "aic",
    *,
    scope: Any = None,
    forced: Any = None,
    alpha: float = 0.05,
    alpha_remove: float | None = None,
    random: bool = False,
) -> F:
    """Add or drop one term at a time, until none improves the model.

    A term never leaves before those above it (its interactions and higher powers), nor enters before those below
    it.

    Parameters
    ----------
    fit : Fit
        The start. Mixed and `gls` models are scored by maximum likelihood.
    direction : {"both", "forward", "backward"}
        Without a `scope`, "forward" starts from the `forced` terms, and may add the fit's own.
    criterion : {"aic", "bic", "p"}
        What decides each move.
    scope : str or list of str, optional
        Further terms that may enter, such as "a + a:b".
    forced : str or list of str, optional
        Terms that never leave.
    alpha : float
        By "p", a term enters below this.
    alpha_remove : float, optional
        By "p", a term leaves above this; by default `alpha`.
    random : bool
        First drop random terms, by the same criterion. A slope goes before its intercept.

    Returns
    -------
    Fit
        The chosen one, with the moves in `steps`. Its p-values ignore the search, and so are too small.

    Raises
    ------
    LmxError
        If `alpha_remove` is below `alpha`, or a quasi family is asked for its AIC or BIC.

    Examples
    --------
    >>> lmx.step(lmx.lm("mpg ~ .", lmx.datasets.load("mtcars"))).formula
    'mpg ~ wt + qsec + am'
    """
    part_of(fit, Refitting, "step")
    check_choice("direction", direction, ("both", "forward", "backward"))
    check_choice("criterion", criterion, ("aic", "bic", "p"))
    if criterion != "p" and np.isnan(fit.loglik):
        raise LmxError(f"A quasi family has no likelihood, and so no {criterion.upper()}. Use criterion='p'.")
    if linear(fit).uncertainty.label:
        warn("The cluster-robust covariance is not used, and the chosen fit has the model's own. Apply robust to it.")
    elif criterion == "p":
        linear(fit).warn_if_robust("step")
    thresholds = {"+": alpha, "-": alpha if alpha_remove is None else alpha_remove}
    for threshold in thresholds.values():
        check_probability("alpha", threshold)
    if thresholds["-"] < alpha and direction == "both":
        raise LmxError("alpha_remove must be at least alpha, or a term could enter and leave for ever.")
    if criterion != "p" and (alpha != 0.05 or alpha_remove is not None):
        warn("alpha and alpha_remove are not used: they are for criterion='p'.")
    own, kept = list(linear(fit).design.formula.fixed.terms), named_terms(linear(fit).design, forced, "forced")
    further = [term for term in named_terms(linear(fit).design, scope, "scope") if not among(term, [*own, *kept])]
    if further and direction == "backward":
        warn(f"scope's {listing(map(term_label, further))} cannot enter: direction='backward' only drops terms.")
    universe = united([*own, *kept, *further])
    kept = [term for term in universe if among(term, kept) or any(is_lower_order(term, other) for other in kept)]
    first = kept if direction == "forward" and scope is None else [t for t in universe if t in own or t in kept]
    rows = _complete_rows(linear(fit).design, universe)
    start: Fit = fit
    earlier: list[dict[str, Any]] = []
    if check_flag("random", random):
        if direction == "forward":
            raise LmxError("random=True drops random terms, so it needs direction='backward' or 'both'.")
        start = fit if rows is linear(fit).design else part_of(fit, Refitting, "step").in_silence(rows)
        start, earlier = drop_random_terms(start, criterion, thresholds["-"])
        rows = linear(start).design
    search = _Stepwise(start, rows, universe, kept, first, direction, criterion, thresholds)
    formula, history = search.run(rows)
    history = earlier + history[1:] if earlier else history
    chosen = part_of(start, Refitting, "step").refit(rows.with_formula(formula))
    return linear(chosen).as_chosen(pd.DataFrame(history), search.formula_on)  # type: ignore[return-value]


class _Move(NamedTuple):
    sign: str
    term: Term
    terms: list[Term]  # those of the model that it leads to


@dataclass(frozen=True, eq=False)
class _Stepwise:
    """A search from the terms `first`, among the `universe`, in which those `kept` stay."""

    fit: Fit
    rows: Design
    universe: list[Term]
    kept: list[Term]
    first: list[Term]
    direction: str
    criterion: str
    thresholds: dict[str, float]  # of the p-value, by the sign of the move

    def formula_on(self, train: np.ndarray) -> Formula:
        """What the search chooses on some of its rows."""
        return self.run(self.rows.on_rows(train))[0]

    def run(self, rows: Design) -> tuple[Formula, list[dict[str, Any]]]:
        """The chosen formula, and a record of each move."""
        scorer = self._scorer(rows)
        current, visited = self.first, {frozenset(self.first)}
        (now,) = scorer([current])
        history = [{"action": "start", "term": "", "df": np.nan, **self._information(now, rows.n), "p_value": np.nan}]
        while True:
            moves = _moves(current, self.universe, self.kept, self.direction)
            moves = [move for move in moves if frozenset(move.terms) not in visited]
            scores = scorer([move.terms for move in moves]) if moves else []
            merits = [self._merit(move.sign, now, score, rows.n) for move, score in zip(moves, scores, strict=True)]
            worthwhile = [(merit, position) for position, merit in enumerate(merits) if merit is not None]
            if not worthwhile:
                return with_terms(rows.formula, current), history
            _, best = min(worthwhile)
            move, score = moves[best], scores[best]
            record = {"action": move.sign, "term": term_label(move.term), "df": abs(score.rank - now.rank)}
            p_value = _p_value(self.fit, rows.n, now, score)
            history.append({**record, **self._information(score, rows.n), "p_value": p_value})
            current, now = move.terms, score
            visited.add(frozenset(current))

    def _scorer(self, rows: Design) -> Callable[[Sequence[list[Term]]], list[Score]]:
        fit = self.fit if rows is linear(self.fit).design else part_of(self.fit, Refitting, "step").in_silence(rows)
        largest = rows.with_formula(with_terms(rows.formula, self.universe))
        scores = part_of(by_likelihood(fit, reml=False), Refitting, "step").scorer(largest)
        return lambda candidates: scores(
            [replace(largest.fixed, terms=with_terms(largest.formula, terms).fixed) for terms in candidates]
        )

    def _information(self, score: Score, n: int) -> dict[str, float]:
        parameters = score.rank + self.fit.n_parameters - self.fit.rank
        return {"aic": -2 * score.loglik + 2 * parameters, "bic": -2 * score.loglik + np.log(n) * parameters}

    def _merit(self, sign: str, now: Score, score: Score, n: int) -> tuple[float, ...] | None:
        """A key that sorts the best move first; None for a move that gains nothing."""
        changes_rank = score.rank != now.rank
        if score.rank >= n or (sign == "+" and not changes_rank):
            return None
        if not changes_rank:
            return (0,)  # a term that adds no df is dropped before anything else, as in R
        if self.criterion != "p":
            gain = self._information(now, n)[self.criterion] - self._information(score, n)[self.criterion]
            return (1, -gain) if gain > _NO_GAIN else None
        p, misfit = _p_value(self.fit, n, now, score), score.deviance if np.isnan(score.loglik) else -score.loglik
        if sign == "-":
            return (1, -p, misfit) if p > self.thresholds["-"] else None
        return (2, p, misfit) if p < self.thresholds["+"] else None


def _moves(current: list[Term], universe: list[Term], kept: list[Term], direction: str) -> list[_Move]:
    outside = [term for term in universe if term not in current]
    drops = [t for t in current if t not in kept and not any(is_lower_order(t, other) for other in current)]
    adds = [t for t in outside if not any(is_lower_order(other, t) for other in outside)]
    moves = [
        _Move("-", term, [other for other in current if other != term]) for term in drops if direction != "forward"
    ]
    return moves + [_Move("+", term, [*current, term]) for term in adds if direction != "backward"]


def _p_value(fit: Fit, n: int, one: Score, other: Score) -> float:
    small, large = sorted([one, other], key=lambda score: score.rank)
    df, ratio = large.rank - small.rank, 2 * (large.loglik - small.loglik)
    if not df or large.rank >= n:
        return np.nan
    if np.isfinite(large.dispersion):
        return float(f_p_value((small.deviance - large.deviance) / df / large.dispersion, df, n - large.rank))
    if optional_part(fit, SumsOfSquares):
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
    warn(f"{np.sum(~complete)} rows have missing values in the scope's variables, and are left out of every model.")
    return design.on_rows(complete)
