"""Figures of likelihoods and resampling distributions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import special

from .._errors import LmxError, suggestion
from ..inference._boxcox import BoxCox
from ..inference._profile import Profile
from ..resampling._intervals import Bootstrap
from ..resampling._lrt import ResampledTest
from ._canvas import GUIDE, panels, require, single, titled

_MOST_PANELS = 12
_CURVE_POINTS = 41


def _chosen(names: Sequence[str] | str | None, known: pd.Index, drawable: np.ndarray) -> list[int]:
    """The positions of the named estimates. A predictor can share its name with sigma, and then both are drawn."""
    if names is None:
        return np.flatnonzero(drawable)[-_MOST_PANELS:].tolist()
    wanted = [names] if isinstance(names, str) else list(names)
    for name in wanted or [""]:
        if name not in known[drawable]:
            raise LmxError(f"'{name}' is not among the estimates. {suggestion(name, known[drawable])}")
    return [int(at) for name in dict.fromkeys(wanted) for at in np.flatnonzero(drawable & (known == name))]


def boxcox(result: BoxCox, ax: Axes | None = None) -> Axes:
    """Plot the profile likelihood of λ, with its maximum and interval.

    Parameters
    ----------
    result : BoxCox
        From `lmx.boxcox`.
    ax : Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    Axes
        Those that it drew on.
    """
    require(result, BoxCox, "boxcox", "boxcox")
    ax = single(ax)
    ax.plot(result.profile.sort_index())
    ax.axhline(result.loglik - special.chdtri(1, 1 - result.level) / 2, **GUIDE)
    ax.axvline(result.best, color="C1", linewidth=1)
    for end in filter(np.isfinite, result.interval):
        ax.axvline(end, **GUIDE)
    return titled(ax, "λ", "Log-likelihood", f"Box-Cox profile, with the {100 * result.level:g}% interval")


def profile(result: Profile, names: Sequence[str] | None = None, level: float = 0.95, ax: Any = None) -> np.ndarray:
    """Plot |ζ|, the root of the deviance's rise, for each parameter. A straight V is normal.

    Parameters
    ----------
    result : Profile
        From `lmx.profile`.
    names : str or list of str, optional
        The parameters to show; by default the last 12.
    level : float
        The confidence level.
    ax : array of Axes, optional
        One for each panel; by default a new figure.

    Returns
    -------
    array of Axes
        The panels.
    """
    require(result, Profile, "profile", "profile")
    curves, limits = result.curves(_CURVE_POINTS).to_numpy().reshape(-1, _CURVE_POINTS, 2), result.confint(level)
    drawable = (result.estimate.notna() & np.isfinite(result.confint(0.999)).all(axis=1)).to_numpy()
    chosen = _chosen(names, result.estimate.index, drawable)
    for panel, position in zip(axes := panels(ax, len(chosen)), chosen, strict=True):
        name, curve = result.estimate.index[position], curves[drawable[:position].sum()]
        values, heights = np.vstack([curve, [result.estimate.iloc[position], 0]]).T
        panel.plot(np.sort(values), np.abs(heights[np.argsort(values)]))
        panel.hlines(special.ndtri((1 + level) / 2), *limits.iloc[position], color="C1")
        titled(panel, name, "|ζ|").set_ylim(bottom=0)
    return axes


def bootstrap(
    result: Bootstrap | ResampledTest, names: Sequence[str] | None = None, level: float = 0.95, ax: Any = None
) -> np.ndarray:
    """Draw histograms of the draws, with the estimate and the percentile interval.

    Parameters
    ----------
    result : Bootstrap or ResampledTest
        For a test, its null distribution and the observed statistic are drawn.
    names : str or list of str, optional
        The estimates to show; by default the last 12.
    level : float
        The confidence level.
    ax : array of Axes, optional
        One for each panel; by default a new figure.

    Returns
    -------
    array of Axes
        The panels.
    """
    require(result, Bootstrap | ResampledTest, "bootstrap", "bootstrap, bootstrap_lrt or permutation_test")
    if isinstance(result, ResampledTest):
        views: list[tuple[Any, ...]] = [(result.symbol, result.draws, result.statistic, ())]
    else:
        limits, known = result.confint(level), result.draws.columns
        chosen = _chosen(names, known, result.draws.notna().any().to_numpy())
        views = [(known[j], result.draws.iloc[:, j], result.estimate.iloc[j], limits.iloc[j]) for j in chosen]
    for panel, (name, draws, estimate, ends) in zip(
        axes := panels(ax, len(views), size=(3.6, 2.4)), views, strict=True
    ):
        panel.hist(draws[np.isfinite(draws)], bins=50, alpha=0.7)
        panel.axvline(estimate, color="C1")
        for end in ends:
            panel.axvline(end, **GUIDE)
        titled(panel, name).set_yticks([])
        panel.spines["left"].set_visible(False)
    return axes
