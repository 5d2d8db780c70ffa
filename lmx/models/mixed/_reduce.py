"""Read the rows once, into the cross-products that the likelihood needs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ...formula._groups import Grouping
from ...kernels._mixed import MixedDesign
from ...kernels._profiled import Scoring
from ...kernels._rows import Projection
from ...kernels._tail import DenseTail, SparseTail
from ...runtime._sizes import bucket, padded
from ._parameters import Parameters
from ._plan import Plan


@dataclass(frozen=True, eq=False)
class Reduced:
    """A design as the kernels take it, and the means to reduce responses to match."""

    design: MixedDesign
    projection: Projection
    present: np.ndarray  # [k, g]: which of each group's coordinates exist

    @property
    def k(self) -> int:
        """The effects of each group of the first factor."""
        return len(self.present)


def work_of(design: MixedDesign) -> float:
    """About the doubles that one evaluation touches, for one replicate."""
    k, ancestors, groups = design.ancestors.shape
    columns = len(design.within)
    pairs = design.tail.pair_values.size if isinstance(design.tail, SparseTail) else 0
    nested = ancestors * (ancestors + (columns if not pairs else 0)) * groups
    return 4.0 * k * k * groups + nested + 4.0 * columns**2 + pairs + 24 * design.patterns[0].shape[-1]


def with_patterns(design: MixedDesign, plan: Plan, parameters: Parameters) -> MixedDesign:
    """The design under another parametrisation of the same covariances."""
    patterns = parameters.patterns()
    return replace(design, patterns=tuple(patterns[factor] for factor in plan.order))


def whitened(grouping: Grouping, whitening: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A factor's weighted columns `[k, n]`, on the scale of the parameters."""
    columns = whitening.T @ grouping.z.T
    columns *= np.sqrt(weights)
    return columns


def _orthonormalise(
    columns: np.ndarray, codes: np.ndarray, groups: int, lengths: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Gram-Schmidt within each group: `[k, n]` to Q `[k, n]` and R `[k, k, groups]`.

    A column that adds nothing in a group, against its own squared length or `lengths`, gets zeros there.
    """
    q, r = np.empty_like(columns), np.zeros((len(columns), len(columns), groups))
    for j, column in enumerate(columns):
        for i in [*range(j)] * 2:
            overlap = np.bincount(codes, q[i] * column, groups)
            column = column - overlap[codes] * q[i]
            r[i, j] += overlap
        squares = np.bincount(codes, column * column, groups)
        length = squares + np.sum(r[:j, j] ** 2, axis=0) if lengths is None else lengths[j]
        r[j, j] = np.where(squares > 1e-20 * length, np.sqrt(squares), 0)
        np.multiply(column, np.divide(1, r[j, j], out=np.zeros(groups), where=r[j, j] > 0)[codes], out=q[j])
    return q, r


def group_sums(columns: np.ndarray, grouping: Grouping) -> np.ndarray:
    """`[k, n]` to `[k, groups]`."""
    return np.array([np.bincount(grouping.codes, column, grouping.count) for column in columns])


def by_row(values: np.ndarray, columns: np.ndarray, width: int) -> sparse.csr_array:
    """A sparse matrix with the same count of entries in each row, given as `[entries, n]`."""
    entries, n = values.shape
    index = sparse.get_index_dtype(maxval=max(values.size, width))
    data, indices = np.stack(list(values), axis=1), np.stack(list(columns), axis=1, dtype=index)
    starts = np.arange(0, values.size + 1, entries, dtype=index)
    return sparse.csr_array((data.ravel(), indices.ravel(), starts), shape=(n, width))


def reduce_design(
    groupings: Sequence[Grouping],
    fixed: np.ndarray,
    weights: np.ndarray,
    plan: Plan,
    parameters: Parameters,
    reml: bool,
    reusable: bool = False,
    width: int = 1,
) -> Reduced:
    """Reduce Z and the orthonormal `fixed` columns, which are padded to at least `width`.

    Rows of weight zero take no part. `reusable` pads all sizes up to buckets, so that similar
    models share a compiled program.
    """
    n, rank = fixed.shape
    z = [whitened(g, w, weights) for g, w in zip(groupings, parameters.whitening, strict=True)]
    lead, depth = groupings[plan.chain[0]], len(plan.parents)
    k, groups = len(z[plan.chain[0]]), lead.count
    small = groups <= 2048
    levels = [groupings[factor].count for factor in plan.order[1:]]
    if reusable:
        levels = [
            bucket(m, 32) if i < depth and small else bucket(m, 8, 2 if m < 32 else 16 if m > 256 else 4)
            for i, m in enumerate(levels)
        ]
        width = bucket(rank, 8 if small else 4, steps=2)
    width = max(rank, width)

    own = z[plan.chain[0]]
    q, root = _orthonormalise(own, lead.codes, groups)
    slot, owner = np.arange(k), np.broadcast_to(lead.codes, (k, n))
    parents, ancestors = list(plan.parents), np.concatenate([own[:0], *(z[factor] for factor in plan.chain[1:])])
    if depth:
        # What the groups leave of their ancestors' columns becomes further groups, with no effects of their own.
        second = groupings[plan.chain[1]]
        left = ancestors.copy()
        for column in left:
            for basis in q:
                column -= np.bincount(lead.codes, basis * column, groups)[lead.codes] * basis
        extra, _ = _orthonormalise(left, second.codes, second.count, group_sums(ancestors**2, second))
        extra = extra[np.any(extra != 0, axis=1)]
        position = np.arange(len(extra))
        q, slot = np.concatenate([q, extra]), np.concatenate([slot, position % k])
        owner = np.concatenate([owner, groups + position[:, None] // k * second.count + second.codes])
        parents[0] = np.concatenate([parents[0], *[np.arange(second.count, dtype=np.int32)] * -(-len(extra) // k)])
        groups = len(parents[0])
    if reusable:
        groups = bucket(groups, 64, 1 if small else 8)
    basis = by_row(q, slot[:, None] * groups + owner, k * groups)

    blocks = [sparse.csr_array((n, 0))]
    for factor, count in zip(plan.crossed, levels[depth:], strict=True):
        columns = np.arange(len(z[factor]))[:, None] * count + groupings[factor].codes
        blocks.append(by_row(z[factor], columns, len(z[factor]) * count))
    crossed = sparse.hstack(blocks, format="csr")
    crossed_between = (basis.T @ crossed).tocsr() if plan.crossed else sparse.csr_array((k * groups, 0))
    fixed_between, mixed, corner = _split_fixed(fixed, basis, crossed, width)
    dense_between = None if plan.sparse else crossed_between.toarray()
    explained = (
        (crossed_between.T @ crossed_between).toarray() if dense_between is None else dense_between.T @ dense_between
    )
    within = np.block([[(crossed.T @ crossed).toarray() - explained, mixed], [mixed.T, corner]])

    def by_group(matrix: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(matrix.reshape(k, groups, -1).transpose(0, 2, 1))

    if dense_between is None:
        tail: DenseTail | SparseTail = _sparse_tail(
            sparse.hstack([crossed_between, fixed_between]), k, groups, reusable
        )
    else:
        tail = DenseTail(by_group(np.hstack([dense_between, fixed_between])))
    design = MixedDesign(
        patterns=(),
        root=padded(root, (k, k, groups)),
        count=padded(np.ones(lead.count), [groups]),
        ancestors=by_group(basis.T @ ancestors.T) if depth else np.zeros((k, 0, groups)),
        parents=tuple(padded(parent, [size]) for parent, size in zip(parents, [groups, *levels], strict=False)),
        tail=tail,
        within=within,
        scoring=Scoring(np.float64(np.count_nonzero(weights) - reml * rank), np.float64(reml)),
        levels=tuple(levels),
    )
    present = np.zeros((k, groups), bool)
    present[:, : lead.count] = np.diagonal(root).T > 0
    for row in range(k, len(q)):
        present[slot[row], owner[row, q[row] != 0]] = True
    projection = Projection(padded(fixed.T, (width, n)).T, basis.T, crossed)
    return Reduced(with_patterns(design, plan, parameters), projection, present)


def _split_fixed(
    fixed: np.ndarray, basis: sparse.csr_array, crossed: sparse.csr_array, width: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Q'X, and the products of what Q leaves of X with the crossed columns and with itself."""
    (n, rank), onto_groups, onto_crossed = fixed.shape, basis.T, crossed.T
    between, mixed, left = np.zeros((width, basis.shape[1])), np.zeros((width, crossed.shape[1])), np.empty((rank, n))
    for j, column in enumerate(fixed.T):
        between[j] = onto_groups @ column
        mixed[j] = onto_crossed @ np.subtract(column, basis @ between[j], out=left[j])
    # A padded column has a 1 on the diagonal and nothing else, so it changes no estimate or determinant.
    corner = np.eye(width)
    corner[:rank, :rank] = left @ left.T
    return between.T, mixed.T, corner


def _sparse_tail(between: sparse.sparray, k: int, groups: int, reusable: bool) -> SparseTail:
    entries, columns = sparse.coo_array(between), between.shape[1]
    cells, position = np.unique((entries.row % groups).astype(np.int64) * columns + entries.col, return_inverse=True)
    values = np.zeros((k, len(cells)))
    values[entries.row // groups, position] = entries.data
    group, column = (part.astype(np.int32) for part in np.divmod(cells, columns))
    # Each entry pairs with itself and with the later entries of its group.
    ends = np.searchsorted(group, group, side="right")
    partners, counts = ends - np.arange(len(cells)), np.bincount(group, minlength=groups)
    pairs = counts * (counts + 1) // 2
    length = int(np.clip(bucket(int(pairs.mean())) // 16, 1, 64))
    runs, starts = -(-pairs // length), np.cumsum(partners) - partners
    total = bucket(int(runs.sum()), steps=16) if reusable else int(runs.sum())
    second = np.arange(pairs.sum()) - np.repeat(starts - np.arange(len(cells)), partners)
    place = np.arange(len(second)) + np.repeat(np.cumsum(length * runs - pairs) - (length * runs - pairs), pairs)
    products, cell = (
        np.zeros((k, k, total * length)),
        np.zeros(total * length, np.int32 if columns < 2**15 else np.int64),
    )
    products[..., place] = np.repeat(values, partners, axis=1)[:, None] * values[None, :, second]
    products[..., place[starts]] /= 2
    cell[place] = np.repeat(column.astype(cell.dtype) * columns, partners) + column[second]
    size = bucket(len(cells), steps=8) if reusable else len(cells)
    run_group = padded(np.repeat(np.arange(groups, dtype=np.int32), runs), [total])
    by_entry = padded(group, [size]), padded(column, [size]), padded(values, (k, size))
    return SparseTail(*by_entry, run_group, cell.reshape(total, length), products.reshape(k, k, total, length))
