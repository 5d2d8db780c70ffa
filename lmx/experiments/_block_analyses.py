"""Analyses of block designs: Tukey's test for additivity, and the recovery of inter-block information."""

from typing import Any

import numpy as np
import pandas as pd

from .._errors import LmxError
from ..formula._structure import factor_codes
from ..models.core._analysis_parts import SumsOfSquares
from ..models.core._basis import regress
from ..models.core._distributions import f_test
from ..models.core._linear_part import linear
from ..models.core._part import part_of
from ..models.linear._lm import LinearFit
from ..models.mixed._lmer import lmer
from ..printing._results import NotedTable, TestResult, noted


def tukey_additivity(fit: LinearFit) -> TestResult:
    """Test with one df for non-additivity: whether the squared fitted values add anything.

    Parameters
    ----------
    fit : LinearFit
        Additive, with two or more terms.

    Returns
    -------
    TestResult
        Tukey's F test.

    Raises
    ------
    LmxError
        If the model is not of that form, or leaves too few df.
    """
    part_of(fit, SumsOfSquares, "tukey_additivity")
    linear(fit).warn_if_robust("tukey_additivity")
    design = linear(fit).design
    fitted = design.x @ linear(fit).coef
    squares = (fitted - fitted.mean() * design.formula.fixed.intercept) ** 2
    larger = regress(
        np.column_stack([design.x, squares]), design.y - design.offset, design.weights, design.formula.fixed.intercept
    )
    if larger.basis.rank == fit.rank or fit.df_resid < 2 or not larger.rss > 0:
        raise LmxError("tukey_additivity needs an additive model of two or more terms, with at least two residual df.")
    return f_test(
        "Tukey's test for additivity", larger.effects[-1] ** 2 / (larger.rss / (fit.df_resid - 1)), 1, fit.df_resid - 1
    )


def incomplete_blocks(formula: str, data: Any) -> NotedTable:
    """Estimate treatment effects from within blocks, from between them, and from both by REML.

    Parameters
    ----------
    formula : str
        Of the form "y ~ treatment + (1 | block)".
    data : table
        A pandas, polars or pyarrow table, or a dict of arrays. Rows with a missing value are dropped.

    Returns
    -------
    NotedTable
        Effects that sum to zero; NaN where a source cannot estimate them. The intra-block errors use the classical
        residual mean square, and the others use REML's variances.

    Raises
    ------
    LmxError
        If the formula has another form.

    Examples
    --------
    >>> table = lmx.incomplete_blocks("plates ~ detergent + (1 | block)", lmx.datasets.load("detergent"))
    >>> round(float(table.intra["A"]), 3)
    0.333
    """
    fit = lmer(formula, data, contrasts="sum")
    design, (blocks, *others) = linear(fit).design, linear(fit).design.groupings
    factors = list(design.fixed.factors.values())
    if (
        others
        or blocks.names != ["Intercept"]
        or len(design.fixed.widths)
        or len(factors) != 1
        or not design.formula.fixed.intercept
    ):
        raise LmxError(
            "incomplete_blocks needs a formula of the form y ~ treatment + (1 | block), with treatment a factor."
        )
    (codes,), count = factor_codes(design).values(), len(factors[0].levels)
    sizes, rows = np.bincount(blocks.codes), np.column_stack([np.eye(count)[codes], design.y - design.offset])
    means = np.column_stack([np.bincount(blocks.codes, column) for column in rows.T]) / sizes[:, None]
    effects, block_variance = np.eye(count) - 1 / count, fit.ranef_cov[blocks.name].iloc[0, 0]

    def estimates(rows: np.ndarray, weights: np.ndarray, absorbed: int | None) -> list[np.ndarray]:
        basis, coef, _, rss, _ = regress(rows[:, :-1], rows[:, -1], weights, intercept=False)
        df = len(rows) - (absorbed or 0) - basis.rank
        variance = 1.0 if absorbed is None else rss / df if df else np.nan
        se = np.sqrt(variance) * np.linalg.norm(basis.coordinates(effects), axis=1)
        return [np.where(basis.estimable(effects), values, np.nan) for values in (effects @ coef, se)]

    to_effects = np.column_stack([np.zeros(count), factors[0].coding(reduced=True).matrix])
    columns = [
        *estimates(rows - means[blocks.codes], np.ones(design.n), blocks.count),
        *estimates(means, 1 / (block_variance + fit.sigma**2 / sizes), None),
        to_effects @ linear(fit).coef,
        np.sqrt(linear(fit).uncertainty.variance(linear(fit).basis.coordinates(to_effects))),
    ]
    names = ["intra", "intra_se", "inter", "inter_se", "combined", "combined_se"]
    return noted(pd.DataFrame(np.transpose(columns), factors[0].levels, names), f"Effects of {factors[0].name}")
