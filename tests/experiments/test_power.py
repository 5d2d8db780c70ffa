import numpy as np
import pytest
from conftest import close
from scipy import stats

import lmx
from lmx import designs, power


def test_t_and_f_match_the_noncentral_distributions():
    critical, delta = stats.t.ppf(0.975, 38), 0.5 * np.sqrt(10)
    close(power.t_test(1, 2, n=20).power, stats.nct.sf(critical, 38, delta) + stats.nct.cdf(-critical, 38, delta))
    close(power.t_test(-1, 2, n=9, kind="paired", alternative="less").power, stats.nct.sf(stats.t.ppf(0.95, 8), 8, 1.5))
    close(power.anova([0, 1, 2], 2, n=10).power, stats.ncf.sf(stats.f.ppf(0.95, 2, 27), 2, 27, 5))
    assert power.t_test(50, n=5000).power == power.t_test(50, n=5000, alternative="greater").power == 1
    close(power.f_test(3, 10, 0).power, 0.05)


def test_the_size_is_the_smallest_that_reaches_the_power():
    found = power.anova([0, 0.3, 0.5], power=0.8)
    assert power.anova([0, 0.3, 0.5], n=found.n - 1).power < 0.8 <= found.power
    one_each = {"g": list("abc")}
    assert power.linear("y ~ g", one_each, "g", mean=[0, 0.3, 0.5], power=0.8).n == found.n
    close(power.linear("~ x", {"x": [0, 1]}, "x = 1", {"x": 1.5}, copies=20).power, power.t_test(0.5, n=20).power)


def test_simulated_power_agrees_with_exact_power():
    plan = designs.factorial({"a": 2, "b": 3}, 4, seed=0)
    arguments = plan.formula, plan, "a:b", {"a[T.A2]:b[T.B3]": 2}, 1.2
    simulated = power.simulate(*arguments, n=20_000, seed=0)
    close(simulated.power, power.linear(*arguments).power, atol=3.5 * simulated.se)

    plan = designs.split_plot(2, 3, 8, seed=0, blocked=False)
    for term, effect, exact in (
        ("main", 3.0 * (plan.main == "M2"), power.t_test(3, np.sqrt(9 + 1 / 3), n=8)),
        ("sub", 0.8 * (plan["sub"] == "S2"), power.f_test(2, 28, 16 * 0.64 * 2 / 3)),
    ):
        simulated = power.simulate(plan.formula, plan, term, mean=effect, varcomp={"whole_plot": 3}, n=4000, seed=1)
        close(simulated.power, exact.power, atol=3.5 * simulated.se)
        assert simulated.failed == 0


def test_a_pilot_fit_supplies_the_assumptions(slopes, sleep):
    def first(subjects):
        return sleep.iloc[: 10 * subjects].drop(columns="Reaction")

    table = power.curve(
        slopes.formula, first, [6, 18], "Days", {"Days": 4}, varcomp=slopes.varcomp.estimate, n=2000, seed=2
    )
    sd = slopes.se["Days"] * np.sqrt(18)
    # The slope's test is a one-sample t test of the subjects' slopes, unless a fit is singular.
    close(table.power[18], power.t_test(4, sd, n=18, kind="one-sample").power, atol=3.5 * table.se[18])
    assert table.upper[6] < table.lower[18]


def test_bad_requests_are_refused():
    plan = designs.repeated_measures(2, 3, 5, seed=0)
    arguments = plan.formula, plan, "treatment", {"treatment[T.T2]": 1}
    cases = {
        "either n": lambda: power.t_test(1),
        "No size": lambda: power.t_test(0, power=0.8),
        "sd must be a positive": lambda: power.t_test(1, 0, n=5),
        r"needs a value for sd\(Intercept\|subject\)": lambda: power.simulate(*arguments),
        "not negative": lambda: power.simulate(*arguments, varcomp={"subject": -1}),
        "random term": lambda: power.linear(*arguments),
        "cannot produce": lambda: power.linear("y ~ time", plan, "time", mean=np.arange(30.0)),
    }
    for message, attempt in cases.items():
        with pytest.raises(lmx.LmxError, match=message):
            attempt()
