"""scikit-learn estimators for the cross-validated lasso and ridge. They need `pip install scikit-learn`."""

from typing import Any, Self

import numpy as np
from scipy import special

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.model_selection import check_cv
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data
except ImportError as error:
    raise ImportError("lmx.sklearn needs scikit-learn 1.6 or later: pip install scikit-learn") from error

import functools
import warnings
from collections.abc import Callable
from typing import TypeVar, cast

from scipy import sparse

from ._errors import LmxError, check_choice, warn
from .models.paths._lasso import lasso
from .models.paths._path import Path
from .models.paths._spectral import ridge
from .resampling._cross_validate import cross_validate
from .runtime._memory import require_memory

__all__ = ["LassoCV", "LogisticLassoCV", "RidgeCV"]

F = TypeVar("F", bound=Callable[..., Any])


def _naming_groups(fit: F) -> F:
    """In scikit-learn's own estimators the third argument is the weights, and whole ones look like groups."""

    @functools.wraps(fit)
    def checked(self: Any, *arguments: Any, **keywords: Any) -> Any:
        if len(arguments) == 3 and "sample_weight" not in keywords and np.asarray(arguments[2]).dtype.kind in "biuf":
            warn("The third argument of fit is groups, not weights. Name it: groups= or sample_weight=.")
        return fit(self, *arguments, **keywords)

    return cast(F, checked)


class _Tuned(BaseEstimator):
    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _path(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> Path:
        raise NotImplementedError

    def _tune(self, X: Any, y: np.ndarray, groups: Any, sample_weight: Any) -> tuple[np.ndarray, np.ndarray]:
        """Choose `lambda_`. Gives the held-out errors, and the coefficients there."""
        check_choice("rule", self.rule, ("min", "1se"))
        groups = None if groups is None else np.asarray(groups)
        if groups is not None and groups.dtype.kind == "f" and np.any(groups % 1):
            warn("These groups look like weights. Pass weights as sample_weight=.")
        path, folds = self._path(X, y, _checked_weights(sample_weight, len(y))), self.cv
        if not isinstance(folds, int | np.integer | str):
            folds, groups = _fold_labels(check_cv(folds).split(X, y, groups), len(y)), None
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The weights count cases")  # scikit-learn's splitters hold out rows too
            result = cross_validate(path, folds, groups, seed=seed, progress=False)
        self.lambda_ = result.best if self.rule == "min" else result.best_1se
        self.lambdas_ = result.table.index.to_numpy()
        return result.table.iloc[:, 0].to_numpy(), path.coef.to_numpy()[np.argmax(self.lambdas_ == self.lambda_)]


class _CrossValidated(RegressorMixin, _Tuned):
    @_naming_groups
    def fit(self, X: Any, y: Any, groups: Any = None, sample_weight: Any = None) -> Self:
        """Choose the penalty by cross-validation, then fit all rows at it.

        Parameters
        ----------
        X : matrix
            Rows by predictors.
        y : array
            The response. As everywhere in scikit-learn, rows pair by position.
        groups : array, optional
            Keeps each group's rows in one fold.
        sample_weight : array, optional
            Weights both the fits and their errors.

        Returns
        -------
        self
            Fitted.

        Raises
        ------
        LmxError
            If a splitter does not hold each row out exactly once.
        """
        X, y = validate_data(self, X, y, y_numeric=True, ensure_min_samples=2, dtype=np.float64, accept_sparse="csr")
        self.mse_path_, coef = self._tune(X, y.astype(float), groups, sample_weight)
        self.intercept_, self.coef_ = float(coef[0]), coef[1:].copy()
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Predict at the chosen penalty.

        Parameters
        ----------
        X : matrix
            Rows by predictors.

        Returns
        -------
        array
            A value for each row.
        """
        check_is_fitted(self)
        return validate_data(self, X, reset=False, dtype=np.float64, accept_sparse="csr") @ self.coef_ + self.intercept_


def _checked_weights(sample_weight: Any, n: int) -> np.ndarray:
    weights = np.asarray(1.0 if sample_weight is None else sample_weight, float)
    if weights.shape not in ((), (n,)) or np.isnan(weights).any():
        raise LmxError(f"sample_weight must be one number, or one for each of the {n} rows.")
    if not weights.any():
        raise LmxError("sample_weight is zero in every row, so there is nothing to fit.")
    return weights * np.ones(n)


def _covaries(x: Any, y: np.ndarray) -> bool:
    return bool(np.any((y - y.mean()) @ (x if sparse.issparse(x) else x - x.mean(0))))


def _fold_labels(splits: Any, n: int) -> np.ndarray:
    labels, times = np.zeros(n, int), np.zeros(n, int)
    for fold, (train, test) in enumerate(splits):
        labels[test] = fold
        times[test] += 1 if len(train) + len(test) == n else 2
    if np.any(times != 1):
        raise LmxError("cv must hold each row out exactly once, and train on all the others.")
    return labels


class _Lasso(_Tuned):
    _family = "gaussian"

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
        flat = self.lambdas is None and not (np.ptp(y) and _covaries(x, y))
        return lasso(
            x,
            y,
            [1.0] if flat else self.lambdas,
            self.l1_ratio,
            family=self._family,
            weights=weights,
            standardize=self.standardize,
        )


class LassoCV(_Lasso, _CrossValidated):
    """`lmx.lasso` with its penalty chosen by cross-validation.

    Parameters
    ----------
    lambdas : array, optional
        The penalties to try; by default 100.
    l1_ratio : float
        From 0, which is ridge, to 1, which is the lasso.
    cv : int, "loo" or splitter
        The folds.
    rule : {"min", "1se"}
        The least error, or the largest penalty within one standard error of it.
    standardize : bool
        Whether the penalty acts on columns scaled to variance 1.
    random_state : int or RandomState
        Seeds the folds.

    Attributes
    ----------
    coef_, intercept_
        The fit to all rows at the chosen penalty.
    lambda_, lambdas_
        The chosen penalty, and all that were tried.
    mse_path_
        The held-out error at each.

    Examples
    --------
    >>> cars = lmx.datasets.load("mtcars")
    >>> model = LassoCV().fit(cars[["wt", "hp", "qsec"]], cars.mpg)
    >>> round(model.score(cars[["wt", "hp", "qsec"]], cars.mpg), 2)
    0.81
    """


class LogisticLassoCV(ClassifierMixin, _Lasso):
    """A classifier of two classes: the binomial `lmx.lasso`, with its penalty chosen by held-out deviance.

    Parameters
    ----------
    lambdas : array, optional
        The penalties to try; by default 100.
    l1_ratio : float
        From 0, which is ridge, to 1, which is the lasso.
    cv : int, "loo" or splitter
        The folds.
    rule : {"min", "1se"}
        The least error, or the largest penalty within one standard error of it.
    standardize : bool
        Whether the penalty acts on columns scaled to variance 1.
    random_state : int or RandomState
        Seeds the folds.

    Attributes
    ----------
    classes_
        The two labels.
    coef_, intercept_
        The fit to all rows at the chosen penalty.
    lambda_, lambdas_
        The chosen penalty, and all that were tried.
    deviance_path_
        The held-out deviance at each.
    """

    _family = "binomial"

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    @_naming_groups
    def fit(self, X: Any, y: Any, groups: Any = None, sample_weight: Any = None) -> Self:
        """Choose the penalty by cross-validation, then fit all rows at it.

        Parameters
        ----------
        X : matrix
            Rows by predictors.
        y : array
            Each row's class.
        groups : array, optional
            Keeps each group's rows in one fold.
        sample_weight : array, optional
            Weights both the fits and their errors.

        Returns
        -------
        self
            Fitted.

        Raises
        ------
        LmxError
            If there are not two classes.
        """
        X, y = validate_data(self, X, y, ensure_min_samples=2, dtype=np.float64, accept_sparse="csr")
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        if len(self.classes_) != 2:
            raise LmxError(f"Only binary classification is supported, but y has {len(self.classes_)} class(es).")
        self.deviance_path_, coef = self._tune(X, codes.astype(float), groups, sample_weight)
        self.intercept_, self.coef_ = coef[:1].copy(), coef[None, 1:].copy()
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """Give the log odds of the second class.

        Parameters
        ----------
        X : matrix
            Rows by predictors.

        Returns
        -------
        array
            A value for each row.
        """
        check_is_fitted(self)
        return (
            validate_data(self, X, reset=False, dtype=np.float64, accept_sparse="csr") @ self.coef_[0]
            + self.intercept_[0]
        )

    def predict_proba(self, X: Any) -> np.ndarray:
        """Give the probability of each class.

        Parameters
        ----------
        X : matrix
            Rows by predictors.

        Returns
        -------
        array
            Rows by classes.
        """
        return special.expit(np.outer(self.decision_function(X), [-1, 1]))

    def predict(self, X: Any) -> np.ndarray:
        """Give the likelier class.

        Parameters
        ----------
        X : matrix
            Rows by predictors.

        Returns
        -------
        array
            A label for each row.
        """
        is_second = self.decision_function(X) > 0
        return self.classes_[is_second.astype(int)]


class RidgeCV(_CrossValidated):
    """`lmx.ridge` with its penalty chosen by cross-validation. Its attributes are those of `LassoCV`.

    Parameters
    ----------
    lambdas : array, optional
        The penalties to try; by default 100.
    cv : int, "loo" or splitter
        The folds.
    rule : {"min", "1se"}
        The least error, or the largest penalty within one standard error of it.
    standardize : bool
        Whether the penalty acts on columns scaled to variance 1.
    random_state : int or RandomState
        Seeds the folds.
    """

    def __init__(
        self, lambdas: Any = None, cv: Any = 5, rule: str = "min", standardize: bool = True, random_state: Any = 0
    ) -> None:
        self.lambdas, self.cv, self.rule = lambdas, cv, rule
        self.standardize, self.random_state = standardize, random_state

    def _path(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> Path:
        if sparse.issparse(x):
            require_memory(4.0 * x.shape[0] * x.shape[1], "Ridge on a sparse X", "Use LassoCV(l1_ratio=0).")
            x = x.toarray()  # type: ignore[attr-defined]
        return ridge(x, y, self.lambdas, weights=weights, standardize=self.standardize)
