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
from ..families._family import Distribution
from ..mixed._trials import assumed_values, at_components
from ..random._covariances import parametrise
from ._glmer import check_random_terms
from ._problem import model_about
from ._refits import Refits, drawn_rows


def assumed_spread(distribution: Distribution, assumed: dict[str, float], sigma: float | None) -> float:
    """The family's spread, from `sigma` or from a shape, which is taken out of `assumed`."""
    if distribution.is_quasi:
        raise LmxError(f"The {distribution.name} family has no distribution to draw trials from.")
    if distribution.has_dispersion:
        return check_positive("sigma", 1.0 if sigma is None else sigma) ** 2
    if sigma is not None:
        raise LmxError(f"The {distribution.name} family has no sigma. Leave it out.")
    if distribution.has_shape and "shape" not in assumed:
        raise LmxError("varcomp needs a value for the negative binomial's shape.")
    return 1 / check_positive("shape", assumed.pop("shape")) if distribution.has_shape else 1.0


def generalised_trials(
    design: Design,
    distribution: Distribution,
    basis: Basis,
    hypothesis: Hypothesis,
    assumed: Mapping[str, float],
    spread: float,
    key: np.ndarray,
    options: Options,
) -> Job:
    """Gives each trial's Wald p-value, NaN if its fit failed, and whether it is singular. `design.y` is the true η."""
    eta, covariances = design.y, None
    if not distribution.is_possible(eta).all():
        raise LmxError(f"These coefficients give means that the {distribution.name} family cannot have.")
    design = replace(design, y=distribution.mean(eta), is_binomial=distribution.is_binomial)
    weights = (
        design.weights * distribution.working_weights(eta, spread) / (spread if distribution.has_dispersion else 1)
    )
    if design.groupings:
        check_random_terms(design, distribution, nodes=1)
        parameters = parametrise(design.groupings, weights)
        covariances = at_components(parameters, assumed_values(parameters, design, assumed), 1.0)
    elif assumed:
        raise LmxError(f"varcomp names {listing(assumed)}, but the formula has no random term.")
    effects = (design.weights * (eta - design.offset)) @ basis.coordinates(design.x)
    model, truth = model_about(design, distribution, basis, effects, spread, weights, covariances)
    rows = drawn_rows(model, key, eta, spread, truth[: model.variances] if covariances else None)
    start = model.lifted(truth)
    refits = Refits(model, (start, model.rough_inverse_hessian(start)), rows, options)

    def run(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        optima = refits.optima(numbers)
        dispersion, df = refits.dispersions(numbers, optima)
        covariance = hypothesis.rows @ refits.covariances(numbers, optima, dispersion) @ hypothesis.rows.T
        departures = hypothesis.departures + (model.effects(optima.x) - effects) @ hypothesis.rows.T
        is_usable = optima.done & np.isfinite(covariance).all((1, 2))
        is_usable[list(refits.separations_by_groups(numbers, optima))] = False
        precision = np.linalg.pinv(np.where(is_usable[:, None, None], covariance, 0), 1e-15, hermitian=True)
        statistic = np.einsum("bi,bij,bj->b", departures, precision, departures) / len(hypothesis.rows)
        p_values = np.where(is_usable, f_p_value(statistic, len(hypothesis.rows), df), np.nan)
        return p_values, model.is_singular(optima.x) & is_usable

    return Job(run, refits.lanes.pace)
