"""The analysis of variance by expected mean squares."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .._errors import LmxError, check_flag
from ..formula._build import build_design
from ..formula._design import Design
from ..formula._evaluate import Functions
from ..formula._groups import Grouping, cell_codes, nested_in
from ..models.likelihood._fit import require_residuals
from ..models.linear._lm import regress_design
from ..models.random._columns import effect_columns
from ..models.random._identification import check_groupings
from ._ems_result import ExpectedMeanSquares
from ._traces import projected_squares


class _Component(NamedTuple):
    name: str
    grouping: Grouping
    effect: np.ndarray

    @property
    def columns(self) -> sparse.csr_array:
        return effect_columns(self.effect[:, None], self.grouping)

    def encloses(self, other: "_Component") -> bool:
        """Whether its columns are sums of the other's."""
        finer = nested_in(other.grouping.codes, self.grouping.codes) is not None
        return other is not self and finer and np.array_equal(self.effect, other.effect)


def _components(design: Design) -> list[_Component]:
    """In the order written, but each after those that enclose it."""
    waiting, ordered = [], []
    for grouping in design.groupings:
        if any(len(block) > 1 for block in grouping.blocks):
            raise LmxError(
                f"Mean squares cannot estimate the correlations in '{grouping.name}'. Write || there, or use lmer."
            )
        for name, effect in zip(grouping.names, grouping.z.T, strict=True):
            waiting.append(
                _Component(grouping.name if name == "Intercept" else f"{name}|{grouping.name}", grouping, effect)
            )
    while waiting:
        ordered.append(waiting.pop(next(i for i, c in enumerate(waiting) if not any(o.encloses(c) for o in waiting))))
    return ordered


def _restricted_columns(component: _Component, others: Sequence[_Component], design: Design) -> sparse.csr_array:
    """An interaction's effects sum to zero over each fixed factor that it crosses with another random term."""
    grouping, columns = component.grouping, component.columns
    fixed = {column for node in design.fixed.factors for column in design.reads[node]}
    for position, node in enumerate(grouping.variables if len(grouping.variables) > 1 else ()):
        rest = cell_codes(list(np.delete(grouping.cells, position, axis=1).T))
        same = (o for o in others if o.grouping.count == rest.max() + 1 < grouping.count)
        if set(design.reads[node]) <= fixed and any(
            nested_in(rest[grouping.codes], o.grouping.codes) is not None for o in same
        ):
            members = sparse.csr_array((np.ones(len(rest)), (np.arange(len(rest)), rest)))
            columns = columns - columns @ members @ sparse.diags_array(1 / np.bincount(rest)) @ members.T
    return columns


def ems_anova(
    formula: str, data: Any, *, restricted: bool = False, functions: Functions | None = None
) -> ExpectedMeanSquares:
    """Test each term against the mean squares that its expected mean square calls for, as R's `aov` with `Error()`.

    Sums of squares are sequential, with the fixed terms first (Henderson's method). The expectations are traces, so
    any design will do.

    Parameters
    ----------
    formula : str
        With random factors written `(1 | g)`.
    data : table
        A pandas, polars or pyarrow table, or a dict of arrays. Rows with a missing value are dropped.
    restricted : bool
        Make mixed interactions sum to zero over their fixed factors.
    functions : dict, optional
        Further functions that the formula may call, by name. Each must treat every row alone.

    Returns
    -------
    ExpectedMeanSquares
        The tests, the expectations and the moment estimates of the variances.

    Raises
    ------
    LmxError
        If a term or the residual has no df, random effects are correlated, or `restricted` meets unbalanced data.

    Examples
    --------
    >>> result = lmx.ems_anova("yield ~ Variety * nitro + (1 | Block/Variety)", lmx.datasets.load("Oats"))
    >>> result.table.den_df.round().tolist()[:3]
    [10.0, 45.0, 45.0]
    """
    design = build_design(formula, data, functions=functions)
    if design.groupings:
        check_groupings(design)
    regression, components = regress_design(design), _components(design)
    require_residuals(design, regression)
    q, basis = regression.basis.coordinates(design.x), regression.basis
    balanced = all(np.ptp(np.bincount(grouping.codes)) == 0 for grouping in design.groupings)
    if check_flag("restricted", restricted) and not balanced:
        raise LmxError("The restricted model needs balanced data. Use the unrestricted one.")
    effects = [_restricted_columns(c, components, design) if restricted else c.columns for c in components]
    targets = sparse.hstack([*effects, sparse.csr_array(regression.residuals[:, None])], format="csr")
    owner = np.repeat(np.arange(len(effects) + 1), [*(columns.shape[1] for columns in effects), 1])

    # Each row holds a term's df, then the trace of its projection on each component, then its sum of squares.
    names: list[str] = []
    rows, position, on_fixed = [], np.append(0, np.cumsum(basis.kept)), (targets.T @ q) ** 2
    for name, part in design.fixed.slices.items():
        if (own := slice(position[part.start], position[part.stop])).stop > own.start:
            traces = np.bincount(owner, on_fixed[:, own].sum(1))
            names.append(name)
            rows.append(np.array([own.stop - own.start, *traces[:-1], np.sum(regression.effects[own] ** 2)]))
    fixed_terms, before = list(names), np.append(basis.rank, np.bincount(owner, on_fixed.sum(1)))
    for count, component in enumerate(components, start=1):
        finest = [c for c in components[:count] if not any(c.encloses(other) for other in components[:count])]
        spans = sorted((c.columns for c in finest), key=lambda columns: -columns.shape[1])
        rank, squares = projected_squares(spans + ([sparse.csr_array(q)] if basis.rank else []), targets)
        if rank == before[0]:
            raise LmxError(
                f"Earlier terms leave no degrees of freedom for the random term '{component.name}'. Remove it."
            )
        now = np.append(rank, np.bincount(owner, squares))
        names.append(component.name)
        rows.append(now - before)
        before = now
    if before[0] >= design.n:
        raise LmxError(f"'{formula}' leaves no degrees of freedom for the residual. Remove its highest-order term.")
    names.append("Residual")
    rows.append(np.array([design.n - before[0], *np.zeros(len(components)), max(regression.rss - before[-1], 0)]))

    table = np.array(rows)
    coefficients = table[:, 1:-1] / table[:, :1]
    coefficients = np.where(
        np.abs(coefficients - coefficients.round()) < 1e-7, coefficients.round() + 0.0, coefficients
    )
    ems = pd.DataFrame(np.column_stack([coefficients, np.ones(len(rows))]), names, names[len(fixed_terms) :])
    return ExpectedMeanSquares(
        ems, bool(restricted), design, fixed_terms, table[:, 0], np.maximum(table[:, -1], 0) / table[:, 0]
    )
