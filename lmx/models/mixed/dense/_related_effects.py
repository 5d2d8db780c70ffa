"""The random effects given the data, where groups are related: Henderson's equations, rotated back."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ....kernels.mixed._henderson import Loadings, modes
from ...core._lane import Lane
from ...core._resampling_parts import EffectRows
from ...random._space import MixedSpace
from ._effects import Effects

_BLOCK_ROWS = 512


class RelatedEffects(Effects):
    """A row of the data has weights on all the rotated effects, and not on those of one group."""

    def __init__(self, lane: Lane, space: MixedSpace, x: np.ndarray, beta: np.ndarray | None) -> None:
        super().__init__(lane, space, x, beta)
        self.spectra, self.x, self.design = lane.spectra, x, space.on_design(lane.design)
        level = self.posterior.chain[0]
        # Padding may add a second effect to the first factor, which is empty.
        self.noise, self.gain, self.tail = level.covariance[0, 0], level.gain[0, 0], level.tail.values[0]

    @cached_property
    def rotated_modes(self) -> list[np.ndarray]:
        """Those of the independent, whitened effects `[k, groups]`, in the design's order."""
        found = []
        for factor, own in zip(self.order, modes(self.posterior), strict=True):
            groups = len(spectrum.roots) if (spectrum := self.spectra[factor]) else self.parameters.counts[factor]
            found.append(self.scale * own[: len(self.parameters.whitening[factor]), :groups])
        return found

    @cached_property
    def modes(self) -> list[np.ndarray]:
        found = dict(zip(self.order, self.rotated_modes, strict=True))
        plain = [(whitening @ found[factor]).T for factor, whitening in enumerate(self.parameters.whitening)]
        return [
            own if spectrum is None else spectrum.loadings @ own
            for own, spectrum in zip(plain, self.spectra, strict=True)
        ]

    def _weights(self, rows: EffectRows, block: slice) -> Iterator[np.ndarray]:
        """The rows' weights on each factor's rotated effects, `[n, k, groups]`, in the design's order."""
        for factor, (k, groups) in zip(self.order, [(1, len(self.noise)), *self.posterior.crossed], strict=True):
            codes, spectrum = rows.codes[factor][block], self.spectra[factor]
            z = rows.z[factor][block] @ self.parameters.whitening[factor] * (codes >= 0)[:, None]
            of_groups = spectrum.loadings[codes] if spectrum else np.arange(groups) == codes[:, None]
            weights = np.zeros((len(z), k, groups))
            weights[:, : z.shape[1], : of_groups.shape[1]] = z[..., None] * of_groups[:, None]
            yield weights

    def _on_first_and_shared(self, rows: EffectRows, block: slice) -> tuple[np.ndarray, np.ndarray]:
        first, *crossed, fixed = *(own.reshape(len(own), -1) for own in self._weights(rows, block)), rows.fixed[block]
        return first, np.hstack([*crossed, np.pad(fixed, ((0, 0), (0, self.width - fixed.shape[1])))])

    def _left(self, rows: EffectRows, block: slice) -> list[np.ndarray]:
        """For each factor, the rows' weights `[n, k]` on whitened effects of which the data say nothing."""
        found = []
        for z, codes, spectrum, whitening in zip(
            rows.z, rows.codes, self.spectra, self.parameters.whitening, strict=True
        ):
            share = np.where(codes[block] < 0, 1, spectrum.left[codes[block]] if spectrum else 0)
            found.append(z[block] @ whitening * np.sqrt(share)[:, None])
        return found

    def _roots(self) -> list[np.ndarray]:
        return [pattern @ self.x for pattern in self.parameters.patterns]

    def loadings(self, rows: EffectRows, block: slice = slice(None)) -> Loadings:
        """What the data leave of a group without rows comes first, and counts in variances only."""
        first, shared = self._on_first_and_shared(rows, block)
        left = [own @ root for own, root in zip(self._left(rows, block), self._roots(), strict=True)]
        shared = (shared - (first * self.gain) @ self.tail.T) @ self.posterior.shared_root
        return Loadings([], np.hstack([*left, first * np.sqrt(self.noise), shared]))

    def _in_blocks(self, rows: EffectRows) -> Iterator[Loadings]:
        return (
            self.loadings(rows, slice(start, start + _BLOCK_ROWS)) for start in range(0, len(rows.fixed), _BLOCK_ROWS)
        )

    def variance_slopes(self, rows: EffectRows) -> np.ndarray:
        """Those of `variance` along the parameters, `[n, d]`.

        The predictor is the best, so only the covariance of what it misses of the effects changes.
        """
        blocks = (slice(start, start + _BLOCK_ROWS) for start in range(0, len(rows.fixed), _BLOCK_ROWS))
        return np.vstack([np.zeros((0, len(self.x))), *(self._variance_slopes(rows, block) for block in blocks)])

    def _variance_slopes(self, rows: EffectRows, block: slice) -> np.ndarray:
        (first, shared), root, lengths = (
            self._on_first_and_shared(rows, block),
            self.posterior.shared_root,
            self.design.root[0, 0],
        )
        of_shared = (shared - (first * self.gain) @ self.tail.T) @ root @ root.T
        through_tail = of_shared @ self.tail
        on_rows = lengths * (first * self.noise - self.gain * through_tail) + through_tail
        missed = np.hstack([first - lengths * on_rows, shared - on_rows @ self.tail.T - of_shared @ self.design.within])
        slopes, left, roots = np.zeros((len(first), len(self.x))), self._left(rows, block), self._roots()
        for factor, (k, groups) in zip(self.order, [(1, len(self.noise)), *self.posterior.crossed], strict=True):
            own, missed = missed[:, : k * groups].reshape(-1, k, groups), missed[:, k * groups :]
            own = np.concatenate([own, left[factor][..., None]], axis=2)
            slopes += 2 * np.einsum("nij,ikd,jk->nd", own @ own.mT, self.parameters.patterns[factor], roots[factor])
        return slopes
