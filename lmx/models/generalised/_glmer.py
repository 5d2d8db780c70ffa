"""Fit a generalised linear mixed model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._errors import LmxError, check_count, listing, warn
from ...driver._single import examine, solve
from ...formula._design import Design
from ...formula._evaluate import Functions
from ..core._model import Parameters
from ..core._uncertainty import Uncertainty
from ..families._family import Family, trials_of
from ..families._named import FAMILIES, family_named
from ..families._response import family_design
from ..random._columns import group_sums, whitened
from ..random._grouped import random_part
from ..random._identification import check_groupings
from ..random._space import is_uneven, moment_start
from ..random._terms import parametrise
from ._fit import informative_weights
from ._mixed_fit import GeneralisedMixedFit
from ._model import FamilyModel
from ._problem import LaplaceProblem, problem_about
from ._scoring import FisherScoring, Scored
from ._separation import LARGE_SD, NO_INFORMATION, separation_by_groups

_MOST_NODES = 100
_WILDEST = 1e6  # a Pearson residual that may suggest a variance
_FEW_EFFECTS = 50  # so few can disagree about their variance, and give it two optima


def glmer(
    formula: str,
    data: Any,
    family: str | None = None,
    link: str | None = None,
    weights: Any = None,
    nodes: int = 1,
    contrasts: Any = None,
    *,
    offset: Any = None,
    functions: Functions | None = None,
    subset: Any = None,
) -> GeneralisedMixedFit:
    """Fit a generalised linear mixed model by maximum likelihood, with glmmTMB's conventions.

    Parameters
    ----------
    formula : str
        With random terms as for `lmer`, and a response as for `glm`.
    data : table
        A pandas, polars or pyarrow table, or a dict of arrays. Rows with a missing value are dropped.
    family : str
        "binomial", "poisson", "negative_binomial" or "gamma". It must be given.
    link : str, optional
        As for `glm`.
    weights : str or array, optional
        They multiply each row's log-likelihood; for a proportion they are its trials.
    nodes : int
        1 is Laplace's approximation. More are the points of adaptive Gauss-Hermite quadrature, which needs a
        single random term with one effect.
    contrasts : str or dict, optional
        The coding of all factors, or of each by name.
    offset : str or array, optional
        Added to the linear predictor, as `offset()` in the formula is.
    functions : dict, optional
        Further functions that the formula may call.
    subset : str or array, optional
        The rows to use: a condition such as "age > 8 & sex == 'f'", or a mask.

    Returns
    -------
    GeneralisedMixedFit
        Its standard errors come from the Hessian over all parameters.

    Raises
    ------
    LmxError
        If a response lies outside the family's range, or `nodes` does not suit the random terms.

    Examples
    --------
    >>> data = lmx.datasets.load("cbpp")
    >>> fit = lmx.glmer("cbind(incidence, size - incidence) ~ period + (1 | herd)", data, "binomial")
    >>> round(fit.loglik, 2), fit.varcomp.estimate.round(3).tolist()
    (-92.03, [0.642])
    """
    if (known := FAMILIES.get(str(family))) and (advice := known.instead_of_glmer(link)):
        raise LmxError(f"glmer does not take the {family} family. {advice}")
    chosen = family_named(family, link, lambda kind: not kind.instead_of_glmer(link))
    design = family_design(
        chosen, formula, data, weights=weights, contrasts=contrasts, functions=functions, offset=offset, subset=subset
    )
    return GeneralisedMixedModel(design, chosen, check_count("nodes", nodes)).fit()


def check_random_terms(design: Design, family: Family, nodes: int) -> None:
    """Refuse those that no data could determine, or that quadrature cannot integrate."""
    if not design.groupings:
        raise LmxError(f"The formula '{design.text}' has no random term such as (1 | group). Add one, or use glm.")
    trials = trials_of(design)
    is_binary = family.has_trials and (trials is None or bool(np.all(trials == 1)))
    check_groupings(design, may_be_rows=not is_binary)
    if nodes > 1 and sum(grouping.z.shape[1] for grouping in design.groupings) > 1:
        raise LmxError("nodes above 1 need a single random term with one effect, such as (1 | group). Use nodes=1.")
    if nodes > _MOST_NODES:
        raise LmxError(f"nodes must be at most {_MOST_NODES}, not {nodes}.")


def _first_guess(scoring: FisherScoring, plain: Scored, nodes: int) -> tuple[LaplaceProblem, np.ndarray]:
    """From the fit without random effects, whose working residuals suggest the variances."""
    design, family, eta = scoring.design, scoring.family, plain.eta
    phi = plain.phi / 2
    weights = informative_weights(family, design.weights, eta, phi, plain.separation)
    if family.has_dispersion:
        phi = float(np.average(family.unit_deviance(design.y, eta), weights=design.weights)) / 2
        if not phi > 1e-15:
            raise LmxError(f"The fixed effects of '{design.text}' fit the response exactly, so no variance is left.")
        weights = weights / phi
    residuals = np.clip(family.working_residuals(design.y, eta) * np.sqrt(weights), -_WILDEST, _WILDEST)
    parameters, moments = parametrise(design.groupings, weights), []
    for grouping, whitening in zip(design.groupings, parameters.whitening, strict=True):
        z = whitened(grouping, whitening, weights)
        moments.append((group_sums(z * z, grouping), group_sums(z * residuals, grouping)))
    start = moment_start(parameters, moments, 1.0)
    if not family.edge:
        # Working residuals are skewed, and overstate a large variance. It is capped at one on the link's scale.
        pairs = zip(design.groupings, parameters.roots(start), strict=True)
        start = start / max(np.sqrt(sum(np.sum((g.z @ root) ** 2) for g, root in pairs) / design.n), 1)
    problem, x = problem_about(design, family, scoring.basis, plain.effects, phi, weights, (parameters, start), nodes)
    assert problem.covariances is not None
    is_few = sum(grouping.count * grouping.z.shape[1] for grouping in design.groupings) <= _FEW_EFFECTS
    covariances = replace(problem.covariances, uneven=is_few and is_uneven(design.groupings, weights, parameters))
    return replace(problem, covariances=covariances), problem.lifted(x) if family.has_shape else x


@dataclass(frozen=True, eq=False)
class GeneralisedMixedModel(FamilyModel):
    """Its random effects are integrated out at so many `nodes`."""

    nodes: int = 1

    def _at_given(self, scoring: FisherScoring, given: Parameters) -> tuple[LaplaceProblem, np.ndarray]:
        design, family, phi = self.design, self.family, float(self.phi_of(given.varcomp))
        plain = scoring.at(given.coef, phi)
        weights = informative_weights(family, design.weights, plain.eta, phi, plain.separation)
        weights = weights / phi if family.has_dispersion else weights
        covariances = parametrise(design.groupings, weights).at(given.varcomp, 1.0)
        return problem_about(design, family, scoring.basis, plain.effects, phi, weights, covariances, self.nodes)

    def _fit(self, given: Parameters | None, searches: bool) -> GeneralisedMixedFit:
        design, family, scoring = self.design, self.family, FisherScoring(self.design, self.family)
        check_random_terms(design, family, self.nodes)
        basis, plain = scoring.basis, scoring.fit()
        first, start = self._at_given(scoring, given) if given else _first_guess(scoring, plain, self.nodes)
        kernel = first.kernel_design(is_batch=False, order=2)
        problem, optimum = (solve if searches else examine)(
            first.task(kernel), first.own_response(kernel, False), start
        )
        assert isinstance(problem, LaplaceProblem)
        if not np.isfinite(optimum.value):
            raise LmxError(
                f"The likelihood of '{design.text}' has no finite optimum. Try another link, or simplify it."
            )
        x, groupings = optimum.x, design.groupings
        modes = problem.random_effects(x, optimum.estimates.u)
        root = problem.to_effects @ optimum.covariance_root[problem.first_effect :]
        covariance, phi = root @ root.T, float(problem.phi_at(x))
        eta = problem.predictor(x) + random_part([g.z for g in groupings], [g.codes for g in groupings], modes)
        separation = plain.separation
        if separation is None and problem.group_sd(x) > LARGE_SD:
            separation = separation_by_groups(family, design.y, eta, design.weights > 0, basis.rank)
        if separation:
            covariance += NO_INFORMATION * separation.directions @ separation.directions.T
        return GeneralisedMixedFit(
            _model=self,
            _basis=basis,
            _coef=basis.to_coef @ problem.effects(x),
            _effects=problem.effects(x),
            _uncertainty=Uncertainty(covariance, np.inf),
            sigma=float(np.sqrt(phi)) if family.has_dispersion else 1.0,
            loglik=-optimum.value / 2,
            converged=optimum.converged and not separation,
            _eta=eta,
            _phi=phi,
            _separation=separation,
            _problem=problem,
            _optimum=optimum,
        )

    def _announce(self, fit: GeneralisedMixedFit) -> GeneralisedMixedFit:
        if fit.converged and fit._optimum.flat:
            warn(
                f"The data do not determine all variance parameters of {listing(g.name for g in fit._design.groupings)}"
                ": other values fit equally well. Simplify the random terms."
            )
        return super()._announce(fit)
