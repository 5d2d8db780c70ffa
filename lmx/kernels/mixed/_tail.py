"""The columns that all groups share (crossed effects, then X), in each group's own coordinates.

Dense and sparse storage meet one interface. Shapes: k rows a group, g groups, t columns, b lanes.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..algebra._arrays import contract, fixed_product, sum_by_index
from ..algebra._index import Index, members_of, sum_by_parent
from ..algebra._types import Array, Float, Int

_LANES_WORTH_SHARING = 8
_MOST_SHARED_PRODUCTS = 2**22


class DenseTail(NamedTuple):
    """Choose this when there are few columns, or most groups meet most of them."""

    values: Float[Array, "k t g"]
    # Optional, from `with_products`: U's products for each pair of columns that meet, and each cell's pair.
    products: Float[Array, "pairs k k g"] | None = None
    pair_of_cell: Index | None = None

    def with_products(self, padded_count: Callable[[int], int]) -> "DenseTail":
        """The same, ready for many lanes. On the host only. Pair 0 is zero, and stands for all that never meet."""
        is_present, (k, width, groups) = 1.0 * self.values.any(0), self.values.shape
        rows, columns = np.nonzero(np.triu(is_present @ is_present.T))
        pairs = padded_count(1 + len(rows))
        pair, products = np.zeros((width, width), np.int32), np.zeros((pairs, k, k, groups))
        pair[rows, columns] = pair[columns, rows] = 1 + np.arange(len(rows))
        products[1 : 1 + len(rows)] = np.einsum("apg,cpg->pacg", self.values[:, rows], self.values[:, columns])
        return DenseTail(self.values, products, Index(pair, members_of(pair.ravel(), pair > 0, (2, pairs)), pairs))

    def shares_products(self, lanes: int = _LANES_WORTH_SHARING) -> bool:
        """Whether `gram` forms the products of U with itself once for all lanes, which leaves one matrix product."""
        k, columns, _ = self.values.shape
        return lanes >= _LANES_WORTH_SHARING and self.values.size * k * columns <= _MOST_SHARED_PRODUCTS

    def gram(self, weight: Float[Array, "k k g b"], columns: int) -> Float[Array, "t t b"]:
        """Σ U' weight U over the groups."""
        u = self.values
        if self.products is not None and self.pair_of_cell is not None:
            products = self.products.reshape(len(self.products), -1)
            return self.pair_of_cell.look_up(fixed_product(products, weight.reshape(-1, weight.shape[-1])))
        if self.shares_products(weight.shape[-1]):
            return contract("ijacg,acgb->ijb", contract("aig,cjg->ijacg", u, u), weight)
        return contract("aig,ajgb->ijb", u, (weight[:, :, None] * u[None, ..., None]).sum(1))

    def times(self, coefficients: Float[Array, "t b"], groups: int) -> Float[Array, "k g b"]:
        """U coefficients, for each group."""
        return contract("aig,ib->agb", self.values, coefficients)

    def transposed_times(self, vectors: Float[Array, "k g b"], columns: int) -> Float[Array, "t b"]:
        """Σ U' vectors over the groups."""
        if self.products is not None:
            columns_first = self.values.swapaxes(0, 1).reshape(columns, -1)
            return fixed_product(columns_first, vectors.reshape(-1, vectors.shape[-1]))
        return contract("aig,agb->ib", self.values, vectors)

    def by_parent(self, left: Float[Array, "a k g b"], parent: Array, parents: int, columns: int) -> Array:
        """Σ left U over the groups of each parent: `[a, t, parents, b]`."""
        return sum_by_parent((left[:, :, None] * self.values[None, ..., None]).sum(1), parent, parents)

    def of_groups(self, groups: Int[Array, " n"], columns: int) -> Float[Array, "k t n"]:
        """U of each of these groups."""
        return self.values[:, :, groups]


class SparseTail(NamedTuple):
    """Choose this when each group meets few of many columns: the cost follows the pairs that meet."""

    group: Int[Array, " entries"]
    column: Int[Array, " entries"]
    values: Float[Array, "k entries"]
    # Each group's pairs of entries, in runs of one length, so that a run looks its weight up once.
    run_group: Int[Array, " runs"]
    pair_cell: Int[Array, "runs length"]  # flat position in the upper triangle
    pair_values: Float[Array, "k k runs length"]  # halved on the diagonal

    def gram(self, weight: Float[Array, "k k g b"], columns: int) -> Float[Array, "t t b"]:
        """Σ U' weight U over the groups."""
        products = (weight[:, :, self.run_group, None] * self.pair_values[..., None]).sum((0, 1))
        lanes = products.shape[-1]
        upper = sum_by_index(products.reshape(-1, lanes), self.pair_cell.ravel(), columns**2)
        upper = upper.reshape(columns, columns, lanes)
        return upper + upper.swapaxes(0, 1)

    def times(self, coefficients: Float[Array, "t b"], groups: int) -> Float[Array, "k g b"]:
        """U coefficients, for each group."""
        return sum_by_parent(self.values[..., None] * coefficients[self.column], self.group, groups)

    def transposed_times(self, vectors: Float[Array, "k g b"], columns: int) -> Float[Array, "t b"]:
        """Σ U' vectors over the groups."""
        return sum_by_index((self.values[..., None] * vectors[:, self.group]).sum(0), self.column, columns)

    def by_parent(self, left: Float[Array, "a k g b"], parent: Array, parents: int, columns: int) -> Array:
        """Σ left U over the groups of each parent: `[a, t, parents, b]`."""
        products = (left[:, :, self.group] * self.values[..., None]).sum(1)
        flat = sum_by_parent(products, self.column * parents + parent[self.group], columns * parents)
        return flat.reshape(len(left), columns, parents, -1)

    def of_groups(self, groups: Int[Array, " n"], columns: int) -> Float[Array, "k t n"]:
        """U of each of these groups. On the host only, as the count of their entries varies."""
        distinct, position = np.unique(groups, return_inverse=True)
        wanted = np.isin(self.group, distinct)
        cells = self.column[wanted] * len(distinct) + np.searchsorted(distinct, self.group[wanted])
        table = sum_by_index(self.values[:, wanted].T, cells, columns * len(distinct))
        return table.T.reshape(-1, columns, len(distinct))[:, :, position]


Tail = DenseTail | SparseTail
