"""The order of elimination: a chain of nested factors, as blocks, then the crossed ones, densely."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ....formula._groups import Grouping, nested_in
from ....runtime._memory import require_memory

# A scattered pair costs about as much as this many multiplications in a matrix product.
_PAIR_COST = 60
_FEW_SHARED_COLUMNS = 64  # so few stay dense, however seldom they meet
# The sparse elimination takes over from so many crossed columns, if at most this share of their pairs meet.
_LEAST_SPARSE_COLUMNS = 600
_MOST_FILLED = 0.05
_SAMPLED_COLUMNS = 200


@dataclass(frozen=True, eq=False)
class Plan:
    """Factors are numbered as in the formula."""

    chain: tuple[int, ...]
    parents: tuple[np.ndarray, ...]  # for each step up the chain, the group that encloses each group
    crossed: tuple[int, ...]
    sparse: bool

    @property
    def order(self) -> tuple[int, ...]:
        """All factors, in the order of elimination."""
        return self.chain + self.crossed


def _chain(groupings: Sequence[Grouping]) -> tuple[list[int], list[np.ndarray], tuple[int, ...]]:
    """The nested factors that leave the smallest remainder, their parents, and the crossed factors."""
    if related := [factor for factor, grouping in enumerate(groupings) if grouping.relation]:
        first = max(related, key=lambda factor: groupings[factor].count)  # once rotated, it is nested in nothing
        return [first], [], tuple(factor for factor in range(len(groupings)) if factor != first)
    columns = [grouping.count * grouping.z.shape[1] for grouping in groupings]
    finest_first = sorted(range(len(groupings)), key=lambda f: (-groupings[f].count, -columns[f]))
    candidates = []
    for position, first in enumerate(finest_first):
        chain, parents = [first], []
        for factor in finest_first[position + 1 :]:
            if (parent := nested_in(groupings[chain[-1]].codes, groupings[factor].codes)) is not None:
                chain.append(factor)
                parents.append(parent)
        candidates.append((chain, parents))
    chain, parents = max(candidates, key=lambda candidate: sum(columns[f] for f in candidate[0]))
    crossed = tuple(factor for factor in finest_first if factor not in chain)
    return chain, parents, crossed


def is_sparse_crossing(groupings: Sequence[Grouping]) -> bool:
    """Whether the remainder is large, and few of its groups meet through a group of the first factor."""
    chain, _, crossed = _chain(groupings)
    if (
        sum(groupings[f].count * groupings[f].z.shape[1] for f in crossed) < _LEAST_SPARSE_COLUMNS
        or groupings[chain[0]].relation
    ):
        return False
    lead, rows = groupings[chain[0]], np.ones(len(groupings[0].codes), bool)
    meets = sparse.hstack([sparse.csr_array((rows, (lead.codes, groupings[f].codes))) for f in crossed], format="csc")
    sample = meets[:, :: max(meets.shape[1] // _SAMPLED_COLUMNS, 1)]
    return (sample.T @ meets).nnz < _MOST_FILLED * sample.shape[1] * meets.shape[1]


def plan_elimination(groupings: Sequence[Grouping], rank: int) -> Plan:
    """Choose the chain that leaves the smallest dense remainder, and refuse one too large."""
    columns, (chain, parents, crossed) = [g.count * g.z.shape[1] for g in groupings], _chain(groupings)
    lead, shared = groupings[chain[0]], rank + sum(columns[f] for f in crossed)
    k, met = lead.z.shape[1], np.full(lead.count, float(rank))
    for factor in crossed:
        other = groupings[factor]
        pairs = np.unique(lead.codes * other.count + other.codes)
        met += np.bincount(pairs // other.count, minlength=lead.count) * other.z.shape[1]
    pair_count = float(met @ met) / 2
    is_sparse = (
        bool(crossed)
        and not lead.relation
        and shared > _FEW_SHARED_COLUMNS
        and _PAIR_COST * k * pair_count < lead.count * float(shared) ** 2
    )
    storage = pair_count * (8 + 3 * k * k) if is_sparse else 6.0 * lead.count * k * k * shared
    storage += 6.0 * shared * sum(columns[f] for f in chain[1:])
    require_memory(
        storage + 12.0 * shared**2,
        f"The model's dense remainder of {shared:,} columns "
        f"({', '.join(groupings[f].name for f in crossed) or 'fixed effects'})",
        "Use fewer crossed levels or effects.",
    )
    return Plan(tuple(chain), tuple(parents), crossed, is_sparse)
