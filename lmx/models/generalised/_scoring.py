"""Fisher's scoring for one model without group effects. It runs on the host, where nothing need be compiled."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._errors import LmxError
from ...formula._design import Design
from ...kernels.algebra._special import slope
from ..core._basis import Basis
from ..families._family import Distribution
from ..linear._lm import regress_design
from ._separation import Separation, find_separation, sides_reached

_MOST_STEPS = 200
# A misfit row in a far tail has curvature but no expected information, so scoring overshoots. Newton then takes over.
_FISHER_STEPS = 50
_MOST_HALVINGS = 40
_SETTLED, _NEARLY_SETTLED = 1e-19, 1e-9  # the deviance that a further step would gain, over the dispersion
_LEAST_SPREAD = 1e-10  # of a negative binomial, times its mean


class Scored(NamedTuple):
    """Where the scoring ended."""

    effects: np.ndarray
    eta: np.ndarray
    spread: float  # a negative binomial's 1 / shape
    converged: bool
    separation: Separation | None


@dataclass(frozen=True, eq=False)
class Scoring:
    """A design's fixed part, in the coordinates of its basis."""

    design: Design
    distribution: Distribution

    @cached_property
    def basis(self) -> Basis:
        """That of the prior weights. Working weights can vanish, and would then hide a column."""
        return regress_design(self.design).basis

    @cached_property
    def columns(self) -> np.ndarray:
        """X, as functions of the effects."""
        return self.basis.coordinates(self.design.x)

    def information(self, weights: np.ndarray) -> np.ndarray:
        """X'WX."""
        return (self.columns.T * weights) @ self.columns

    def _deviance(self, eta: np.ndarray, spread: float) -> float:
        if not self.distribution.is_possible(eta).all():
            return np.inf
        return float(self.design.weights @ self.distribution.unit_deviance(self.design.y, eta, spread))

    def _step(
        self, eta: np.ndarray, spread: float, beyond: np.ndarray | float = 0.0, by_newton: bool = False
    ) -> tuple[np.ndarray, float]:
        """The regression of the working residuals, plus `beyond`; and the deviance that it promises to gain."""
        distribution, design = self.distribution, self.design
        gain, change = design.weights * distribution.family.canonical_slope(eta, spread), distribution.link.slope(eta)
        score = (gain * (design.y - distribution.mean(eta) + change * beyond)) @ self.columns
        curvatures = gain * change
        if by_newton:
            observed = distribution.observed_curvatures(design.y, eta, spread if distribution.has_shape else 1.0)
            curvatures = np.maximum(curvatures, design.weights * observed)
        information = self.information(curvatures)
        if not np.isfinite(information).all():
            return np.full(len(score), np.nan), np.nan
        step = np.linalg.lstsq(information, score, rcond=1e-15)[0]
        return step, float(step @ score)

    def _start(self) -> np.ndarray:
        """From the responses themselves, or else from their mean."""
        design, distribution = self.design, self.distribution
        y, weights = design.y, design.weights
        if distribution.is_binomial:
            means = (weights * y + 0.5) / (weights + 1)
        elif distribution.name == "gaussian":
            means = y if distribution.link.name == "identity" else np.where(y > 0, y, np.abs(y).mean() / 100)
        else:
            means = y + 0.1 * (distribution.name != "gamma")
        eta = distribution.link.predictor(means)
        level = distribution.link.predictor(np.array([np.average(means, weights=weights)]))
        for effects in self._step(eta, 0.0, eta - design.offset)[0], (weights * (level - design.offset)) @ self.columns:
            if np.isfinite(self._deviance(self.columns @ effects + design.offset, 0.0)):
                return effects
        raise LmxError(
            f"No coefficients were found that keep all means of '{design.text}' in the {distribution.name} family's "
            f"range under the {distribution.link.name} link. Use a link without limits, such as log or logit."
        )

    def _climb(self, effects: np.ndarray, spread: float) -> Scored:
        design, eta = self.design, self.columns @ effects + self.design.offset
        deviance, last_gain, separation = self._deviance(eta, spread), np.inf, None
        rounding = 1e-14 * np.abs(design.weights @ self.distribution.family.saturated(design.y, 1.0))
        for count in range(_MOST_STEPS):
            step, gain = self._step(eta, spread, by_newton=count >= _FISHER_STEPS)
            gain /= self._unit(deviance)
            if gain < _NEARLY_SETTLED and (separation := self.separation(effects, eta)):
                break
            if not gain > _SETTLED or _NEARLY_SETTLED > gain >= last_gain:
                break
            for share in 0.5 ** np.arange(_MOST_HALVINGS):
                trial = self.columns @ (effects + share * step) + design.offset
                if (lower := self._deviance(trial, spread)) <= deviance * (1 + 1e-13) + rounding:
                    break
            else:
                break
            effects, eta, deviance, last_gain = effects + share * step, trial, lower, gain
        separation = separation or self.separation(effects, eta)
        is_inside = not self.distribution.family.edge or np.abs(eta).min() > 1e-7 * np.abs(eta).max()
        return Scored(effects, eta, spread, bool(gain < _NEARLY_SETTLED and is_inside and not separation), separation)

    def _unit(self, deviance: float) -> float:
        """About the dispersion; never so small that rounding looks like a gain."""
        if not self.distribution.has_dispersion:
            return 1.0
        design = self.design
        squares = design.weights @ (design.y**2 if self.distribution.name == "gaussian" else np.ones(design.n))
        return max(deviance, 1e-16 * squares, 1e-300) / design.n

    def separation(self, effects: np.ndarray, eta: np.ndarray) -> Separation | None:
        """Whether a search that got here has no end."""
        sides = sides_reached(self.distribution, eta, np.maximum(self.design.weights, 1))
        if not sides.any():
            return None
        return find_separation(self.columns * np.sqrt(self.design.weights)[:, None], self.design.y, sides, effects)

    def spread_score(self, eta: np.ndarray, spread: float) -> float:
        """The slope of a negative binomial's log-likelihood along its 1 / shape."""
        family, y = self.distribution.family, self.design.y
        slopes = slope(lambda at: family.kernel(y, eta, at) + family.spread_term(y, at), np.float64(spread))
        return float(self.design.weights @ slopes)

    def _best_spread(self, eta: np.ndarray) -> float:
        from scipy.optimize import brentq

        least = _LEAST_SPREAD / max(self.design.y.mean(), 1)
        if not self.spread_score(eta, least) > 0:
            return 0.0
        most = next((spread for spread in 10.0 ** np.arange(9) if self.spread_score(eta, spread) < 0), None)
        if most is None:
            return 0.0  # there are no counts but zeros
        return float(np.exp(brentq(lambda log: self.spread_score(eta, np.exp(log)), np.log(least), np.log(most))))

    def fit(self) -> Scored:
        """A negative binomial's coefficients and shape take turns. They are nearly orthogonal, so few are needed."""
        with np.errstate(all="ignore"):
            scored = self._climb(self._start(), 0.0)
            for _ in range(_MOST_STEPS if self.distribution.has_shape else 0):
                spread = self._best_spread(scored.eta)
                if abs(spread - scored.spread) <= 1e-9 * spread:
                    return scored
                scored = self._climb(scored.effects, spread)
            return scored._replace(converged=False) if self.distribution.has_shape else scored
