"""Wide, mixed, nested and grouped sweeps, and ridge for many targets. Each includes the fit to all rows."""

import os
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import lmx

from .harness import agree, best, duration, in_r, peak_gigabytes, peer, process, ratio, table
from .lasso import simulated

RIDGES = np.geomspace(1e5, 1, 20)


class Job(NamedTuple):
    n: int
    p: int
    ratios: tuple[float, ...] = (1.0,)
    family: str = "gaussian"
    nested: bool = False
    group_size: int = 1
    noise: float = 1.0  # of a binary response

    def data(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """With one grid for all ratios."""
        x, y = simulated(self.n, self.p)
        if self.group_size > 1:  # orthonormal groups, on which the peer's penalty is lmx's
            x = np.hstack([np.linalg.qr(own)[0] for own in np.split(x, self.p // self.group_size, 1)]) * self.n**0.5
        if self.family == "binomial":
            signal = x[:, :: self.p // 10][:, :10] @ np.resize([1.0, -1.0], 10)
            y = 1.0 * (signal + self.noise * np.random.default_rng(1).logistic(size=self.n) > 0)
        else:
            y = y / y.std()  # glmnet's ridge penalty is then lmx's
        slopes = ((y - y.mean()) @ x / self.n).reshape(-1, self.group_size)
        largest = np.sqrt(np.mean(slopes**2, axis=1)).max() / min(self.ratios)
        return x, y, largest * np.geomspace(1, 1e-3 if self.n > self.p else 1e-2, 100)

    def sweep(self, x: np.ndarray, y: np.ndarray, grid: np.ndarray) -> Any:
        if self.group_size > 1:
            path = lmx.group_lasso(x, y, np.arange(self.p) // self.group_size, grid)
        else:
            path = lmx.lasso(x, y, grid, self.ratios if len(self.ratios) > 1 else self.ratios[0], family=self.family)
        lmx.cross_validate(path, np.arange(self.n) % 10, nested=self.nested, progress=False)
        return path

    def objectives(self, x: np.ndarray, y: np.ndarray, grid: np.ndarray, coef: np.ndarray) -> np.ndarray:
        """At the last ratio."""
        eta, slopes, share = coef[:, :1] + coef[:, 1:] @ x.T, coef[:, 1:], self.ratios[-1]
        loss = (y - eta) ** 2 / 2 if self.family == "gaussian" else -special.log_expit((2 * y - 1) * eta)
        norms = np.sqrt(self.group_size) * np.linalg.norm(slopes.reshape(len(grid), -1, self.group_size), axis=2)
        return loss.mean(1) + grid * (share * norms.sum(1) + (1 - share) * np.sum(slopes**2, axis=1) / 2)


JOBS = {
    "elastic net, 200 × 2,000": Job(200, 2000, (0.5,)),
    "logistic lasso, 200 × 2,000": Job(200, 2000, family="binomial"),
    "logistic lasso that separates, 300 × 40": Job(300, 40, family="binomial", noise=0.1),
    "five ratios, 5,000 × 200": Job(5000, 200, (0.2, 0.4, 0.6, 0.8, 1.0)),
    "nested lasso, 5,000 × 200": Job(5000, 200, nested=True),
    "group lasso, 2,000 × 500 in 100 groups": Job(2000, 500, group_size=5),
}
# A peer gives its time, and its path on all rows at the last ratio.
Peer = tuple[float, np.ndarray] | None


def glmnet(job: Job, x: np.ndarray, y: np.ndarray, grid: np.ndarray) -> Peer:
    code = f"""
        x <- as.matrix(d[-1]); folds <- (seq_along(d$y) - 1) %% 10 + 1
        grid <- {grid[0]:.17g} * {grid[-1] / grid[0]:.17g}^(0:99 / 99)
        sweep <- function(a, rows) cv.glmnet(
          x[rows, ], d$y[rows], lambda = grid, alpha = a, family = "{job.family}",
          foldid = as.integer(factor(folds[rows]))
        )
        run <- best(function() {{
          for (outer in seq_len({10 * job.nested})) sweep(1, folds != outer)
          for (a in c({", ".join(map(str, job.ratios))})) last <- sweep(a, folds > 0)
          last
        }}, {1 if job.nested else 3})
        report(run$seconds, as.matrix(coef(run$value$glmnet.fit, s = grid)))
    """
    found = in_r("glmnet", code, pd.DataFrame(np.c_[y, x], columns=["y", *(f"x{j}" for j in range(job.p))]))
    return (found[0], np.reshape(found[1:], (100, -1))) if found else None


def scikit_learn(job: Job, x: np.ndarray, y: np.ndarray, grid: np.ndarray) -> float | None:
    if job.family != "gaussian" or not (linear := peer("sklearn.linear_model")):
        return None
    folds, splitter = np.arange(job.n) % 10, peer("sklearn.model_selection").PredefinedSplit

    def sweeps() -> None:
        for rows in [folds != outer for outer in range(-1, 10 * job.nested)]:
            linear.ElasticNetCV(l1_ratio=list(job.ratios), alphas=grid, cv=splitter(folds[rows])).fit(x[rows], y[rows])

    return best(sweeps, 1 if job.nested or job.p > job.n else 3)[0]


_ADELIE = """
import time, adelie, numpy as np
x, y, grid, size = np.load("job.npz").values()
def path(rows):
    return adelie.grpnet(
        np.asfortranarray(x[rows]), adelie.glm.gaussian(y[rows]), groups=np.arange(0, x.shape[1], size),
        lmda_path=grid, early_exit=False, progress_bar=False,
    )
seconds, folds = [], np.arange(len(y)) % 10
for _ in range(3):
    began = time.perf_counter()
    for fold in range(10):
        fit = path(folds != fold)
        np.mean((fit.betas @ x[folds == fold].T + fit.intercepts[:, None] - y[folds == fold]) ** 2, axis=1)
    fit = path(folds >= 0)
    seconds.append(time.perf_counter() - began)
np.savez("result.npz", min(seconds), np.c_[fit.intercepts, fit.betas.toarray()])
"""


def adelie(job: Job, x: np.ndarray, y: np.ndarray, grid: np.ndarray) -> Peer:
    """It needs NumPy 1, so ADELIE_PYTHON names the Python of an environment that has it."""
    if not (python := os.environ.get("ADELIE_PYTHON")):
        print("Skipped: ADELIE_PYTHON is not set.")
        return None
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "job.npz"), x, y, grid, job.group_size)
        subprocess.run([python, "-c", _ADELIE], cwd=folder, check=True)
        with np.load(Path(folder, "result.npz")) as found:
            return float(found["arr_0"]), found["arr_1"]


def row(name: str, work: Callable[[], Any], code: str) -> tuple[float, list[str], Any]:
    """lmx's time once compiled, and in a new process with an empty cache."""
    seconds, result = best(work, 6)
    whole, _ = process(["-W", "ignore", "-c", f"from benchmarks.sweeps import *; {code}"])
    return seconds, [name, duration(seconds), duration(whole)], result


def beside(seconds: float, peers: dict[str, float | None]) -> list[str]:
    shown = ", ".join(f"{name} {duration(time)}" for name, time in peers.items() if time is not None)
    return [shown or "not run", ratio(seconds, *peers.values())]


def measure(name: str) -> list[str]:
    job = JOBS[name]
    x, y, grid = job.data()
    seconds, cells, path = row(name, lambda: job.sweep(x, y, grid), f"job = JOBS['{name}']; job.sweep(*job.data())")
    solver = adelie if job.group_size > 1 else glmnet
    peers = {"scikit-learn": scikit_learn(job, x, y, grid) if solver is glmnet else None}
    if found := solver(job, x, y, grid):
        ours, theirs = (job.objectives(x, y, grid, coef) for coef in (path.coef.to_numpy()[-100:], found[1]))
        agree(f"{name}, objective above {solver.__name__}'s", np.maximum(ours - theirs, 0).max(), 0, 0, 1e-9)
        peers[solver.__name__] = found[0]
    return cells + beside(seconds, peers)


def many_targets(count: int) -> tuple[np.ndarray, np.ndarray]:
    """From none of the variance explained to most of it."""
    rng, (x, _) = np.random.default_rng(0), simulated(2000, 500)
    y = rng.standard_normal((2000, count))
    for first in range(0, count, 1000):
        y[:, first : first + 1000] += x @ (rng.normal(size=(500, 1000)) * np.linspace(0.005, 0.1, 1000))
    return x, y


def ridges(x: np.ndarray, y: np.ndarray) -> Any:
    path = lmx.ridge(x, y, RIDGES, standardize=False)
    return lmx.cross_validate(path, np.arange(len(y)) % 5, progress=False).model


def measure_targets() -> list[str]:
    x, y = many_targets(5000)
    name = "ridge, 2,000 × 500, 5,000 targets, five folds by 20 penalties"
    seconds, cells, model = row(name, lambda: ridges(x, y), "ridges(*many_targets(5000))")
    peers = {}
    if himalaya := peer("himalaya.ridge"):
        folds = peer("sklearn.model_selection").PredefinedSplit(np.arange(len(y)) % 5)
        peers["himalaya"], theirs = best(lambda: himalaya.RidgeCV(RIDGES, fit_intercept=True, cv=folds).fit(x, y), 1)
        is_same = np.isclose(theirs.best_alphas_, model.value)
        agree("ridge, share of the same penalties", is_same.mean(), 1, 0.02)
        agree("ridge, coefficients", model.coef.to_numpy()[1:, is_same], theirs.coef_[:, is_same], 0, 1e-8)
    return cells + beside(seconds, peers)


def scaling() -> None:
    x, y = many_targets(50_000)
    few, many = (best(lambda own=own: ridges(x, own), 1)[0] for own in (np.ascontiguousarray(y[:, :5000]), y))
    held = (y.size + 50_000 * (501 + 2 * len(RIDGES))) * 8 / 1e9
    del y
    peak = peak_gigabytes("from benchmarks.sweeps import *; ridges(*many_targets(50_000))")
    print(f"\n50,000 targets take {duration(many)}, {many / few:.1f} times as long as 5,000.")
    print(f"The process peaks at {peak - held:.2f} GB beyond the data and results.")


def run() -> None:
    header = ["ten folds by 100 penalties, unless said", "lmx", "in a new process", "peers", "speed"]
    table("Sweeps", header, [*map(measure, JOBS), measure_targets()])
    scaling()
