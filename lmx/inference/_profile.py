"""Profile-likelihood intervals."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._errors import LmxError, check_count, check_probability
from ..models.core._fit import Fit
from ..models.core._interface import Profiling, Rise, part_of
from ..models.core._linear_part import linear
from ..models.likelihood._nesting import by_likelihood
from ..report._render import Part, Printable, Section
from ._roots import find_roots

_MOST_DOUBLINGS = 40


@dataclass(frozen=True, repr=False, eq=False)
class Profile(Printable):
    """What `profile` returns. `estimate` holds the maximum-likelihood estimates."""

    estimate: pd.Series
    _fit: Fit

    def confint(self, level: float = 0.95) -> pd.DataFrame:
        """Give an interval for each parameter.

        Parameters
        ----------
        level : float
            The confidence level.

        Returns
        -------
        DataFrame
            Where the deviance has risen by the χ² quantile, or the boundary if it never does.
        """
        check_probability("level", level)
        (rise, limits), height = self._engine, special.ndtri((1 + level) / 2)
        defined = np.flatnonzero(self.estimate.notna())
        which, side = np.repeat(defined, 2), np.tile([-1, 1], len(defined))
        bound = limits[which, (side + 1) // 2]
        centre = self._reported(which, self.estimate.to_numpy()[which])

        def excess(value: np.ndarray, which: np.ndarray) -> np.ndarray:
            return np.sqrt(np.clip(rise(which, value), 0, 1e6)) - height

        near, far, unbracketed = centre.copy(), centre.copy(), np.ones(len(which), bool)
        at_near, at_far = np.full((2, len(which)), -height)
        for doubling in range(_MOST_DOUBLINGS):
            walking = unbracketed & (far != bound)
            if not walking.any():
                break
            near[walking], at_near[walking] = far[walking], at_far[walking]
            far[walking] = np.clip(
                centre + side * 1.3 * height * 2.0**doubling * limits[which, 2], *limits[which, :2].T
            )[walking]
            at_far[walking] = excess(far[walking], which[walking])
            unbracketed = at_far < 0
        ends, inside = bound.copy(), np.flatnonzero(~unbracketed)
        ends[inside] = find_roots(
            lambda value, at: excess(value, which[inside[at]]),
            (near[inside], far[inside]),
            at_ends=(at_near[inside], at_far[inside]),
            near_zero=1e-6,
        )
        # A correlation with a constant is undefined, and any value of it fits; an aliased coefficient has no interval.
        table = np.where(np.isfinite(limits[:, :1]), limits[:, :2], np.nan)
        table[defined] = ends.reshape(-1, 2)
        table = self._reported(np.arange(len(table))[:, None], table)
        return pd.DataFrame(np.sort(table, axis=1), self.estimate.index, ["lower", "upper"])

    def curves(self, points: int = 25, level: float = 0.999) -> pd.DataFrame:
        """Trace each parameter's profile.

        Parameters
        ----------
        points : int
            How many values of each.
        level : float
            Of the interval that they span.

        Returns
        -------
        DataFrame
            The values, and `zeta`, the signed root of the deviance's rise.
        """
        points = check_count("points", points, least=2)
        ends = self.confint(level).to_numpy()
        defined = np.flatnonzero(self.estimate.notna() & np.isfinite(ends).all(1))
        which, values = np.repeat(defined, points), np.linspace(ends[defined, 0], ends[defined, 1], points).T.ravel()
        zeta = np.sign(values - self.estimate.to_numpy()[which]) * np.sqrt(
            np.maximum(self._engine[0](which, self._reported(which, values)), 0)
        )
        return pd.DataFrame({"value": values, "zeta": zeta}, pd.Index(self.estimate.index[which], name="parameter"))

    def _reported(self, which: np.ndarray, values: np.ndarray) -> np.ndarray:
        """From the scale of the search to the user's, or back."""
        is_reciprocal = np.isin(which, part_of(self._fit, Profiling, "profile").reciprocals())
        with np.errstate(divide="ignore"):
            return np.where(is_reciprocal, 1 / values, values)

    @functools.cached_property
    def _engine(self) -> tuple[Rise, np.ndarray]:
        """The rise of the deviance, and each parameter's least value, greatest value and natural step."""
        model = part_of(self._fit, Profiling, "profile")
        limits = [(-np.inf, np.inf, step) for step in model.coefficient_steps()] + model.variance_limits()
        return model.rise(), np.array(limits, float)

    def __getstate__(self) -> dict[str, Any]:
        return {"estimate": self.estimate, "_fit": self._fit}

    def _parts(self) -> list[Part]:
        table = self.confint()
        table.insert(0, "estimate", self.estimate.to_numpy())
        return [Section("95% profile-likelihood intervals", table)]


def profile(fit: Fit) -> Profile:
    """Profile the likelihood of each coefficient and variance parameter.

    Parameters
    ----------
    fit : Fit
        One by REML is refitted by maximum likelihood.

    Returns
    -------
    Profile
        Gives intervals and curves.

    Raises
    ------
    LmxError
        If the fit has no residual variation, or no likelihood.

    Examples
    --------
    >>> fit = lmx.lmer("Yield ~ 1 + (1 | Batch)", lmx.datasets.load("Dyestuff"))
    >>> lmx.profile(fit).confint().round(1).loc["sd(Intercept|Batch)"].tolist()
    [12.2, 84.1]
    """
    part_of(fit, Profiling, "profile")
    linear(fit).warn_if_robust("profile")
    if not fit.sigma > 0:
        raise LmxError("The fit has no residual variation, so its likelihood has no maximum to profile.")
    fit = by_likelihood(fit, reml=False)
    return Profile(part_of(fit, Profiling, "profile").estimates(), fit)
