"""Analysis of variance. Each term's hypothesis is what its columns add to certain others."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .._errors import LmxError, check_choice, listing, suggestion
from ..formula._groups import cell_codes
from ..formula._structure import centred_columns, empty_cells, factor_codes, is_margin
from ..formula._syntax import label
from ..models.core._analysis_parts import SumsOfSquares
from ..models.core._distributions import f_p_value, f_test
from ..models.core._fit import Fit
from ..models.core._linear_part import Linear, linear
from ..models.core._part import optional_part, part_of
from ..models.core._uncertainty import Asymptotic
from ..models.families._part import Generalised
from ..printing._results import NotedTable, noted
from ._hypothesis import mean_square, wald
from ._ratio_anova import by_likelihood_ratios
from ._spans import echelon, orthonormal

COLUMNS = ["df", "sum_sq", "mean_sq", "statistic", "den_df", "p_value"]
_TYPES = {1: 1, 2: 2, 3: 3, "I": 1, "II": 2, "III": 3}


class _TermHypothesis(NamedTuple):
    rows: np.ndarray  # functions of the effects that are zero under it
    df: int  # more than the rows where only a part can be tested


def _resolve_type(fit: Fit, given: int | str | None) -> int:
    if optional_part(given, Linear) is not None:
        raise LmxError("anova takes one fit. To test one fit against another, use compare(small, large).")
    check_choice("type", given, (None, *_TYPES))
    return _TYPES[given] if given else linear(fit).default_anova_type


def _metric(fit: Fit, kind: int, as_car: bool) -> np.ndarray:
    """Lower-order terms are adjusted for under the fit's covariance, as in car and nlme; lmerTest uses X'X."""
    if not (as_car or linear(fit).adjusts_by_covariance(kind)):
        return np.eye(fit.rank)
    values, vectors = np.linalg.eigh(linear(fit).uncertainty.matrix)
    if not values.max(initial=0) > 0:
        return np.eye(fit.rank)
    return (vectors / np.sqrt(np.maximum(values, 1e-12 * values[-1]))).T


def _added(columns: np.ndarray, own: slice, given: list[slice], intercept: bool) -> np.ndarray:
    """An orthonormal basis, in rows, of what the `own` columns add to the `given` ones and the intercept."""
    base = orthonormal(columns[:, : int(intercept)])
    columns = columns - base @ (base.T @ columns)
    others = orthonormal(np.hstack([columns[:, :0], *(columns[:, part] for part in given)]), base)
    return orthonormal(columns[:, own], np.hstack([base, others])).T


def term_hypotheses(fit: Fit, kind: int, as_car: bool = False) -> dict[str, _TermHypothesis]:
    """The hypothesis of each term that has any df."""
    design, basis = linear(fit).design, linear(fit).basis
    terms, slices, intercept = design.formula.fixed.terms, design.fixed.slices, design.formula.fixed.intercept
    metric, result = _metric(fit, kind, as_car), {}
    if kind == 1:
        sequential = np.linalg.qr(metric).R
        position = np.append(0, np.cumsum(basis.kept))
        found = {name: sequential[position[part.start] : position[part.stop]] for name, part in slices.items()}
        return {name: _TermHypothesis(rows, len(rows)) for name, rows in found.items() if len(rows)}
    columns = metric @ _without_constants(basis.r, intercept)
    centred, centred_slices = _centred_in_basis(fit) if kind == 3 else (columns, slices)
    labels = design.fixed.labels
    for term in terms:
        name = labels[term]
        given = [slices[labels[other]] for other in terms if other != term and not is_margin(term, other)]
        rows = _added(columns, slices[name], given, intercept) @ metric
        df = len(rows)
        if kind == 3:
            given = [part for other, part in centred_slices.items() if other != name]
            rows = _added(centred, centred_slices[name], given, intercept)
        if df:
            result[name] = _TermHypothesis(rows, max(df, len(rows)))
    return result


def _without_constants(columns: np.ndarray, intercept: bool) -> np.ndarray:
    """Take the intercept out of the other columns, and zero those of which only rounding is left."""
    result = columns.copy()
    if intercept:
        result[0, 1:] = 0
        result[:, np.linalg.norm(result, axis=0) <= 1e-13 * np.linalg.norm(columns, axis=0)] = 0
    return result


def _centred_in_basis(fit: Fit) -> tuple[np.ndarray, dict[str, slice]]:
    design = linear(fit).design
    if not design.fixed.factors:
        return _without_constants(linear(fit).basis.r, design.formula.fixed.intercept), design.fixed.slices
    x, slices = centred_columns(design)
    columns = (linear(fit).orthonormal() * np.sqrt(design.weights)[:, None]).T @ x
    if not np.allclose(np.sum(columns**2, axis=0), np.einsum("i,ij,ij->j", design.weights, x, x), rtol=1e-6):
        raise LmxError(
            "This model changes with the coding of its factors, so it has no type 3 table. Add the missing margins."
        )
    return _without_constants(columns, design.formula.fixed.intercept), slices


def anova(fit: Fit, type: int | str | None = None, ddf: str = "satterthwaite", *, test: str = "wald") -> NotedTable:
    """Test each term of a fit.

    Parameters
    ----------
    fit : Fit
        Of any kind.
    type : int, optional
        1, the default for `lm`, adds terms in order. 2 adjusts each for all that do not contain it. 3, the default
        otherwise, compares unweighted marginal means, whatever the coding, with covariates at zero.
    ddf : {"satterthwaite", "kenward-roger", "asymptotic"}
        How the df of a mixed or `gls` model are found. The second needs a fit by REML. The last gives z and χ² tests.
    test : {"wald", "lrt"}
        "lrt" refits without each term, and gives likelihood ratios.

    Returns
    -------
    NotedTable
        A row for each term, with F, or χ² where the dispersion is known. Its `notes` say what could not be tested.

    Raises
    ------
    LmxError
        If it is given two fits, which is the job of `compare`; or `test="lrt"` with a `ddf` or a robust fit.

    Examples
    --------
    >>> fit = lmx.lmer("plates ~ detergent + (1 | block)", lmx.datasets.load("detergent"))
    >>> lmx.anova(fit).statistic.round(2).tolist()
    [220.57]
    """
    part_of(fit, Linear, "anova")
    kind, uncertainty = _resolve_type(fit, type), linear(fit).uncertainty_by(ddf)
    check_choice("test", test, ("wald", "lrt"))
    if test == "lrt":
        if uncertainty is not linear(fit).uncertainty:
            raise LmxError("ddf is for Wald tests. Leave it out with test='lrt'.")
        if linear(fit).robust:
            raise LmxError("A likelihood ratio cannot use the robust covariance. Use test='wald'.")
        return by_likelihood_ratios(fit, kind, term_hypotheses(fit, kind))
    exact = optional_part(fit, SumsOfSquares)
    is_asymptotic = isinstance(uncertainty, Asymptotic)
    hypotheses, table, notes = term_hypotheses(fit, kind, as_car=is_asymptotic and kind == 2), {}, []
    for name, (rows, df) in hypotheses.items():
        statistic, den_df, _ = wald(uncertainty, rows, rows @ linear(fit).effects) if len(rows) else (np.nan, np.nan, 1)
        if len(rows) < df:
            cause = (
                f"the empty cell {cells}"
                if (cells := empty_cells(linear(fit).design))
                else f"the aliased {listing(fit.aliased)}"
            )
            notes.append(f"The type 3 hypothesis of {name} is untestable because of {cause}. Type 2 can be tested.")
            if len(rows):
                notes.append(repr(f_test("  Its testable part", statistic, len(rows), den_df)))
            table[name] = [df, *[np.nan] * 5]
            continue
        if exact:
            sum_sq = np.sum((np.linalg.qr(rows.T).Q.T @ linear(fit).effects) ** 2)
        else:
            sum_sq = df * mean_square(fit, uncertainty, rows, rows @ linear(fit).effects)
        table[name] = [df, sum_sq, sum_sq / df, statistic, den_df, f_p_value(statistic, df, den_df)]
    if absent := [name for name in linear(fit).design.fixed.slices if name not in hypotheses]:
        notes.append(f"No degrees of freedom are left for {listing(absent)}, which other terms account for.")
    labels, lines = list(table), list(table.values())
    if is_asymptotic or optional_part(fit, Generalised):
        return noted(
            without_squares(pd.DataFrame(lines, labels, COLUMNS, float)),
            f"Type {kind} Wald tests" + (f", with {name} covariance" if (name := linear(fit).robust or "") else ""),
            notes,
        )
    if exact:
        labels.append("Residual")
        lines.append([fit.df_resid, exact.rss, fit.sigma**2, np.nan, np.nan, np.nan])
        method = f", Wald tests with {exact.robust} covariance" if exact.robust else ""
    elif linear(fit).robust:
        method = f", Wald tests with {linear(fit).robust} covariance"
    else:
        method = f", {'Satterthwaite' if uncertainty is linear(fit).uncertainty else 'Kenward-Roger'} df"
    return noted(
        pd.DataFrame(lines, labels, COLUMNS, float),
        f"Type {kind} analysis of variance{method}",
        notes,
    )


def without_squares(table: pd.DataFrame) -> pd.DataFrame:
    """F tests for a model that has no sums of squares. Where the dispersion is known, they become χ² tests."""
    if np.isfinite(table["den_df"]).any():
        return table[["df", "statistic", "den_df", "p_value"]]
    return table.assign(statistic=table["statistic"] * table["df"])[["df", "statistic", "p_value"]]


def anova_hypothesis(fit: Fit, term: str, type: int | str | None = None, cells: bool = False) -> pd.DataFrame:
    """Show what a row of `anova` tests.

    Parameters
    ----------
    fit : Fit
        Of any kind.
    term : str
        The row.
    type : int, optional
        1, 2 or 3. As for `anova`.
    cells : bool
        Give contrasts among the means of the cells that have data, and not among the coefficients.

    Returns
    -------
    DataFrame
        The matrix L of the hypothesis Lβ = 0, or of its testable part, in echelon form.

    Raises
    ------
    LmxError
        If no part of it can be tested, or `cells` is asked of a term with slopes.

    Examples
    --------
    >>> fit = lmx.lm("loss ~ time * temp", lmx.datasets.load("storage"))
    >>> lmx.anova_hypothesis(fit, "time", type=3, cells=True).round(6).to_numpy().tolist()
    [[1.0, 1.0, -1.0, -1.0]]
    """
    part_of(fit, Linear, "anova_hypothesis")
    hypotheses = term_hypotheses(fit, _resolve_type(fit, type))
    if term not in hypotheses:
        raise LmxError(f"'{term}' is not a row of the table. {suggestion(term, hypotheses)}")
    if not len(rows := hypotheses[term].rows):
        raise LmxError(f"No part of the hypothesis of {term} can be tested.")
    if cells:
        return _in_cell_means(fit, term, rows)
    return pd.DataFrame(
        echelon(rows @ linear(fit).basis.r, linear(fit).basis.scales), columns=linear(fit).design.fixed.names
    )


def _in_cell_means(fit: Fit, term: str, rows: np.ndarray) -> pd.DataFrame:
    design, codes = linear(fit).design, factor_codes(linear(fit).design)
    if not codes:
        raise LmxError("The model has no factors, so it has no cells.")
    cells = cell_codes(list(codes.values()))
    first, sizes = np.unique(cells, return_index=True)[1], np.bincount(cells, design.weights)
    values = {node: value[first] for node, value in design.values.items()}
    for node in design.fixed.widths:
        values[node] = np.broadcast_to(np.mean(design.values[node], axis=0), values[node].shape)
    means = linear(fit).basis.coordinates(design.fixed.matrix(values, len(first)))
    contrasts = np.linalg.lstsq(means.T * np.sqrt(sizes), rows.T, rcond=1e-10)[0].T * np.sqrt(sizes)
    if not np.allclose(contrasts @ means, rows, atol=1e-7 * np.abs(rows).max()):
        raise LmxError(f"The hypothesis of {term} involves slopes, so it is not one about cell means. Use cells=False.")
    labels = pd.MultiIndex.from_arrays(
        [np.asarray(values[node]) for node in codes], names=[label(node) for node in codes]
    )
    return pd.DataFrame(echelon(contrasts, np.ones(len(first))), columns=labels)
