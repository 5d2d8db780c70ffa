"""The group lasso, in which a factor or a spline enters whole."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import sparse

from ..._errors import LmxError, check_count, check_probability, listing
from ...formula._evaluate import Functions
from ...formula._labels import in_order_of, positions_of
from ...runtime._batches import Options
from ...runtime._devices import on_first_of, resolve_devices
from ...runtime._threads import one_blas_thread
from ..families._exponential import ExponentialFamily
from ..families._named import family_named
from ._certified_path import CertifiedPath, penalties, warn_if_short
from ._group_solver import GroupPath, GroupSolver
from ._path import tuning_values
from ._predictors import Predictors, predictors_of


@dataclass(frozen=True, repr=False, eq=False)
class GroupLassoPath(CertifiedPath):
    """What `group_lasso` returns."""

    maker: ClassVar[str] = "group_lasso"
    _solver: GroupSolver
    _names: pd.Index  # of the groups

    @property
    def groups(self) -> pd.Series:
        """Each column's group."""
        return pd.Series(self._names[self._solver.groups], self._predictors.names, name="group")

    @property
    def selected(self) -> pd.DataFrame:
        """Whether each group is in the model: a row for each penalty."""
        members = self._solver.groups[:, None] == np.arange(len(self._names))
        return pd.DataFrame((self._coef[:, 1:] != 0) @ members, self._values, self._names)

    @property
    def _family(self) -> ExponentialFamily | None:
        return None if self._solver.family.is_least_squares else self._solver.family

    @property
    def _needs_rows(self) -> bool:
        return True

    def _resolved(self, values: Any) -> "GroupLassoPath":
        return _fit(self._predictors, self._solver, self._names, values)

    def _solve_weighted(self, x: Any, offset: np.ndarray, weights: np.ndarray, options: Options) -> Any:
        """Each fold has columns of its own, so the folds take turns among the devices."""
        devices, solved = resolve_devices(options.devices), []
        for position, own in enumerate(weights):
            with np.errstate(all="ignore"), on_first_of(devices[position % len(devices) :]):
                solved.append(GroupPath(self._solver, x, self._predictors.y, offset, own).solve(self._lambdas, False))
        coef, gain = map(np.array, zip(*solved, strict=True))
        return coef, ~(gain <= self._tolerance)

    def _title(self) -> str:
        return "Group lasso" + (f", {self.family} family" if self._family else "")

    def _summary(self) -> dict[str, np.ndarray]:
        return {"groups": self.selected.sum(axis=1).to_numpy(), **super()._summary()}


@one_blas_thread()
def group_lasso(
    formula: Any,
    data: Any,
    groups: Any = None,
    lambdas: Any = None,
    *,
    family: str = "gaussian",
    weights: Any = None,
    penalty_factor: Any = None,
    contrasts: Any = None,
    functions: Functions | None = None,
    subset: Any = None,
    tol: float = 1e-9,
    max_iter: int = 100_000,
) -> GroupLassoPath:
    """Fit the group lasso, at many penalties.

    It minimises RSS / 2n + λ Σ √k ‖Xβ‖ / √n, where X is a group's centred columns and k their rank. So neither a
    factor's coding nor a column's units matter. In the other families the deviance stands for RSS.

    Parameters
    ----------
    formula : str or matrix
        As for `lm`; or the predictors X, as in `group_lasso(X, y, groups)`.
    data : table or array
        The table; or, after a matrix, the response.
    groups : list, Series or dict, optional
        A label for each column; or a dict from labels to lists of columns and terms. By default, and for what a dict
        leaves out, each term is a group.
    lambdas : float or array, optional
        The penalties. By default 100, from the smallest that zeroes everything.
    family : {"gaussian", "binomial", "poisson"}
        With its canonical link.
    weights : str or array, optional
        Each row's weight in RSS, and in the groups' norms. Their sum stands for n.
    penalty_factor : list or dict, optional
        Multiplies each group's penalty. Zero leaves a group free.
    contrasts, functions, subset, tol, max_iter
        As for `lasso`.

    Returns
    -------
    GroupLassoPath
        With coefficients in the data's units.

    Raises
    ------
    LmxError
        If X comes without `groups`, or is sparse; or a column is in two groups.

    Examples
    --------
    >>> path = lmx.group_lasso("mpg ~ factor(cyl) + factor(gear) + wt", lmx.datasets.load("mtcars"), lambdas=[1.0])
    >>> path.selected.iloc[0].to_dict()
    {'factor(cyl)': True, 'factor(gear)': False, 'wt': True}
    """
    check_probability("tol", tol)
    if sparse.issparse(formula):
        raise LmxError("group_lasso does not take a sparse matrix. Convert it with X.toarray(), or use lasso.")
    chosen = family_named(family, None, lambda kind: kind.takes_penalty)
    predictors = predictors_of(formula, data, weights, contrasts, functions, subset, "group_lasso", chosen)
    codes, names = pd.factorize(_labels(groups, predictors))
    solver = GroupSolver(chosen, codes, _factors(penalty_factor, list(names)), tol, check_count("max_iter", max_iter))
    return _fit(predictors, solver, pd.Index(list(names), name="group", tupleize_cols=False), lambdas)


def _labels(groups: Any, predictors: Predictors) -> pd.Series:
    """Each column's."""
    names, labels = predictors.names, pd.Series(predictors.names, dtype=object)
    for term, columns in predictors.terms.items():
        labels[columns] = term
    if groups is None and predictors.design is None:
        raise LmxError("A matrix has no terms, so groups must give a label for each column.")
    if groups is None:
        return labels
    if not isinstance(groups, Mapping):
        given = in_order_of(groups, names, "groups")
        if isinstance(given, str) or np.shape(given) != (len(names),) or any(map(pd.isna, given)):
            raise LmxError(f"groups needs a label for each of the {len(names)} columns: {listing(names)}.")
        return pd.Series(list(given), dtype=object)
    by_member = not any(map(np.ndim, groups.values())) and all(
        str(key) in [*names, *predictors.terms] for key in groups
    )
    pairs = groups.items() if by_member else ((each, label) for label, own in groups.items() for each in np.ravel(own))
    is_named = np.zeros(len(names), bool)
    for member, label in pairs:
        if is_named[columns := predictors.columns_named(member, "groups")].any():
            raise LmxError(f"groups holds '{member}' twice. Groups may not overlap.")
        labels[columns], is_named[columns] = label, True
    return labels


def _factors(given: Any, names: list[Any]) -> np.ndarray:
    factors = np.ones(len(names))
    if isinstance(given, Mapping | pd.Series):
        values = tuning_values("penalty_factor", [value for _, value in given.items()])
        factors[positions_of(list(given.keys()), names, "penalty_factor")] = values
    elif given is not None:
        factors = tuning_values("penalty_factor", given)
    if len(factors) != len(names) or not factors.any():
        raise LmxError(f"penalty_factor needs a value for each of the {len(names)} groups, and one that is positive.")
    return factors


def _fit(predictors: Predictors, solver: GroupSolver, names: pd.Index, lambdas: Any) -> GroupLassoPath:
    with np.errstate(all="ignore"):
        problem = GroupPath(solver, predictors.x, predictors.y, predictors.offset, predictors.weights)
        values = penalties(lambdas, problem.largest_penalty, predictors)
        coef, gap = problem.solve(values.to_numpy(), is_certified=True)
    warn_if_short(gap, solver.tolerance)
    return GroupLassoPath(True, predictors, values, coef, values.to_numpy(), gap, solver.tolerance, solver, names)
