"""The subset of each size with the least residual sum of squares, by branch and bound.

A node has decided the first terms and still holds all later ones, so its RSS bounds every subset
beneath it. Dropping d more terms costs at least the d-th smallest cost of dropping one. All nodes of a
depth have the same shape, so they are expanded together.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_BEAM = 3
_MOST_DOUBLES = 2**20


class _Nodes(NamedTuple):
    """The nodes run along the last axis."""

    inverse: np.ndarray  # the undecided columns' block of (X'X)⁻¹
    beta: np.ndarray
    rss: np.ndarray
    members: np.ndarray  # a bit for each term still in
    size: np.ndarray

    def take(self, chosen: np.ndarray | slice) -> "_Nodes":
        return _Nodes(*(field[..., chosen] for field in self))


def _drop_costs(inverse: np.ndarray, beta: np.ndarray, widths: Sequence[int]) -> np.ndarray:
    single = beta**2 / np.einsum("jj...->j...", inverse)
    if len(widths) == len(beta):
        return single
    starts = np.cumsum([0, *widths])
    costs = single[starts[:-1]]
    for term in np.flatnonzero(np.array(widths) > 1):
        own = slice(starts[term], starts[term + 1])
        costs[term] = np.sum(beta[own].T * np.linalg.solve(inverse[own, own].T, beta[own].T[..., None])[..., 0], axis=1)
    return costs


def _without_first(inverse: np.ndarray, beta: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    for _ in range(width):
        slope = inverse[1:, 0] / inverse[0, 0]
        inverse, beta = inverse[1:, 1:] - slope[:, None] * inverse[0, 1:], beta[1:] - slope * beta[0]
    return inverse, beta


def by_importance(inverse: np.ndarray, beta: np.ndarray, widths: Sequence[int]) -> list[int]:
    """The terms in the reverse order of backward elimination. Deciding the important ones first prunes most."""
    left, owner, order = list(range(len(widths))), np.repeat(np.arange(len(widths)), widths), []
    inverse, beta = inverse[..., None], beta[:, None]
    while left:
        order.append(left.pop(int(np.argmin(_drop_costs(inverse, beta, [widths[term] for term in left])))))
        first = np.argsort(owner != order[-1], kind="stable")
        inverse, beta = _without_first(inverse[first][:, first], beta[first], widths[order[-1]])
        owner = owner[owner != order[-1]]
    return order[::-1]


def search(inverse: np.ndarray, beta: np.ndarray, widths: Sequence[int], needs: Sequence[int]) -> np.ndarray:
    """The best subset of each size, as bits. `needs` has, for each term, the bits of those it requires."""
    count = len(widths)
    best, subsets = np.append(np.full(count, np.inf), 0), np.append(np.zeros(count, np.int64), 2**count - 1)
    rules = [(1 << term, need) for term, need in enumerate(needs) if need]

    def record(nodes: _Nodes) -> None:
        better = nodes.rss < best[nodes.size]
        for bit, need in rules:
            better &= (nodes.members & bit == 0) | (nodes.members & need == need)
        found = np.flatnonzero(better)
        for node in found[np.argsort(-nodes.rss[found])]:
            best[nodes.size[node]], subsets[nodes.size[node]] = nodes.rss[node], nodes.members[node]

    def descend(nodes: _Nodes, first: int, beam: bool) -> None:
        for depth in range(first, count):
            if nodes.inverse.size > _MOST_DOUBLES and len(nodes.rss) > 1:
                for half in np.array_split(np.argsort(nodes.rss), 2):
                    descend(nodes.take(half), depth, beam)
                return
            costs = _drop_costs(nodes.inverse, nodes.beta, widths[depth:])
            if beam:
                order = np.lexsort((nodes.rss, nodes.size))
                alive = order[np.arange(len(order)) - np.searchsorted(nodes.size[order], nodes.size[order]) < _BEAM]
            else:
                bounds = nodes.rss + np.sort(costs, axis=0)
                alive = np.flatnonzero((bounds < best[nodes.size - np.arange(1, len(costs) + 1)[:, None]]).any(0))
            if not len(alive):
                return
            nodes, width = nodes.take(alive), widths[depth]
            smaller = _without_first(nodes.inverse, nodes.beta, width)
            dropped = _Nodes(*smaller, nodes.rss + costs[0, alive], nodes.members ^ (1 << depth), nodes.size - 1)
            record(dropped)
            held = nodes._replace(inverse=nodes.inverse[width:, width:], beta=nodes.beta[width:])
            nodes = _Nodes(*(np.concatenate(pair, axis=-1) for pair in zip(held, dropped, strict=True)))

    root = _Nodes(inverse[..., None], beta[:, None], np.zeros(1), subsets[-1:].copy(), np.array([count]))
    descend(root, 0, beam=True)  # a narrow first pass finds good subsets, so that the exact one prunes early
    descend(root, 0, beam=False)
    return subsets
