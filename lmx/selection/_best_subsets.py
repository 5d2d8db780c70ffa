"""The best subset of terms of each size."""

from typing import Any

import numpy as np
import pandas as pd

from .._errors import LmxError, listing
from ..formula._structure import is_margin
from ..formula._terms import term_label
from ..models.core._analysis_parts import Deletion, SumsOfSquares
from ..models.core._linear_part import linear
from ..models.core._part import part_of
from ..models.linear._lm import FULL_LEVERAGE, LinearFit, linear_loglik
from ..printing._results import NotedTable, noted
from ._branch_and_bound import by_importance, search
from ._scope import among, named_terms

MAX_FREE_TERMS = 40


def best_subsets(fit: LinearFit, forced: Any = None) -> NotedTable:
    """Find, for each count of whole terms, the subset with the least RSS. The search is exact.

    Parameters
    ----------
    fit : LinearFit
        With all candidate terms. An interaction appears only with its margins.
    forced : str or list of str, optional
        Terms that are in every subset, and count towards its size.

    Returns
    -------
    NotedTable
        A row for each size, with its `terms` and criteria.

    Raises
    ------
    LmxError
        If over 40 terms are free, or a column is aliased.

    Examples
    --------
    >>> table = lmx.best_subsets(lmx.lm("mpg ~ .", lmx.datasets.load("mtcars")))
    >>> table.terms[table.bic.idxmin()]
    ('wt', 'qsec', 'am')
    """
    part_of(fit, SumsOfSquares, "best_subsets")
    design, terms = linear(fit).design, linear(fit).design.formula.fixed.terms
    kept = named_terms(design, forced, "forced")
    if strangers := [term_label(term) for term in kept if not among(term, terms)]:
        raise LmxError(f"forced names {listing(strangers)}, which the fit does not have.")
    free = [i for i, term in enumerate(terms) if not any(set(term) <= set(other) for other in kept)]
    if len(free) > MAX_FREE_TERMS:
        raise LmxError(
            f"best_subsets searches at most {MAX_FREE_TERMS} free terms, not {len(free)}. Force some, or use step "
            "or lasso."
        )
    if fit.aliased or not fit.sigma > 0:
        mend = f": remove {listing(fit.aliased)}" if fit.aliased else ""
        raise LmxError(f"best_subsets needs residual variation and no aliased columns{mend}.")
    if design.fixed.factors and not design.formula.fixed.intercept:
        raise LmxError("best_subsets needs an intercept in a model with factors, or their columns would change.")
    columns = [np.arange(part.start, part.stop) for part in design.fixed.slices.values()]
    free = [free[i] for i in by_importance(*_problem(fit, [columns[i] for i in free]))]
    needs = [sum(1 << bit for bit, j in enumerate(free) if is_margin(terms[j], terms[i])) for i in free]
    subsets = search(*_problem(fit, [columns[i] for i in free]), needs)

    own_leverage, _, residuals, _ = part_of(fit, Deletion, "best_subsets").rows()
    q, labels, rows = linear(fit).orthonormal(), list(design.fixed.slices), []
    n, intercept = fit.nobs, design.formula.fixed.intercept
    total = fit.rss + np.sum(linear(fit).effects[intercept:] ** 2)
    for bits in subsets:
        out = [i for bit, i in enumerate(free) if not bits >> bit & 1]
        # The rows of R⁻¹ for the dropped columns span what they add to the others.
        lost = np.linalg.qr(linear(fit).basis.root[np.concatenate([np.zeros(0, int), *(columns[i] for i in out)])].T).Q
        directions, effects, p = q @ lost, linear(fit).effects @ lost, fit.rank - lost.shape[1]
        leverage, rss = own_leverage - np.einsum("ij,ij->i", directions, directions), fit.rss + effects @ effects
        press = np.sum(
            ((residuals + directions @ effects) / np.where(leverage < FULL_LEVERAGE, 1 - leverage, np.nan)) ** 2
        )
        deviance = -2 * linear_loglik(rss, design.weights)
        chosen = tuple(name for i, name in enumerate(labels) if i not in out)
        adjusted = 1 - rss / (n - p) / (total / (n - intercept))
        rows.append(
            [
                chosen,
                rss,
                rss / fit.sigma**2 + 2 * p - n,
                deviance + 2 * (p + 1),
                deviance + np.log(n) * (p + 1),
                adjusted,
                press,
            ]
        )
    sizes = pd.Index([len(row[0]) for row in rows], name="size")
    return noted(
        pd.DataFrame(rows, sizes, ["terms", "rss", "cp", "aic", "bic", "adj_r_squared", "press"]), "Best subsets"
    )


def _problem(fit: LinearFit, columns: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """These terms' block of (X'X)⁻¹ and their coefficients, scaled to a unit diagonal."""
    chosen = np.concatenate([np.zeros(0, int), *columns])
    lengths = np.linalg.norm(linear(fit).basis.root[chosen], axis=1)
    root = linear(fit).basis.root[chosen] / lengths[:, None]
    if len(chosen) and np.linalg.cond(root) > 1e6:
        raise LmxError(
            "The columns are too nearly dependent for an exact search. Use poly(), or drop a redundant term."
        )
    return root @ root.T, linear(fit).coef[chosen] / lengths, [len(part) for part in columns]
