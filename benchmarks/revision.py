"""Diagnostics on many rows, AR(1) errors, and the best subsets of 30 predictors."""

import numpy as np
import pandas as pd
from scipy import signal

import lmx

from .harness import agree, compiled, in_r, peak_gigabytes, table, versus


def predictors(n: int, p: int, effects: int) -> pd.DataFrame:
    """Columns with correlation 0.3, some of which matter."""
    rng = np.random.default_rng(0)
    data = rng.normal(size=(p + 1, n))
    data[1:] += 0.65 * rng.normal(size=n)
    data[0] += np.linspace(0.05, 0.5, effects) @ data[1 : effects + 1]
    return pd.DataFrame(data.T, columns=["y", *(f"x{j}" for j in range(p))], copy=False)


def series(groups: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    x, errors = rng.normal(size=groups * 20), signal.lfilter([1], [1, -0.6], rng.normal(size=(groups, 60)))[:, 40:]
    return pd.DataFrame({"y": x + errors.ravel(), "x": x, "g": np.repeat(np.arange(groups), 20)})


def influence() -> list[str]:
    data = predictors(1_000_000, 50, 10)
    *times, ours = compiled(lambda: lmx.influence(lmx.lm("y ~ .", data)), 2)
    code = """a <- best(function() {m <- lm(y ~ ., d); cooks.distance(m, lm.influence(m, do.coef = FALSE))}, 2)
        report(a$seconds, max(a$value))"""
    if theirs := in_r("stats", code, data):
        agree("The largest Cook's distance", ours.cooks_distance.max(), theirs[1])
    return versus("lm and influence, 1,000,000 × 50", *times, "R", theirs)


def autoregressive(groups: int) -> list[str]:
    data = series(groups)
    *times, fit = compiled(lambda: lmx.gls("y ~ x", data, correlation=lmx.AR1("g")), 5)
    code = "a <- best(function() gls(y ~ x, d, corAR1(form = ~ 1 | g)), 5); report(a$seconds, logLik(a$value))"
    if theirs := in_r("nlme", code, data) if groups <= 5000 else None:
        agree("AR(1) likelihood", fit.loglik, theirs[1], 0, 1e-4)
    return versus(f"AR(1) gls, {groups:,} groups of 20", *times, "nlme", theirs)


def subsets(effects: int) -> list[str]:
    data = predictors(500, 30, effects)
    *times, ours = compiled(lambda: lmx.best_subsets(lmx.lm("y ~ .", data)), 5)
    code = "a <- best(function() summary(regsubsets(y ~ ., d, nvmax = 30)), 5); report(a$seconds, a$value$rss)"
    if theirs := in_r("leaps", code, data):
        agree("The best subsets' RSS", ours.rss[1:], theirs[1:])
    return versus(f"lm and best subsets of 30, {effects} true effects", *times, "leaps", theirs)


def run() -> None:
    rows = [influence(), *map(autoregressive, (500, 5000, 50_000)), *map(subsets, (0, 10, 30))]
    table("Checking and revising", ["job", "lmx", "compile", "peer", "speed"], rows)
    peak = peak_gigabytes(
        "from benchmarks.revision import *; lmx.influence(lmx.lm('y ~ .', predictors(10**6, 50, 10)))"
    )
    print(f"\nlm and influence on 1,000,000 × 50 peak at {peak:.2f} GB, the data included.")
