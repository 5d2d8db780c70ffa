"""Average a fit over its reference grid."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._errors import LmxError, check_choice, check_probability, listing
from ..formula._syntax import label
from ..formula._terms import term_label
from ..models.core._fit import Fit
from ..models.core._linear_part import Linear, linear
from ..models.core._part import part_of
from ..printing._render import number
from ._grid import Grid, column_behind, reference_grid, transformation_named
from ._means import Means
from ._slopes import derivative
from ._studentised import Resampled, fit_behind

_OVERALL = "1"  # as R names the one level of no factor


def emmeans(
    fit: Fit | Resampled,
    factor: Any = None,
    by: Any = None,
    at: Mapping[str, Any] | None = None,
    ddf: str = "satterthwaite",
    *,
    weights: str = "equal",
    level: float = 0.95,
) -> Means:
    """Predict the mean at each level of a factor, averaged over the other factors.

    Parameters
    ----------
    fit : Fit or Bootstrap
        Of any kind. With a bootstrap, all intervals and p-values come from its studentised draws.
    factor : str or list of str, optional
        Several give cell means. Without one, the overall mean.
    by : str or list of str, optional
        Factors within whose levels the estimates are given and compared.
    at : dict, optional
        Values of predictors. Otherwise a covariate stays at its mean, and one with two values counts as a factor.
    ddf : {"satterthwaite", "kenward-roger", "asymptotic"}
        How the df of a mixed or `gls` model are found. The second needs a fit by REML. The last gives z and χ² tests.
    weights : {"equal", "proportional"}
        Of the levels that are averaged over: equal, or by their counts.
    level : float
        The confidence level.

    Returns
    -------
    Means
        Prints as its `table`, and gives contrasts. A generalised model's are on the link's scale.

    Raises
    ------
    LmxError
        If `factor` is not a fixed predictor, or is a covariate with no values in `at`.

    Examples
    --------
    >>> fit = lmx.lm("yield ~ variety + block", lmx.datasets.load("oatvar"))
    >>> lmx.emmeans(fit, "variety").table.estimate.round(1).tolist()[:3]
    [334.4, 376.6, 362.6]
    """
    grid = _grid(fit_behind(fit), at, "emmeans")
    return _average(fit, grid, grid.rows(), factor, by, at, ddf, weights, level)


def emtrends(
    fit: Fit | Resampled,
    factor: Any,
    covariate: str,
    by: Any = None,
    at: Mapping[str, Any] | None = None,
    ddf: str = "satterthwaite",
    *,
    weights: str = "equal",
    level: float = 0.95,
) -> Means:
    """Estimate the slope along a covariate at each level of a factor.

    Parameters
    ----------
    fit : Fit or Bootstrap
        Of any kind. With a bootstrap, all intervals and p-values come from its studentised draws.
    factor : str or list of str
        Several give a slope for each cell.
    covariate : str
        A column, or a transformation as the formula writes it, such as "log(x)".
    by : str or list of str, optional
        Factors within whose levels the estimates are given and compared.
    at : dict, optional
        Values of predictors. Otherwise a covariate stays at its mean, and one with two values counts as a factor.
    ddf : {"satterthwaite", "kenward-roger", "asymptotic"}
        How the df of a mixed or `gls` model are found. The second needs a fit by REML. The last gives z and χ² tests.
    weights : {"equal", "proportional"}
        Of the levels that are averaged over: equal, or by their counts.
    level : float
        The confidence level.

    Returns
    -------
    Means
        Prints as its `table`, and gives contrasts.

    Raises
    ------
    LmxError
        If `covariate` is a factor, or the model has no slope there.

    Examples
    --------
    >>> fit = lmx.lm("distance ~ age * Sex", lmx.datasets.load("Orthodont"))
    >>> lmx.emtrends(fit, "Sex", "age").table.estimate.round(3).to_dict()
    {'Female': 0.48, 'Male': 0.784}
    """
    grid = _grid(fit_behind(fit), at, "emtrends", covariate)
    slopes = _slopes(grid, covariate)
    return _average(fit, grid, slopes, factor, by, at, ddf, weights, level, covariate)


def _slopes(grid: Grid, covariate: str) -> np.ndarray:
    """The slopes of the grid's rows along a column or, by the chain rule, along a transformation of one."""
    design = grid.design
    name, node = column_behind(design, covariate), transformation_named(design, covariate)
    if name in grid.observed or node in design.fixed.factors:
        raise LmxError(f"'{covariate}' is a factor, so it has no slope.")
    span = float(np.ptp(design.column(name, "covariate")))
    slopes = derivative(lambda step: grid.rows({name: step}), span, name)
    if node is None:
        return slopes
    if np.ndim(design.values[node]) > 1:
        raise LmxError(f"'{covariate}' has several columns. Ask for the slope along '{name}'.")
    inner = derivative(lambda step: np.asarray(grid.encode({name: step}).values[node], float), span, name)
    if not inner.all():
        raise LmxError(f"'{covariate}' does not change with '{name}' at this value. Choose another with at=.")
    return slopes / inner[:, None]


def _grid(fit: Fit, at: Any, function: str, along: str | None = None) -> Grid:
    part_of(fit, Linear, function)
    if not isinstance(at, Mapping | None):
        raise LmxError("at must be a dict from predictors to their values.")
    return reference_grid(
        linear(fit).design, at or {}, None if along is None else column_behind(linear(fit).design, along)
    )


def _columns(grid: Grid, names: Any) -> list[str]:
    design = grid.design
    is_whole = isinstance(names, str) and (names in grid.values or names in map(label, design.reads))
    if isinstance(names, str) and not is_whole:
        names = [part.strip() for part in re.split("[:*]", names)]
    names = [] if names is None else [names] if np.ndim(names) == 0 else list(names)
    for name in names:
        if transformation_named(design, name) in design.fixed.factors:
            raise LmxError(f"'{name}' merges the values of a column. Make it a column of the data, and fit that.")
    return [column_behind(design, name) for name in names]


def _average(
    result: Fit | Resampled,
    grid: Grid,
    rows: np.ndarray,
    factor: Any,
    by: Any,
    at: Any,
    ddf: str,
    weights: str,
    level: float,
    along: str | None = None,
) -> Means:
    what = "Marginal means" if along is None else f"Slopes along {along}"
    check_choice("weights", weights, ("equal", "proportional"))
    check_probability("level", level)
    is_overall = factor is None or (isinstance(factor, str) and factor == _OVERALL and factor not in grid.values)
    factors, by = [] if is_overall else _columns(grid, factor), _columns(grid, by)
    factors = grid.with_parents(factors, by) if factors else factors
    shown, given = [*by, *factors], [column_behind(grid.design, name) for name in at or ()]
    if not (factors or is_overall) or len(set(shown)) < len(shown):
        raise LmxError("factor must name one or more predictors, and by may name only others.")
    for name in shown:
        if name not in grid.observed and name not in given:
            raise LmxError(
                f"'{name}' is a covariate, so it has no levels. Give values with at=, or fit factor({name})."
            )
    # As in R, the first factor varies fastest and `by` slowest.
    order = [*reversed(by), *reversed(factors)]
    distinct, cell = np.unique(grid.codes[order].to_numpy(), axis=0, return_inverse=True)
    shares, averaged = grid.weights(weights, shown), np.zeros((len(distinct), rows.shape[1]))
    np.add.at(averaged, cell, rows * (shares / np.bincount(cell, shares)[cell])[:, None])
    cells = pd.DataFrame({name: grid.values[name][distinct[:, order.index(name)]] for name in shown})

    if is_overall:
        factors, cells = [_OVERALL], cells.reindex(range(len(distinct))).assign(**{_OVERALL: "overall"})
    heading = f"{what} {'overall' if is_overall else 'by ' + ':'.join(factors)}"
    notes = _notes(grid, shown, weights) + ([] if is_overall else _interaction_note(grid, factors, shown, along))
    fit, draws = fit_behind(result), None
    uncertainty = linear(fit).uncertainty_by(ddf)
    if isinstance(result, Resampled):
        if uncertainty is not linear(fit).uncertainty:
            raise LmxError("A bootstrap's draws take the place of any df. Leave ddf out.")
        draws, notes = result._studentised(averaged[:, :-1]), [*notes, result._provenance()]
    return Means(
        tuple(factors), tuple(by), level, fit, uncertainty, cells, averaged, heading, tuple(notes), None, draws
    )


def _notes(grid: Grid, shown: list[str], weights: str) -> list[str]:
    hidden = {name: values for name, values in grid.values.items() if name not in shown}
    over = [name for name, values in hidden.items() if len(values) > 1]
    held = [
        f"{name} = {values[0] if name in grid.observed else number(values[0])}"
        for name, values in hidden.items()
        if len(values) == 1
    ]
    notes = [f"Averaged over {listing(over)}, with {weights} weights."] if over else []
    return notes + ([f"At {listing(held)}."] if held else [])


def _interaction_note(grid: Grid, factors: list[str], shown: list[str], along: str | None) -> list[str]:
    """For the terms through which the comparisons change with something that is averaged over."""
    design, crossed = grid.design, []
    nested = {name for name, parents in grid.parents.items() if set(parents) & set(factors)}
    averaged = {name for name, values in grid.values.items() if len(values) > 1} - {*shown, *nested}
    for term in design.formula.fixed.terms:
        columns = {column for node in term for column in design.reads[node]}
        bears = along is None or column_behind(design, along) in columns
        if bears and columns & set(factors) and columns & averaged:
            crossed.append(term_label(term))
    return [f"This averages over the interaction {listing(crossed)}, and so may mislead. See by=."] if crossed else []
