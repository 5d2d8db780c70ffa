"""Figures of what a fit estimates."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import special

from .._errors import LmxError, check_flag, check_probability, suggestion, warn
from ..formula._groups import Grouping
from ..formula._syntax import label
from ..inference._emmeans import emmeans
from ..inference._grid import column_behind
from ..inference._means import Means
from ..inference._studentised import fit_behind
from ..models.core._analysis_parts import RandomEffects, SumsOfSquares
from ..models.core._distributions import t_multiplier
from ..models.core._fit import Fit
from ..models.core._linear_part import Linear, linear
from ..models.core._part import optional_part, part_of
from ..models.families._part import Generalised
from ..models.mixed._fit import MixedFit
from ..resampling._prediction import linear_band
from ._canvas import GUIDE, OUTLINED, height_for, intervals, legend, panels, points, require, single, text, titled


def _on_response_scale(result: Means, fit: Fit, adjust: str = "none") -> pd.DataFrame:
    part = optional_part(fit, Generalised)
    is_linked = part and part.family.has_link_to_undo
    return (result._through_link() if is_linked else result).intervals(adjust)


def _scale_note(fit: Fit) -> str:
    """What the marginal means are, if they are not those of the response."""
    part = optional_part(fit, Generalised)
    return (part and part.family.scale_note) or ""


def _prediction_band(source: Any, result: Means, curve: pd.DataFrame) -> Any:
    """The half-widths of an unweighted linear model's, or else None."""
    fit = fit_behind(source)
    if not optional_part(fit, SumsOfSquares) or linear(fit).design.weighted:
        return None
    if source is fit:
        return t_multiplier(result.level, curve["df"]) * np.hypot(curve["se"], fit.sigma)
    return linear_band(source._rerun, result._rows[:, :-1], result.level)


def fitted_curve(
    fit: Any, x: str, by: str | None = None, level: float = 0.95, ax: Axes | None = None, *, simultaneous: bool = False
) -> Axes:
    """Plot the data, and the marginal mean along a covariate with its confidence band.

    An unweighted linear model also gets its prediction band.

    Parameters
    ----------
    fit : Fit or Bootstrap
        Of any kind.
    x : str
        The covariate.
    by : str, optional
        A factor, with a curve for each level.
    level : float
        The confidence level.
    ax : Axes, optional
        Where to draw; by default a new figure.
    simultaneous : bool
        Whether each confidence band is to hold its whole curve: by Scheffé's method, or a bootstrap's largest t.

    Returns
    -------
    Axes
        Those that it drew on.

    Raises
    ------
    LmxError
        If `x` is a factor, or the marginal means are not the response's: with `zero=`, `hurdle=` or ordered levels.
    """
    source, fit = fit, fit_behind(fit)
    part_of(fit, Linear, "plots.fitted_curve")
    if note := _scale_note(fit):
        raise LmxError(f"plots.fitted_curve cannot draw these means through the data. {note} Use predict.")
    design, name = linear(fit).design, column_behind(linear(fit).design, x)
    values = design.column(name, "x")
    if isinstance(values, pd.Categorical):
        raise LmxError(f"'{name}' is a factor. plots.means draws its levels.")
    result = emmeans(source, name, by, {name: np.linspace(values.min(), values.max(), 120)}, level=level)
    together = "scheffe" if source is fit else "max-t"
    table = _on_response_scale(result, fit, together if check_flag("simultaneous", simultaneous) else "none")
    groups = np.zeros(design.n) if by is None else np.asarray(design.column(column_behind(design, by), "by"))
    ax, handles = single(ax), {}
    for colour, (key, curve) in enumerate([(0, table)] if by is None else table.groupby(level=0, sort=False)):
        style: dict[str, Any] = {"color": f"C{colour}"}
        grid = curve.index.get_level_values(-1)
        points(ax, values[groups == key], design.y[groups == key], **style)
        (handles[key],) = ax.plot(grid, curve["estimate"], path_effects=OUTLINED, **style)
        band = ax.fill_between(grid, curve["lower"], curve["upper"], alpha=0.25, linewidth=0, **style)
        if by is None and (half := _prediction_band(source, result, curve)) is not None:
            wide = ax.fill_between(
                grid, curve["estimate"] - half, curve["estimate"] + half, alpha=0.1, linewidth=0, **style
            )
            legend(ax, [band, wide], [f"{100 * level:g}% {kind}" for kind in ("confidence", "prediction")])
    if by is not None:
        legend(ax, list(handles.values()), list(handles), by)
    return titled(ax, name, label(design.formula.response))


def interaction(fit: Any, x: str, by: str, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """Plot the marginal means of one factor, with their intervals, as a line for each level of another.

    Parameters
    ----------
    fit : Fit or Bootstrap
        Of any kind.
    x : str
        The factor along the axis.
    by : str
        The factor of the lines.
    level : float
        The confidence level.
    ax : Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    Axes
        Those that it drew on.
    """
    result, fit = emmeans(fit, x, by, level=level), fit_behind(fit)
    table, ax, handles = _on_response_scale(result, fit), single(ax), {}
    levels, lines = table.index.get_level_values(1).unique(), table.groupby(level=0, sort=False)
    for position, (key, line) in enumerate(lines):
        places = (
            levels.get_indexer(line.index.get_level_values(1))
            + 0.2 * (position - (lines.ngroups - 1) / 2) / lines.ngroups
        )
        reach = [line["estimate"] - line["lower"], line["upper"] - line["estimate"]]
        handles[key] = ax.errorbar(places, line["estimate"], reach, marker="o", elinewidth=0.8)
    ax.set_xticks(range(len(levels)), [text(each) for each in levels])
    legend(ax, list(handles.values()), list(handles), by)
    note, response = _scale_note(fit), label(linear(fit).design.formula.response)
    return titled(ax, x, "Marginal mean" if note else f"Mean of {response}", note.split(". ")[0])


def means(result: Means, ax: Axes | None = None, *, adjust: str = "none") -> Axes:
    """Plot marginal means with their intervals.

    Parameters
    ----------
    result : Means
        From `emmeans` or `emtrends`.
    ax : Axes, optional
        Where to draw; by default a new figure.
    adjust : str
        As for `Means.intervals`.

    Returns
    -------
    Axes
        Those that it drew on.
    """
    require(result, Means, "means", "emmeans")
    table = result.intervals(adjust)
    intervals(ax := single(ax, height_for(len(table))), table["estimate"], table["lower"], table["upper"])
    return titled(ax, "Estimate", title=table.heading)


def pairs(result: Means | pd.DataFrame, adjust: str = "tukey", ax: Axes | None = None) -> Axes:
    """Plot simultaneous intervals for all pairs of marginal means.

    Parameters
    ----------
    result : Means or DataFrame
        From `emmeans`; or a table of contrasts, whose intervals are drawn as they are.
    adjust : str
        As for `Means.pairs`.
    ax : Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    Axes
        Those that it drew on.
    """
    require(result, Means | pd.DataFrame, "pairs", "emmeans, or of its contrasts")
    if adjust != "tukey" and not isinstance(result, Means):
        warn("adjust is not used: a table's intervals are drawn as they are. Give it to the method that made them.")
    table = result.pairs(adjust) if isinstance(result, Means) else result
    ratios = any("Back-transformed" in note for note in getattr(table, "notes", ()))
    intervals(ax := single(ax, height_for(len(table))), table["estimate"], table["lower"], table["upper"])
    ax.axvline(1 if ratios else 0, **GUIDE)
    return titled(ax, "Ratio" if ratios else "Difference", title=getattr(table, "heading", ""))


def _grouping(fit: MixedFit, group: str | None, function: str) -> Grouping:
    part_of(fit, RandomEffects, f"plots.{function}")
    known = {grouping.name: grouping for grouping in linear(fit).design.groupings}
    if group is not None and group not in known:
        raise LmxError(f"'{group}' is not a grouping factor of the fit. {suggestion(group, known)}")
    return known[group or next(iter(known))]


def caterpillar(fit: MixedFit, group: str | None = None, level: float = 0.95, ax: Any = None) -> np.ndarray:
    """Plot each group's conditional modes with their intervals, in the order of the first effect.

    Parameters
    ----------
    fit : Fit
        From `lmer` or `glmer`.
    group : str, optional
        The grouping factor; by default the first.
    level : float
        The confidence level.
    ax : array of Axes, optional
        One for each effect; by default a new figure.

    Returns
    -------
    array of Axes
        A panel for each effect.
    """
    name = _grouping(fit, group, "caterpillar").name
    check_probability("level", level)
    modes = fit.ranef[name].sort_values(fit.ranef[name].columns[0], ascending=False)
    half = special.ndtri((1 + level) / 2) * fit.ranef_se[name].loc[modes.index]
    axes = panels(ax, modes.shape[1], 4, (3.6, height_for(len(modes))))
    for panel, (effect, values) in zip(axes, modes.items(), strict=True):
        intervals(panel, values, values - half[effect], values + half[effect])
        titled(panel, effect, name if panel is axes[0] else "").axvline(0, **GUIDE)
    return axes


def shrinkage(fit: MixedFit, group: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw arrows from each group's own least-squares estimates to the mixed model's, for its first two effects.

    Parameters
    ----------
    fit : MixedFit
        From `lmer`.
    group : str, optional
        The grouping factor; by default the first.
    ax : Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    Axes
        Those that it drew on.
    """
    grouping, design = _grouping(fit, group, "shrinkage"), linear(fit).design
    if optional_part(fit, Generalised):
        raise LmxError(f"plots.shrinkage needs a fit from lmer, not {fit.maker}. Use plots.caterpillar.")
    modes, root_weights = fit.ranef[grouping.name].to_numpy(), np.sqrt(design.weights)
    own = np.full_like(modes, np.nan)
    residuals = (design.y - design.offset - design.x @ linear(fit).coef) * root_weights
    for code, rows in pd.Series(grouping.codes).groupby(grouping.codes).indices.items():
        alone, _, rank, _ = np.linalg.lstsq(grouping.z[rows] * root_weights[rows, None], residuals[rows])
        own[code] = alone if rank == modes.shape[1] else np.nan
    centre, names = fit.coef[~fit.coef.index.duplicated()].reindex(grouping.names).fillna(0).to_numpy(), grouping.names
    before, after, ax = (own + centre)[:, :2], (modes + centre)[:, :2], single(ax)
    if len(names) == 1:
        before, after, centre = np.c_[before, np.ones(len(own))], np.c_[after, np.zeros(len(own))], np.append(centre, 0)
        ax.set_yticks([])
    ax.quiver(*before.T, *(after - before).T, angles="xy", scale_units="xy", scale=1, width=0.003, color="0.6")
    handles = [
        points(ax, *before.T, color="C1"),
        points(ax, *after.T, color="C0"),
        ax.scatter(centre[0], centre[1], marker="+", s=140, color="k"),
    ]
    legend(ax, handles, ["each group alone", "partly pooled", "population"])
    return titled(ax, names[0], names[1] if len(names) > 1 else "", f"Shrinkage of {grouping.name}")
