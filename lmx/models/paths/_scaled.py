"""A path's columns about their centres and in units of their sds, dense or sparse, with the intercept first."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ._standardise import inverse_scales


@dataclass(frozen=True, eq=False)
class Centred:
    """[constant, x − centre] as an operator, so that a sparse x stays sparse."""

    x: Any
    centre: np.ndarray
    constant: float
    is_transposed: bool = False

    @cached_property
    def T(self) -> "Centred":
        return Centred(self.x.T, self.centre, self.constant, not self.is_transposed)

    def __matmul__(self, other: np.ndarray) -> np.ndarray:
        if self.is_transposed:
            total = other.sum(0, keepdims=True)
            return np.concatenate([self.constant * total, self.x @ other - self.centre[:, None] * total])
        product = self.x @ other[1:]
        product += self.constant * other[0] - self.centre @ other[1:]
        return product


class Scaled:
    """Under the mean of some lanes' weights `[n, f]`, which each sum to one. No intercept, no centring."""

    def __init__(self, x: Any, weights: np.ndarray, intercept: bool) -> None:
        self.is_sparse, self.intercept = sparse.issparse(x), intercept
        # A typical value, unlike the mean, stays near the bulk of a column that has one extreme entry.
        typical = 0.0 if self.is_sparse else np.median(x[:: len(x) // 7 + 1], axis=0)
        shifted = sparse.csc_array(x) if self.is_sparse else x - typical
        means, squares = shifted.T @ weights, (shifted * shifted).T @ weights
        size = 1e14 * squares + np.reshape(typical, (-1, 1)) ** 2
        self.unit = inverse_scales(squares.mean(1) - means.mean(1) ** 2, size.mean(1), True)
        self.sds = np.sqrt(np.maximum(squares - means**2, 0)) * (inverse_scales(squares - means**2, size, True) > 0)
        self.centre = (means.mean(1) + typical) * intercept
        if self.is_sparse:
            self._x = shifted @ sparse.diags_array(self.unit, format="csc")
            self._x.sort_indices()
        else:
            self._x = np.empty((len(x), 1 + x.shape[1]))
            self._x[:, 0] = intercept
            np.multiply(x - self.centre, self.unit, out=self._x[:, 1:])

    @cached_property
    def whole(self) -> Any:
        """All columns."""
        return Centred(self._x, self.centre * self.unit, float(self.intercept)) if self.is_sparse else self._x

    @cached_property
    def by_length(self) -> np.ndarray:
        """A sparse X's columns, shortest first. Loops of equal length make its products almost twice as fast."""
        return np.append(0, 1 + np.argsort(np.diff(self._x.indptr), kind="stable"))

    def columns(self, chosen: np.ndarray) -> Any:
        """Some columns, which begin with the intercept's."""
        if not self.is_sparse:
            return self._x if len(chosen) == self._x.shape[1] else self._x[:, chosen]
        own = chosen[1:] - 1
        return Centred(self._x[:, own], (self.centre * self.unit)[own], float(self.intercept))

    def squares(self, columns: Any, weights: np.ndarray) -> np.ndarray:
        """The weighted squares of some `columns`, `[m, b]`."""
        if not self.is_sparse:
            return (columns * columns).T @ weights
        x, centre, total = columns.x, columns.centre[:, None], weights.sum(0, keepdims=True)
        return np.vstack([total, x.power(2).T @ weights - 2 * centre * (x.T @ weights) + centre**2 * total])

    def coefficients(self, beta: np.ndarray) -> np.ndarray:
        """`[..., 1 + p]` in the data's units, in place."""
        beta[..., 1:] *= self.unit
        beta[..., 0] -= beta[..., 1:] @ self.centre
        return beta

    def unknowns(self, coef: np.ndarray) -> np.ndarray:
        """The reverse of `coefficients`."""
        slopes = coef[..., 1:] / np.where(self.unit > 0, self.unit, np.inf)
        return np.concatenate([coef[..., :1] + coef[..., 1:] @ self.centre[:, None], slopes], axis=-1)
