"""A path as a record: its predictors, its problem, and any solutions that took a search."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ..._errors import quietly
from ...formula._record import design_record, table_from, table_record
from ...storage._values import Record
from ..families._named import FAMILIES, family_named
from ..paths._certified_path import CertifiedPath
from ..paths._group_lasso import GroupLassoPath
from ..paths._group_solver import GroupSolver
from ..paths._lasso_path import LassoGrid, LassoPath, NewtonLassoPath
from ..paths._newton_solver import NewtonSolver
from ..paths._path import PathPoint
from ..paths._pca import Components, decompose
from ..paths._predictors import Predictors
from ..paths._solvers import LassoSolver
from ..paths._spectral import ComponentsPath, RidgePath
from ..paths._standardise import Scaling, standardise
from ..paths._target_table import TargetTable
from ..paths._targets import RidgeTargets, TargetsPoint
from ._supplied import Supplied


def predictors_record(data: Predictors, columns: Sequence[str]) -> Record:
    """Those of a formula are its design's."""
    if data.design:
        return {"design": design_record(data.design, columns)}
    arrays = {name: getattr(data, name) for name in ("x", "y", "weights", "names", "has_names", "rows")}
    return arrays | {"table": table_record(data.table, columns)}


def predictors_from(record: Record, supplied: Supplied) -> Predictors:
    """The inverse."""
    if "design" in record:
        return Predictors.of_design(supplied.design(record["design"]))
    x, y, weights, names, rows = (record[name] for name in ("x", "y", "weights", "names", "rows"))
    table = table_from(record["table"])
    return Predictors(x, y, np.zeros(len(y)), weights, names, table, rows, None, record["has_names"])


def _family_record(family: Any) -> Record:
    return {"family": family.name, "own_family": FAMILIES.get(family.name) is not type(family)}


def _family_from(record: Record, supplied: Supplied) -> Any:
    return family_named(supplied.family(record["family"]) if record["own_family"] else record["family"], None)


def _solved(path: CertifiedPath, problem: Record) -> Record:
    settings = {"standardize": path.standardize, "tol": path._tolerance}
    solutions = {
        "values": path._values,
        "coef": sparse.csr_array(path._coef),
        "lambdas": path._lambdas,
        "gap": path._gap,
    }
    return {"problem": problem | settings, "computed": solutions}


def _solved_fields(record: Record, data: Predictors) -> tuple[Any, ...]:
    problem, found = record["problem"], record["computed"]
    solutions = found["values"], found["coef"].toarray(), found["lambdas"], found["gap"]
    return problem["standardize"], data, *solutions, problem["tol"]


def _lasso_record(path: LassoPath) -> Record:
    solver = path._solver
    problem = {"l1_ratio": solver.ratio, "max_iter": solver.iterations}
    if isinstance(solver, NewtonSolver):
        problem |= {"solver": "newton", "intercept": solver.intercept, "penalty_factor": solver.factors}
        return _solved(path, problem | {"limits": solver.limits} | _family_record(solver.family))
    is_free, _, intercept = path._scaling
    factors = np.zeros(len(is_free))
    factors[~is_free] = solver.factors
    return _solved(path, problem | {"solver": solver.name, "intercept": intercept, "penalty_factor": factors})


def _lasso_from(record: Record, data: Predictors, supplied: Supplied) -> LassoPath:
    problem, fields = record["problem"], _solved_fields(record, data)
    ratio, factors, stop = problem["l1_ratio"], problem["penalty_factor"], (problem["tol"], problem["max_iter"])
    scaling = Scaling(factors == 0, problem["standardize"], problem["intercept"])
    if problem["solver"] == "newton":
        newton = NewtonSolver(_family_from(problem, supplied), ratio, factors, *scaling[1:], *stop, problem["limits"])
        return NewtonLassoPath(*fields, newton, None)  # type: ignore[call-arg]
    moments = standardise(data.x, data.y - data.offset, data.weights[None], scaling)
    solver = LassoSolver(ratio, factors[factors > 0], problem["solver"], *stop)
    return LassoPath(*fields, solver, moments)  # type: ignore[call-arg]


def _group_lasso_record(path: GroupLassoPath) -> Record:
    solver = path._solver
    groups = {"groups": solver.groups, "group_names": path._names, "penalty_factor": solver.factors}
    return _solved(path, groups | {"max_iter": solver.iterations} | _family_record(solver.family))


def _group_lasso_from(record: Record, data: Predictors, supplied: Supplied) -> GroupLassoPath:
    problem = record["problem"]
    settings = (problem[name] for name in ("groups", "penalty_factor", "tol", "max_iter"))
    solver = GroupSolver(_family_from(problem, supplied), *settings)
    return GroupLassoPath(*_solved_fields(record, data), solver, problem["group_names"])  # type: ignore[call-arg]


def _without_predictors(result: Any) -> Record | None:
    match result:
        case LassoPath():
            return {"kind": "lasso"} | _lasso_record(result)
        case GroupLassoPath():
            return {"kind": "group_lasso"} | _group_lasso_record(result)
        case LassoGrid():
            return {"kind": "lasso grid", "paths": [_lasso_record(path) for path in result._paths]}
        case RidgePath() | ComponentsPath():
            return {"kind": result.maker, "standardize": result.standardize, "computed": {"values": result._values}}
        case RidgeTargets():
            targets = {"targets": result.targets, "y": result._table.checked(), "standardize": result.standardize}
            return {"kind": "ridge targets", "computed": {"values": result._values}} | targets
        case TargetsPoint():
            return {"kind": "targets point", "computed": {"value": result.value, "coef": result._coef}}
        case Components():
            return {"kind": "pca", "standardize": result.standardize}
    return None


def path_record(result: Any, columns: Sequence[str]) -> Record | None:
    """None for anything else."""
    if isinstance(result, PathPoint):
        return {"kind": "point", "path": path_record(result.path, columns), "chosen": result._chosen}
    record = _without_predictors(result)
    return record and record | {"predictors": predictors_record(result._predictors, columns)}


def path_from(record: Record, supplied: Supplied) -> Any:
    """Ridge and components take one decomposition, which is made again."""
    if (kind := record["kind"]) == "point":
        return PathPoint(path_from(record["path"], supplied), record["chosen"])
    data, computed = predictors_from(record["predictors"], supplied), record.get("computed", {})
    match kind:
        case "lasso":
            return _lasso_from(record, data, supplied)
        case "group_lasso":
            return _group_lasso_from(record, data, supplied)
        case "lasso grid":
            return LassoGrid._of([_lasso_from(path, data, supplied) for path in record["paths"]])
        case "targets point":
            return TargetsPoint(computed["value"], computed["coef"], data)
    pca = decompose(data, record["standardize"], least_ridge=0.0 if kind == "ridge targets" else None)
    if kind == "ridge targets":
        with quietly():
            targets = TargetTable.of(record["y"], record["targets"])
        return RidgeTargets(pca.standardize, data, targets, computed["values"], pca)
    spectral: dict[str, Any] = {"ridge": RidgePath, "pcr": ComponentsPath}
    return pca if kind == "pca" else spectral[kind]._fit(pca, computed["values"])
