"""A session of everyday calls, each made once and then again, in new processes, beside R."""

import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

import pandas as pd

import lmx

from .harness import duration, in_r, process, table

IN_R = """
for (p in c("emmeans", "glmnet", "nlme", "pbkrtest")) suppressMessages(library(p, character.only = TRUE))
load <- function(name) read.csv(file.path("TABLES", paste0(name, ".csv")), stringsAsFactors = TRUE)
swiss <- Filter(is.numeric, load("swiss")); work <- load("Machines"); pastes <- load("Pastes"); oats <- load("Oats")
work$Worker <- factor(work$Worker); x <- as.matrix(swiss[-1])
began <- Sys.time()
fit <- lm(Fertility ~ ., swiss); print(summary(fit)); print(influence.measures(fit)); print(step(fit, trace = 0))
draws <- replicate(1000, lm.fit(cbind(1, x)[rows <- sample(nrow(x), replace = TRUE), ], swiss$Fertility[rows])$coef)
print(cv.glmnet(x, swiss$Fertility)); print(cv.glmnet(x, swiss$Fertility, alpha = 0))
small <- lmer(score ~ Machine + (1 | Worker), work); print(summary(small))
large <- lmer(score ~ Machine + (1 | Worker/Machine), work); print(summary(large)); print(anova(small, large))
print(anova(large, ddf = "Kenward-Roger")); print(pairs(emmeans(large, "Machine", lmer.df = "satterthwaite")))
print(confint(profile(large))); print(summary(lmer(strength ~ (1 | batch/cask), pastes)))
print(summary(gls(yield ~ nitro, oats, corCompSymm(form = ~ 1 | Block))))
everyday <- as.numeric(Sys.time() - began, units = "secs")
report(everyday, everyday + best(function() bootMer(large, fixef, 1000), 1)$seconds)
"""


def walk(dropped: int) -> list[float]:
    """The seconds of the first calls, without the mixed bootstrap and with it, and of all calls repeated."""
    first, again = [], []

    def load(name: str) -> pd.DataFrame:
        return lmx.datasets.load(name).iloc[dropped:]

    def step(work: Callable[[], Any]) -> Any:
        for seconds in (first, again):
            began = time.perf_counter()
            repr(result := work())
            seconds.append(time.perf_counter() - began)
        return result

    swiss, work, pastes, oats = map(load, ("swiss", "Machines", "Pastes", "Oats"))
    swiss = swiss.select_dtypes("number")
    fit = step(lambda: lmx.lm("Fertility ~ .", swiss))
    step(lambda: lmx.influence(fit))
    step(lambda: lmx.step(fit))
    step(lambda: lmx.bootstrap(fit, 1000, seed=0, method="case"))
    step(lambda: lmx.cross_validate(lmx.lasso(fit.formula, swiss), seed=0))
    step(lambda: lmx.cross_validate(lmx.ridge(fit.formula, swiss), seed=0))
    small = step(lambda: lmx.lmer("score ~ Machine + (1 | Worker)", work))
    large = step(lambda: lmx.lmer("score ~ Machine + (1 | Worker/Machine)", work))
    step(lambda: lmx.compare(small, large))
    step(lambda: lmx.anova(large, ddf="kenward-roger"))
    step(lambda: lmx.emmeans(large, "Machine").pairs())
    step(lambda: lmx.profile(large).confint())
    step(lambda: lmx.lmer("strength ~ (1 | batch/cask)", pastes))
    step(lambda: lmx.gls("yield ~ nitro", oats, correlation=lmx.CompoundSymmetry("Block")))
    step(lambda: lmx.bootstrap(large, 1000, seed=0))
    return [sum(first[:-1]), sum(first), sum(again)]


def run() -> None:
    rounds = []
    for _ in range(2):
        with tempfile.TemporaryDirectory() as cache:
            outputs = [process(["-m", __name__, rows], LMX_CACHE="on", LMX_CACHE_DIR=cache)[1] for rows in "13"]
        rounds.append([float(word) for output in outputs for word in output.split()])
    cold_everyday, cold, _, later_everyday, later, repeated = map(min, zip(*rounds, strict=True))
    theirs = in_r("lmerTest", IN_R.replace("TABLES", f"{lmx.datasets.__path__[0]}/tables")) or [None, None]
    rows = [
        ["fourteen everyday calls", *map(duration, (cold_everyday, later_everyday, theirs[0])), ""],
        ["those, and 1,000 mixed replicates", *map(duration, (cold, later, theirs[1], repeated))],
    ]
    table("A walk through the library", ["calls", "empty cache", "later process", "R", "lmx, repeated"], rows)


if __name__ == "__main__":
    print(*walk(int(sys.argv[1])))
