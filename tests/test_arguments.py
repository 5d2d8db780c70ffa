"""An argument is used whole, in the sense that R gives it, or it is refused or pointed out."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from conftest import close, noise
from scipy import integrate, stats

import lmx

CARS = lmx.datasets.load("mtcars")
DOSES = ["low", "mid", "high"]


def test_an_ordered_factor_is_compared_by_its_levels():
    data = pd.DataFrame({"dose": pd.Categorical(np.repeat(DOSES, 2), DOSES, ordered=True), "y": [1, 2, 4, 5, 8, 9]})
    fit = lmx.lm('y ~ I(dose >= "mid")', data)
    close(fit.coef, [1.5, 5])
    close(fit.predict({"dose": ["high", "low"]}), [6.5, 1.5])
    as_text = data.astype({"dose": str})
    close(lmx.lm('y ~ I("low" < factor(dose, c("low", "mid", "high"), ordered = TRUE))', as_text).coef, [1.5, 5])
    enum = pl.DataFrame({"dose": pl.Series(as_text.dose.tolist(), dtype=pl.Enum(DOSES)), "y": data.y.tolist()})
    close(lmx.lm(fit.formula, enum).coef, [1.5, 5])
    with pytest.raises(lmx.LmxError, match="top is not among the ordered levels"):
        lmx.lm('y ~ I(dose < "top")', data)
    with pytest.raises(lmx.LmxError, match="no order"):
        lmx.lm(fit.formula, data.assign(dose=data.dose.cat.as_unordered()))


def test_dates_truths_and_numbers_are_compared_as_what_they_are():
    data = pd.DataFrame(
        {"day": pd.date_range("2020-01-01", periods=4), "y": [1, 3, 7, 9], "ok": [False] * 2 + [True] * 2}
    )
    for condition in (
        'day > "2020-01-02"',
        'day %in% c("2020-01-03", "2020-01-04")',
        'ok == "TRUE"',
        'y %in% c("7", 9)',
    ):
        close(lmx.lm(f"y ~ I({condition})", data).coef, [2, 6])
    with pytest.raises(lmx.LmxError, match="text is less or greater than a number"):
        lmx.lm("y ~ I(size > 5)", data.assign(size=["2", "4", "10", "30"]))


def test_the_arguments_of_c_are_rs():
    close(lmx.lm("mpg ~ C(factor(cyl), contr.poly, 1)", CARS).coef, [20.629836, -8.133963], 1e-6)
    close(lmx.lm("mpg ~ C(factor(cyl), c(-1, 0, 1))", CARS).coef, [20.502165, -5.781818, 0.929958], 1e-6)
    with pytest.raises(lmx.LmxError, match="treatment contrasts only"):
        lmx.lm("mpg ~ C(factor(cyl), contr.sum, base = 2)", CARS)


def test_a_declared_categorical_of_numbers_is_not_called_text():
    labels = [str(i % 133) for i in range(300)]
    assert lmx.lm("y ~ f", {"f": pd.Categorical(labels), "y": noise(300)}).rank == 133
    with pytest.warns(lmx.LmxWarning, match="is text"):
        lmx.lm("y ~ f", {"f": labels, "y": noise(300)})


def test_polars_long_integers_are_numbers():
    table = pl.DataFrame({"x": pl.Series([1, 2, None, 4, 7], dtype=pl.Int128), "y": [2, 4, 0, 8, 14]})
    close(lmx.lm("y ~ x", table).coef, [0, 2])
    close(lmx.lm("y ~ x", table.drop_nulls()).coef, [0, 2])
    close(lmx.lm("y ~ x", table.with_columns(pl.col("x") * pl.lit(10**20, pl.Int128))).coef * [0, 1e20], [0, 2])


def test_random_names_the_factors_whose_effects_count():
    oats = lmx.datasets.load("Oats")
    fit = lmx.lmer("yield ~ nitro + (1 | Block/Variety)", oats)
    close(fit.predict(oats[["nitro", "Block"]][:1], random="Block"), 104.329984, 1e-6)
    close(fit.predict(oats, random=["Block:Variety", "Block"]), fit.fitted)
    with pytest.raises(lmx.LmxError, match="Did you mean 'Block'"):
        fit.predict(random="block")


def test_a_flag_is_true_or_false(dyestuff):
    attempts = [
        lambda: dyestuff.predict(random=0.5),
        lambda: lmx.drop1(dyestuff, "Batch"),
        lambda: lmx.lasso("mpg ~ .", CARS, standardize="no"),
        lambda: lmx.ridge("mpg ~ .", CARS, standardize="no"),
        lambda: lmx.pca(CARS, standardize="no"),
        lambda: lmx.lm('mpg ~ poly(wt, 2, raw = "no")', CARS),
        lambda: lmx.designs.split_plot(2, 2, 2, blocked="no"),
        lambda: lmx.designs.repeated_measures(2, 2, 2, shuffle="no"),
        lambda: lmx.simulate(dyestuff, progress="no"),
    ]
    for attempt in attempts:
        with pytest.raises(lmx.LmxError, match="True or False"):
            attempt()


def test_what_a_search_or_a_variance_regression_cannot_apply_is_refused():
    fit = lmx.lm("mpg ~ wt", CARS)
    for text in ("hp + offset(qsec)", "hp + (1 | cyl)", "hp - 1", "disp ~ hp"):
        for attempt in (lambda t=text: lmx.step(fit, scope=t), lambda t=text: lmx.breusch_pagan(fit, t)):
            with pytest.raises(lmx.LmxError, match="scope|on "):
                attempt()
    assert "hp" in lmx.step(lmx.lm("mpg ~ wt + offset(am)", CARS), scope="mpg ~ hp + offset(am)").formula


def test_an_argument_with_no_effect_is_pointed_out():
    fit = lmx.lm("mpg ~ wt", CARS)
    attempts = [
        lambda: fit.predict(weights="hp"),
        lambda: fit.predict(adjust="scheffe"),
        lambda: lmx.simulate(fit, effects="hold"),
        lambda: lmx.step(fit, alpha=0.2),
        lambda: lmx.step(fit, "backward", scope="hp"),
        lambda: lmx.lm("mpg ~ ns(wt, 5, knots = 3)", CARS),
    ]
    for attempt in attempts:
        with pytest.warns(lmx.LmxWarning, match="not used|cannot enter"):
            attempt()


def test_a_penalty_factor_for_each_column_of_a_term_is_used_whole():
    def coef(factors):
        return lmx.lasso("mpg ~ factor(cyl) + wt", CARS, [0.5], penalty_factor=factors).coef

    close(coef({"factor(cyl)": [3, 0.5]}), coef([3, 0.5, 1]))
    close(coef({"factor(cyl)[T.8]": 0.5, "factor(cyl)": 3}), coef([3, 0.5, 1]))


def test_a_tiny_alpha_keeps_its_digits():
    close(lmx.power.t_test(0.5, n=400, alpha=1e-17).power, 0.0479902, 1e-5)
    close(lmx.power.f_test(3, 20, 0, 1e-20).power, 1e-20, atol=0)
    critical, delta = stats.t.isf(0.5e-17, 798), 0.05 * np.sqrt(200)
    tails = integrate.quad(
        lambda v: stats.chi2.pdf(v, 798) * sum(stats.norm.sf(critical * np.sqrt(v / 798) + s * delta) for s in (1, -1)),
        400,
        1200,
        epsabs=0,
    )[0]
    close(lmx.power.t_test(0.05, n=400, alpha=1e-17).power, tails, 1e-6, 0)


def test_the_estimators_take_sample_weights():
    x, y, weights = CARS[["wt", "hp"]].to_numpy(), CARS.mpg.to_numpy(), CARS.carb.to_numpy()
    weighted = lmx.sklearn.RidgeCV([5.0]).fit(x, y, sample_weight=weights)
    close(weighted.coef_, lmx.sklearn.RidgeCV([5.0]).fit(x.repeat(weights, 0), y.repeat(weights)).coef_)
    with pytest.warns(lmx.LmxWarning, match="sample_weight="):
        lmx.sklearn.RidgeCV([5.0], cv=2).fit(x, y, weights / 7)
