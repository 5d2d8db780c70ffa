"""All of a model's random terms, with their parameters in one vector."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..._errors import LmxError, listing
from ...formula._groups import Grouping
from ...kernels.mixed._factor import Curve, curve_slopes
from ...runtime._compile import call
from ...runtime._sizes import block_diagonal
from ._autoregressive import AutoregressiveTerm
from ._term import IMPOSSIBLE, NEGLIGIBLE, RandomTerm
from ._unstructured import UnstructuredTerm

_KINDS: dict[Any, type[RandomTerm]] = {None: UnstructuredTerm, AutoregressiveTerm.title: AutoregressiveTerm}


@dataclass(frozen=True, eq=False)
class RandomTerms:
    """Arrays of parameters and of components have them on their last axis. Other parameters may follow them."""

    terms: tuple[RandomTerm, ...]
    counts: tuple[int, ...]  # the groups of each factor

    @property
    def size(self) -> int:
        """The count of parameters."""
        return self.terms[-1].parameters.stop

    def _joined(self, function: Callable[[RandomTerm, np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
        return np.concatenate([function(term, x[..., term.parameters]) for term in self.terms], axis=-1)

    def _by_factor(self, blocks: Sequence[np.ndarray]) -> list[np.ndarray]:
        """From a matrix `[..., k, k]` for each term, each factor's block diagonal."""
        sizes = {term.factor: term.columns.stop for term in self.terms}
        matrices = [np.zeros((*blocks[0].shape[:-2], k, k)) for k in sizes.values()]
        for term, block in zip(self.terms, blocks, strict=True):
            matrices[term.factor][..., term.span, term.span] = block
        return matrices

    @cached_property
    def whitening(self) -> list[np.ndarray]:
        """What each factor's columns are multiplied by, to remove their units."""
        return self._by_factor([term.whitening for term in self.terms])

    @cached_property
    def is_scale(self) -> np.ndarray:
        """Which parameters are on a boundary at zero."""
        return np.concatenate([term.is_scale for term in self.terms])

    @property
    def is_sd(self) -> np.ndarray:
        """Which components are standard deviations."""
        return np.concatenate([term.is_sd for term in self.terms])

    @cached_property
    def patterns(self) -> list[np.ndarray]:
        """For each factor, the `[k, k, d]` array that takes the parameters to the linear part of its Λ."""
        patterns = [np.zeros((*matrix.shape, self.size)) for matrix in self.whitening]
        for term in self.terms:
            if not isinstance(form := term.for_kernels(), Curve):
                patterns[term.factor][term.span, term.span, term.parameters] = form
        return patterns

    @cached_property
    def curves(self) -> list[tuple[Curve, ...]]:
        """For each factor, the rest of its Λ."""
        curves: list[tuple[Curve, ...]] = [() for _ in self.counts]
        for term in self.terms:
            if isinstance(form := term.for_kernels(), Curve):
                curves[term.factor] += (form,)
        return curves

    def entry_patterns(self, order: Sequence[int]) -> tuple[np.ndarray, ...]:
        """The patterns under which every entry of every whitened Λ is a parameter, for the factors in this order."""
        sizes = [len(matrix) for matrix in self.whitening]
        entries = np.split(np.eye(sum(k * k for k in sizes)), np.cumsum([k * k for k in sizes])[:-1])
        return tuple(entries[f].reshape(sizes[f], sizes[f], -1) for f in order)

    def roots(self, x: np.ndarray) -> list[np.ndarray]:
        """Each factor's Λ `[..., k, k]`, in the data's units: its effects have covariance σ² ΛΛ'."""
        return self._by_factor([term.whitening @ term.root(x[..., term.parameters]) for term in self.terms])

    def root_slopes(self, x: np.ndarray) -> list[np.ndarray]:
        """The derivatives of the `roots`, `[k, k, d]`."""
        slopes = [pattern.copy() for pattern in self.patterns]
        for term in self.terms:
            if isinstance(form := term.for_kernels(), Curve):
                own, _ = call(curve_slopes, form, x[term.parameters], quick=True)
                slopes[term.factor][term.span, term.span, term.parameters] = own
        return [np.tensordot(matrix, own, 1) for matrix, own in zip(self.whitening, slopes, strict=True)]

    def covariance_roots(self, components: np.ndarray) -> list[np.ndarray]:
        """A root `[..., k, k]` of each factor's covariance, from the reported values."""
        blocks = []
        for term in self.terms:
            sd, correlation = map(np.nan_to_num, term.sd_and_correlation(components[..., term.parameters]))
            variances, axes = np.linalg.eigh(correlation)
            if np.any(variances < -1e-10) or np.any(sd < 0):
                raise LmxError(IMPOSSIBLE)
            blocks.append(sd[..., None] * axes * np.sqrt(np.maximum(variances, 0))[..., None, :])
        return self._by_factor(blocks)

    def uncorrelated(self, sds: Sequence[np.ndarray]) -> np.ndarray:
        """Parameters to start from, given one standard deviation for each column of each factor."""
        return np.concatenate([term.uncorrelated(sds[term.factor][term.span]) for term in self.terms])

    def _from_pairs(self, pairs: Iterable[tuple[RandomTerm, np.ndarray]]) -> tuple[Self, np.ndarray]:
        terms, parameters = zip(*pairs, strict=True)
        return replace(self, terms=terms), np.concatenate(parameters)

    def aligned(self, x: np.ndarray) -> tuple[Self, np.ndarray]:
        """The terms in the coordinates that suit an optimum near `x`, and that point in them."""
        return self._from_pairs(term.aligned(x[term.parameters]) for term in self.terms)

    def turned(self, axes: Sequence[np.ndarray | None]) -> Self:
        """The terms with these axes, as `aligned` once gave them."""
        return replace(self, terms=tuple(replace(term, axes=own) for term, own in zip(self.terms, axes, strict=True)))

    def at(self, components: np.ndarray, sigma: float) -> tuple[Self, np.ndarray]:
        """The same, for the point that has these reported values."""
        if not np.all(components[: self.size][self.is_sd] >= 0):
            raise LmxError(IMPOSSIBLE)
        return self._from_pairs(term.at(components[term.parameters], sigma) for term in self.terms)

    def expressed(self, other: Self, x: np.ndarray) -> np.ndarray:
        """The point `x` of `aligned` terms, in these coordinates."""
        pairs = zip(self.terms, other.terms, strict=True)
        return np.concatenate([own.expressed(term, x[term.parameters]) for own, term in pairs])

    def lifted(self, x: np.ndarray, least: float = 1.0) -> np.ndarray:
        """`x` moved clear of each boundary, where the gradient vanishes for any data."""
        return np.where(self.is_scale & (np.abs(x) < least), least, x)

    def snapped(self, x: np.ndarray) -> np.ndarray:
        """`x`, put on each boundary that it is as good as on."""
        return self._joined(lambda term, own: term.snapped(own), x)

    def singular(self, x: np.ndarray) -> np.ndarray:
        """`[..., terms]`: whether each term's covariance is on its boundary."""
        scales = (x[..., term.parameters][..., term.is_scale] for term in self.terms)
        return np.stack([np.abs(scale).min(-1) < NEGLIGIBLE for scale in scales], axis=-1)

    def rough_inverse_hessian(self, x: np.ndarray) -> np.ndarray:
        """The inverse of the expected curvature, were the design balanced and each factor alone."""
        return np.diag(1 / self._joined(lambda term, own: term.rough_curvatures(own, self.counts[term.factor]), x))

    def names(self, groupings: Sequence[Grouping]) -> list[str]:
        """The components' names."""
        pairs = ((term, groupings[term.factor]) for term in self.terms)
        return [name for term, grouping in pairs for name in term.names(grouping.names[term.span], grouping.name)]

    def components(self, x: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        """The reported values."""
        return self._joined(lambda term, own: term.components(own, sigma), x)

    def jacobian(self, x: np.ndarray, sigma: float) -> np.ndarray:
        """Their derivatives."""
        return block_diagonal(*(term.jacobian(x[term.parameters], sigma) for term in self.terms))


def parametrise(groupings: Sequence[Grouping], weights: np.ndarray) -> RandomTerms:
    """The terms of some groupings, whitened for rows with this information."""
    terms: list[RandomTerm] = []
    for factor, grouping in enumerate(groupings):
        for columns, named in zip(grouping.blocks, grouping.kinds, strict=True):
            kind: Any = _KINDS.get(named, named)
            span = slice(columns.start, columns.stop)
            r = np.linalg.qr(grouping.scaled_z[:, span] * np.sqrt(weights)[:, None], mode="r")
            if len(r) < len(columns) or np.any(np.abs(np.diag(r)) <= 1e-12 * np.linalg.norm(r, axis=0)):
                raise LmxError(
                    f"The random effects of '{grouping.name}' ({listing(grouping.names[span])}) are zero or "
                    "linearly dependent. Remove one from the term."
                )
            start = terms[-1].parameters.stop if terms else 0
            terms.append(kind(factor, columns, start, kind.whitening_of(r) * grouping.count**0.25))
    return RandomTerms(tuple(terms), tuple(grouping.count for grouping in groupings))
