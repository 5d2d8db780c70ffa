"""How often 95% intervals for means, contrasts and predictions hold the truth: a fit's own, and a bootstrap's."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import lmx

from .harness import table
from .simulations import DATA_SETS, Generator, effects, groups, over_data_sets


class Question(NamedTuple):
    answer: Callable[[Any], pd.DataFrame]  # of the fit, or of its bootstrap
    truth: Any


Study = tuple[Any, dict[str, Question]]


def three_arms(rng: Generator) -> Study:
    d = groups([3, 5, 8, 11, 15, 20, 4, 6, 9])
    d = d.assign(arm=np.array(list("abc"))[d.g % 3], y=effects(rng, d.g, 0.7) + rng.normal(size=len(d)))
    pairs = Question(lambda source: lmx.emmeans(source, "arm").pairs("tukey"), 0)
    return lmx.lmer("y ~ arm + (1 | g)", d), {"all three pairs": pairs}


def binomial(rng: Generator) -> Study:
    d = groups([1] * 8).assign(n=[25, 30, 40, 45, 55, 60, 70, 80])
    chance = special.expit(-0.5 + 0.5 * d.treated + effects(rng, d.g, 0.7))
    fit = lmx.glmer("cbind(y, n - y) ~ treated + (1 | g)", d.assign(y=rng.binomial(d.n, chance)), "binomial")
    return fit, {
        "the odds ratio": Question(
            lambda source: lmx.emmeans(source, "treated").back_transform().pairs(), np.exp(-0.5)
        ),
        "a seen cluster's chance": Question(lambda source: source.predict(d[:1], "confidence"), chance[0]),
        "a new share in a new cluster": Question(
            lambda source: source.predict(d[:1], "prediction", weights=[50], random=False),
            rng.binomial(50, special.expit(-0.5 + 0.7 * rng.normal())) / 50,
        ),
    }


def slopes(rng: Generator) -> Study:
    d, line = groups([5] * 8), pd.DataFrame({"time": np.linspace(0, 4, 20)})
    y = effects(rng, d.g, 1) + (0.5 + effects(rng, d.g, 0.5)) * d.time + rng.normal(size=len(d))

    def band(source: Any) -> pd.DataFrame:
        adjust = "max-t" if isinstance(source, lmx.Bootstrap) else "scheffe"
        return source.predict(line, "confidence", adjust=adjust, random=False)

    return lmx.lmer("y ~ time + (time | g)", d.assign(y=y)), {"the whole mean line": Question(band, 0.5 * line.time)}


def one_way(rng: Generator) -> Study:
    d = groups([2, 3, 4, 6, 9, 12])
    means, (effect, error) = effects(rng, d.g, 0.8), rng.normal(size=2) * [0.8, 1]
    return lmx.lmer("y ~ 1 + (1 | g)", d.assign(y=means + rng.normal(size=len(d)))), {
        "the smallest group's mean": Question(lambda source: source.predict(d[:1], "confidence"), means[0]),
        "a new response in it": Question(lambda source: source.predict(d[:1], "prediction"), means[0] + error),
        "one in a new group": Question(
            lambda source: source.predict(d[:1], "prediction", random=False), effect + error
        ),
    }


STUDIES = {
    "9 clusters in 3 arms": three_arms,
    "8 binomial clusters": binomial,
    "8 subjects, 5 times": slopes,
    "groups of 2 to 12": one_way,
}


def outcomes(title: str, seed: int) -> list[list[tuple[bool, float]]]:
    """For each question and each source: whether all its intervals hold the truth, and their mean width."""
    fit, questions = STUDIES[title](np.random.default_rng([42, seed]))
    sources = fit, lmx.bootstrap(fit, 2000, seed)

    def judged(ends: pd.DataFrame, truth: Any) -> tuple[bool, float]:
        return bool(np.all((ends.lower <= truth) & (truth <= ends.upper))), np.mean(ends.upper - ends.lower)

    return [[judged(answer(source), truth) for source in sources] for answer, truth in questions.values()]


def measure(title: str) -> list[list[str]]:
    found = over_data_sets(functools.partial(outcomes, title)).transpose(1, 2, 3, 0)
    _, questions = STUDIES[title](np.random.default_rng(0))
    return [
        [title, question, *(f"{covers.mean():.1%} ({np.nanmedian(widths):.2f})" for covers, widths in own)]
        for question, own in zip(questions, found, strict=True)
    ]


def run() -> None:
    rows = [row for title in STUDIES for row in measure(title)]
    table(f"Coverage (median width) in {DATA_SETS:,} data sets", ["design", "of", "the fit's", "the bootstrap's"], rows)
