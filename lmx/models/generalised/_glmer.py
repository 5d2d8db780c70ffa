"""Fit a generalised linear mixed model."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._errors import LmxError, check_count, listing, warn
from ...driver._single import solve
from ...formula._design import Design
from ...formula._evaluate import Functions
from ...runtime._threads import blas_threads_for
from ..core._uncertainty import Uncertainty
from ..families._family import Distribution
from ..mixed._lmer import check_groupings
from ..random._columns import group_sums, whitened
from ..random._covariances import parametrise
from ..random._grouped import group_part
from ..random._space import is_uneven, moment_start
from ._fit import informative_weights
from ._glm import announced
from ._mixed_fit import GeneralisedMixedFit
from ._problem import Model, model_about
from ._scoring import Scored, Scoring
from ._separation import LARGE_SD, NO_INFORMATION, separation_by_groups

MIXED_FAMILIES = ("binomial", "poisson", "negative_binomial", "gamma")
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
        A pandas, polars or pyarrow table, or a dict of arrays. Rows with a gap are dropped.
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
    if family in ("gaussian", "quasibinomial", "quasipoisson"):
        raise LmxError(f"glmer does not take the {family} family. {_in_place_of(family, link)}")
    distribution = Distribution.named(family, link, MIXED_FAMILIES)
    design = distribution.design(formula, data, weights, contrasts, functions, offset, subset)
    return announced_mixed(fit_generalised_mixed(design, distribution, check_count("nodes", nodes)))


def _in_place_of(family: str, link: str | None) -> str:
    if family == "gaussian" and link in (None, "identity"):
        return "Use lmer."
    if family == "gaussian":
        return f"For a positive response whose mean has the {link} link, use family='gamma', link={link!r}."
    counts = "'negative_binomial', or 'poisson'" if family == "quasipoisson" else "'binomial'"
    return f"For overdispersion, use {counts} with a random intercept for each row."


def announced_mixed(fit: GeneralisedMixedFit) -> GeneralisedMixedFit:
    """The fit, with a warning if it found no optimum, or no single one."""
    if fit.converged and fit._optimum.flat:
        warn(
            f"The data do not determine all variance parameters of {listing(g.name for g in fit._design.groupings)}: "
            "other values fit equally well. Simplify the random terms."
        )
    return announced(fit)


def check_random_terms(design: Design, distribution: Distribution, nodes: int) -> None:
    """Refuse those that no data could determine, or that quadrature cannot integrate."""
    if not design.groupings:
        raise LmxError(f"The formula '{design.text}' has no random term such as (1 | group). Add one, or use glm.")
    trials = distribution.trials(design)
    is_binary = distribution.is_binomial and (trials is None or bool(np.all(trials == 1)))
    check_groupings(design, may_be_rows=not is_binary)
    if nodes > 1 and sum(grouping.z.shape[1] for grouping in design.groupings) > 1:
        raise LmxError("nodes above 1 need a single random term with one effect, such as (1 | group). Use nodes=1.")
    if nodes > _MOST_NODES:
        raise LmxError(f"nodes must be at most {_MOST_NODES}, not {nodes}.")


def fit_generalised_mixed(design: Design, distribution: Distribution, nodes: int) -> GeneralisedMixedFit:
    """Fit a design, in silence."""
    check_random_terms(design, distribution, nodes)
    with blas_threads_for(design.x.shape):
        return _fit(Scoring(design, distribution), nodes)


def _first_guess(scoring: Scoring, plain: Scored, nodes: int) -> tuple[Model, np.ndarray]:
    """From the fit without group effects, whose working residuals suggest the variances."""
    design, distribution, eta = scoring.design, scoring.distribution, plain.eta
    spread = plain.spread / 2
    weights = informative_weights(distribution, design.weights, eta, spread, plain.separation)
    if distribution.has_dispersion:
        spread = float(np.average(distribution.unit_deviance(design.y, eta), weights=design.weights)) / 2
        if not spread > 1e-15:
            raise LmxError(f"The fixed effects of '{design.text}' fit the response exactly, so no variance is left.")
        weights = weights / spread
    residuals = np.clip(distribution.working_residuals(design.y, eta) * np.sqrt(weights), -_WILDEST, _WILDEST)
    parameters, moments = parametrise(design.groupings, weights), []
    for grouping, whitening in zip(design.groupings, parameters.whitening, strict=True):
        z = whitened(grouping, whitening, weights)
        moments.append((group_sums(z * z, grouping), group_sums(z * residuals, grouping)))
    start = moment_start(parameters, moments, 1.0)
    if not distribution.family.edge:
        # Working residuals are skewed, and overstate a large variance. It is capped at one on the link's scale.
        pairs = zip(design.groupings, parameters.roots(start), strict=True)
        start = start / max(np.sqrt(sum(np.sum((g.z @ root) ** 2) for g, root in pairs) / design.n), 1)
    model, x = model_about(
        design, distribution, scoring.basis, plain.effects, spread, weights, (parameters, start), nodes
    )
    assert model.covariances is not None
    is_few = sum(grouping.count * grouping.z.shape[1] for grouping in design.groupings) <= _FEW_EFFECTS
    covariances = replace(model.covariances, uneven=is_few and is_uneven(design.groupings, weights, parameters))
    return replace(model, covariances=covariances), model.lifted(x) if distribution.has_shape else x


def _fit(scoring: Scoring, nodes: int) -> GeneralisedMixedFit:
    design, distribution, basis, plain = scoring.design, scoring.distribution, scoring.basis, scoring.fit()
    first, start = _first_guess(scoring, plain, nodes)
    kernel = first.kernel_design(is_batch=False, order=2)
    model, optimum = solve(first.task(kernel), first.own_response(kernel, is_batch=False), start)
    assert isinstance(model, Model)
    if not np.isfinite(optimum.value):
        raise LmxError(f"The likelihood of '{design.text}' has no finite optimum. Try another link, or simplify it.")
    x, groupings = optimum.x, design.groupings
    modes = model.group_effects(x, optimum.estimates.u)
    root = model.to_effects @ optimum.spread[model.first_effect :]
    covariance, spread = root @ root.T, float(model.spread_at(x))
    eta = model.predictor(x) + group_part([g.z for g in groupings], [g.codes for g in groupings], modes)
    separation = plain.separation
    if separation is None and model.group_sd(x) > LARGE_SD:
        separation = separation_by_groups(distribution, design.y, eta, design.weights > 0, basis.rank)
    if separation:
        covariance += NO_INFORMATION * separation.directions @ separation.directions.T
    return GeneralisedMixedFit(
        _design=design,
        _basis=basis,
        _coef=basis.to_coef @ model.effects(x),
        _effects=model.effects(x),
        _uncertainty=Uncertainty(covariance, np.inf),
        sigma=float(np.sqrt(spread)) if distribution.has_dispersion else 1.0,
        loglik=-optimum.value / 2,
        converged=optimum.converged and not separation,
        _distribution=distribution,
        _eta=eta,
        _spread=spread,
        _separation=separation,
        _model=model,
        _optimum=optimum,
    )
