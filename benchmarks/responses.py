"""A test for each of many responses."""

import numpy as np
import pandas as pd

import lmx

from .harness import agree, compiled, in_r, peak_gigabytes, table, versus

FORMULA = "Reaction ~ Days + (Days | Subject)"
_LOOPS = 30


def drawn(count: int, gaps: float, is_noise: bool) -> tuple[lmx.MixedFit, pd.DataFrame]:
    fit = lmx.lmer(FORMULA, lmx.datasets.load("sleepstudy"))
    truth = lmx.lm("Reaction ~ 1", lmx.datasets.load("sleepstudy")) if is_noise else fit
    responses = lmx.simulate(truth, count, seed=0, progress=False)
    return fit, responses.mask(np.random.default_rng(0).random(responses.shape, np.float32) < gaps)


def tested(fit: lmx.MixedFit, responses: pd.DataFrame) -> pd.DataFrame:
    return lmx.refit(fit, responses, progress=False).tests("Days")


def measure(count: int, gaps: float, is_noise: bool = False) -> list[str]:
    fit, responses = drawn(count, gaps, is_noise)
    seconds, compiling, ours = compiled(lambda: tested(fit, responses), 2 if count < 10**5 else 1)
    code = f"""
        one <- function(i) {{ d$Reaction <- d[[paste0("y", i)]]; coef(summary(lmer({FORMULA}, d)))[2, 1:3] }}
        run <- best(function() suppressMessages(sapply(1:{_LOOPS} - 1, one)), 2)
        report(run$seconds * {count / _LOOPS}, run$value)
    """
    data = lmx.datasets.load("sleepstudy").join(responses.iloc[:, :_LOOPS].add_prefix("y"))
    if theirs := in_r("lmerTest", code, data):
        agree("lmerTest's estimates and errors", ours.iloc[:_LOOPS, :2], np.reshape(theirs[1:], (-1, 3))[:, :2], 0.01)
    peak = peak_gigabytes(f"from benchmarks.responses import *; tested(*drawn({count}, {gaps}, {is_noise}))")
    name = f"{count:,}, pure noise" if is_noise else f"{count:,}, {gaps:.0%} gaps"
    return [*versus(name, seconds, compiling, "lmerTest", theirs), f"{peak:.2f} GB"]


def run() -> None:
    rows = [measure(20_000, 0), measure(20_000, 0.1), measure(20_000, 0, is_noise=True)]
    rows += [measure(200_000, 0), measure(200_000, 0.1)]
    table("refit and tests", ["responses", "lmx", "compile", "a loop, scaled up", "speed", "peak memory"], rows)
