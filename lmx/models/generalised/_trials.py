"""Simulated trials of a generalised model that has not been fitted: draw, refit and test each one."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..._errors import LmxError, check_positive, listing
from ...formula._design import Design
from ...kernels.linear._satterthwaite import Hypothesis
from ...runtime._batches import Options
from ...runtime._jobs import Job
from ..core._basis import Basis
from ..core._distributions import f_p_value
from ..families._exponential import ExponentialFamily
from ..random._assumed import assumed_values
from ..random._terms import parametrise
from ._glmer import check_random_terms
from ._problem import problem_about
from ._refits import LaplaceRefits, family_rows
from ._start import guesses_at


def assumed_phi(family: ExponentialFamily, assumed: dict[str, float], sigma: float | None) -> float:
    """The family's own parameter, from `sigma` or from a shape, which is taken out of `assumed`."""
    if not family.has_likelihood:
        raise LmxError(f"The {family.name} family has no distribution to draw trials from.")
    if family.has_dispersion:
        return check_positive("sigma", 1.0 if sigma is None else sigma) ** 2
    if sigma is not None:
        raise LmxError(f"The {family.name} family has no sigma. Leave it out.")
    if not family.parameters:
        return 1.0
    (own,) = family.parameters
    if own.name not in assumed:
        raise LmxError(f"varcomp needs a value for the {family.name.replace('_', ' ')}'s {own.name}.")
    return check_positive(own.name, assumed.pop(own.name)) ** (1 / own.power)


def generalised_trials(
    design: Design,
    family: ExponentialFamily,
    basis: Basis,
    hypothesis: Hypothesis,
    assumed: Mapping[str, float],
    phi: float,
    key: np.ndarray,
    options: Options,
    nodes: int = 1,
) -> Job:
    """Gives each trial's Wald p-value, NaN if its fit failed, and whether it is singular. `design.y` is the true η."""
    eta, covariances = design.y, None
    family.require_possible(eta)
    design = replace(design, y=family.mean(eta), has_trials=family.has_trials)
    weights = design.weights * family.working_weights(eta, phi) / (phi if family.has_dispersion else 1)
    if design.groupings:
        check_random_terms(design, family, nodes)
        parameters = parametrise(design.groupings, weights)
        covariances = parameters.at(assumed_values(parameters, design, assumed), 1.0)
    elif assumed:
        raise LmxError(f"varcomp names {listing(assumed)}, but the formula has no random term.")
    effects = (design.weights * (eta - design.offset)) @ basis.coordinates(design.x)
    problem, truth = problem_about(
        design, family, basis, effects, guesses_at(design, family, eta, phi), weights, covariances, nodes
    )
    rows = family_rows(
        problem, key, eta, np.full(len(family.parameters), phi), truth[: problem.variances] if covariances else None
    )
    start = problem.lifted(truth)
    refits = LaplaceRefits(problem, (start, problem.rough_inverse_hessian(start)), rows, options)

    def run(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        optima = refits.optima(numbers)
        dispersion, df = refits.dispersions(numbers, optima)
        covariance = hypothesis.rows @ refits.covariances(numbers, optima, dispersion) @ hypothesis.rows.T
        departures = hypothesis.departures + (problem.effects(optima.x) - effects) @ hypothesis.rows.T
        is_usable = optima.done & np.isfinite(covariance).all((1, 2))
        is_usable[list(refits.separations_by_groups(numbers, optima))] = False
        precision = np.linalg.pinv(np.where(is_usable[:, None, None], covariance, 0), 1e-15, hermitian=True)
        statistic = np.einsum("bi,bij,bj->b", departures, precision, departures) / len(hypothesis.rows)
        p_values = np.where(is_usable, f_p_value(statistic, len(hypothesis.rows), df), np.nan)
        return p_values, problem.is_singular(optima.x) & is_usable

    return Job(run, refits.lanes.pace)
