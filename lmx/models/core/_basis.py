"""The QR factorisation of a design matrix, which every fit works in."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...kernels.linear._least_squares import RANK_TOLERANCE, independent_columns, solve_kept, triangle
from ...runtime._compile import call
from ...runtime._memory import require_memory
from ...runtime._sizes import bucket

_BLOCK_ROWS = 4096
_WORTH_COMPILING = 1e9  # multiplications


@dataclass(frozen=True, eq=False)
class Basis:
    """√w X = Q r, with Q orthonormal and one column for each column of X that is not aliased."""

    kept: np.ndarray  # [p]
    r: np.ndarray  # [rank, p]
    shift: np.ndarray  # [p]: column means, taken out where there is an intercept
    root: np.ndarray  # [p, rank]: R⁻¹ for the shifted columns

    @property
    def rank(self) -> int:
        """The count of columns that are not aliased."""
        return len(self.r)

    @property
    def logdet(self) -> float:
        """log det X'WX, over the kept columns."""
        return 2 * float(np.log(np.abs(np.diag(self.r[:, self.kept]))).sum())

    def coordinates(self, rows: np.ndarray) -> np.ndarray:
        """Linear functions of the coefficients, as functions of the effects Q'y. X itself gives Q / √w."""
        # Column by column, as a design matrix is stored: NumPy is slow along short rows.
        result = np.empty((self.rank, len(rows)))
        for start in range(0, len(rows), _BLOCK_ROWS):
            block = rows[start : start + _BLOCK_ROWS].T
            result[:, start : start + _BLOCK_ROWS] = self.root.T @ (block - self.shift[:, None] * block[:1])
        return result.T

    def orthonormal(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Q, from the X and the weights that were factorised."""
        q = self.coordinates(x)
        q *= np.sqrt(weights)[:, None]
        return q

    @cached_property
    def to_coef(self) -> np.ndarray:
        """The matrix that takes effects to coefficients, with zero rows at the aliased ones."""
        return self.coordinates(np.eye(len(self.kept)))

    @property
    def to_coef_or_nan(self) -> np.ndarray:
        """`to_coef`, with NaN in the rows of the aliased coefficients."""
        return np.where(self.kept[:, None], self.to_coef, np.nan)

    @property
    def scales(self) -> np.ndarray:
        """The columns' lengths, with 1 for an empty column."""
        lengths = np.linalg.norm(self.r, axis=0)
        return np.where(lengths > 0, lengths, 1.0)

    @property
    def null_space(self) -> np.ndarray:
        """One column for each aliased coefficient: a change of the coefficients that changes no fitted value."""
        null = -self.to_coef @ self.r[:, ~self.kept]
        null[np.flatnonzero(~self.kept), np.arange(null.shape[1])] = 1
        return null

    def estimable(self, rows: np.ndarray) -> np.ndarray:
        """Whether each linear function of the coefficients is determined by the data."""
        if self.kept.all():
            return np.ones(len(rows), bool)
        null = self.null_space
        size = np.outer(np.linalg.norm(rows / self.scales, axis=1), np.linalg.norm(null * self.scales[:, None], axis=0))
        return np.all(np.abs(rows @ null) <= 1e-7 * size, axis=1)


class Regression(NamedTuple):
    """Weighted least squares."""

    basis: Basis
    coef: np.ndarray  # zero where aliased
    effects: np.ndarray  # Q'y
    rss: float
    residuals: np.ndarray


def shifted_triangle(x: np.ndarray, y: np.ndarray, weights: np.ndarray, shift: np.ndarray, width: int) -> np.ndarray:
    """R of √w ([x y] − shift), with y in the last of `width + 1` columns. Rows are read once, in blocks."""
    n, p = x.shape
    small = n * (p + 1) ** 2 < _WORTH_COMPILING
    if small and p < width:  # only a compiled program needs the padding
        r, used = np.zeros((width + 1, width + 1)), np.r_[:p, width]
        r[np.ix_(used, used)] = shifted_triangle(x, y, weights, shift, p)
        return r
    step = min(n if small else bucket(n), max(_BLOCK_ROWS, bucket(4 * width)))
    r = np.zeros((width + 1, width + 1))
    for start in range(0, n, step):
        rows = slice(start, min(start + step, n))
        block = np.zeros((width + 1 + step, width + 1), order="F" if small else "C")
        block[: width + 1] = r
        new = block[width + 1 : width + 1 + rows.stop - start]
        new[:, :p], new[:, -1] = x[rows] - shift[:p], y[rows] - shift[p]
        new *= np.sqrt(weights[rows, None])
        r = triangle(block) if small else call(triangle, block)
    return r


def regress(x: np.ndarray, y: np.ndarray, weights: np.ndarray, intercept: bool) -> Regression:
    """Least squares by QR. Centring keeps the digits of columns that lie far from zero."""
    n, p = x.shape
    width = bucket(p, 8, steps=4)
    require_memory(12.0 * width**2, f"The factorisation of {p:,} columns", "Use fewer terms, or the lasso.")
    shift = np.zeros(p + 1)
    if intercept:
        shift[1:] = np.append(weights @ x[:, 1:], weights @ y) / weights.sum()
    r = shifted_triangle(x, y, weights, shift, width)
    lengths = np.linalg.norm(r[:, :p], axis=0)
    # What is left of a column must also stand clear of the rounding in its uncentred values.
    floor = np.maximum(RANK_TOLERANCE * lengths, 1e-14 * np.abs(shift[:p]) * np.sqrt(weights.sum()))
    kept = independent_columns(r[:p, :p], floor)
    solution = solve_kept(r[:, np.r_[:p, -1]], kept)
    coef = solution.coef
    root = solution.root[:, kept]
    if kept.all():
        # The same Householder signs as the solver's, which re-triangularised r.
        reduced = (r[:p, :p].T * np.sign(np.diag(r)[:p] * np.diag(root))).T
        effects = r[:p, -1] * np.sign(np.diag(r)[:p] * np.diag(root))
    else:
        rotation = r[:, :p] @ root
        reduced, effects = rotation.T @ r[:, :p], rotation.T @ r[:, -1]
        reduced[np.arange(p) < np.flatnonzero(kept)[:, None]] = 0
    residuals = y - shift[p]
    for start in range(0, n, _BLOCK_ROWS):
        residuals[start : start + _BLOCK_ROWS] -= (x[start : start + _BLOCK_ROWS] - shift[:p]) @ coef
    if intercept:
        coef[0] += shift[p] - shift[:p] @ coef
        effects[0] += reduced[0, 0] * shift[p]
        reduced[0] += reduced[0, 0] * shift[:p]
    return Regression(Basis(kept, reduced, shift[:p], root), coef, effects, float(solution.rss), residuals)
