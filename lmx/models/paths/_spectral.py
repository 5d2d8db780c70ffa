"""Ridge and principal components regression."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ..._errors import LmxError
from ...formula._evaluate import Functions
from ...kernels.lasso._folds import slots_for, spectral_folds
from ...kernels.lasso._moments import Gram
from ...kernels.lasso._spectral import spectral_gain
from ...runtime._batches import Batched, Options
from ._path import Path, predictions, tuning_values
from ._pca import Components, decompose
from ._predictors import predictors_of
from ._solvers import fold_work, folds_per_device
from ._standardise import Standardised
from ._target_table import has_several_targets, split_off_targets, targets_of
from ._targets import RidgeTargets

_SAFE_TO_SQUARE = 1e4  # a condition number of X, whose square still leaves eight digits


def _filter(values: pd.Index, weight: Any) -> tuple[np.ndarray, np.ndarray]:
    """The ridge on the eigenvalues, and the count of components, for each value."""
    numbers = values.to_numpy(float)
    if values.name == "lambda":
        return numbers / weight, np.full(len(numbers), np.inf)
    return np.zeros(len(numbers)) / weight, numbers


@dataclass(frozen=True, repr=False, eq=False)
class _SpectralPath(Path):
    pca: Components

    @classmethod
    def _fit(cls, pca: Components, values: pd.Index) -> Any:
        data = pca._predictors
        shares, y = data.weights / data.weights.sum(), data.y - data.offset
        gain = spectral_gain(pca._d**2, *_filter(values, data.weights.sum()))
        slopes = (gain * pca._d * (np.sqrt(shares) * (y - shares @ y) @ pca._u)) @ pca._vt * pca._inverse_scale
        return cls(pca.standardize, data, values, np.column_stack([shares @ y - slopes @ pca._mean, slopes]), pca)

    @property
    def _needs_rows(self) -> bool:
        return bool(self.pca._d[0] > _SAFE_TO_SQUARE * self.pca._d[-1])

    def _solve_weighted(
        self, x: np.ndarray, offset: np.ndarray, weights: np.ndarray, options: Options
    ) -> tuple[np.ndarray, np.ndarray]:
        if not self._needs_rows:
            return super()._solve_weighted(x, offset, weights, options)
        folds = (replace(self._predictors, x=x, offset=offset, weights=own) for own in weights)
        coef = np.array([self._fit(decompose(fold, self.standardize), self._values)._coef for fold in folds])
        return coef, np.zeros(coef.shape[:2], bool)

    def _solve_folds(self, problems: Standardised, options: Options) -> tuple[np.ndarray, np.ndarray]:
        (ridge, components), moments = _filter(self._values, problems.weight[:, None]), problems.moments
        shared, items = (moments.x, components), (moments._replace(x=None), ridge)
        work, passes = fold_work(moments, len(components)), slots_for(moments)
        if isinstance(moments, Gram) and options.suits_host(work * passes / 8):
            beta = spectral_folds(shared, items)
        else:
            beta = Batched(spectral_folds, shared, work, options, passes, folds_per_device(moments, options))(items)
        return problems.coefficients(beta), np.zeros(beta.shape[:2], bool)


@dataclass(frozen=True, repr=False, eq=False)
class RidgePath(_SpectralPath):
    """What `ridge` returns."""

    maker: ClassVar[str] = "ridge"

    @property
    def lambdas(self) -> np.ndarray:
        """The penalties."""
        return self._values.to_numpy(copy=True)

    @property
    def edf(self) -> pd.Series:
        """The effective df of the slopes, Σ d² / (d² + λ). The intercept adds one more."""
        return self._by_value(self._shrinkage.sum(1), "edf")

    @property
    def gcv(self) -> pd.Series:
        """Generalised cross-validation: the mean squared residual over (1 − (edf + 1) / n)²."""
        residual_variance = 1 - (self._shrinkage.sum(1) + 1) / self.nobs
        return self._by_value(
            self._mean_square(self._residuals()) / np.where(residual_variance > 1e-12, residual_variance, np.nan) ** 2,
            "gcv",
        )

    @property
    def loo(self) -> pd.Series:
        """The exact leave-one-out mean squared error, with the columns' scales held as they are."""
        return self._by_value(self._mean_square(self._loo_residuals()[0]), "loo")

    @cached_property
    def _shrinkage(self) -> np.ndarray:
        return self.pca._d**2 * spectral_gain(self.pca._d**2, *_filter(self._values, self._predictors.weights.sum()))

    def _residuals(self) -> np.ndarray:
        data = self._predictors
        return data.y[:, None] - predictions(data.x, data.offset, self._coef)

    def _loo_residuals(self) -> tuple[np.ndarray, np.ndarray]:
        """The residuals of each row when it is left out, and one less its leverage."""
        weights = self._predictors.weights
        residual_variance = 1 - weights[:, None] / weights.sum() - self.pca._u**2 @ self._shrinkage.T
        return self._residuals() / np.where(residual_variance > 1e-12, residual_variance, np.nan), residual_variance

    def _mean_square(self, residuals: np.ndarray) -> np.ndarray:
        return np.average(residuals**2, axis=0, weights=self._predictors.weights)

    def _resolved(self, values: Any) -> "RidgePath":
        return self._fit(self.pca, pd.Index(tuning_values("lambdas (the penalties)", values), name="lambda"))

    def _title(self) -> str:
        return "Ridge regression"

    def _summary(self) -> dict[str, np.ndarray]:
        return {series.name: series.to_numpy() for series in (self.edf, self.gcv, self.loo)}


@dataclass(frozen=True, repr=False, eq=False)
class ComponentsPath(_SpectralPath):
    """What `pcr` returns. `pca` holds all components of the predictors."""

    maker: ClassVar[str] = "pcr"

    @property
    def components(self) -> np.ndarray:
        """The counts of components."""
        return self._values.to_numpy(copy=True)

    @property
    def loadings(self) -> pd.DataFrame:
        """Columns by components."""
        return self.pca.loadings

    @property
    def scores(self) -> pd.DataFrame:
        """Rows by components."""
        return self.pca.scores

    @property
    def explained(self) -> pd.Series:
        """Each component's share of the predictors' variance."""
        return self.pca.explained

    def _resolved(self, values: Any) -> "ComponentsPath":
        return self._fit(self.pca, _component_counts(values, self.pca))

    def _title(self) -> str:
        return "Principal components regression"

    def _summary(self) -> dict[str, np.ndarray]:
        return {"explained": np.append(0, self.explained.cumsum())[self.components]}


def _component_counts(values: Any, pca: Components) -> pd.Index:
    counts = tuning_values("components", values)
    if np.any(counts % 1) or counts.max() > len(pca._d):
        raise LmxError(f"components must be whole numbers from 0 to {len(pca._d)}, the rank of the predictors.")
    return pd.Index(counts.astype(int), name="components")


def ridge(
    formula: Any,
    data: Any,
    lambdas: Any = None,
    *,
    weights: Any = None,
    standardize: bool = True,
    contrasts: Any = None,
    functions: Functions | None = None,
    subset: Any = None,
) -> Any:
    """Minimise RSS + λ ‖β‖² for each penalty, from one decomposition.

    Parameters
    ----------
    formula : str or matrix
        As for `lm`; or the predictors X, as in `ridge(X, y)`.
    data : table or array
        The table; or, after a matrix, the response. Several columns, or `cbind(a, b)` in a formula, are targets that
        each get a penalty of their own from `cross_validate`.
    lambdas : float or array, optional
        The penalties. By default 100 that span the spectrum of the predictors.
    weights : str or array, optional
        Each row's weight in RSS.
    standardize : bool
        Whether the penalty acts on columns scaled to variance 1.
    contrasts : str, matrix or dict, optional
        The coding of all factors, or of each by name: "treatment", "last", "sum", "weighted_sum", "helmert" or
        "poly".
    functions : dict, optional
        Further functions that the formula may call, by name. Each must treat every row alone.
    subset : str or array, optional
        The rows to use: a condition such as "age > 8 & sex == 'f'", or a mask.

    Returns
    -------
    RidgePath or RidgeTargets
        With coefficients in the data's units.

    Raises
    ------
    LmxError
        If a penalty is negative, or every predictor is constant.

    Examples
    --------
    >>> round(float(lmx.ridge("mpg ~ .", lmx.datasets.load("mtcars"), [10]).edf.iloc[0]), 1)
    4.5
    """
    targets: list[Any] = []
    if has_several_targets(formula, data):
        formula, data, *targets = split_off_targets(formula, data)
    predictors = predictors_of(formula, data, weights, contrasts, functions, subset, "ridge")
    pca = decompose(predictors, standardize, least_ridge=0.0 if targets else None)
    if lambdas is None:
        lambdas = predictors.weights.sum() * np.geomspace(1e3 * pca._d[0] ** 2, 1e-3 * pca._d[-1] ** 2, 100)
    values = pd.Index(tuning_values("lambdas (the penalties)", lambdas), name="lambda")
    if targets:
        return RidgeTargets(pca.standardize, predictors, targets_of(predictors, *targets), values, pca)
    return RidgePath._fit(pca, values)


def pcr(
    formula: Any,
    data: Any,
    components: Any = None,
    *,
    weights: Any = None,
    standardize: bool = True,
    contrasts: Any = None,
    functions: Functions | None = None,
    subset: Any = None,
) -> ComponentsPath:
    """Regress on the leading principal components of the predictors.

    Parameters
    ----------
    formula : str or matrix
        As for `lm`; or the predictors X, as in `pcr(X, y)`.
    data : table or array
        The table; or, after a matrix, the response.
    components : int or list of int, optional
        The counts of components to fit; by default all.
    weights : str or array, optional
        Each row's weight, in the components and in the regression.
    standardize : bool
        Whether the components are those of the correlations, and not of the covariances.
    contrasts : str, matrix or dict, optional
        The coding of all factors, or of each by name: "treatment", "last", "sum", "weighted_sum", "helmert" or
        "poly".
    functions : dict, optional
        Further functions that the formula may call, by name. Each must treat every row alone.
    subset : str or array, optional
        The rows to use: a condition such as "age > 8 & sex == 'f'", or a mask.

    Returns
    -------
    ComponentsPath
        With coefficients of the original columns.

    Raises
    ------
    LmxError
        If a count exceeds the rank of the predictors.

    Examples
    --------
    >>> round(float(lmx.pcr("mpg ~ .", lmx.datasets.load("mtcars"), 2).at(2).coef["wt"]), 2)
    -0.87
    """
    pca = decompose(predictors_of(formula, data, weights, contrasts, functions, subset, "pcr"), standardize)
    return ComponentsPath._fit(
        pca, _component_counts(range(1, len(pca._d) + 1) if components is None else components, pca)
    )
