"""Labelled input is matched by label, and a user's names never collide with lmx's own."""

import numpy as np
import pandas as pd
import pytest
from conftest import close, noise
from dense import structured_data

import lmx


@pytest.fixture(scope="module")
def data():
    return structured_data(0, 72).set_axis([f"row {i}" for i in range(72)]).assign(fold=np.arange(72) % 3)


def covariance(data):
    return pd.DataFrame(np.diag(data.w) + 0.3 * np.equal.outer(*[data.c.to_numpy()] * 2), data.index, data.index)


BY_ROW = {
    "weights": lambda d, e: lmx.lm("y ~ x", d, weights=e.w).coef,
    "weights as a table": lambda d, e: lmx.lm("y ~ x", d, weights=e[["w"]]).coef,
    "offset": lambda d, e: lmx.lm("y ~ x", d, offset=e.o).coef,
    "a dict of series": lambda d, e: lmx.lm("y ~ x", {"y": d.y, "x": e.x}).coef,
    "y": lambda d, e: lmx.ridge(d[["x", "z"]], e.y, [1]).coef,
    "y as a table": lambda d, e: lmx.ridge(d[["x", "z"]], e[["y"]], [1]).coef,
    "weights beside y": lambda d, e: lmx.ridge(d[["x"]].to_numpy(), d.y, [1], weights=e.w).coef,
    "new weights": lambda d, e: lmx.lm("y ~ x", d).predict(d, "prediction", weights=e.w),
    "own weights": lambda d, e: lmx.lm("y ~ x", d).predict(interval="prediction", weights=e.w),
    "folds": lambda d, e: lmx.cross_validate(lmx.lm("y ~ x", d), e.fold).table,
    "groups": lambda d, e: lmx.levene(lmx.lm("y ~ x", d), e.c).statistic,
    "responses": lambda d, e: lmx.refit(lmx.lm("y ~ x", d), e[["y", "z"]]).draws,
    "responses in a dict": lambda d, e: lmx.refit(lmx.lm("y ~ x", d), {"first": e.y}).draws,
    "v": lambda d, e: lmx.gls("y ~ x", d, v=covariance(e)).coef,
    "mean": lambda d, e: lmx.power.linear("y ~ x", d, "x", mean=0.2 * e.x).power,
}


@pytest.mark.parametrize("name", BY_ROW)
def test_rows_are_matched_by_label(name, data):
    some = data.iloc[5:].assign(x=data.x.mask(data.index == "row 9"))
    for table, other in [(data, data.iloc[::-1]), (some, data.sample(frac=1, random_state=0))]:
        if name not in ("a dict of series", "weights beside y") or table is data:
            close(BY_ROW[name](table, other), BY_ROW[name](table, data.loc[table.index]), missing=True)


def test_a_sorted_table_finds_its_response():
    cars = lmx.datasets.load("cars")
    backwards = cars.sort_values("speed", ascending=False)
    close(lmx.ridge(backwards[["speed"]], cars[["dist"]], lambdas=[0]).coef.speed, 3.932409, 1e-6)
    # An array has no labels, so the response's own order stands.
    close(lmx.ridge(backwards[["speed"]].to_numpy(), backwards.dist, lambdas=[0]).coef.x1, 3.932409, 1e-6)


def test_an_unclear_pairing_is_pointed_out():
    cars = lmx.datasets.load("cars")
    backwards = cars.iloc[::-1]
    with pytest.warns(lmx.LmxWarning, match="matched by label"):
        close(lmx.refit(lmx.lm("dist ~ speed", backwards), cars[["dist"]]).draws.speed, 3.932409, 1e-6)
    with pytest.warns(lmx.LmxWarning, match="matched by label"):
        lmx.lm("dist ~ speed", backwards, weights=pd.Series(np.arange(1.0, 51)))
    with pytest.warns(lmx.LmxWarning, match="paired by position"):
        lmx.lm("dist ~ speed", cars, weights=cars.speed.set_axis(range(100, 150)))


def test_levels_that_are_numbers_are_labels():
    cars = lmx.datasets.load("mtcars")
    means = lmx.emmeans(lmx.lm("mpg ~ factor(am)", cars), "am")
    for weights in ({1: 1, 0: -1}, {"1": 1, "0": -1}, pd.Series({1: 1, 0: -1}), "1 - 0"):
        close(means.contrast({"d": weights}).estimate, 7.244939, 1e-6)
    means = lmx.emmeans(lmx.lm("mpg ~ factor(cyl)", cars), "cyl")
    close(means.contrast(["2 * 8 - 6 - 4 = 0"]), means.contrast([-1, -1, 2]))
    close(means.polynomial(scores={8: 9, 4: 1, 6: 2}), means.polynomial(scores=[1, 2, 9]))
    for text in ("7 - 4", "6 - 0", "4 = 7", "5"):
        with pytest.raises(lmx.LmxError, match="there is no level"):
            means.contrast([text])


def test_named_values_are_matched_by_name(data):
    fit = lmx.lm("y ~ x + z", data)
    by_text = lmx.hypothesis(fit, "x = 1, z = 0.2").statistic
    close(lmx.hypothesis(fit, ["x", "z"], rhs=pd.Series({"z": 0.2, "x": 1})).statistic, by_text)
    close(lmx.hypothesis(fit, {"first": "x = 1", "second": "z = 0.2"}).statistic, by_text)
    assert lmx.confidence_ellipsoid(fit, ["Intercept", "z"]).contains(fit.coef[["z", "Intercept"]])
    plan = lmx.designs.completely_randomized(["a", "b"], pd.Series({"b": 1, "a": 3}), seed=0)
    assert plan.treatment.value_counts().to_dict() == {"a": 3, "b": 1}
    coding = pd.DataFrame({"last": [1, 0, 0, 0, 0]}, index=list("43210"))
    close(lmx.lm("y ~ factor(c)", data, contrasts={"c": coding}).coef, lmx.lm("y ~ I(c == 4)", data).coef)
    with pytest.raises(lmx.LmxError, match="must be labelled p, q"):
        lmx.lm("y ~ f", data, contrasts={"f": pd.DataFrame({"d": [0, 1]}, ["Q", "P"])})


def analyses(data, x, f, g):
    table = data.rename(columns={"x": x, "f": f, "c": g}).assign(u=data.z, v=data.o)
    formula = f"y ~ `{x}` + `{f}` + u * v"
    linear, mixed = lmx.lm(formula, table), lmx.lmer(f"{formula} + (1 | `{g}`)", table)
    expected = lmx.ems_anova(mixed.formula, table)
    boot, profile = lmx.bootstrap(linear, 20, seed=0), lmx.profile(linear)
    for result in (linear, mixed, expected, boot, profile, lmx.designs.describe(table, [f, g])):
        assert repr(result)
    lmx.plots.profile(profile), lmx.plots.bootstrap(boot), lmx.plots.shrinkage(mixed)
    return [
        *(lmx.anova(linear, type=kind) for kind in (1, 2, 3)),
        lmx.drop1(linear),
        lmx.dfbetas(linear),
        lmx.vif(linear),
        lmx.step(linear).loglik,
        profile.confint(),
        boot.table(),
        lmx.profile(mixed).confint(),
        lmx.influence(mixed, groups=g),
        lmx.emtrends(linear, f, x).table,
        lmx.emmeans(linear, f, by=x, at={x: [0, 1]}, weights="proportional").pairs(),
        expected.table,
        expected.confint(),
    ]


@pytest.mark.parametrize(
    "names",
    [
        ("sigma", "Residual", "_merge"),
        ("Intercept", "contrast", "Residual"),
        ("u:v", "self", "sigma"),
        ("Residual", "estimate", "rows"),
        ("p_value", "index", "cooks_distance"),
    ],
)
def test_a_name_of_lmxs_own_changes_no_number(names, data):
    for plain, named in zip(analyses(data, "x", "f", "c"), analyses(data, *names), strict=True):
        close(named, plain, missing=True)


def test_a_name_that_stands_for_two_things_is_refused(data):
    fit = lmx.lm("y ~ Intercept + sigma", data.rename(columns={"x": "Intercept", "z": "sigma"}))
    with pytest.raises(lmx.LmxError, match="stands for 2"):
        lmx.hypothesis(fit, "Intercept = 0")
    with pytest.raises(lmx.LmxError, match="stands for 2"):
        lmx.bootstrap(fit, 5, statistic=lambda e: e["sigma"])


def test_a_level_with_a_dash_keeps_its_name_in_a_ratio():
    fit = lmx.lm("log(y) ~ f", {"y": 2 + noise(8), "f": ["1 - 5", "6 - 9"] * 4})
    assert lmx.emmeans(fit, "f").back_transform().pairs().index.tolist() == ["1 - 5 / 6 - 9"]
