"""List every distinct rearrangement of a design, by number."""

import itertools
import math
from collections.abc import Callable

import numpy as np


def _orders(labels: np.ndarray) -> np.ndarray:
    """Each distinct order of the labels, as the position of a donor for each place."""
    orders = np.full((1, len(labels)), -1)
    for label in np.unique(labels):
        donors, empty = np.flatnonzero(labels == label), np.nonzero(orders < 0)[1].reshape(len(orders), -1)
        places = empty[:, list(itertools.combinations(range(empty.shape[1]), len(donors)))].reshape(-1, len(donors))
        orders = np.repeat(orders, len(places) // len(orders), axis=0)
        np.put_along_axis(orders, places, donors, axis=1)
    return orders


def count_within(strata: np.ndarray, labels: np.ndarray) -> float:
    """The log of the count of distinct orders of the labels within the strata."""
    alike = np.unique(np.column_stack([strata, labels]), axis=0, return_counts=True)[1]
    return sum(math.lgamma(size + 1) for size in np.bincount(strata)) - sum(math.lgamma(size + 1) for size in alike)


def listed_within(strata: np.ndarray, labels: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """From arrangements' numbers to their donors `[b, n]`."""
    members = [np.flatnonzero(strata == stratum) for stratum in np.unique(strata)]
    tables = [rows[_orders(labels[rows])] for rows in members]

    def donors(numbers: np.ndarray) -> np.ndarray:
        result, numbers = np.empty((len(numbers), len(strata)), np.int32), numbers.astype(np.int64)
        for rows, table in zip(members, tables, strict=True):
            numbers, digit = np.divmod(numbers, len(table))
            result[:, rows] = table[digit]
        return result

    return donors


def listed_square(cells: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The same for the orders of a square's rows and of its columns."""
    rows, columns = (_orders(np.arange(size)) for size in cells.shape)
    return lambda numbers: cells[rows[numbers // len(columns), :, None], columns[numbers % len(columns), None]].reshape(
        len(numbers), -1
    )
