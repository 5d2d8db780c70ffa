"""Whole-process times: what a user waits for, imports and compilation included."""

import tempfile
from importlib import resources

from .harness import duration, peer, process, table

FORMULA = "Reaction ~ Days + (Days | Subject)"
CSV = str(resources.files("lmx.datasets") / "tables" / "sleepstudy.csv")
FIRST_FIT = f"import lmx; {{}}print(lmx.lmer({FORMULA!r}, lmx.datasets.load('sleepstudy')))"
MAIN_JOB = ["-m", "lmx", "fit", "sleepstudy", FORMULA, "--bootstrap", "10000"]
STATSMODELS = f"""
import pandas as pd, statsmodels.formula.api as smf
d = pd.read_csv({CSV!r})
print(smf.mixedlm("Reaction ~ Days", d, groups=d.Subject, re_formula="~Days").fit().summary())
"""
LME_PYTHON = f"""
import polars as pl, lme_python as lme
d = pl.read_csv({CSV!r}, schema_overrides={{"Subject": pl.String}})
fit = lme.lmer({FORMULA!r}, d)
print(fit, lme.boot_lmer({FORMULA!r}, d, fit, nsim=10000, seed=0, n_jobs=2).confint())
"""


def measure(job: str, cold: list[str], cached: list[str], module: str, code: str) -> list[str]:
    with tempfile.TemporaryDirectory() as cache:
        process(cached, LMX_CACHE_DIR=cache)
        commands = [cold, cached] + [["-c", code]] * bool(peer(module))
        # Taking turns spreads the machine's slow moments over all of them.
        rounds = [[process(command, LMX_CACHE_DIR=cache)[0] for command in commands] for _ in range(5)]
    without, with_cache, *theirs = map(min, zip(*rounds, strict=True))
    shares = [f"{seconds / theirs[0]:.2f}" if theirs else "no peer" for seconds in (without, with_cache)]
    return [
        job,
        duration(without),
        duration(with_cache),
        f"{module}: {duration(theirs[0] if theirs else None)}",
        *shares,
    ]


def run() -> None:
    first = [["-c", FIRST_FIT.format(setup)] for setup in ("", "lmx.enable_cache(); ")]
    rows = [
        measure("fit and print", *first, "statsmodels", STATSMODELS),
        measure("fit, 10,000 replicates", [*MAIN_JOB, "--no-cache"], MAIN_JOB, "lme_python", LME_PYTHON),
    ]
    header = ["sleepstudy", "no cache", "disk cache", "peer", "no cache ÷ peer", "disk cache ÷ peer"]
    table("Time of a whole process", header, rows)
