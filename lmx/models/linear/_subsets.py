"""Refit a linear model on subsets of its rows or of its columns. The rows are reduced to a triangle once."""

from collections.abc import Sequence

import numpy as np

from ...formula._design import Design
from ...formula._encoder import Encoder
from ...formula._terms import term_text
from ...kernels.linear._least_squares import LeastSquares, score_subsets, solve_each
from ...runtime._batches import Batched, Options
from ...runtime._jobs import in_batches, select
from ...runtime._memory import spare_doubles
from ...runtime._sizes import bucket, padded
from ..core._analysis_parts import CandidateFit
from ..core._basis import shifted_triangle
from ..core._folds import Folds, HeldOut, complete, leave_one_out
from ..core._linear_part import FitValidation
from ._lm import LinearFit, linear_loglik

_MOST_MERGED_FOLDS = 64
_LEAST_RESIDUAL_VARIANCE = 1e-6  # of 1 − leverage, for the closed form to keep its digits
_SAMPLED_ROWS = 100


def _typical_row(x: np.ndarray, y: np.ndarray, intercept: bool) -> np.ndarray:
    """What to take from [x y] so that columns far from zero keep their digits. Only an intercept absorbs it."""
    shift = np.zeros(x.shape[1] + 1)
    if intercept:
        sample = slice(None, None, max(len(y) // _SAMPLED_ROWS, 1))
        shift[1:] = np.median(np.column_stack([x[sample, 1:], y[sample]]), axis=0)
    return shift


class LinearValidation(FitValidation):
    fit: LinearFit

    def held_out(self, folds: Folds, splits: np.ndarray, options: Options) -> list[HeldOut]:
        solver = _FoldSolver(self.fit, folds, options.of(len(splits)))
        return complete(
            self._closed_form(folds), splits, lambda rest: in_batches(solver, rest, solver.doubles, options)
        )

    def _closed_form(self, folds: Folds) -> dict[int, HeldOut]:
        fit, design = self.fit, self.fit._design
        if not folds.are_single_rows or design.learns:
            return {}
        residual_variance = 1 - fit._leverage
        predicted = design.y - fit._residuals() / np.maximum(residual_variance, _LEAST_RESIDUAL_VARIANCE)
        return leave_one_out(folds, predicted[:, None], residual_variance > _LEAST_RESIDUAL_VARIANCE)


class _FoldSolver:
    """Solves a batch of splits. With few folds, a split's rows are the triangles of the other folds."""

    def __init__(self, fit: LinearFit, folds: Folds, options: Options) -> None:
        self.fit, self.folds, self.options = fit, folds, options
        design, columns = fit._design, len(fit._coef)
        self.shift = _typical_row(design.x, design.y - design.offset, design.formula.fixed.intercept)
        has_room = len(folds.labels) * folds.count * columns**2 < spare_doubles()
        self.merges = folds.count <= _MOST_MERGED_FOLDS and not design.learns and has_room
        triangles = folds.count - 1 if self.merges else 1
        self.work = triangles * (columns + 1.0) ** 3 / 8
        self.on_host = options.suits_host(self.work)
        self.width = columns if self.on_host else bucket(columns, 8, steps=4)
        self.height = triangles * (self.width + 1)
        self.doubles = 4.0 * self.height * self.width + design.n
        self.parts = np.array([self._triangle(design, rows) for rows in (folds.members if self.merges else ())])

    def _triangle(self, design: Design, rows: np.ndarray) -> np.ndarray:
        y = design.y - design.offset
        return shifted_triangle(design.x[rows], y[rows], design.weights[rows], self.shift, self.width)

    def __call__(self, splits: np.ndarray) -> list[HeldOut]:
        design, folds = self.fit._design, self.folds
        stacks, tests = [], []
        for split in splits:
            out = folds.held_out(split)
            trained = design.trained_on(~out)
            if self.merges and trained is design:
                others = self.parts[folds.parts_kept(split)].reshape(-1, self.width + 1)
                stacks.append(padded(others, (self.height, self.width + 1)))
            else:
                stacks.append(padded(self._triangle(trained, ~out), (self.height, self.width + 1)))
            tests.append((trained.x[out] - self.shift[:-1], trained.offset[out], design.unseen_levels(~out)[out]))
        if self.on_host:
            fits = solve_each((), np.array(stacks))
        else:
            fits = Batched(solve_each, (), self.work, self.options, lanes=len(splits))(np.array(stacks))
        return [self._predict(select(fits, i), stacks[i][:, :-1], *tests[i]) for i in range(len(splits))]

    def _predict(
        self, solved: LeastSquares, training: np.ndarray, x: np.ndarray, offset: np.ndarray, unseen: np.ndarray
    ) -> HeldOut:
        columns = x.shape[1]
        if solved.kept.sum() < self.fit.rank:
            null = np.eye(self.width) - solved.root @ (training @ solved.root).T @ training
            null = null[:columns, :columns][:, ~solved.kept[:columns]]
            unseen = unseen | np.any(np.abs(x @ null) > 1e-7 * (np.abs(x) @ np.abs(null) + 1e-6), axis=1)
        return HeldOut((x @ solved.coef[:columns] + self.shift[-1] + offset)[:, None], unseen)


def _keys(encoder: Encoder) -> list[tuple[str, str]]:
    """Each column's term and name. The name alone may be that of another term's column."""
    terms = [""] if encoder.terms.intercept else []
    for term, columns in zip(encoder.terms.terms, encoder.slices.values(), strict=True):
        terms += [term_text(term)] * (columns.stop - columns.start)
    return list(zip(terms, encoder.names, strict=True))


class SubsetScorer:
    """Each candidate is a subset of one pool of columns, which is factored once."""

    def __init__(self, largest: Design) -> None:
        self.design = largest
        self.pool = dict(zip(_keys(largest.fixed), largest.x.T, strict=True))
        self.triangle = self._factor()

    def _factor(self) -> np.ndarray:
        design = self.design
        x, y = np.reshape(list(self.pool.values()), (-1, design.n)).T, design.y - design.offset
        shift = _typical_row(x, y, design.formula.fixed.intercept)
        return shifted_triangle(x, y, design.weights, shift, bucket(x.shape[1], 8, steps=4))

    def __call__(self, candidates: Sequence[Encoder]) -> list[CandidateFit]:
        design, keys = self.design, [_keys(encoder) for encoder in candidates]
        # A term's columns change with its margins, so the pool grows when a new coding first appears.
        for encoder, own in zip(candidates, keys, strict=True):
            if not self.pool.keys() >= set(own):
                self.pool |= dict(zip(own, encoder.matrix(design.values, design.n).T, strict=True))
                self.triangle = self._factor()
        position, width = {key: j for j, key in enumerate(self.pool)}, len(self.triangle) - 1
        masks = np.zeros((len(candidates), width), bool)
        for mask, own in zip(masks, keys, strict=True):
            mask[[position[key] for key in own]] = True
        rss, ranks = score_subsets(self.triangle, masks)
        return [
            CandidateFit(*pair)
            for pair in zip(linear_loglik(rss, design.weights).tolist(), ranks.tolist(), strict=True)
        ]
