"""Seeded, randomised layouts. Rows are in the order of running, or of the plots in the field."""

import itertools
import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._errors import LmxError, check_count, check_flag
from ..formula._labels import in_order_of
from ..formula._syntax import Name, deparse
from ..runtime._memory import require_memory
from ..runtime._seeds import generator_for, resolve_seed
from ._block_search import balanced_blocks


class Layout(pd.DataFrame):
    """A data frame of factors, with the `formula` that analyses its response `y` and the `seed` that repeats it."""

    @property
    def _constructor(self) -> type["Layout"]:
        return Layout

    @property
    def formula(self) -> str:
        """For `lmer` if it has a random term, else for `lm`."""
        return self.attrs["formula"]

    @property
    def seed(self) -> int:
        """The seed of the randomisation."""
        return self.attrs["seed"]


def _levels(given: Any, argument: str, prefix: str) -> list[Any]:
    """Labels, or a count of them."""
    if isinstance(given, numbers.Number):
        return [f"{prefix}{i + 1}" for i in range(check_count(argument, given, least=2))]
    levels = [] if isinstance(given, str | Mapping) or np.ndim(given) != 1 else list(given)
    if len(levels) < 2 or len(set(levels)) < len(levels) or pd.isna(levels).any():
        raise LmxError(f"{argument} must be a count of at least 2, or a list of two or more distinct labels.")
    return levels


def _factors(given: Any, default: str, argument: str) -> dict[str, list[Any]]:
    """A dict from factors' names to their levels, or the levels of one factor."""
    named = given if isinstance(given, Mapping) else {default: given}
    if not named or not all(isinstance(name, str) and name and "`" not in name for name in named):
        raise LmxError(f"{argument} must give each factor a name, as in {{'dose': [0, 1, 2]}}.")
    return {name: _levels(levels, f"The levels of '{name}'", name[0].upper()) for name, levels in named.items()}


def _combinations(factors: Mapping[str, list[Any]], copies: int) -> np.ndarray:
    sizes = [len(levels) for levels in factors.values()]
    require_memory(
        8.0 * copies * np.prod(sizes, dtype=float) * len(sizes), "The layout", "Use fewer factors or replicates."
    )
    return np.indices(sizes).reshape(len(sizes), math.prod(sizes)).T


def _shuffled_within(rng: np.random.Generator, groups: int, size: int) -> np.ndarray:
    return rng.permuted(np.tile(np.arange(size), (groups, 1)), axis=1).ravel()


def _crossing(factors: Mapping[str, Any]) -> str:
    return " * ".join(deparse(Name(name)) for name in factors)


def _layout(
    units: Mapping[str, np.ndarray], factors: Mapping[str, list[Any]], codes: np.ndarray, side: str, seed: int
) -> Layout:
    if clashes := {"y", *units} & set(factors):
        raise LmxError(f"The layout needs the name '{clashes.pop()}' for a column of its own. Rename that factor.")
    columns = {name: pd.Categorical(numbers + 1) for name, numbers in units.items()}
    columns |= {
        name: pd.Categorical.from_codes(own, levels)
        for (name, levels), own in zip(factors.items(), codes.T, strict=True)
    }
    layout = Layout(columns)
    layout.attrs = {"formula": f"y ~ {side}", "seed": seed}
    return layout


def completely_randomized(treatments: Any, replicates: Any, seed: int | None = None) -> Layout:
    """Assign treatments to units wholly at random.

    Parameters
    ----------
    treatments : int, list or dict
        A count, a list of labels, or a dict of factors to cross.
    replicates : int or list of int
        The units for each treatment: one count, or one for each.
    seed : int, optional
        Repeats the result.

    Returns
    -------
    Layout
        A row for each unit.
    """
    factors, seed = _factors(treatments, "treatment", "treatments"), resolve_seed(seed)
    if isinstance(replicates, Mapping | pd.Series):
        names = [":".join(map(str, cell)) for cell in itertools.product(*factors.values())]
        replicates = in_order_of(replicates, names, "replicates")
    counts = [check_count("replicates", count) for count in np.atleast_1d(replicates).tolist()]
    cells = _combinations(factors, max(counts, default=1))
    if len(counts) not in (1, len(cells)):
        raise LmxError(f"replicates must be one count, or one for each of the {len(cells)} treatments.")
    codes = generator_for("layout", seed).permutation(np.repeat(cells, counts, axis=0))
    return _layout({"unit": np.arange(len(codes))}, factors, codes, _crossing(factors), seed)


def factorial(factors: Mapping[str, Any], replicates: int = 2, seed: int | None = None) -> Layout:
    """Assign every combination of some factors' levels wholly at random.

    Parameters
    ----------
    factors : dict
        From each name to a count or a list of levels.
    replicates : int
        Of each combination. With one, the formula leaves the highest interaction as the error.
    seed : int, optional
        Repeats the result.

    Returns
    -------
    Layout
        A row for each unit.

    Examples
    --------
    >>> lmx.designs.factorial({"dose": [0, 1, 2], "diet": 2}, replicates=3, seed=0).formula
    'y ~ dose * diet'
    """
    if not isinstance(factors, Mapping):
        raise LmxError("factors must be a dict from names to levels, as in {'dose': [0, 1, 2], 'diet': 2}.")
    layout = completely_randomized(factors, check_count("replicates", replicates), seed)
    if replicates == 1 and len(factors) > 1:
        layout.attrs["formula"] += " - " + _crossing(factors).replace(" * ", ":")
    return layout


def randomized_blocks(treatments: Any, blocks: int, seed: int | None = None) -> Layout:
    """Put every treatment once in each block, in a fresh random order.

    Parameters
    ----------
    treatments : int, list or dict
        A count, a list of labels, or a dict of factors to cross.
    blocks : int
        How many.
    seed : int, optional
        Repeats the result.

    Returns
    -------
    Layout
        A row for each plot.
    """
    factors, seed = _factors(treatments, "treatment", "treatments"), resolve_seed(seed)
    cells = _combinations(factors, blocks := check_count("blocks", blocks, least=2))
    block, plot = np.divmod(np.arange(blocks * len(cells)), len(cells))
    codes = cells[_shuffled_within(generator_for("layout", seed), blocks, len(cells))]
    return _layout({"block": block, "plot": plot}, factors, codes, f"block + {_crossing(factors)}", seed)


def latin_square(treatments: Any, seed: int | None = None) -> Layout:
    """Put every treatment once in each row and column: a cyclic square with rows, columns and labels shuffled.

    Parameters
    ----------
    treatments : int, list or dict
        A count, a list of labels, or a dict of factors to cross.
    seed : int, optional
        Repeats the result.

    Returns
    -------
    Layout
        A row for each plot.

    Raises
    ------
    LmxError
        If there are fewer than three treatments.
    """
    factors, seed = _factors(treatments, "treatment", "treatments"), resolve_seed(seed)
    size = len(_combinations(factors, 1))
    if size < 3:
        raise LmxError("A Latin square needs at least 3 treatments, or no df are left for error.")
    rows, columns, labels = _shuffled_within(generator_for("layout", seed), 3, size).reshape(3, size)
    cells, (row, column) = _combinations(factors, size), np.divmod(np.arange(size**2), size)
    codes = cells[labels[(rows[row] + columns[column]) % size]]
    return _layout({"row": row, "column": column}, factors, codes, f"row + column + {_crossing(factors)}", seed)


def balanced_incomplete_blocks(
    treatments: Any, block_size: int, blocks: int | None = None, seed: int | None = None
) -> Layout:
    """Make blocks in which every pair of treatments meets equally often.

    Parameters
    ----------
    treatments : int, list or dict
        A count, a list of labels, or a dict of factors to cross.
    block_size : int
        From 2 to one less than the treatments.
    blocks : int, optional
        How many; by default as few as can be found.
    seed : int, optional
        Repeats the result.

    Returns
    -------
    Layout
        A row for each plot.

    Raises
    ------
    LmxError
        If no such design exists, or none is found. The message says which.

    Examples
    --------
    >>> len(lmx.designs.balanced_incomplete_blocks(7, 3, seed=0))
    21
    """
    factors, seed = _factors(treatments, "treatment", "treatments"), resolve_seed(seed)
    cells, rng, size = _combinations(factors, 1), generator_for("layout", seed), check_count("block_size", block_size)
    incidence = balanced_blocks(len(cells), size, None if blocks is None else check_count("blocks", blocks))
    members = np.nonzero(rng.permutation(rng.permutation(incidence), axis=1))[1].reshape(-1, size)
    block, plot = np.divmod(np.arange(members.size), size)
    codes = cells[rng.permuted(members, axis=1).ravel()]
    return _layout({"block": block, "plot": plot}, factors, codes, f"{_crossing(factors)} + (1 | block)", seed)


def _two_tiers(
    outer: dict[str, list[Any]], inner: dict[str, list[Any]], copies: int, blocked: bool, shuffled: bool, seed: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The block and the large unit of each row, and its levels of the outer and the inner factors."""
    if shared := set(outer) & set(inner):
        raise LmxError(f"'{shared.pop()}' cannot be a factor both between and within the units.")
    large, small, rng = _combinations(outer, copies), _combinations(inner, copies), generator_for("layout", seed)
    count = copies * len(large)
    assigned = _shuffled_within(rng, copies, len(large)) if blocked else rng.permutation(count) % len(large)
    unit, order = np.divmod(np.arange(count * len(small)), len(small))
    within = _shuffled_within(rng, count, len(small)) if shuffled else order
    return unit // len(large), unit, np.hstack([large[assigned[unit]], small[within]])


def split_plot(whole: Any, sub: Any, replicates: int, seed: int | None = None, *, blocked: bool = True) -> Layout:
    """Assign some treatments to whole plots, and split each plot among others.

    Parameters
    ----------
    whole, sub : int, list or dict
        The treatments of whole plots and of subplots: a count, a list of labels, or a dict of factors to cross.
    replicates : int
        The whole plots for each of their treatments.
    seed : int, optional
        Repeats the result.
    blocked : bool
        Whether each replicate is a block.

    Returns
    -------
    Layout
        A row for each subplot.

    Raises
    ------
    LmxError
        If one factor is in both tiers.
    """
    outer, inner, seed = _factors(whole, "main", "whole"), _factors(sub, "sub", "sub"), resolve_seed(seed)
    blocked = check_flag("blocked", blocked)
    block, plot, codes = _two_tiers(outer, inner, check_count("replicates", replicates, least=2), blocked, True, seed)
    side = _crossing(outer | inner) + (" + (1 | block)" if blocked else "") + " + (1 | whole_plot)"
    return _layout(({"block": block} if blocked else {}) | {"whole_plot": plot}, outer | inner, codes, side, seed)


def repeated_measures(
    treatments: Any, times: Any, subjects: int, seed: int | None = None, *, shuffle: bool = False
) -> Layout:
    """Assign subjects to treatments, and measure each at several times.

    Parameters
    ----------
    treatments : int, list, dict or None
        A count, a list of labels, or a dict of factors to cross. None is one group.
    times : int, list or dict
        Likewise, within the subjects.
    subjects : int
        On each treatment.
    seed : int, optional
        Repeats the result.
    shuffle : bool
        Give each subject the times in a random order.

    Returns
    -------
    Layout
        A row for each measurement.
    """
    outer, seed = {} if treatments is None else _factors(treatments, "treatment", "treatments"), resolve_seed(seed)
    inner = _factors(times, "time", "times")
    _, subject, codes = _two_tiers(
        outer, inner, check_count("subjects", subjects, least=2), False, check_flag("shuffle", shuffle), seed
    )
    return _layout({"subject": subject}, outer | inner, codes, f"{_crossing(outer | inner)} + (1 | subject)", seed)
