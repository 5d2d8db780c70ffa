"""The parametric bootstrap of a likelihood ratio."""

import itertools
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._errors import LmxError, warn
from ..models.core._fit import Fit
from ..models.core._linear_part import linear
from ..models.core._part import part_of
from ..models.core._resampling_parts import Replicates
from ..models.likelihood._nesting import by_likelihood, is_nested, require_like_responses, require_same_data
from ..printing._results import TestResult
from ..runtime._batches import Options
from ..runtime._devices import Devices
from ..runtime._jobs import Job, collect, replicate_numbers
from ..runtime._seeds import random_key
from ._resuming import NUMBERS, resuming, seed_for

# Both fits reach their optima far more closely than this, so a smaller ratio is a tie at zero.
_ZERO = 1e-7


@dataclass(frozen=True, repr=False, eq=False)
class ResampledTest(TestResult):
    """A test whose null distribution was drawn. `draws` holds the statistics, NaN where a refit failed."""

    draws: pd.Series = field(kw_only=True)
    seed: int = field(kw_only=True)
    exact: bool = field(default=False, kw_only=True)  # whether `draws` lists every possibility


def bootstrap_lrt(
    null: Fit,
    alternative: Fit,
    n: int = 1000,
    seed: int | None = None,
    *,
    start: int = 0,
    progress: bool | None = None,
    devices: Devices = None,
    checkpoint: Any = None,
) -> ResampledTest:
    """Test one model against a larger by their likelihood ratio, on responses drawn from the smaller.

    Parameters
    ----------
    null, alternative : Fit
        Of one response on the same rows. Both are fitted by maximum likelihood.
    n : int
        How many replicates.
    seed : int, optional
        Repeats the result.
    start : int
        The first replicate's number. Replicate i depends on `seed` and i alone, so this resumes or splits a run.
    progress : bool, optional
        Whether to show a bar; by default, only in a long run.
    devices : list, int or "local", optional
        The JAX devices to share the work; by default all.
    checkpoint : str or path, optional
        A file that keeps the results as they finish. If the run is killed, the same call goes on from there.

    Returns
    -------
    ResampledTest
        p = (1 + draws at least as large) / (1 + n). Draws that are exactly zero count.

    Raises
    ------
    LmxError
        If `null` is the larger, or the rows or responses differ.

    Examples
    --------
    >>> data = lmx.datasets.load("Dyestuff")
    >>> test = lmx.bootstrap_lrt(lmx.lm("Yield ~ 1", data), lmx.lmer("Yield ~ (1 | Batch)", data), 2000, seed=0)
    >>> round(test.statistic, 2), test.p_value < 0.02
    (5.4, True)
    """
    for fit in (null, alternative):
        part_of(fit, Replicates, "bootstrap_lrt")
    linear(alternative if linear(alternative).robust else null).warn_if_robust("bootstrap_lrt")
    require_same_data([linear(null).design, linear(alternative).design])
    require_like_responses([null, alternative], "bootstrap_lrt")
    numbers, seed = replicate_numbers(n, start), seed_for(seed, checkpoint)
    options = Options(progress, devices, count=int(n))
    df = alternative.n_parameters - null.n_parameters
    if df < 0:
        raise LmxError(f"The null '{null.formula}' has more parameters than '{alternative.formula}'. Swap the two.")
    if not (nested := is_nested(null, alternative)):
        warn(f"'{null.formula}' is not nested in '{alternative.formula}', so the ratio can be negative.")
    fits = [by_likelihood(fit, reml=False) for fit in (null, alternative)]
    smaller, larger = (part_of(fit, Replicates, "bootstrap_lrt") for fit in fits)
    make_items, jobs = smaller.refit_both(larger, random_key(seed), options)

    def ratio(small: np.ndarray, large: np.ndarray) -> np.ndarray:
        # A nested null's optimum is a point of the alternative, so that cannot be lower.
        large = np.maximum(large, small) if nested else large
        return np.where(np.abs(large - small) < _ZERO, 0.0, 2 * (large - small))

    def finish(draws: np.ndarray) -> ResampledTest:
        observed, failed = float(ratio(*(np.array(fit.loglik) for fit in fits))), int(np.isnan(draws).sum())
        p = (1 + np.sum(draws >= observed)) / (1 + len(draws) - failed)
        note = f"{len(draws):,} replicates, {np.sum(draws == 0):,} at zero, {failed:,} failed"
        series = pd.Series(draws, pd.RangeIndex(start, start + len(draws)), name="statistic")
        return ResampledTest(
            "Bootstrap likelihood ratio", "LR", observed, df, None, float(p), note, draws=series, seed=seed
        )

    # Blocks take the two models in turns, so that two threads compile their programs side by side.
    orders = itertools.cycle([(0, 1), (1, 0)])

    def run(replicates: np.ndarray) -> np.ndarray:
        items = make_items(replicates)
        logliks = {model: jobs[model].run(items).loglik for model in next(orders)}
        return ratio(logliks[0], logliks[1])

    identity = {"seed": seed, "start": int(start)}
    with resuming(checkpoint, options, NUMBERS, "bootstrap_lrt", [null, alternative], identity) as kept:
        return collect(Job(run, jobs[1].pace), numbers, kept, finish, "replicates")
