"""The parts that follow from a `Likelihood` alone. A kind of model adds the few methods that they leave open."""

from abc import ABC
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..._errors import LmxError
from ...formula._design import Design
from ...formula._encoder import Encoder
from ...kernels.sampling._rows import GivenRows, RowSource
from ...runtime._batches import Options
from ...runtime._jobs import Job
from ..core._analysis_parts import CandidateFit, Refitting
from ..core._fit import Fit
from ..core._folds import Folds, HeldOut
from ..core._linear_part import FitValidation
from ..core._normal_replicates import NormalReplicates
from ..core._part import part_of
from ..core._resampling_parts import GroupDeletion
from ._fit import LikelihoodFit
from ._given import GivenResponses, refit_resamples, refits_on_rows
from ._refits import GaussianRefits, Likelihood, Variant, refit_variants


def likelihood_of(fit: LikelihoodFit) -> Likelihood:
    """The fit's likelihood as a kernel."""
    return part_of(fit, Likelihood, "Refitting")


class LikelihoodRefitting(Refitting):
    fit: LikelihoodFit

    @property
    def reml(self) -> bool:
        return self.fit.reml

    def by_likelihood(self, reml: bool) -> LikelihoodFit:
        if reml == self.reml:
            return self.fit
        # Comparisons, profiles and tests all ask for it, and a fit never changes.
        if "_by_other_likelihood" not in vars(self.fit):
            vars(self.fit)["_by_other_likelihood"] = replace(self.fit._model, reml=reml).fit()
        return vars(self.fit)["_by_other_likelihood"]

    def scorer(self, largest: Design) -> Callable[[Sequence[Encoder]], list[CandidateFit]]:
        model, all_rows = likelihood_of(self.fit), np.ones(largest.n, bool)

        def score(variant: Variant) -> CandidateFit:
            return CandidateFit(variant.loglik if variant.converged else -np.inf, variant.regression.basis.rank)

        def scores(candidates: Sequence[Encoder]) -> list[CandidateFit]:
            def candidate(position: int) -> tuple[Design, np.ndarray]:
                return largest.with_fixed_terms(candidates[position].terms), all_rows

            width = largest.fixed.width + 1  # a term can gain a column when its margin goes
            return refit_variants(model, len(candidates), candidate, score, Options(progress=False), width)

        return scores


class LikelihoodReplicates(NormalReplicates, ABC):
    fit: LikelihoodFit

    def refit_rows(self, rows: RowSource, options: Options) -> Job:
        return refits_on_rows(likelihood_of(self.fit), rows, options).job(self.functions)

    def refit_beside(self, larger: Fit, options: Options) -> Job:
        return refits_on_rows(likelihood_of(self.fit), GivenRows(), options, larger).job()

    def given(self, options: Options, rows: np.ndarray | None) -> Job:
        given = GivenResponses(likelihood_of(self.fit), options, rows)
        return Job(given, given.whole.lanes.pace)

    def by_cluster_cases(self, key: np.ndarray, codes: np.ndarray, options: Options) -> Job:
        if not part_of(self.fit, Refitting, "bootstrap").allows_plain_errors:
            raise LmxError("A known v has no rows for the copies of a cluster. Use method='wild'.")
        return refit_resamples(self, likelihood_of(self.fit), key, codes, options)

    def parametric(self, key: np.ndarray, held: bool, options: Options) -> GaussianRefits:
        """The refits of the parametric bootstrap."""
        noise = self.draw_rows(key, np.zeros(self.fit.nobs), np.sqrt(self.fit._design.weights))
        return refits_on_rows(likelihood_of(self.fit), noise, options)

    def bootstrap(self, key: np.ndarray, method: str, held: bool, options: Options) -> Job:
        return self.parametric(key, held, options).job(self.functions)


class LikelihoodValidation(FitValidation):
    fit: LikelihoodFit

    def beyond_fixed_part(self, variant: Variant) -> np.ndarray | float:
        """What the training rows add to the held-out rows' fixed part, such as their groups' effects."""
        return 0.0

    def held_out(self, folds: Folds, splits: np.ndarray, options: Options) -> list[HeldOut]:
        whole = self.fit._design

        def training(position: int) -> tuple[Design, np.ndarray]:
            kept = ~folds.held_out(splits[position])
            return whole.trained_on(kept), kept

        def predict(variant: Variant) -> HeldOut:
            design, out = variant.design, ~variant.kept
            predicted = design.x[out] @ variant.coef + design.offset[out] + self.beyond_fixed_part(variant)
            unseen = whole.unseen_levels(variant.kept)[out] | ~variant.regression.basis.estimable(design.x[out])
            return HeldOut(predicted[:, None], unseen, not variant.converged)

        return refit_variants(likelihood_of(self.fit), len(splits), training, predict, options)


class LikelihoodGroupDeletion(GroupDeletion):
    fit: LikelihoodFit

    def without_each(self, codes: np.ndarray, options: Options) -> np.ndarray:
        model, kept = likelihood_of(self.fit), self.fit._basis.kept

        def estimates(variant: Variant) -> np.ndarray:
            (components,), _ = model.components(variant.x[None], np.array([variant.sigma]), variant.lane.design)
            row = np.concatenate([np.where(kept, variant.coef, np.nan), components, [variant.sigma]])
            is_whole = variant.converged and np.array_equal(variant.regression.basis.kept, kept)
            return row if is_whole else np.nan * row

        groups = int(codes.max()) + 1
        return np.array(refit_variants(model, groups, lambda g: (self.fit._design, codes != g), estimates, options))
