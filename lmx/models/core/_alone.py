"""A refit that cannot be a lane, as a batch of one."""

from typing import Any

import numpy as np

from ..._errors import LmxError
from ...formula._design import Design
from ._analysis_parts import Refitting
from ._fit import Fit
from ._part import part_of
from ._resampling_parts import FAILED, OK, SINGULAR, Contrasts, Outcome


def try_refit(fit: Fit, design: Design) -> Any:
    """The fit of a design that has the same columns, or None if it fails."""
    try:
        own = part_of(fit, Refitting, "Refitting").in_silence(design)
    except LmxError:
        return None
    return own if own.converged else None


def outcome_of(fit: Fit, own: Any, functions: np.ndarray | None = None) -> Outcome:
    """In the terms of the parent `fit`. What the refit cannot estimate is NaN."""
    names, columns = fit._estimates().index, len(fit._coef)
    # Without its first level, a variance function would measure sigma and its ratios from another.
    if own is None or not own._estimates().index.equals(names):
        values, se, loglik, status = np.full(len(names), np.nan), np.full(columns, np.nan), np.nan, FAILED
    else:
        is_lost = ~own._basis.estimable(fit._basis.to_coef @ fit._basis.r)
        values, se, loglik = own._estimates().to_numpy(copy=True), np.where(is_lost, np.nan, own.se), own.loglik
        values[:columns][is_lost] = np.nan
        status = SINGULAR if is_lost.any() or getattr(own, "singular", False) else OK
    outcome = Outcome(values[None], se[None], np.array([loglik]), np.array([status], np.int8), np.ones(1))
    if functions is None:
        return outcome
    if status == FAILED:
        return outcome._replace(covariance=np.full((1, len(functions), len(functions)), np.nan))
    coordinates = own._basis.coordinates(functions @ fit._basis.r)
    return outcome._replace(covariance=(coordinates @ own._uncertainty.matrix @ coordinates.T)[None])


def contrasts_of(fit: Fit, own: Any, rows: np.ndarray) -> Contrasts:
    """Those of some functions of the parent's effects."""
    functions = rows @ fit._basis.r
    if own is None or not own._basis.estimable(functions).all():
        return Contrasts(*(np.full((1,) + (len(rows),) * axes, np.nan) for axes in (1, 2, 0)))
    coordinates, uncertainty = own._basis.coordinates(functions), own._uncertainty
    covariance = coordinates @ uncertainty.matrix @ coordinates.T
    return Contrasts((functions @ own._coef)[None], covariance[None], np.array([uncertainty.joint(coordinates)[1]]))
