"""Fisher's scoring for one model without random effects. It runs on the host, where nothing need be compiled."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._errors import LmxError
from ...formula._design import Design
from ...kernels.algebra._special import slope
from ...kernels.laplace._by_row import observed_curvatures
from ..core._basis import Basis
from ..families._exponential import ExponentialFamily
from ._by_row import row_curvatures
from ._separation import Separation, find_separation, sides_reached

_MOST_STEPS = 200
# A misfit row in a far tail has curvature but no expected information, so scoring overshoots. Newton then takes over.
_FISHER_STEPS = 50
_MOST_HALVINGS = 40
_SETTLED, _NEARLY_SETTLED = 1e-19, 1e-9  # the deviance that a further step would gain, over the dispersion
_LEAST_PHI = 1e-10  # times the mean


class ScoringEnd(NamedTuple):
    """Where the scoring ended."""

    effects: np.ndarray
    eta: np.ndarray
    phi: float  # where the family has a shape
    converged: bool
    separation: Separation | None


@dataclass(frozen=True, eq=False)
class FisherScoring:
    """A design's fixed part, in the coordinates of its basis."""

    design: Design
    family: ExponentialFamily
    basis: Basis  # that of the prior weights. Working weights can vanish, and would then hide a column

    @cached_property
    def columns(self) -> np.ndarray:
        """X, as functions of the effects."""
        return self.basis.coordinates(self.design.x)

    def information(self, weights: np.ndarray) -> np.ndarray:
        """X'WX."""
        return (self.columns.T * weights) @ self.columns

    def _deviance(self, eta: np.ndarray, phi: float) -> float:
        if not self.family.is_possible(eta).all():
            return np.inf
        return float(self.design.weights @ self.family.unit_deviance(self.design.y, eta, phi))

    def _step(
        self, eta: np.ndarray, phi: float, beyond: np.ndarray | float = 0.0, by_newton: bool = False
    ) -> tuple[np.ndarray, float]:
        """The regression of the working residuals, plus `beyond`; and the deviance that it promises to gain."""
        family, design = self.family, self.design
        gain, change = design.weights * family.canonical_slope(eta, phi), family.link.slope(eta)
        score = (gain * (design.y - family.mean(eta) + change * beyond)) @ self.columns
        curvatures = gain * change
        if by_newton:
            observed = row_curvatures(observed_curvatures, family, design.y, eta, phi if family.has_shape else 1.0)
            curvatures = np.maximum(curvatures, design.weights * observed)
        information = self.information(curvatures)
        if not np.isfinite(information).all():
            return np.full(len(score), np.nan), np.nan
        step = np.linalg.lstsq(information, score, rcond=1e-15)[0]
        return step, float(step @ score)

    def _start(self) -> np.ndarray:
        """From the responses themselves, or else from their mean."""
        design, family = self.design, self.family
        y, weights = design.y, design.weights
        means = family.starting_means(y, weights)
        eta = family.link.predictor(means)
        level = family.link.predictor(np.array([np.average(means, weights=weights)]))
        for effects in self._step(eta, 0.0, eta - design.offset)[0], (weights * (level - design.offset)) @ self.columns:
            if np.isfinite(self._deviance(self.columns @ effects + design.offset, 0.0)):
                return effects
        raise LmxError(
            f"No coefficients were found that keep all means of '{design.text}' in the {family.name} family's "
            f"range under the {family.link.name} link. Use a link without limits, such as log or logit."
        )

    def _climb(self, effects: np.ndarray, phi: float) -> ScoringEnd:
        design, eta = self.design, self.columns @ effects + self.design.offset
        deviance, last_gain, separation = self._deviance(eta, phi), np.inf, None
        rounding = 1e-14 * np.abs(design.weights @ self.family.saturated(design.y, 1.0))
        for count in range(_MOST_STEPS):
            step, gain = self._step(eta, phi, by_newton=count >= _FISHER_STEPS)
            gain /= self._unit(deviance)
            if gain < _NEARLY_SETTLED and (separation := self.separation(effects, eta)):
                break
            if not gain > _SETTLED or _NEARLY_SETTLED > gain >= last_gain:
                break
            for share in 0.5 ** np.arange(_MOST_HALVINGS):
                trial = self.columns @ (effects + share * step) + design.offset
                if (lower := self._deviance(trial, phi)) <= deviance * (1 + 1e-13) + rounding:
                    break
            else:
                break
            effects, eta, deviance, last_gain = effects + share * step, trial, lower, gain
        separation = separation or self.separation(effects, eta)
        is_inside = not self.family.edge or np.abs(eta).min() > 1e-7 * np.abs(eta).max()
        return ScoringEnd(effects, eta, phi, bool(gain < _NEARLY_SETTLED and is_inside and not separation), separation)

    def _unit(self, deviance: float) -> float:
        """About the dispersion; never so small that rounding looks like a gain."""
        if not self.family.has_dispersion:
            return 1.0
        design = self.design
        size = np.sqrt(np.average(design.y**2, weights=design.weights))
        squares = design.weights.sum() * np.nan_to_num(size**2 / self.family.variance(size, 0.0), posinf=1)
        return max(deviance, 1e-16 * squares, 1e-300) / design.n

    def separation(self, effects: np.ndarray, eta: np.ndarray) -> Separation | None:
        """Whether a search that got here has no end."""
        sides = sides_reached(self.family, eta, np.maximum(self.design.weights, 1))
        if not sides.any():
            return None
        return find_separation(self.columns * np.sqrt(self.design.weights)[:, None], self.design.y, sides, effects)

    def phi_score(self, eta: np.ndarray, phi: float) -> float:
        """The slope of the log-likelihood along φ."""
        family, y = self.family, self.design.y
        slopes = slope(lambda at: family.kernel(y, eta, at) + family.normaliser(y, at), np.float64(phi))
        return float(self.design.weights @ slopes)

    def _best_phi(self, eta: np.ndarray) -> float:
        from scipy.optimize import brentq

        least = _LEAST_PHI / max(self.design.y.mean(), 1)
        if not self.phi_score(eta, least) > 0:
            return 0.0
        most = next((phi for phi in 10.0 ** np.arange(9) if self.phi_score(eta, phi) < 0), None)
        if most is None:
            return 0.0  # there are no counts but zeros
        return float(np.exp(brentq(lambda log: self.phi_score(eta, np.exp(log)), np.log(least), np.log(most))))

    def at(self, coef: np.ndarray, phi: float) -> ScoringEnd:
        """As if a search had ended here."""
        effects, eta = self.basis.r @ coef, self.design.x @ coef + self.design.offset
        self.family.require_possible(eta)
        separation, (_, gain) = self.separation(effects, eta), self._step(eta, phi)
        is_best_shape = not self.family.has_shape or np.isclose(self._best_phi(eta), phi, 1e-6, 0)
        is_best = gain < _NEARLY_SETTLED * self._unit(self._deviance(eta, phi)) and is_best_shape
        return ScoringEnd(effects, eta, phi, bool(is_best and not separation), separation)

    def fit(self) -> ScoringEnd:
        """The coefficients and any shape take turns. They are nearly orthogonal, so few are needed."""
        with np.errstate(all="ignore"):
            scored = self._climb(self._start(), 0.0)
            for _ in range(_MOST_STEPS if self.family.has_shape else 0):
                phi = self._best_phi(scored.eta)
                if abs(phi - scored.phi) <= 1e-9 * phi:
                    return scored
                scored = self._climb(scored.effects, phi)
            return scored._replace(converged=False) if self.family.has_shape else scored
