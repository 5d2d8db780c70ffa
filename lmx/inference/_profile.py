"""Profile-likelihood intervals."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._errors import check_count, check_probability
from ..models.core._fit import Fit
from ..models.core._part import part_of
from ..models.core._profiling import Profiling
from ..models.likelihood._nesting import by_likelihood
from ..printing._render import Paragraph, Printable, Section
from ._profile_curves import ProfileCurves, require_profile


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
        model, defined = self._model, np.flatnonzero(self.estimate.notna())
        which, side = np.repeat(defined, 2), np.tile([-1, 1], len(defined))
        table = self._curves.whole_ranges()
        table[defined] = self._curves.ends(which, side, special.ndtri((1 + level) / 2))[0].reshape(-1, 2)
        table = model.reported(np.arange(len(table))[:, None], table)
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
            np.maximum(self._model.rise(which, self._model.searched(which, values)), 0)
        )
        return pd.DataFrame({"value": values, "zeta": zeta}, pd.Index(self.estimate.index[which], name="parameter"))

    @functools.cached_property
    def _model(self) -> Profiling:
        return part_of(self._fit, Profiling, "profile")

    @functools.cached_property
    def _curves(self) -> ProfileCurves:
        return ProfileCurves(self._model)

    def __getstate__(self) -> dict[str, Any]:
        return {"estimate": self.estimate, "_fit": self._fit}

    def _parts(self) -> list[Paragraph]:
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
    require_profile(fit, "profile")
    fit = by_likelihood(fit, reml=False)
    return Profile(part_of(fit, Profiling, "profile").estimates(), fit)
