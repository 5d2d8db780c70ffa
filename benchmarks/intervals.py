"""What calibrated intervals, derived quantities and resampled clusters cost, beside the plain bootstrap."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import lmx

from .harness import best, compiled, duration, in_r, table
from .simulations import one_way

REPLICATES = 10_000
SLEEP, CBPP = "Reaction ~ Days + (Days | Subject)", "cbind(incidence, size - incidence) ~ period + (1 | herd)"
_CYCLE = "follicles ~ sin(2 * pi * Time) + cos(2 * pi * Time)"


def lme4_refit(fit: Any, data: Any, count: int = 20) -> float | None:
    """A free one. It has no constrained refit, which would cost at least as much."""
    maker = f"glmer({fit.formula}, d, binomial)" if fit.maker == "glmer" else f"lmer({fit.formula}, d)"
    code = f"m <- {maker}; y <- simulate(m, {count}); report(best(function() lapply(y, refit, object = m), 2)$seconds)"
    return seconds[0] / count if (seconds := in_r("lme4", code, data)) else None


def calibrated(title: str, fit: Any, data: Any, names: Any = None) -> list[str]:
    plain, _, _ = compiled(lambda: lmx.bootstrap(fit, REPLICATES, seed=0, progress=False))
    seconds, compiling, found = compiled(lambda: lmx.bootstrap_confint(fit, names, seed=0, progress=False))
    refits, theirs = 2 * found.replicates, lme4_refit(fit, data)
    times = duration(seconds), duration(compiling), f"{seconds / plain:.2g}"
    return [title, *times, f"{refits:,}", duration(theirs and theirs * refits)]


def derived(title: str, fit: Any, data: Any, factor: str, at: Any = None) -> list[list[str]]:
    """Each is the first question put to a new bootstrap. Later ones about the fixed part reuse its draws."""
    questions = {
        "all pairs of means, by max-t": lambda boot: lmx.emmeans(boot, factor, at=at).pairs("max-t"),
        "a band of 10 means": lambda boot: boot.predict(data[:10], random=False, simultaneous=True),
        "10 rows in seen groups": lambda boot: boot.predict(data[:10]),
        f"all {len(data)} rows": lambda boot: boot.predict(),
    }

    def timed(question: Any) -> tuple[float, float]:
        plain, boot = best(lambda: lmx.bootstrap(fit, REPLICATES, seed=0, progress=False), 1)
        return plain, best(lambda: question(boot), 1)[0]

    rows = []
    for name, question in questions.items():
        plain, seconds = np.min([timed(question) for _ in range(5)], axis=0)
        rows.append([title, name, duration(seconds), f"{seconds / plain:.2g}"])
    return rows


def own_rows(count: int = 5000) -> list[list[str]]:
    """Against a loop of single fits of the same size."""
    sleep, ovary, cbpp = map(lmx.datasets.load, ("sleepstudy", "Ovary", "cbpp"))
    serial = functools.partial(lmx.gls, _CYCLE, ovary, correlation=lmx.AR1("Mare"))
    gappy = lmx.simulate(serial(), count, seed=0).mask(np.random.default_rng(0).random((len(ovary), count)) < 0.1)

    def by(cluster: str) -> Callable[[Any], Any]:
        return lambda fit: lmx.bootstrap(fit, count, seed=0, cluster=cluster, progress=False)

    def row(title: str, make: Callable[[], Any], job: Callable[[Any], Any]) -> list[str]:
        single, _, fit = compiled(make)
        seconds, compiling, _ = compiled(lambda: job(fit))
        return [title, *map(duration, (seconds / count, compiling, single))]

    return [
        row("resampled subjects of sleepstudy", lambda: lmx.lmer(SLEEP, sleep), by("Subject")),
        row("resampled herds of cbpp", lambda: lmx.glmer(CBPP, cbpp, "binomial"), by("herd")),
        row("resampled mares of Ovary, by gls with AR(1)", serial, by("Mare")),
        row(
            "that gls, with a tenth of each response missing", serial, lambda fit: lmx.refit(fit, gappy, progress=False)
        ),
    ]


def run() -> None:
    sleep, cbpp = lmx.datasets.load("sleepstudy"), lmx.datasets.load("cbpp")
    normal, binomial, small = (
        lmx.lmer(SLEEP, sleep),
        lmx.glmer(CBPP, cbpp, "binomial"),
        one_way(np.random.default_rng(0)),
    )
    small_data = {"y": small.fitted + small.residuals, "g": np.repeat(range(6), [2, 3, 4, 6, 9, 12])}
    rows = [
        calibrated("all six of sleepstudy", normal, sleep),
        calibrated("all five of cbpp", binomial, cbpp),
        calibrated("the sd of six groups", small, pd.DataFrame(small_data), "sd(Intercept|g)"),
    ]
    header = ["parameters", "lmx", "compile", "plain bootstraps", "refits", "those refits in lme4"]
    table("Calibrated intervals", header, rows)
    rows = derived("sleepstudy", normal, sleep, "Days", {"Days": [0, 3, 6, 9]}) + derived(
        "cbpp", binomial, cbpp, "period"
    )
    table("Derived quantities", ["data", "question", "lmx", "plain bootstraps"], rows)
    table("Lanes with rows of their own", ["job", "a replicate", "compile", "a single fit"], own_rows())
