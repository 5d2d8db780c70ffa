"""Replicates of a model with normal errors, which all go through weighted responses less the fit's fixed part."""

from abc import ABC, abstractmethod

import numpy as np

from ..kernels._rows import GivenRows, RowSource
from ..runtime._batches import Options
from ..runtime._jobs import Job
from ..runtime._sizes import padded, padded_rows
from ._interface import Replicates
from ._linear_part import linear
from .robust._resampling import refit_resamples, wild_rows


class NormalReplicates(Replicates, ABC):
    """Any response can be refitted, so these models can also try transformations of their own."""

    @abstractmethod
    def draw_rows(self, key: np.ndarray, mean: np.ndarray, row_scale: np.ndarray, held: bool = False) -> RowSource:
        """The fit's noise about `mean`, with its group effects unless `held`; each row is then scaled."""

    @abstractmethod
    def refit_rows(self, rows: RowSource, options: Options) -> Job:
        """Refit to weighted responses, from which the offset and this fit's own fixed part were taken."""

    def responses(self, key: np.ndarray, held: bool = False) -> RowSource:
        mean = self.fit.fitted.to_numpy() if held else linear(self.fit).predictor()
        return self.draw_rows(key, mean, np.ones(len(mean)), held)

    def refit_given(self, options: Options) -> Job:
        part, job = linear(self.fit), self.refit_rows(GivenRows(), options)
        # Taking out the parent's fit keeps the digits of responses far from zero, in single precision too.
        centre, root_weights = part.predictor(), np.sqrt(part.design.weights)
        return Job(lambda y: job.run(padded((y - centre) * root_weights, (len(y), padded_rows(len(centre))))), job.pace)

    def by_cluster(self, key: np.ndarray, method: str, codes: np.ndarray, options: Options) -> Job:
        if method == "wild":
            return self.refit_rows(wild_rows(self, key, codes), options)
        return refit_resamples(self, key, codes, options)

    def refit_drawn(self, truth: Replicates, key: np.ndarray, options: Options) -> Job:
        assert isinstance(truth, NormalReplicates)
        own = linear(self.fit)
        rows = truth.draw_rows(key, linear(truth.fit).predictor() - own.predictor(), np.sqrt(own.design.weights))
        return self.refit_rows(rows, options)
