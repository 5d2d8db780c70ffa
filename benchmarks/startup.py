"""Whole-process times: what a user waits for, imports and compilation included."""

import tempfile
from importlib import resources

from .harness import duration, peer, process, ratio, table

FORMULA = "Reaction ~ Days + (Days | Subject)"
CSV = str(resources.files("lmx.datasets") / "tables" / "sleepstudy.csv")
FIRST_FIT = f"import lmx; print(lmx.lmer({FORMULA!r}, lmx.datasets.load('sleepstudy')))"
MAIN_JOB = ["-m", "lmx", "fit", "sleepstudy", FORMULA, "--bootstrap", "10000"]
STATSMODELS = f"""
import pandas as pd, statsmodels.formula.api as smf
d = pd.read_csv({CSV!r})
print(smf.mixedlm("Reaction ~ Days", d, groups=d.Subject, re_formula="~Days").fit().summary())
"""
GLMM = f"""
import pandas as pd, glmm
print(glmm.fit(pd.read_csv({CSV!r}, dtype={{"Subject": str}}), {FORMULA!r}).summary())
"""
# glmm has no bootstrap, so this draws responses from its fit and refits them.
GLMM_LOOP = f"""
import numpy as np
d, rng = pd.read_csv({CSV!r}, dtype={{"Subject": str}}), np.random.default_rng(0)
fit, group, x = glmm.fit(d, {FORMULA!r}), pd.factorize(d.Subject)[0], np.c_[np.ones(len(d)), d.Days]
sd, correlation = fit.stddev_corr(0)
root, columns, draws = np.linalg.cholesky(np.outer(sd, sd) * correlation), d.to_dict("list"), []
for _ in range(10000):
    effects = fit.beta + rng.normal(size=(group.max() + 1, 2)) @ root.T
    columns["Reaction"] = (x * effects[group]).sum(1) + fit.dispersion**0.5 * rng.normal(size=len(d))
    draws.append(glmm.fit(columns, {FORMULA!r}, satterthwaite=False).beta)
print(np.quantile(draws, [0.025, 0.975], axis=0))
"""
LME_PYTHON = f"""
import polars as pl, lme_python as lme
d = pl.read_csv({CSV!r}, schema_overrides={{"Subject": pl.String}})
fit = lme.lmer({FORMULA!r}, d)
print(fit, lme.boot_lmer({FORMULA!r}, d, fit, nsim=10000, seed=0, n_jobs=2).confint())
"""


def measure(job: str, ours: list[str], peers: dict[str, str]) -> list[str]:
    found = {module: ["-c", code] for module, code in peers.items() if peer(module)}

    def one_round() -> list[float]:
        with tempfile.TemporaryDirectory() as cache:
            commands = [ours, ours, *found.values()]
            return [process(command, LMX_CACHE="on", LMX_CACHE_DIR=cache)[0] for command in commands]

    # Taking turns spreads the machine's slow moments over all of them.
    first, later, *theirs = map(min, zip(*(one_round() for _ in range(3)), strict=True))
    shown = ", ".join(f"{module} {duration(seconds)}" for module, seconds in zip(found, theirs, strict=True))
    return [job, duration(first), duration(later), shown, ratio(first, *theirs), ratio(later, *theirs)]


def run() -> None:
    rows = [
        measure("fit and print", ["-c", FIRST_FIT], {"glmm": GLMM, "statsmodels": STATSMODELS}),
        measure("fit, 10,000 replicates", MAIN_JOB, {"lme_python": LME_PYTHON, "glmm": GLMM + GLMM_LOOP}),
    ]
    header = ["sleepstudy", "empty cache", "later process", "peers", "speed, empty", "speed, later"]
    table("Time of a whole process", header, rows)
