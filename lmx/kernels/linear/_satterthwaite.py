"""Satterthwaite's degrees of freedom and the Wald test, from a criterion's second derivatives.

Fits use these on NumPy arrays, and simulated trials under `jit`.
"""

import functools
from typing import Any, NamedTuple

from ..algebra._arrays import items_first, namespace
from ..algebra._lapack import each_matrix
from ..algebra._types import Array, Float
from ..optimise._bfgs import Criterion
from ..optimise._lanes import Source, second_derivatives
from ._gaussian import Estimates

FLAT = 1e-7  # a curvature below this, in the units of `curvatures`, is none
_SAME_DF = 1e-8


def curvatures(x: Float[Array, " d"], hessian: Float[Array, "d d"]) -> tuple[Array, Array]:
    """The principal curvatures, rising, and their directions, measured against the size of each parameter."""
    xp = namespace(x, hessian)
    size = xp.sqrt(1 + x**2)
    values, directions = xp.linalg.eigh(hessian * xp.outer(size, size))
    return values, directions * size[:, None]


def standard_directions(values: Float[Array, " d"], directions: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """Independent directions of the parameters, one standard error long: S S' = 2 H⁻¹. Flat ones are zero."""
    xp = namespace(values)
    return directions * xp.where(values > FLAT, xp.sqrt(2 / xp.maximum(values, FLAT)), 0)


def covariance_slopes(estimates: Estimates, slopes: Estimates, directions: Array) -> Float[Array, "e p p"]:
    """How rss × (X'V⁻¹X)⁻¹, which is the coefficients' covariance times the df, moves along each direction."""
    changes = slopes.rss[:, None, None] * estimates.unscaled + estimates.rss * slopes.unscaled
    return namespace(changes).einsum("dij,de->eij", changes, directions)


def satterthwaite_df(variance: Float[Array, " n"], slopes: Float[Array, "e n"], scale_df: Any) -> Array:
    """2 v² / Var(v) for variances with these slopes, where the uncertainty of σ² alone would give `scale_df`."""
    xp = namespace(variance, slopes)
    relative = slopes / xp.maximum(variance, xp.finfo(variance.dtype).tiny)
    return 2 / ((relative**2).sum(0) + 2 / scale_df)


def joint_df(covariance: Float[Array, "q q"], slopes: Float[Array, "e q q"], scale_df: Any) -> Array:
    """The denominator df of F, matched to the mean of its independent t statistics (Fai and Cornelius)."""
    xp = namespace(covariance, slopes)
    variances, axes = xp.linalg.eigh(covariance)
    each = satterthwaite_df(variances, xp.einsum("ia,eij,ja->ea", axes, slopes, axes), scale_df)
    has_mean = each.min() > 2
    mean = (each / xp.where(has_mean, each - 2, 0.5)).sum()
    matched = xp.where(has_mean, 2 * mean / xp.maximum(mean - len(each), 1e-300), 2.0)
    return xp.where(each.max() - each.min() < _SAME_DF, each[0], matched)


def wald_statistic(covariance: Float[Array, "q q"], departures: Float[Array, " q"]) -> Array:
    """F, for estimates that lie `departures` from their hypothesis."""
    return departures @ namespace(covariance, departures).linalg.solve(covariance, departures) / len(departures)


class Hypothesis(NamedTuple):
    """The truth puts the functions `rows` of the effects `departures` from their null values."""

    rows: Float[Array, "q p"]
    departures: Float[Array, " q"]
    df: Float[Array, ""]  # rows less rank


def _covariance_and_df(
    rows: Array, df: Array, x: Array, estimates: Estimates, hessian: Array, slopes: Estimates
) -> tuple[Array, Array]:
    directions = standard_directions(*curvatures(x, hessian))
    covariance = rows @ estimates.unscaled @ rows.T * estimates.rss / df
    changes = rows @ covariance_slopes(estimates, slopes, directions) @ rows.T / df
    return covariance, joint_df(covariance, changes, df)


def contrast_covariances(
    criterion: Criterion, shared: tuple[Source, Any, Float[Array, "q p"]], items: tuple[Any, Array, Array]
) -> tuple[Array, Array]:
    """The covariance of some functions of the effects and their df, given each item, its optimum and σ's df."""
    (source, design, rows), (inputs, x, df) = shared, items
    derivatives = second_derivatives(criterion, x.T, design, source.data(design, inputs)[0])
    return each_matrix(functools.partial(_covariance_and_df, rows), df, x, *items_first(derivatives))


def trial_statistics(
    criterion: Criterion, shared: tuple[Source, Any, Hypothesis], items: tuple[Array, Float[Array, "b d"]]
) -> tuple[Array, Array]:
    """F and its denominator df for trials drawn at β = 0, given each one's number and its optimum."""
    source, design, (rows, departures, df) = shared
    numbers, x = items
    data, _ = source.data(design, numbers)

    def test(x: Array, estimates: Estimates, hessian: Array, slopes: Estimates) -> tuple[Array, Array]:
        covariance, den_df = _covariance_and_df(rows, df, x, estimates, hessian, slopes)
        return wald_statistic(covariance, departures + rows @ estimates.beta), den_df

    return each_matrix(test, x, *items_first(second_derivatives(criterion, x.T, design, data)))
