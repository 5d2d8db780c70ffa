"""Inference that allows for all that was learned from the data, and batches that equal a plain loop."""

import itertools

import numpy as np
import pandas as pd
import pytest
from conftest import close, noise
from scipy import stats

import lmx


def test_random_slopes_are_tested_by_flipping_whole_subjects():
    s, c = np.arange(160) // 20, np.arange(160) % 2
    y = 2 * np.sin(2 * s) + np.array([3, -2, 2.5, -1.5, 2, -2.5, 3, 0])[s] * (c - 0.5) + 0.7 * noise(160)
    differences = np.bincount(s, y * (2 * c - 1))
    flipped = np.abs(np.array(list(itertools.product([1, -1], repeat=8))) @ differences)
    for term in ("c", "factor(c)"):
        fit = lmx.lmer(f"y ~ {term} + ({term} | s)", {"y": y, "s": s, "c": c})
        for blocks in (None, "s"):
            close(lmx.permutation_test(fit, term, blocks=blocks).p_value, np.mean(flipped >= flipped[0] - 1e-9))
    close(lmx.permutation_test(fit, term, 250, seed=0).p_value, 0.57, atol=0.1)


def test_crossings_that_no_rearrangement_keeps_are_refused():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"s": np.arange(96) // 8, "item": np.arange(96) % 8, "x": rng.normal(size=96)})
    data = data.assign(c=data.item % 2, y=rng.normal(size=96) + data.x * (data.s + data.item))
    with pytest.raises(lmx.LmxError, match="which cross"):
        lmx.permutation_test(lmx.lmer("y ~ x + (x | s) + (x | item)", data), "x")
    with pytest.raises(lmx.LmxError, match="unevenly"):
        lmx.permutation_test(lmx.lmer("y ~ c + (1 | s) + (1 | item)", data.sample(60, random_state=0)), "c")


@pytest.mark.parametrize("shift", [0, 1e6])
def test_rounding_breaks_no_tie(shift):
    y = np.array([10.01, 9.98, 20.01, 20.03, 50, 49.99, 100.02, 100.01]) + shift
    close(lmx.permutation_test(lmx.lm("y ~ f", {"y": y, "f": list("aabbccdd")}), "f").p_value, 24 / 2520)


@pytest.mark.slow
def test_cross_validation_repeats_the_selection():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 31))).add_prefix("v")
    folds, errors = np.arange(50) % 10, []
    for fold in range(10):
        chosen = lmx.step(lmx.lm("v0 ~ .", data[folds != fold]))
        errors += list(chosen.predict(data[folds == fold]) - data.v0[folds == fold])
    result = lmx.cross_validate(lmx.step(lmx.lm("v0 ~ .", data)), folds)
    close(result.table.mse, np.mean(np.square(errors)))
    close(result.table.mse, 2.80, atol=0.005)


def test_other_things_learned_from_all_rows_are_pointed_out():
    cars = lmx.datasets.load("cars")
    tuned = lmx.cross_validate(lmx.ridge("dist ~ speed", cars), 5, seed=0).model
    for model in (tuned, lmx.reweight(lmx.lm("dist ~ speed", cars))):
        with pytest.warns(lmx.LmxWarning, match="too small"):
            lmx.cross_validate(model, 5, seed=0)


def test_new_rows_get_their_estimated_weights():
    cars = lmx.datasets.load("cars")
    plain = lmx.lm("dist ~ speed", cars)
    close(lmx.reweight(plain).predict({"speed": [21]}, "prediction")[["lower", "upper"]], [[24.91852, 100.663]], 1e-6)
    for fit in (lmx.reweight(plain, "log(speed)", iterations=3), lmx.step(lmx.reweight(plain, iterations=2))):
        close(fit.predict(cars, "prediction"), fit.predict(interval="prediction"))
    with pytest.warns(lmx.LmxWarning, match="not positive"):
        assert lmx.reweight(plain).predict({"speed": [-50]}, "prediction").upper.isna().all()
    with pytest.warns(lmx.LmxWarning, match="given the weight 1"):
        lmx.lm("dist ~ speed", cars, weights="speed").predict(cars, "prediction")


def test_a_prediction_has_the_df_of_its_own_variance():
    g = np.arange(120) // 40
    y = np.array([-3, 1, 4])[g] + 1.4 * noise(120)
    fit = lmx.lmer("y ~ 1 + (1 | g)", {"y": y, "g": g})
    close(fit.predict({"g": [0]}, "prediction")[["lower", "upper"]], [[-4.83, -1.01]], atol=0.01)
    # A new group's variance is a sum of the two mean squares, whose df Satterthwaite's formula gives.
    parts = np.array([40 * y.reshape(3, 40).mean(1).var(ddof=1) * (1 / 40 + 1 / 120), fit.sigma**2 * 39 / 40])
    new = fit.predict({"g": [9]}, "prediction", new_groups="population")
    df = parts.sum() ** 2 / np.sum(parts**2 / [2, 117])
    close(new.upper - new.fit, stats.t.ppf(0.975, df) * np.sqrt(parts.sum()), 1e-5)
    # With a variance for each group, a small group's interval is its own t interval.
    sizes = {"y": y[:44], "f": ["many"] * 40 + ["few"] * 4}
    apart = lmx.gls("y ~ f", sizes, variance=lmx.VarByGroup("f")).predict({"f": ["few"]}, "prediction")
    close(apart.upper - apart.fit, stats.t.ppf(0.975, 3) * y[40:44].std(ddof=1) * np.sqrt(1.25), 1e-5)


def test_a_paths_bootstrap_leaves_out_what_a_lost_level_leaves_undefined():
    level = np.repeat([0, 1, 2], [2, 10, 10])
    data = {"f": np.array(list("abc"))[level], "y": np.array([0, 10, 11])[level] + noise(22), "rare": 1 * (level == 0)}
    boot = lmx.bootstrap(lmx.lasso("y ~ f", data, lambdas=[1e-4]), 2000, seed=0)
    close(boot.confint().loc["f[T.b]"], [9.18, 10.21], atol=0.05)
    close((boot.status == "singular").mean(), (20 / 22) ** 22, atol=0.025)
    assert (boot.draws.isna().any(axis=1) == (boot.status == "singular")).all() and (boot.frequency == 1).all(axis=None)
    rare = lmx.bootstrap(lmx.ridge("y ~ rare", data, [0.1]), 200, seed=0)
    assert rare.draws.rare.isna().any() and rare.draws.rare.max() < -5 and rare.draws.Intercept.notna().all()


@pytest.mark.parametrize(
    ("terms", "named"),
    [
        ("(0 + a | Subject)", r"sd\(a\[8\]\|Subject\).*sigma, which cannot be told apart"),
        ("(a | Subject)", "sigma, which cannot be told apart"),
        ("(1 | Subject) + (0 + Sex | Subject)", r"sd\(Intercept\|Subject\), sd\(Sex\[Female\]"),
        ("Subject + (1 | Subject)", r"do not determine sd\(Intercept\|Subject\):"),
    ],
)
def test_an_unidentified_model_names_what_cannot_be_told_apart(terms, named):
    growth = lmx.datasets.load("Orthodont")
    with pytest.warns(lmx.LmxWarning, match=named):
        fit = lmx.lmer(f"distance ~ a + {terms}", growth.assign(a=growth.age.astype("category")))
    assert np.isfinite(fit.loglik) and fit.varcomp.se.isna().all() and "do not determine" in repr(fit)


@pytest.mark.parametrize("shape", [(50, 3), (20, 30)])
@pytest.mark.parametrize("size", [1e8, 1e13])
def test_small_columns_survive_beside_a_huge_one(shape, size):
    rng = np.random.default_rng(0)
    x = rng.normal(size=shape)
    y, folds = x[:, :3] @ [1, 2, 3] + rng.normal(size=len(x)), np.arange(len(x)) % 5
    units = np.append(size, np.ones(shape[1] - 1))
    predicted = np.zeros(len(y))
    for held in folds == np.arange(5)[:, None]:
        centred = x - x[~held].mean(0)
        slopes = np.linalg.solve(centred[~held].T @ centred[~held] + np.diag(units**-2.0), y[~held] @ centred[~held])
        predicted[held] = y[~held].mean() + centred[held] @ slopes
    close(
        lmx.cross_validate(lmx.ridge(x * units, y, [1.0], standardize=False), folds).predictions[1.0], predicted, 1e-6
    )


def test_single_precision_redoes_what_it_cannot_hold():
    rng, i = np.random.default_rng(0), np.arange(48)
    x = rng.normal(size=48)
    data = {"x": x, "y": 1000 * rng.normal(size=8)[i // 6] + rng.normal(size=48), "a": i // 6, "b": i % 6}
    fit = lmx.lmer("y ~ x + (1 | a) + (1 | b)", data)
    responses = lmx.simulate(fit, 100, seed=0)
    single = lmx.refit(fit, responses, dtype="float32")
    close(single.draws.Intercept[97], -570.95, atol=0.01)
    close(single.draws, lmx.refit(fit, responses).draws, 1e-3, 1e-3)
    line = lmx.lm("y ~ x", data)
    extreme = np.column_stack([x * 1e7 + noise(48), noise(48) * 1e30, noise(48) + 1e9, noise(48)])
    close(lmx.refit(line, extreme, dtype="float32").draws.sigma, lmx.refit(line, extreme).draws.sigma, 1e-3, 0)


def test_a_refit_finds_the_optimum_that_a_fit_finds():
    rng, g = np.random.default_rng(9), np.repeat(np.arange(6), [1, 1, 1, 2, 50, 60])
    data = {"y": 0.7 * rng.normal(size=6)[g] + rng.normal(size=115), "g": g}
    fit = lmx.lmer("y ~ (1 | g)", data)
    responses = lmx.simulate(fit, 2000, seed=0)
    batch = lmx.refit(fit, responses)
    close([-2 * batch.loglik[146], batch.draws.iloc[146, 1]], [323.527, 0], atol=1e-3)
    # The criterion of a one-way layout on a fine grid of variance ratios, from the groups' means.
    sizes, means = np.bincount(g), responses.groupby(g).mean().to_numpy()
    weights = sizes / (1 + sizes * np.append(0, np.geomspace(1e-4, 1e3, 600))[:, None])
    total = weights.sum(1, keepdims=True)
    rss = np.sum((responses.to_numpy() - means[g]) ** 2, 0) + weights @ means**2 - (weights @ means) ** 2 / total
    grid = np.log(sizes / weights).sum(1, keepdims=True) + np.log(total) + 114 * (1 + np.log(2 * np.pi * rss / 114))
    assert np.all(-2 * batch.loglik <= grid.min(0) + 1e-6)
    assert lmx.bootstrap_lrt(lmx.lm("y ~ 1", data), fit, 2000, seed=0).draws.min() == 0
