"""Fit a generalised model by a search over all its parameters, with standard errors from their Hessian."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._errors import LmxError
from ...driver._single import Searcher
from ..core._model import Parameters
from ..core._uncertainty import Uncertainty
from ..random._grouped import random_part
from ..random._space import is_uneven
from ..random._terms import parametrise
from ._model import FamilyModel
from ._problem import LaplaceProblem, problem_about
from ._separation import LARGE_SD, NO_INFORMATION, separation_by_groups
from ._start import RoughStart, first_covariances, rough_start

_FEW_EFFECTS = 50  # so few can disagree about their variance, and give it two optima


def _first_guess(model: FamilyModel, rough: RoughStart, nodes: int) -> tuple[LaplaceProblem, np.ndarray]:
    design, covariances = model.design, None
    if design.groupings:
        terms = parametrise(design.groupings, rough.weights)
        covariances = terms, first_covariances(design, model.family, terms, rough)
    problem, x = problem_about(
        design, model.family, rough.basis, rough.effects, rough.guesses, rough.weights, covariances, nodes
    )
    if problem.covariances and sum(g.count * g.z.shape[1] for g in design.groupings) <= _FEW_EFFECTS:
        uneven = is_uneven(design.groupings, rough.weights, problem.parameters)
        problem = replace(problem, covariances=replace(problem.covariances, uneven=uneven))
    return problem, problem.lifted(x) if len(problem.squares) else x


def _at_given(
    model: FamilyModel, rough: RoughStart, nodes: int, given: Parameters
) -> tuple[LaplaceProblem, np.ndarray]:
    design, family, covariances = model.design, model.family, None
    family.require_possible(design.x @ given.coef + design.offset)
    if design.groupings:
        covariances = parametrise(design.groupings, rough.weights).at(given.varcomp, 1.0)
    effects = rough.basis.r @ given.coef
    problem, x = problem_about(design, family, rough.basis, effects, rough.guesses, rough.weights, covariances, nodes)
    return problem, problem.point(x[: problem.variances], model.own.of_reported(given.varcomp))


def searched_fields(model: FamilyModel, nodes: int, given: Parameters | None, search: Searcher) -> dict[str, Any]:
    """Those of a `SearchedFit`."""
    design, family, rough = model.design, model.family, rough_start(model.design, model.family)
    first, start = _at_given(model, rough, nodes, given) if given else _first_guess(model, rough, nodes)
    kernel = first.kernel_design(is_batch=False, order=2)
    problem, optimum = search(first.task(kernel), first.own_response(kernel, False), start)
    assert isinstance(problem, LaplaceProblem)
    if not np.isfinite(optimum.value):
        cause = f": {model.NO_MODE}" if design.groupings and not family.is_log_concave else ""
        raise LmxError(
            f"The likelihood of '{design.text}' has no finite optimum{cause}. Try another link, or simplify it."
        )
    x, groupings, eta = optimum.x, design.groupings, problem.predictor(optimum.x)
    if groupings:
        modes = problem.random_effects(x, optimum.estimates.u)
        eta = eta + random_part([g.z for g in groupings], [g.codes for g in groupings], modes)
    separation, is_infinite = rough.separation, np.zeros(len(problem.own.names), bool)
    if not family.is_exponential and optimum.converged:
        separation, is_infinite = problem.unbounded(x, optimum.open_directions)
    if separation is None and problem.group_sd(x) > LARGE_SD:
        separation = separation_by_groups(family, design.y, eta, design.weights > 0, rough.basis.rank)
    root, own = problem.to_effects @ optimum.covariance_root[problem.first_effect :], problem.own_at(problem.snapped(x))
    covariance = root @ root.T
    if separation:
        covariance += NO_INFORMATION * separation.directions @ separation.directions.T
    return {
        "_model": model,
        "_basis": rough.basis,
        "_coef": rough.basis.to_coef @ problem.effects(x),
        "_effects": problem.effects(x),
        "_uncertainty": Uncertainty(covariance, np.inf),
        "sigma": float(np.sqrt(own[0])) if family.has_dispersion else 1.0,
        "loglik": -optimum.value / 2,
        "converged": optimum.converged and not separation,
        "_eta": eta,
        "_own": own,
        "_separation": separation,
        "_problem": problem,
        "_optimum": optimum,
        "_is_infinite": is_infinite,
    }
