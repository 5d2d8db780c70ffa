"""A generalised fit's means, averaged over rows and groups. Autodiff gives what the delta method needs."""

from typing import Any

import jax
import numpy as np

from ..._errors import LmxError
from ...kernels.laplace._averages import MeanParameters, MeanRows, average_and_slope
from ...runtime._compile import call
from ...runtime._sizes import padded, padded_rows
from ..core._averaging import Average, Averaging, ChangedColumns
from ..families._distribution import trials_of
from ._fit import GeneralisedFit
from ._mixed_fit import GeneralisedMixedFit
from ._searched_fit import SearchedFit

_FEW_ROWS = 2000  # an unoptimised program then takes less time than optimising it would


class GeneralisedAveraging(Averaging):
    fit: GeneralisedFit
    is_linear = False

    @property
    def outcomes(self) -> list[Any] | None:
        family = self.fit._family
        return list(family.predicted(np.zeros(0), self.fit._phi)) if family.is_ordinal else None

    def shares(self) -> np.ndarray:
        counts = self.fit._case_counts
        return super().shares() if counts is None else counts

    def mean(self, columns: ChangedColumns, shares: np.ndarray) -> Average:
        return self._averaged(columns, jax.tree.map(np.zeros_like, columns), shares, order=0)

    def slope(self, columns: ChangedColumns, change: ChangedColumns, shares: np.ndarray) -> Average:
        return self._averaged(columns, change, shares, order=1)

    def variance(self, average: Average) -> np.ndarray | None:
        """One search found all parameters, so their errors are correlated."""
        if not isinstance(self.fit, SearchedFit):
            return None
        return np.sum((self.fit._predictor_slopes(average.functions) + average.others) ** 2, axis=1)

    def _rows(self, columns: ChangedColumns, trials: np.ndarray | None) -> MeanRows:
        rows = MeanRows(
            columns.x, columns.offset, columns.z, self.fit._model.own.rows(columns=columns.sides, trials=trials)
        )
        repeats = np.arange(padded_rows(self.fit.nobs)) % self.fit.nobs
        return jax.tree.map(lambda values: values[repeats], rows)

    def _averaged(self, columns: ChangedColumns, change: ChangedColumns, shares: np.ndarray, order: int) -> Average:
        fit, trials = self.fit, trials_of(self.fit._design)
        roots = fit._roots if isinstance(fit, GeneralisedMixedFit) else []
        if roots and fit.link == "inverse":
            raise LmxError("Under the inverse link, the mean over all groups is infinite. Use link='log'.")
        if not fit._family.is_possible(columns.x @ fit._coef + columns.offset).all():
            raise LmxError(f"At these values, some rows have means that the {fit.family} family cannot have.")
        rows = self._rows(columns, trials), self._rows(change, None if trials is None else 0 * trials)
        arguments = MeanParameters(fit._coef, roots, fit._own), *rows, padded(shares, [padded_rows(fit.nobs)])
        found = call(average_and_slope, fit._family, *arguments, static=1, quick=fit.nobs < _FEW_ROWS)
        values, slopes = jax.tree.map(lambda both: both[order], found)
        return Average(values, slopes.coef, self._along_others(slopes))

    def _along_others(self, slopes: MeanParameters) -> np.ndarray:
        fit = self.fit
        if not isinstance(fit, SearchedFit):
            return np.zeros((len(slopes.coef), 0))  # the mean of an exponential family does not depend on φ
        total, first = (slopes.own * ~fit._is_infinite) @ fit._own_root(), fit._problem.variances
        root_slopes = fit._problem.parameters.root_slopes(fit._optimum.x[:first]) if first else []
        for along_root, along_theta in zip(slopes.roots, root_slopes, strict=True):
            total += np.tensordot(along_root, along_theta, 2) @ fit._optimum.covariance_root[:first]
        return total
