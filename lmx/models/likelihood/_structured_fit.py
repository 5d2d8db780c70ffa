"""What all fits with an error structure share. Its parameters are the last of the optimum's."""

from typing import Any

import numpy as np
import pandas as pd

from ..._errors import LmxError, listing, warn
from ...formula._design import NewRows
from ...formula._table import as_table
from ...kernels.gls._criterion import CorrelatedRows, GlsDesign, apply_covariance, precision_terms, whiten
from ...printing._render import Paragraph
from ...runtime._compile import call
from ...runtime._sizes import bucket, padded, padded_rows
from ..core._uncertainty import Variance
from ..correlations._errors import ErrorModel
from ._fit import LikelihoodFit


class StructuredFit(LikelihoodFit):
    """A fit whose errors are correlated, or have unequal variances."""

    _errors: ErrorModel

    @property
    def normalized_residuals(self) -> pd.Series:
        """The residuals, scaled and decorrelated: independent with variance one, if the model is right."""
        design, columns = self._on_columns(self._weighted_residuals()[:, None] / self.sigma)
        white, _ = call(whiten, self._error_x[:, None], design, columns[:1, :, None], quick=True)
        return self._by_row(white.ravel()[: self.nobs], "normalized")

    @property
    def n_parameters(self) -> int:
        """The parameters that AIC and BIC count: coefficients, the estimable variance parameters, and sigma."""
        return super().n_parameters - len(self._errors.correlation.unseen)

    def _options(self) -> dict[str, Any]:
        request = self._errors.request
        return super()._options() | {"correlation": request.correlation, "variance": request.variances}

    @property
    def _error_x(self) -> np.ndarray:
        return self._optimum.x[-len(self._errors.start) :]

    def _on_columns(self, columns: np.ndarray) -> tuple[GlsDesign, np.ndarray]:
        """The errors' kernel alone, and `[n, c]` as it takes them."""
        rows = padded_rows(self.nobs)
        design = self._errors.kernel_design(np.zeros((self.nobs, 0)), self.reml, rows, 0)
        return design, padded(columns.T, (bucket(columns.shape[1], 4), rows))

    def _precise(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """R⁻¹ times weighted columns, and the root of R⁻¹'s diagonal, where σ²R is the weighted errors' covariance."""
        precise, diagonal = call(precision_terms, self._error_x, *self._on_columns(columns), quick=True)
        return precise[: columns.shape[1], : self.nobs].T, np.sqrt(diagonal[: self.nobs])

    def _covariance_times(self, columns: np.ndarray) -> np.ndarray:
        """R times weighted columns."""
        product = call(apply_covariance, self._error_x, *self._on_columns(columns), quick=True)
        return product[: columns.shape[1], : self.nobs].T

    def _drawn_errors(self, key: np.ndarray, mean: np.ndarray, row_scale: np.ndarray) -> CorrelatedRows:
        errors, rows = self._errors, padded_rows(self.nobs)
        sd = self.sigma * errors.relative_sd(self._error_x) / np.sqrt(self._design.weights)
        mean, sd = (padded(values * row_scale, [rows]) for values in (mean, sd))
        return CorrelatedRows(key, mean, sd, errors.correlation.padded(rows), self._error_x[: errors.first, None])

    def _noise(self, new: NewRows, data: Any, weights: Any) -> Variance:
        errors = self._errors
        if errors.request.v is not None and weights is None:
            raise LmxError("v does not give the variance of a new row. Pass its precision as weights=.")
        plain = super()._noise(new, data, weights)
        log_sd = self._log_sd(new, data)
        own = slice(len(self._optimum.x) - log_sd.shape[1], None)
        factor = np.exp(2 * log_sd @ self._optimum.x[own])
        log_factor_slopes = (2 * log_sd @ self._optimum.covariance_root[own]).T
        slopes = factor * (plain.slopes + log_factor_slopes * np.nan_to_num(plain.value, posinf=0))
        return Variance(factor * plain.value, slopes)

    def _log_sd(self, new: NewRows, data: Any) -> np.ndarray:
        return self._errors.log_sd if data is None else self._errors.new_log_sd(as_table(data), new)

    def _noise_at(self, new: NewRows, data: Any, own: np.ndarray, varcomp: np.ndarray) -> np.ndarray:
        changes = self._errors.variance_parameters(varcomp[:, :-1]) - self._error_x[self._errors.first :]
        return super()._noise_at(new, data, own, varcomp) * np.exp(2 * self._log_sd(new, data) @ changes.T)

    def _unseen_note(self) -> list[Paragraph]:
        unseen = self._errors.correlation.unseen
        return [f"Not estimable, as no group has rows at those times: {listing(unseen)}."] if unseen else []

    def _jacobian(self) -> np.ndarray:
        """That of the reported parameters but sigma."""
        return self._errors.jacobian(self._optimum.x)

    def _announce(self) -> None:
        """Warn of what the data do not determine."""
        for note in self._unseen_note():
            warn(str(note))
        if self.converged and (self._optimum.deferred or not self._optimum.flat):
            return
        jacobian = np.nan_to_num(self._jacobian())
        change = np.abs(jacobian @ self._optimum.flat_directions).sum(1)
        is_loose = change > 1e-3 * np.abs(jacobian).sum(1)
        loose = f" Not identified: {listing(self._variance_estimates.index[:-1][is_loose])}." if is_loose.any() else ""
        warn(
            f"'{self.formula}' has no clear optimum: a correlation is at its limit, a group is fitted exactly, or the "
            f"data do not determine a parameter of the errors.{loose} Simplify correlation= or variance=."
        )
