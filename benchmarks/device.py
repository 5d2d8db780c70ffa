"""The batches on JAX's default devices, each checked against the CPU's answer. It needs no peers."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import lmx

from .bootstrap import MODELS, REPLICATES
from .generalised import MODELS as GENERALISED
from .generalised import load
from .harness import agree, compiled, duration, ratio, table
from .lasso import simulated

Job = Callable[[Any], np.ndarray]  # from devices to answers
_SAME_ANSWER = 0.01


def _replicates(fit: Any, count: int, dtype: str = "float64") -> Job:
    def work(devices: Any) -> np.ndarray:
        draws = lmx.bootstrap(fit, count, 1, progress=False, devices=devices, dtype=dtype).draws
        return np.append(draws.mean(), draws.std()) / np.tile(np.append(fit.se, fit.varcomp.se), 2)

    return work


def _sweep(path: Any, **options: Any) -> Job:
    def work(devices: Any) -> np.ndarray:
        result = lmx.cross_validate(path, seed=0, progress=False, devices=devices, **options)
        scores = np.ravel(result.scores) if hasattr(result, "scores") else result.table.iloc[:, 0].to_numpy()
        return np.log(scores)

    return work


def jobs() -> Iterator[tuple[str, Job]]:
    """Each gives numbers in which a hundredth matters: standard errors, or logarithms of scores."""
    sleep = lmx.lmer(MODELS[0][1], lmx.datasets.load("sleepstudy"))
    herds, use = (lmx.glmer(formula, load(name), "binomial") for name, formula, _ in GENERALISED[:2])
    replicates = [("sleepstudy", sleep, REPLICATES), ("cbpp", herds, 20_000), ("Contraception", use, 2000)]
    for (name, fit, count), dtype in itertools.product(replicates, ("float64", "float32")):
        yield f"{count:,} replicates of {name}, {dtype}", _replicates(fit, count, dtype)
    for name, fit, _ in replicates[:2]:
        yield f"calibrated intervals of {name}", functools.partial(_intervals, fit)
    x, y = simulated(2000, 100)
    targets = y[:, None] + np.random.default_rng(0).normal(size=(2000, 1000))
    yield "lasso, 2,000 × 100", _sweep(lmx.lasso(x, y))
    yield "three ratios, nested", _sweep(lmx.lasso(x, y, l1_ratio=[0.2, 0.6, 1]), nested=True, folds=5)
    yield "logistic lasso", _sweep(lmx.lasso(x, 1.0 * (y > 0), np.geomspace(0.2, 0.002, 30), family="binomial"))
    yield "group lasso", _sweep(lmx.group_lasso(x, y, np.arange(100) // 5))
    yield "ridge, 1,000 targets", _sweep(lmx.ridge(x, targets, np.geomspace(1, 1e4, 20)), folds=5)


def _intervals(fit: Any, devices: Any) -> np.ndarray:
    table = lmx.bootstrap_confint(fit, seed=0, progress=False, devices=devices)
    return np.ravel(table[["lower", "upper"]].to_numpy() / np.append(fit.se, fit.varcomp.se)[:, None])


def beside_the_cpu(name: str, job: Job) -> list[str]:
    """Without an accelerator, both runs are the CPU's."""
    seconds, compiling, found = compiled(lambda: job(None), 1)
    on_cpu, _, expected = compiled(lambda: job(jax.devices("cpu")), 1)
    agree(f"{name}, against the CPU", found, expected, 0, _SAME_ANSWER)
    times = map(duration, (seconds, compiling, on_cpu))
    return [name, *times, ratio(seconds, on_cpu), f"{np.abs(found - expected).max():.0e}"]


def run() -> None:
    hardware = f"{jax.device_count()} × {jax.devices()[0].device_kind}"
    header = ["job", "default devices", "compile", "CPU", "speed", "difference"]
    title = f"lmx {lmx.__version__} on {hardware}, with JAX {jax.__version__}"
    table(title, header, [beside_the_cpu(*job) for job in jobs()])
