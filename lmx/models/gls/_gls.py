"""Fit by generalised least squares."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ..._errors import LmxError, check_flag, warn
from ...driver._single import solve
from ...formula._build import build_design
from ...formula._design import Design, NewRows
from ...formula._evaluate import Functions
from ...formula._table import Table, as_table
from ...kernels._gls import gls_variance_derivatives, whiten
from ...kernels._variance_derivatives import VarianceDerivatives
from ...report._render import Part, Section
from ...runtime._compile import call
from ...runtime._sizes import padded
from ...runtime._threads import blas_threads_for
from .._fit import quartiles
from .._lanes import Lane
from .._likelihood import LikelihoodFit, estimates_at, require_residuals
from .._lm import refuse_random_terms, regress_design
from .._uncertainty import Spread
from ._errors_model import ErrorModel, Request
from ._structures import AR1, CompoundSymmetry, VarByGroup, VarPower


@dataclass(frozen=True, repr=False, eq=False)
class GlsFit(LikelihoodFit):
    """What `gls` returns."""

    maker: ClassVar[str] = "gls"
    _parts_module: ClassVar[str] = "lmx.models.gls._parts"
    _errors: ErrorModel

    @property
    def varcomp(self) -> pd.DataFrame:
        """The parameters of the correlation and variance function, then sigma, with standard errors."""
        errors, x = self._errors, self._optimum.x
        slopes = errors.values(x + 1e-20j).imag / 1e-20  # exact, as each is an analytic function of its own parameter
        return self._varcomp(slopes[:, None] * np.eye(len(x))[errors.reported], np.zeros(len(slopes), bool))

    @property
    def bic(self) -> float:
        """Schwarz's criterion. As in nlme, REML counts the rows less the rank."""
        return -2 * self.loglik + float(np.log(self._likelihood_df)) * self.n_parameters

    @property
    def normalized_residuals(self) -> pd.Series:
        """The residuals, scaled and decorrelated: independent with variance one, if the model is right."""
        design = self._own_lane().design
        scaled = padded(self._weighted_residuals() / self.sigma, [design.fixed.shape[1]])
        white, _ = call(whiten, self._optimum.x[:, None], design, scaled[None, :, None], quick=True)
        return self._by_row(white.ravel()[: self.nobs], "normalized")

    @property
    def vcov_kenward_roger(self) -> pd.DataFrame:
        """The coefficients' covariance matrix, inflated for the uncertainty of the variances."""
        return self._vcov(self._kenward_roger())

    def _row_sd(self) -> np.ndarray:
        return self.sigma * np.exp(self._errors.log_sd @ self._optimum.x[1:]) / np.sqrt(self._design.weights)

    def _own_lane(self) -> Lane:
        return self._errors.lane(self._orthonormal(), self._weighted_residuals(), self.reml, self.rank)

    @cached_property
    def _variance_estimates(self) -> pd.Series:
        return pd.Series([*self._errors.values(self._optimum.x), self.sigma], [*self._errors.names, "sigma"])

    def _noise(self, new: NewRows, data: Any, weights: Any) -> Spread:
        if self._errors.request.v is not None and weights is None:
            raise LmxError("v does not give the variance of a new row. Pass its precision as weights=.")
        plain = super()._noise(new, data, weights)
        log_sd = self._errors.log_sd if data is None else self._new_log_sd(as_table(data), new)
        factor = np.exp(2 * log_sd @ self._optimum.x[1:])
        log_factor_slopes = (2 * log_sd @ self._optimum.spread[1:]).T
        slopes = factor * (plain.slopes + log_factor_slopes * np.nan_to_num(plain.variance, posinf=0))
        return Spread(factor * plain.variance, slopes)

    def _new_log_sd(self, table: Table, new: NewRows) -> np.ndarray:
        """The columns that the variance functions' parameters multiply, for new rows; NaN at a gap."""
        blocks = [np.zeros((len(new.x), 0))]
        for variance in self._errors.variances:
            column = table[variance.column][new.complete]
            known = ~pd.isna(column)
            blocks.append(np.full((len(column), len(variance.names)), np.nan))
            blocks[-1][known] = variance.log_sd(column[known])
        return np.hstack(blocks)

    def _variance_derivatives(self) -> VarianceDerivatives:
        design, rank = self._own_lane().design, self.rank
        is_real = padded(np.ones(self.nobs), [design.fixed.shape[1]])
        slopes, curvatures, information = call(gls_variance_derivatives, self._optimum.x, design, is_real, quick=True)
        return VarianceDerivatives(slopes[..., :rank, :rank], curvatures[..., :rank, :rank], information)

    def _parts(self) -> list[Part]:
        return [
            *self._opening("Generalised least squares"),
            self._design.size_text(),
            quartiles("Normalised residuals", self.normalized_residuals.to_numpy()),
            Section("Errors", self.varcomp),
            *self._closing("Coefficients"),
        ]


def gls(
    formula: str,
    data: Any,
    v: Any = None,
    correlation: AR1 | CompoundSymmetry | None = None,
    variance: Any = None,
    reml: bool = True,
    *,
    weights: Any = None,
    contrasts: Any = None,
    offset: Any = None,
    functions: Functions | None = None,
) -> GlsFit:
    """Fit a linear model whose errors are correlated, or have unequal variances.

    `v` is a known matrix with Var(y) = σ² v. `correlation` is `AR1` or `CompoundSymmetry`. `variance`
    is `VarByGroup`, `VarPower`, or a list of them to multiply. Their parameters are in `varcomp`.

    >>> fit = lmx.gls("follicles ~ Time", lmx.datasets.load("Ovary"), correlation=lmx.AR1(group="Mare"))
    >>> round(float(fit.varcomp.estimate["phi"]), 2)
    0.79
    """
    variances = tuple(variance) if isinstance(variance, list | tuple) else () if variance is None else (variance,)
    if not isinstance(correlation, AR1 | CompoundSymmetry | None):
        raise LmxError("correlation must be lmx.AR1(...) or lmx.CompoundSymmetry(...).")
    if not all(isinstance(item, VarByGroup | VarPower) and isinstance(item.column, str) for item in variances):
        raise LmxError("variance must be lmx.VarByGroup('column') or lmx.VarPower('column').")
    if v is not None and (correlation is not None or weights is not None):
        raise LmxError("v already holds the correlations and the variances. Give it without correlation= and weights=.")
    arguments = [value for item in (correlation, *variances) if item is not None for value in vars(item).values()]
    design = build_design(
        formula, data, weights, contrasts, functions, offset, [a for a in arguments if isinstance(a, str)]
    )
    refuse_random_terms(design, "gls")
    return fit_gls(design, Request(v, correlation, variances), check_flag("reml", reml))


def fit_gls(design: Design, request: Request, reml: bool) -> GlsFit:
    """Fit a design."""
    with blas_threads_for(design.x.shape):
        return _fit(design, request, reml)


def _fit(design: Design, request: Request, reml: bool) -> GlsFit:
    regression, root_weights = regress_design(design), np.sqrt(design.weights)
    require_residuals(design, regression)
    basis, errors = regression.basis, request.bind(design, regression.residuals * root_weights)
    lane = errors.lane(
        basis.orthonormal(design.x, design.weights), regression.residuals * root_weights, reml, basis.rank
    )
    _, optimum = solve(errors.task(lane.design), lane.response, errors.start)
    # As in nlme, standard errors use the residual df under maximum likelihood too.
    fit = GlsFit(**estimates_at(design, regression, optimum, lane.units, reml, design.n - basis.rank), _errors=errors)
    if not fit.converged or optimum.flat:
        warn(
            f"'{design.text}' has no clear optimum: a correlation is at its limit, a group is fitted exactly, or the "
            "data do not determine a parameter of the errors. Simplify correlation= or variance=."
        )
    return fit
