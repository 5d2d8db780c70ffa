"""Groups with equal cross-products share one factorisation.

An orthogonal rotation among such groups leaves the likelihood unchanged. It can gather all of their
X and Z into a few groups; the others then hold only noise, whose scatter is Wishart and is drawn by
Bartlett's decomposition as k further groups.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...kernels._mixed import MixedDesign
from ...kernels._tail import DenseTail

_MOST_CLASSES = 500


class Noise(NamedTuple):
    """A design, and the kind of noise in each coordinate of its groups."""

    design: MixedDesign
    present: np.ndarray
    normal: np.ndarray
    chi_df: np.ndarray  # zero where the noise is not a chi variable


def unpooled(design: MixedDesign, present: np.ndarray) -> Noise:
    """Every group as it is."""
    return Noise(design, present, np.ones(present.shape), np.zeros(present.shape))


def pooled(design: MixedDesign, present: np.ndarray) -> Noise:
    """An equivalent design with fewer groups, where there is one."""
    if not isinstance(design.tail, DenseTail):
        return unpooled(design, present)
    root, count, (k, groups) = np.asarray(design.root), np.asarray(design.count), present.shape
    keys = np.vstack([np.round(root.reshape(-1, groups), 12) + 0.0, present, count, *design.parents[:1]])
    _, classes, sizes = np.unique(keys, axis=1, return_inverse=True, return_counts=True)
    columns = np.concatenate([design.ancestors, design.tail.values], axis=1).reshape(-1, groups)
    single, pieces = np.ones(groups, bool), []
    for label in np.argsort(-sizes, kind="stable")[:_MOST_CLASSES]:
        members = np.flatnonzero(classes == label)
        # A chi variable costs several normals, so small classes are not worth pooling.
        if len(members) < 2 * k + 2:
            break
        directions, lengths, _ = np.linalg.svd(columns[:, members], full_matrices=False)
        rank = int(np.sum(lengths > 1e-11 * lengths.max(initial=0)))
        if len(members) - rank < 2 * k + 2:
            continue
        single[members] = False
        pieces.append(
            (
                np.full(rank + k, members[0]),
                np.eye(1, rank + k)[0] * count[members].sum(),
                np.hstack([directions[:, :rank] * lengths[:rank], np.zeros((len(columns), k))]),
                np.hstack([np.ones((k, rank)), np.tril(np.ones((k, k)), -1)]),
                np.hstack([np.zeros((k, rank)), np.diag(len(members) - rank - np.arange(k))]),
            )
        )
    rest = np.flatnonzero(single)
    pieces.append((rest, count[rest], columns[:, rest], np.ones((k, len(rest))), np.zeros((k, len(rest)))))
    like, count, columns, normal, chi_df = (np.concatenate(parts, axis=-1) for parts in zip(*pieces, strict=True))
    ancestors, tail = np.split(columns.reshape(k, -1, len(like)), [design.ancestors.shape[1]], axis=1)
    parents = (*(parent[like] for parent in design.parents[:1]), *design.parents[1:])
    smaller = replace(
        design, root=root[..., like], count=count, ancestors=ancestors, parents=parents, tail=DenseTail(tail)
    )
    return Noise(smaller, present[:, like], normal, chi_df)
