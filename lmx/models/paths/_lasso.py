"""The lasso and the elastic net."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._errors import LmxError, check_choice, check_count, check_flag, check_probability
from ...formula._evaluate import Functions
from ...formula._labels import says_nothing
from ...runtime._batches import Options
from ...runtime._threads import one_blas_thread
from ..families._named import family_named
from ._certified_path import penalties
from ._lasso_path import LassoGrid, fit_by_moments, fit_by_newton
from ._newton_solver import NewtonSolver
from ._path import tuning_values
from ._predictors import Predictors, predictors_of
from ._solvers import LassoSolver
from ._standardise import Scaling, Standardised, is_wide, standardise

_LEAST_SPARSE = 0.05  # a mixing ratio, below which so many columns are in use that proximal steps beat factorising


@one_blas_thread()
def lasso(
    formula: Any,
    data: Any,
    lambdas: Any = None,
    l1_ratio: Any = 1.0,
    solver: str = "auto",
    *,
    family: str = "gaussian",
    intercept: bool = True,
    bounds: Any = None,
    weights: Any = None,
    penalty_factor: Any = None,
    lower: Any = None,
    upper: Any = None,
    standardize: bool = True,
    contrasts: Any = None,
    functions: Functions | None = None,
    subset: Any = None,
    tol: float = 1e-9,
    max_iter: int = 100_000,
) -> Any:
    """Fit the lasso or the elastic net, at many penalties.

    It minimises RSS / 2n + λ (a ‖β‖₁ + (1 − a) ‖β‖² / 2), where a is `l1_ratio`. In the other families the deviance
    stands for RSS.

    Parameters
    ----------
    formula : str or matrix
        As for `lm`; or the predictors X, dense or SciPy sparse, as in `lasso(X, y)`.
    data : table or array
        The table; or, after a matrix, the response.
    lambdas : float or array, optional
        The penalties. By default 100, from the smallest that zeroes everything.
    l1_ratio : float or list of float
        From 0, which is ridge, to 1, which is the lasso. A list gives a path for each.
    solver : {"auto", "coordinate", "proximal"}
        All give the same solutions. "auto" follows the exact path where it can.
    family : {"gaussian", "binomial", "poisson"}
        With its canonical link.
    intercept : bool
        False fits none, and does not centre the columns.
    bounds : float or array, optional
        Solve ‖β‖₁ ≤ t for each of these t, in place of `lambdas`.
    weights : str or array, optional
        Each row's weight in RSS. Their sum stands for n.
    penalty_factor : list or dict, optional
        Multiplies each column's penalty; a dict goes by column or term. Zero leaves a column free.
    lower, upper : float, list or dict, optional
        Limits on the coefficients, in the data's units; a dict goes by column or term. They must allow zero, so
        `lower=0` forbids negative ones. The intercept has none.
    standardize : bool
        Whether the penalty acts on columns scaled to variance 1.
    contrasts : str, matrix or dict, optional
        The coding of all factors, or of each by name: "treatment", "last", "sum", "weighted_sum", "helmert" or
        "poly".
    functions : dict, optional
        Further functions that the formula may call, by name. Each must treat every row alone.
    subset : str or array, optional
        The rows to use: a condition such as "age > 8 & sex == 'f'", or a mask.
    tol : float
        The duality gap to reach, as a share of the objective at β = 0.
    max_iter : int
        The most iterations. A solution that is then short of `tol` gives a warning.

    Returns
    -------
    LassoPath or LassoGrid
        With coefficients in the data's units.

    Raises
    ------
    LmxError
        If a penalty is negative. If `bounds` or `solver` comes with another family, a sparse X or limits.

    Examples
    --------
    >>> path = lmx.lasso("mpg ~ .", lmx.datasets.load("mtcars"), lambdas=[1.0])
    >>> [name for name, value in path.at(1.0).coef.items() if value]
    ['Intercept', 'cyl', 'hp', 'wt']
    """
    check_choice("solver", solver, ("auto", "coordinate", "proximal"))
    check_probability("tol", tol)
    standardize, intercept = check_flag("standardize", standardize), check_flag("intercept", intercept)
    ratios, iterations = _ratios(l1_ratio), check_count("max_iter", max_iter)
    if bounds is not None and (lambdas is not None or ratios != [1] or np.ndim(l1_ratio)):
        raise LmxError("bounds replaces lambdas, and needs l1_ratio=1. Give one or the other.")
    chosen = family_named(family, None, lambda kind: kind.takes_penalty)
    predictors = predictors_of(formula, data, weights, contrasts, functions, subset, "lasso", chosen)
    factors, limits = _penalty_factors(penalty_factor, predictors), _limits(lower, upper, predictors)
    has_moments = chosen.is_least_squares and not sparse.issparse(predictors.x) and limits is None
    if not has_moments and (bounds is not None or solver != "auto"):
        raise LmxError("bounds and solver are for the normal family, with a dense X and no limits.")
    suits_faces = solver == "auto" and is_wide(predictors.x) and not Options().has_accelerator
    by_moments = [ratio for ratio in ratios if has_moments and not (suits_faces and _LEAST_SPARSE <= ratio < 1)]

    paths = {}
    if by_moments:
        solvers = [LassoSolver(ratio, factors[factors > 0], solver, tol, iterations) for ratio in by_moments]
        scaling = Scaling(factors == 0, standardize, intercept)
        problem = standardise(predictors.x, predictors.y - predictors.offset, predictors.weights[None], scaling)
        grids = [_grid(lambdas, bounds, each, problem, predictors) for each in solvers]
        paths = dict(zip(by_moments, fit_by_moments(predictors, standardize, solvers, problem, grids), strict=True))
    for ratio in set(ratios) - set(paths):
        newton = NewtonSolver(chosen, ratio, factors, standardize, intercept, tol, iterations, limits)
        paths[ratio] = fit_by_newton(predictors, newton, lambdas)
    return LassoGrid._of([paths[ratio] for ratio in ratios]) if np.ndim(l1_ratio) else paths[ratios[0]]


def _ratios(given: Any) -> list[float]:
    ratios = list(given) if np.ndim(given) == 1 else [given]
    if not ratios or not all(isinstance(ratio, numbers.Real) and 0 <= float(ratio) <= 1 for ratio in ratios):
        raise LmxError(f"l1_ratio must be a number from 0 to 1, or a list of them, not {given!r}.")
    if len(set(ratios)) < len(ratios):
        raise LmxError(f"l1_ratio holds a value twice: {given!r}.")
    return list(map(float, ratios))


def _grid(lambdas: Any, bounds: Any, solver: LassoSolver, problem: Standardised, predictors: Predictors) -> pd.Index:
    if bounds is not None:
        return pd.Index(tuning_values("bounds", bounds), name="bound")
    return penalties(lambdas, lambda: solver.largest_penalty(problem.moments)[0], predictors)


def _penalty_factors(given: Any, predictors: Predictors) -> np.ndarray:
    factors = tuning_values("penalty_factor", _by_column(given, 1.0, predictors, "penalty_factor"))
    if len(factors) != len(predictors.names) or not factors.any():
        count = len(predictors.names)
        raise LmxError(f"penalty_factor needs a value for each of the {count} columns, at least one of them positive.")
    return factors


def _limits(lower: Any, upper: Any, predictors: Predictors) -> np.ndarray | None:
    sides = [_by_column(lower, -np.inf, predictors, "lower"), _by_column(upper, np.inf, predictors, "upper")]
    if any(side.shape not in ((), (len(predictors.names),)) for side in sides):
        raise LmxError(f"lower and upper need one value, or one for each of the {len(predictors.names)} columns.")
    limits = np.array([np.resize(side, len(predictors.names)) for side in sides])
    if not np.all((limits[0] <= 0) & (limits[1] >= 0)):
        raise LmxError(
            "lower must not be above zero, nor upper below it: a path starts with every coefficient at zero."
        )
    return limits if np.isfinite(limits).any() else None


def _by_column(given: Any, default: float, predictors: Predictors, argument: str) -> np.ndarray:
    """From a dict by column or term, a value for each column. Anything else as it is."""

    def as_array(values: Any) -> np.ndarray:
        try:
            return np.array(values, float)
        except (TypeError, ValueError):
            raise LmxError(f"{argument} must be numbers, not {values!r}.") from None

    names, values = predictors.names, np.full(len(predictors.names), default)
    if not isinstance(given, Mapping) and not (isinstance(given, pd.Series) and not says_nothing(given.index, names)):
        return values if given is None else as_array(given)
    # A term comes before its columns, so that a column's own value stands.
    for key, value in sorted(given.items(), key=lambda item: item[0] not in predictors.terms):
        own, value = predictors.columns_named(key, argument), as_array(value)
        if value.size not in (1, len(own)):
            raise LmxError(f"{argument} gives {value.size} values for the {len(own)} column(s) of '{key}'.")
        values[own] = value
    return values
