"""Figures that check a fit."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import special

from ..formula._syntax import label
from ..formula._table import as_factor
from ..inference import _checks, _influence
from ..models.core._analysis_parts import IndependentErrors, RandomEffects, Residuals, SumsOfSquares
from ..models.core._fit import Fit
from ..models.core._linear_part import Linear, linear
from ..models.core._part import optional_part, part_of
from ..models.families._part import Generalised
from ..models.linear._lm import LinearFit
from ..resampling import _simulated_checks
from ._canvas import GUIDE, name_extremes, panels, points, single, titled
from ._guides import cook_contours, quartile_line, trend

_ROWS_A_CLASS, _MOST_CLASSES = 40, 10  # along a predictor


def residuals(fit: Fit, ax: Any = None) -> np.ndarray:
    """Draw four panels: residuals and their spread against the fitted values, a normal plot, and leverage.

    The smooth resists outliers, and the normal plot's line goes through the quartiles. `lm` and `glm` get Cook's
    contours. With correlated errors, the last panel sets each normalised residual against the one before. A
    generalised fit gets simulated quantile residuals, as its other residuals are not normal.

    Parameters
    ----------
    fit : Fit
        Of any kind.
    ax : array of Axes, optional
        Four; by default a new figure.

    Returns
    -------
    array of Axes
        The panels.
    """
    part_of(fit, Linear, "plots.residuals")
    if generalised := optional_part(fit, Generalised):
        return _generalised_residuals(generalised, panels(ax, 4, 2, (4.2, 3.2)))
    axes, fitted = panels(ax, 4, 2, (4.2, 3.2)), fit.fitted
    rows = _influence.influence(fit) if optional_part(fit, IndependentErrors) else None
    if rows is None:
        scaled = pd.Series(part_of(fit, Residuals, "plots.residuals").scaled(), fitted.index)
    else:
        scaled = rows["standardized"]
    quantiles = special.ndtri((scaled.rank(method="first") - 0.5) / max(scaled.count(), 1))
    views = [
        (fitted, fit.residuals, "Fitted value", "Residual", "Residuals against fitted values"),
        (quantiles, scaled, "Normal quantile", "Standardised residual", "Normal plot"),
        (fitted, np.sqrt(scaled.abs()), "Fitted value", "√|standardised residual|", "Spread against fitted values"),
        (scaled.shift(), scaled, "Previous residual", "Standardised residual", "Successive residuals")
        if rows is None
        else (rows["leverage"], scaled, "Leverage", "Standardised residual", "Residuals against leverage"),
    ]
    for position, (panel, (x, y, *names)) in enumerate(zip(axes, views, strict=True)):
        points(titled(panel, *names), x, y)
        name_extremes(panel, x, y, rows["cooks_distance"] if position == 3 and rows is not None else scaled.abs())
        if position in (0, 2):
            trend(panel, x.to_numpy(), y.to_numpy())
        if position != 2:
            quartile_line(panel, y) if position == 1 else panel.axhline(0, **GUIDE)
    # With random effects, the distance is not a function of these two coordinates.
    if optional_part(fit, SumsOfSquares):
        cook_contours(axes[3], fit.rank)
    return axes


def _generalised_residuals(part: Generalised, axes: np.ndarray) -> np.ndarray:
    fit = part.fit
    if not part.family.is_exponential:
        return _quantile_panels(fit, axes)
    rows, eta = _influence.influence(fit), fit.predict(scale="link")
    is_simulated = part.is_drawable()
    scores = _simulated_checks.quantile_residuals(fit, seed=0) if is_simulated else rows["standardized"]
    name = "Quantile residual" if is_simulated else "Standardised deviance residual"
    quantiles = special.ndtri((scores.rank(method="first") - 0.5) / max(scores.count(), 1))
    pearson = fit.pearson_residuals / np.sqrt(fit.dispersion * (1 - rows["leverage"].where(rows["leverage"] < 1)))
    views = [
        (eta, fit.deviance_residuals, "Linear predictor", "Deviance residual", "Deviance residuals"),
        (quantiles, scores, "Normal quantile", name, "Normal plot"),
        (eta, scores, "Linear predictor", name, "Residuals against the predictor"),
        (rows["leverage"], pearson, "Leverage", "Standardised Pearson residual", "Residuals against leverage"),
    ]
    for position, (panel, (x, y, *names)) in enumerate(zip(axes, views, strict=True)):
        points(titled(panel, *names), x, y)
        name_extremes(panel, x, y, rows["cooks_distance"] if position == 3 else y.abs())
        if position == 2:
            trend(panel, x.to_numpy(), y.to_numpy())
        quartile_line(panel, y) if position == 1 else panel.axhline(0, **GUIDE)
    if not optional_part(fit, RandomEffects):
        cook_contours(axes[3], fit.rank)
    return axes


def _quantile_panels(fit: Any, axes: np.ndarray) -> np.ndarray:
    """For a family that has no deviance residuals, and no leverages."""
    scores, eta = _simulated_checks.quantile_residuals(fit, seed=0), fit.predict(scale="link")
    quantiles = special.ndtri((scores.rank(method="first") - 0.5) / len(scores))
    views = [
        (fit.fitted, fit.residuals, "Fitted mean", "Residual", "Residuals against fitted means"),
        (quantiles, scores, "Normal quantile", "Quantile residual", "Normal plot"),
        (eta, scores, "Linear predictor", "Quantile residual", "Residuals against the predictor"),
        (eta, np.sqrt(scores.abs()), "Linear predictor", "√|quantile residual|", "Spread against the predictor"),
    ]
    for position, (panel, (x, y, *names)) in enumerate(zip(axes, views, strict=True)):
        points(titled(panel, *names), x, y)
        name_extremes(panel, x, y, scores.abs())
        quartile_line(panel, y) if position == 1 else trend(panel, x.to_numpy(), y.to_numpy())
    return axes


def quantile_residuals(fit: Fit, against: Any = None, seed: int | None = 0, ax: Axes | None = None) -> Axes:
    """Plot quantile residuals against a predictor, with their quartiles along it.

    If the model is right, those follow the dashed lines. A bend shows a missing term, and a funnel a missing
    `dispersion=`.

    Parameters
    ----------
    fit : Fit
        Any that can be simulated.
    against : str or array, optional
        A column of the data, in the model or not; by default the fitted values.
    seed : int, optional
        As for `lmx.quantile_residuals`.
    ax : Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    Axes
        Those that it drew on.
    """
    design = part_of(fit, Linear, "plots.quantile_residuals").design
    x = fit.fitted.to_numpy() if against is None else design.column(against, "against")
    scores, ax = _simulated_checks.quantile_residuals(fit, seed=seed).to_numpy(), single(ax)
    if isinstance(x, pd.Categorical):
        x = as_factor(x, "against")
        classes, places = x.codes, x.codes
    else:
        ranks = pd.Series(x).rank(method="min").to_numpy()
        classes, places = (ranks - 1) * np.clip(len(x) // _ROWS_A_CLASS, 1, _MOST_CLASSES) // len(x), x
    points(ax, x, scores)
    centres = pd.Series(places).groupby(classes).median()
    for share in (0.25, 0.5, 0.75):
        ax.axhline(special.ndtri(share), **GUIDE)
        quartiles = pd.Series(scores).groupby(classes).quantile(share)
        ax.plot(centres, quartiles, "o" if isinstance(x, pd.Categorical) else "o-", color="C1", markersize=4)
    name = "Fitted value" if against is None else against if isinstance(against, str) else getattr(against, "name", "")
    return titled(ax, name or "", "Quantile residual", "Quantile residuals, with their quartiles")


def influence(fit: Fit, ax: Axes | None = None) -> Axes:
    """Plot studentised residuals against leverage, with each row's area showing Cook's distance.

    Parameters
    ----------
    fit : Fit
        Of any kind.
    ax : Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    Axes
        Those that it drew on.
    """
    rows, ax = _influence.influence(fit), single(ax)
    cook = rows["cooks_distance"].fillna(0)
    points(ax, rows["leverage"], rows["studentized"], s=8 + 500 * cook / (cook.max() or 1), alpha=0.5)
    name_extremes(ax, rows["leverage"], rows["studentized"], cook, 5)
    for height in (-2, 2):
        ax.axhline(height, **GUIDE)
    ax.axvline(2 * rows["leverage"].mean(), **GUIDE)
    ax.margins(0.08)
    return titled(ax, "Leverage", "Studentised residual", "Influence (area: Cook's distance)")


def added_variable(fit: LinearFit, column: str, ax: Axes | None = None) -> Axes:
    """Plot the response against one column, both adjusted for the others. The line's slope is the coefficient.

    Parameters
    ----------
    fit : LinearFit
        From `lm`.
    column : str
        A coefficient's name.
    ax : Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    Axes
        Those that it drew on.
    """
    data, ax = _checks.added_variable(fit, column), single(ax)
    points(ax, data["x"], data["y"])
    name_extremes(ax, data["x"], data["y"], (data["x"] * fit.residuals).abs())
    ax.axline((0, 0), slope=fit.coef[column], color="C1")
    return titled(ax, f"{column} | others", f"{label(linear(fit).design.formula.response)} | others", "Added variable")


def partial_residuals(fit: Fit, term: str, ax: Axes | None = None) -> Axes:
    """Plot a term's fitted component (dashed) with the residuals added, and their smooth.

    Parameters
    ----------
    fit : Fit
        Of any kind.
    term : str
        As the formula writes it, such as "a" or "a:b".
    ax : Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    Axes
        Those that it drew on.
    """
    data, ax = _checks.partial_residuals(fit, term), single(ax)
    points(ax, data["x"], data["partial"])
    if isinstance(data["x"].dtype, pd.CategoricalDtype):
        centres = data.groupby("x", observed=True)["component"].mean()
        ax.hlines(centres, np.arange(len(centres)) - 0.3, np.arange(len(centres)) + 0.3, **GUIDE)
    else:
        ax.plot(*data.sort_values("x")[["x", "component"]].to_numpy().T, **GUIDE)
        trend(ax, data["x"].to_numpy(), data["partial"].to_numpy())
    return titled(ax, term, "Component + residual", "Partial residuals")
