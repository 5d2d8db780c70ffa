"""Fit by generalised least squares."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ..._errors import LmxError, check_flag
from ...driver._single import Searcher
from ...formula._build import build_design
from ...formula._evaluate import Functions
from ...printing._render import Paragraph, Section
from ..core._fit import quartiles
from ..core._lane import Lane
from ..core._model import Parameters
from ..correlations._bound import Structure
from ..correlations._errors import ErrorModel, ErrorRequest
from ..likelihood._fit import GaussianModel, estimates_at, require_residuals
from ..likelihood._structured_fit import StructuredFit
from ..linear._lm import refuse_random_terms, regress_design
from ._adjustment import covariance_changes, tabled_changes
from ._tabling import tabled_task


@dataclass(frozen=True, repr=False, eq=False)
class GlsFit(StructuredFit):
    """What `gls` returns."""

    maker: ClassVar[str] = "gls"
    _parts_module: ClassVar[str] = "lmx.models.gls._parts"
    _title: ClassVar[str] = "Generalised least squares"
    _errors: ErrorModel

    def _variance_jacobian(self) -> tuple[np.ndarray, np.ndarray]:
        return self._jacobian(), np.zeros(len(self._errors.names), bool)

    @property
    def bic(self) -> float:
        """Schwarz's criterion. As in nlme, REML counts the rows less the rank."""
        return -2 * self.loglik + float(np.log(self._likelihood_df)) * self.n_parameters

    @property
    def vcov_kenward_roger(self) -> pd.DataFrame:
        """The coefficients' covariance matrix, inflated for the uncertainty of the variances."""
        return self._vcov(self._kenward_roger())

    def _options(self) -> dict[str, Any]:
        return super()._options() | {"v": self._errors.request.v}

    def _own_lane(self) -> Lane:
        return self._errors.lane(self._orthonormal(), self._weighted_residuals(), self.reml, self.rank)

    @cached_property
    def _variance_estimates(self) -> pd.Series:
        return pd.Series([*self._errors.values(self._optimum.x), self.sigma], [*self._errors.names, "sigma"])

    def _covariance_changes(self, covariance_root: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        unscaled = self._optimum.estimates.unscaled[: self.rank, : self.rank]
        lane = self._own_lane()
        if covariance_root is not None and (tabled := tabled_task(self._errors, lane)):
            return tabled_changes(self._optimum.x, tabled.design, unscaled, covariance_root)
        return covariance_changes(self._optimum.x, lane.design, unscaled, self.nobs, covariance_root)

    def _error_parts(self) -> list[Paragraph]:
        return [Section("Errors", self.varcomp)]

    def _parts(self) -> list[Paragraph]:
        return [
            *self._opening(self._title),
            self._design.size_text(),
            quartiles("Normalised residuals", self.normalized_residuals.to_numpy()),
            *self._error_parts(),
            *self._closing("Coefficients"),
            *self._unseen_note(),
        ]


def gls(
    formula: str,
    data: Any,
    v: Any = None,
    correlation: Structure | None = None,
    variance: Any = None,
    reml: bool = True,
    *,
    weights: Any = None,
    contrasts: Any = None,
    offset: Any = None,
    functions: Functions | None = None,
    subset: Any = None,
) -> GlsFit:
    """Fit a linear model whose errors are correlated, or have unequal variances.

    Parameters
    ----------
    formula : str
        As for `lm`.
    data : table
        A pandas, polars or pyarrow table, or a dict of arrays. Rows with a missing value are dropped.
    v : array, optional
        A known n × n matrix, with Var(y) = σ² v. A labelled one is matched to the data's index.
    correlation : structure, optional
        Such as `AR1`, `ARMA`, `CompoundSymmetry`, `Unstructured` or `Exponential`.
    variance : variance function or list of them, optional
        `VarByGroup`, `VarPower` or `VarExp`. Several multiply.
    reml : bool
        False fits by maximum likelihood.
    weights : str or array, optional
        Known precisions, beside the estimated variances.
    contrasts : str, matrix or dict, optional
        The coding of all factors, or of each by name: "treatment", "last", "sum", "weighted_sum", "helmert" or
        "poly".
    offset : str or array, optional
        Added to the fitted values with the coefficient 1, as `offset()` in the formula is.
    functions : dict, optional
        Further functions that the formula may call, by name. Each must treat every row alone.
    subset : str or array, optional
        The rows to use: a condition such as "age > 8 & sex == 'f'", or a mask.

    Returns
    -------
    GlsFit
        The structures' parameters are in its `varcomp`.

    Raises
    ------
    LmxError
        If `v` comes with a structure or is not positive definite, or the formula has a random term.

    Examples
    --------
    >>> fit = lmx.gls("follicles ~ Time", lmx.datasets.load("Ovary"), correlation=lmx.AR1(group="Mare"))
    >>> round(float(fit.varcomp.estimate["phi"]), 2)
    0.79
    """
    request = ErrorRequest.of(correlation, variance, v)
    if v is not None and (correlation is not None or weights is not None):
        raise LmxError("v already holds the correlations and the variances. Give it without correlation= and weights=.")
    design = build_design(formula, data, weights, contrasts, functions, offset, request.columns, subset=subset)
    refuse_random_terms(design, "gls")
    return GlsModel(design, check_flag("reml", reml), request).fit()


@dataclass(frozen=True, eq=False)
class GlsModel(GaussianModel):
    """Errors with a structure, and no random terms."""

    fit_class: ClassVar[type[GlsFit]] = GlsFit
    request: ErrorRequest

    def _covariance_df(self, rank: int) -> int:
        """As in nlme, standard errors use the residual df under maximum likelihood too."""
        return self.design.n - rank

    def errors(self) -> ErrorModel:
        return self.request.bind(self.design)

    def _fit(self, given: Parameters | None, search: Searcher) -> GlsFit:
        design = self.design
        regression = regress_design(design)
        require_residuals(design, regression)
        basis, residuals = regression.basis, regression.residuals * np.sqrt(design.weights)
        errors = self.request.bind(design, residuals)
        lane = errors.lane(basis.orthonormal(design.x, design.weights), residuals, self.reml, basis.rank)
        tabled = tabled_task(errors, lane)
        task, data = (tabled, ()) if tabled else (errors.task(lane.design), lane.response)
        x = errors.at(given.varcomp[:-1]) if given else errors.start
        _, optimum = search(task, data, x)
        estimates = estimates_at(self, regression, optimum, lane.units, self._covariance_df(basis.rank), given)
        return self.fit_class(**estimates, _errors=errors)

    def announced(self, fit: GlsFit) -> GlsFit:
        fit._announce()
        return fit
