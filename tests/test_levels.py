"""Each test holds its level and each interval its coverage, by simulation, on every kind of model that it takes.

The responses are drawn here, not by lmx. Run with `-s` to see the rates.
"""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lmx

pytestmark = pytest.mark.slow
SIZES = np.tile([6, 9, 12], 6)
GROUP = np.repeat(np.arange(len(SIZES)), SIZES)
TIME = np.concatenate([np.arange(size) for size in SIZES])
ROWS = len(GROUP)
LAYOUT = pd.DataFrame({"g": GROUP, "x": TIME % 3 - 1.0, "z": np.sin(np.arange(ROWS)), "i": np.arange(ROWS) * 5 % 13})
LAYOUT["f"] = np.array(list("abc"))[GROUP // 6]


def independent(rng):
    return rng.normal(size=ROWS)


def by_group(rng):
    return rng.normal(size=len(SIZES))[GROUP]


def serial(rng):
    errors = independent(rng)
    for row in np.flatnonzero(TIME):
        errors[row] = 0.6 * errors[row - 1] + 0.8 * errors[row]
    return errors


# Each kind's fitter, random terms and errors. The mean is always 30 + z, and sigma is 1.
KINDS = {
    "lm": (lmx.lm, "", independent),
    "robust lm": (functools.partial(lmx.lm, cov="HC3"), "", lambda rng: independent(rng) * (1.5 + LAYOUT.x)),
    "intercepts": (lmx.lmer, "+ (1 | g)", lambda rng: independent(rng) + by_group(rng)),
    "slopes": (lmx.lmer, "+ (x | g)", lambda rng: independent(rng) + by_group(rng) + LAYOUT.x * by_group(rng)),
    "crossed": (
        lmx.lmer,
        "+ (1 | g) + (1 | i)",
        lambda rng: independent(rng) + by_group(rng) + rng.normal(size=13)[LAYOUT.i],
    ),
    "serial": (functools.partial(lmx.gls, correlation=lmx.AR1("g")), "", serial),
    "unequal": (
        functools.partial(lmx.gls, variance=lmx.VarByGroup("f")),
        "",
        lambda rng: independent(rng) * (1 + GROUP // 6),
    ),
}


def excludes(limits, truth):
    return not limits["lower"] <= truth <= limits["upper"]


def rejections(kind, rng):
    """For one data set, whether each method rejects what is true at the 5% level."""
    fitter, random, errors = KINDS[kind]
    data = LAYOUT.assign(y=30 + LAYOUT.z + errors(rng))
    fit, null = (fitter(f"y ~ {side} {random}", data) for side in ("x + z + f", "z + f"))
    means, seed = lmx.emmeans(fit, "f"), int(rng.integers(2**31))
    p_values = {
        "anova": lmx.anova(fit).p_value["f"],
        "Kenward-Roger": lmx.anova(fit, ddf="kenward-roger").p_value["f"],
        "hypothesis": lmx.hypothesis(fit, "x = 0, z = 1").p_value,
        "Tukey": means.pairs().p_value.min(),
    }
    misses = {
        "confint": excludes(fit.confint().loc["x"], 0),
        "means": excludes(means.table.iloc[0], 30 + LAYOUT.z.mean()),
        "trends": excludes(lmx.emtrends(fit, "f", "z").table.iloc[0], 1),
    }
    if kind == "robust lm":
        wild = lmx.bootstrap(fit, 399, seed, "wild")
        misses["wild"] = excludes(wild.confint(method="studentized").loc["x"], 0)
        return misses | {name: p < 0.05 for name, p in p_values.items()}
    new = pd.DataFrame({"x": [0.0], "z": [0.0], "f": ["a"], "g": [-1], "i": [-1]})
    predicted = fit.predict(new, interval="prediction", **{"new_groups": "population"} if random else {})
    misses["prediction"] = excludes(predicted.iloc[0], 30 + errors(rng)[1])
    misses["studentized"] = excludes(lmx.bootstrap(fit, 199, seed).confint(method="studentized").loc["x"], 0)
    misses["profile"] = excludes(lmx.profile(fit).confint().loc["z"], 1)
    p_values["compare"] = lmx.compare(null, fit).p_value.iloc[1]
    p_values["bootstrap_lrt"] = lmx.bootstrap_lrt(null, fit, 99, seed).p_value
    p_values["outlier"] = lmx.outlier_test(fit).p_value
    p_values["Levene"] = lmx.levene(fit, groups="i").p_value
    p_values["Breusch-Pagan"] = lmx.breusch_pagan(fit, on="z").p_value
    if kind in ("lm", "intercepts", "slopes"):
        p_values["permutation"] = lmx.permutation_test(fit, "x", 199, seed).p_value
    if kind == "lm":
        additive = lmx.lm("y ~ z + f", data)
        p_values["Durbin-Watson"] = lmx.durbin_watson(fit).p_value
        p_values["additivity"] = lmx.tukey_additivity(additive).p_value
        p_values["lack of fit"] = lmx.lack_of_fit(lmx.lm("I(y - z) ~ x + f", data)).p_value
        low, high = lmx.boxcox(fit).interval
        misses["Box-Cox"] = not low <= 1 <= high
        for method in ("residual", "case"):
            misses[method] = excludes(lmx.bootstrap(fit, 399, seed, method).confint().loc["x"], 0)
    if kind == "intercepts":
        p_values["ems_anova"] = lmx.ems_anova(fit.formula, data).table.p_value["x"]
    return misses | {name: p <= 0.05 for name, p in p_values.items()}


@pytest.mark.parametrize("kind", KINDS)
def test_no_method_rejects_the_truth_too_often(kind):
    rng, trials = np.random.default_rng(0), 200
    with warnings.catch_warnings(action="ignore", category=lmx.LmxWarning):
        rejected = pd.DataFrame([rejections(kind, rng) for _ in range(trials)])
    counts, shares = rejected.sum(), rejected.mean(axis=1)
    print(kind, (counts / trials).to_dict())
    assert counts.max() <= stats.binom.isf(1e-4, trials, 0.05), counts
    # The methods see the same data, so their mean rate is judged by its spread over the trials.
    assert abs(shares.mean() - 0.05) < 3 * shares.sem(), counts


def test_with_ten_unequal_groups_studentized_intervals_cover_better_than_percentile_ones():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(10), [2, 2, 3, 3, 5, 5, 8, 12, 20, 30])
    covered = []
    for seed in range(1000):
        fit = lmx.lmer("y ~ (1 | g)", {"g": g, "y": rng.normal(size=10)[g] + rng.normal(size=len(g))})
        boot = lmx.bootstrap(fit, 999, seed)
        covered.append([not excludes(boot.confint(method=m).iloc[0], 0) for m in ("percentile", "studentized")])
    percentile, studentized = np.mean(covered, axis=0)
    print(percentile, studentized)
    assert 0.88 < percentile < studentized and 0.925 < studentized < 0.97
