"""Refit a linear model with some rows counted several times, or not at all. Each takes one small solve."""

import numpy as np

from ...kernels.linear._gaussian import deviance
from ...runtime._memory import require_memory
from ..core._clusters import cluster_products
from ..core._missing import Solved, solve_normal_equations
from ..core._resampling_parts import FAILED, OK, SINGULAR, Outcome
from ..core._uncertainty import covariances_of
from ._lm import LinearFit


def case_outcome(
    fit: LinearFit,
    solved: Solved,
    rss: np.ndarray,
    rows: np.ndarray,
    log_weights: np.ndarray,
    functions: np.ndarray | None = None,
) -> Outcome:
    """In the data's units. `rows` and `log_weights` are each refit's totals."""
    to_coef = fit._basis.to_coef_or_nan
    unseen, variances = (
        np.einsum("ij,bjk,ik->bi", to_coef, each, to_coef) for each in (solved.unseen, solved.unscaled)
    )
    is_lost = unseen > 1e-12 * np.sum(to_coef**2, axis=1)
    with np.errstate(all="ignore"):
        sigma = np.sqrt(rss / np.where(rows > solved.rank, rows - solved.rank, np.nan))
        loglik = -deviance(rss, -log_weights, rows) / 2
    coef = np.where(is_lost, np.nan, (fit._effects + solved.changes) @ to_coef.T)
    status = np.where(rows == 0, FAILED, np.where(solved.rank < fit.rank, SINGULAR, OK)).astype(np.int8)
    se = np.where(is_lost, np.nan, np.sqrt(np.abs(variances))) * sigma[:, None]
    values, loglik = np.column_stack([coef, sigma]), np.where(rows == 0, np.nan, loglik)
    covariance = None if functions is None else covariances_of(functions, solved.unscaled) * sigma[:, None, None] ** 2
    return Outcome(values, se, loglik, status, np.ones(len(status)), covariance=covariance)


class WeightedCases:
    """A fit's cross-products by cluster."""

    def __init__(self, fit: LinearFit, codes: np.ndarray) -> None:
        require_memory((codes.max() + 1.0) * (fit.rank + 1) ** 2, "The clusters' cross-products", "Use fewer columns.")
        columns = np.column_stack([fit._orthonormal(), fit._weighted_residuals()])
        self.fit, self.products = fit, cluster_products(codes, columns, columns)
        self.sizes, self.log_weights = np.bincount(codes), np.bincount(codes, np.log(fit._design.weights))

    def outcome(self, counts: np.ndarray, functions: np.ndarray | None) -> Outcome:
        """For each cluster's count in each refit, `[b, clusters]`."""
        total = np.tensordot(counts, self.products, 1)
        solved = solve_normal_equations(total[:, :-1, :-1], total[:, -1, :-1])
        rss = np.maximum(total[:, -1, -1] - np.sum(solved.changes * total[:, -1, :-1], axis=1), 0)
        return case_outcome(self.fit, solved, rss, counts @ self.sizes, counts @ self.log_weights, functions)
