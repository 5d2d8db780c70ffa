"""Principal components: one singular value decomposition, which ridge and PCR share."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import LmxError, check_choice, check_count, check_flag, check_probability
from ...formula._encoder import require_finite
from ...kernels.lasso._spectral import signed, thin_svd
from ...printing._render import Paragraph, Printable, Section
from ...runtime._seeds import generator_for, resolve_seed
from ._predictors import Predictors, numeric_matrix
from ._standardise import inverse_scales

_NEGLIGIBLE_VARIATION = 1e-10  # of the largest singular value
_NO_VARIANCE, _SAFE_SHARE = 1e-12, 1e-6  # of the largest eigenvalue
_UNLIKE_SCALES = 1e4


@dataclass(frozen=True, repr=False, eq=False)
class Components(Printable):
    """What `pca` returns. Only components with some variance are kept."""

    standardize: bool
    _predictors: Predictors
    _mean: np.ndarray
    _inverse_scale: np.ndarray
    _u: np.ndarray  # √(w / Σw) times the standardised X is u diag(d) vt
    _d: np.ndarray
    _vt: np.ndarray

    @property
    def _labels(self) -> list[str]:
        return [f"PC{i + 1}" for i in range(len(self._d))]

    @property
    def loadings(self) -> pd.DataFrame:
        """Columns by components, orthonormal, each signed so that its largest entry is positive."""
        return pd.DataFrame(self._vt.T, self._predictors.names, self._labels, copy=True)

    @property
    def scores(self) -> pd.DataFrame:
        """Rows by components."""
        return self.transform()

    @property
    def variances(self) -> pd.Series:
        """The eigenvalues: the variance of each component, with the divisor n."""
        return pd.Series(self._d**2, self._labels, name="variance")

    @property
    def explained(self) -> pd.Series:
        """Each component's share of the total variance."""
        return (self.variances / self.variances.sum()).rename("explained")

    def transform(self, data: Any = None) -> pd.DataFrame:
        """Give the scores of some rows.

        Parameters
        ----------
        data : table or matrix, optional
            By default the original rows.

        Returns
        -------
        DataFrame
            Rows by components; NaN where missing.
        """
        new = self._predictors.encode(data)
        return pd.DataFrame(new.with_missing(self._standardised(new.x) @ self._vt.T), new.index, self._labels)

    def mahalanobis(self, data: Any = None, components: int | None = None) -> pd.Series:
        """Give squared distances from the mean, under the sample covariance (divisor n − 1), as R does.

        Parameters
        ----------
        data : table or matrix, optional
            By default the original rows.
        components : int, optional
            Use only so many of the leading components.

        Returns
        -------
        Series
            A value for each row.
        """
        count = len(self._d) if components is None else check_count("components", components)
        if count > len(self._d):
            raise LmxError(f"components is {count}, but there are only {len(self._d)}.")
        whitened = (self.transform(data) / self._d).iloc[:, :count]
        return ((whitened**2).sum(axis=1, skipna=False) * (1 - 1 / self._predictors.n)).rename("mahalanobis")

    def keep(self, rule: str = "cumulative", share: float = 0.9, folds: int = 10, seed: int | None = 0) -> int:
        """Say how many components to keep.

        Parameters
        ----------
        rule : {"cumulative", "mean", "cv"}
            The fewest that explain `share`; those above the mean eigenvalue; or the count that best predicts each
            held-out value from the other columns of its row.
        share : float
            Of the variance, for "cumulative".
        folds, seed : int
            For "cv".

        Returns
        -------
        int
            The count.
        """
        check_choice("rule", rule, ("cumulative", "mean", "cv"))
        if rule == "cumulative":
            check_probability("share", share)
            return int(np.sum(self.explained.cumsum() < share - 1e-12)) + 1
        if rule == "mean":
            return int(np.sum(self.explained > 1 / np.count_nonzero(self._inverse_scale)))
        x, weights = self._predictors.x, self._predictors.weights
        if check_count("folds", folds, 2) > len(x):
            raise LmxError(f"folds is {folds}, more than the {len(x)} rows.")
        labels, errors = generator_for("components", resolve_seed(seed)).permutation(len(x)) % folds, []
        for held in labels == np.arange(folds)[:, None]:
            trained = decompose(self._predictors, self.standardize, weights * ~held)
            errors.append(_column_errors(trained._standardised(x[held]) * np.sqrt(weights[held, None]), trained._vt))
        return int(np.argmin(sum(error[: min(map(len, errors))] for error in errors)))

    def _standardised(self, x: np.ndarray) -> np.ndarray:
        return (x - self._mean) * self._inverse_scale

    def _parts(self) -> list[Paragraph]:
        table = pd.DataFrame(
            {"variance": self.variances, "explained": self.explained, "cumulative": self.explained.cumsum()}
        )
        title = f"Principal components of the {'correlations' if self.standardize else 'covariances'}"
        return [title, self._predictors.size_text(), Section("Components", table)]


def _column_errors(rows: np.ndarray, vt: np.ndarray) -> np.ndarray:
    """For 0, 1, ... components, the squared error of predicting each value from the rest of its row."""
    errors, residual_variance = [np.sum(rows**2)], np.ones(vt.shape[1])
    for direction in vt:
        rows, residual_variance = rows - np.outer(rows @ direction, direction), residual_variance - direction**2
        if residual_variance.min() < 1e-10:
            break
        errors.append(np.sum((rows / residual_variance) ** 2))
    return np.array(errors)


def decompose(
    predictors: Predictors, standardize: bool, weights: np.ndarray | None = None, least_ridge: float | None = None
) -> Components:
    """The components of the predictors, under their own weights or others.

    If they serve only ridges on the eigenvalues, the least of those says whether cross-products keep enough digits.
    """
    standardize = check_flag("standardize", standardize)
    weights = predictors.weights if weights is None else weights
    shares = weights / weights.sum()
    mean = shares @ predictors.x
    centred = (predictors.x - mean) * np.sqrt(shares)[:, None]
    inverse_scale = inverse_scales(np.einsum("ij,ij->j", centred, centred), mean**2, standardize)
    centred *= inverse_scale
    u, d, vt, rank = (least_ridge is not None and _by_squares(centred, least_ridge)) or _singular_values(centred)
    if not rank:
        raise LmxError("Every predictor is constant, so there are no components.")
    rank = min(rank, int(np.count_nonzero(weights)) - 1)
    return Components(standardize, predictors, mean, inverse_scale, u[:, :rank], d[:rank], vt[:rank])


def _by_squares(x: np.ndarray, least_ridge: float) -> tuple[np.ndarray, np.ndarray, np.ndarray, int] | None:
    """The same from the smaller cross-product, in a third of the time; None if that would cost too many digits."""
    tall = x if len(x) >= x.shape[1] else x.T
    values, axes = np.linalg.eigh(tall.T @ tall)
    is_kept = values > _NO_VARIANCE * values[-1]
    # Centring and rows of no weight take dimensions from a wide X, and nothing is lost with those.
    expected = min(np.count_nonzero(x.any(0)), np.count_nonzero(x.any(1)) - 1)
    if not values[-1] > 0 or is_kept.sum() != expected or values[is_kept][0] + least_ridge < _SAFE_SHARE * values[-1]:
        return None
    d, axes = np.sqrt(values[is_kept][::-1]), axes[:, is_kept][:, ::-1]
    others = tall @ (axes / d)
    return (others, d, axes.T, len(d)) if tall is x else (axes, d, others.T, len(d))


def _singular_values(x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """`thin_svd` and the rank, which the columns' units must not decide."""
    lengths = np.linalg.norm(x, axis=0)
    used = lengths > 0
    if not used.any() or lengths.max() < _UNLIKE_SCALES * lengths[used].min():
        u, d, vt = thin_svd(x)
        return u, d, vt, int(np.sum(d > _NEGLIGIBLE_VARIATION * d[0]))
    scaled = np.linalg.svdvals(x[:, used] / lengths[used])
    return *signed(*_jacobi_svd(x)), int(np.sum(scaled > _NEGLIGIBLE_VARIATION * scaled[0]))


def _jacobi_svd(x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The usual method's error is relative to the largest singular value. Jacobi's keeps the digits of each."""
    from scipy.linalg.lapack import dgejsv

    if x.shape[0] < x.shape[1]:
        v, d, ut = _jacobi_svd(x.T)
        return ut.T, d, v.T
    d, u, v, scaling, _, _ = dgejsv(x, joba=2, jobr=0, jobp=1)  # for badly scaled rows or columns
    return u, d * scaling[0] / scaling[1], v.T


def pca(data: Any, columns: list[str] | None = None, *, standardize: bool = True) -> Components:
    """Find the principal components of some columns.

    Parameters
    ----------
    data : table or matrix
        Of numbers. Rows with a missing value are dropped.
    columns : list of str, optional
        Those of a table to use; by default all.
    standardize : bool
        Whether the components are those of the correlations, and not of the covariances.

    Returns
    -------
    Components
        Only those with some variance.

    Raises
    ------
    LmxError
        If fewer than two rows are complete, or every column is constant.

    Examples
    --------
    >>> lmx.pca(lmx.datasets.load("swiss")).keep("mean")
    2
    """
    x, names, table = numeric_matrix(data, None if columns is None else [str(name) for name in np.atleast_1d(columns)])
    if columns is not None and not table.names:
        raise LmxError("columns names the columns of a table. For a matrix, pass only the columns that you want.")
    rows = np.flatnonzero(~np.isnan(x).any(1))
    if len(rows) < 2 or not names:
        raise LmxError(f"pca needs a column and two complete rows; it has {len(names)} and {len(rows)}.")
    require_finite(x[rows], "data", table.index[rows])
    zeros = np.zeros(len(rows))
    return decompose(
        Predictors(x[rows], zeros, zeros, zeros + 1, names, table, rows, None, bool(table.names)), standardize
    )
