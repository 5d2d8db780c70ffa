"""Fit by generalised least squares."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ..._errors import LmxError, check_flag, warn
from ...formula._build import build_design
from ...formula._design import Design, NewRows
from ...formula._evaluate import Functions
from ...formula._table import Table, as_table
from ...kernels._gls import GlsDesign, gls_criterion
from ...kernels._rows import unit_residuals
from ...report._render import Part, Section
from ...runtime._compile import call
from ...runtime._sizes import padded
from ...runtime._threads import blas_threads_for
from .._fit import quartiles
from .._likelihood import LikelihoodFit, estimates_at, require_residuals
from .._lm import refuse_random_terms, regress_design
from .._optimum import Optimum, Problem
from .._uncertainty import Spread, Uncertainty
from ._errors_model import ErrorModel, Request
from ._structures import AR1, CompoundSymmetry, VarByGroup, VarPower


def _whiten(correlation: Any, columns: Any, t: Any) -> Any:
    return correlation.whiten(columns, t)[0]


@dataclass(frozen=True, repr=False, eq=False)
class GlsFit(LikelihoodFit):
    """What `gls` returns."""

    maker: ClassVar[str] = "gls"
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
        scaled = (self._residuals() / self._row_sd())[None, :, None]
        return self._by_row(
            call(_whiten, self._errors.correlation.kernel, scaled, self._optimum.x[:1], quick=True).ravel(),
            "normalized",
        )

    def _row_sd(self) -> np.ndarray:
        return self.sigma * np.exp(self._errors.log_sd @ self._optimum.x[1:]) / np.sqrt(self._design.weights)

    def _kernel_design(self) -> GlsDesign:
        return self._errors.kernel_design(self._orthonormal(), self.reml)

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

    def _kenward_roger(self) -> Uncertainty:
        raise LmxError("Kenward and Roger's method is for lmer fits. A gls fit has Satterthwaite's df.")

    def _refit(self, design: Design, reml: bool | None = None) -> "GlsFit":
        return fit_gls(design, self._errors.request, self.reml if reml is None else reml)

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


def solve_gls(errors: ErrorModel, design: GlsDesign, y: np.ndarray, start: np.ndarray) -> Optimum:
    """The optimum for one response."""
    problem = Problem(gls_criterion, (design, y), len(y), 10.0 * design.fixed.size)
    return problem.settle(problem.descend(start, errors.rough_inverse_hessian()).point.x)


def fit_gls(design: Design, request: Request, reml: bool) -> GlsFit:
    """Fit a design."""
    with blas_threads_for(design.x.shape):
        return _fit(design, request, reml)


def _fit(design: Design, request: Request, reml: bool) -> GlsFit:
    regression, root_weights = regress_design(design), np.sqrt(design.weights)
    require_residuals(design, regression)
    basis, errors = regression.basis, request.bind(design, regression.residuals * root_weights)
    fixed = basis.orthonormal(design.x, design.weights)
    y, correction, (scale,) = unit_residuals((regression.residuals * root_weights)[:, None], fixed)
    arrays = errors.kernel_design(fixed, reml, reusable=True)
    start = np.append(errors.correlation.start, np.zeros(errors.log_sd.shape[1]))
    optimum = solve_gls(errors, arrays, padded(y, (len(arrays.log_sd), 1)), start)
    # As in nlme, standard errors use the residual df under maximum likelihood too.
    fit = GlsFit(
        **estimates_at(design, regression, optimum, correction, scale, reml, design.n - basis.rank), _errors=errors
    )
    if not fit.converged or optimum.flat:
        warn(
            f"'{design.text}' has no clear optimum: a correlation is at its limit, a group is fitted exactly, or the "
            "data do not determine a parameter of the errors. Simplify correlation= or variance=."
        )
    return fit
