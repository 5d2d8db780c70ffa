"""Single precision where it is enough, and doubles for the replicates where it is not."""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..models.core._resampling_parts import Outcome
from ..runtime._batches import Options
from ..runtime._jobs import Job, overwrite

_MOST_AMPLIFICATION = 2e3  # of single precision's 1e-7, which leaves about four digits


def in_enough_precision(make_job: Callable[[Options], Job], options: Options) -> Job:
    """The job, with each replicate that single precision could spoil made again in doubles."""
    job = make_job(options)
    if options.dtype == "float64":
        return job
    in_doubles = functools.cache(lambda: make_job(replace(options, dtype="float64")))

    def run(items: np.ndarray) -> Outcome:
        with np.errstate(all="ignore"):
            outcome = job.run(items)
        is_sound = np.isfinite(outcome.loglik) & (outcome.amplification <= _MOST_AMPLIFICATION)
        if not is_sound.all():
            overwrite(outcome, ~is_sound, in_doubles().run(items[~is_sound]))
        return outcome

    return Job(run, job.pace)
