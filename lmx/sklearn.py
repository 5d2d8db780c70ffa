"""scikit-learn estimators for the cross-validated lasso and ridge. They need `pip install scikit-learn`."""

from typing import Any, Self

import numpy as np

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.model_selection import check_cv
    from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data
except ImportError as error:
    raise ImportError("lmx.sklearn needs scikit-learn 1.6 or later: pip install scikit-learn") from error

from ._errors import LmxError, check_choice, warn
from .models.paths._lasso import lasso
from .models.paths._path import Path
from .models.paths._spectral import ridge
from .resampling._cross_validate import cross_validate

__all__ = ["LassoCV", "RidgeCV"]


class _CrossValidated(RegressorMixin, BaseEstimator):
    def _path(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> Path:
        raise NotImplementedError

    def fit(self, X: Any, y: Any, groups: Any = None, sample_weight: Any = None) -> Self:
        """Choose the penalty by cross-validation, then fit all rows at it.

        `groups` keeps rows together in the folds. `sample_weight` weights both the fits and their errors.
        As everywhere in scikit-learn, rows pair by position.
        """
        check_choice("rule", self.rule, ("min", "1se"))
        X, y = validate_data(self, X, y, y_numeric=True, ensure_min_samples=2, dtype=np.float64)
        groups = None if groups is None else np.asarray(groups)
        if groups is not None and groups.dtype.kind == "f" and np.any(groups % 1):
            warn("The third argument of fit is groups, but these look like weights. Pass them as sample_weight=.")
        path, folds = self._path(X, y.astype(float), _checked_weights(sample_weight, len(y))), self.cv
        if not isinstance(folds, int | np.integer | str):
            folds, groups = _fold_labels(check_cv(folds).split(X, y, groups), len(y)), None
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        result = cross_validate(path, folds, groups, seed=seed, progress=False)
        self.lambda_ = result.best if self.rule == "min" else result.best_1se
        self.lambdas_, self.mse_path_ = result.table.index.to_numpy(), result.table["mse"].to_numpy()
        coef = path.coef.to_numpy()[np.argmax(self.lambdas_ == self.lambda_)]
        self.intercept_, self.coef_ = float(coef[0]), coef[1:].copy()
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The predictions at the chosen penalty."""
        check_is_fitted(self)
        return validate_data(self, X, reset=False, dtype=np.float64) @ self.coef_ + self.intercept_


def _checked_weights(sample_weight: Any, n: int) -> np.ndarray:
    weights = np.asarray(1.0 if sample_weight is None else sample_weight, float)
    if weights.shape not in ((), (n,)) or np.isnan(weights).any():
        raise LmxError(f"sample_weight must be one number, or one for each of the {n} rows.")
    if not weights.any():
        raise LmxError("sample_weight is zero in every row, so there is nothing to fit.")
    return weights * np.ones(n)


def _fold_labels(splits: Any, n: int) -> np.ndarray:
    labels, times = np.zeros(n, int), np.zeros(n, int)
    for fold, (train, test) in enumerate(splits):
        labels[test] = fold
        times[test] += 1 if len(train) + len(test) == n else 2
    if np.any(times != 1):
        raise LmxError("cv must hold each row out exactly once, and train on all the others.")
    return labels


class LassoCV(_CrossValidated):
    """`lmx.lasso` with its penalty chosen by cross-validation.

    `cv` is a count, "loo" or a splitter. `rule` is "min" or "1se". After `fit`: `coef_`, `intercept_`,
    `lambda_`, `lambdas_` and `mse_path_`.
    """

    def __init__(
        self,
        lambdas: Any = None,
        l1_ratio: float = 1.0,
        cv: Any = 5,
        rule: str = "min",
        standardize: bool = True,
        random_state: Any = 0,
    ) -> None:
        self.lambdas, self.l1_ratio, self.cv, self.rule = lambdas, l1_ratio, cv, rule
        self.standardize, self.random_state = standardize, random_state

    def _path(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> Path:
        flat = self.lambdas is None and not (np.ptp(y) and np.any((y - y.mean()) @ (x - x.mean(0))))
        return lasso(
            x, y, [1.0] if flat else self.lambdas, self.l1_ratio, weights=weights, standardize=self.standardize
        )


class RidgeCV(_CrossValidated):
    """`lmx.ridge` with its penalty chosen by cross-validation. Arguments and attributes are as for `LassoCV`."""

    def __init__(
        self, lambdas: Any = None, cv: Any = 5, rule: str = "min", standardize: bool = True, random_state: Any = 0
    ) -> None:
        self.lambdas, self.cv, self.rule = lambdas, cv, rule
        self.standardize, self.random_state = standardize, random_state

    def _path(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> Path:
        return ridge(x, y, self.lambdas, weights=weights, standardize=self.standardize)
