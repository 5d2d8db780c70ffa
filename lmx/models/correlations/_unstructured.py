"""A correlation for each pair of visits."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._errors import LmxError
from ...formula._design import Design
from ...kernels.gls._patterned import Free, Patterned
from ._bound import BoundCorrelation, Lineage, Structure
from ._times import BoundByVisit, find_visits, pair_counts, times_within

_MOST_VISITS = 32


@dataclass(frozen=True, eq=False)
class Unstructured(Structure):
    """Errors in one group have a correlation for each pair of visits. `varcomp` calls them `cor(a,b)`.

    Add `VarByGroup(time)` for a variance at each visit too.

    Parameters
    ----------
    group : str, list of str or array, optional
        Rows in different groups are independent. By default all rows are one group; in `lmer`, the innermost groups.
    time : str or array, optional
        The visit, as numbers or a factor; by default rows follow each other within their group.
    """

    group: Any = None
    time: Any = None

    def _bind(self, design: Design, groups: np.ndarray, residuals: np.ndarray) -> BoundCorrelation:
        times = times_within(design, groups, self.group, self.time, "Unstructured", needs_order=False)
        distinct, visit = np.unique(times.values, return_inverse=True)
        count = len(distinct)
        if not 2 <= count <= _MOST_VISITS or np.bincount(groups).max() < 2:
            raise LmxError(f"Unstructured needs 2 to {_MOST_VISITS} visits that groups share; there are {count:,}.")
        visits, below = find_visits(groups, visit, count), np.tril_indices(count, -1)
        pairs, cell = pair_counts(visits, groups), np.eye(count, dtype=int)
        cell[below] = 2 + np.arange(len(below[0]))
        couples = list(itertools.combinations(range(count), 2))
        labels = list(times.labels().values())
        names = {(a, b): f"cor({labels[a]},{labels[b]})" for a, b in couples}
        unseen = [couple for couple in couples if not pairs[couple]]
        masks = np.array([np.outer(*np.eye(count)[list(couple)]) for couple in unseen]) if unseen else None
        lower = np.linalg.cholesky(_rough_correlation(groups, visit, residuals, pairs))
        return BoundByVisit(
            Patterned(visits, Free(cell), masks),
            groups,
            (lower / np.diag(lower)[:, None])[below],
            2 * pairs[below] + 4,
            list(names.values()),
            Lineage("Unstructured", (), visit),
            limits=[(-1, 1)] * len(couples),
            unseen=tuple(names[couple] for couple in unseen),
        )


def _rough_correlation(groups: np.ndarray, visit: np.ndarray, residuals: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """That of each pair by itself, shrunk until all are possible together."""
    table = np.zeros((len(pairs), groups.max() + 1))
    table[visit, groups] = residuals
    covariance = table @ table.T / np.maximum(pairs, 1) + 1e-10 * np.mean(residuals**2) * np.eye(len(pairs))
    correlation = covariance / np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
    ridge = max(0.05 - np.linalg.eigvalsh(correlation)[0], 0)
    return (correlation + ridge * np.eye(len(pairs))) / (1 + ridge)
