"""Effects with any covariance: a variance each, and a correlation for each pair."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..._errors import LmxError, listing
from ._term import IMPOSSIBLE, NEGLIGIBLE, RandomTerm


@dataclass(frozen=True, eq=False)
class UnstructuredTerm(RandomTerm):
    """Λ is a rotation times a lower triangle, which the parameters fill row by row.

    The components are the standard deviations, then the correlations.
    """

    @classmethod
    def whitening_of(cls, r: np.ndarray) -> np.ndarray:
        return np.linalg.inv(r)

    @cached_property
    def rotation(self) -> np.ndarray:
        """The `axes`, if it was turned."""
        return np.eye(len(self.columns)) if self.axes is None else self.axes

    @cached_property
    def cells(self) -> tuple[np.ndarray, ...]:
        """The rows and columns of its parameters in the triangle."""
        return np.tril_indices(len(self.columns))

    @cached_property
    def _pairs(self) -> tuple[np.ndarray, ...]:
        return np.triu_indices(len(self.columns), 1)

    @cached_property
    def is_scale(self) -> np.ndarray:
        return np.equal(*self.cells)

    @property
    def is_sd(self) -> np.ndarray:
        return np.arange(len(self.is_scale)) < len(self.columns)

    def names(self, effects: Sequence[str], group: str) -> list[str]:
        sds = [f"sd({effect}|{group})" for effect in effects]
        return sds + [f"cor({a},{b}|{group})" for a, b in itertools.combinations(effects, 2)]

    def triangle(self, x: np.ndarray) -> np.ndarray:
        """`[..., m]` to `[..., k, k]`."""
        lower = np.zeros((*x.shape[:-1], len(self.columns), len(self.columns)))
        lower[..., self.cells[0], self.cells[1]] = x
        return lower

    def root(self, x: np.ndarray) -> np.ndarray:
        return self.rotation @ self.triangle(x)

    def for_kernels(self) -> np.ndarray:
        return np.moveaxis(self.root(np.eye(len(self.is_scale))), 0, -1)

    def _root_in_units(self, x: np.ndarray) -> np.ndarray:
        return np.moveaxis(np.tensordot(self.whitening @ self.rotation, self.triangle(x), (1, -2)), 0, -2)

    def components(self, x: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        """A correlation with a constant is NaN."""
        root, (first, second) = self._root_in_units(x), self._pairs
        sd = np.sqrt(np.einsum("...ij,...ij->...i", root, root))
        covariances = np.einsum("...ij,...ij->...i", root[..., first, :], root[..., second, :])
        with np.errstate(invalid="ignore"):
            correlations = covariances / (sd[..., first] * sd[..., second])
        return np.concatenate([sd * sigma[..., None], np.clip(correlations, -1, 1)], axis=-1)

    def jacobian(self, x: np.ndarray, sigma: float) -> np.ndarray:
        root, (first, second) = self._root_in_units(x), self._pairs
        half = self._root_in_units(np.eye(len(x))) @ root.T
        change, sd = half + half.mT, np.linalg.norm(root, axis=1)
        sd = np.where(sd > 0, sd, np.nan)
        log_sd = np.einsum("dii->di", change) / (2 * sd**2)
        cor = (root @ root.T / np.outer(sd, sd))[first, second]
        slopes = change[:, first, second] / (sd[first] * sd[second]) - cor * (log_sd[:, first] + log_sd[:, second])
        return np.hstack([sigma * sd * log_sd, np.where(np.abs(cor) < 1 - 1e-10, slopes, np.nan)]).T

    def at(self, components: np.ndarray, sigma: float) -> tuple[Self, np.ndarray]:
        sd, correlation = self.sd_and_correlation(np.nan_to_num(components))
        if np.linalg.eigvalsh(correlation)[0] < -1e-10:
            raise LmxError(IMPOSSIBLE)
        scaling = np.linalg.inv(self.whitening) * sd / sigma
        variances, axes = np.linalg.eigh(scaling @ correlation @ scaling.T)
        return replace(self, axes=axes[:, ::-1]), self.uncorrelated(np.sqrt(np.maximum(variances[::-1], 0)))

    def sd_and_correlation(self, components: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        k, (first, second) = len(self.columns), self._pairs
        correlation = np.ones((*components.shape[:-1], k, k))
        correlation[..., first, second] = correlation[..., second, first] = components[..., k:]
        return components[..., :k], correlation

    def directions(self) -> np.ndarray:
        variances, covariances = self.sd_and_correlation(np.eye(len(self.is_scale)))
        return np.where(np.eye(len(self.columns), dtype=bool), variances[:, None], covariances)

    def uncorrelated(self, sd: np.ndarray) -> np.ndarray:
        return np.diag(sd)[self.cells]

    def rough_curvatures(self, x: np.ndarray, groups: int) -> np.ndarray:
        row, column = self.cells
        variance = np.maximum(x[self.is_scale] ** 2, 1)
        total = 1 + variance / np.sqrt(groups)
        return (2 + 2 * (row == column)) * variance[column] / (total[row] * total[column])

    def snapped(self, x: np.ndarray) -> np.ndarray:
        """Negligible columns of the triangle become zero."""
        lower = self.triangle(x)
        lower *= np.abs(lower).max(-2, keepdims=True) >= NEGLIGIBLE
        return lower[..., self.cells[0], self.cells[1]]

    def aligned(self, x: np.ndarray) -> tuple[Self, np.ndarray]:
        """Along the principal axes, a boundary is a last column of zeros."""
        axes, lengths, _ = np.linalg.svd(self.root(x))
        return replace(self, axes=axes), self.uncorrelated(lengths)

    def expressed(self, other: Self, x: np.ndarray) -> np.ndarray:
        return self.with_root(other.root(x))

    def with_root(self, root: np.ndarray) -> np.ndarray:
        """The parameters that give the same covariance as this Λ."""
        return np.linalg.qr((self.rotation.T @ root).T).R.T[self.cells]


def require_unstructured(terms: Sequence[RandomTerm], method: str) -> list[UnstructuredTerm]:
    """For a method that needs each entry of a covariance to be free."""
    if others := [term.title or type(term).__name__ for term in terms if not isinstance(term, UnstructuredTerm)]:
        raise LmxError(f"{method} needs unstructured random terms, not {listing(others)}. Use the bootstrap.")
    return [term for term in terms if isinstance(term, UnstructuredTerm)]
