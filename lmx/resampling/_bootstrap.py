"""The bootstrap of a fit."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._errors import LmxError, check_choice
from ..kernels._replicates import SimulatedRows
from ..models._fit import Fit, require_fit
from ..models._lm import LinearFit
from ..models.mixed._fit import MixedFit
from ..runtime._devices import Devices
from ..runtime._seeds import random_key, resolve_seed
from ..runtime._sizes import require_memory
from ._engine import FAILED, Job, Options, Outcome, collect, replicate_numbers
from ._linear import linear_bootstrap
from ._mixed import mixed_parametric
from ._replicates import Bootstrap, labelled
from ._simulate import holds_effects, on_rows, row_sampler
from ._statistic import evaluate_statistic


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
    options, numbers, seed = Options(progress, devices, dtype), replicate_numbers(n, start), resolve_seed(seed)
    if not isinstance(fit, Fit):
        holds_effects(fit, effects)
        require_memory(float(n), f"Keeping {n:,} replicates", "Run them in parts with start=.")
        return _of_path(fit, method, statistic, numbers(0, int(n)), seed, options)
    method = "parametric" if method is None else method
    estimate = fit._estimates()
    require_memory(4.0 * n * len(estimate), f"Keeping {n:,} replicates", "Run them in parts with start=.")
    names = estimate.index
    if statistic is not None:
        estimate = pd.concat([estimate, evaluate_statistic(statistic, estimate.to_frame().T, len(fit.coef)).iloc[0]])
    job = _job(fit, random_key(seed), method, holds_effects(fit, effects), options)
    # Replicates of a linear model have classical standard errors, so their pivot needs the parent's too.
    se = fit.sigma * np.linalg.norm(fit._basis.to_coef, axis=1) if isinstance(fit, LinearFit) else fit.se.to_numpy()

    def finish(outcome: Outcome) -> Bootstrap:
        draws, loglik, status = labelled(outcome, pd.RangeIndex(start, start + len(outcome.status)), names)
        if statistic is not None:
            further = evaluate_statistic(statistic, draws, len(fit.coef))
            further[outcome.status == FAILED] = np.nan
            draws = pd.concat([draws, further], axis=1)
        return Bootstrap(draws, loglik, status, estimate, method, seed, se, outcome.se)

    return collect(job, numbers, n, options, finish)


def _of_path(fit: Any, method: str | None, statistic: Any, numbers: np.ndarray, seed: int, options: Options) -> Any:
    from ..models.paths._path import Path, PathPoint
    from ._path_bootstrap import bootstrap_path

    path = fit.path if isinstance(fit, PathPoint) else fit
    if not isinstance(path, Path):
        require_fit(path, "bootstrap")
    if method not in (None, "case") or statistic is not None or options.dtype != "float64":
        raise LmxError("A path is bootstrapped by method='case' only, with no statistic and in float64.")
    return bootstrap_path(path, numbers, seed, options)


def _job(fit: Fit, key: np.ndarray, method: str, held: bool, options: Options) -> Job:
    if isinstance(fit, LinearFit):
        check_choice("method", method, ("parametric", "residual", "wild", "case"))
        return linear_bootstrap(fit, key, method, options)
    check_choice("For a fit with correlated rows, method", method, ("parametric",))
    if isinstance(fit, MixedFit):
        return mixed_parametric(fit, key, held, options)
    noise = row_sampler(fit, np.zeros(fit.nobs), np.sqrt(fit._design.weights))
    return on_rows(fit, SimulatedRows(key, noise), options, fit._effects)
