"""Figures of likelihoods and resampling distributions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy import special

from .._errors import LmxError, suggestion
from ..inference._boxcox import BoxCox
from ..inference._profile import Profile
from ..resampling._lrt import ResampledTest
from ..resampling._replicates import Bootstrap
from ._canvas import GUIDE, panels, require, single, titled

_MOST_PANELS = 12


def _chosen(names: Sequence[str] | str | None, known: Sequence[str]) -> list[str]:
    chosen = list(known)[-_MOST_PANELS:] if names is None else [names] if isinstance(names, str) else list(names)
    for name in chosen or [""]:
        if name not in known:
            raise LmxError(f"'{name}' is not among the estimates. {suggestion(name, known)}")
    return chosen


def boxcox(result: BoxCox, ax: Axes | None = None) -> Axes:
    """The profile likelihood of λ, with its maximum and interval."""
    require(result, BoxCox, "boxcox", "boxcox")
    ax = single(ax)
    ax.plot(result.profile.sort_index())
    ax.axhline(result.loglik - special.chdtri(1, 1 - result.level) / 2, **GUIDE)
    ax.axvline(result.best, color="C1", linewidth=1)
    for end in filter(np.isfinite, result.interval):
        ax.axvline(end, **GUIDE)
    return titled(ax, "λ", "Log-likelihood", f"Box-Cox profile, with the {100 * result.level:g}% interval")


def profile(result: Profile, names: Sequence[str] | None = None, level: float = 0.95, ax: Any = None) -> np.ndarray:
    """|ζ|, the root of the deviance's rise, for each parameter (by default the last 12). A straight V is normal."""
    require(result, Profile, "profile", "profile")
    curves, limits = result.curves(41), result.confint(level)
    chosen = _chosen(names, list(curves.index.unique()))
    for panel, name in zip(axes := panels(ax, len(chosen)), chosen, strict=True):
        values, heights = (
            np.append(curves.loc[name, "value"], result.estimate[name]),
            np.append(curves.loc[name, "zeta"], 0),
        )
        panel.plot(np.sort(values), np.abs(heights[np.argsort(values)]))
        panel.hlines(special.ndtri((1 + level) / 2), *limits.loc[name], color="C1")
        titled(panel, name, "|ζ|").set_ylim(bottom=0)
    return axes


def bootstrap(
    result: Bootstrap | ResampledTest, names: Sequence[str] | None = None, level: float = 0.95, ax: Any = None
) -> np.ndarray:
    """Histograms of the draws (by default the last 12), with the estimate and the percentile interval.

    For a resampled test: its null distribution and the observed statistic.
    """
    require(result, Bootstrap | ResampledTest, "bootstrap", "bootstrap, bootstrap_lrt or permutation_test")
    if isinstance(result, ResampledTest):
        views: list[tuple[Any, ...]] = [(result.symbol, result.draws, result.statistic, ())]
    else:
        limits, known = result.confint(level), list(result.draws.dropna(axis=1, how="all").columns)
        views = [(name, result.draws[name], result.estimate[name], limits.loc[name]) for name in _chosen(names, known)]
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
