"""Figures for choosing among models."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from .._errors import LmxError, check_choice
from ..models.core._part import optional_part, part_of
from ..models.core._resampling_parts import ManyTargets
from ..models.paths._parts import Tuned
from ..models.paths._path import Path
from ..models.paths._pca import Components
from ..models.paths._spectral import ComponentsPath
from ..resampling._targets import TargetsValidation
from ..resampling._validation import CrossValidation
from ._canvas import GUIDE, height_for, intervals, legend, require, single, titled

_SCORES = {
    "mse": "Mean squared error",
    "mae": "Mean absolute error",
    "deviance": "Mean deviance",
    "brier": "Brier score",
    "error": "Share misclassified",
    "auc": "Area under the curve",
}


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
        From `lasso`, `group_lasso`, `ridge` or `pcr`. Of several ratios or targets, take one: `result[0.5]`.
    named : int
        So many of the largest get a legend.
    ax : Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    Axes
        Those that it drew on.
    """
    if optional_part(result, ManyTargets):
        raise LmxError("plots.path draws one path, and this has one for each target. Take one: result[target].")
    tuned = part_of(result, Tuned, "plots.path")
    if tuned.path.coef.index.nlevels > 1:
        raise LmxError("plots.path draws one path, and this has one for each ratio. Take one: result[ratio].")
    ax, coef = single(ax), tuned.path.coef.iloc[:, 1:].sort_index() * tuned.data.column_sds()
    coef = coef.loc[:, coef.any()]
    order = np.argsort(-coef.abs().sum().to_numpy(), kind="stable")
    rest = [np.column_stack([coef.index, coef.iloc[:, j]]) for j in order[named:]]
    ax.add_collection(LineCollection(rest, colors="0.75", linewidths=0.7))
    handles = [ax.plot(coef.iloc[:, j], marker="." if len(coef) < 20 else "")[0] for j in order[:named]]
    ax.axhline(0, **GUIDE)
    legend(ax, handles, coef.columns[order[:named]], loc="upper left", bbox_to_anchor=(1, 1))
    return titled(ax, _tuning_axis(ax, coef.index), "Standardised coefficient", tuned.title)


def cross_validation(result: CrossValidation | TargetsValidation, ax: Axes | None = None) -> Axes:
    """Plot the held-out error ± one standard error, with the best and the one-standard-error choice.

    A grid has a curve for each mixing ratio, and a nested estimate is a level line. Several targets have their median
    and quartiles.

    Parameters
    ----------
    result : CrossValidation or TargetsValidation
        From `lmx.cross_validate`.
    ax : Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    Axes
        Those that it drew on.
    """
    if isinstance(result, TargetsValidation):
        return _of_targets(result, single(ax))
    require(result, CrossValidation, "cross_validation", "cross_validate")
    score = result.table.columns[0]
    table, title = result.table.rename(columns={score: "score"}), f"{_SCORES.get(score, score)} ± se"
    tunings = [candidate.values for candidate in result._candidates if candidate.values is not None]
    if len(tunings) < len(result._candidates):
        ax = single(ax, height_for(len(table)))
        intervals(ax, table["score"], table["score"] - table["se"], table["score"] + table["se"])
        ax.axvline(table.iloc[result._best] @ [1, result._sign], **GUIDE)
        return titled(ax, title, title="Cross-validation")
    handles: dict[Any, Any] = {}
    ax, values = single(ax), pd.Index(np.concatenate([tuning.get_level_values(-1) for tuning in tunings]))
    for name, curve in table.set_axis(values).groupby(_curve_names(result, tunings), sort=False):
        curve = curve.sort_index()
        (line,) = ax.plot(curve["score"], marker="." if len(curve) < 20 else "")
        ax.fill_between(curve.index, curve["score"] - curve["se"], curve["score"] + curve["se"], alpha=0.2, linewidth=0)
        handles |= {name: line} if name else {}
    kinds = {tuning.names[-1] for tuning in tunings}
    values = values.rename(kinds.pop() if len(kinds) == 1 else "value")
    handles["best"] = ax.axvline(values[result._best], color="k", linewidth=0.9)
    handles["within one se"] = ax.axvline(values[result._simplest], **GUIDE)
    if result.nested is not None:
        handles["nested estimate"] = ax.axhline(result.nested.estimate, color="C3", linewidth=0.9)
    legend(ax, list(handles.values()), list(handles))
    return titled(ax, _tuning_axis(ax, values), title, "Cross-validation")


def _curve_names(result: CrossValidation, tunings: list[pd.Index]) -> np.ndarray:
    """For each row of the table, its model and its mixing ratio, where there are several."""
    index = result.table.index
    models = map(str, index.get_level_values(0)) if index.names[0] == "model" else [""] * len(index)
    ratios = [f"l1_ratio {value[0]:g}" if tuning.nlevels > 1 else "" for tuning in tunings for value in tuning]
    return np.array([", ".join(filter(None, names)) for names in zip(models, ratios, strict=True)])


def _of_targets(result: TargetsValidation, ax: Axes) -> Axes:
    scores, name = result.scores.sort_index(), result._score.name
    lower, median, upper = scores.quantile([0.25, 0.5, 0.75], axis=1).to_numpy()
    handles = [
        *ax.plot(scores.index, median, marker="." if len(scores) < 20 else ""),
        ax.fill_between(scores.index, lower, upper, alpha=0.2, linewidth=0),
        ax.axvline(result.best.median(), color="k", linewidth=0.9),
    ]
    legend(ax, handles, ["median", "quartiles", "median best"])
    title = f"Cross-validation of {scores.shape[1]:,} targets"
    return titled(ax, _tuning_axis(ax, scores.index), _SCORES.get(name, name), title)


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
