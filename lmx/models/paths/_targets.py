"""Ridge regression of many targets on the same predictors."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ..._errors import LmxError, listing
from ...formula._labels import in_order_of, position_of
from ...kernels.lasso._smoother import Smoother
from ...printing._render import Paragraph, Printable, Section
from ...runtime._memory import require_memory
from ..core._resampling_parts import ManyTargets
from ._path import tuning_values
from ._pca import Components, decompose
from ._predictors import Predictors
from ._target_table import TargetTable

_NEGLIGIBLE_MIXTURE = 1e-11  # of the penalties' shrinkage


@dataclass(frozen=True, repr=False, eq=False)
class RidgeTargets(Printable):
    """What `ridge` returns for several targets. It solves when asked, as all its coefficients may not fit in memory.

    `fit[target]` is that target's own `RidgePath`.
    """

    _parts_module: ClassVar[str] = "lmx.models.paths._targets"
    standardize: bool
    _predictors: Predictors
    _table: TargetTable
    _values: pd.Index
    _whole: Components  # of all rows

    @property
    def lambdas(self) -> np.ndarray:
        """The penalties."""
        return self._values.to_numpy(copy=True)

    @property
    def targets(self) -> pd.Index:
        """Their names."""
        return self._table.names

    @property
    def coef(self) -> pd.DataFrame:
        """A row for each penalty and coefficient, and a column for each target."""
        size = len(self._values) * (1.0 + len(self._predictors.names)) * len(self.targets)
        require_memory(2 * size, "The coefficients at all penalties", "Use at(penalty).")
        return pd.concat([self.at(value).coef for value in self._values], keys=self._values)

    def __getitem__(self, target: Any) -> Any:
        from ._spectral import RidgePath

        y = self._table.checked()[:, position_of(target, self.targets, "The target")]
        return RidgePath._fit(decompose(self._predictors.of_response(y), self.standardize), self._values)

    def at(self, value: Any) -> "TargetsPoint":
        """Solve at one penalty, or at one for each target.

        Parameters
        ----------
        value : float, array, dict or Series
            Labels are matched to the targets.

        Returns
        -------
        TargetsPoint
            With NaN for a target that has too few rows.
        """
        penalties = tuning_values("The penalties", in_order_of(value, list(self.targets), "The penalties"))
        if len(penalties) not in (1, len(self.targets)):
            raise LmxError(f"at takes one penalty, or one for each of the {len(self.targets):,} targets.")
        penalties, data, y = np.resize(penalties, len(self.targets)), self._predictors, self._table.checked()
        coef = np.full((1 + len(data.names), len(self.targets)), np.nan)
        for rows, targets in self._table.complete_sets:
            pca, weights = self._whole if rows.all() else self._components(data.x, rows), data.weights * rows
            shares, ridge = weights / weights.sum(), penalties / weights.sum()
            for chunk in self._table.chunks(targets):
                own = np.where(rows[:, None], y[:, chunk], 0)
                own -= (mean := shares @ own)
                components = (
                    (pca._u.T * np.sqrt(shares)) @ own * pca._d[:, None] / (pca._d[:, None] ** 2 + ridge[chunk])
                )
                slopes = pca._inverse_scale[:, None] * (pca._vt.T @ components)
                coef[0, chunk], coef[1:, chunk] = mean - pca._mean @ slopes, slopes
        return TargetsPoint(pd.Series(penalties, self.targets, name="lambda"), coef, data)

    def _components(self, x: np.ndarray, rows: np.ndarray) -> Components:
        data = self._predictors
        ridge = self._values.min() / (data.weights @ rows)
        return decompose(replace(data, x=x), self.standardize, data.weights * rows, least_ridge=ridge)

    def _parts(self) -> list[Paragraph]:
        values = self._values
        title = f"Ridge regression of {len(self.targets):,} targets: {listing(self.targets, 5)}"
        grid = (
            f"{len(values)} penalties from {values.min():.3g} to {values.max():.3g}. cross_validate chooses for each."
        )
        return [title, self._predictors.size_text(), grid]


@dataclass(frozen=True, repr=False, eq=False)
class TargetsPoint(Printable):
    """Each target's ridge regression, at the penalty that `value` gives it."""

    value: pd.Series
    _coef: np.ndarray
    _predictors: Predictors

    @property
    def coef(self) -> pd.DataFrame:
        """Coefficients by targets, with the intercept first."""
        return pd.DataFrame(self._coef, ["Intercept", *self._predictors.names], self.value.index, copy=True)

    def predict(self, data: Any = None) -> pd.DataFrame:
        """Predict every target.

        Parameters
        ----------
        data : table or matrix, optional
            New rows, in the form that was fitted; by default the fitted ones.

        Returns
        -------
        DataFrame
            A column for each target; NaN where a predictor is missing.
        """
        new = self._predictors.encode(data)
        return pd.DataFrame(new.with_missing(new.x @ self._coef[1:] + self._coef[0]), new.index, self.value.index)

    def _parts(self) -> list[Paragraph]:
        shown = pd.DataFrame(self._coef[:20, :6], ["Intercept", *self._predictors.names][:20], self.value.index[:6])
        return [Section(f"Ridge coefficients, {len(self._coef):,} for each of {len(self.value):,} targets", shown)]


class RidgeSmoothing(ManyTargets):
    fit: RidgeTargets

    def __init__(self, fit: RidgeTargets) -> None:
        super().__init__(fit)
        self.values, self.targets, self.data, self.y = fit._values, fit.targets, fit._predictors, fit._table.checked()

    def complete_sets(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return self.fit._table.complete_sets

    def smoother(self, train: np.ndarray, test: np.ndarray) -> Smoother:
        x, _ = self.data.trained_on(train)
        pca, weights = self.fit._components(x, train), self.data.weights[train]
        shrinkage = pca._d**2 / (pca._d**2 + self.values.to_numpy()[:, None] / weights.sum())
        # Each penalty keeps its own digits, however much it shrinks.
        sizes = shrinkage.max(1, keepdims=True)
        mixing, strengths, scalings = np.linalg.svd(shrinkage / sizes, full_matrices=False)
        kept = strengths > _NEGLIGIBLE_MIXTURE * strengths[0]
        scores = (x[test] - pca._mean) * pca._inverse_scale @ pca._vt.T / pca._d
        shares = weights / weights.sum()
        onto = np.vstack([shares, pca._u[train].T * np.sqrt(shares)])
        return Smoother(
            onto, (scalings[kept, None] * scores).reshape(-1, len(pca._d)), (sizes * mixing * strengths)[:, kept]
        )

    def model(self, positions: np.ndarray) -> TargetsPoint:
        return self.fit.at(self.values.to_numpy()[positions])


PARTS = [RidgeSmoothing]
