"""What may trade places under the null hypothesis, as the arguments and a mixed model's groups imply."""

from typing import Any, NamedTuple

import numpy as np

from .._errors import LmxError, listing
from ..formula._design import Design
from ..formula._groups import Grouping, cell_codes, nested_in
from ..formula._table import as_factor


class Randomisation(NamedTuple):
    """Each array numbers the rows' groups from zero."""

    blocking: list[np.ndarray]
    unit: np.ndarray
    flipped: np.ndarray | None = None  # groups whose residuals change sign as a whole, in place of any trading


def randomisation(design: Design, term: str, labels: np.ndarray, blocks: Any, units: Any) -> Randomisation:
    """For a term whose distinct values have these `labels`. A mixed model's groups supply what is not given."""
    coarsest_first = sorted(design.groupings, key=lambda grouping: grouping.count)
    assigned = [g for g in coarsest_first if _within(g.codes, labels)]
    others = [g for g in coarsest_first if not _within(g.codes, labels)]
    blocking = _codes(design, blocks, "blocks")
    if units is not None:
        unit = cell_codes([*_codes(design, units, "units"), *blocking])
    else:
        unit = assigned[0].codes if assigned else np.arange(design.n)
    if not _within(unit, labels):
        raise LmxError(
            f"'{term}' varies within the units, so it was not assigned to them. Give them as blocks= instead."
        )
    if sloped := [g for g in others if _slopes_tell_units_apart(g, unit)]:
        return _by_flipping(term, sloped, coarsest_first, assigned, blocking, design.n)
    if units is None:
        _require_exchangeable(term, unit, coarsest_first)
    if blocks is None:
        around = [g.codes for g in others if _within(unit, g.codes)]
        blocking = [codes for codes in around if not any(o is not codes and _within(o, codes) for o in around)]
    return Randomisation(blocking, unit)


def _within(inner: np.ndarray, outer: np.ndarray) -> bool:
    return nested_in(inner, outer) is not None


def _codes(design: Design, given: Any, argument: str) -> list[np.ndarray]:
    """A column, a list of columns' names, or `a:b`."""
    if isinstance(given, str) and given not in design.table and ":" in given:
        return [cell_codes(_codes(design, given.split(":"), argument))]
    named = isinstance(given, list | tuple) and len(given) < design.n and all(isinstance(name, str) for name in given)
    columns = [] if given is None else given if named else [given]
    return [as_factor(design.column(column, argument), argument).codes.astype(int) for column in columns]


def _slopes_tell_units_apart(grouping: Grouping, unit: np.ndarray) -> bool:
    """Whether the units that share a group differ in the columns of its effects, and so are not exchangeable."""
    cells = cell_codes([grouping.codes, unit])
    group = nested_in(cells, grouping.codes)
    assert group is not None
    for column in grouping.z.T:
        means = np.bincount(cells, column) / np.bincount(cells)
        deviations = means - (np.bincount(group, means) / np.bincount(group))[group]
        if np.abs(deviations).max() > 1e-9 * np.abs(column).max():
            return True
    return False


def _by_flipping(
    term: str,
    sloped: list[Grouping],
    groupings: list[Grouping],
    assigned: list[Grouping],
    blocking: list[np.ndarray],
    rows: int,
) -> Randomisation:
    """A group's deviations from its own mean are symmetric about zero, whatever their covariance."""
    cluster = sloped[0]
    crossing = [g for g in [*sloped, *assigned] if not _within(g.codes, cluster.codes)]
    if crossing:
        raise LmxError(
            f"'{term}' varies with the random slopes of '{cluster.name}' and the effects of "
            f"{listing(repr(g.name) for g in crossing)}, which cross. No rearrangement keeps both. Use bootstrap_lrt."
        )
    if not all(_within(cluster.codes, codes) for codes in blocking):
        raise LmxError(
            f"The random slopes of '{cluster.name}' keep its rows from trading places, so whole groups are flipped, "
            "and blocks= may not split them. Leave it out."
        )
    crossed = [
        g.codes for g in groupings if not _within(g.codes, cluster.codes) and not _within(cluster.codes, g.codes)
    ]
    return Randomisation([cluster.codes, *crossed], np.arange(rows), cluster.codes)


def _require_exchangeable(term: str, unit: np.ndarray, groupings: list[Grouping]) -> None:
    """A factor that cuts across the units must weigh on all of them alike."""
    for grouping in groupings:
        if _within(unit, grouping.codes) or _within(grouping.codes, unit):
            continue
        cells = cell_codes([unit, grouping.codes])
        shares = np.bincount(cells)[cells] / np.bincount(unit)[unit]
        if not np.allclose(shares, np.bincount(grouping.codes)[grouping.codes] / len(unit)):
            raise LmxError(
                f"The groups of '{grouping.name}' cross the units of '{term}' unevenly, so those are not exchangeable. "
                "If the term was assigned to them at random, name them as units=. Otherwise use bootstrap_lrt."
            )
