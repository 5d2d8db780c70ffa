"""Figures that help to choose a correlation structure."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..inference import _dependence
from ..models.core._fit import Fit
from ._canvas import GUIDE, points, single, titled


def autocorrelation(fit: Fit, ax: Axes | None = None, **options: Any) -> Axes:
    """The residuals' autocorrelation by lag, between the bounds that hold for independent errors.

    Parameters
    ----------
    fit : Fit
        From `lm`, `lmer`, `gls` or `mmrm`.
    ax : Axes, optional
        Where to draw; by default a new figure.
    **options
        Those of `lmx.autocorrelation`.

    Returns
    -------
    Axes
        Those that it drew on.
    """
    table, ax = _dependence.autocorrelation(fit, **options), single(ax)
    ax.vlines(table.index, 0, table["autocorrelation"], linewidth=2)
    for side in (-1, 1):
        ax.plot(table.index[1:], side * table["bound"].iloc[1:], **GUIDE)
    ax.axhline(0, color="0.45", linewidth=0.9)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return titled(ax, "Lag", "Autocorrelation", "Normalised residuals")


def variogram(fit: Fit, coordinates: Any = None, ax: Axes | None = None, **options: Any) -> Axes:
    """The residuals' semivariance by distance, with each point's area showing its count of pairs.

    Parameters
    ----------
    fit : Fit
        From `lm`, `lmer`, `gls` or `mmrm`.
    coordinates : str or list of str, optional
        As for `lmx.variogram`.
    ax : Axes, optional
        Where to draw; by default a new figure.
    **options
        The others of `lmx.variogram`.

    Returns
    -------
    Axes
        Those that it drew on.
    """
    table, ax = _dependence.variogram(fit, coordinates, **options), single(ax)
    points(ax, table["distance"], table["semivariance"], s=8 + 80 * table["pairs"] / table["pairs"].max())
    ax.axhline(1, **GUIDE)
    ax.set(xlim=(0, None), ylim=(0, 1.1 * max(table["semivariance"].max(), 1)))
    return titled(ax, "Distance", "Semivariance", "Normalised residuals")
