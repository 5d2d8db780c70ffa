"""Refit a linear model to many responses."""

from typing import Any

import numpy as np

from .._errors import LmxError
from ..kernels._replicates import ResampledResiduals, WildResiduals, draw_linear, refit_cases, refit_linear
from ..models._lm import FULL_LEVERAGE, LinearFit, gaussian_loglik
from ._engine import Job, Options, Outcome


def linear_on_rows(fit: LinearFit, rows: Any, options: Options, base: Any = 0.0) -> Job:
    """Refit to weighted responses, from which the effects `base` have been taken out."""
    batched = options.batched(refit_linear, (rows, fit._orthonormal()), fit.nobs / 2)
    return Job(lambda items: _outcome(fit, base, *batched(items)), batched)


def linear_bootstrap(fit: LinearFit, key: np.ndarray, method: str, options: Options) -> Job:
    """Refit to replicates made by the given method."""
    if not fit.df_resid:
        raise LmxError("The fit has no residual degrees of freedom, so there is no noise to resample.")
    residuals = fit._weighted_residuals()
    if method == "parametric":
        shared: Any = key, np.full(fit.rank, fit.sigma), np.float64(fit.sigma), np.float64(fit.df_resid)
        batched = options.batched(draw_linear, shared, fit.rank + 12)
    elif method == "case":
        shared = key, fit._orthonormal(), residuals, fit._basis.to_coef, np.log(fit._design.weights)
        batched = options.batched(refit_cases, shared, fit.nobs * (fit.rank + 2))
    else:
        # Dividing by √(1 − h) gives each residual the variance of its error. A row of leverage 1 has none.
        informative = fit._leverage < FULL_LEVERAGE
        residuals = residuals / np.sqrt(np.where(informative, 1 - fit._leverage, np.inf))
        if method == "wild":
            return linear_on_rows(fit, WildResiduals(key, residuals), options, fit._effects)
        pool = residuals[informative] - residuals[informative].mean()
        return linear_on_rows(fit, ResampledResiduals(key, pool, np.zeros(fit.nobs, np.int8)), options, fit._effects)
    return Job(lambda items: _outcome(fit, fit._effects, *batched(items)), batched)


def _outcome(
    fit: LinearFit,
    base: Any,
    effects: np.ndarray,
    rss: np.ndarray,
    unscaled: Any = None,
    rank: Any = None,
    log_weights: Any = None,
) -> Outcome:
    """The last three arguments come from case resampling, where the design changes too."""
    to_coef = np.where(fit._basis.kept[:, None], fit._basis.to_coef, np.nan)
    rss, weights = rss.astype(float), fit._design.weights
    loglik = gaussian_loglik(rss, weights)
    if unscaled is None:
        unscaled, rank = np.sum(to_coef**2, axis=1), np.full(len(rss), fit.rank)
    else:
        loglik += (log_weights - np.log(weights).sum()) / 2
    sigma = np.sqrt(rss / np.where(rank < fit.nobs, fit.nobs - rank, np.nan))
    coef = np.where(np.isnan(unscaled), np.nan, np.einsum("br,pr->bp", base + effects.astype(float), to_coef))
    return Outcome(
        np.column_stack([coef, sigma]), np.sqrt(unscaled) * sigma[:, None], loglik, (rank < fit.rank).astype(np.int8)
    )
