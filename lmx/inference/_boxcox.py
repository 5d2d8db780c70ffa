"""The Box-Cox family of transformations of the response."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._errors import LmxError, check_probability, warn
from ..formula._syntax import label
from ..models.core._fit import Fit
from ..models.core._linear_part import linear
from ..models.core._normal_replicates import NormalReplicates
from ..models.core._part import part_of
from ..models.likelihood._nesting import by_likelihood, within_span
from ..printing._render import Paragraph, Printable, number
from ..runtime._batches import Options
from ._roots import find_roots

_ROUND = np.array([-3, -2, -1, -0.5, 0, 0.5, 1, 2, 3])
_FURTHEST = 16
_HALF_STEP = 1e-4  # of the difference that gives the slope
_USUAL_POWERS = 128  # in one call of boxcox


@dataclass(frozen=True, repr=False, eq=False)
class BoxCox(Printable):
    """What `boxcox` returns. Likelihoods include the Jacobian, so they are of the original response."""

    best: float
    interval: tuple[float, float]
    level: float
    shift: float
    profile: pd.Series
    loglik: float
    _fit: Fit

    @property
    def rounded(self) -> float:
        """The nearest round power: a whole number, or ±0.5."""
        return float(_ROUND[np.argmin(np.abs(_ROUND - self.best))]) if abs(self.best) < 3 else float(round(self.best))

    @property
    def aic(self) -> float:
        """The AIC at the best λ, which counts as a parameter. It compares with the plain fit's by ML."""
        return -2 * self.loglik + 2 * (self._fit.n_parameters + 1)

    def aic_at(self, power: float) -> float:
        """Give the AIC of a power that was chosen beforehand.

        Parameters
        ----------
        power : float
            λ; 0 is the logarithm.

        Returns
        -------
        float
            On the original response's scale.
        """
        return float(-2 * _likelihood(self._fit, self.shift)(np.array([power], float))[0] + 2 * self._fit.n_parameters)

    def transform(self, power: float | None = None) -> pd.Series:
        """Transform the response.

        Parameters
        ----------
        power : float, optional
            λ; by default the best.

        Returns
        -------
        Series
            ((y + shift)^λ − 1) / λ.
        """
        design = linear(self._fit).design
        values = special.boxcox(design.y + self.shift, self.best if power is None else power)
        return pd.Series(values, design.index, name="y")

    def _parts(self) -> list[Paragraph]:
        (low, high), response = self.interval, label(linear(self._fit).design.formula.response)
        where = "inside" if low <= self.rounded <= high else "outside"
        return [
            f"Box-Cox transformation of {response}" + (f" + {self.shift:g}" if self.shift else ""),
            f"λ = {number(self.best, 3)}, {100 * self.level:g}% interval {number(low, 3)} to {number(high, 3)}",
            f"Nearest round λ: {self.rounded:g} ({where} the interval)",
            f"AIC on the original scale: {self.aic:.1f}, against {self._fit.aic:.1f} untransformed",
        ]


def _likelihood(fit: Fit, shift: float) -> Callable[[np.ndarray], np.ndarray]:
    """A function of the powers. Dividing by the geometric mean to the λ − 1 makes the Jacobian one."""
    design = linear(fit).design
    logs = np.log(design.y + shift)
    centre = logs.mean()
    # A constant in the model absorbs the origin, and measuring from the geometric mean keeps the digits.
    origin = centre if design.formula.fixed.intercept or within_span(np.ones((design.n, 1)), design.x) else 0.0
    job = part_of(fit, NormalReplicates, "boxcox").refit_given(Options(count=_USUAL_POWERS))

    def of_block(powers: np.ndarray) -> np.ndarray:
        jacobian = np.exp(centre + powers * (origin - centre))
        transformed = (logs - origin) * special.exprel(powers * (logs - origin)) * jacobian
        return job.run(np.clip(transformed, -1e140, 1e140)).loglik

    def loglik(powers: np.ndarray) -> np.ndarray:
        blocks = np.array_split(powers[:, None], max(len(powers) * design.n // 2**24, 1))
        return np.concatenate([of_block(block) for block in blocks])

    return loglik


def _summit(height: Callable[[np.ndarray], np.ndarray], around: np.ndarray) -> tuple[float, float]:
    """The best power and its height, from three powers of which the middle one is the highest."""

    def slope(powers: np.ndarray, _: np.ndarray) -> np.ndarray:
        return np.diff(height(powers[:, None] + [-_HALF_STEP, _HALF_STEP]))[:, 0]

    tried = np.append(around[1], find_roots(slope, (around[:2], around[1:]), absolute=1e-7))
    tried = tried[np.isfinite(tried)]
    heights = height(tried)
    return float(tried[heights.argmax()]), float(heights.max())


def boxcox(fit: Fit, lambdas: Any = None, level: float = 0.95, shift: float = 0.0) -> BoxCox:
    """Find the power λ for which ((y + shift)^λ − 1) / λ fits best.

    Parameters
    ----------
    fit : Fit
        With normal errors.
    lambdas : array, optional
        The points of the result's `profile`; by default −2 to 2. The maximum and the interval are solved, whatever
        these are.
    level : float
        The confidence level.
    shift : float
        Added to the response first.

    Returns
    -------
    BoxCox
        The best power, its interval and the profile likelihood.

    Raises
    ------
    LmxError
        If the shifted response is not positive, or the fit has an offset.

    Examples
    --------
    >>> result = lmx.boxcox(lmx.lm("Volume ~ Girth + Height", lmx.datasets.load("trees")))
    >>> round(result.best, 3), result.rounded
    (0.307, 0.5)
    """
    part_of(fit, NormalReplicates, "boxcox")
    check_probability("level", level)
    linear(fit).warn_if_robust("boxcox")
    fit, design = by_likelihood(fit, reml=False), linear(fit).design
    if design.formula.offsets or not fit.sigma > 0:
        raise LmxError("boxcox needs a fit with residual variation and no offset, whose scale would change with λ.")
    if not isinstance(shift, numbers.Real) or not np.all(design.y + shift > 0):
        raise LmxError(
            f"boxcox needs a positive response, but '{label(design.formula.response)}' goes down to "
            f"{design.y.min():g}. "
            f"Add a constant with shift=, such as {1 - design.y.min():g}."
        )

    loglik = _likelihood(fit, shift)

    def height(powers: np.ndarray) -> np.ndarray:
        return np.nan_to_num(loglik(np.ravel(powers)), nan=-1e300).reshape(np.shape(powers))

    outer = np.geomspace(2.5, _FURTHEST, 8)
    grid = np.concatenate([-outer[::-1], np.linspace(-2, 2, 81), outer])
    heights = height(grid)
    top = int(np.argmax(heights))
    best, peak = float(grid[top]), float(heights[top])
    if 0 < top < len(grid) - 1:
        best, peak = _summit(height, grid[top - 1 : top + 2])
    else:
        warn(f"The likelihood still rises at λ = {best:g}: the response varies too little for a power to matter.")
    floor = peak - special.chdtri(1, 1 - level) / 2
    too_low = grid[heights < floor]
    ends = np.array([too_low[too_low < best].max(initial=-np.inf), too_low[too_low > best].min(initial=np.inf)])
    if (is_closed := np.isfinite(ends)).any():
        bracket = np.full(is_closed.sum(), best), ends[is_closed]
        ends[is_closed] = find_roots(lambda powers, _: height(powers) - floor, bracket, absolute=1e-7)
    shown = grid[8:-8] if lambdas is None else np.ravel(np.array(lambdas, float))
    profile = pd.Series(
        heights[8:-8] if lambdas is None else height(shown), pd.Index(shown, name="lambda"), name="loglik"
    )
    return BoxCox(best, (float(ends[0]), float(ends[1])), level, float(shift), profile, peak, fit)
