"""The lasso and the elastic net."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import sparse

from ..._errors import LmxError, check_choice, check_count, check_flag, check_probability, suggestion, warn
from ...formula._evaluate import Functions
from ...formula._labels import says_nothing
from ...runtime._batches import Options
from ...runtime._devices import on_first_of
from ...runtime._threads import one_blas_thread
from ..families._family import Family
from ..families._named import family_named
from ._newton_solver import NewtonPath, NewtonSolver
from ._path import Path, tuning_values
from ._predictors import Predictors, predictors_of
from ._solvers import LassoSolver
from ._standardise import Scaling, Standardised, standardise


@dataclass(frozen=True, repr=False, eq=False)
class LassoPath(Path):
    """What `lasso` returns."""

    maker: ClassVar[str] = "lasso"
    _solver: Any  # a LassoSolver, or the subclass's NewtonSolver
    _problem: Any  # its Standardised problem
    _lambdas: np.ndarray
    _gap: np.ndarray

    @property
    def lambdas(self) -> np.ndarray:
        """The penalties; with `bounds`, those that solve the same problems."""
        return self._lambdas.copy()

    @property
    def l1_ratio(self) -> float:
        """The lasso's share of the penalty."""
        return self._solver.ratio

    @property
    def family(self) -> str:
        """The response's family."""
        return self._family.name if self._family else "gaussian"

    @property
    def gap(self) -> pd.Series:
        """The duality gaps, as shares of the objective with all penalised coefficients at zero."""
        return self._by_value(self._gap, "gap")

    @property
    def converged(self) -> pd.Series:
        """Whether each gap is within the tolerance."""
        return self._by_value(self._gap <= self._solver.tolerance, "converged")

    @property
    def nonzero(self) -> pd.Series:
        """The count of coefficients that are not zero, the intercept aside."""
        return self._by_value(np.count_nonzero(self._coef[:, 1:], axis=1), "nonzero")

    def _resolved(self, values: Any) -> "LassoPath":
        index = pd.Index(tuning_values(str(self._values.name), values), name=self._values.name)
        return _fit(self._predictors, self.standardize, self._solver, self._problem, index)

    @property
    def _scaling(self) -> Scaling:
        return self._problem.scaling

    def _solve_folds(self, problems: Standardised, options: Options) -> tuple[np.ndarray, np.ndarray]:
        _, coef, gap = _solve(replace(self._solver, options=options), problems, self._values)
        return coef, ~(gap <= self._solver.tolerance)

    def _title(self) -> str:
        return "Lasso" if self.l1_ratio == 1 else f"Elastic net (l1_ratio {self.l1_ratio:g})"

    def _summary(self) -> dict[str, np.ndarray]:
        return {"nonzero": self.nonzero.to_numpy(), "gap": self._gap}


@dataclass(frozen=True, repr=False, eq=False)
class _NewtonLassoPath(LassoPath):
    """For a family other than the normal, or a sparse X."""

    _solver: NewtonSolver

    @property
    def _family(self) -> Family | None:
        return None if self._solver.family.is_least_squares else self._solver.family

    @property
    def _needs_rows(self) -> bool:
        return True

    @property
    def _fold_doubles(self) -> float:
        return (len(self._values) + 30.0) * self._coef.shape[1] + 10.0 * self.nobs

    def _resolved(self, values: Any) -> LassoPath:
        return _fit_by_newton(self._predictors, self._solver, values)

    def _solve_weighted(self, x: Any, offset: np.ndarray, weights: np.ndarray, options: Options) -> Any:
        with np.errstate(all="ignore"), on_first_of(options.devices):
            problems = NewtonPath(self._solver, x, self._predictors.y, offset, weights, is_certified=False)
            coef, gain = problems.solve(self._lambdas, self._coef if x is self._predictors.x else None)
        return coef, ~(gain <= self._solver.tolerance)

    def _title(self) -> str:
        return super()._title() + (f", {self.family} family" if self._family else "")


@one_blas_thread()
def lasso(
    formula: Any,
    data: Any,
    lambdas: Any = None,
    l1_ratio: float = 1.0,
    solver: str = "auto",
    *,
    family: str = "gaussian",
    intercept: bool = True,
    bounds: Any = None,
    weights: Any = None,
    penalty_factor: Any = None,
    standardize: bool = True,
    contrasts: Any = None,
    functions: Functions | None = None,
    subset: Any = None,
    tol: float = 1e-9,
    max_iter: int = 100_000,
) -> LassoPath:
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
    l1_ratio : float
        From 0, which is ridge, to 1, which is the lasso.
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
    LassoPath
        With coefficients in the data's units.

    Raises
    ------
    LmxError
        If a penalty is negative. If `bounds` or `solver` comes with another family, a sparse X or no intercept.

    Examples
    --------
    >>> path = lmx.lasso("mpg ~ .", lmx.datasets.load("mtcars"), lambdas=[1.0])
    >>> [name for name, value in path.at(1.0).coef.items() if value]
    ['Intercept', 'cyl', 'hp', 'wt']
    """
    check_choice("solver", solver, ("auto", "coordinate", "proximal"))
    check_probability("tol", tol)
    standardize, intercept = check_flag("standardize", standardize), check_flag("intercept", intercept)
    if not isinstance(l1_ratio, numbers.Real) or not 0 <= float(l1_ratio) <= 1:
        raise LmxError(
            f"l1_ratio must be a number from 0 to 1, not {l1_ratio!r}. To compare several, cross-validate a list."
        )
    if bounds is not None and (lambdas is not None or l1_ratio != 1):
        raise LmxError("bounds replaces lambdas, and needs l1_ratio=1. Give one or the other.")
    chosen = family_named(family, None, lambda kind: kind.takes_penalty)
    predictors = predictors_of(formula, data, weights, contrasts, functions, subset, "lasso", chosen)
    factors = _penalty_factors(penalty_factor, predictors)
    if not chosen.is_least_squares or sparse.issparse(predictors.x):
        if bounds is not None or solver != "auto":
            raise LmxError("bounds and solver are for the normal family, with a dense X.")
        settings = float(l1_ratio), factors, standardize, intercept, tol
        return _fit_by_newton(predictors, NewtonSolver(chosen, *settings, check_count("max_iter", max_iter)), lambdas)
    driver = LassoSolver(float(l1_ratio), factors[factors > 0], solver, tol, check_count("max_iter", max_iter))
    scaling = Scaling(factors == 0, standardize, intercept)
    problem = standardise(predictors.x, predictors.y - predictors.offset, predictors.weights[None], scaling)
    if bounds is not None:
        values = pd.Index(tuning_values("bounds", bounds), name="bound")
    elif lambdas is not None:
        values = pd.Index(tuning_values("lambdas (the penalties)", lambdas), name="lambda")
    else:
        values = _default_penalties(driver.largest_penalty(problem.moments)[0], predictors)
    return _fit(predictors, standardize, driver, problem, values)


def _default_penalties(largest: float, predictors: Predictors) -> pd.Index:
    if not largest > 0:
        raise LmxError("No penalised column is correlated with the response, so there is no path. Is either constant?")
    return pd.Index(
        largest * np.geomspace(1, 1e-4 if predictors.n > len(predictors.names) else 1e-2, 100), name="lambda"
    )


def _penalty_factors(given: Any, predictors: Predictors) -> np.ndarray:
    names = predictors.names
    factors = np.ones(len(names))
    if isinstance(given, Mapping) or (isinstance(given, pd.Series) and not says_nothing(given.index, names)):
        terms = predictors.design.fixed.slices if predictors.design else {}
        places = {name: slice(j + 1, j + 2) for j, name in enumerate(names)} | terms
        # A term comes before its columns, so that a column's own factor stands.
        for key, value in sorted(given.items(), key=lambda item: item[0] not in terms):
            if (key := str(key)) not in places:
                raise LmxError(f"penalty_factor names '{key}', which is no column or term. {suggestion(key, places)}")
            own, values = factors[places[key].start - 1 : places[key].stop - 1], tuning_values("penalty_factor", value)
            if len(values) not in (1, len(own)):
                raise LmxError(f"penalty_factor gives {len(values)} values for the {len(own)} column(s) of '{key}'.")
            own[:] = values
    elif given is not None:
        factors = tuning_values("penalty_factor", given)
    if len(factors) != len(names) or not factors.any():
        raise LmxError(
            f"penalty_factor needs a value for each of the {len(names)} columns, at least one of them positive."
        )
    return factors


def _solve(solver: LassoSolver, problems: Standardised, values: pd.Index) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    lambdas = np.tile(values.to_numpy(), (len(problems.weight), 1))
    if values.name == "bound":
        lambdas = solver.penalties_for(problems.moments, values.to_numpy())
    beta, gap = solver.solve(problems.moments, lambdas)
    return lambdas, problems.coefficients(beta), gap


def _fit(
    predictors: Predictors, standardize: bool, solver: LassoSolver, problem: Standardised, values: pd.Index
) -> LassoPath:
    (lambdas,), (coef,), (gap,) = _solve(solver, problem, values)
    _warn_if_short(gap, solver.tolerance)
    return LassoPath(standardize, predictors, values, coef, solver, problem, lambdas, gap)


def _fit_by_newton(predictors: Predictors, solver: NewtonSolver, lambdas: Any) -> LassoPath:
    with np.errstate(all="ignore"):
        problem = NewtonPath(solver, predictors.x, predictors.y, predictors.offset, predictors.weights[None])
        if lambdas is None:
            values = _default_penalties(problem.largest_penalty(), predictors)
        else:
            values = pd.Index(tuning_values("lambdas (the penalties)", lambdas), name="lambda")
        (coef,), (gap,) = problem.solve(values.to_numpy())
    _warn_if_short(gap, solver.tolerance)
    return _NewtonLassoPath(solver.standardize, predictors, values, coef, solver, None, values.to_numpy(), gap)


def _warn_if_short(gap: np.ndarray, tolerance: float) -> None:
    if short := int(np.sum(~(gap <= tolerance))):
        warn(
            f"The solver stopped short at {short} of {len(gap)} penalties: the largest duality gap is {gap.max():.1e}, "
            f"against tol={tolerance:g}. Raise max_iter, or leave out the smallest penalties."
        )
