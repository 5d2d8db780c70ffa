"""Read the rows once, into the cross-products that the likelihood needs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ....formula._groups import Grouping
from ....formula._relation import Spectrum
from ....kernels.linear._gaussian import Scoring
from ....kernels.mixed._dense import MixedDesign
from ....kernels.mixed._reduction import Projection
from ....kernels.mixed._tail import DenseTail, Tail
from ....runtime._sizes import padded
from ...random._columns import by_row, group_sums, spectrum_of, whitened
from ...random._terms import RandomTerms
from ._pairs import sparse_tail
from ._plan import Plan
from ._rotation import rotated

_ADDS_NOTHING = 1e-20  # the share of a column's squared length that is left of it in a group


@dataclass(frozen=True, eq=False)
class Reduced:
    """A design as the kernels take it, and the means to reduce responses to match."""

    design: MixedDesign
    projection: Projection
    present: np.ndarray  # [k, g]: which of each group's coordinates exist
    spectra: tuple[Spectrum | None, ...] = ()  # of the formula's factors, where some are related

    @property
    def k(self) -> int:
        """The effects of each group of the first factor."""
        return len(self.present)


class _GroupBasis(NamedTuple):
    """An orthonormal basis Q, in which each group has k coordinates."""

    q: sparse.csr_array  # [n, k × groups]
    root: np.ndarray  # [k, k, groups]: the R of each group's own columns
    present: np.ndarray  # [k, groups]
    parent: np.ndarray | None  # the enclosing group of each, if there is an enclosing factor

    def by_group(self, coordinates: np.ndarray) -> np.ndarray:
        """`[k × groups, columns]` to `[k, columns, groups]`."""
        return np.ascontiguousarray(coordinates.reshape(*self.present.shape, -1).transpose(0, 2, 1))


def reduce_design(
    groupings: Sequence[Grouping],
    fixed: np.ndarray,
    weights: np.ndarray,
    plan: Plan,
    parameters: RandomTerms,
    reml: bool,
) -> Reduced:
    """Reduce Z and the orthonormal `fixed` columns. Rows of weight zero take no part."""
    rows, rank = fixed.shape
    z = [whitened(g, whitening, weights) for g, whitening in zip(groupings, parameters.whitening, strict=True)]
    ancestors = np.concatenate([np.zeros((0, rows)), *(z[factor] for factor in plan.chain[1:])])
    basis = _group_basis(groupings, z[plan.chain[0]], ancestors, plan)
    crossed = _crossed_columns([(z[factor], groupings[factor]) for factor in plan.crossed], rows)
    fixed = padded(fixed, (rows, max(rank, 1)))  # the kernels need a column, and an empty one changes nothing
    tail, within = _split_shared(basis, crossed, fixed, rank, plan.sparse)
    k, groups = basis.present.shape
    design = MixedDesign(
        patterns=tuple(parameters.patterns[factor] for factor in plan.order),
        root=basis.root,
        count=padded(np.ones(groupings[plan.chain[0]].count), [groups]),
        ancestors=basis.by_group(basis.q.T @ ancestors.T) if len(ancestors) else np.zeros((k, 0, groups)),
        parents=() if basis.parent is None else (basis.parent, *plan.parents[1:]),
        tail=tail,
        within=within,
        scoring=Scoring(np.float64(np.count_nonzero(weights) - reml * rank), np.float64(reml)),
        levels=tuple(groupings[factor].count for factor in plan.order[1:]),
        curves=tuple(parameters.curves[factor] for factor in plan.order),
    )
    projection = Projection(fixed, basis.q.T, crossed)
    if not any(spectra := tuple(spectrum_of(grouping, weights) for grouping in groupings)):
        return Reduced(design, projection, basis.present)
    unit = abs(parameters.whitening[plan.chain[0]].item())
    design, projection = rotated(design, projection, [spectra[factor] for factor in plan.order], unit)
    return Reduced(design, projection, np.ones((1, len(design.count)), bool), spectra)


def _orthonormalise(
    columns: np.ndarray, grouping: Grouping, lengths: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Gram-Schmidt within each group: `[k, n]` to Q `[k, n]` and R `[k, k, groups]`.

    A column that adds nothing in a group, against its own squared length or `lengths`, gets zeros there.
    """
    codes, groups = grouping.codes, grouping.count
    q, r = np.empty_like(columns), np.zeros((len(columns), len(columns), groups))
    for j, column in enumerate(columns):
        for i in [*range(j), *range(j)]:  # a second sweep takes out what rounding left
            overlap = np.bincount(codes, q[i] * column, groups)
            column = column - overlap[codes] * q[i]
            r[i, j] += overlap
        squares = np.bincount(codes, column * column, groups)
        length = squares + np.sum(r[:j, j] ** 2, axis=0) if lengths is None else lengths[j]
        r[j, j] = np.where(squares > _ADDS_NOTHING * length, np.sqrt(squares), 0)
        inverse_length = np.divide(1, r[j, j], out=np.zeros(groups), where=r[j, j] > 0)
        np.multiply(column, inverse_length[codes], out=q[j])
    return q, r


def _group_basis(groupings: Sequence[Grouping], own: np.ndarray, ancestors: np.ndarray, plan: Plan) -> _GroupBasis:
    """What the groups leave of their ancestors' columns becomes further groups, with no effects of their own."""
    first, k = groupings[plan.chain[0]], len(own)
    q, root = _orthonormalise(own, first)
    coordinate, group = np.arange(k), np.broadcast_to(first.codes, q.shape)
    groups, parent = first.count, None
    if len(ancestors):
        second = groupings[plan.chain[1]]
        extra = _left_of_ancestors(q, first, ancestors, second)
        layer, extra_coordinate = np.divmod(np.arange(len(extra)), k)
        q = np.concatenate([q, extra])
        coordinate = np.concatenate([coordinate, extra_coordinate])
        group = np.concatenate([group, first.count + layer[:, None] * second.count + second.codes])
        layers = -(-len(extra) // k)
        parent = np.concatenate([plan.parents[0], np.tile(np.arange(second.count, dtype=np.int32), layers)])
        groups = len(parent)
    present = np.zeros((k, groups), bool)
    present[:, : first.count] = np.diagonal(root).T > 0
    for row in range(k, len(q)):
        present[coordinate[row], group[row, q[row] != 0]] = True
    basis = by_row(q, coordinate[:, None] * groups + group, k * groups)
    return _GroupBasis(basis, padded(root, (k, k, groups)), present, parent)


def _left_of_ancestors(q: np.ndarray, first: Grouping, ancestors: np.ndarray, second: Grouping) -> np.ndarray:
    """An orthonormal basis, within the groups of the second factor, of what Q leaves of these columns."""
    left = ancestors.copy()
    for column in left:
        for direction in q:
            column -= np.bincount(first.codes, direction * column, first.count)[first.codes] * direction
    extra, _ = _orthonormalise(left, second, group_sums(ancestors**2, second))
    return extra[extra.any(1)]


def _crossed_columns(factors: Sequence[tuple[np.ndarray, Grouping]], rows: int) -> sparse.csr_array:
    """Each factor's columns run through its groups, an effect at a time."""
    if not factors:
        return sparse.csr_array((rows, 0))
    values, columns, width = [], [], 0
    for z, grouping in factors:
        values.append(z)
        columns.append(width + np.arange(len(z))[:, None] * grouping.count + grouping.codes)
        width += len(z) * grouping.count
    return by_row(np.concatenate(values), np.concatenate(columns), width)


def _split_shared(
    basis: _GroupBasis, crossed: sparse.csr_array, fixed: np.ndarray, rank: int, is_sparse: bool
) -> tuple[Tail, np.ndarray]:
    """Q' times the shared columns, and the cross-products of what Q leaves of them."""
    fixed_between, mixed, corner = _split_fixed(fixed, rank, basis.q, crossed)
    if not crossed.shape[1]:
        return DenseTail(basis.by_group(fixed_between)), corner
    crossed_between = (basis.q.T @ crossed).tocsr()
    if is_sparse:
        explained = (crossed_between.T @ crossed_between).toarray()
        tail: Tail = sparse_tail(sparse.hstack([crossed_between, fixed_between]), *basis.present.shape)
    else:
        between = crossed_between.toarray()
        explained = between.T @ between
        tail = DenseTail(basis.by_group(np.hstack([between, fixed_between])))
    return tail, np.block([[(crossed.T @ crossed).toarray() - explained, mixed], [mixed.T, corner]])


def _split_fixed(
    fixed: np.ndarray, rank: int, q: sparse.csr_array, crossed: sparse.csr_array
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Q'X, and the products of what Q leaves of X with the crossed columns and with itself."""
    rows, width = fixed.shape
    onto_groups, onto_crossed = q.T, crossed.T
    between, mixed = np.zeros((width, q.shape[1])), np.zeros((width, crossed.shape[1]))
    left = np.empty((rank, rows))
    for j in range(rank):  # column by column, as X is stored
        between[j] = onto_groups @ fixed[:, j]
        np.subtract(fixed[:, j], q @ between[j], out=left[j])
        mixed[j] = onto_crossed @ left[j]
    # An empty column has a 1 on the diagonal and nothing else, so it changes no estimate or determinant.
    corner = np.eye(width)
    corner[:rank, :rank] = left @ left.T
    return between.T, mixed.T, corner
