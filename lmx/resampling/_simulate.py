"""Draw responses from a fit, and refit a model to many responses."""

from typing import Any

import numpy as np
import pandas as pd

from .._errors import check_choice, warn
from ..models.core._analysis_parts import RandomEffects
from ..models.core._drawing import drawing
from ..models.core._fit import Fit
from ..models.core._linear_part import linear
from ..models.core._part import optional_part, part_of
from ..models.core._resampling_parts import Replicates
from ..runtime._batches import Options
from ..runtime._devices import Devices
from ..runtime._jobs import collect, replicate_numbers
from ..runtime._memory import require_memory
from ..runtime._seeds import random_key, resolve_seed
from ._precision import in_enough_precision
from ._replicates import Refitted, labelled
from ._response_table import response_matrix
from ._response_tests import Given
from ._resuming import OUTCOMES, resuming


def holds_effects(fit: object, effects: str) -> bool:
    """Whether the random effects stay at their conditional modes."""
    check_choice("effects", effects, ("redraw", "hold"))
    has_effects = optional_part(fit, RandomEffects) is not None
    if effects == "hold" and not has_effects:
        warn("effects='hold' is not used: the model has no random effects.")
    return effects == "hold" and has_effects


def simulate(
    fit: Fit,
    n: int = 1,
    seed: int | None = None,
    *,
    effects: str = "redraw",
    start: int = 0,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Draw new responses from a fit.

    Parameters
    ----------
    fit : Fit
        Of any kind.
    n : int
        How many.
    seed : int, optional
        Repeats the result.
    effects : {"redraw", "hold"}
        "hold" keeps a mixed model's random effects at their conditional modes.
    start : int
        The first replicate's number. Replicate i depends on `seed` and i alone, so this resumes or splits a run.
    progress : bool, optional
        Whether to show a bar; by default, only in a long run.

    Returns
    -------
    DataFrame
        A row for each fitted row, and a column for each replicate. A `cbind` response gives counts of successes.

    Raises
    ------
    LmxError
        If the fit has no residual df, or a family with no distribution.

    Examples
    --------
    >>> lmx.simulate(lmx.lm("dist ~ speed", lmx.datasets.load("cars")), n=3, seed=0).shape
    (50, 3)
    """
    model = part_of(fit, Replicates, "simulate")
    design, held, numbers = linear(fit).design, holds_effects(fit, effects), replicate_numbers(n, start)
    require_memory(2.5 * n * design.n, f"{n:,} responses of {design.n:,} rows", "Draw them in parts with start=.")
    source = model.responses(random_key(resolve_seed(seed)), held)
    options = Options(progress, count=int(n))

    def finish(responses: np.ndarray) -> pd.DataFrame:
        replicates = pd.RangeIndex(start, start + len(responses))
        responses = responses[:, : design.n]
        if impossible := int(np.isnan(responses).sum()):
            warn(f"{impossible:,} values are NaN: the drawn random effects took their means out of the family's range.")
        return pd.DataFrame(model.shown(responses).T, design.index, replicates, copy=False)

    return collect(drawing(source, design.n, options), numbers, options, finish, "responses")


def refit(
    fit: Fit,
    responses: Any,
    *,
    progress: bool | None = None,
    devices: Devices = None,
    dtype: str = "float64",
    checkpoint: Any = None,
) -> Refitted:
    """Fit the same model to each of many responses.

    Parameters
    ----------
    fit : Fit
        Of any kind.
    responses : table or matrix
        One in each column, on the scale of the formula's left-hand side, with a row for each fitted row or for each
        row of the data. Each drops its own missing values.
    progress : bool, optional
        Whether to show a bar; by default, only in a long run.
    devices : list, int or "local", optional
        The JAX devices to share the work; by default all.
    dtype : {"float64", "float32"}
        Single precision is for GPUs with slow doubles.
    checkpoint : str or path, optional
        A file that keeps the results as they finish. If the run is killed, the same call goes on from there.

    Returns
    -------
    Refitted
        Their estimates, and `tests` of a term. A response that cannot be fitted gets a status, and spoils no other.

    Raises
    ------
    LmxError
        If the rows do not match the fit's.

    Examples
    --------
    >>> fit = lmx.lmer("Yield ~ 1 + (1 | Batch)", lmx.datasets.load("Dyestuff"))
    >>> lmx.refit(fit, lmx.simulate(fit, 100, seed=0)).draws.shape
    (100, 3)
    """
    model = part_of(fit, Replicates, "refit")
    y, labels = response_matrix(linear(fit).design, responses)
    options = Options(progress, devices, dtype, len(labels))
    job = in_enough_precision(model.refit_given, options)

    def finish(outcome: Any) -> Refitted:
        done = len(outcome.status)
        return Refitted(*labelled(outcome, labels[:done], model), _given=Given(fit, y[:, :done], progress))

    with resuming(checkpoint, options, OUTCOMES, "refit", [fit], {"responses": y}) as kept:
        return collect(job, lambda first, stop: y[:, first:stop].T, kept, finish)
