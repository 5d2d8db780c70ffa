"""A lasso's path, and a grid of them for several mixing ratios."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import sparse

from ..._errors import LmxError, listing
from ...runtime._batches import Options
from ...runtime._devices import on_first_of
from ..families._exponential import ExponentialFamily
from ._certified_path import CertifiedPath, penalties, warn_if_short
from ._newton_solver import NewtonPath, NewtonSolver
from ._path import PathPoint, tuning_values
from ._predictors import Predictors
from ._solvers import LassoSolver
from ._standardise import Scaling, Standardised

_FEW_ROWS = 512  # active sets then make such small calls that a second thread costs up to 1.8 times the time


@dataclass(frozen=True, repr=False, eq=False)
class LassoPath(CertifiedPath):
    """What `lasso` returns."""

    maker: ClassVar[str] = "lasso"
    _solver: Any  # a LassoSolver, or the subclass's NewtonSolver
    _problem: Any  # its Standardised problem

    @property
    def l1_ratio(self) -> float:
        """The lasso's share of the penalty."""
        return self._solver.ratio

    def _resolved(self, values: Any) -> "LassoPath":
        index = pd.Index(tuning_values(str(self._values.name), values), name=self._values.name)
        return fit_by_moments(self._predictors, self.standardize, [self._solver], self._problem, [index])[0]

    @property
    def _scaling(self) -> Scaling:
        return self._problem.scaling

    def _solve_folds(self, problems: Standardised, options: Options) -> tuple[np.ndarray, np.ndarray]:
        return _solve_folds([self], problems, options)

    def _title(self) -> str:
        return "Lasso" if self.l1_ratio == 1 else f"Elastic net (l1_ratio {self.l1_ratio:g})"


@dataclass(frozen=True, repr=False, eq=False)
class NewtonLassoPath(LassoPath):
    """For a family other than the normal, limits, a sparse X, or a wide elastic net."""

    _solver: NewtonSolver

    @property
    def _family(self) -> ExponentialFamily | None:
        return None if self._solver.family.is_least_squares else self._solver.family

    @property
    def _needs_rows(self) -> bool:
        return True

    @property
    def _suits_threads(self) -> bool:
        return self.nobs > _FEW_ROWS or sparse.issparse(self._predictors.x)

    @property
    def _fold_doubles(self) -> float:
        return (len(self._values) + 30.0) * self._coef.shape[1] + 10.0 * self.nobs

    def _resolved(self, values: Any) -> LassoPath:
        return fit_by_newton(self._predictors, self._solver, values)

    def _solve_weighted(self, x: Any, offset: np.ndarray, weights: np.ndarray, options: Options) -> Any:
        with np.errstate(all="ignore"), on_first_of(options.devices):
            problems = NewtonPath(self._solver, x, self._predictors.y, offset, weights, is_certified=False)
            coef, gain = problems.solve(self._lambdas, self._coef if x is self._predictors.x else None)
        return coef, ~(gain <= self._solver.tolerance)

    def _title(self) -> str:
        return super()._title() + (f", {self.family} family" if self._family else "")


@dataclass(frozen=True, repr=False, eq=False)
class LassoGrid(CertifiedPath):
    """What `lasso` returns for several mixing ratios. Its rows are pairs of a ratio and a penalty.

    `grid[ratio]` is that ratio's own `LassoPath`.
    """

    maker: ClassVar[str] = "lasso"
    _paths: tuple[LassoPath, ...]

    @classmethod
    def _of(cls, paths: Sequence[LassoPath]) -> "LassoGrid":
        pairs = [(path.l1_ratio, value) for path in paths for value in path._values]
        values, first = pd.MultiIndex.from_tuples(pairs, names=["l1_ratio", "lambda"]), paths[0]
        coef, lambdas, gap = (
            np.concatenate([getattr(each, name) for each in paths]) for name in ("_coef", "_lambdas", "_gap")
        )
        return cls(first.standardize, first._predictors, values, coef, lambdas, gap, first._tolerance, tuple(paths))

    @property
    def l1_ratio(self) -> list[float]:
        """The lasso's shares of the penalty."""
        return [path.l1_ratio for path in self._paths]

    def __getitem__(self, ratio: float) -> LassoPath:
        if ratio not in self.l1_ratio:
            raise LmxError(f"The grid has the ratios {listing(self.l1_ratio)}, and not {ratio!r}.")
        return self._paths[self.l1_ratio.index(ratio)]

    def at(self, value: Any) -> PathPoint:
        """Solve at one pair, such as a cross-validation's `best`.

        Parameters
        ----------
        value : tuple
            One of the grid's ratios, and any penalty.

        Returns
        -------
        PathPoint
            The exact fit there.
        """
        if np.shape(value) != (2,):
            raise LmxError("A grid's at takes a pair: (l1_ratio, lambda).")
        return self[value[0]].at(value[1])

    @property
    def _family(self) -> ExponentialFamily | None:
        return self._paths[0]._family

    @property
    def _needs_rows(self) -> bool:
        return any(path._needs_rows for path in self._paths)

    @property
    def _suits_threads(self) -> bool:
        return all(path._suits_threads for path in self._paths)

    @property
    def _fold_doubles(self) -> float:
        return sum(path._fold_doubles for path in self._paths)

    @property
    def _scaling(self) -> Scaling:
        return self._paths[0]._scaling

    def _complexity(self) -> np.ndarray:
        return -self._lambdas

    def _solve_folds(self, problems: Standardised, options: Options) -> tuple[np.ndarray, np.ndarray]:
        return _solve_folds(self._paths, problems, options)

    def _solve_weighted(self, x: Any, offset: np.ndarray, weights: np.ndarray, options: Options) -> Any:
        if not self._needs_rows:
            return super()._solve_weighted(x, offset, weights, options)
        solved = [path._solve_weighted(x, offset, weights, options) for path in self._paths]
        return tuple(np.concatenate(parts, axis=1) for parts in zip(*solved, strict=True))

    def _title(self) -> str:
        return f"Elastic nets (l1_ratio {listing(f'{ratio:g}' for ratio in self.l1_ratio)})"


def _solve(solvers: Sequence[LassoSolver], problems: Standardised, grids: Sequence[pd.Index]) -> list[tuple[Any, ...]]:
    """Each one's penalties, coefficients and gaps. A ratio's path starts from that of the next larger."""
    solved, beta = {}, None
    for position in np.argsort([-solver.ratio for solver in solvers]):
        solver, values = solvers[position], grids[position]
        lambdas = np.tile(values.to_numpy(), (len(problems.weight), 1))
        if values.name == "bound":
            lambdas = solver.penalties_for(problems.moments, values.to_numpy())
        beta, gap = solver.solve(problems.moments, lambdas, beta)
        solved[position] = lambdas, problems.coefficients(beta), gap
    return [solved[position] for position in range(len(solvers))]


def _solve_folds(paths: Sequence[LassoPath], problems: Standardised, options: Options) -> tuple[np.ndarray, np.ndarray]:
    solvers = [replace(path._solver, options=options) for path in paths]
    _, coef, gaps = zip(*_solve(solvers, problems, [path._values for path in paths]), strict=True)
    return coef[0] if len(coef) == 1 else np.concatenate(coef, axis=1), ~(np.hstack(gaps) <= paths[0]._tolerance)


def fit_by_moments(
    predictors: Predictors, standardize: bool, solvers: list[LassoSolver], problem: Standardised, grids: list[pd.Index]
) -> list[LassoPath]:
    """A path for each solver, at its own values."""
    paths = []
    for solver, values, (lambdas, coef, gap) in zip(solvers, grids, _solve(solvers, problem, grids), strict=True):
        warn_if_short(gap[0], solver.tolerance)
        certified = coef[0], lambdas[0], gap[0], solver.tolerance
        paths.append(LassoPath(standardize, predictors, values, *certified, solver, problem))
    return paths


def fit_by_newton(predictors: Predictors, solver: NewtonSolver, lambdas: Any) -> LassoPath:
    """At the given penalties, or else the default ones."""
    with np.errstate(all="ignore"):
        problem = NewtonPath(solver, predictors.x, predictors.y, predictors.offset, predictors.weights[None])
        values = penalties(lambdas, problem.largest_penalty, predictors)
        (coef,), (gap,) = problem.solve(values.to_numpy())
    warn_if_short(gap, solver.tolerance)
    certified = coef, values.to_numpy(), gap, solver.tolerance
    return NewtonLassoPath(solver.standardize, predictors, values, *certified, solver, None)
