"""What fits with variance parameters share: an optimum of a profiled likelihood, put in the data's units."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._errors import LmxError
from ..formula._design import Design
from ..formula._syntax import label
from ..report._render import Part
from ._basis import Basis, Regression
from ._fit import Fit
from ._optimum import Optimum


@dataclass(frozen=True, repr=False, eq=False)
class LikelihoodFit(Fit):
    """A fit by REML or maximum likelihood."""

    reml: bool
    _optimum: Optimum

    @property
    def converged(self) -> bool:
        """Whether the search reached an optimum, which the exact Hessian confirms in all but very large models."""
        return self._optimum.converged

    @property
    def varcomp(self) -> pd.DataFrame:
        """The variance parameters, with sigma last, and their standard errors."""
        raise NotImplementedError

    @property
    def _is_identified(self) -> bool:
        return not self._optimum.flat

    @property
    def _likelihood_df(self) -> int:
        return self.nobs - self.reml * self.rank

    def _log_variance_slopes(self) -> np.ndarray:
        optimum = self._optimum
        return optimum.slopes.rss @ optimum.spread / optimum.estimates.rss

    def _varcomp(self, jacobian: np.ndarray, scales_with_sigma: np.ndarray) -> pd.DataFrame:
        estimates = self._variance_estimates()
        per_log_sigma = np.where(np.append(scales_with_sigma, True), estimates, 0)
        se = self._optimum.standard_errors(np.pad(jacobian, ((0, 1), (0, 0))), per_log_sigma, self._likelihood_df)
        return pd.DataFrame({"estimate": estimates, "se": se if self._is_identified else np.nan})

    def _opening(self, model: str) -> list[Part]:
        criterion = f"{'REML criterion' if self.reml else 'Deviance'}: {-2 * self.loglik:.1f}"
        title = f"{model} fit by {'REML' if self.reml else 'maximum likelihood'}"
        return [title, f"Formula: {self.formula}", f"{criterion}, AIC: {self.aic:.1f}, BIC: {self.bic:.1f}"]

    def _closing(self, heading: str) -> list[Part]:
        parts = self._coefficient_parts(
            f"{heading} (Satterthwaite's df)", ["estimate", "se", "df", "statistic", "p_value"]
        )
        parts += ["The data do not determine all variance parameters: other values fit equally well."] * (
            not self._is_identified
        )
        return parts + ["The fit did NOT converge: do not rely on these estimates."] * (not self.converged)


def estimates_at(
    design: Design, regression: Regression, optimum: Optimum, taken_out: np.ndarray, scale: float, reml: bool, df: int
) -> dict[str, Any]:
    """The fields of a fit. The criterion saw the regression's residuals, less `taken_out` and over `scale`.

    `df` divides the residual sum of squares in the coefficients' covariance.
    """
    if not np.isfinite(optimum.value):
        raise LmxError(f"The likelihood of '{design.text}' has no finite optimum: the model fits the response exactly.")
    basis = regression.basis
    change = taken_out[: basis.rank, 0] + scale * optimum.estimates.beta[: basis.rank]
    return {
        "_design": design,
        "_basis": basis,
        "_coef": regression.coef + basis.to_coef @ change,
        "_effects": regression.effects + change,
        "_uncertainty": optimum.uncertainty(basis.rank, scale, df),
        "sigma": float(scale * np.sqrt(optimum.estimates.rss / (design.n - reml * basis.rank))),
        "loglik": float(restore_loglik(optimum.value, scale, basis, design.weights, reml)),
        "reml": reml,
        "_optimum": optimum,
    }


def restore_loglik(criterion: Any, scale: Any, basis: Basis, weights: np.ndarray, reml: bool) -> Any:
    """The log-likelihood in the data's units, from the criterion of the weighted, rescaled problem."""
    constant = reml * basis.logdet - np.log(weights).sum()
    return -(criterion + constant) / 2 - (len(weights) - reml * basis.rank) * np.log(scale)


def require_residuals(design: Design, regression: Regression) -> None:
    """Refuse a response that the fixed effects alone reproduce."""
    if regression.basis.rank >= design.n or regression.rss <= 1e-29 * (design.weights @ design.y**2):
        raise LmxError(
            f"The fixed effects fit the response '{label(design.formula.response)}' exactly (is it constant?), "
            "so no variance is left to model."
        )
