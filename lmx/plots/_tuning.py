"""Figures for choosing among models."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from .._errors import check_choice
from ..models.core._interface import part_of
from ..models.paths._parts import Tuned
from ..models.paths._path import Path
from ..models.paths._pca import Components
from ..models.paths._spectral import ComponentsPath
from ..resampling._cross_validate import CrossValidation
from ._canvas import GUIDE, height_for, intervals, legend, require, single, titled

_SCORES = {"mse": "Mean squared error", "deviance": "Mean deviance"}


def _tuning_axis(ax: Axes, values: pd.Index) -> str:
    if values.dtype.kind == "i":
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    elif values.name != "bound" and values.min() > 0:
        ax.set_xscale("log")
    return "λ" if values.name == "lambda" else str(values.name).capitalize()


def path(result: Path, named: int = 8, ax: Axes | None = None) -> Axes:
    """Plot each coefficient along a path, times its column's standard deviation.

    Parameters
    ----------
    result : Path
        From `lasso`, `ridge` or `pcr`.
    named : int
        So many of the largest get a legend.
    ax : Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    Axes
        Those that it drew on.
    """
    tuned = part_of(result, Tuned, "plots.path")
    ax, coef = single(ax), tuned.path.coef.iloc[:, 1:].sort_index() * tuned.data.column_sds()
    coef = coef.loc[:, coef.any()]
    order = np.argsort(-coef.abs().sum().to_numpy(), kind="stable")
    rest = [np.column_stack([coef.index, coef.iloc[:, j]]) for j in order[named:]]
    ax.add_collection(LineCollection(rest, colors="0.75", linewidths=0.7))
    handles = [ax.plot(coef.iloc[:, j], marker="." if len(coef) < 20 else "")[0] for j in order[:named]]
    ax.axhline(0, **GUIDE)
    legend(ax, handles, coef.columns[order[:named]], loc="upper left", bbox_to_anchor=(1, 1))
    return titled(ax, _tuning_axis(ax, coef.index), "Standardised coefficient", tuned.title)


def cross_validation(result: CrossValidation, ax: Axes | None = None) -> Axes:
    """Plot the held-out error ± one standard error, with the best and the one-standard-error choice.

    Parameters
    ----------
    result : CrossValidation
        From `lmx.cross_validate`.
    ax : Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    Axes
        Those that it drew on.
    """
    require(result, CrossValidation, "cross_validation", "cross_validate")
    score = result.table.columns[0]
    table, title = result.table.rename(columns={score: "score"}), f"{_SCORES[score]} ± se"
    tunings = [candidate.values for candidate in result._candidates if candidate.values is not None]
    if len(tunings) < len(result._candidates):
        ax = single(ax, height_for(len(table)))
        intervals(ax, table["score"], table["score"] - table["se"], table["score"] + table["se"])
        ax.axvline(table.iloc[result._best].sum(), **GUIDE)
        return titled(ax, title, title="Cross-validation")
    handles: dict[Any, Any] = {}
    ax, values = single(ax), table.index.get_level_values(-1)
    for name, curve in table.groupby(level=0, sort=False) if table.index.nlevels > 1 else [(None, table)]:
        curve = curve.set_axis(curve.index.get_level_values(-1)).sort_index()
        (line,) = ax.plot(curve["score"], marker="." if len(curve) < 20 else "")
        ax.fill_between(curve.index, curve["score"] - curve["se"], curve["score"] + curve["se"], alpha=0.2, linewidth=0)
        handles |= {} if name is None else {name: line}
    if len(kinds := {tuning.name for tuning in tunings}) == 1:
        values = values.rename(kinds.pop())
    handles["best"] = ax.axvline(values[result._best], color="k", linewidth=0.9)
    handles["within one se"] = ax.axvline(values[result._simplest], **GUIDE)
    legend(ax, list(handles.values()), list(handles))
    return titled(ax, _tuning_axis(ax, values), title, "Cross-validation")


def scree(result: Components | ComponentsPath, ax: Axes | None = None) -> Axes:
    """Plot each component's share of the variance, the running total, and the mean share.

    Parameters
    ----------
    result : Components
        From `lmx.pca`.
    ax : Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    Axes
        Those that it drew on.
    """
    require(result, Components | ComponentsPath, "scree", "pca or pcr")
    shares, ax = result.explained.to_numpy(), single(ax)
    numbers = pd.RangeIndex(1, len(shares) + 1, name="component")
    handles = [
        ax.bar(numbers, shares, alpha=0.7),
        *ax.plot(numbers, shares.cumsum(), ".-", color="C1"),
        ax.axhline(shares.mean(), **GUIDE),
    ]
    legend(ax, handles, ["each", "cumulative", "mean"])
    return titled(ax, _tuning_axis(ax, numbers), "Share of the variance", "Scree plot")


def subsets(table: Any, criterion: str = "bic", ax: Axes | None = None) -> Axes:
    """Plot a criterion of the best subsets against their size, with the best size marked.

    Parameters
    ----------
    table : DataFrame
        From `lmx.best_subsets`.
    criterion : str
        One of its columns.
    ax : Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    Axes
        Those that it drew on.
    """
    require(table, pd.DataFrame, "subsets", "best_subsets")
    check_choice("criterion", criterion, [name for name in table.columns if name != "terms"])
    ax, values = single(ax), table[criterion]
    best = values.idxmax() if criterion == "adj_r_squared" else values.idxmin()
    ax.plot(values, "o-", markersize=4)
    legend(ax, ax.plot(best, values[best], "o", color="C1"), [", ".join(table["terms"][best])[:70] or "no terms"])
    return titled(ax, _tuning_axis(ax, table.index), criterion, "Best subset of each size")
