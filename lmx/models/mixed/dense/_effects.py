"""The random effects given the data, in the formula's order and the data's units."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from ....kernels.mixed._henderson import FactorWeights, Loadings, loadings, modes, posterior
from ....runtime._sizes import padded
from ...core._lane import Lane
from ...core._resampling_parts import EffectRows
from ...random._grouped import for_each_effect, random_part
from ...random._space import MixedSpace

_BLOCK_DOUBLES = 2**21


class Effects:
    """Henderson's equations for one response, at the parameters `x` and any given β. Variances are relative to σ²."""

    def __init__(self, lane: Lane, space: MixedSpace, x: np.ndarray, beta: np.ndarray | None) -> None:
        self.parameters, self.order, self.scale = space.parameters, space.order, lane.units.scale.item()
        design = space.on_design(lane.design)
        self.sizes = [len(pattern) for pattern in design.patterns]
        self.width = len(lane.units.origin)
        self.posterior = posterior(padded(x, [design.patterns[0].shape[-1]]), design, lane.response, beta)

    @cached_property
    def modes(self) -> list[np.ndarray]:
        """Each factor's conditional modes, `[groups, k]`."""
        found = dict(zip(self.order, modes(self.posterior), strict=True))
        pairs = enumerate(zip(self.parameters.whitening, self.parameters.counts, strict=True))
        return [self.scale * (whitening @ found[f][: len(whitening), :groups]).T for f, (whitening, groups) in pairs]

    def random_part(self, z: Sequence[np.ndarray], codes: Sequence[np.ndarray]) -> np.ndarray:
        """What the modes add to these rows."""
        return random_part(z, codes, self.modes)

    def loadings(self, rows: EffectRows, block: slice = slice(None)) -> Loadings:
        """The errors in some of the rows' predicted values."""
        terms = []
        for factor, k in zip(self.order, self.sizes, strict=True):
            group = rows.codes[factor][block]
            weights = (rows.z[factor][block] @ self.parameters.whitening[factor]).T * (group >= 0)
            terms.append(FactorWeights(np.maximum(group, 0), padded(weights, (k, len(group)))))
        return loadings(self.posterior, terms, rows.fixed[block])

    def _in_blocks(self, rows: EffectRows) -> Iterator[Loadings]:
        step = max(_BLOCK_DOUBLES // (len(self.posterior.shared_mean) * self.sizes[0]), 1)
        return (self.loadings(rows, slice(start, start + step)) for start in range(0, len(rows.fixed), step))

    def variance(self, rows: EffectRows, given_fixed: bool = False) -> np.ndarray:
        """The variance of the error in each predicted value; with β taken as known, if `given_fixed`."""
        columns = slice(-self.width if given_fixed else None)
        blocks = [block._replace(shared=block.shared[:, columns]).variance() for block in self._in_blocks(rows)]
        return np.concatenate([np.zeros(0), *blocks])

    def covariance(self, rows: EffectRows) -> np.ndarray:
        """That of the errors in the predicted values, `[n, n]`."""
        return self.loadings(rows).covariance()

    def covariance_with_fixed(self, rows: EffectRows) -> np.ndarray:
        """That of each error with the errors of the fixed effects, `[n, rank]`."""
        root = self.posterior.shared_root[-self.width :][: rows.fixed.shape[1]]
        return np.concatenate([block.shared[:, -len(root.T) :] @ root.T for block in self._in_blocks(rows)])

    def conditional_variances(self) -> list[np.ndarray]:
        """Those of each factor's effects given β, `[groups, k]`."""
        return for_each_effect(
            self.parameters,
            lambda z, codes: self.variance(EffectRows(z, codes, np.zeros((len(z[0]), 0))), given_fixed=True),
        )
