"""One fit of each of four large models, the bootstrap of one, and how cost grows with size."""

from collections.abc import Callable

import numpy as np
import pandas as pd

import lmx

from .bootstrap import glmm_seconds, lme4_seconds, lme_python_seconds, mixedlm_seconds, text_groups
from .harness import agree, compiled, duration, in_r, peak_gigabytes, peer, ratio, table
from .peers import fit_apart

INSTEVAL = "y ~ service + (1 | s) + (1 | d) + (1 | dept)"
CHEM97 = "score ~ gcsescore + (1 | school) + (1 | lea)"
SLOPES = "y ~ x + (x | g)"
MAXIMAL = "y ~ a * b + (a * b | s) + (a * b | i)"


def from_r(package: str, name: str, columns: list[str]) -> pd.DataFrame | None:
    """These tables are too large to ship, so they come from R's packages."""
    values = in_r(package, f"report(data.matrix({name}[c({str(columns)[1:-1]})]))")
    return pd.DataFrame(np.reshape(values, (len(columns), -1)).T, columns=columns) if values else None


def slopes(groups: int, size: int = 8) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    g, x = np.repeat(np.arange(groups), size), rng.normal(size=groups * size)
    y = x + rng.normal(size=groups)[g] + 0.5 * x * rng.normal(size=groups)[g] + rng.normal(size=len(g))
    return pd.DataFrame({"y": y, "x": x, "g": g}, copy=False)


def maximal(subjects: int = 56, items: int = 32) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    (s, i), (a, b) = np.divmod(np.arange(subjects * items), items), rng.choice([-0.5, 0.5], (2, subjects * items))
    effects = rng.normal(size=(subjects, 4))[s] * [1, 0.4, 0.3, 0.1] + rng.normal(size=(items, 4))[i] * [
        0.8,
        0.5,
        0.1,
        0.2,
    ]
    y = np.sum(np.c_[np.ones(len(s)), a, b, a * b] * effects, axis=1) + rng.normal(size=len(s))
    return pd.DataFrame({"y": y, "a": a, "b": b, "s": s, "i": i})


def peer_fits(fit: lmx.MixedFit, data: pd.DataFrame) -> dict[str, tuple[float, float]]:
    """Each peer's time and REML criterion; infinite for one that gives no fit."""
    labelled, found = text_groups(data, fit), {}
    if theirs := in_r(
        "lme4", f"a <- best(function() lmer({fit.formula}, d), 1); report(a$seconds, REMLcrit(a$value))", labelled
    ):
        found["lme4"] = theirs[0], theirs[1]
    for module in ["glmm", "mixedlm", "lme_python", *["mixedlm_rs"] * (fit.formula == SLOPES)]:
        if peer(module):
            found[module.replace("_", "-")] = fit_apart(
                module, fit.formula, data if module == "mixedlm_rs" else labelled
            )
    return found


def measure(name: str, formula: str, data: pd.DataFrame) -> list[str]:
    seconds, compiling, fit = compiled(lambda: lmx.lmer(formula, data))
    if formula != SLOPES:  # the fastest peers of these get their groups as text, so lmx does too
        data = text_groups(data, fit)
        seconds = compiled(lambda: lmx.lmer(formula, data))[0]
    printed = compiled(lambda: repr(lmx.lmer(formula, data)), 2)[0]
    peers, criterion, shown = peer_fits(fit, data), -2 * fit.loglik, []
    for other, (time, value) in peers.items():
        agree(f"{name}, criterion above {other}'s", max(criterion - value, 0), 0, 0, 1e-4)
        short = f" ({value - criterion:.2g} short)" * (criterion + 0.01 < value < np.inf)
        shown.append(f"{other} {duration(time) if time < np.inf else 'no fit'}{short}")
    reached = [time for time, value in peers.values() if value <= criterion + 0.01]
    speed = ratio(seconds, *(reached or (time for time, _ in peers.values() if time < np.inf)))
    return [name, *map(duration, (seconds, printed, compiling)), ", ".join(shown), speed]


def chem97_bootstrap(data: pd.DataFrame) -> list[str]:
    fit = lmx.lmer(CHEM97, data)
    seconds, compiling, boot = compiled(lambda: lmx.bootstrap(fit, 2000, seed=0, progress=False))
    peers = {"lme4": lme4_seconds(fit, data, 5), "mixedlm": mixedlm_seconds(fit, data, 10)}
    peers["glmm"] = glmm_seconds(fit, data, 10)
    peers["lme-python"] = lme_python_seconds(fit, data, 20, boot)
    times = ", ".join(f"{name} {duration(time)}" for name, time in peers.items())
    return [
        "Chem97, a bootstrap replicate",
        duration(seconds / 2000),
        "",
        duration(compiling),
        times,
        ratio(seconds / 2000, *peers.values()),
    ]


def growth(name: str, formula: str, make: Callable[..., pd.DataFrame], *sizes: int) -> list[str]:
    data = make(*sizes)
    peak = peak_gigabytes(f"from benchmarks.large import *; lmx.lmer({formula!r}, {make.__name__}(*{sizes}))")
    return [name, f"{len(data):,}", duration(compiled(lambda: lmx.lmer(formula, data), 1)[0]), f"{peak:.2f} GB"]


def replicate_cost(size: int) -> list[str]:
    fit = lmx.lmer(SLOPES, slopes(50, size))
    return [
        f"{50 * size:,}",
        duration(compiled(lambda: lmx.bootstrap(fit, 50_000, seed=0, progress=False))[0] / 50_000),
    ]


def run() -> None:
    insteval = from_r("lme4", "InstEval", ["y", "service", "s", "d", "dept"])
    chem97 = from_r("mlmRev", "Chem97", ["score", "gcsescore", "school", "lea"])
    models = [
        ("InstEval", INSTEVAL, insteval),
        ("Chem97", CHEM97, chem97),
        ("125,000 groups of 8", SLOPES, slopes(125_000)),
    ]
    rows = [measure(*model) for model in [*models, ("maximal crossed", MAXIMAL, maximal())] if model[2] is not None]
    table(
        "Large models",
        ["model", "lmx", "with its summary", "compile", "peers", "speed"],
        rows + ([] if chem97 is None else [chem97_bootstrap(chem97)]),
    )
    sizes = [
        ("125,000 groups of 8", SLOPES, slopes, 125_000),
        ("1,250,000 groups of 8", SLOPES, slopes, 1_250_000),
        ("125,000 groups of 80", SLOPES, slopes, 125_000, 80),
        ("maximal, 56 subjects", MAXIMAL, maximal, 56),
        ("maximal, 560 subjects", MAXIMAL, maximal, 560),
    ]
    table("Growth with size", ["model", "rows", "one fit", "peak memory"], [growth(*size) for size in sizes])
    table("A parametric replicate with 50 groups", ["rows", "time"], [replicate_cost(size) for size in (20, 200, 2000)])
