"""Which of a path's coefficients a resample cannot speak for, because it lacks a level or a cell."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from ._predictors import Predictors

_NEGLIGIBLE = 1e-9


def lost_coefficients(data: Predictors) -> Callable[[np.ndarray], np.ndarray]:
    """A function from the rows that resamples drew, `[f, n]`, to the coefficients that they lose, `[f, 1 + p]`."""
    factor_terms = [_TermRegression(data.x, columns) for columns in _columns_of_factor_terms(data)]
    # A column outside those terms is lost when only one of its values is left: a rare 0/1 column, say.
    is_sparse = sparse.issparse(data.x)
    typical = np.zeros(data.x.shape[1]) if is_sparse else np.median(data.x, axis=0)
    unusual = data.x != (0 if is_sparse else typical)
    counts = unusual.sum(0)
    fragile = np.flatnonzero((counts > 0) & (counts <= data.n / 2))
    unusual_rows = unusual[:, fragile].astype(np.float32)

    def lost(drawn: np.ndarray) -> np.ndarray:
        result = np.zeros((len(drawn), 1 + data.x.shape[1]), bool)
        is_constant = drawn.astype(np.float32) @ unusual_rows == 0
        result[:, 1 + fragile] = is_constant
        result[:, 0] = np.any(is_constant & (typical[fragile] != 0), axis=1)
        for term in factor_terms:
            result[:, term.coefficients] |= term.lost(drawn)
        return result

    return lost


def _columns_of_factor_terms(data: Predictors) -> Iterator[np.ndarray]:
    """For each term with a factor, the positions of its coefficients, its margins' and the intercept."""
    if data.design is None:
        return
    encoder = data.design.fixed
    slices = dict(zip(encoder.terms.terms, encoder.slices.values(), strict=True))
    for term in slices:
        if any(node in encoder.factors for node in term):
            yield np.r_[0, *(columns for other, columns in slices.items() if set(other) <= set(term))]


class _TermRegression:
    """The small regression on one term and its margins."""

    def __init__(self, x: np.ndarray, coefficients: np.ndarray) -> None:
        self.coefficients = coefficients
        columns = np.column_stack([np.ones(len(x)), x[:, coefficients[1:] - 1]])
        lengths = np.linalg.norm(columns, axis=0)
        self.rows, self.row_of = np.unique(columns / np.where(lengths > 0, lengths, 1), axis=0, return_inverse=True)
        self.rank, self.estimable = self._determined(self.rows)

    @staticmethod
    def _determined(rows: np.ndarray) -> tuple[int, np.ndarray]:
        """The rank of the rows, and how much of each coefficient they determine: 1 for all of it."""
        _, singular_values, directions = np.linalg.svd(rows, full_matrices=False)
        kept = singular_values > _NEGLIGIBLE * singular_values[0]
        return int(kept.sum()), np.sum(directions[kept] ** 2, axis=0)

    def lost(self, drawn: np.ndarray) -> np.ndarray:
        result = np.zeros((len(drawn), len(self.coefficients)), bool)
        for own, rows in zip(result, drawn, strict=True):
            present = np.bincount(self.row_of[rows], minlength=len(self.rows)) > 0
            if not present.all():
                rank, estimable = self._determined(self.rows[present])
                own[:] = (rank < self.rank) & (estimable < self.estimable - _NEGLIGIBLE)
        return result
