"""What all figures share: axes, labels that stay text, guides and intervals."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import patheffects
from matplotlib.axes import Axes

from .._errors import LmxError

GUIDE: dict[str, Any] = {"color": "0.3", "linewidth": 0.9, "linestyle": "--", "zorder": 2}
# A white edge keeps a curve visible among points of its own colour.
OUTLINED = [patheffects.withStroke(linewidth=3.5, foreground="white")]
_MOST_TICKS = 60
_MANY_ROWS = 1000
_LINE_INCHES = 0.12  # of a label


def text(label: object) -> str:
    """A label, with its dollar signs kept from starting mathematics."""
    return (" ".join(map(str, label)) if isinstance(label, tuple) else str(label)).replace("$", r"\$")


def require(value: object, kind: Any, function: str, source: str) -> None:
    """Refuse the wrong kind of result."""
    if not isinstance(value, kind):
        raise LmxError(f"plots.{function} needs the result of {source}, not {type(value).__name__}.")


def panels(ax: Any, count: int, columns: int = 3, size: tuple[float, float] = (3.6, 2.9)) -> np.ndarray:
    """The given axes, or those of a new figure."""
    if ax is not None:
        axes = np.ravel(np.array(ax, object))
        if len(axes) != count or not all(isinstance(item, Axes) for item in axes):
            raise LmxError(f"ax must be {count} matplotlib axes for this figure.")
        return axes
    from matplotlib import pyplot

    columns = min(columns, count)
    rows = -(-count // columns)
    figure = pyplot.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return np.array([figure.add_subplot(rows, columns, position + 1) for position in range(count)], object)


def single(ax: Any, height: float = 4.0) -> Axes:
    """The given axes, or those of a new figure."""
    return panels(ax, 1, size=(6.0, height))[0]


def titled(ax: Axes, x: object = "", y: object = "", title: object = "") -> Axes:
    """Name the axes."""
    ax.set(xlabel=text(x), ylabel=text(y))
    ax.set_title(text(title), fontsize="medium")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend(ax: Axes, handles: Sequence[Any], labels: Sequence[object], title: object = None, **place: Any) -> None:
    """Older matplotlib hides a label that starts with an underscore, so such a label gets a space."""
    shown = [(" " if text(label).startswith("_") else "") + text(label) for label in labels]
    ax.legend(handles, shown, title=title and text(title), fontsize="small", frameon=False, **place)


def points(ax: Axes, x: Any, y: Any, **style: Any) -> Any:
    """A scatter that stays legible, and small on disk, with many rows. Levels are spread along the axis."""
    if isinstance(getattr(x, "dtype", None), pd.CategoricalDtype):
        levels = pd.Categorical(x).remove_unused_categories()
        ax.set_xticks(range(len(levels.categories)), [text(level) for level in levels.categories])
        x = levels.codes + 0.15 * np.sin(np.arange(len(levels)) * 2.4)
    many = len(y) > _MANY_ROWS
    usual: dict[str, Any] = {"s": 5 if many else 16, "linewidths": 0, "rasterized": many, "zorder": 0.5}
    usual["alpha"] = float(np.clip(0.3 * np.sqrt(_MANY_ROWS / len(y)), 0.05, 0.3)) if many else 0.7
    return ax.scatter(x, y, **usual | style)


def name_extremes(ax: Axes, x: Any, y: Any, size: pd.Series, count: int = 3) -> None:
    """Mark the rows that are largest by `size`. Each name goes towards the middle, and clear of the others."""
    chosen = np.argsort(-size.fillna(-np.inf).to_numpy(), kind="stable")[:count]
    places = np.column_stack([np.asarray(x, float)[chosen], np.asarray(y, float)[chosen]])
    if len(size) > _MANY_ROWS:  # where a lone point is too faint to see
        ax.scatter(places[:, 0], places[:, 1], s=8, color="C0", linewidths=0)
    ax.autoscale_view()
    shares = ax.transLimits.transform(places)
    inches = ax.get_position().height * ax.figure.bbox.height / ax.figure.dpi
    line, taken = _LINE_INCHES / inches, list[tuple[float, float]]()
    for at in np.argsort(-np.abs(shares[:, 1] - 0.5)):
        (across, up), name = shares[at], text(size.index[chosen[at]])
        reach, height = 0.02 * (1 + len(name)), up
        while any(abs(across - other) < reach and abs(height - used) < 0.99 * line for other, used in taken):
            height += line if up < 0.5 else -line
        taken.append((across, height))
        offset = (4 if across < 0.5 else -4, 72 * inches * (height - up))
        style: dict[str, Any] = {"ha": "left" if across < 0.5 else "right", "va": "center", "fontsize": "x-small"}
        ax.annotate(name, tuple(places[at]), xytext=offset, textcoords="offset points", **style)


def intervals(ax: Axes, estimate: pd.Series, lower: Any, upper: Any) -> None:
    """One horizontal interval for each row, the first on top."""
    rows = np.arange(len(estimate))
    ax.hlines(rows, lower, upper, linewidth=1.5 if len(rows) <= _MOST_TICKS else 0.5)
    ax.plot(estimate.to_numpy(), rows, "o", markersize=4 if len(rows) <= _MOST_TICKS else 1.5)
    labels = [text(name) + (" (not estimable)" if np.isnan(value) else "") for name, value in estimate.items()]
    ax.set_yticks(*((rows, labels) if len(rows) <= _MOST_TICKS else ([],)))
    ax.set_ylim(len(rows) - 0.5, -0.5)


def height_for(rows: int) -> float:
    """Inches for a list of intervals."""
    return 1.4 + 0.2 * rows if rows <= _MOST_TICKS else 5.0
