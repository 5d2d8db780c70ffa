"""Ordered levels: a latent measurement, cut at thresholds."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._errors import LmxError, listing
from ...formula._design import Design
from ...kernels.algebra._arrays import namespace
from ...kernels.algebra._special import softplus
from ...kernels.algebra._types import Array
from ...kernels.laplace._links import Logit
from ...kernels.sampling._row_numbers import RowNumbers
from ._distribution import Distribution, Fault, RoughFit, StandIn, is_whole
from ._normal import LEAST_SQUARES
from ._own_parameter import Guess, OwnParameter

_MOST_LEVELS = 100  # each adds to the program


@dataclass(frozen=True)
class Ordinal(Distribution):
    """P(y ≤ level j) = F(threshold j − η), where F is the link's inverse. φ is the thresholds."""

    name = "ordinal"
    links = ("logit", "probit", "cloglog")
    limits = (-math.inf, math.inf)
    is_discrete = True
    is_ordinal = True
    is_linked_to_mean = False
    scale_note = "Means are of the latent measurement that `thresholds` cuts, and have the same origin."

    levels: tuple[float, ...] = ()  # the values that y takes
    labels: tuple[Any, ...] = field(default=(), compare=False, repr=False)

    def __post_init__(self) -> None:
        names = (f"{below}|{above}" for below, above in itertools.pairwise(self.labels))
        vars(self)["parameters"] = tuple(OwnParameter(name, "rising") for name in names)

    def on(self, design: Design) -> Distribution:
        levels = np.unique(design.y)
        if not 2 <= len(levels) <= _MOST_LEVELS:
            raise LmxError(f"An ordinal response needs from 2 to {_MOST_LEVELS} levels, but this has {len(levels):,}.")
        labels = levels.astype(int) if design.outcomes is None else design.outcomes[levels.astype(int) - 1]
        return Ordinal(self.link, tuple(levels.tolist()), tuple(labels.tolist()))

    def phi_of(self, parameters: Sequence[Array], trials: Array | None) -> Any:
        return tuple(parameters)

    def kernel(self, y: Array, eta: Array, phi: Any) -> Array:
        xp = namespace(y, eta, *phi)
        if not isinstance(self.link, Logit):
            return xp.log(self._chance(y, eta, phi))
        # A difference of logistic functions is a product, whose derivatives take half as long.
        (lower, upper), is_first, is_last = self._cuts(y, phi), y == self.levels[0], y == self.levels[-1]
        of_width = xp.log(-xp.expm1(xp.where(is_first | is_last, -math.inf, lower - upper)))
        return of_width - ~is_first * softplus(lower - eta) - ~is_last * softplus(eta - upper)

    def _cuts(self, y: Array, phi: Any) -> tuple[Array, Array]:
        """The thresholds below and above each row's level; zero where there is none."""
        xp = namespace(y, *phi)
        lower = sum(xp.where(y == level, cut, 0) for level, cut in zip(self.levels[1:], phi, strict=True))
        upper = sum(xp.where(y == level, cut, 0) for level, cut in zip(self.levels[:-1], phi, strict=True))
        return lower, upper

    def _chance(self, y: Array, eta: Array, phi: Any) -> Array:
        xp, link = namespace(y, eta, *phi), self.link
        lower, upper = (cut - eta for cut in self._cuts(y, phi))
        is_first, is_last = y == self.levels[0], y == self.levels[-1]
        # The difference is taken in the nearer tail, where it keeps its digits.
        from_above = link.complement(lower) - ~is_last * link.complement(upper)
        from_below = link.mean(upper) - ~is_first * link.mean(lower)
        return xp.where(is_last | (~is_first & (lower + upper > 0)), from_above, from_below)

    def normaliser(self, y: Array, phi: Any) -> Array:
        """NaN for thresholds that are out of order, or a value that is no level."""
        is_possible = sum(y == level for level in self.levels) > 0
        for below, above in itertools.pairwise(phi):
            is_possible = is_possible & (above >= below)
        return namespace(is_possible).where(is_possible, 0 * y, math.nan)

    def expected(self, eta: Array, phi: Any) -> Array:
        steps = zip(itertools.pairwise(self.levels), phi, strict=True)
        return self.levels[0] + sum((high - low) * self.link.complement(cut - eta) for (low, high), cut in steps)

    def predicted(self, eta: Array, phi: Any) -> dict[Any, Array]:
        pairs = zip(self.labels, self.levels, strict=True)
        return {label: self._chance(np.float64(level), eta, phi) for label, level in pairs}

    def draw_at(self, numbers: RowNumbers, eta: Array, weights: Array | None, phi: Any) -> Array:
        u, steps = numbers.uniform(), zip(itertools.pairwise(self.levels), phi, strict=True)
        return self.levels[0] + sum((high - low) * (u > self.link.mean(cut - eta)) for (low, high), cut in steps)

    def faults(self, y: np.ndarray, trials: np.ndarray) -> list[Fault]:
        if not self.levels:
            return [(~is_whole(y), "must be a whole number, or an ordered factor")]
        return [(~np.isin(y, self.levels), f"must be one of {listing(f'{level:g}' for level in self.levels)}")]

    def link_variance(self, eta: Array, groups: Array, phi: Any) -> Array:
        return self.link.latent_variance + 0 * eta

    def _shares_up_to(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """That of each level and those below, with a little for one that no row has."""
        totals = np.array([weights @ (y == level) for level in self.levels]) + 0.1 * weights.mean()
        return np.cumsum(totals) / totals.sum()

    def stand_in(self, y: np.ndarray, weights: np.ndarray) -> StandIn:
        """Each level is put in the middle of its share of the latent distribution."""
        shares = np.append(0, self._shares_up_to(y, weights))
        scores = self.link.predictor((shares[1:] + shares[:-1]) / 2)[np.searchsorted(self.levels, y)]
        return StandIn(LEAST_SQUARES, scores - np.average(scores, weights=weights), weights)

    def guesses(self, rough: RoughFit) -> list[Guess]:
        cuts = self.link.predictor(self._shares_up_to(rough.y, rough.weights)[:-1])
        return [Guess(cut) for cut in cuts + np.average(rough.eta, weights=rough.weights)]

    @property
    def is_log_concave(self) -> bool:
        return True
