"""What deleting a row or a group would change, from the one factorisation."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import LmxError, listing
from ..formula._table import as_factor
from ..models._fit import Fit, require_fit
from ..models._lm import FULL_LEVERAGE, LinearFit
from ..models.mixed._fit import MixedFit
from ..report._results import NotedTable, noted
from ..resampling._engine import Options
from ..resampling._mixed_folds import VariantFit, refit_variants


class Deletion(NamedTuple):
    """For each row. A mixed model's variance ratios are held at their estimates."""

    leverage: np.ndarray
    room: np.ndarray  # 1 − leverage, or NaN where the row is fitted exactly
    residuals: np.ndarray  # weighted
    sigma_without: np.ndarray


def deletion(fit: Fit, function: str) -> Deletion:
    """The common ground of the deletion statistics."""
    require_fit(fit, function, LinearFit, MixedFit)
    assert isinstance(fit, LinearFit | MixedFit)
    leverage, residuals = fit._leverage, fit._residuals() * np.sqrt(fit._design.weights)
    room, df = np.where(leverage < FULL_LEVERAGE, 1 - leverage, np.nan), fit._uncertainty.scale_df
    left = np.maximum(df * fit.sigma**2 - residuals**2 / room, 0)
    return Deletion(leverage, room, residuals, np.sqrt(left / (df - 1 if df > 1 else np.nan)))


def _levers(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """How the effects move with each weighted response, and their covariance over σ²."""
    if isinstance(fit, MixedFit):
        columns = fit._weighted_columns()
        inverse = fit._henderson.solve(np.eye(columns.shape[1], fit.rank, fit.rank - columns.shape[1]))
        return columns @ inverse, inverse[len(inverse) - fit.rank :]
    return fit._orthonormal(), np.eye(fit.rank)


def _leverage_note(fit: Fit, rows: Deletion) -> list[str]:
    exact = fit._design.index[np.isnan(rows.room)]
    return [f"NaN: row {listing(exact)} has leverage 1, so the fit passes through it whatever its value."] * bool(
        len(exact)
    )


def influence(fit: Fit, groups: Any = None, *, progress: bool | None = None) -> NotedTable:
    """Each row's leverage, residuals, Cook's distance, DFFITS and covariance ratio, with no refits.

    For a mixed model, `groups` (a column) instead refits without each group, as one batch: the table
    then holds Cook's distance and the estimates without that group.

    >>> rows = lmx.influence(lmx.lm("Volume ~ Girth + Height", lmx.datasets.load("trees")))
    >>> int(rows.cooks_distance.idxmax())
    30
    """
    if groups is not None:
        require_fit(fit, "influence with groups", MixedFit)
        assert isinstance(fit, MixedFit)
        return _without_each_group(fit, groups, progress)
    rows = deletion(fit, "influence")
    (leverage, room, residuals, sigma_without), on_coefficients = rows, rows.leverage
    if isinstance(fit, MixedFit):
        levers, unscaled = _levers(fit)
        on_coefficients = np.einsum("ij,ji->i", levers, np.linalg.solve(unscaled, levers.T))
    with np.errstate(divide="ignore", invalid="ignore"):
        standardized, studentized = (residuals / (sigma * np.sqrt(room)) for sigma in (fit.sigma, sigma_without))
        table = {
            "leverage": leverage,
            "standardized": standardized,
            "studentized": studentized,
            "cooks_distance": standardized**2 * on_coefficients / (room * fit.rank),
            "dffits": studentized * np.sqrt(leverage / room),
            "covratio": (sigma_without / fit.sigma) ** (2 * fit.rank) * (1 + on_coefficients / room),
        }
    if isinstance(fit, MixedFit):
        table["scaled"] = residuals / fit.sigma
    return noted(pd.DataFrame(table, fit._design.index), "Influence of each row", _leverage_note(fit, rows))


def dfbetas(fit: Fit) -> NotedTable:
    """How far deleting each row lowers each coefficient, in standard errors. Aliased ones are left out."""
    rows = deletion(fit, "dfbetas")
    (levers, unscaled), to_coef = _levers(fit), fit._basis.to_coef[fit._basis.kept]
    changes = levers @ (to_coef.T / np.sqrt(np.einsum("ij,jk,ik->i", to_coef, unscaled, to_coef)))
    with np.errstate(divide="ignore", invalid="ignore"):
        changes *= (rows.residuals / rows.room / rows.sigma_without)[:, None]
    table = pd.DataFrame(changes, fit._design.index, fit.coef.dropna().index, copy=False)
    return noted(table, "DFBETAS", _leverage_note(fit, rows))


def _without_each_group(fit: MixedFit, groups: Any, progress: bool | None) -> NotedTable:
    own = {grouping.name: grouping for grouping in fit._design.groupings}
    if isinstance(groups, str) and groups in own:
        codes, levels = own[groups].codes, own[groups].levels
    else:
        factor = as_factor(fit._design.column(groups, "groups"), "groups")
        codes, levels = factor.codes, factor.categories
    if len(levels) < 3:
        raise LmxError(f"Leaving out one group needs at least three, not {len(levels)}.")
    to_coef, kept = fit._basis.to_coef[fit._basis.kept], fit._basis.kept
    precision = np.linalg.inv(fit._uncertainty.matrix)

    def describe(refit: VariantFit) -> np.ndarray:
        change = np.linalg.solve(to_coef, (refit.coef - fit._coef)[kept])
        whole = refit.converged and np.array_equal(refit.regression.basis.kept, kept)
        components = refit.parameters.components(refit.x, np.array(refit.sigma))
        row = [
            change @ precision @ change / max(fit.rank, 1),
            *np.where(kept, refit.coef, np.nan),
            *components,
            refit.sigma,
        ]
        return np.array(row) if whole else np.full(len(row), np.nan)

    rows = refit_variants(fit, len(levels), lambda group: (fit._design, codes != group), describe, Options(progress))
    table = pd.DataFrame(rows, levels, ["cooks_distance", *fit._estimates().index])
    lost = table.index[table.iloc[:, -1].isna()]
    notes = [f"NaN: the model cannot be estimated without {listing(lost)}."] * bool(len(lost))
    return noted(table, "Estimates without each group", notes)
