"""Power from a pilot, against the same study written out, and against exact power."""

import numpy as np
import pandas as pd
import pytest
from conftest import close
from scipy import stats

import lmx
from lmx.experiments._pilot import with_groups


def trial(clusters):
    """Half are treated, and they come last."""
    g, rng = np.repeat(np.arange(clusters), 4), np.random.default_rng(0)
    d = pd.DataFrame({"g": g, "half": np.arange(4 * clusters) // 2, "item": np.arange(4 * clusters) % 4})
    d["arm"] = np.where(g < clusters / 2, "a", "b")
    return d.assign(y=2 * rng.normal(size=clusters)[g] + rng.normal(size=len(d)) + d.item)


def exact_power(effect, variance, clusters):
    noncentrality = effect**2 * clusters / (4 * variance)
    return stats.ncf.sf(stats.f.isf(0.05, 1, clusters - 2), 1, clusters - 2, noncentrality)


@pytest.fixture(scope="module")
def pilot():
    return lmx.lmer("y ~ arm + (1 | g)", trial(10))


@pytest.mark.parametrize("clusters", [6, 10, 24])
def test_more_or_fewer_groups_keep_the_arms_even(pilot, clusters):
    options = {"coef": {"arm[T.b]": 3}, "varcomp": {"g": 2.5}, "groups": {"g": clusters}}
    result = lmx.power.simulate(pilot, test="arm", n=8000, seed=0, **options)
    close(result.power, exact_power(3, 2.5**2 + pilot.sigma**2 / 4, clusters), 0, 0.02)


def test_the_fit_gives_every_value_that_is_not_named(pilot):
    written = pilot.formula, trial(10), "arm", pilot.coef, 0.7, pilot.varcomp.estimate[:1]
    close(lmx.power.simulate(pilot, "arm", sigma=0.7, seed=0).p_values, lmx.power.simulate(*written, seed=0).p_values)


def test_nested_groups_are_copied_and_crossed_ones_shared():
    fit = lmx.lmer("y ~ arm + (1 | g) + (1 | half) + (1 | item)", trial(10))
    counts = [
        [grouping.count for grouping in with_groups(fit, groups).groupings] for groups in ({"g": 14}, {"item": 8})
    ]
    assert counts == [[14, 28, 4], [10, 20, 8]]
    assert with_groups(fit, {"g": 20, "item": 8}).n == 160


def test_a_pilot_with_correlated_errors():
    fit = lmx.gls("y ~ arm", trial(10), correlation=lmx.CompoundSymmetry("g"))
    options = {"coef": {"arm[T.b]": 2}, "varcomp": {"rho": 0.6}, "sigma": 2, "groups": {"g": 16}}
    result = lmx.power.simulate(fit, test="arm", n=4000, seed=0, **options)
    close(result.power, exact_power(2, 4 * (0.6 + 0.4 / 4), 16), 0, 0.025)


def test_a_curve_varies_groups_and_effects(pilot):
    options = {"test": "arm", "n": 500, "seed": 0}
    curve = lmx.power.curve(pilot, coef={"arm[T.b]": [1, 3]}, groups={"g": [6, 10]}, **options)
    assert curve.index.names == ["g", "arm[T.b]"]
    assert curve.power[6, 3] == lmx.power.simulate(pilot, coef={"arm[T.b]": 3}, groups={"g": 6}, **options).power
    close(lmx.power.curve(pilot, sizes=[6, 10], coef={"arm[T.b]": 3}, **options), curve.xs(3, level=1))


@pytest.mark.parametrize(
    "options, message",
    [
        ({"groups": {"arm": 4}}, "is a fixed factor"),
        ({"groups": {"G": 4}}, "no column 'G'"),
        ({"groups": {"g": 1}}, "at least 2"),
        ({"groups": 40}, "must be a dict"),
        ({"varcomp": {"h": 1}}, "does not have"),
        ({"coef": {"arms": 1}}, "arms"),
        ({"family": "poisson", "design": trial(4)}, "Leave design, family out"),
        ({"test": None}, "Say what to test"),
    ],
)
def test_bad_arguments_are_refused(pilot, options, message):
    with pytest.raises(lmx.LmxError, match=message):
        lmx.power.simulate(pilot, **{"test": "arm"} | options)
