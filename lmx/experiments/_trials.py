"""Choose the simulation that suits a planned model. Each job gives its trials' p-values, and which are singular."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._errors import LmxError, listing, warn
from ..kernels.linear._refits import LinearRefits
from ..kernels.linear._satterthwaite import Hypothesis
from ..models.core._distributions import f_p_value
from ..models.core._linear_part import linear
from ..models.core._part import optional_part
from ..models.families._distribution import Distribution
from ..models.families._exponential import ExponentialFamily
from ..models.families._normal import LEAST_SQUARES
from ..models.families._part import Generalised
from ..models.generalised._trials import assumed_phi, generalised_trials
from ..models.likelihood._trials import has_error_structure, structured_trials
from ..models.linear._replicates import normal_noise
from ..models.mixed._trials import mixed_trials
from ..runtime._batches import Options
from ..runtime._jobs import Job
from ._pilot import pilot_coef, pilot_varcomp, with_groups
from ._scenario import Scenario, tested


def trials(
    truth: Scenario,
    family: Distribution,
    assumed: dict[str, float],
    sigma: float | None,
    key: np.ndarray,
    options: Options,
    nodes: int = 1,
) -> Job:
    """For errors that are independent, given any random effects."""
    family = _exponential(family)
    phi, hypothesis = _phi(family, assumed, sigma), _hypothesis(truth)
    if not family.is_least_squares:
        return generalised_trials(truth.design, family, truth.basis, hypothesis, assumed, phi, key, options, nodes)
    sigma = float(np.sqrt(phi))
    hypothesis = hypothesis._replace(departures=truth.departures / sigma)
    if truth.design.groupings:
        return mixed_trials(truth.design, truth.basis, hypothesis, assumed, sigma, key, options)
    if assumed:
        raise LmxError(f"varcomp names {listing(assumed)}, but the formula has no random term.")
    return _linear_trials(hypothesis, key, options)


def pilot_trials(
    fit: Any,
    test: Any,
    rhs: Any,
    coef: Any,
    sigma: float | None,
    varcomp: dict[str, float],
    groups: Any,
    key: np.ndarray,
    options: Options,
) -> Job:
    """For a study like the one that was fitted."""
    family = _exponential(part.family) if (part := optional_part(fit, Generalised)) else LEAST_SQUARES
    linear(fit).warn_if_robust("power.simulate")
    if not getattr(fit, "converged", True):
        warn("The pilot has no finite optimum, so its estimates are a poor guide. Name your own in coef and varcomp.")
    design, assumed = with_groups(fit, groups), pilot_varcomp(fit, varcomp, sigma)
    truth = tested(replace(design, y=design.x @ pilot_coef(fit, coef) + design.offset), test, rhs)
    if has_error_structure(fit):
        assumed["sigma"] = np.sqrt(_phi(LEAST_SQUARES, assumed, sigma))
        return structured_trials(fit, design, _hypothesis(truth), assumed, key, options)
    return trials(truth, family, assumed, sigma, key, options, getattr(fit, "nodes", 1))


def _exponential(family: Distribution) -> ExponentialFamily:
    if not isinstance(family, ExponentialFamily):
        raise LmxError(
            f"power.simulate takes neither further formulas nor the {family.name} family. "
            "Draw and refit with lmx.functional."
        )
    return family


def _phi(family: ExponentialFamily, assumed: dict[str, float], sigma: float | None) -> float:
    """The family's own parameter, which is taken out of `assumed`."""
    listed = assumed.pop("sigma", None)
    if sigma is not None and listed is not None and sigma != listed:
        raise LmxError(f"sigma is given twice: as {sigma:g}, and as {listed:g} in varcomp.")
    return assumed_phi(family, assumed, listed if sigma is None else sigma)


def _hypothesis(truth: Scenario) -> Hypothesis:
    if truth.design.n <= truth.basis.rank:
        raise LmxError("The design leaves no degrees of freedom for error. Replicate it.")
    return Hypothesis(truth.rows, truth.departures, np.float64(truth.design.n - truth.basis.rank))


def _linear_trials(hypothesis: Hypothesis, key: np.ndarray, options: Options) -> Job:
    q, df = len(hypothesis.rows), int(hypothesis.df)

    def test(refits: LinearRefits) -> tuple[np.ndarray, np.ndarray]:
        noise, rss = refits
        statistic = np.mean((hypothesis.departures + noise[:, :q]) ** 2, axis=1) / (rss / df)
        return f_p_value(statistic, q, df), np.zeros(len(rss), bool)

    return normal_noise(key, q, df, options).then(test)
