"""Draws, refits, folds and deleted groups of a generalised fit."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..._errors import LmxError, listing, warn
from ...formula._design import Design
from ...kernels.laplace._lanes import Copied, Counted
from ...kernels.sampling._rows import RowSource
from ...runtime._batches import Options
from ...runtime._jobs import Job, in_batches
from ..core._analysis_parts import Refitting
from ..core._drawing import resampled_cases, resampled_counts
from ..core._folds import Folds, HeldOut
from ..core._linear_part import FitValidation, linear
from ..core._part import part_of
from ..core._resampling_parts import (
    FAILED,
    SEPARATED,
    STATUSES,
    Contrasts,
    EffectRows,
    GroupDeletion,
    Outcome,
    Replicates,
)
from ..families._distribution import trials_of
from ..random._grouped import random_part
from ._fit import GeneralisedFit
from ._group_predictions import group_predictions
from ._refits import LaplaceRefits, family_rows


def refits_of(fit: GeneralisedFit, rows: RowSource | None, options: Options) -> LaplaceRefits:
    """Searches that begin at the fit."""
    return LaplaceRefits(fit._search_point[0], fit._start(), rows, options)


class GeneralisedReplicates(Replicates):
    fit: GeneralisedFit
    statuses = STATUSES

    def __init__(self, fit: GeneralisedFit) -> None:
        super().__init__(fit)
        if not fit._design.groupings:
            self.methods = ("case", "parametric") if not fit._family.has_likelihood else ("parametric", "case")

    def responses(self, key: np.ndarray, held: bool = False) -> RowSource:
        fit, (problem, x) = self.fit, self.fit._search_point
        if held or not problem.variances:
            return family_rows(problem, key, fit._eta, fit._own, None)
        return family_rows(problem, key, linear(fit).predictor(), fit._own, x[: problem.variances])

    def shown(self, y: np.ndarray) -> np.ndarray:
        trials = self.fit._design.trials
        return y if trials is None else np.round(y * trials)

    def as_items(self, refits: LaplaceRefits, given: np.ndarray, is_quiet: bool = False) -> tuple[Counted, np.ndarray]:
        """The items, and which responses are spoilt. The fit's own response stands in for those."""
        design, family = self.fit._design, self.fit._family
        y, trials = given if design.trials is None else given / design.trials, trials_of(design)
        counts, is_spoilt = np.isfinite(y), np.isinf(y).any(1)
        for is_bad, rule in family.faults(
            np.where(counts, y, design.y), np.ones(design.n) if trials is None else trials
        ):
            if is_bad.any() and not is_quiet:
                rows, value = design.index[is_bad.any(0)], given[is_bad][0]
                rule = rule if design.trials is None else "must be a count of successes, at most the row's trials"
                warn(f"Responses fail for a value such as {value:g} in row {listing(rows, 5)}: it {rule}.")
            is_spoilt |= is_bad.any(1)
        is_spoilt |= ~counts.any(1)
        if family.has_dispersion or not family.is_discrete:  # a constant has no spread
            is_spoilt |= np.max(y, 1, where=counts, initial=-np.inf) == np.min(y, 1, where=counts, initial=np.inf)
        return refits.counted(np.where(is_spoilt[:, None], design.y, y), counts | is_spoilt[:, None]), is_spoilt

    def refit_given(self, options: Options) -> Job:
        refits = refits_of(self.fit, None, options)

        def run(given: np.ndarray) -> Outcome:
            items, is_spoilt = self.as_items(refits, given)
            outcome = refits.outcome(items, self.functions)
            for field in (outcome.values, outcome.se, outcome.loglik):
                field[is_spoilt] = np.nan
            outcome.status[is_spoilt] = FAILED
            return outcome

        return Job(run, refits.lanes.pace)

    def contrasts_given(self, rows: np.ndarray, options: Options) -> Job:
        refits = refits_of(self.fit, None, options)

        def run(given: np.ndarray) -> Contrasts:
            items, is_lost = self.as_items(refits, given, is_quiet=True)
            optima = refits.optima(items)
            separated = ((lane, each.directions) for lane, each in refits.separations(items, optima).items())
            for lane, directions in [*refits.unseen_directions(items).items(), *separated]:
                is_lost[lane] |= np.linalg.norm(rows @ directions) > 1e-7 * np.linalg.norm(rows)
            dispersion, df = refits.dispersions(items, optima)
            covariance = rows @ refits.covariances(items, optima, dispersion) @ rows.T
            result = Contrasts(refits.problem.effects(optima.x) @ rows.T, covariance, df)
            for field in result:
                field[is_lost | ~optima.done] = np.nan
            return result

        return Job(run, refits.lanes.pace)

    def refit_drawn(self, truth: Replicates, key: np.ndarray, options: Options) -> Job:
        return self._job(refits_of(self.fit, truth.responses(key), options))

    def _job(self, refits: LaplaceRefits) -> Job:
        return Job(lambda items: refits.outcome(items, self.functions), refits.lanes.pace)

    def bootstrap(self, key: np.ndarray, method: str, held: bool, options: Options) -> Job:
        if method == "parametric":
            return self._job(refits_of(self.fit, self.responses(key, held), options))
        if (cases := self.fit._case_counts) is None:
            return self.by_cluster(key, method, np.arange(self.fit.nobs), options)
        return self._reweighted(lambda numbers: resampled_cases(key, numbers, cases), options)

    def predict_groups(self, rows: EffectRows, key: np.ndarray, options: Options) -> tuple[np.ndarray, Job]:
        if not self.fit._family.is_exponential:
            raise LmxError(f"A bootstrap of {self.fit._kind} predicts no group that was seen. Pass random=False.")
        return group_predictions(self.fit, refits_of(self.fit, self.responses(key), options), rows)

    def by_cluster(self, key: np.ndarray, method: str, codes: np.ndarray, options: Options) -> Job:
        if method == "wild":
            raise LmxError(
                f"The wild bootstrap would leave the range of a {self.fit.family} response. Use method='case'."
            )
        return self._reweighted(lambda numbers: resampled_counts(key, numbers, codes), options)

    def _reweighted(self, factors: Callable[[np.ndarray], np.ndarray], options: Options) -> Job:
        """Each replicate counts the rows by its own `factors`. With random terms, those are whole clusters'."""
        refits = refits_of(self.fit, None, options)

        def run(numbers: np.ndarray) -> Outcome:
            items = refits.counted(self.fit._design.y, factors(numbers))
            return refits.outcome(Copied(*items) if self.fit._design.groupings else items, self.functions)

        return Job(run, refits.lanes.pace)


class GeneralisedValidation(FitValidation):
    fit: GeneralisedFit

    def __init__(self, fit: GeneralisedFit) -> None:
        super().__init__(fit)
        self.family, self.counts_cases = fit._family, fit._case_counts is not None

    def held_out(self, folds: Folds, splits: np.ndarray, options: Options) -> list[HeldOut]:
        """A fold is a lane in which some rows weigh nothing, unless its training rows need a design of their own."""
        design, problem = self.fit._design, self.fit._search_point[0]
        refits = refits_of(self.fit, None, options.of(len(splits)))

        def in_lanes(numbers: np.ndarray) -> list[HeldOut]:
            kept = np.array([~folds.held_out(split) for split in numbers])
            items = refits.counted(design.y, kept)
            optima, unseen, results = refits.optima(items), refits.unseen_directions(items), []
            own_lost = refits.unseen_own(items)
            for lane, (x, u, done) in enumerate(zip(optima.x, optima.estimates.u, optima.done, strict=True)):
                if lane in unseen or own_lost[lane].any():
                    results.append(self._alone(kept[lane]))
                    continue
                modes = problem.random_effects(x, u, is_batch=True) if design.groupings else []
                means = self._means(design, problem.predictor(x), modes, problem.own.phi(problem.own_at(x)))
                results.append(HeldOut(means[~kept[lane], None], None, not done))
            return results

        def in_turn(numbers: np.ndarray) -> list[HeldOut]:
            return [self._alone(~folds.held_out(split)) for split in numbers]

        solve = in_turn if design.learns else in_lanes
        return in_batches(solve, splits, 8.0 * design.n, options, threaded=not design.learns)

    def _alone(self, kept: np.ndarray) -> HeldOut:
        whole = self.fit._design
        design = whole.trained_on(kept)
        fit = part_of(self.fit, Refitting, "cross_validate").in_silence(replace(design, weights=design.weights * kept))
        unseen = whole.unseen_levels(kept)[~kept] | ~fit._basis.estimable(design.x[~kept])
        modes = fit._modes if design.groupings else []
        is_short = not (fit.converged or fit._separation)
        return HeldOut(self._means(design, linear(fit).predictor(), modes, fit._phi)[~kept, None], unseen, is_short)

    def _means(self, design: Design, fixed: np.ndarray, modes: list[np.ndarray], phi: Any) -> np.ndarray:
        eta = fixed + random_part([g.z for g in design.groupings], [g.codes for g in design.groupings], modes)
        with np.errstate(over="ignore"):
            return self.fit._family.expected(eta, phi)


class GeneralisedGroupDeletion(GroupDeletion):
    fit: GeneralisedFit

    def without_each(self, codes: np.ndarray, options: Options) -> np.ndarray:
        groups, kept = np.arange(codes.max() + 1), self.fit._basis.kept
        refits = refits_of(self.fit, None, options.of(len(groups)))

        def solve(numbers: np.ndarray) -> list[np.ndarray]:
            outcome = refits.outcome(refits.counted(self.fit._design.y, codes != numbers[:, None]))
            is_whole = np.isfinite(outcome.values[:, : len(kept)][:, kept]).all(1) & (outcome.status != SEPARATED)
            return list(np.where(is_whole[:, None], outcome.values, np.nan))

        return np.array(in_batches(solve, groups, 8.0 * len(codes), options, "groups"))
