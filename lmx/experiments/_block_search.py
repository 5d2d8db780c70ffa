"""Construct balanced incomplete block designs, and say why when there is none."""

import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np
from scipy import optimize, sparse

from .._errors import LmxError

_MOST_SUBSETS = 200_000
_MOST_BLOCKS = 20_000
_MOST_ORBITS = 3000


def broken_condition(v: int, k: int, b: int) -> str | None:
    """A necessary condition that v treatments in b blocks of k fail."""
    if b * k % v:
        return f"each treatment would appear r = bk/v = {b * k / v:.4g} times, which is not a whole number"
    r = b * k // v
    if r * (k - 1) % (v - 1):
        return f"each pair would meet λ = r(k − 1)/(v − 1) = {r * (k - 1) / (v - 1):.4g} times, not a whole number"
    if b < v:
        return "Fisher's inequality needs at least as many blocks as treatments"
    meetings = r * (k - 1) // (v - 1)
    if b == v and not _bruck_ryser_chowla(v, k, meetings):
        return "a design with as many blocks as treatments must meet the Bruck-Ryser-Chowla condition"
    if r == k + meetings and meetings <= 2 and not _bruck_ryser_chowla(b + 1, r, meetings):
        return "it would be part of a symmetric design that fails the Bruck-Ryser-Chowla condition"
    return None


def _bruck_ryser_chowla(v: int, k: int, meetings: int) -> bool:
    order, sign = k - meetings, (-1) ** (v // 2)
    # If x² = order y² ± λ z² has a solution, it has one within these bounds (Holzer).
    pairs = [(1, 0)] if v % 2 == 0 else itertools.product(range(meetings + 1), range(order + 1))
    values = (order * y * y + sign * meetings * z * z for y, z in pairs if y or z)
    return any(value >= 0 and math.isqrt(value) ** 2 == value for value in values)


def _unit(v: int, k: int) -> int:
    """The counts of blocks that give whole r and λ are the multiples of this."""
    return math.lcm(v // math.gcd(v, k), v * (v - 1) // math.gcd(v * (v - 1), k * (k - 1)))


@functools.lru_cache(maxsize=256)
def _construct(v: int, k: int, b: int) -> np.ndarray | None:
    """The incidence matrix, blocks by treatments, or None if none is found."""
    if b > _MOST_BLOCKS or broken_condition(v, k, b):
        return None
    if b == math.comb(v, k):
        return _incidence(np.array(list(itertools.combinations(range(v), k))), v)
    if 2 * k > v and v - k > 1:
        complement = _construct(v, v - k, b)
        return None if complement is None else ~complement
    # Up to a few blocks a treatment, distinct blocks are worth a search; beyond, smaller designs are joined.
    found = _plane(v, k, b)
    if found is None and b < math.comb(v, k) and b <= max(6 * v, 3 * _unit(v, k)):
        found = _by_symmetry(v, k, b)
    for part in range(_unit(v, k), b // 2 + 1, _unit(v, k))[:6] if found is None else ():
        if (first := _construct(v, k, part)) is not None and (rest := _construct(v, k, b % part + part)) is not None:
            return np.vstack([*[first] * (b // part - 1), rest])
    return found


def _incidence(blocks: np.ndarray, v: int) -> np.ndarray:
    return (blocks[:, :, None] == np.arange(v)).any(1)


def _plane(v: int, k: int, b: int) -> np.ndarray | None:
    """The projective or affine plane of a prime order."""
    q = k - 1 if v == b else k
    if b not in (q * q + q, q * q + q + 1) or v not in (q * q, q * q + q + 1) or any(q % d == 0 for d in range(2, q)):
        return None
    points = np.array(
        [(1, *rest) for rest in itertools.product(range(q), repeat=2)] + [(0, 1, z) for z in range(q)] + [(0, 0, 1)]
    )
    lines = points @ points.T % q == 0
    return lines if v == b else lines[1:, : q * q]


def _symmetries(v: int) -> Iterator[list[np.ndarray]]:
    """Generators of groups that shift the treatments in cycles, perhaps fixing one; the larger groups first."""
    groups = []
    for fixed, cycles in itertools.product((0, 1), range(1, 6)):
        size, points = (v - fixed) // cycles, np.arange(v - fixed)
        if size < 3 or size * cycles != v - fixed:
            continue
        cycle, place = np.divmod(points, size)
        shift, turn = cycle * size + (place + 1) % size, (points + size) % len(points)
        units = [m for m in range(1, size) if math.gcd(m, size) == 1]
        orders = {next(e for e in itertools.count(1) if pow(m, e, size) == 1): m for m in units}
        for (order, multiplier), turned in itertools.product(orders.items(), range(1 + (cycles > 1))):
            moves = [shift, cycle * size + place * multiplier % size, *[turn] * turned]
            groups.append(
                (size * order * cycles**turned, [np.append(move, [v - 1] * fixed).astype(int) for move in moves])
            )
    return (moves for _, moves in sorted(groups, key=lambda group: -group[0]))


def _orbits(subsets: np.ndarray, moves: list[np.ndarray]) -> np.ndarray:
    masks = (1 << subsets).sum(1)
    order = np.argsort(masks)
    images = np.concatenate([order[np.searchsorted(masks[order], (1 << move[subsets]).sum(1))] for move in moves])
    links = sparse.coo_array(
        (np.ones(len(images)), (np.tile(np.arange(len(masks)), len(moves)), images)), (len(masks),) * 2
    )
    return sparse.csgraph.connected_components(links, directed=False)[1]


def _by_symmetry(v: int, k: int, b: int) -> np.ndarray | None:
    """Kramer and Mesner's method: assume a symmetry, then pick whole orbits of blocks by integer programming."""
    if v > 62 or math.comb(v, k) > _MOST_SUBSETS:
        return None
    subsets, pairs = (np.array(list(itertools.combinations(range(v), size))) for size in (k, 2))
    meetings, incidence = b * k * (k - 1) // (v * (v - 1)), _incidence(subsets, v)
    for moves in _symmetries(v):
        orbit, typical = _orbits(subsets, moves), pairs[np.unique(_orbits(pairs, moves), return_index=True)[1]]
        covers = np.array([np.bincount(orbit, incidence[:, i] & incidence[:, j]) for i, j in typical])
        usable = np.flatnonzero(covers.max(0) <= meetings)
        columns, first, copies = np.unique(covers[:, usable], axis=1, return_index=True, return_counts=True)
        if not 0 < len(first) <= _MOST_ORBITS:
            continue
        balanced = optimize.LinearConstraint(columns, meetings, meetings)
        found = optimize.milp(
            0 * first, constraints=balanced, integrality=1, bounds=(0, copies), options={"node_limit": 50}
        )
        if found.x is not None:
            alike = [
                usable[(column == covers[:, usable].T).all(1)][:count]
                for column, count in zip(columns.T, found.x.round().astype(int), strict=True)
                if count
            ]
            return incidence[np.isin(orbit, np.concatenate(alike))]
    return None


def _first_built(v: int, k: int, counts: range) -> int | None:
    possible = (b for b in counts if not broken_condition(v, k, b))
    return next((b for b in itertools.islice(possible, 4) if _construct(v, k, b) is not None), None)


def balanced_blocks(v: int, k: int, b: int | None) -> np.ndarray:
    """A verified incidence matrix, blocks by treatments; by default with the fewest blocks found."""
    if not 2 <= k < v:
        raise LmxError(f"Incomplete blocks hold from 2 to {v - 1} of the {v} treatments, not {k}.")
    unit, complete = _unit(v, k), math.comb(v, k)
    above = range((b or 0) // unit * unit + unit, _MOST_BLOCKS + 1, unit)
    if b is None:
        b = _first_built(v, k, above) or complete
        if b > _MOST_BLOCKS:
            raise LmxError(f"No balanced design of {v} treatments in blocks of {k} was found. Try another block size.")
    if (incidence := _construct(v, k, b)) is None:
        nearest = [
            _first_built(v, k, range((min(b, _MOST_BLOCKS) - 1) // unit * unit, 0, -unit)),
            _first_built(v, k, above),
        ]
        known = [count for count in nearest if count] or ([complete] if complete <= _MOST_BLOCKS else [])
        mend = (
            f"The nearest that work have {' or '.join(map(str, known))} blocks." if known else "Try another block size."
        )
        cause = (
            f"exists: {broken}"
            if (broken := broken_condition(v, k, b))
            else "was found, though the usual conditions hold"
        )
        raise LmxError(f"No balanced design of {v} treatments in {b} blocks of {k} {cause}. {mend}")
    meetings = incidence.T.astype(int) @ incidence
    if incidence.shape != (b, v) or np.any(incidence.sum(1) != k) or np.ptp(meetings[~np.eye(v, dtype=bool)]):
        raise AssertionError(f"The design built for {(v, k, b)} is not balanced.")
    return incidence
