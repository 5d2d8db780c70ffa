"""What a predictor does to the mean response, on average over the rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from .._errors import LmxError, listing, suggestion, warn
from ..formula._build import checked_weights
from ..formula._design import Design
from ..formula._syntax import Node, label
from ..formula._table import Column, Table, as_factor, as_numbers
from ..models.core._averaging import Average, Averaging, ChangedColumns
from ..models.core._distributions import t_table
from ..models.core._fit import Fit
from ..models.core._linear_part import linear
from ..models.core._part import part_of
from ..printing._results import NotedTable, noted
from ._response_scale import transformation_note
from ._slopes import derivative


def average_effects(
    fit: Fit,
    predictor: str | Sequence[str] | None = None,
    ddf: str = "satterthwaite",
    *,
    weights: Any = None,
    level: float = 0.95,
) -> NotedTable:
    """Estimate a predictor's effect on the response's own scale, such as a risk difference.

    Every fitted row is predicted with the predictor changed and all else as it is, and the changes are averaged. A
    mixed model's are averaged over the distribution of its random effects too. Standard errors are by the delta method.

    Parameters
    ----------
    fit : Fit
        Of any kind.
    predictor : str or list of str, optional
        Columns of the data; by default all that the fixed effects use. A factor, or a column of 0 and 1, gives each
        level's difference from the first. Any other gives the slope.
    ddf : {"satterthwaite", "kenward-roger", "asymptotic"}
        As for `emmeans`.
    weights : str or array, optional
        How much each row counts, such as its trials. By default all count alike, unless the fit's weights count cases.
    level : float
        The confidence level.

    Returns
    -------
    NotedTable
        `estimate se df statistic p_value lower upper`. An ordinal response has a row for the chance of each level.

    Raises
    ------
    LmxError
        If the model does not use the predictor, or cuts it into classes, so that it has no slope.

    Examples
    --------
    >>> fit = lmx.glm("am ~ wt", lmx.datasets.load("mtcars"), family="binomial")
    >>> lmx.average_effects(fit, "wt").estimate.round(2).to_dict()
    {'wt': -0.37}
    """
    part, design = part_of(fit, Averaging, "average_effects"), linear(fit).design
    uncertainty, basis = linear(fit).uncertainty_by(ddf), linear(fit).basis
    effects = _PredictorEffects(part, design, _shares(part, design, weights))
    labels, averages = zip(*(each for name in _predictors(design, predictor) for each in effects.of(name)), strict=True)
    average = Average(*map(np.concatenate, zip(*averages, strict=True)))
    coordinates, own = basis.coordinates(average.functions), part.variance(average)
    estimate = np.where(basis.estimable(average.functions), average.value, np.nan)
    se = np.where(np.isnan(estimate), np.nan, np.sqrt(uncertainty.variance(coordinates) if own is None else own))
    index = pd.Index(labels, name="effect")
    if part.outcomes is not None:
        index = pd.MultiIndex.from_product([labels, part.outcomes], names=["effect", "level"])
    if not getattr(fit, "converged", True):
        warn("The fit has no finite optimum, so the standard errors of these effects mean nothing.")
    notes = transformation_note(design)
    if design.groupings:
        notes.append("They are averages over all groups that the model describes, seen or not.")
    if np.isnan(estimate).any():
        notes.append(f"NaN: not estimable, because of the aliased {listing(fit.aliased)}.")
    heading = f"Average effects on {label(design.formula.response)}, with {100 * level:g}% intervals"
    return noted(t_table(estimate, se, uncertainty.df(coordinates), level, index), heading, notes)


def _shares(part: Averaging, design: Design, weights: Any) -> np.ndarray:
    shares = part.shares()
    if weights is not None:
        column = as_numbers(design.column(weights, "weights"), "weights")
        shares = checked_weights(Table(pd.DataFrame(index=design.index)), column)
    if not shares.any():
        raise LmxError("weights are all zero, so there is nothing to average.")
    return shares / shares.sum()


def _variables(design: Design) -> list[Node]:
    """Those that the mean over all groups depends on."""
    of_effects = [node for grouping in design.groupings for node in grouping.effect_variables]
    return list(dict.fromkeys([*design.formula.predictors(random=False), *of_effects]))


def _predictors(design: Design, given: Any) -> list[str]:
    used = [name for node in _variables(design) for name in design.reads[node] if name not in design.table.attached]
    if given is None:
        fixed = [node for node in design.formula.predictors(random=False) if node not in design.formula.offsets]
        given = [name for node in fixed for name in design.reads[node]]
    as_written = {label(node): design.reads[node][0] for node in design.fixed.factors if len(design.reads[node]) == 1}
    names = [as_written.get(name, name) if isinstance(name, str) else name for name in np.atleast_1d(given).tolist()]
    if not names:
        raise LmxError("average_effects needs a predictor, and there is none.")
    for name in names:
        if name not in used:
            raise LmxError(f"{name!r} is not a column that the model's mean depends on. {suggestion(name, used)}")
    return list(dict.fromkeys(names))


@dataclass(frozen=True)
class _PredictorEffects:
    """Those of any predictor, on rows that have these shares."""

    part: Averaging
    design: Design
    shares: np.ndarray

    def of(self, name: str) -> Iterator[tuple[str, Average]]:
        column = self.design.column(name, "predictor")
        if (levels := self._levels(name, column)) is None:
            yield name, self._slope(name, as_numbers(column, name))
            return
        first, *others = (self._mean(name, column[np.full(self.design.n, row)]) for row in levels.values())
        reference, *labels = levels
        for own, mean in zip(labels, others, strict=True):
            yield f"{name}: {own} - {reference}", mean.less(first)

    def _levels(self, name: str, column: Column) -> dict[Any, int] | None:
        """A row that has each level, in the model's order; None for a predictor that has a slope."""
        design = self.design
        factors = [node for node in _variables(design) if name in design.reads[node]]
        factors = [node for node in factors if isinstance(design.values[node], pd.Categorical)]
        is_declared = isinstance(column, pd.Categorical) or set(np.unique(column)) == {0, 1}
        if not factors and not is_declared:
            return None
        own = as_factor(column, name)
        rows = np.unique(own.codes, return_index=True)[1]
        for node in (node for node in factors if design.reads[node] == [name]):
            if len(np.unique(codes := design.values[node].codes[rows])) == len(rows):
                return {own[row]: row for row in rows[np.argsort(codes)]}
        if is_declared:
            return {own[row]: row for row in rows}
        raise LmxError(f"'{name}' has no slope, as {label(factors[0])} cuts it into classes. Fit those as a column.")

    def _columns(self, name: str, column: Column) -> ChangedColumns:
        design, variables = self.design, _variables(self.design)
        columns = {own: design.table[own][design.rows] for node in variables for own in design.reads[node]}
        table = Table.of_columns(columns | {name: column}, design.index, labelled=False, attached=())
        # A step past a spline's last knot is no cause for a warning.
        new = replace(design, evaluator=replace(design.evaluator, quiet=True)).encode(table, variables)
        z = [grouping.effects(new.values, design.n) for grouping in design.groupings]
        return ChangedColumns(new.x, new.offset, z, design.side_columns(new))

    def _mean(self, name: str, column: Column) -> Average:
        return self._estimable(self.part.mean(columns := self._columns(name, column), self.shares), columns)

    def _slope(self, name: str, values: np.ndarray) -> Average:
        columns = self._columns(name, values)
        blocks, structure = jax.tree.flatten(columns)

        def side_by_side(step: float) -> np.ndarray:
            return np.column_stack(jax.tree.leaves(self._columns(name, values + step)))

        slopes = derivative(side_by_side, float(np.ptp(values)), name)
        pieces = np.split(slopes, np.cumsum([block[0].size for block in blocks])[:-1], axis=1)
        change = jax.tree.unflatten(structure, map(np.reshape, pieces, map(np.shape, blocks)))
        return self._estimable(self.part.slope(columns, change, self.shares), change)

    def _estimable(self, average: Average, columns: ChangedColumns) -> Average:
        """Through a link, each row must be. Otherwise the average alone must, which the caller checks."""
        if self.part.is_linear or linear(self.part.fit).basis.estimable(columns.x).all():
            return average
        return average._replace(value=np.nan * average.value)
