"""What deleting a row or a group would change, from the one factorisation."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import LmxError, listing
from ..formula._table import as_factor
from ..models.core._analysis_parts import Deletion, RandomEffects
from ..models.core._fit import Fit
from ..models.core._linear_part import linear
from ..models.core._part import optional_part, part_of
from ..models.core._resampling_parts import GroupDeletion
from ..models.linear._lm import FULL_LEVERAGE
from ..printing._results import NotedTable, noted
from ..runtime._batches import Options


class Deleted(NamedTuple):
    """For each row. A mixed model's variance ratios are held at their estimates."""

    leverage: np.ndarray
    residual_variance: np.ndarray  # 1 − leverage, or NaN where the row is fitted exactly
    residuals: np.ndarray  # weighted
    own_fit_change: np.ndarray
    sigma_without: np.ndarray


def deletion(model: Deletion) -> Deleted:
    """The common ground of the deletion statistics."""
    (leverage, residual_variance, residuals, pull), (sigma, df) = model.rows(), model.scale()
    residual_variance = np.where(residual_variance > 1 - FULL_LEVERAGE, residual_variance, np.nan)
    left = np.maximum(df * sigma**2 - residuals**2 / residual_variance, 0)
    return Deleted(leverage, residual_variance, residuals, pull, np.sqrt(left / (df - 1 if df > 1 else np.nan)))


def _leverage_note(fit: Fit, rows: Deleted) -> list[str]:
    exact = linear(fit).design.index[np.isnan(rows.residual_variance)]
    if not len(exact):
        return []
    return [f"NaN: row {listing(exact)} has leverage 1, so the fit passes through it whatever its value."]


def influence(fit: Fit, groups: Any = None, *, progress: bool | None = None) -> NotedTable:
    """Measure how much each row, or each group, sways a fit.

    Parameters
    ----------
    fit : Fit
        Of any kind.
    groups : str, optional
        A column. For any fit but `lm`'s, refit without each of its groups, as one batch.
    progress : bool, optional
        Whether to show a bar; by default, only in a long run.

    Returns
    -------
    NotedTable
        Each row's leverage, residuals, Cook's distance, DFFITS and covariance ratio, found with no refits. With
        `groups`, Cook's distance and the estimates without that group.

    Raises
    ------
    LmxError
        If there are fewer than three groups.

    Examples
    --------
    >>> rows = lmx.influence(lmx.lm("Volume ~ Girth + Height", lmx.datasets.load("trees")))
    >>> int(rows.cooks_distance.idxmax())
    30
    """
    if groups is not None:
        return _without_each_group(fit, groups, progress)
    model = part_of(fit, Deletion, "influence")
    rows = deletion(model)
    leverage, residual_variance, residuals, pull, sigma_without = rows
    on_coefficients = model.leverage_on_effects()
    with np.errstate(divide="ignore", invalid="ignore"):
        sigma, _ = model.scale()
        internal, external = (residuals / (each * np.sqrt(residual_variance)) for each in (sigma, sigma_without))
        standardized, studentized, pearson = model.own_statistics(sigma_without, residual_variance) or (
            internal,
            external,
            internal,
        )
        table = {
            "leverage": leverage,
            "standardized": standardized,
            "studentized": studentized,
            "cooks_distance": pearson**2 * on_coefficients / (residual_variance * fit.rank),
            "dffits": external * pull / np.sqrt(residual_variance),
            "covratio": (sigma_without / sigma) ** (2 * fit.rank) * (1 + on_coefficients / residual_variance),
        }
    if optional_part(fit, RandomEffects):
        table["scaled"] = residuals / fit.sigma
    return noted(pd.DataFrame(table, linear(fit).design.index), "Influence of each row", _leverage_note(fit, rows))


def dfbetas(fit: Fit) -> NotedTable:
    """Measure how far deleting each row lowers each coefficient, in standard errors.

    Parameters
    ----------
    fit : Fit
        Of any kind.

    Returns
    -------
    NotedTable
        Rows by coefficients. Aliased ones are left out.
    """
    model = part_of(fit, Deletion, "dfbetas")
    rows = deletion(model)
    sensitivity, unscaled = model.sensitivity()
    to_coef = linear(fit).basis.to_coef[linear(fit).basis.kept]
    changes = sensitivity @ (to_coef.T / np.sqrt(np.einsum("ij,jk,ik->i", to_coef, unscaled, to_coef)))
    with np.errstate(divide="ignore", invalid="ignore"):
        changes *= (rows.residuals / rows.residual_variance / rows.sigma_without)[:, None]
    table = pd.DataFrame(changes, linear(fit).design.index, fit.coef.dropna().index, copy=False)
    return noted(table, "DFBETAS", _leverage_note(fit, rows))


def _without_each_group(fit: Fit, groups: Any, progress: bool | None) -> NotedTable:
    model = part_of(fit, GroupDeletion, "influence with groups")
    own = {grouping.name: grouping for grouping in linear(fit).design.groupings}
    if isinstance(groups, str) and groups in own:
        codes, levels = own[groups].codes, own[groups].levels
    else:
        factor = as_factor(linear(fit).design.column(groups, "groups"), "groups")
        codes, levels = factor.codes, factor.categories
    if len(levels) < 3:
        raise LmxError(f"Leaving out one group needs at least three, not {len(levels)}.")
    part, estimates = linear(fit), model.without_each(codes, Options(progress))
    kept = part.basis.kept
    changes = np.linalg.inv(part.basis.to_coef[kept]) @ (estimates[:, : len(kept)] - part.coef)[:, kept].T
    cook = np.sum(changes * (np.linalg.inv(part.uncertainty.classical.matrix) @ changes), axis=0) / max(fit.rank, 1)
    table = pd.DataFrame(np.column_stack([cook, estimates]), levels, ["cooks_distance", *part.estimates().index])
    lost = table.index[table["cooks_distance"].isna()]
    notes = [f"NaN: the model cannot be estimated without {listing(lost)}."] if len(lost) else []
    return noted(table, "Estimates without each group", notes)
