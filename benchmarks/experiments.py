"""Expected mean squares on many rows; permutations and simulated trials beside loops in R."""

import numpy as np
import pandas as pd

import lmx

from .harness import agree, compiled, in_r, peak_gigabytes, table, versus

REPEATED = "y ~ drug * time + (1 | subject) + (1 | subject:drug) + (1 | subject:time)"


def subjects(rows: int = 100_000) -> pd.DataFrame:
    """Two drugs by four times within each subject, with a twentieth of the rows lost."""
    rng = np.random.default_rng(0)
    subject, cell = np.divmod(np.sort(rng.permutation(rows * 21 // 20)[:rows]), 8)
    y = rng.normal(size=rows)[subject] + rng.normal(size=rows)[2 * subject + cell // 4] + rng.normal(size=rows)
    return pd.DataFrame(
        {"y": y, "subject": subject, "drug": pd.Categorical(cell // 4), "time": pd.Categorical(cell % 4)}
    )


def mean_squares() -> list[str]:
    data = subjects()
    *times, result = compiled(lambda: lmx.ems_anova(REPEATED, data))
    agree("The variance components behind the data", result.components, [1, 1, 0, 1], 0, 0.08)
    return versus("ems_anova, 100,000 unbalanced rows", *times, "none", None)


def permutations() -> list[str]:
    data = lmx.datasets.load("oatvar")
    fit = lmx.lm("yield ~ block + variety", data)
    *times, test = compiled(lambda: lmx.permutation_test(fit, "variety", 100_000, 0, "block", progress=False))
    code = """q <- qr(model.matrix(~ block + variety, d)); rows <- split(seq_len(nrow(d)), d$block)
        at <- order(order(d$block)); set.seed(1)
        one <- function(i) {
          effects <- qr.qty(q, d$yield[unlist(lapply(rows, sample), use.names = FALSE)][at])
          mean(effects[6:12]^2) / mean(effects[13:40]^2)
        }
        a <- best(function() vapply(1:100000, one, 0), 2); report(a$seconds, mean(a$value > 2))"""
    if theirs := in_r("stats", code, data):
        agree("The permutation distribution's tail", np.mean(test.draws > 2), theirs[1], 0, 0.006)
    return versus("100,000 permutations, oatvar", *times, "R loop on one QR", theirs)


def trials() -> list[str]:
    plan = lmx.designs.repeated_measures(2, 4, 12, seed=0)
    arguments = plan.formula, plan, "treatment", {"treatment[T.T2]": 1}, 1, {"subject": 1}, 10_000, 0
    *times, result = compiled(lambda: lmx.power.simulate(*arguments, progress=False))
    code = f"""set.seed(1); one <- function(i) {{
          d$y <- (d$treatment == "T2") + rnorm(24)[d$subject] + rnorm(96)
          anova(lmer({plan.formula}, d))[1, "Pr(>F)"]
        }}
        a <- best(function() vapply(1:500, one, 0), 1); report(20 * a$seconds, mean(a$value < 0.05))"""
    if theirs := in_r("lmerTest", code, plan):
        agree("Simulated power", result.power, theirs[1], 0, 0.08)
    return versus("10,000 simulated mixed-model trials", *times, "lmerTest loop (500 × 20)", theirs)


def run() -> None:
    table("Experiments", ["job", "lmx", "compile", "peer", "speed"], [mean_squares(), permutations(), trials()])
    peak = peak_gigabytes("from benchmarks.experiments import *; lmx.ems_anova(REPEATED, subjects())")
    print(f"\nems_anova on 100,000 rows peaks at {peak:.2f} GB.")
