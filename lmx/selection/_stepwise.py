"""The search that `step` runs: its moves, and what each is worth."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._errors import listing, warn
from ..formula._design import Design
from ..formula._record import FormulaReader, terms_record
from ..formula._structure import is_lower_order, with_terms
from ..formula._terms import Formula, Term, term_label
from ..models.core._analysis_parts import CandidateFit, Refitting, SumsOfSquares
from ..models.core._distributions import chi_square_test, f_p_value
from ..models.core._fit import Fit
from ..models.core._linear_part import linear
from ..models.core._part import optional_part, part_of
from ..models.likelihood._nesting import by_likelihood
from ..storage._values import Record

_NO_GAIN = 1e-7  # a change of the criterion that is only rounding
_LISTS_OF_TERMS = ("universe", "kept", "first")


class _Move(NamedTuple):
    sign: str
    term: Term
    terms: list[Term]  # those of the model that it leads to


@dataclass(frozen=True, eq=False)
class Stepwise:
    """A search from the terms `first`, among the `universe`, in which those `kept` stay."""

    universe: list[Term]
    kept: list[Term]
    first: list[Term]
    direction: str
    criterion: str
    thresholds: dict[str, float]  # of the p-value, by the sign of the move

    def record(self) -> Record:
        """As plain data."""
        terms = {name: terms_record(getattr(self, name)) for name in _LISTS_OF_TERMS}
        return vars(self) | terms

    @classmethod
    def of_record(cls, record: Record, reader: FormulaReader) -> "Stepwise":
        """The inverse."""
        terms: Record = {name: list(map(reader.term, record[name])) for name in _LISTS_OF_TERMS}
        return cls(**record | terms)

    def formula_on(self, fit: Fit, train: np.ndarray) -> Formula:
        """What the search chooses on some of the fit's rows."""
        return self.run(fit, linear(fit).design.on_rows(train))[0]

    def run(self, fit: Fit, rows: Design) -> tuple[Formula, list[dict[str, Any]]]:
        """The chosen formula, and a record of each move."""
        scorer = self._scorer(fit, rows)
        current, visited = self.first, {frozenset(self.first)}
        (now,) = scorer([current])
        history = [{"action": "start", "term": "", "df": np.nan, **_information(fit, now, rows.n), "p_value": np.nan}]
        while True:
            moves = _moves(current, self.universe, self.kept, self.direction)
            moves = [move for move in moves if frozenset(move.terms) not in visited]
            scores = scorer([move.terms for move in moves]) if moves else []
            if lost := [move for move, score in zip(moves, scores, strict=True) if score.loglik == -np.inf]:
                names = listing(f"{move.sign} {term_label(move.term)}" for move in lost)
                warn(f"The search passed over {names}, whose fit did not converge. It may be the better model.")
            merits = [
                self._merit(fit, move.sign, now, score, rows.n) for move, score in zip(moves, scores, strict=True)
            ]
            worthwhile = [(merit, position) for position, merit in enumerate(merits) if merit is not None]
            if not worthwhile:
                return with_terms(rows.formula, current), history
            _, best = min(worthwhile)
            move, score = moves[best], scores[best]
            record = {"action": move.sign, "term": term_label(move.term), "df": abs(score.rank - now.rank)}
            p_value = _p_value(fit, rows.n, now, score)
            history.append({**record, **_information(fit, score, rows.n), "p_value": p_value})
            current, now = move.terms, score
            visited.add(frozenset(current))

    def _scorer(self, fit: Fit, rows: Design) -> Callable[[Sequence[list[Term]]], list[CandidateFit]]:
        fit = fit if rows is linear(fit).design else part_of(fit, Refitting, "step").in_silence(rows)
        largest = rows.with_formula(with_terms(rows.formula, self.universe))
        scores = part_of(by_likelihood(fit, reml=False), Refitting, "step").scorer(largest)
        return lambda candidates: scores(
            [replace(largest.fixed, terms=with_terms(largest.formula, terms).fixed) for terms in candidates]
        )

    def _merit(self, fit: Fit, sign: str, now: CandidateFit, score: CandidateFit, n: int) -> tuple[float, ...] | None:
        """A key that sorts the best move first; None for a move that gains nothing."""
        changes_rank = score.rank != now.rank
        if score.rank >= n or (sign == "+" and not changes_rank):
            return None
        if not changes_rank:
            return (0,)  # a term that adds no df is dropped before anything else, as in R
        if self.criterion != "p":
            gain = _information(fit, now, n)[self.criterion] - _information(fit, score, n)[self.criterion]
            return (1, -gain) if gain > _NO_GAIN else None
        p, misfit = _p_value(fit, n, now, score), score.deviance if np.isnan(score.loglik) else -score.loglik
        if sign == "-":
            return (1, -p, misfit) if p > self.thresholds["-"] else None
        return (2, p, misfit) if p < self.thresholds["+"] else None


def _information(fit: Fit, score: CandidateFit, n: int) -> dict[str, float]:
    parameters = score.rank + fit.n_parameters - fit.rank
    return {"aic": -2 * score.loglik + 2 * parameters, "bic": -2 * score.loglik + np.log(n) * parameters}


def _moves(current: list[Term], universe: list[Term], kept: list[Term], direction: str) -> list[_Move]:
    outside = [term for term in universe if term not in current]
    drops = [t for t in current if t not in kept and not any(is_lower_order(t, other) for other in current)]
    adds = [t for t in outside if not any(is_lower_order(other, t) for other in outside)]
    moves = [
        _Move("-", term, [other for other in current if other != term]) for term in drops if direction != "forward"
    ]
    return moves + [_Move("+", term, [*current, term]) for term in adds if direction != "backward"]


def _p_value(fit: Fit, n: int, one: CandidateFit, other: CandidateFit) -> float:
    small, large = sorted([one, other], key=lambda score: score.rank)
    df, ratio = large.rank - small.rank, 2 * (large.loglik - small.loglik)
    if not df or large.rank >= n:
        return np.nan
    if np.isfinite(large.dispersion):
        return float(f_p_value((small.deviance - large.deviance) / df / large.dispersion, df, n - large.rank))
    if optional_part(fit, SumsOfSquares):
        return float(f_p_value(np.expm1(min(ratio / n, 500)) * (n - large.rank) / df, df, n - large.rank))
    return chi_square_test("", ratio, df).p_value
