"""Generalised mixed models: replicates, single fits and a million rows; and the logistic lasso."""

import numpy as np
import pandas as pd

import lmx

from .harness import agree, best, compiled, duration, in_r, peak_gigabytes, peer, process, ratio, table
from .lasso import simulated

_CONTRACEPTION = "use ~ age + age2 + urban + livch"
# The data set, the formula, and the replicates to time.
MODELS = [
    ("cbpp", "cbind(incidence, healthy) ~ period + (1 | herd)", 50_000),
    ("Contraception", f"{_CONTRACEPTION} + (1 | district)", 10_000),
    ("Contraception", f"{_CONTRACEPTION} + (urban | district)", 10_000),
    ("VerbAgg", "y ~ Anger + Gender + btype + situ + (1 | id) + (1 | item)", 1000),
]


def load(name: str) -> pd.DataFrame:
    """With the columns that some peers cannot compute in a formula."""
    data = lmx.datasets.load(name)
    if name == "cbpp":
        return data.assign(healthy=data["size"] - data.incidence)
    return data.assign(age2=data.age**2) if name == "Contraception" else data.assign(y=1.0 * (data.r2 == "Y"))


def glmm_seconds(fit: lmx.GeneralisedMixedFit, data: pd.DataFrame, count: int) -> float | None:
    """A loop over responses that lmx drew; their drawing is not timed."""
    if not (glmm := peer("glmm")):
        return None
    responses, columns = lmx.simulate(fit, count, seed=1), data.to_dict("list")
    if "size" in data:
        changes = [{"incidence": y.to_numpy(), "healthy": (data["size"] - y).to_numpy()} for _, y in responses.items()]
    else:
        changes = [{fit.formula.split()[0]: y.to_numpy()} for _, y in responses.items()]
    seconds, theirs = best(lambda: [glmm.fit(columns | y, fit.formula, family="binomial").loglik for y in changes], 2)
    agree(
        f"{fit.formula}, likelihood below glmm's", np.maximum(theirs - lmx.refit(fit, responses).loglik, 0), 0, 0, 1e-4
    )
    return seconds / count


def r_seconds(package: str, fit: lmx.GeneralisedMixedFit, data: pd.DataFrame) -> float | None:
    """`refit` to a response that the package drew."""
    function = {"lme4": "glmer", "glmmTMB": "glmmTMB"}[package]
    code = f"""
        m <- {function}({fit.formula}, d, family = binomial); y <- simulate(m, 2, seed = 1)
        report(best(function() for (i in 1:2) suppressWarnings(refit(m, y[[i]])), 1)$seconds / 2, logLik(m))
    """
    if not (result := in_r(package, code, data)):
        return None
    agree(f"{fit.formula}, {package}'s likelihood", fit.loglik, result[1], 0, 0.05)
    return result[0]


def replicates(name: str, formula: str, count: int) -> list[str]:
    data = load(name)
    fit = lmx.glmer(formula, data, "binomial")
    seconds, compiling, boot = compiled(lambda: lmx.bootstrap(fit, count, seed=1, progress=False), 1)
    peers = [
        glmm_seconds(fit, data, max(count // 300, 5)),
        r_seconds("lme4", fit, data),
        r_seconds("glmmTMB", fit, data),
    ]
    times = map(duration, (seconds / count, compiling, *peers))
    speeds = ratio((seconds + compiling) / count, *peers), ratio(seconds / count, *peers)
    return [
        f"{name}, {formula[formula.index('+ (') + 2 :]}",
        f"{count:,}",
        *times,
        *speeds,
        str((boot.status == "failed").sum()),
    ]


def single(name: str, formula: str, _: int) -> list[str]:
    data = load(name)
    lmx.glmer(formula, data, "binomial")
    seconds, _ = best(lambda: lmx.glmer(formula, data, "binomial"), 5)
    glmm, columns = peer("glmm"), data.to_dict("list")
    theirs = best(lambda: glmm.fit(columns, formula, family="binomial"), 5)[0] if glmm else None
    linear = formula.replace("cbind(incidence, healthy)", "incidence")
    calls = f"lmx.glmer({formula!r}, data, 'binomial')", f"lmx.lmer({linear!r}, data)"
    setup = f"import lmx; from benchmarks.generalised import load; data = load({name!r}); "
    first, first_linear = (min(process(["-c", setup + call])[0] for _ in range(2)) for call in calls)
    return [name, *map(duration, (seconds, theirs)), ratio(seconds, theirs), *map(duration, (first, first_linear))]


def many_groups(rows: int) -> pd.DataFrame:
    """Binary responses in groups of ten."""
    rng = np.random.default_rng(0)
    group, x = np.arange(rows) // 10, rng.normal(size=rows)
    return pd.DataFrame(
        {"y": 1.0 * (rng.logistic(size=rows) < x + rng.normal(size=rows // 10)[group]), "x": x, "g": group}
    )


def large(rows: int) -> list[str]:
    data = many_groups(rows)
    seconds, compiling, _ = compiled(lambda: lmx.glmer("y ~ x + (1 | g)", data, "binomial"), 1)
    code = f"from benchmarks.generalised import *; lmx.glmer('y ~ x + (1 | g)', many_groups({rows}), 'binomial')"
    return [f"{rows:,}", duration(seconds), duration(compiling), f"{peak_gigabytes(code):.2f} GB"]


def logistic_lasso(n: int = 5000, p: int = 200) -> list[list[str]]:
    x, signal = simulated(n, p)
    y = 1.0 * (signal / 2 > np.random.default_rng(1).logistic(size=n))
    grid = np.abs((y - y.mean()) @ x).max() / n * np.geomspace(1, 1e-3, 100)

    def sweep() -> tuple[lmx.LassoPath, lmx.CrossValidation]:
        path = lmx.lasso(x, y, grid, family="binomial")
        return path, lmx.cross_validate(path, np.arange(n) % 10, progress=False)

    seconds, compiling, (path, ours) = compiled(sweep, 2)
    exact, rows = lmx.lasso(x, y, grid, family="binomial", tol=1e-13).coef.to_numpy(), []
    for threshold in ("1e-7", "1e-10"):
        code = f"""
            x <- as.matrix(d[-1]); grid <- {grid[0]:.17g} * 1e-3^(0:99 / 99); folds <- (seq_along(d$y) - 1) %% 10 + 1
            sweep <- function()
              cv.glmnet(x, d$y, family = "binomial", lambda = grid, foldid = folds, thresh = {threshold})
            run <- best(sweep, 2); report(run$seconds, min(run$value$cvm), as.matrix(coef(run$value$glmnet.fit)))
        """
        if glmnet := in_r("glmnet", code, pd.DataFrame(np.c_[y, x], columns=["y", *(f"x{j}" for j in range(p))])):
            agree("glmnet's least deviance", ours.table.deviance.min(), glmnet[1], 1e-3)
            errors = (f"{np.abs(np.ravel(coef) - exact.ravel()).max():.0e}" for coef in (path.coef, glmnet[2:]))
            rows.append(
                [threshold, *map(duration, (seconds, compiling, glmnet[0])), ratio(seconds, glmnet[0]), *errors]
            )
    return rows


def run() -> None:
    header = ["model", "replicates", "lmx", "compile", "glmm", "lme4", "glmmTMB", "whole job", "speed", "failed"]
    table("Time for one binomial bootstrap replicate", header, [replicates(*model) for model in MODELS])
    header = ["model", "lmx, compiled", "glmm", "speed", "first glmer in a process", "first lmer"]
    table("One fit", header, [single(*MODELS[0]), single(*MODELS[1]), single(*MODELS[-1])])
    table("Binary rows in groups of ten", ["rows", "fit", "compile", "peak memory"], [large(10**5), large(10**6)])
    header = ["glmnet's thresh", "lmx", "compile", "cv.glmnet", "speed", "lmx's worst error", "glmnet's"]
    table("Logistic lasso, 5,000 × 200, ten folds by 100 penalties", header, logistic_lasso())
