"""A grouping factor's columns, a row of the data at a time."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ...formula._groups import Grouping
from ...formula._relation import Spectrum
from ...runtime._sizes import block_diagonal


def whitened(grouping: Grouping, whitening: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A factor's weighted columns `[k, n]`, on the scale of the parameters."""
    columns = whitening.T @ grouping.z.T
    columns *= np.sqrt(weights)
    return columns


def group_sums(columns: np.ndarray, grouping: Grouping) -> np.ndarray:
    """`[k, n]` to `[k, groups]`."""
    return np.array([np.bincount(grouping.codes, column, grouping.count) for column in columns])


def by_row(values: np.ndarray, columns: np.ndarray, width: int) -> sparse.csr_array:
    """A sparse matrix with the same count of entries in each row, given as `[entries, n]`."""
    entries, rows = values.shape
    index = sparse.get_index_dtype(maxval=max(values.size, width))
    data = np.stack(list(values), axis=1)
    indices = np.stack(list(columns), axis=1, dtype=index)
    starts = np.arange(0, values.size + 1, entries, dtype=index)
    return sparse.csr_array((data.ravel(), indices.ravel(), starts), shape=(rows, width))


def effect_columns(z: np.ndarray, grouping: Grouping) -> sparse.csr_array:
    """One factor's part of Z, a group at a time, from its effects' columns `[n, k]`."""
    k = z.shape[1]
    return by_row(z.T, grouping.codes * k + np.arange(k)[:, None], grouping.count * k)


def spectrum_of(grouping: Grouping, weights: np.ndarray) -> Spectrum | None:
    """That of its relation, if it has one, on rows with these weights."""
    if grouping.relation is None:
        return None
    return grouping.relation.spectrum(np.sqrt(group_sums(grouping.z.T**2 * weights, grouping)[0]))


def effects_mixing(groupings: Sequence[Grouping], weights: np.ndarray) -> np.ndarray | None:
    """What takes independent effects to those of the `effect_columns` side by side; None if they are independent."""
    if not any(spectra := [spectrum_of(grouping, weights) for grouping in groupings]):
        return None
    pairs = zip(groupings, spectra, strict=True)
    return block_diagonal(*(own.loadings if own else np.eye(g.count * g.z.shape[1]) for g, own in pairs))
