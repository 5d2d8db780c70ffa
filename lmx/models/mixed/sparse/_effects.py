"""The random effects given the data, from the sparse elimination. Its methods are those of `dense/_effects.py`."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from ....kernels.linear._least_squares import leverages
from ...core._lane import Lane
from ...core._resampling_parts import EffectRows
from ...random._columns import by_row
from ...random._grouped import for_each_effect, random_part
from ...random.crossing._conditional import Conditional
from ._space import SparseSpace


class SparseEffects:
    """Henderson's equations for one response, at the parameters `x` and any given β. Variances are relative to σ²."""

    def __init__(self, lane: Lane, space: SparseSpace, x: np.ndarray, beta: np.ndarray | None) -> None:
        self.space, self.theta, self.scale = space, x[: space.variances], lane.units.scale.item()
        sums, crossing = space.sums(lane, x), space.on_design(lane.design).crossing
        roots = crossing.roots(self.theta[:, None])
        self.given = Conditional(space.layout, crossing, roots, sums.blocks)
        onto = crossing.scaled(roots, sums.onto)[..., 0]
        solved = self.given.solve(onto)
        left = sums.gram[..., 0] - onto.T @ solved
        self.root = np.linalg.inv(np.linalg.cholesky(left[:-1, :-1])).T  # of the fixed effects' covariance
        self.pulls = solved[:, :-1]  # how the spherical effects give way to the fixed ones
        beta = self.root @ (left[-1, :-1] @ self.root) if beta is None else beta
        self.u = solved[:, -1] - self.pulls @ beta

    @cached_property
    def modes(self) -> list[np.ndarray]:
        """Each factor's conditional modes, `[groups, k]`."""
        return self.space.layout.effects(self.space.parameters.roots(self.theta), self.scale * self.u)

    def random_part(self, z: Sequence[np.ndarray], codes: Sequence[np.ndarray]) -> np.ndarray:
        """What the modes add to these rows."""
        return random_part(z, codes, self.modes)

    def _loadings(self, z: Sequence[np.ndarray], codes: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        pairs = zip(z, self.space.parameters.whitening, strict=True)
        return self.given.loadings([own @ whitening for own, whitening in pairs], codes)

    def _matrix(self, rows: EffectRows) -> sparse.csr_array:
        unknowns, weights = self._loadings(rows.z, rows.codes)
        return by_row(weights, unknowns, len(self.u))

    def _shared(self, rows: EffectRows) -> np.ndarray:
        """Each row's error from the fixed effects, on standard normals."""
        rank = rows.fixed.shape[1]
        return (rows.fixed - self._matrix(rows) @ self.pulls[:, :rank]) @ self.root[:rank, :rank]

    def variance(self, rows: EffectRows) -> np.ndarray:
        """The variance of the error in each predicted value."""
        if not len(rows.fixed):
            return np.zeros(0)
        return self.given.variance(*self._loadings(rows.z, rows.codes)) + leverages(self._shared(rows), is_root=True)

    def covariance(self, rows: EffectRows, others: EffectRows | None = None) -> np.ndarray:
        """That of the errors in two sets of predicted values, `[n, n]`."""
        others = rows if others is None else others
        within = self._matrix(rows) @ self.given.solve(self._matrix(others).T.toarray())
        return within + self._shared(rows) @ self._shared(others).T

    def covariance_with_fixed(self, rows: EffectRows) -> np.ndarray:
        """That of each error with the errors of the fixed effects, `[n, rank]`."""
        rank = rows.fixed.shape[1]
        return self._shared(rows) @ self.root[:rank, :rank].T

    def conditional_variances(self) -> list[np.ndarray]:
        """Those of each factor's effects given β, `[groups, k]`."""
        return for_each_effect(self.space.parameters, lambda z, codes: self.given.variance(*self._loadings(z, codes)))
