"""Profile-likelihood intervals."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import special

from .._errors import LmxError, check_count, check_probability, listing, warn
from ..kernels._pinned import Pins, pinned_deviance
from ..models._fit import Fit, require_fit
from ..models._lm import LinearFit
from ..models._nesting import by_maximum_likelihood
from ..models.gls._gls import GlsFit
from ..models.mixed._fit import MixedFit
from ..report._render import Part, Printable, Section
from ..runtime._batches import Batched
from ..runtime._devices import home_device
from ._gls_pins import GlsPins
from ._mixed_pins import MixedPins

_Rise = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True, repr=False, eq=False)
class Profile(Printable):
    """What `profile` returns. `estimate` holds the maximum-likelihood estimates."""

    estimate: pd.Series
    _fit: Fit

    def confint(self, level: float = 0.95) -> pd.DataFrame:
        """Where the deviance has risen by the χ² quantile, or the boundary if it never does."""
        from scipy.optimize.elementwise import find_root

        check_probability("level", level)
        (rise, limits), height = self._engine, special.ndtri((1 + level) / 2)
        defined = np.flatnonzero(self.estimate.notna())
        which, side = np.repeat(defined, 2), np.tile([-1, 1], len(defined))
        centre, bound = self.estimate.to_numpy()[which], limits[which, (side + 1) // 2]

        def excess(value: np.ndarray, which: np.ndarray) -> np.ndarray:
            return np.sqrt(np.clip(rise(which.astype(int), value), 0, 1e6)) - height

        near, far, unbracketed = centre.copy(), centre.copy(), np.ones(len(which), bool)
        for doubling in range(40):
            walking = unbracketed & (far != bound)
            if not walking.any():
                break
            near[walking] = far[walking]
            far[walking] = np.clip(
                centre + side * 1.3 * height * 2.0**doubling * limits[which, 2], *limits[which, :2].T
            )[walking]
            unbracketed[walking] = excess(far[walking], which[walking]) < 0
        ends = bound.copy()
        if (inside := ~unbracketed).any():
            bracket = np.minimum(near, far)[inside], np.maximum(near, far)[inside]
            ends[inside] = find_root(
                excess, bracket, args=(which[inside],), tolerances={"fatol": 1e-6, "xrtol": 1e-13}
            ).x
        # A correlation with a constant is undefined, and any value of it fits; an aliased coefficient has no interval.
        table = np.where(np.isfinite(limits[:, :1]), limits[:, :2], np.nan)
        table[defined] = ends.reshape(-1, 2)
        return pd.DataFrame(table, self.estimate.index, ["lower", "upper"])

    def curves(self, points: int = 25, level: float = 0.999) -> pd.DataFrame:
        """For each parameter, values across its interval and `zeta`, the signed root of the deviance's rise."""
        points = check_count("points", points, least=2)
        ends = self.confint(level).to_numpy()
        defined = np.flatnonzero(self.estimate.notna() & np.isfinite(ends).all(1))
        which, values = np.repeat(defined, points), np.linspace(ends[defined, 0], ends[defined, 1], points).T.ravel()
        zeta = np.sign(values - self.estimate.to_numpy()[which]) * np.sqrt(
            np.maximum(self._engine[0](which, values), 0)
        )
        return pd.DataFrame({"value": values, "zeta": zeta}, pd.Index(self.estimate.index[which], name="parameter"))

    @functools.cached_property
    def _engine(self) -> tuple[_Rise, np.ndarray]:
        """The rise of the deviance, and each parameter's least value, greatest value and natural step."""
        fit = self._fit
        sigma = self.estimate.iloc[-1]
        limits = [(-np.inf, np.inf, se) for se in fit.se]
        if isinstance(fit, LinearFit):
            rise: _Rise = functools.partial(_linear_rise, fit, sigma)
        else:
            assert isinstance(fit, MixedFit | GlsFit)
            model = MixedPins(fit) if isinstance(fit, MixedFit) else GlsPins(fit)
            rise, errors = _numerical_rise(fit, model, self.estimate.index), fit.varcomp["se"].to_numpy()
            for component, se in enumerate(errors[:-1]):
                low, high, step = model.limits(component)
                # Near a boundary the standard error says little about the interval.
                limits.append((low, high, se if 0 < se < abs(self.estimate.iloc[len(fit.se) + component]) else step))
        return rise, np.array([*limits, (1e-6 * sigma, np.inf, sigma / np.sqrt(2 * fit.nobs))], float)

    def __getstate__(self) -> dict[str, Any]:
        return {"estimate": self.estimate, "_fit": self._fit}

    def _parts(self) -> list[Part]:
        table = self.confint()
        table.insert(0, "estimate", self.estimate.to_numpy())
        return [Section("95% profile-likelihood intervals", table)]


def _linear_rise(fit: LinearFit, sigma: float, which: np.ndarray, values: np.ndarray) -> np.ndarray:
    unscaled, is_sigma = np.append(np.sum(fit._basis.to_coef**2, axis=1), 1)[which], which == len(fit._coef)
    ratio = (sigma / np.where(is_sigma, values, sigma)) ** 2
    moved = (values - np.append(fit._coef, 0)[which]) ** 2 / (unscaled * fit.rss)
    return fit.nobs * np.where(is_sigma, ratio - 1 - np.log(ratio), np.log1p(moved))


@functools.cache
def _kernel(criterion: Any) -> Any:
    return functools.partial(pinned_deviance, criterion)


def _numerical_rise(fit: Fit, model: Any, names: pd.Index) -> _Rise:
    p, n, free, to_coef = len(fit._coef), fit.nobs, model.free(), fit._basis.to_coef
    shared = model.data, np.float64(n), np.float64((fit.sigma / model.scale) ** 2), np.float64(model.relative)
    batched = Batched(_kernel(model.criterion), shared, model.work, [home_device()], total=32)

    def lanes(which: int, value: float) -> list[Pins]:
        holding = model.hold(which - p, value) if p <= which < len(names) - 1 else free
        contrast, target = np.zeros(max(fit.rank, 1)), 0.0
        if 0 <= which < p:
            contrast[:], target = to_coef[which], (value - to_coef[which] @ model.origin) / model.scale
        log_sigma = [np.log(value / fit.sigma), 0] if which == len(names) - 1 else [0, (2 * n) ** -0.5]
        padding = (
            np.append(holding.inverse_curvature, 0.5),
            np.append(holding.positive, False),
            np.pad(holding.linear, ((0, 0), (0, 1))),
        )
        return [
            Pins(np.append(start, 0), *padding, holding.constant, np.array(log_sigma), contrast, target)
            for start in holding.starts
        ]

    def deviance(which: np.ndarray, values: np.ndarray) -> np.ndarray:
        tries = [lanes(*pair) for pair in zip(which, values, strict=True)]
        value, done = batched(
            jax.tree.map(lambda *leaves: np.array(leaves), *(pins for each in tries for pins in each))
        )
        firsts = np.cumsum([0, *map(len, tries)])[:-1]
        least = np.fmin.reduceat(value, firsts)
        # A lane that is still creeping only matters where it could be near an interval's end.
        if (doubtful := ~np.logical_or.reduceat(done, firsts) & (which >= 0) & (least < lowest + 30)).any():
            warn(f"The profile of {listing(dict.fromkeys(names[which[doubtful]]))} did not converge everywhere.")
        return least

    lowest = np.inf
    lowest = deviance(np.array([-1]), np.zeros(1))[0]
    return lambda which, values: deviance(which, values) - lowest


def profile(fit: Fit) -> Profile:
    """The profile likelihood of each coefficient and variance parameter. A REML fit is refitted by ML.

    >>> fit = lmx.lmer("Yield ~ 1 + (1 | Batch)", lmx.datasets.load("Dyestuff"))
    >>> lmx.profile(fit).confint().round(1).loc["sd(Intercept|Batch)"].tolist()
    [12.2, 84.1]
    """
    require_fit(fit, "profile")
    fit = by_maximum_likelihood(fit)
    estimate = fit._estimates()
    if isinstance(fit, LinearFit):
        if not fit.rss > 0:
            raise LmxError("The fit has no residual variation, so its likelihood has no maximum to profile.")
        estimate.iloc[-1] = np.sqrt(fit.rss / fit.nobs)
    return Profile(estimate, fit)
