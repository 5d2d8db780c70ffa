"""The bootstrap of a fit."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._errors import LmxError, check_choice
from ..models._interface import (
    FAILED,
    Outcome,
    Replicates,
    optional_part,
    part_of,
)
from ..models._linear_part import linear
from ..runtime._batches import Options
from ..runtime._devices import Devices
from ..runtime._jobs import collect, replicate_numbers
from ..runtime._seeds import random_key, resolve_seed
from ..runtime._sizes import require_memory
from ._precision import in_enough_precision
from ._replicates import Bootstrap, labelled
from ._simulate import holds_effects
from ._statistic import Statistic


def bootstrap(
    fit: Any,
    n: int = 1000,
    seed: int | None = None,
    method: str | None = None,
    statistic: Callable[[Any], Any] | None = None,
    start: int = 0,
    *,
    effects: str = "redraw",
    progress: bool | None = None,
    devices: Devices = None,
    dtype: str = "float64",
) -> Any:
    """Refit a model to `n` replicates of its data.

    `method` is "parametric" by default; `lm` also takes "residual", "wild" and "case". A path is
    resampled by case, and gives selection frequencies. `effects="hold"` keeps a mixed model's group
    effects at their conditional modes.

    `statistic` is a JAX function of one
    replicate's estimates, by name or position; what it returns (a number, array or dict) joins `draws`.
    Replicate i depends on `seed` and i alone, so `start` resumes or splits a run.

    >>> fit = lmx.lmer("Yield ~ 1 + (1 | Batch)", lmx.datasets.load("Dyestuff"))
    >>> ratio = lambda e: {"ratio": e["sd(Intercept|Batch)"] / e["sigma"]}
    >>> lmx.bootstrap(fit, 2000, seed=0, statistic=ratio).confint().index.tolist()
    ['Intercept', 'sd(Intercept|Batch)', 'sigma', 'ratio']
    """
    numbers, seed = replicate_numbers(n, start), resolve_seed(seed)
    options, held = Options(progress, devices, dtype, int(n)), holds_effects(fit, effects)
    if (model := optional_part(fit, Replicates)) is None:
        require_memory(float(n), f"Keeping {n:,} replicates", "Run them in parts with start=.")
        return _of_path(fit, method, statistic, numbers(0, int(n)), seed, options)
    chosen = model.methods[0] if method is None else method
    check_choice(
        "method" if len(model.methods) > 1 else f"For this fit from {fit.maker}, method", chosen, model.methods
    )
    estimate = linear(fit).estimates()
    require_memory(4.0 * n * len(estimate), f"Keeping {n:,} replicates", "Run them in parts with start=.")
    names = estimate.index
    further = None if statistic is None else Statistic(statistic, list(names), len(fit.coef))
    if further is not None:
        estimate = pd.concat([estimate, further(estimate.to_frame().T).iloc[0]])
    job = in_enough_precision(lambda options: model.bootstrap(random_key(seed), chosen, held, options), options)

    def finish(outcome: Outcome) -> Bootstrap:
        draws, loglik, status = labelled(outcome, pd.RangeIndex(start, start + len(outcome.status)), model)
        if further is not None:
            values = further(draws)
            values[outcome.status == FAILED] = np.nan
            draws = pd.concat([draws, values], axis=1)
        se: Any = outcome.se
        if se.shape[1] < len(fit.coef):
            se = functools.partial(_replicate_se, model, seed, chosen, held, start, Options(progress, count=len(draws)))
        coef = outcome.values[:, : len(fit.coef)]
        infinite = np.where(np.isinf(coef), np.sign(coef), 0).astype(np.int8) if np.isinf(coef).any() else None
        return Bootstrap(draws, loglik, status, estimate, chosen, seed, model.pivot_se(), se, infinite)

    return collect(job, numbers, options, finish)


def _replicate_se(model: Replicates, seed: int, method: str, held: bool, start: int, options: Options) -> np.ndarray:
    job = model.with_errors().bootstrap(random_key(seed), method, held, options)
    return collect(job, replicate_numbers(options.count, start), options, lambda outcome: outcome.se)


def _of_path(fit: Any, method: str | None, statistic: Any, numbers: np.ndarray, seed: int, options: Options) -> Any:
    from ..models.paths._parts import Tuned
    from ._path_bootstrap import bootstrap_path

    if (path := optional_part(fit, Tuned)) is None:
        return part_of(fit, Replicates, "bootstrap")  # refuses it
    if method not in (None, "case") or statistic is not None or options.dtype != "float64":
        raise LmxError("A path is bootstrapped by method='case' only, with no statistic and in float64.")
    return bootstrap_path(path, numbers, seed, options)
