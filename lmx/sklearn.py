"""scikit-learn estimators for the cross-validated lassos and ridge. They need `pip install scikit-learn`."""

from typing import Any, Self

import numpy as np
import pandas as pd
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
from .models.paths._group_lasso import group_lasso
from .models.paths._lasso import lasso
from .models.paths._spectral import ridge
from .resampling._cross_validate import cross_validate
from .resampling._targets import TargetsValidation
from .runtime._memory import require_memory

__all__ = ["GroupLassoCV", "LassoCV", "LogisticLassoCV", "RidgeCV"]

F = TypeVar("F", bound=Callable[..., Any])


def _naming_groups(fit: F) -> F:
    """In scikit-learn's own estimators the third argument is the weights, and whole ones look like groups."""

    @functools.wraps(fit)
    def checked(self: Any, *arguments: Any, **keywords: Any) -> Any:
        if len(arguments) == 3 and "sample_weight" not in keywords and np.asarray(arguments[2]).dtype.kind in "biuf":
            warn("The third argument of fit is groups, not weights. Name it: groups= or sample_weight=.")
        return fit(self, *arguments, **keywords)

    return cast(F, checked)


class _TunedEstimator(BaseEstimator):
    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _path(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> Any:
        raise NotImplementedError

    def _tune(self, X: Any, y: np.ndarray, groups: Any, sample_weight: Any) -> np.ndarray:
        """Choose `lambda_`. Gives the coefficients there, with the intercept first."""
        check_choice("rule", self.rule, ("min", "1se"))
        groups = None if groups is None else np.asarray(groups)
        if groups is not None and groups.dtype.kind == "f" and np.any(groups % 1):
            warn("These groups look like weights. Pass weights as sample_weight=.")
        path, folds = self._path(X, y, _checked_weights(sample_weight, len(y))), self.cv
        if not isinstance(folds, int | np.integer | str):
            folds, groups = list(check_cv(folds).split(X, y, groups)), None
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        options = {"score": self.scoring, "stratify": self.stratify, "nested": self.nested, "progress": False}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The weights count cases")  # scikit-learn's splitters hold out rows too
            result = cross_validate(path, folds, groups, seed=seed, **options)

        best, self.nested_ = result.best if self.rule == "min" else result.best_1se, result.nested
        if isinstance(result, TargetsValidation):
            self.lambda_, self.lambdas_, self.score_path_ = best.to_numpy(), path.lambdas, result.scores.to_numpy()
            return path.at(best).coef.to_numpy()
        values = result.table.index
        shape = (len(path.l1_ratio), -1) if values.nlevels > 1 else (-1,)
        pair: Any = best if values.nlevels > 1 else (getattr(path, "l1_ratio", None), best)
        self.l1_ratio_, self.lambda_ = pair
        self.lambdas_ = values.get_level_values(-1).to_numpy().reshape(shape)
        self.score_path_ = result.table.iloc[:, 0].to_numpy().reshape(shape)
        return path.coef.to_numpy()[values.tolist().index(best)]


class _CrossValidated(RegressorMixin, _TunedEstimator):
    @_naming_groups
    def fit(self, X: Any, y: Any, groups: Any = None, sample_weight: Any = None) -> Self:
        """Choose the penalty by cross-validation, then fit all rows at it.

        Parameters
        ----------
        X : matrix
            Rows by predictors.
        y : array
            The response; for ridge, also rows by targets. As everywhere in scikit-learn, rows pair by position.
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
            If a split trains on rows that it tests.
        """
        has_targets = self.__sklearn_tags__().target_tags.multi_output
        checks = {"y_numeric": True, "multi_output": has_targets, "ensure_min_samples": 2}
        X, y = validate_data(self, X, y, dtype=np.float64, accept_sparse="csr", **checks)
        y = y.ravel() if y.size == len(y) else y
        coef = self._tune(X, y.astype(float, copy=False), groups, sample_weight)
        self.intercept_, self.coef_ = float(coef[0]) if y.ndim == 1 else coef[0].copy(), coef[1:].T.copy()
        if self.scoring is None:
            self.mse_path_ = self.score_path_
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
        X = validate_data(self, X, reset=False, dtype=np.float64, accept_sparse="csr")
        return X @ self.coef_.T + self.intercept_


def _checked_weights(sample_weight: Any, n: int) -> np.ndarray:
    weights = np.asarray(1.0 if sample_weight is None else sample_weight, float)
    if weights.shape not in ((), (n,)) or np.isnan(weights).any():
        raise LmxError(f"sample_weight must be one number, or one for each of the {n} rows.")
    if not weights.any():
        raise LmxError("sample_weight is zero in every row, so there is nothing to fit.")
    return weights * np.ones(n)


def _penalties(given: Any, x: Any, y: np.ndarray) -> Any:
    """A response that no column predicts has no default grid."""
    covaries = np.any((y - y.mean()) @ (x if sparse.issparse(x) else x - x.mean(0)))
    return [1.0] if given is None and not (np.ptp(y) and covaries) else given


def _dense(x: Any, what: str, remedy: str) -> np.ndarray:
    if not sparse.issparse(x):
        return x
    require_memory(4.0 * x.shape[0] * x.shape[1], f"{what} on a sparse X", remedy)
    return x.toarray()


class _Lasso(_TunedEstimator):
    _family = "gaussian"

    def __init__(
        self,
        lambdas: Any = None,
        l1_ratio: Any = 1.0,
        cv: Any = 5,
        rule: str = "min",
        standardize: bool = True,
        random_state: Any = 0,
        *,
        lower: Any = None,
        upper: Any = None,
        scoring: Any = None,
        stratify: bool = False,
        nested: bool = False,
    ) -> None:
        self.lambdas, self.l1_ratio, self.cv, self.rule = lambdas, l1_ratio, cv, rule
        self.standardize, self.random_state, self.lower, self.upper = standardize, random_state, lower, upper
        self.scoring, self.stratify, self.nested = scoring, stratify, nested

    def _path(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> Any:
        options = {"standardize": self.standardize, "lower": self.lower, "upper": self.upper}
        lambdas = _penalties(self.lambdas, x, y)
        return lasso(x, y, lambdas, self.l1_ratio, family=self._family, weights=weights, **options)


class LassoCV(_Lasso, _CrossValidated):
    """`lmx.lasso` with its penalty chosen by cross-validation.

    Parameters
    ----------
    lambdas : array, optional
        The penalties to try; by default 100.
    l1_ratio : float or list of float
        From 0, which is ridge, to 1, which is the lasso. From a list, one is chosen with the penalty.
    cv : int, "loo", splitter or list of (train, test) pairs
        The folds.
    rule : {"min", "1se"}
        The least error, or the largest penalty within one standard error of it.
    standardize : bool
        Whether the penalty acts on columns scaled to variance 1.
    random_state : int or RandomState
        Seeds the folds.
    lower, upper : float or list, optional
        Limits on the coefficients: `lower=0` forbids negative ones.
    scoring, stratify, nested
        As `score`, `stratify` and `nested` of `lmx.cross_validate`.

    Attributes
    ----------
    coef_, intercept_
        The fit to all rows at the chosen penalty.
    lambda_, l1_ratio_, lambdas_
        The choice, and all the penalties that were tried: a row for each ratio of a list.
    nested_
        The score of the whole procedure, if it was asked for.
    score_path_, mse_path_
        The held-out score at each penalty. The second name is for the default score.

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
    l1_ratio : float or list of float
        From 0, which is ridge, to 1, which is the lasso. From a list, one is chosen with the penalty.
    cv : int, "loo", splitter or list of (train, test) pairs
        The folds.
    rule : {"min", "1se"}
        The least error, or the largest penalty within one standard error of it.
    standardize : bool
        Whether the penalty acts on columns scaled to variance 1.
    random_state : int or RandomState
        Seeds the folds.
    lower, upper : float or list, optional
        Limits on the coefficients: `lower=0` forbids negative ones.
    scoring, stratify, nested
        As `score`, `stratify` and `nested` of `lmx.cross_validate`.

    Attributes
    ----------
    classes_
        The two labels.
    coef_, intercept_
        The fit to all rows at the chosen penalty.
    lambda_, l1_ratio_, lambdas_
        The choice, and all the penalties that were tried: a row for each ratio of a list.
    nested_
        The score of the whole procedure, if it was asked for.
    score_path_, deviance_path_
        The held-out score at each penalty. The second name is for the default score.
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
        coef = self._tune(X, codes.astype(float), groups, sample_weight)
        if self.scoring is None:
            self.deviance_path_ = self.score_path_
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

    With several targets each has its own `lambda_`, and a row of `coef_`.


    Parameters
    ----------
    lambdas : array, optional
        The penalties to try; by default 100.
    cv : int, "loo", splitter or list of (train, test) pairs
        The folds.
    rule : {"min", "1se"}
        The least error, or the largest penalty within one standard error of it.
    standardize : bool
        Whether the penalty acts on columns scaled to variance 1.
    random_state : int or RandomState
        Seeds the folds.
    scoring, stratify, nested
        As `score`, `stratify` and `nested` of `lmx.cross_validate`.
    """

    def __init__(
        self,
        lambdas: Any = None,
        cv: Any = 5,
        rule: str = "min",
        standardize: bool = True,
        random_state: Any = 0,
        *,
        scoring: Any = None,
        stratify: bool = False,
        nested: bool = False,
    ) -> None:
        self.lambdas, self.cv, self.rule = lambdas, cv, rule
        self.standardize, self.random_state = standardize, random_state
        self.scoring, self.stratify, self.nested = scoring, stratify, nested

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def _path(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> Any:
        x = _dense(x, "Ridge", "Use LassoCV(l1_ratio=0).")
        return ridge(x, y, self.lambdas, weights=weights, standardize=self.standardize)


class GroupLassoCV(_CrossValidated):
    """`lmx.group_lasso` with its penalty chosen by cross-validation. Its attributes are those of `LassoCV`.

    Parameters
    ----------
    column_groups : list or dict, optional
        A label for each column, or a dict as for `lmx.group_lasso`; by default each is a group of its own.
        The `groups` of `fit` are of rows.
    lambdas, cv, rule, random_state, scoring, stratify, nested
        As for `LassoCV`.
    """

    def __init__(
        self,
        column_groups: Any = None,
        lambdas: Any = None,
        cv: Any = 5,
        rule: str = "min",
        random_state: Any = 0,
        *,
        scoring: Any = None,
        stratify: bool = False,
        nested: bool = False,
    ) -> None:
        self.column_groups, self.lambdas, self.cv, self.rule = column_groups, lambdas, cv, rule
        self.random_state, self.scoring, self.stratify, self.nested = random_state, scoring, stratify, nested

    def _path(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> Any:
        x, labels = _dense(x, "The group lasso", "Use LassoCV."), self.column_groups
        if hasattr(labels, "keys") and hasattr(self, "feature_names_in_"):
            x = pd.DataFrame(x, columns=self.feature_names_in_)
        labels = np.arange(x.shape[1]) if labels is None else labels
        return group_lasso(x, y, labels, _penalties(self.lambdas, np.asarray(x), y), weights=weights)
