"""Partly crossed models: pupils who change teacher each year."""

import numpy as np
import pandas as pd

import lmx

from .harness import agree, best, compiled, duration, in_r, peak_gigabytes, peer, ratio, table
from .large import from_r

SCHOOLS = "y ~ year + (1 | pupil) + (1 | teacher) + (1 | school)"
STAR = "math ~ gr + sx * eth + cltype + (yrs | id) + (1 | tch) + (yrs | sch)"


def schools(count: int) -> pd.DataFrame:
    """A hundred pupils a school over four years, with five teachers a year. Each year 3% move to a nearby school."""
    rng, pupils = np.random.default_rng(0), 100 * count
    moves = (
        (rng.uniform(size=(4, pupils)) < 0.03) * rng.choice([-2, -1, 1, 2], (4, pupils)) * (np.arange(4) > 0)[:, None]
    )
    school = ((np.arange(pupils) // 100 + moves.cumsum(0)) % count).ravel()
    year, pupil = np.divmod(np.arange(4 * pupils), pupils)
    teacher = 20 * school + 5 * year + rng.integers(5, size=len(year))
    y = 0.3 * year + rng.normal(size=pupils)[pupil] + rng.normal(size=len(year))
    y += 0.5 * rng.normal(size=20 * count)[teacher] + 0.5 * rng.normal(size=count)[school]
    return pd.DataFrame({"y": y, "year": year, "pupil": pupil, "teacher": teacher, "school": school})


def star() -> pd.DataFrame | None:
    factors = ["gr", "sx", "eth", "cltype", "id", "tch", "sch"]
    data = from_r("mlmRev", "na.omit(star[c('math', 'yrs', " + str(factors)[1:-1] + ")])", ["math", "yrs", *factors])
    return None if data is None else data.assign(**{name: "l" + data[name].astype(str) for name in factors})


def measure(name: str, formula: str, data: pd.DataFrame, has_glmm: bool = True) -> list[str]:
    seconds, compiling, fit = compiled(lambda: lmx.lmer(formula, data))
    code = f"a <- best(function() lmer({formula}, d, control = lmerControl(calc.derivs = FALSE)), 1)"
    lme4, glmm = in_r("lme4", code + "; report(a$seconds, REMLcrit(a$value))", data), None
    if lme4:
        agree(f"{name}, criterion above lme4's", max(-2 * fit.loglik - lme4[1], 0), 0, 0, 1e-3)
    if has_glmm and (module := peer("glmm")):
        labelled = data.astype(dict.fromkeys(fit.ranef_cov, str))
        glmm, theirs = best(lambda: module.fit(labelled, formula, satterthwaite=False))
        agree(f"{name}, likelihood below glmm's", max(theirs.loglik - fit.loglik, 0), 0, 0, 1e-3)
    times = map(duration, (seconds, compiling, lme4[0] if lme4 else None, glmm))
    return [name, f"{len(data):,}", *times, ratio(seconds, lme4[0] if lme4 else None), ratio(seconds, glmm)]


def run() -> None:
    rows = [measure(f"{count:,} schools", SCHOOLS, schools(count), count < 500) for count in (150, 1000)]
    if (data := star()) is not None:
        rows.append(measure("star", STAR, data, has_glmm=False))
    table("Partly crossed models", ["model", "rows", "lmx", "compile", "lme4", "glmm", "speed: lme4", "glmm"], rows)
    for count in (150, 1000, 1500):
        code = f"from benchmarks.crossed import *; lmx.lmer(SCHOOLS, schools({count}))"
        seconds, peak = best(lambda code=code: peak_gigabytes(code), 1)
        print(f"{count:,} schools in a new process: {duration(seconds)}, and a peak of {peak:.2f} GB.")
