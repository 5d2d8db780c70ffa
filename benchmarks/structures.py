"""Error structures and cluster-robust tests."""

import numpy as np
import pandas as pd

import lmx

from .harness import agree, compiled, in_r, peak_gigabytes, table, versus

_CYCLE = "follicles ~ sin(2 * pi * Time) + cos(2 * pi * Time)"
_SIDE = "x1 + x2 + x3 + x4 + treated"


def repeated_measures() -> list[str]:
    data, formula = lmx.datasets.load("bcva"), "BCVA_CHG ~ RACE + BCVA_BL + ARMCD * AVISIT"

    def analyse() -> lmx.MmrmFit:
        fit = lmx.mmrm(formula, data, "USUBJID", "AVISIT")
        fit.table(ddf="kenward-roger")
        return fit

    seconds, compiling, fit = compiled(analyse)
    code = f"""
        run <- best(function() glmmTMB({formula} + us(0 + AVISIT | USUBJID), d, dispformula = ~0, REML = TRUE), 1)
        report(run$seconds, logLik(run$value))
    """
    if theirs := in_r("glmmTMB", code, data):
        agree("bcva, glmmTMB's likelihood", fit.loglik, theirs[1], 0, 0.01)
    return versus("unstructured mmrm of bcva, with Kenward-Roger", seconds, compiling, "glmmTMB's fit alone", theirs)


def serial_replicate(count: int = 10_000, loops: int = 30) -> list[str]:
    data = lmx.datasets.load("Ovary")
    fit = lmx.lmer(f"{_CYCLE} + (1 | Mare)", data, correlation=lmx.AR1())
    seconds, compiling, boot = compiled(lambda: lmx.bootstrap(fit, count, seed=1, progress=False), 2)
    code = f"""
        one <- function(i) {{ d$follicles <- d[[paste0("y", i)]]; logLik(lme({_CYCLE}, d, ~ 1 | Mare, corAR1())) }}
        run <- best(function() sapply(1:{loops} - 1, one), 2); report(run$seconds / {loops}, run$value)
    """
    if theirs := in_r("nlme", code, data.join(lmx.simulate(fit, loops, seed=1).add_prefix("y"))):
        agree("Ovary, likelihood below nlme's", np.maximum(theirs[1:] - boot.loglik[:loops], 0), 0, 0, 1e-5)
    name = f"a replicate of Ovary with (1 | Mare) and AR(1); {(boot.status == 'failed').sum()} of {count:,} failed"
    return versus(name, seconds / count, compiling, "nlme", theirs)


def clustered(rows: int = 100_000, clusters: int = 200) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    g, x = rng.integers(clusters, size=rows), rng.normal(size=(rows, 4))
    y = x.sum(1) + rng.normal(size=clusters)[g] + rng.normal(size=rows)
    return pd.DataFrame(np.c_[y, x, g % 2, g], columns=["y", "x1", "x2", "x3", "x4", "treated", "g"])


def sandwich(data: pd.DataFrame) -> pd.DataFrame:
    return lmx.robust(lmx.lm(f"y ~ {_SIDE}", data), "g").table()


def cluster_robust() -> list[str]:
    data = clustered()
    seconds, compiling, ours = compiled(lambda: sandwich(data))
    code = f"""
        run <- best(function() coef_test(lm(y ~ {_SIDE}, d), "CR2", cluster = d$g), 1)
        report(run$seconds, run$value$SE, run$value$df_Satt)
    """
    if theirs := in_r("clubSandwich", code, data):
        agree("clubSandwich's errors and df", [*ours.se, *ours.df], theirs[1:])
    return versus("lm and CR2 with df, 100,000 rows in 200 clusters", seconds, compiling, "clubSandwich", theirs)


def run() -> None:
    rows = [repeated_measures(), serial_replicate(), cluster_robust()]
    table("Error structures and clusters", ["job", "lmx", "compile", "peer", "speed"], rows)
    print(f"\nCR2 peaks at {peak_gigabytes('from benchmarks.structures import *; sandwich(clustered())'):.2f} GB.")
