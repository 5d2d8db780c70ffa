"""The parametric bootstrap of five mixed models."""

import numpy as np
import pandas as pd

import lmx

from .harness import agree, best, compiled, duration, in_r, peak_gigabytes, peer, ratio, table

# The data set, the formula, and the replicates that take lme-python about half a second.
MODELS = [
    ("sleepstudy", "Reaction ~ Days + (Days | Subject)", 2000),
    ("Exam", "normexam ~ standLRT + sex + (standLRT | school)", 600),
    ("Penicillin", "diameter ~ 1 + (1 | plate) + (1 | sample)", 8000),
    ("ScotsSec", "attain ~ verbal + sex + (1 | primary) + (1 | second)", 800),
    ("Dyestuff", "Yield ~ 1 + (1 | Batch)", 100_000),
]
REPLICATES = 100_000


def text_groups(data: pd.DataFrame, fit: lmx.MixedFit) -> pd.DataFrame:
    """Some peers need grouping columns as text."""
    return data.astype(dict.fromkeys(fit.ranef_cov, str))


def lme_python_seconds(fit: lmx.MixedFit, data: pd.DataFrame, count: int, ours: lmx.Bootstrap) -> float | None:
    if not (lme := peer("lme_python")):
        return None
    frame = peer("polars").from_pandas(text_groups(data, fit))
    model = lme.lmer(fit.formula, frame)
    seconds, boot = best(lambda: lme.boot_lmer(fit.formula, frame, model, nsim=count, seed=1, n_jobs=2))
    agree(f"{fit.formula}, lme-python's sigma", fit.sigma, np.sqrt(model.sigma2), 1e-3)
    sigmas = np.sqrt([replicate.sigma2 for replicate in boot.replicates if replicate.converged])
    error = 5 * ours.draws.sigma.std() * np.sqrt(1 / len(sigmas) + 1 / len(ours.draws))
    agree(f"{fit.formula}, lme-python's mean bootstrap sigma", ours.draws.sigma.mean(), sigmas.mean(), 0, error)
    return seconds / count


def mixedlm_seconds(fit: lmx.MixedFit, data: pd.DataFrame, count: int = 30) -> float | None:
    if not (mixedlm := peer("mixedlm")):
        return None
    _, model = best(lambda: mixedlm.lmer(fit.formula, text_groups(data, fit)), 1)
    agree(f"{fit.formula}, mixedlm's sigma", fit.sigma, model.sigma, 1e-3)
    return best(lambda: mixedlm.bootMer(model, nsim=count, seed=1), 2)[0] / count


def lme4_seconds(fit: lmx.MixedFit, data: pd.DataFrame, count: int = 30) -> float | None:
    code = f"m <- lmer({fit.formula}, d); report(best(function() bootMer(m, fixef, {count}), 2)$seconds, logLik(m))"
    if not (result := in_r("lme4", code, text_groups(data, fit))):
        return None
    agree(f"{fit.formula}, lme4's likelihood", fit.loglik, result[1], 0, 1e-4)
    return result[0] / count


def worst_shortfall(fit: lmx.MixedFit, data: pd.DataFrame, count: int = 200) -> float:
    """How far a batched refit's criterion lies above that of a fit of its own, with several starts."""
    responses, name = lmx.simulate(fit, count, seed=2), fit.formula.split()[0]
    singly = [lmx.lmer(fit.formula, data.assign(**{name: y})).loglik for _, y in responses.items()]
    shortfall = float(2 * np.max(singly - lmx.refit(fit, responses).loglik))
    agree(f"{fit.formula}, a replicate's distance from its optimum", max(shortfall, 0), 0, 0, 1e-4)
    return shortfall


def measure(name: str, formula: str, count: int) -> list[str]:
    data = lmx.datasets.load(name)
    fit = lmx.lmer(formula, data)
    short, compiling, _ = compiled(lambda: lmx.bootstrap(fit, 10_000, seed=1, progress=False))
    long, boot = best(lambda: lmx.bootstrap(fit, REPLICATES, seed=1, progress=False))
    peers = [lme_python_seconds(fit, data, count, boot), mixedlm_seconds(fit, data), lme4_seconds(fit, data)]
    times = [duration(seconds) for seconds in (long / REPLICATES, compiling, *peers)]
    speeds = [ratio(long / REPLICATES, *peers), ratio(short / 10_000, *peers)]
    return [name, *times, *speeds, str((boot.status == "failed").sum()), f"{worst_shortfall(fit, data):.0e}"]


def run() -> None:
    header = [
        "model",
        "lmx",
        "compile",
        "lme-python",
        "mixedlm",
        "lme4",
        "speed",
        "speed at 10,000",
        "failed",
        "shortfall",
    ]
    table("Time for one bootstrap replicate", header, [measure(*model) for model in MODELS])
    million = f"import lmx; lmx.bootstrap(lmx.lmer({MODELS[0][1]!r}, lmx.datasets.load('sleepstudy')), 10**6).confint()"
    print(f"\nA million replicates of sleepstudy peak at {peak_gigabytes(million):.2f} GB.")
