"""Refit a Gaussian likelihood to given responses, and to lanes that lack rows or repeat clusters."""

import functools
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ...kernels.gls._criterion import Copies, Missing
from ...kernels.sampling._rows import GivenRows, RowSource, runs_on_host
from ...runtime._batches import Options
from ...runtime._jobs import Job
from ...runtime._sizes import padded, padded_rows
from ..core._alone import contrasts_of, outcome_of, try_refit
from ..core._clusters import cluster_sums
from ..core._drawing import resampled_counts
from ..core._fit import Fit
from ..core._linear_part import linear
from ..core._missing import by_route, filled, keeps_rank
from ..core._resampling_parts import Outcome, Replicates
from ._refits import GaussianRefits, Likelihood

_EXACT = 1e-26  # the residuals' share of the squares


def refits_on_rows(model: Likelihood, rows: RowSource, options: Options, beside: Fit | None = None) -> GaussianRefits:
    """For a source of whole responses."""
    suits_host = runs_on_host(rows) and options.draws_on_host(model.fit.nobs)
    on_host = model.on_host(rows, options, beside) if suits_host else None
    design, source = on_host or model.on_rows(rows, options)
    return GaussianRefits(model, model.task(design), source, options, model.fit.nobs / 2)


class OwnRows:
    """Lanes that each have some of the fit's rows, perhaps several times."""

    def __init__(self, model: Likelihood, options: Options) -> None:
        self.fit, self.errors = model.fit, getattr(model.fit, "_errors", None)
        self.refits = GaussianRefits(model, *model.on_own_rows(options), options, 8.0 * model.fit.nobs)
        design = self.fit._design
        others = [grouping.z[:, block] for grouping in design.groupings for block in grouping.blocks]
        others += [np.column_stack([np.ones(design.n), self.errors.log_sd])] if self.errors else []
        self.spans = [self.fit._orthonormal(), *(np.linalg.qr(columns).Q for columns in others)]

    def suits(self, is_kept: np.ndarray) -> np.ndarray:
        """Which sets of rows inform all parameters. Any other makes another model, and is fitted alone."""
        checks = [keeps_rank(span, is_kept) for span in self.spans]
        return np.all(checks + ([self.errors.correlation.is_informed(is_kept)] if self.errors else []), axis=0)

    def with_missing(self, y: np.ndarray, is_kept: np.ndarray) -> tuple[np.ndarray, Missing]:
        """The items for responses `[b, n]` whose missing values are filled."""
        if self.errors and (closing := self.errors.closing_up(is_kept)) is not None:
            order = np.tile(np.arange(padded_rows(y.shape[1]), dtype=np.int32), (len(y), 1))
            order[:, : y.shape[1]] = closing
            return _padded(y), Missing(_padded(1.0 * is_kept), order)
        return _padded(y), Missing(_padded(1.0 * is_kept), None)


def _padded(values: np.ndarray) -> np.ndarray:
    return padded(values, (len(values), padded_rows(values.shape[1])))


def refit_resamples(
    replicates: Replicates, model: Likelihood, key: np.ndarray, codes: np.ndarray, options: Options
) -> Job:
    """The cluster case bootstrap. A cluster's copies are independent, so each adds its share of the likelihood."""
    fit, own_rows, clusters = model.fit, OwnRows(model, options), np.arange(codes.max() + 1)
    y = (fit._design.y - linear(fit).predictor()) * np.sqrt(fit._design.weights)
    members = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])

    def alone(counts: np.ndarray) -> Outcome:
        drawn = [members[cluster] for cluster in np.repeat(clusters, counts)]
        copies = np.repeat(np.arange(len(drawn)), list(map(len, drawn)))
        own = try_refit(fit, fit._design.resampled(np.concatenate(drawn), copies))
        return outcome_of(fit, own, replicates.functions)

    def in_lanes(counts: np.ndarray) -> Outcome:
        items = _padded(np.broadcast_to(y, counts.shape)), Copies(_padded(1.0 * counts))
        return own_rows.refits.outcome(items, counts, replicates.functions)

    def run(numbers: np.ndarray) -> Outcome:
        counts = resampled_counts(key, numbers, clusters)
        ways = lambda at: _joined(map(alone, counts[at])), lambda at: in_lanes(counts[at][:, codes])
        return by_route(ways, own_rows.suits(counts[:, codes] > 0))

    return Job(run, own_rows.refits.lanes.pace)


def _joined(results: Iterable[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *results)


class GivenResponses:
    """Whole responses share the fit's reduced design, and incomplete ones are lanes with rows of their own."""

    def __init__(self, model: Likelihood, options: Options, rows: np.ndarray | None) -> None:
        self.model, self.options, self.rows = model, options, rows
        self.whole = refits_on_rows(model, GivenRows(), options)
        self._of_whole = self._results(self.whole)

    def _results(self, refits: GaussianRefits) -> Callable[..., Any]:
        return refits.outcome if self.rows is None else refits.tester(self.rows)

    @functools.cached_property
    def _incomplete(self) -> tuple[OwnRows, Callable[..., Any]]:
        own_rows = OwnRows(self.model, self.options)
        return own_rows, self._results(own_rows.refits)

    def __call__(self, y: np.ndarray) -> Any:
        ways = (lambda at: self._of_whole(_padded(y[at])), lambda at: self._with_missing(y[at]))
        return by_route(ways, ~np.isfinite(y).all(1))

    def _with_missing(self, y: np.ndarray) -> Any:
        fit = self.model.fit
        full, is_kept, _, rss = filled(fit._orthonormal(), y)
        is_hopeless = rss <= _EXACT * np.sum(full * full, axis=1)
        for grouping in fit._design.groupings:  # or a fit of its own would be refused
            groups = np.count_nonzero(cluster_sums(grouping.codes, 1.0 * is_kept.T), axis=0)
            is_hopeless |= (groups < min(grouping.count, 2)) | (
                (groups >= is_kept.sum(1)) & (grouping.relation is None)
            )

        def in_lanes(at: np.ndarray) -> Any:
            own_rows, of_incomplete = self._incomplete
            return of_incomplete(own_rows.with_missing(full[at], is_kept[at]), is_kept[at])

        def alone(at: np.ndarray) -> Any:
            fits = (None if is_hopeless[lane] else self._alone(full[lane], is_kept[lane]) for lane in at)
            return _joined(map(self._summary, fits))

        suits_lanes = self.model.has_own_rows and self._incomplete[0].suits(is_kept)
        return by_route((alone, in_lanes), suits_lanes & ~is_hopeless)

    def _alone(self, y: np.ndarray, is_kept: np.ndarray) -> Any:
        part, kept = linear(self.model.fit), np.flatnonzero(is_kept)
        design = replace(part.design, y=y / np.sqrt(part.design.weights) + part.predictor())
        return try_refit(self.model.fit, design.resampled(kept, np.zeros_like(kept)))

    def _summary(self, own: Any) -> Any:
        fit = self.model.fit
        return outcome_of(fit, own) if self.rows is None else contrasts_of(fit, own, self.rows)
