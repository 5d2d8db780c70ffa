"""Replicates of a model with normal errors, which all go through weighted responses less the fit's fixed part."""

from abc import ABC, abstractmethod

import numpy as np

from ..._errors import LmxError
from ...kernels.sampling._rows import GivenRows, RowSource, runs_on_host, simulate_rows
from ...runtime._batches import Options
from ...runtime._host import HostBatched
from ...runtime._jobs import Job
from ...runtime._sizes import padded, padded_rows
from ._cluster_resampling import wild_rows
from ._fit import Fit
from ._linear_part import linear
from ._resampling_parts import BothRefits, Replicates


class NormalReplicates(Replicates, ABC):
    """Any response can be refitted, so these models can also try transformations of their own."""

    @abstractmethod
    def draw_rows(self, key: np.ndarray, mean: np.ndarray, row_scale: np.ndarray, held: bool = False) -> RowSource:
        """The fit's noise about `mean`, with its random effects unless `held`; each row is then scaled."""

    @abstractmethod
    def refit_rows(self, rows: RowSource, options: Options) -> Job:
        """Refit to weighted responses, from which the offset and this fit's own fixed part were taken."""

    def responses(self, key: np.ndarray, held: bool = False) -> RowSource:
        mean = self.fit.fitted.to_numpy() if held else linear(self.fit).predictor()
        return self.draw_rows(key, mean, np.ones(len(mean)), held)

    @abstractmethod
    def given(self, options: Options, rows: np.ndarray | None) -> Job:
        """A job on weighted responses `[b, n]` that lack the fit's own fixed part, and may have missing values.

        It gives the `Contrasts` of the `rows`, or without them an `Outcome`.
        """

    def _weighted(self, job: Job) -> Job:
        # Taking out the parent's fit keeps the digits of responses far from zero, in single precision too.
        part = linear(self.fit)
        centre, root_weights = part.predictor(), np.sqrt(part.design.weights)
        return job._replace(run=lambda y: job.run((y - centre) * root_weights))

    def refit_given(self, options: Options) -> Job:
        return self._weighted(self.given(options, None))

    def contrasts_given(self, rows: np.ndarray, options: Options) -> Job:
        return self._weighted(self.given(options, rows))

    def by_cluster(self, key: np.ndarray, method: str, codes: np.ndarray, options: Options) -> Job:
        if method == "wild":
            return self.refit_rows(wild_rows(self, key, codes), options)
        if options.dtype != "float64":
            raise LmxError("Clusters are resampled in float64 only. Leave dtype out.")
        return self.by_cluster_cases(key, codes, options)

    @abstractmethod
    def by_cluster_cases(self, key: np.ndarray, codes: np.ndarray, options: Options) -> Job:
        """Refit to clusters drawn with replacement. Each copy of a group is a group of its own."""

    def refit_drawn(self, truth: Replicates, key: np.ndarray, options: Options) -> Job:
        assert isinstance(truth, NormalReplicates)
        own = linear(self.fit)
        rows = truth.draw_rows(key, linear(truth.fit).predictor() - own.predictor(), np.sqrt(own.design.weights))
        return self.refit_rows(rows, options)

    def refit_beside(self, larger: Fit, options: Options) -> Job:
        """`refit_rows` of given rows. Padding up to the sizes of a larger fit may save a compilation."""
        return self.refit_rows(GivenRows(), options)

    def refit_both(self, larger: Replicates, key: np.ndarray, options: Options) -> BothRefits:
        """In a small job, the responses are drawn once."""
        rows = self.fit.nobs
        noise = self.draw_rows(key, np.zeros(rows), np.ones(rows))
        if not (runs_on_host(noise) and options.draws_on_host(rows)):
            return super().refit_both(larger, key, options)
        assert isinstance(larger, NormalReplicates)
        centre = linear(self.fit).predictor()
        jobs = [
            self._given_noise(self.refit_beside(larger.fit, options), centre),
            larger._given_noise(larger.refit_rows(GivenRows(), options), centre),
        ]
        return BothRefits(HostBatched(simulate_rows, noise, rows), jobs)

    def _given_noise(self, job: Job, centre: np.ndarray) -> Job:
        """The job, for items that are the responses less `centre`, padded."""
        part, rows = linear(self.fit), [padded_rows(self.fit.nobs)]
        shift, root_weights = padded(centre - part.predictor(), rows), padded(np.sqrt(part.design.weights), rows)
        return job._replace(run=lambda noise: job.run((noise + shift) * root_weights))
