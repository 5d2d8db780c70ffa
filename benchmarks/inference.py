"""Kenward-Roger tables, profile intervals and Tukey's method. Each time includes what it needs beyond the fit."""

import numpy as np
import pandas as pd

import lmx

from .harness import agree, best, compiled, duration, in_r, peak_gigabytes, table, versus


def grouped(rows: int, groups: int, levels: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    g, x = rng.integers(groups, size=rows), rng.normal(size=rows)
    y = x + rng.normal(size=groups)[g] + 0.5 * x * rng.normal(size=groups)[g] + rng.normal(size=rows)
    return pd.DataFrame({"y": y, "x": x, "g": g, "f": [f"level {i}" for i in rng.integers(levels, size=rows)]})


def kenward_roger() -> list[str]:
    data, formula = lmx.datasets.load("Exam"), "normexam ~ standLRT + sex + (standLRT | school)"
    fits = iter([lmx.lmer(formula, data) for _ in range(4)])  # a fit remembers its adjustment
    seconds, compiling, ours = compiled(lambda: lmx.anova(next(fits), ddf="kenward-roger"))
    code = f"""m <- lmer({formula}, d); a <- best(function() anova(m, ddf = "Kenward-Roger"), 2)
        report(a$seconds, a$value$DenDF)"""
    if theirs := in_r("lmerTest", code, data):
        agree("Kenward-Roger df on Exam", ours.den_df, theirs[1:], 1e-3)
    return versus("Kenward-Roger table, Exam", seconds, compiling, "lmerTest", theirs)


def profile() -> list[str]:
    data = lmx.datasets.load("sleepstudy")
    fit = lmx.lmer("Reaction ~ Days + (Days | Subject)", data)
    seconds, compiling, ours = compiled(lambda: lmx.profile(fit).confint())
    code = f"""m <- lmer({fit.formula}, d); a <- best(function() confint(m), 2)
        report(a$seconds, a$value[c(5, 6, 1, 3, 2, 4), ])"""
    if theirs := in_r("lme4", code, data):
        agree("Profile intervals on sleepstudy", ours.to_numpy().T.ravel(), theirs[1:], 1e-3)
    return versus("profile intervals, sleepstudy", seconds, compiling, "lme4", theirs)


def tukey() -> list[str]:
    data = grouped(600, 40, 30)
    fit = lmx.lmer("y ~ f + (1 | g)", data)
    seconds, first, ours = compiled(lambda: lmx.emmeans(fit, "f").pairs())
    code = """m <- lmerTest::lmer(y ~ f + (1 | g), d)
        a <- best(function() summary(pairs(emmeans(m, "f", lmer.df = "satterthwaite")), infer = TRUE))
        report(a$seconds, a$value$upper.CL)"""
    if theirs := in_r("emmeans", code, data):
        agree("Tukey's intervals", ours.upper, theirs[1:], 0, 1e-4)
    return versus("all pairs of 30 levels by Tukey, mixed model", seconds, first, "emmeans", theirs)


def large_table() -> float:
    fit = lmx.lmer("y ~ x * f + (x | g)", grouped(50_000, 2000, 4))
    return best(lambda: lmx.anova(fit, ddf="kenward-roger"), 1)[0]


def run() -> None:
    table("Inference", ["job", "lmx", "compile", "peer", "speed"], [kenward_roger(), profile(), tukey()])
    peak = peak_gigabytes("from benchmarks.inference import large_table; large_table()")
    print(
        f"\nA Kenward-Roger table on 50,000 rows takes {duration(large_table())} with compilation, and peaks at "
        f"{peak:.2f} GB."
    )
