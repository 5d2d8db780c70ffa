"""What fits with variance parameters share: an optimum of a profiled likelihood, put in the data's units."""

import functools
from abc import ABC
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import LmxError
from ...driver._optimum import Optimum
from ...driver._single import SearchEnd
from ...formula._design import Design
from ...formula._syntax import label
from ...kernels.linear._gaussian import Restored, Units, deviance, restore
from ...kernels.linear._satterthwaite import covariance_slopes
from ...printing._render import Paragraph
from ...runtime._sizes import padded
from ..core._basis import Basis, Regression
from ..core._fit import Fit
from ..core._model import Parameters
from ..core._uncertainty import Uncertainty
from ._kenward_roger import kenward_roger
from ._model import LikelihoodModel

_USUAL_DF = "Satterthwaite's df"
_EXACT_FIT = 1e-29  # the residuals' share of the response's squares


@dataclass(frozen=True, eq=False)
class GaussianModel(LikelihoodModel, ABC):
    """Normal responses whose covariance has parameters."""

    reml: bool


@dataclass(frozen=True, repr=False, eq=False)
class LikelihoodFit(Fit):
    """A fit by REML or maximum likelihood."""

    _model: GaussianModel
    _optimum: Optimum

    @property
    def reml(self) -> bool:
        """Whether the variances maximise the restricted likelihood, which `loglik` then is."""
        return self._model.reml

    @property
    def converged(self) -> bool:
        """Whether the search reached an optimum, which the exact Hessian confirms in all but very large models."""
        return self._optimum.converged

    @property
    def varcomp(self) -> pd.DataFrame:
        """The variance parameters, with sigma last, and their standard errors (NaN on a boundary)."""
        return pd.DataFrame({"estimate": self._variance_estimates, "se": np.linalg.norm(self._variance_root(), axis=1)})

    @property
    def _is_identified(self) -> bool:
        return not self._optimum.flat

    @property
    def _likelihood_df(self) -> int:
        return self.nobs - self.reml * self.rank

    def _kenward_roger(self) -> Uncertainty:
        if not self.reml:
            raise LmxError("Kenward and Roger's method needs a fit by REML. Refit with reml=True.")
        return self._adjusted

    @functools.cached_property
    def _adjusted(self) -> Uncertainty:
        unscaled = self._optimum.estimates.unscaled[: self.rank, : self.rank]
        return kenward_roger(*self._covariance_changes(), unscaled, self.sigma)

    def _covariance_changes(self) -> tuple[np.ndarray, np.ndarray]:
        """What `kenward_roger` takes."""
        raise LmxError(f"Kenward and Roger's method is not available for {self._kind}. Use Satterthwaite's df.")

    def _log_variance_slopes(self) -> np.ndarray:
        optimum = self._optimum
        return optimum.slopes.rss @ optimum.covariance_root / optimum.estimates.rss

    def _variance_jacobian(self) -> tuple[np.ndarray, np.ndarray]:
        """The slopes of the estimates other than sigma along the parameters, and which of them scale with sigma."""
        raise NotImplementedError

    def _variance_root(self) -> np.ndarray:
        """By the delta method. Each estimate moves with the parameters, and some also with log σ."""
        jacobian, scales_with_sigma = self._variance_jacobian()
        per_log_sigma = np.where(np.append(scales_with_sigma, True), self._variance_estimates, 0)
        direct = np.pad(jacobian, ((0, 1), (0, 0))) @ self._optimum.covariance_root
        slopes = direct + np.outer(per_log_sigma, self._log_variance_slopes() / 2)
        root = np.column_stack([slopes, per_log_sigma / np.sqrt(2 * self._likelihood_df)])
        return root if self._is_identified else np.nan * root

    def _search_end(self) -> SearchEnd:
        return SearchEnd.of(self._optimum)

    def _options(self) -> dict[str, Any]:
        return {"reml": self.reml}

    def _opening(self, model: str) -> list[Paragraph]:
        criterion = f"{'REML criterion' if self.reml else 'Deviance'}: {-2 * self.loglik:.1f}"
        title = f"{model} fit by {'REML' if self.reml else 'maximum likelihood'}"
        return [title, f"Formula: {self.formula}", f"{criterion}, AIC: {self.aic:.1f}, BIC: {self.bic:.1f}"]

    def _closing(self, heading: str) -> list[Paragraph]:
        columns = ["estimate", "se", "df", "statistic", "p_value"]
        parts = self._coefficient_parts(f"{heading} ({self._uncertainty.label or _USUAL_DF})", columns)
        if not self._is_identified:
            parts.append("The data do not determine all variance parameters: other values fit equally well.")
        if not self.converged:
            parts.append("The fit did NOT converge: do not rely on these estimates.")
        return parts


def restored(
    value: Any,
    estimates: Any,
    units: Units,
    basis: Basis,
    weights: np.ndarray,
    reml: bool,
    counts: np.ndarray | None = None,
) -> Restored:
    """One lane's or many lanes' results in the data's units, without the effects that only pad the size."""
    rank = basis.rank
    own = Units(units.origin[:rank], units.scale)
    rows, logs = (len(weights), np.log(weights).sum()) if counts is None else (counts.sum(1), counts @ np.log(weights))
    return restore(value, estimates.beta[:rank], estimates.rss, own, rows - reml * rank, reml * basis.logdet - logs)


def estimates_at(
    model: GaussianModel, regression: Regression, optimum: Optimum, units: Units, df: int, given: Parameters | None
) -> dict[str, Any]:
    """The fields of a fit. The criterion saw the regression's residuals, in these `units` of one lane.

    `df` divides the residual sum of squares in the coefficients' covariance.
    """
    design, reml = model.design, model.reml
    if not np.isfinite(optimum.value):
        raise LmxError(f"The likelihood of '{design.text}' has no finite optimum: the model fits the response exactly.")
    basis, rank = regression.basis, regression.basis.rank
    units = Units(units.origin[:, 0], units.scale.item())
    if given is not None:
        optimum = _with_given(optimum, model, regression, units, given)
    change, sigma, loglik = restored(optimum.value, optimum.estimates, units, basis, design.weights, reml)
    unit = units.scale**2 / df
    covariance = unit * optimum.estimates.rss * optimum.estimates.unscaled[:rank, :rank]
    return {
        "_model": model,
        "_basis": basis,
        "_coef": regression.coef + basis.to_coef @ change,
        "_effects": regression.effects + change,
        "_uncertainty": Uncertainty(covariance, df, functools.partial(_covariance_slopes, optimum, rank, unit)),
        "sigma": float(sigma),
        "loglik": float(loglik),
        "_optimum": optimum,
    }


def _with_given(
    optimum: Optimum, model: GaussianModel, regression: Regression, units: Units, given: Parameters
) -> Optimum:
    """The same point, with the given β and σ in place of those that the criterion profiled out."""
    best, rank = optimum.estimates, regression.basis.rank
    df, variance = model.design.n - model.reml * rank, (given.varcomp[-1] / units.scale) ** 2
    beta = (regression.basis.r @ given.coef - regression.effects - units.origin[:rank]) / units.scale
    miss = beta - best.beta[:rank]
    added = miss @ np.linalg.solve(best.unscaled[:rank, :rank], miss)
    value = float(deviance(best.rss + added, best.logdet, df, variance))
    return replace(
        optimum,
        value=value - model.reml * added / variance,  # the restricted likelihood does not depend on β
        estimates=best._replace(beta=padded(beta, best.beta.shape), rss=df * variance),
        excess=value - optimum.value,
    )


def _covariance_slopes(optimum: Optimum, rank: int, unit: float) -> np.ndarray:
    return unit * covariance_slopes(optimum.estimates, optimum.slopes, optimum.covariance_root)[:, :rank, :rank]


def require_residuals(design: Design, regression: Regression) -> None:
    """Refuse a response that the fixed effects alone reproduce."""
    if regression.basis.rank >= design.n or regression.rss <= _EXACT_FIT * (design.weights @ design.y**2):
        raise LmxError(
            f"The fixed effects fit the response '{label(design.formula.response)}' exactly (is it constant?), "
            "so no variance is left to model."
        )
