"""Fit a generalised linear model."""

from typing import Any

import numpy as np

from ..._errors import LmxError, warn
from ...formula._design import Design
from ...formula._evaluate import Functions
from ...runtime._threads import blas_threads_for
from ..core._uncertainty import Uncertainty
from ..families._family import Family
from ..families._named import family_named
from ..families._response import family_design
from ._fit import GeneralisedFit
from ._scoring import FisherScoring
from ._separation import NO_INFORMATION


def glm(
    formula: str,
    data: Any,
    family: str = "gaussian",
    link: str | None = None,
    weights: Any = None,
    contrasts: Any = None,
    *,
    offset: Any = None,
    functions: Functions | None = None,
    subset: Any = None,
) -> GeneralisedFit:
    """Fit a generalised linear model by maximum likelihood, as R's `glm` and `glm.nb` do.

    Parameters
    ----------
    formula : str
        As in R. A binomial response is 0 or 1, a truth value, a factor whose second level is a success,
        `cbind(successes, failures)`, or a proportion with its trials as `weights`.
    data : table
        A pandas, polars or pyarrow table, or a dict of arrays. Rows with a missing value are dropped.
    family : str
        "binomial", "poisson", "negative_binomial", "gamma", "gaussian", "quasibinomial" or "quasipoisson".
    link : str, optional
        "logit", "probit", "cloglog", "log", "inverse", "identity" or "sqrt"; by default as in R.
    weights : str or array, optional
        Prior weights, which multiply each row's deviance. Rows of weight zero are dropped.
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
    GeneralisedFit
        Under separation it comes with a warning that names the term, and `converged` is False.

    Raises
    ------
    LmxError
        If a response lies outside the family's range, or the family does not take the link.

    Examples
    --------
    >>> fit = lmx.glm("am ~ wt", lmx.datasets.load("mtcars"), family="binomial")
    >>> fit.coef.round(2).to_dict()
    {'Intercept': 12.04, 'wt': -4.02}
    """
    chosen = family_named(family, link)
    design = family_design(
        chosen, formula, data, weights=weights, contrasts=contrasts, functions=functions, offset=offset, subset=subset
    )
    if design.formula.random:
        raise LmxError(f"glm cannot fit the random term {design.formula.random[0].text()}. Use glmer.")
    return announced(fit_generalised(design, chosen))


def announced(fit: GeneralisedFit) -> Any:
    """The fit, with a warning if it found no optimum."""
    if fit._separation:
        warn(fit._separation.message(fit._design, fit._basis))
    elif not fit.converged:
        cause = f"Under the {fit.link} link a mean may be at the edge of its range. " * bool(fit._family.edge)
        warn(f"'{fit.formula}' did not converge. {cause}Simplify the model, or try another link.")
    return fit


def fit_generalised(design: Design, family: Family) -> GeneralisedFit:
    """Fit a design, in silence."""
    with blas_threads_for(design.x.shape):
        return _fit(FisherScoring(design, family))


def _fit(scoring: FisherScoring) -> GeneralisedFit:
    design, family, basis = scoring.design, scoring.family, scoring.basis
    effects, eta, phi, converged, separation = scoring.fit()
    dispersion, df = 1.0, np.inf
    if family.has_dispersion:
        means, df = family.mean(eta), int(np.count_nonzero(design.weights)) - basis.rank
        pearson = design.weights @ ((design.y - means) ** 2 / family.variance_at(eta, phi))
        dispersion = phi = pearson / df if df else np.nan
        deviance = design.weights @ family.unit_deviance(design.y, eta)
        constants = design.weights @ family.constant(design.y, None)
        loglik = family.loglik_of_deviance(deviance, constants, design.weights)
    else:
        loglik = family.loglik(design, eta, phi)
    working = family.working_weights(eta, phi)
    if separation:
        working = np.where(separation.rows, 1 / NO_INFORMATION, working)
    values, vectors = np.linalg.eigh(scoring.information(design.weights * working))
    unscaled = (vectors / np.maximum(values, 1e-15 * values.max(initial=0))) @ vectors.T
    return GeneralisedFit(
        _design=design,
        _basis=basis,
        _coef=basis.to_coef @ effects,
        _effects=effects,
        _uncertainty=Uncertainty(dispersion * unscaled, df),
        sigma=float(np.sqrt(dispersion)),
        loglik=float(loglik),
        converged=converged,
        _family=family,
        _eta=eta,
        _phi=float(phi),
        _separation=separation,
    )
