"""Designs with few groups, whose data NumPy draws, and the means to analyse many of their data sets."""

import multiprocessing
import os
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import lmx
from lmx.runtime._threads import cores

DATA_SETS = int(os.environ.get("LMX_DATA_SETS", 2000))
SD = "sd(Intercept|g)"
Generator = np.random.Generator


class Design(NamedTuple):
    fit: Callable[[Generator], Any]
    truths: dict[str, float]


def groups(sizes: list[int]) -> pd.DataFrame:
    """Every second group is treated."""
    g = np.repeat(np.arange(len(sizes)), sizes)
    return pd.DataFrame({"g": g, "treated": g % 2, "time": pd.Series(g).groupby(g).cumcount()})


def effects(rng: Generator, codes: pd.Series, sd: float) -> np.ndarray:
    return rng.normal(0, sd, codes.max() + 1)[codes]


def one_way(rng: Generator, sd: float = 0.8) -> Any:
    d = groups([2, 3, 4, 6, 9, 12])
    return lmx.lmer("y ~ 1 + (1 | g)", d.assign(y=effects(rng, d.g, sd) + rng.normal(size=len(d))))


def no_variance(rng: Generator) -> Any:
    return one_way(rng, sd=0)


def clusters(rng: Generator) -> Any:
    d = groups([3, 5, 8, 11, 15, 20])
    y = 0.5 * d.treated + effects(rng, d.g, 0.7) + rng.normal(size=len(d))
    return lmx.lmer("y ~ treated + (1 | g)", d.assign(y=y))


def binomial(rng: Generator) -> Any:
    d = groups([1] * 8).assign(n=[25, 30, 40, 45, 55, 60, 70, 80])
    y = rng.binomial(d.n, special.expit(-0.5 + 0.5 * d.treated + effects(rng, d.g, 0.7)))
    return lmx.glmer("cbind(y, n - y) ~ treated + (1 | g)", d.assign(y=y), "binomial")


def slopes(rng: Generator) -> Any:
    d = groups([5] * 8)
    y = effects(rng, d.g, 1) + (0.5 + effects(rng, d.g, 0.5)) * d.time + rng.normal(size=len(d))
    return lmx.lmer("y ~ time + (time | g)", d.assign(y=y))


def crossed(rng: Generator) -> Any:
    d = groups([8] * 6).rename(columns={"time": "subject"})
    y = 0.5 * d.treated + effects(rng, d.g, 0.6) + effects(rng, d.subject, 1) + rng.normal(size=len(d))
    return lmx.lmer("y ~ treated + (1 | g) + (1 | subject)", d.assign(y=y))


def nested(rng: Generator) -> Any:
    d = groups([12] * 5).assign(room=np.arange(60) // 4)
    y = effects(rng, d.g, 0.8) + effects(rng, d.room, 0.6) + rng.normal(size=len(d))
    return lmx.lmer("y ~ 1 + (1 | g) + (1 | room)", d.assign(y=y))


def poisson(rng: Generator) -> Any:
    d = groups([3] * 8)
    y = rng.poisson(np.exp(1 + 0.5 * d.treated + effects(rng, d.g, 0.5)))
    return lmx.glmer("y ~ treated + (1 | g)", d.assign(y=y), "poisson")


def autoregressive(rng: Generator) -> Any:
    d, root = groups([6] * 4), np.linalg.cholesky(0.6 ** np.abs(np.subtract.outer(range(6), range(6))))
    y = 0.2 * d.time + (rng.normal(size=(4, 6)) @ root.T).ravel()
    return lmx.gls("y ~ time", d.assign(y=y), correlation=lmx.AR1("g"))


DESIGNS = {
    "groups of 2 to 12": Design(one_way, {SD: 0.8}),
    "6 clusters": Design(clusters, {"treated": 0.5}),
    "8 binomial clusters": Design(binomial, {"treated": 0.5, SD: 0.7}),
    "8 subjects, 5 times": Design(slopes, {"sd(time|g)": 0.5}),
    "6 items × 8 subjects": Design(crossed, {"treated": 0.5}),
    "15 rooms in 5 schools": Design(nested, {"icc": 0.5}),
    "8 Poisson clusters": Design(poisson, {"treated": 0.5}),
    "4 AR(1) series of 6": Design(autoregressive, {"phi": 0.6}),
    "groups of 2 to 12, sd 0": Design(no_variance, {SD: 0.0}),
}


def _settle_worker(free_cores: Any) -> None:
    """Small jobs run faster on a core each. A doubtful fit counts like any other, so its warning is no news."""
    warnings.simplefilter("ignore", lmx.LmxWarning)
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {sorted(os.sched_getaffinity(0))[free_cores.get()]})


def over_data_sets(analyse: Callable[[int], Any]) -> np.ndarray:
    """`analyse` of each seed."""
    context = multiprocessing.get_context("spawn")
    free_cores = context.Queue()
    for core in range(cores()):
        free_cores.put(core)
    with ProcessPoolExecutor(cores(), context, _settle_worker, (free_cores,)) as pool:
        return np.array(list(pool.map(analyse, range(DATA_SETS), chunksize=10)))


def coverage_and_width(ends: np.ndarray, truth: Any) -> str:
    """From the two ends in each data set. An interval that is NaN does not cover."""
    if np.isnan(ends).all():
        return ""
    lower, upper = ends.T
    return f"{np.mean((lower <= truth) & (truth <= upper)):.1%} ({np.nanmedian(upper - lower):.2f})"
