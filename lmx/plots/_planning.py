"""Figures for planning an experiment."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from .._errors import LmxError
from ..experiments._exact_power import Power
from ..experiments._layouts import Layout
from ._canvas import GUIDE, require, single, text, titled

_UNITS = ("unit", "block", "plot", "row", "column", "whole_plot", "subject")
_MOST_PLOTS = 2000


def power(curve: pd.DataFrame | Iterable[Power], target: float = 0.8, ax: Axes | None = None) -> Axes:
    """Plot power against size.

    Parameters
    ----------
    curve : DataFrame or list of Power
        The table of `power.curve`, which gets its Monte Carlo band; or exact powers.
    target : float
        The power to mark.
    ax : Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    Axes
        Those that it drew on.
    """
    require(curve, Iterable, "power", "power.curve, or a list of exact powers")
    table = (
        curve
        if isinstance(curve, pd.DataFrame)
        else pd.Series({each.n: each.power for each in curve}).to_frame("power")
    )
    if table.index.nlevels > 1:
        raise LmxError("plots.power draws one curve. Choose it from the table, with .loc or .xs.")
    ax = single(ax)
    ax.plot(table["power"], "o-", markersize=4)
    if "lower" in table:
        ax.fill_between(table.index, table["lower"], table["upper"], alpha=0.25, linewidth=0)
    ax.axhline(target, **GUIDE)
    ax.set_ylim(0, 1.02)
    return titled(ax, "Size" if table.index.name in (None, "size") else str(table.index.name), "Power")


def layout(design: Layout, ax: Axes | None = None) -> Axes:
    """Draw a field plan: a row for each block, with whole plots outlined, coloured by the first treatment factor.

    Parameters
    ----------
    design : Layout
        From `lmx.designs`.
    ax : Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    Axes
        Those that it drew on.
    """
    require(design, Layout, "layout", "a function of lmx.designs")
    if len(design) > _MOST_PLOTS:
        raise LmxError(f"plots.layout draws at most {_MOST_PLOTS:,} plots, not {len(design):,}.")
    factors = [
        name for name, column in design.items() if name not in _UNITS and isinstance(column.dtype, pd.CategoricalDtype)
    ]
    by: Any = next((name for name in ("row", "block", "whole_plot", "subject") if name in design), None)
    rows = design[by].cat.codes.to_numpy() if by else np.arange(len(design)) // int(np.ceil(np.sqrt(len(design))))
    columns = pd.Series(rows).groupby(rows).cumcount().to_numpy()
    ax = single(ax, min(1.2 + 0.5 * (rows.max() + 1), 12))
    colours = colormaps["Set3"](design[factors[0]].cat.codes % 12)
    for x, y, colour, levels in zip(columns, rows, colours, design[factors].itertuples(index=False), strict=True):
        ax.add_patch(Rectangle((x - 0.5, y - 0.5), 1, 1, facecolor=colour, edgecolor="white"))
        ax.text(float(x), float(y), "\n".join(map(text, levels)), ha="center", va="center", fontsize="x-small")
    for members in design.groupby("whole_plot", observed=True).indices.values() if "whole_plot" in design else ():
        ax.add_patch(
            Rectangle((columns[members[0]] - 0.5, rows[members[0]] - 0.5), len(members), 1, fill=False, linewidth=2)
        )
    ax.set(xlim=(-0.55, columns.max() + 0.55), ylim=(rows.max() + 0.55, -0.55), xticks=[])
    labels = [text(level) for level in design[by].cat.categories[: rows.max() + 1]] if by else []
    ax.set_yticks(range(len(labels)), labels)
    titled(ax, "", by or "", " × ".join(factors)).spines[:].set_visible(False)
    return ax
