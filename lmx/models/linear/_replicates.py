"""Refit a linear model to many responses."""

import functools

import numpy as np

from ..._errors import LmxError
from ...kernels.linear._refits import Cases, LinearRefits, NormalNoise, draw_linear, refit_cases, refit_linear
from ...kernels.sampling._random import random_rows
from ...kernels.sampling._rows import GivenRows, ResampledResiduals, RowSource, WildResiduals, runs_on_host
from ...runtime._batches import Batched, Options
from ...runtime._host import HostBatched, on_host_or_device
from ...runtime._jobs import Job
from ...runtime._sizes import bucket, padded, padded_rows
from ..core._drawing import RANDOM_PASSES, drawn_rows, resampled_counts
from ..core._linear_part import linear
from ..core._missing import by_route, filled
from ..core._normal_replicates import NormalReplicates
from ..core._resampling_parts import OK, SINGULAR, Contrasts, Outcome
from ._cases import WeightedCases, case_outcome
from ._lm import FULL_LEVERAGE, LinearFit, linear_loglik

_FEW_COLUMNS = 16  # so few are padded in coarse steps, and share more programs
_ROWS_OF_A_SOLVE = 50  # whose reading takes as long
_EXACT = 1e-28  # the residuals' share of the squares


def _padded_columns(columns: int) -> int:
    return bucket(columns, 4, steps=2 if columns <= _FEW_COLUMNS else 4)


def normal_noise(key: np.ndarray, columns: int, df: int, options: Options) -> Job:
    """The effects and residual sums of squares of standard normal responses. Further effects pad the size."""
    width = bucket(columns, 4, steps=2)
    noise = NormalNoise(key, np.ones(width), np.float64(df))
    return on_host_or_device(draw_linear, noise, width + 12, options, RANDOM_PASSES)


class LinearReplicates(NormalReplicates):
    fit: LinearFit
    methods = ("parametric", "residual", "wild", "case")

    def draw_rows(self, key: np.ndarray, mean: np.ndarray, row_scale: np.ndarray, held: bool = False) -> RowSource:
        return drawn_rows(self.fit, key, mean, row_scale)

    def refit_rows(self, rows: RowSource, options: Options) -> Job:
        shared = rows, self._padded_basis()
        if isinstance(rows, GivenRows) and options.suits_host(shared[1].size / 4):
            return Job(lambda items: self._outcome(refit_linear(shared, items)), None)
        if runs_on_host(rows) and options.draws_on_host(self.fit.nobs):
            return Job(HostBatched(refit_linear, shared, self.fit.nobs), None).then(self._outcome)
        batched = Batched(refit_linear, shared, self.fit.nobs / 2, options, 2 * RANDOM_PASSES)
        return Job(lambda items: self._outcome(batched(items)), batched)

    def given(self, options: Options, rows: np.ndarray | None) -> Job:
        fit, whole, q = self.fit, self.refit_rows(GivenRows(), options), self.fit._orthonormal()
        centre, log_weights = linear(fit).predictor() * np.sqrt(fit._design.weights), np.log(fit._design.weights)

        def with_missing(y: np.ndarray) -> Outcome:
            _, is_kept, solved, rss = filled(q, y)
            return case_outcome(fit, solved, rss, is_kept.sum(1), is_kept @ log_weights)

        def is_exact(y: np.ndarray, rss: np.ndarray) -> np.ndarray:
            return rss <= _EXACT * np.nansum(np.where(np.isfinite(y), y * y + centre**2, 0), axis=1)

        def outcome(y: np.ndarray) -> Outcome:
            ways = (
                lambda at: whole.run(padded(y[at], (len(at), padded_rows(fit.nobs)))),
                lambda at: with_missing(y[at]),
            )
            found = by_route(ways, ~np.isfinite(y).all(1))
            found.status[is_exact(y, found.values[:, -1] ** 2 * fit.df_resid)] = SINGULAR
            return found

        def contrasts(y: np.ndarray) -> Contrasts:
            assert rows is not None
            _, is_kept, solved, rss = filled(q, y)
            df, is_lost = is_kept.sum(1) - solved.rank, np.abs(solved.unseen @ rows.T).max((1, 2)) > 1e-6
            df = np.where((df > 0) & ~is_lost & ~is_exact(y, rss), df, np.nan)
            estimate = np.where(is_lost[:, None], np.nan, (fit._effects + solved.changes) @ rows.T)
            return Contrasts(estimate, rows @ solved.unscaled @ rows.T * (rss / df)[:, None, None], df)

        return Job(outcome, whole.pace) if rows is None else Job(contrasts, None)

    def bootstrap(self, key: np.ndarray, method: str, held: bool, options: Options) -> Job:
        fit = self.fit
        if not fit.df_resid:
            raise LmxError("The fit has no residual degrees of freedom, so there is no noise to resample.")
        if method == "case":
            return self._by_case(key, options)
        if method == "parametric":
            noise = normal_noise(key, fit.rank, fit.df_resid, options)
            return noise.then(functools.partial(self._outcome, unit=fit.sigma))
        # Dividing by √(1 − h) gives each residual the variance of its error. A row of leverage 1 has none.
        informative, rows = fit._leverage < FULL_LEVERAGE, [padded_rows(fit.nobs)]
        residuals = fit._weighted_residuals() / np.sqrt(np.where(informative, 1 - fit._leverage, np.inf))
        if method == "wild":
            return self.refit_rows(WildResiduals(key, padded(residuals, rows)), options)
        pool = residuals[informative] - residuals[informative].mean()
        is_real = padded(np.ones(fit.nobs), rows)
        return self.refit_rows(ResampledResiduals(key, padded(pool, rows), np.int64(len(pool)), is_real), options)

    def by_cluster_cases(self, key: np.ndarray, codes: np.ndarray, options: Options) -> Job:
        cases, clusters = WeightedCases(self.fit, codes), np.arange(codes.max() + 1)
        return Job(lambda numbers: cases.outcome(resampled_counts(key, numbers, clusters), self.functions), None)

    def _padded_basis(self) -> np.ndarray:
        return padded(self.fit._orthonormal(), (padded_rows(self.fit.nobs), _padded_columns(self.fit.rank)))

    @functools.cached_property
    def _to_coef(self) -> np.ndarray:
        return self.fit._basis.to_coef_or_nan

    def _outcome(self, refits: LinearRefits, unit: float = 1.0) -> Outcome:
        fit, functions = self.fit, self.functions
        changes, rss = unit * refits.effects[:, : fit.rank].astype(float), unit**2 * refits.rss.astype(float)
        sigma = np.sqrt(rss / (fit.df_resid or np.nan))
        with np.errstate(divide="ignore", invalid="ignore"):
            amplification = np.sqrt(np.sum(changes**2, axis=1)) / sigma
        return Outcome(
            values=np.column_stack([(fit._effects + changes) @ self._to_coef.T, sigma]),
            se=np.linalg.norm(self._to_coef, axis=1) * sigma[:, None],
            loglik=linear_loglik(rss, fit._design.weights),
            status=np.full(len(rss), OK, np.int8),
            amplification=np.where(refits.rss > np.finfo(refits.rss.dtype).tiny ** 0.8, amplification, np.inf),
            covariance=None if functions is None else functions @ functions.T * sigma[:, None, None] ** 2,
        )

    def _by_case_on_host(self, key: np.ndarray) -> Job:
        rows = self.fit.nobs
        cases = WeightedCases(self.fit, np.arange(rows))

        def run(numbers: np.ndarray) -> Outcome:
            cells = random_rows(key, numbers, rows, rows) + rows * np.arange(len(numbers))
            counts = np.bincount(cells.ravel(), minlength=cells.size).reshape(-1, rows)
            return cases.outcome(1.0 * counts, self.functions)

        return Job(run, None)

    def _by_case(self, key: np.ndarray, options: Options) -> Job:
        # The host takes 20 ms for 1,000 resamples of 47 rows, where compiling takes 330.
        if options.draws_on_host((self.fit.nobs + _ROWS_OF_A_SOLVE) * self.fit.rank):
            return self._by_case_on_host(key)
        fit, q = self.fit, self._padded_basis()
        log_weights, columns = np.log(fit._design.weights), len(fit._coef)
        residuals, weights = (padded(values, [len(q)]) for values in (fit._weighted_residuals(), log_weights))
        to_coef = padded(fit._basis.to_coef, (_padded_columns(columns), q.shape[1]))
        functions = None if self.functions is None else padded(self.functions, (len(self.functions), q.shape[1]))
        cases = Cases(key, q, residuals, weights, to_coef, np.int64(fit.nobs), functions)
        batched = Batched(refit_cases, cases, fit.nobs * (fit.rank + 2), options)

        def run(items: np.ndarray) -> Outcome:
            refits = batched(items)
            plain, unscaled = self._outcome(LinearRefits(refits.effects, refits.rss)), refits.unscaled[:, :columns]
            sigma = np.sqrt(refits.rss.astype(float) / np.where(refits.rank < fit.nobs, fit.nobs - refits.rank, np.nan))
            is_singular = refits.rank < fit.rank
            return Outcome(
                values=np.column_stack([np.where(np.isnan(unscaled), np.nan, plain.values[:, :-1]), sigma]),
                se=np.sqrt(unscaled) * sigma[:, None],
                loglik=plain.loglik + (refits.log_weights - log_weights.sum()) / 2,
                status=np.where(is_singular, SINGULAR, OK).astype(np.int8),
                amplification=np.where(is_singular, np.inf, plain.amplification),
                covariance=None if functions is None else refits.of_functions * sigma[:, None, None] ** 2,
            )

        return Job(run, batched)
