"""Collinearity, criteria of fit, the data of diagnostic plots, and a report that flags rows."""

import numpy as np
import pandas as pd

from .._errors import LmxError, listing, suggestion, warn
from ..formula._labels import position_of
from ..models.core._analysis_parts import SumsOfSquares
from ..models.core._fit import Fit
from ..models.core._linear_part import Linear, linear
from ..models.core._part import optional_part, part_of
from ..models.families._part import Generalised
from ..models.linear._lm import LinearFit
from ..printing._render import number
from ..printing._results import NotedTable, noted
from ._influence import dfbetas, influence


def _refuse_aliased(fit: Fit, function: str) -> None:
    part_of(fit, Linear, function)
    if fit.aliased:
        raise LmxError(
            f"{function} is infinite, as {listing(fit.aliased)} depends exactly on earlier columns. Remove it first."
        )


def vif(fit: Fit) -> pd.DataFrame:
    """Measure how much collinearity inflates each term's variance.

    Parameters
    ----------
    fit : Fit
        Of any kind.

    Returns
    -------
    DataFrame
        `vif` is Fox and Monette's generalised factor for a term of several columns. `adjusted` is vif^(1 / 2df),
        the inflation of a standard error, which compares across terms. An aliased column is named in a warning and left
        out, and a term that has no other gets infinity.

    Examples
    --------
    >>> lmx.vif(lmx.lm("mpg ~ wt + hp + disp", lmx.datasets.load("mtcars"))).vif.round(2).to_dict()
    {'wt': 4.84, 'hp': 2.74, 'disp': 7.32}
    """
    part = part_of(fit, Linear, "vif")
    if not part.design.formula.fixed.spans_constant:
        warn("The model has no intercept, so these inflation factors are about zero and not about the means.")
    is_slope = part.basis.kept & (np.arange(len(part.coef)) >= part.design.formula.fixed.intercept)
    root = part.basis.to_coef[is_slope]
    if not optional_part(fit, SumsOfSquares):
        root = root @ np.linalg.cholesky(part.uncertainty.classical.matrix)
    # The covariance of the slopes is L L', and its inverse K K'.
    lower = np.linalg.qr((root / np.linalg.norm(root, axis=1, keepdims=True)).T).R.T
    inverse, rows, position = np.linalg.inv(lower).T, {}, np.append(0, np.cumsum(is_slope))
    for name, columns in part.design.fixed.slices.items():
        own = slice(position[columns.start], position[columns.stop])
        if df := own.stop - own.start:
            value = np.exp(sum(2 * np.log(np.linalg.svdvals(matrix[own])).sum() for matrix in (lower, inverse)))
        rows[name] = (value, df, value ** (0.5 / df)) if df else (np.inf, 0, np.inf)
    table = pd.DataFrame(list(rows.values()), list(rows), ["vif", "df", "adjusted"], float)
    if not fit.aliased:
        return table
    note = f"{listing(fit.aliased)} is aliased: it depends exactly on earlier columns. The others are as without it."
    warn(note)
    return noted(table, "Variance inflation", [note])


def condition_indices(fit: Fit) -> pd.DataFrame:
    """Find Belsley's condition indices of the scaled, uncentred columns.

    Parameters
    ----------
    fit : Fit
        Of any kind.

    Returns
    -------
    DataFrame
        Each index, with each coefficient's share of variance. An index above 30 with two or more large shares marks
        a near dependence among those columns.

    Raises
    ------
    LmxError
        If a column is aliased.
    """
    _refuse_aliased(fit, "The largest condition index")
    _, values, vt = np.linalg.svd(linear(fit).basis.r / linear(fit).basis.scales)
    shares = (vt / values[:, None]) ** 2
    return pd.DataFrame(
        np.column_stack([values[:1] / values, shares / shares.sum(0)]), columns=["condition_index", *fit.coef.index]
    )


def added_variable(fit: LinearFit, column: str) -> pd.DataFrame:
    """Adjust one column and the response for all other columns.

    Parameters
    ----------
    fit : LinearFit
        From `lm`.
    column : str
        A coefficient's name.

    Returns
    -------
    DataFrame
        The adjusted column `x` and response `y`. The slope of `y` on `x` is the coefficient.

    Raises
    ------
    LmxError
        If the column is unknown or aliased.
    """
    part_of(fit, SumsOfSquares, "added_variable")
    coef = fit.coef.dropna()
    if column not in coef:
        raise LmxError(f"'{column}' is not an estimated coefficient. {suggestion(column, coef.index)}")
    direction = linear(fit).basis.to_coef[position_of(column, linear(fit).design.fixed.names, "column")]
    x = linear(fit).basis.coordinates(linear(fit).design.x) @ direction / (direction @ direction)
    return pd.DataFrame({"x": x, "y": linear(fit).residuals() + coef[column] * x}, linear(fit).design.index)


def partial_residuals(fit: Fit, term: str) -> pd.DataFrame:
    """Add a term's contribution back to the residuals.

    Parameters
    ----------
    fit : Fit
        Of any kind.
    term : str
        As the formula writes it, such as "a" or "a:b".

    Returns
    -------
    DataFrame
        The term's predictor `x`, its centred contribution `component`, and that plus the residual, `partial`.

    Raises
    ------
    LmxError
        If the model has no such term.
    """
    part_of(fit, Linear, "partial_residuals")
    design, slices = linear(fit).design, linear(fit).design.fixed.slices
    if term not in slices:
        raise LmxError(f"'{term}' is not a term of the model. {suggestion(term, slices)}")
    component = design.x[:, slices[term]] @ linear(fit).coef[slices[term]]
    component -= component.mean() * design.formula.fixed.intercept
    nodes = design.formula.fixed.terms[list(slices).index(term)]
    columns = {column for node in nodes for column in design.reads[node]}
    if len(nodes) == 1 and np.ndim(design.values[nodes[0]]) == 1:
        x = design.values[nodes[0]]
    else:
        x = design.column(columns.pop(), "x") if len(columns) == 1 else component
    generalised = optional_part(fit, Generalised)
    residuals = generalised.working_residuals() if generalised else linear(fit).residuals()
    return pd.DataFrame({"x": x, "component": component, "partial": component + residuals}, design.index)


def diagnose(fit: Fit) -> NotedTable:
    """List the rows that pass one of the usual cut-offs of leverage, residual or influence.

    Parameters
    ----------
    fit : Fit
        Of any kind.

    Returns
    -------
    NotedTable
        The most influential first, with the reasons in `flags` and the cut-offs in its `notes`.

    Examples
    --------
    >>> lmx.diagnose(lmx.lm("mpg ~ wt", lmx.datasets.load("mtcars"))).index[0]
    'Chrysler Imperial'
    """
    rows, n, p = influence(fit), fit.nobs, fit.rank
    table = pd.DataFrame(rows[["leverage", "studentized", "cooks_distance", "dffits"]])
    table["dfbetas"] = dfbetas(fit).abs().max(axis=1).to_numpy()
    rules = {
        "leverage": ("2p/n", 2 * table["leverage"].mean()),
        "studentized": ("3", 3.0),
        "cooks_distance": ("4/(n − p)", 4 / max(n - p, 1)),
        "dffits": ("2√(p/n)", 2 * np.sqrt(table["leverage"].mean())),
        "dfbetas": ("2/√n", 2 / np.sqrt(n)),
    }
    beyond = table.abs().to_numpy() > [limit for _, limit in rules.values()]
    flags = [", ".join(np.array(list(rules))[row]) for row in beyond[beyond.any(1)]]
    flagged = (
        table[beyond.any(1)].assign(flags=flags).sort_values("cooks_distance", ascending=False, na_position="first")
    )
    cutoffs = "; ".join(
        f"{name} {rule}" + (f" = {number(limit, 3)}" if rule != "3" else "") for name, (rule, limit) in rules.items()
    )
    return noted(flagged, f"{len(flagged):,} of {n:,} rows are flagged", [f"Cut-offs: {cutoffs}.", *rows.notes])
