"""Values that could be misread, and results that could be misnamed."""

import pickle

import numpy as np
import pandas as pd
import pytest
from conftest import close, noise

import lmx

ORTHODONT = lmx.datasets.load("Orthodont")
VISIT = (ORTHODONT.age.to_numpy().astype(int) - 8) // 2


def phi(times):
    data = ORTHODONT.assign(when=pd.Series(times).iloc[VISIT].array)
    return lmx.mmrm("distance ~ age", data, "Subject", "when", "ar1").varcomp.estimate["phi"]


@pytest.mark.parametrize(
    "times",
    [
        ["15/01/2021", "29/01/2021", "12/02/2021", "26/02/2021"],
        ["12/18/2020", "1/1/2021", "1/15/2021", "1/29/2021"],
        ["Nov 2020", "Dec 2020", "Jan 2021", "Feb 2021"],
        ["Q3 2020", "Q4 2020", "Q1 2021", "Q2 2021"],
        ["30.11.2020", "31.12.2020", "31.01.2021", "28.02.2021"],
        ["week 4", "week 8", "week 12", "week 16"],
    ],
)
def test_text_that_spells_times_is_taken_in_their_order(times):
    close(phi(times), phi([1, 2, 3, 4]), 1e-6)


@pytest.mark.parametrize(
    "times",
    [
        ["2021-01-01", "2021-01-08", "2021-03-01", "2021-09-01"],
        ["15/01/21", "29/01/21", "12/02/21", "26/02/21"],
        ["W51 2020", "W52 2020", "W1 2021", "W2 2021"],
        ["day 1", "day 2", "day 7", "day 28"],
        pd.Categorical(["15/01/2021", "29/01/2021", "12/02/2021", "26/02/2021"]),
        pd.PeriodIndex(["2020-01", "2020-02", "2020-06", "2021-01"], freq="M"),
    ],
)
def test_times_that_may_not_be_even_steps_are_pointed_out(times):
    with pytest.warns(lmx.LmxWarning, match="one step apart"):
        phi(times)


def test_dates_that_are_compared_as_text_are_pointed_out():
    with pytest.warns(lmx.LmxWarning, match="compared as text"):
        lmx.lm('y ~ I(day > "20/01/2021")', {"y": noise(3), "day": ["15/01/2021", "29/01/2021", "12/02/2021"]})


@pytest.mark.parametrize("side", ['I(day >= "2020-01-03")', 'I(day %in% c("2020-01-02"))', "factor(day)"])
def test_text_is_read_in_the_zone_of_the_times_beside_it(side):
    naive = pd.DataFrame({"y": noise(12), "day": pd.date_range("2020-01-01", periods=4).repeat(3)})
    zoned = naive.assign(day=naive.day.dt.tz_localize("Asia/Tokyo"))
    fit, expected = pickle.loads(pickle.dumps(lmx.lm(f"y ~ {side}", zoned))), lmx.lm(f"y ~ {side}", naive)
    close(fit.coef, expected.coef)
    close(fit.predict(zoned.assign(day=zoned.day.dt.tz_convert("UTC"))), expected.fitted)
    close(lmx.lm("y ~ 1", zoned, subset='day >= "2020-01-03"').coef, [naive.y[6:].mean()])


def test_groups_are_labels_even_if_most_look_like_numbers(read):
    blocks = np.repeat([*map(str, range(1, 12)), "3A"], 4)
    labelled = pd.DataFrame({"block": blocks, "y": noise(48) + np.repeat(noise(12), 4)})
    with pytest.warns(lmx.LmxWarning, match="3A"):
        table = read(labelled.to_csv(index=False))
    for fit in (
        lambda data: lmx.lmer("y ~ (1 | block)", data).ranef["block"],
        lambda data: lmx.lm("y ~ factor(block)", data).coef,
        lambda data: lmx.robust(lmx.lm("y ~ 1", data), "block").se,
    ):
        close(fit(table), fit(labelled))
    for formula in ("y ~ block", "y ~ ifelse(y > 0, block, 0)", "block ~ y"):
        with pytest.raises(lmx.LmxError, match="neither all numbers nor all text.*3A"):
            lmx.lm(formula, table)


@pytest.mark.parametrize("interval", [None, "confidence", "prediction"])
def test_a_mean_beyond_the_links_range_is_nan(interval):
    fit = lmx.glm("y ~ x", {"y": [1, 1.5, 1.3, 2.9, 2.4, 7], "x": range(6)}, "gamma")
    with pytest.warns(lmx.LmxWarning, match="NaN for row 1"):
        table = pd.DataFrame(fit.predict({"x": [5.6, 6.5]}, interval))
    assert table.loc[1].isna().all() and table.fit[0] > 0
    assert interval is None or table.lower[0] < table.fit[0] < table.upper[0]


def test_a_marginal_mean_beyond_the_range_of_a_link_or_a_root_is_nan():
    data = {"y": [1, 1.5, 1.3, 2.9, 2.4, 7], "x": range(6)}
    for fit, at in [(lmx.glm("y ~ x", data, "gamma"), 6.5), (lmx.lm("sqrt(y) ~ x", data), -9)]:
        with pytest.warns(lmx.LmxWarning, match="NaN"):
            assert lmx.emmeans(fit, "x", at={"x": at}).back_transform().table.estimate.isna().all()


def test_no_use_of_a_seed_repeats_the_users_own_numbers():
    x = np.random.default_rng(0).uniform(size=500)
    fit = lmx.glm("y ~ x", {"x": x, "y": noise(500) > 0}, "binomial")
    assert abs(np.corrcoef(lmx.quantile_residuals(fit, seed=0), x)[0, 1]) < 0.15
    own = np.random.default_rng(0).permutation(500)
    assert np.mean(lmx.cross_validate(fit, 5, seed=0).folds[0] == own % 5) < 0.3
    layout = lmx.designs.completely_randomized(["a", "b"], 250, seed=0)
    assert np.mean(layout.treatment.cat.codes == own // 250) < 0.6


def test_headings_say_what_the_numbers_are():
    means = lmx.emmeans(lmx.lm("log(distance) ~ factor(age) * Sex", ORTHODONT), "age", by="Sex")
    assert means.back_transform().table.heading.startswith("Geometric means by age")
    assert "Holm method, within each level of Sex" in repr(means.pairs("holm"))
