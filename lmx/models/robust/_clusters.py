"""The clusters of a fit's rows, and sums over them."""

from typing import Any

import numpy as np
from scipy import sparse

from ..._errors import LmxError
from ...formula._groups import nested_in
from .._fit import Fit
from .._interface import optional_part
from .._marginal import Marginal
from ..errors._bound import groups_of


def cluster_codes(fit: Fit, cluster: Any) -> np.ndarray:
    """Each row's cluster. None stands for the widest groups that the model itself has."""
    marginal, design = optional_part(fit, Marginal), fit._design
    own = marginal.dependent_groups() if marginal else {f"'{g.name}'": g.codes for g in design.groupings}
    if cluster is None and not own:
        raise LmxError("cluster must name a column, or hold a label for each row.")
    codes: np.ndarray | None
    if isinstance(cluster, str) and f"'{cluster}'" in own:
        codes = own[f"'{cluster}'"]
    else:
        codes = min(own.values(), key=np.max) if cluster is None else groups_of(design, cluster, "cluster")
    assert codes is not None
    for name, groups in own.items():
        if nested_in(groups, codes) is None:
            raise LmxError(f"The clusters cut across the groups of {name}. Each group must lie within one cluster.")
    if not codes.any():
        raise LmxError("There is only one cluster, so nothing can be learned from how clusters vary.")
    return codes


def cluster_sums(codes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`[n, c]` to `[clusters, c]`."""
    return sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes))))) @ values


def cluster_products(codes: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Each cluster's left' right, `[clusters, i, j]`."""
    result = np.empty((codes.max() + 1, left.shape[1], right.shape[1]))
    for clusters, rows in like_sized(codes):
        result[clusters] = taken(left, rows).mT @ taken(right, rows)
    return result


def like_sized(codes: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Sets of clusters, each with its rows `[clusters, size]`. −1 fills up the smaller ones."""
    sizes, order = np.bincount(codes), np.argsort(codes, kind="stable")
    starts, classes, sets = np.cumsum(sizes) - sizes, np.ceil(2 * np.log2(sizes)), []
    for size_class in np.unique(classes):
        clusters = np.flatnonzero(classes == size_class)
        within = np.arange(sizes[clusters].max())
        is_real = within < sizes[clusters, None]
        sets.append((clusters, np.where(is_real, order[starts[clusters, None] + within * is_real], -1)))
    return sets


def taken(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`[n, c]` at some `like_sized` rows, with zeros for the filling."""
    return values[rows] * (rows >= 0)[..., None]
