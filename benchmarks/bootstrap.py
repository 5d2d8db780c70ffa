"""The parametric bootstrap of six mixed models."""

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
ITEMS = ("100 items", "y ~ x + (1 | subject) + (1 | item)", 100)
REPLICATES = 100_000


def load(name: str) -> pd.DataFrame:
    """A data set of lmx's, or 200 subjects who each meet 15 of 100 items."""
    if name != ITEMS[0]:
        return lmx.datasets.load(name)
    rng = np.random.default_rng(0)
    subject, item, x = np.repeat(np.arange(200), 15), rng.integers(100, size=3000), rng.normal(size=3000)
    y = x + rng.normal(size=200)[subject] + rng.normal(size=100)[item] + rng.normal(size=3000)
    return pd.DataFrame({"y": y, "x": x, "subject": subject, "item": item})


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


def glmm_seconds(fit: lmx.MixedFit, data: pd.DataFrame, count: int = 30) -> float | None:
    """It has no bootstrap, so it refits responses that lmx drew; their drawing is not timed."""
    if not (glmm := peer("glmm")):
        return None
    responses, name = lmx.simulate(fit, count, seed=1), fit.formula.split()[0]
    columns = text_groups(data, fit).to_dict("list")
    tables = [columns | {name: y.to_numpy()} for _, y in responses.items()]
    seconds, theirs = best(lambda: [glmm.fit(each, fit.formula, satterthwaite=False).loglik for each in tables], 2)
    agree(
        f"{fit.formula}, likelihood below glmm's", np.maximum(theirs - lmx.refit(fit, responses).loglik, 0), 0, 0, 1e-4
    )
    return seconds / count


def lme4_seconds(fit: lmx.MixedFit, data: pd.DataFrame, count: int = 30) -> float | None:
    code = f"m <- lmer({fit.formula}, d); report(best(function() bootMer(m, fixef, {count}), 2)$seconds, logLik(m))"
    if not (result := in_r("lme4", code, text_groups(data, fit))):
        return None
    agree(f"{fit.formula}, lme4's likelihood", fit.loglik, result[1], 0, 1e-4)
    return result[0] / count


def worst_shortfall(fit: lmx.MixedFit, data: pd.DataFrame, count: int = 50) -> float:
    """How far a batched refit's criterion lies above that of a fit of its own, with several starts."""
    responses, name = lmx.simulate(fit, count, seed=2), fit.formula.split()[0]
    singly = [lmx.lmer(fit.formula, data.assign(**{name: y})).loglik for _, y in responses.items()]
    shortfall = float(2 * np.max(singly - lmx.refit(fit, responses).loglik))
    agree(f"{fit.formula}, a replicate's distance from its optimum", max(shortfall, 0), 0, 0, 1e-4)
    return shortfall


def measure(name: str, formula: str, count: int) -> list[str]:
    data = load(name)
    fit, replicates = lmx.lmer(formula, data), 1000 if name == ITEMS[0] else 10_000
    short, compiling, boot = compiled(lambda: lmx.bootstrap(fit, replicates, seed=1, progress=False), 2)
    each = short / replicates
    if name != ITEMS[0]:
        long, boot = best(lambda: lmx.bootstrap(fit, REPLICATES, seed=1, progress=False), 2)
        each = long / REPLICATES
    lme_python = lme_python_seconds(fit, data, count, boot)
    peers = [lme_python, glmm_seconds(fit, data), mixedlm_seconds(fit, data), lme4_seconds(fit, data)]
    times = [duration(seconds) for seconds in (each, compiling, *peers)]
    speeds = [ratio((short + compiling) / replicates, *peers), ratio(short / replicates, *peers), ratio(each, *peers)]
    return [name, *times, *speeds, str((boot.status == "failed").sum()), f"{worst_shortfall(fit, data):.0e}"]


def run() -> None:
    header = ["model", "lmx", "compile", "lme-python", "glmm", "mixedlm", "lme4"]
    header += ["whole job", "speed at 10,000", "speed", "failed", "shortfall"]
    table("Time for one bootstrap replicate", header, [measure(*model) for model in [*MODELS, ITEMS]])
    million = f"import lmx; lmx.bootstrap(lmx.lmer({MODELS[0][1]!r}, lmx.datasets.load('sleepstudy')), 10**6).confint()"
    print(f"\nA million replicates of sleepstudy peak at {peak_gigabytes(million):.2f} GB.")
