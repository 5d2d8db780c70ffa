"""Refit a Gaussian likelihood to given responses, each of which may have missing values of its own."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ...kernels.sampling._rows import GivenRows, RowSource, runs_on_host
from ...runtime._batches import Options
from ...runtime._sizes import padded, padded_rows
from ..core._alone import contrasts_of, outcome_of, try_refit
from ..core._clusters import cluster_sums
from ..core._fit import Fit
from ..core._linear_part import linear
from ..core._missing import by_route, filled
from ._refits import GaussianRefits, Likelihood

_EXACT = 1e-26  # the residuals' share of the squares


def refits_on_rows(model: Likelihood, rows: RowSource, options: Options, beside: Fit | None = None) -> GaussianRefits:
    """For a source of whole responses."""
    suits_host = runs_on_host(rows) and options.draws_on_host(model.fit.nobs)
    on_host = model.on_host(rows, options, beside) if suits_host else None
    design, source = on_host or model.on_rows(rows, options)
    return GaussianRefits(model, model.task(design), source, options, model.fit.nobs / 2)


class GivenResponses:
    """Whole responses share the fit's reduced design, and those with missing values are lanes with sums of their own.

    One is fitted alone if its missing values lose a coefficient, or break a correlation.
    """

    def __init__(self, model: Likelihood, options: Options, rows: np.ndarray | None) -> None:
        self.model, self.options, self.rows = model, options, rows
        self.whole = refits_on_rows(model, GivenRows(), options)
        self._of_whole = self._results(self.whole)

    def _results(self, refits: GaussianRefits) -> Callable[..., Any]:
        return refits.outcome if self.rows is None else refits.tester(self.rows)

    @functools.cached_property
    def _of_incomplete(self) -> Callable[..., Any] | None:
        if (lanes := self.model.with_missing(self.options)) is None:
            return None
        return self._results(GaussianRefits(self.model, *lanes, self.options, 8.0 * self.model.fit.nobs))

    def __call__(self, y: np.ndarray) -> Any:
        ways = (lambda at: self._of_whole(self._padded(y[at])), lambda at: self._with_missing(y[at]))
        return by_route(ways, ~np.isfinite(y).all(1))

    def _padded(self, values: np.ndarray) -> np.ndarray:
        return padded(values, (len(values), padded_rows(values.shape[1])))

    def _with_missing(self, y: np.ndarray) -> Any:
        fit, of_incomplete = self.model.fit, self._of_incomplete
        full, is_kept, solved, rss = filled(fit._orthonormal(), y)
        is_hopeless = rss <= _EXACT * np.sum(full * full, axis=1)
        is_ordinary = (solved.rank == fit.rank) & (of_incomplete is not None)
        for grouping in fit._design.groupings:  # or a fit of its own would be refused
            groups = np.count_nonzero(cluster_sums(grouping.codes, 1.0 * is_kept.T), axis=0)
            is_hopeless |= (groups < 2) | (groups >= is_kept.sum(1))

        def in_lanes(at: np.ndarray) -> Any:
            assert of_incomplete is not None
            return of_incomplete((self._padded(full[at]), self._padded(1.0 * is_kept[at])), is_kept[at])

        def alone(at: np.ndarray) -> Any:
            results = [
                self._summary(None if is_hopeless[lane] else self._alone(full[lane], is_kept[lane])) for lane in at
            ]
            return jax.tree.map(lambda *leaves: np.concatenate(leaves), *results)

        return by_route((alone, in_lanes), is_ordinary & ~is_hopeless)

    def _alone(self, y: np.ndarray, is_kept: np.ndarray) -> Any:
        part, kept = linear(self.model.fit), np.flatnonzero(is_kept)
        design = replace(part.design, y=y / np.sqrt(part.design.weights) + part.predictor())
        return try_refit(self.model.fit, design.resampled(kept, np.zeros_like(kept)))

    def _summary(self, own: Any) -> Any:
        fit = self.model.fit
        return outcome_of(fit, own) if self.rows is None else contrasts_of(fit, own, self.rows)
