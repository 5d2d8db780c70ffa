"""The bootstrap of a fit."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._errors import LmxError
from ..models.core._linear_part import linear
from ..models.core._part import optional_part, part_of
from ..models.core._resampling_parts import FAILED, Outcome, Replicates
from ..runtime._batches import Options
from ..runtime._devices import Devices
from ..runtime._jobs import collect, replicate_numbers
from ..runtime._memory import require_memory
from ._intervals import Bootstrap
from ._precision import in_enough_precision
from ._replicates import labelled
from ._resuming import OUTCOMES, resuming, seed_for
from ._scheme import Rerun, Scheme
from ._simulate import holds_effects
from ._statistic import Statistic, WantsRandomEffects
from ._with_effects import RandomEffectsJob


def bootstrap(
    fit: Any,
    n: int = 1000,
    seed: int | None = None,
    method: str | None = None,
    statistic: Callable[[Any], Any] | None = None,
    start: int = 0,
    *,
    cluster: Any = None,
    effects: str = "redraw",
    progress: bool | None = None,
    devices: Devices = None,
    dtype: str = "float64",
    checkpoint: Any = None,
) -> Any:
    """Refit a model to replicates of its data.

    Parameters
    ----------
    fit : Fit or Path
        A path is resampled by case.
    n : int
        How many replicates.
    seed : int, optional
        Repeats the result.
    method : str, optional
        "parametric", "residual", "wild" or "case". The first is the default; `lm` also takes the others. With
        `cluster`, "case" (the default) or "wild". A robust fit is resampled by its clusters, or else by "wild".
    statistic : function, optional
        A JAX function of one replicate's estimates `e`, as `e["x"]`, `e[1]`, `e.coef`, `e.varcomp` or `e.sigma`. In
        a parametric bootstrap `e.ranef["g"]` is the random effects, as levels by effects. The number, array or dict
        that it returns joins `draws`.
    start : int
        The first replicate's number. Replicate i depends on `seed` and i alone, so this resumes or splits a run.
    cluster : str, list of str or array, optional
        Resample these clusters whole.
    effects : {"redraw", "hold"}
        "hold" keeps a mixed model's random effects at their conditional modes.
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
    Bootstrap or PathBootstrap
        The draws and their intervals; for a path, how often each column is selected. Failed replicates are counted.

    Raises
    ------
    LmxError
        If `method` does not suit the fit, or JAX cannot trace `statistic`.
    Interrupted
        On Ctrl-C, with the finished replicates.

    Examples
    --------
    >>> fit = lmx.lmer("Yield ~ 1 + (1 | Batch)", lmx.datasets.load("Dyestuff"))
    >>> ratio = lambda e: {"ratio": e["sd(Intercept|Batch)"] / e["sigma"]}
    >>> lmx.bootstrap(fit, 2000, seed=0, statistic=ratio).confint().index.tolist()
    ['Intercept', 'sd(Intercept|Batch)', 'sigma', 'ratio']
    """
    numbers, seed = replicate_numbers(n, start), seed_for(seed, checkpoint)
    options, held = Options(progress, devices, dtype, int(n)), holds_effects(fit, effects)
    if (model := optional_part(fit, Replicates)) is None:
        if cluster is not None:
            raise LmxError("cluster is for a fit. A path is bootstrapped by single rows.")
        require_memory(float(n), f"Keeping {n:,} replicates", "Run them in parts with start=.")
        return _of_path(fit, method, statistic, numbers(0, int(n)), seed, options, checkpoint)
    scheme = Scheme.of(model, method, cluster, held, seed)
    estimate = linear(fit).estimates()
    require_memory(4.0 * n * len(estimate), f"Keeping {n:,} replicates", "Run them in parts with start=.")
    names, further, with_effects = list(estimate.index), None, None
    try:
        further = None if statistic is None else Statistic(statistic, names, len(fit.coef))
    except WantsRandomEffects:
        assert statistic is not None
        if scheme.name != "parametric":
            raise LmxError("A statistic that reads the random effects needs the parametric bootstrap.") from None
        with_effects = RandomEffectsJob.of(fit, statistic, names, n=n, seed=seed, effects=effects, start=start)
    make_job, items = (scheme.job, numbers) if with_effects is None else (with_effects.job, with_effects.rows)
    if further is not None:
        estimate = pd.concat([estimate, further(estimate.to_frame().T).iloc[0]])
    if with_effects is not None:
        estimate = pd.concat([estimate, with_effects.of_parent(estimate)])
    job = in_enough_precision(functools.partial(make_job, model), options)

    def of_replicates(outcome: Outcome) -> tuple[np.ndarray, np.ndarray]:
        if with_effects is not None:
            return with_effects.of_replicates(outcome)
        assert further is not None
        return further.in_the_limit(outcome.values, outcome.heading)

    def finish(outcome: Outcome) -> Bootstrap:
        draws, loglik, status = labelled(outcome, pd.RangeIndex(start, start + len(outcome.status)), model)
        signs = [np.zeros(draws.shape, np.int8) if outcome.heading is None else np.sign(outcome.heading)]
        if statistic is not None:
            values, own_signs = of_replicates(outcome)
            values[outcome.status == FAILED] = np.nan
            draws = pd.concat([draws, pd.DataFrame(values, draws.index, estimate.index[len(names) :])], axis=1)
            signs.append(own_signs)
        se = outcome.se if outcome.se.shape[1] >= len(fit.coef) else None
        infinite = np.hstack(signs).astype(np.int8) if signs[0].any() else None
        rerun = Rerun(fit, scheme, draws.index, progress, devices, by_rows=with_effects is not None)
        return Bootstrap(draws, loglik, status, estimate, scheme.name, seed, model.pivot_se(), se, infinite, rerun)

    identity = scheme._asdict() | {"start": int(start), "by_rows": with_effects is not None}
    with resuming(checkpoint, options, OUTCOMES, "bootstrap", [fit], identity) as kept:
        return collect(job, items, kept, finish)


def _of_path(
    fit: Any, method: str | None, statistic: Any, numbers: np.ndarray, seed: int, options: Options, checkpoint: Any
) -> Any:
    from ..models.paths._parts import Tuned
    from ._path_bootstrap import PATHS, bootstrap_path

    if (path := optional_part(fit, Tuned)) is None:
        return part_of(fit, Replicates, "bootstrap")  # refuses it
    if method not in (None, "case") or statistic is not None or options.dtype != "float64":
        raise LmxError("A path is bootstrapped by method='case' only, with no statistic and in float64.")
    with resuming(checkpoint, options, PATHS, "bootstrap", [fit], {"seed": seed, "start": int(numbers[0])}) as kept:
        return bootstrap_path(path, numbers, seed, options, kept)
