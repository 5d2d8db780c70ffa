"""The waits of everyday generalised models: first calls in a new process, and batches of a usual size."""

import sys
import time

import numpy as np
import pandas as pd

import lmx

from .bootstrap import MODELS
from .crossed import SCHOOLS, schools
from .harness import compiled, duration, process, table


def counts(rows: int, groups: int, items: int = 1) -> pd.DataFrame:
    """Overdispersed ones, in groups that cross some items."""
    rng = np.random.default_rng(0)
    group, item, x = np.arange(rows) % groups, rng.integers(items, size=rows), rng.normal(size=rows)
    eta = 1 + 0.3 * x + 0.5 * rng.normal(size=groups)[group] + 0.3 * rng.normal(size=items)[item]
    return pd.DataFrame({"y": rng.poisson(np.exp(eta) * rng.gamma(3, 1 / 3, rows)), "x": x, "g": group, "item": item})


def _small_counts() -> object:
    return lmx.dispersion_test(lmx.glmer("y ~ x + (1 | g)", counts(30, 6), "negative_binomial"), seed=0)


def _crossed_counts() -> object:
    return lmx.bootstrap(lmx.glmer("y ~ x + (1 | g) + (1 | item)", counts(500, 25, 20), "poisson"), 300, seed=0)


def _schools() -> object:
    data = schools(150)
    return lmx.glmer(SCHOOLS, data.assign(y=1 * (data.y > 0.5)), "binomial")


FIRST_CALLS = {
    "a negative binomial glmer of 30 rows, with its dispersion_test": _small_counts,
    "a crossed Poisson glmer of 500 rows, with 300 replicates": _crossed_counts,
    "a binary glmer of the 150 crossed schools": _schools,
}


def small_batch(name: str, formula: str, _: int) -> list[str]:
    fit = lmx.lmer(formula, lmx.datasets.load(name))
    few, many = (compiled(lambda n=n: lmx.bootstrap(fit, n, 1, progress=False), 5)[0] / n for n in (1000, 100_000))
    return [f"a replicate of {name} among 1,000", duration(few), f"{few / many:.1f} times one among 100,000"]


def negative_binomial() -> list[str]:
    fit = lmx.glmer("y ~ x + (1 | g)", counts(2000, 200), "negative_binomial")
    seconds = compiled(lambda: lmx.bootstrap(fit, 1000, 1, progress=False), 2)[0]
    return ["a negative binomial replicate, 2,000 rows in 200 groups", duration(seconds / 1000), ""]


def unequal_clusters(rows: int = 100_000) -> list[str]:
    rng = np.random.default_rng(0)
    sizes = rng.lognormal(0, 1.5, 200)
    data = pd.DataFrame(rng.normal(size=(rows, 4)), columns=list("abcd"))
    data = data.assign(g=rng.choice(200, rows, p=sizes / sizes.sum()), y=1 * (rng.logistic(size=rows) < data.a))
    fits = lmx.lm("y ~ a + b + c + d", data), lmx.glm("y ~ a + b + c + d", data, "binomial")
    linear, generalised = (compiled(lambda fit=fit: lmx.robust(fit, "g").table(), 2)[0] for fit in fits)
    name = "CR2 of a glm, 100,000 rows in 200 very unequal clusters"
    return [name, duration(generalised), f"{generalised / linear:.1f} times lm's"]


def run() -> None:
    rows = [[name, duration(float(process(["-m", __name__, name], LMX_CACHE="off")[1])), ""] for name in FIRST_CALLS]
    rows += [small_batch(*MODELS[0]), small_batch(*MODELS[2]), negative_binomial(), unequal_clusters()]
    table("First calls, then compiled ones", ["job", "time", "beside"], rows)


if __name__ == "__main__":
    began = time.perf_counter()
    str(FIRST_CALLS[sys.argv[1]]())
    print(time.perf_counter() - began)
