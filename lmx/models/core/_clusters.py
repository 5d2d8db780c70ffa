"""The clusters of a fit's rows, and sums over them."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..._errors import LmxError
from ...formula._groups import nested_in
from ._columns import groups_of
from ._fit import Fit
from ._marginal import Marginal
from ._part import optional_part


def cluster_codes(fit: Fit, cluster: Any) -> np.ndarray:
    """Each row's cluster. None stands for a robust fit's own, or else the widest groups that the model has."""
    if fit._design.relations.keys() & {grouping.name for grouping in fit._design.groupings}:
        raise LmxError("With relation=, no clusters are independent. Use the parametric bootstrap.")
    if cluster is None and (own_codes := fit._uncertainty.clusters) is not None:
        return own_codes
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


class LoneDirections(NamedTuple):
    """Changes of the effects that move one cluster alone. They leave no residual to show their variance."""

    directions: np.ndarray  # [rank, count], orthonormal
    in_every_cluster: bool

    def bear_on(self, rows: np.ndarray) -> np.ndarray:
        """Which functions of the effects they change."""
        return np.linalg.norm(rows @ self.directions, axis=1) > 1e-6 * np.linalg.norm(rows, axis=1)


def lone_directions(fit: Fit, codes: np.ndarray) -> LoneDirections:
    """Those of a fit's clusters."""
    q, found, lone_clusters = fit._orthonormal(), [], 0
    is_heavy = np.bincount(codes, np.sum(q * q, axis=1)) > 1 - 1e-8
    for clusters, rows in like_sized(codes):
        _, values, directions = np.linalg.svd(taken(q, rows[is_heavy[clusters]]), full_matrices=False)
        lone_clusters += np.sum(values.max(1, initial=0) > 1 - 1e-9)
        found.append(directions[values > 1 - 1e-9])
    return LoneDirections(np.vstack(found).T, bool(lone_clusters > codes.max()))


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
