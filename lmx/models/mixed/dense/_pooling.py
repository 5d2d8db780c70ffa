"""Groups with equal cross-products share one factorisation.

An orthogonal rotation among such groups leaves the likelihood unchanged. It can gather all of their
X and Z into a few groups; the others then hold only noise, whose scatter is all that counts. Its triangular
root makes k further groups. In a drawn replicate that scatter is Wishart, and Bartlett's decomposition gives the root.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ....kernels.mixed._dense import MixedDesign
from ....kernels.mixed._tail import DenseTail

_MOST_CLASSES = 500


class Pool(NamedTuple):
    """Some groups that are alike, and the rows `[rank, members]` of the rotation that gathers their X and Z."""

    members: np.ndarray
    rotation: np.ndarray


class Noise(NamedTuple):
    """A design, and the kind of noise in each coordinate of its groups."""

    design: MixedDesign
    present: np.ndarray
    normal: np.ndarray
    chi_df: np.ndarray  # zero where the noise is not a chi variable
    pools: tuple[Pool, ...] = ()
    single: np.ndarray | slice = slice(None)  # the groups that are in no pool

    def gathered(self, between: np.ndarray) -> np.ndarray:
        """Q'y `[k, groups, b]` of the original groups, as that of this design's."""
        pieces = []
        for members, rotation in self.pools:
            leading = rotation @ between[:, members]
            pieces += [leading, _scatter_root(between[:, members] - rotation.T @ leading)]
        return np.concatenate([*pieces, between[:, self.single]], axis=1)


def _scatter_root(rows: np.ndarray) -> np.ndarray:
    """L `[k, k, b]` with LL' = rows rows', by Gram-Schmidt, which loses no digits and allows any rank."""
    root = np.zeros((len(rows), len(rows), rows.shape[-1]))
    for j in range(len(rows)):
        length = np.sqrt(np.sum(rows[j] ** 2, axis=0))
        direction = rows[j] / np.where(length > 0, length, 1)
        root[j:, j] = np.sum(rows[j:] * direction, axis=1)
        rows[j:] -= root[j:, j, None] * direction
    return root


def unpooled(design: MixedDesign, present: np.ndarray) -> Noise:
    """Every group as it is."""
    return Noise(design, present, np.ones(present.shape), np.zeros(present.shape))


def pooled(design: MixedDesign, present: np.ndarray, apart: Sequence[int] | np.ndarray = ()) -> Noise:
    """An equivalent design with fewer groups, where there is one. Those that are to stay `apart` come last."""
    if not isinstance(design.tail, DenseTail):
        return unpooled(design, present)
    root, count, (k, groups) = np.asarray(design.root), np.asarray(design.count), present.shape
    keys = np.vstack([np.round(root.reshape(-1, groups), 12) + 0.0, present, count, *design.parents[:1]])
    _, classes, sizes = np.unique(keys, axis=1, return_inverse=True, return_counts=True)
    columns = np.concatenate([design.ancestors, design.tail.values], axis=1).reshape(-1, groups)
    is_apart = np.isin(np.arange(groups), apart)
    single, pieces, pools = ~is_apart, [], []
    for label in np.argsort(-sizes, kind="stable")[:_MOST_CLASSES]:
        # A chi variable costs several normals, so small classes are not worth pooling.
        if sizes[label] < 2 * k + 2:
            break
        members = np.flatnonzero((classes == label) & ~is_apart)
        directions, lengths, rotation = np.linalg.svd(columns[:, members], full_matrices=False)
        rank = int(np.sum(lengths > 1e-11 * lengths.max(initial=0)))
        if len(members) - rank < 2 * k + 2:
            continue
        single[members] = False
        pools.append(Pool(members, rotation[:rank]))
        pieces.append(
            (
                np.full(rank + k, members[0]),
                np.eye(1, rank + k)[0] * count[members].sum(),
                np.hstack([directions[:, :rank] * lengths[:rank], np.zeros((len(columns), k))]),
                np.hstack([np.ones((k, rank)), np.tril(np.ones((k, k)), -1)]),
                np.hstack([np.zeros((k, rank)), np.diag(len(members) - rank - np.arange(k))]),
            )
        )
    rest = np.append(np.flatnonzero(single), np.flatnonzero(is_apart))
    pieces.append((rest, count[rest], columns[:, rest], np.ones((k, len(rest))), np.zeros((k, len(rest)))))
    like, count, columns, normal, chi_df = (np.concatenate(parts, axis=-1) for parts in zip(*pieces, strict=True))
    ancestors, tail = np.split(columns.reshape(k, -1, len(like)), [design.ancestors.shape[1]], axis=1)
    parents = (*(parent[like] for parent in design.parents[:1]), *design.parents[1:])
    smaller = replace(
        design, root=root[..., like], count=count, ancestors=ancestors, parents=parents, tail=DenseTail(tail)
    )
    return Noise(smaller, present[:, like], normal, chi_df, tuple(pools), rest)
