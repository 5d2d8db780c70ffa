import numpy as np
import pandas as pd
import pytest
from conftest import close
from dense import structured_data
from sklearn.model_selection import KFold
from sklearn.utils.estimator_checks import check_estimator

import lmx

MODELS = {
    "lasso": lambda d: lmx.lasso("y ~ x * f + z + offset(o)", d, [0.5, 0.05], weights="w", penalty_factor={"z": 0}),
    "net with a spline": lambda d: lmx.lasso("y ~ ns(x, 3) + z", d, [0.5, 0.05], 0.5, weights="w", tol=1e-14),
    "bounds": lambda d: lmx.lasso("y ~ x * z", d, bounds=[0.3, 1], weights="w"),
    "ridge": lambda d: lmx.ridge("y ~ x * z + f", d, [30, 1], weights="w"),
    "pcr": lambda d: lmx.pcr("y ~ x * z + f", d, [0, 1, 3], weights="w"),
    "lm": lambda d: lmx.lm("y ~ x * f + offset(o)", d, weights="w"),
    "lm with a spline": lambda d: lmx.lm("y ~ ns(x, 4) + f", d, weights="w"),
    "lmer": lambda d: lmx.lmer("y ~ ns(x, 2) + offset(o) + (z | a) + (1 | b)", d, weights="w"),
}


def loop(model, data, labels, **options):
    parts = [model(data[labels != k]).predict(data[labels == k], **options) for k in np.unique(labels)]
    return pd.DataFrame(pd.concat(parts).loc[data.index])


@pytest.mark.parametrize("name", MODELS)
def test_the_batched_sweep_equals_a_plain_loop(name):
    data, model = structured_data(0), MODELS[name]
    result = lmx.cross_validate(model(data), 4, repeats=2, seed=0)
    options = {"new_groups": "population"} if name == "lmer" else {}
    repeats = [loop(model, data, labels.to_numpy(), **options) for _, labels in result.folds.items()]
    close(result.predictions, np.mean(repeats, axis=0), 1e-5, 1e-5)
    close(
        result.table.mse, np.mean([data.w @ p.sub(data.y, axis=0) ** 2 / data.w.sum() for p in repeats], axis=0), 1e-6
    )


@pytest.mark.parametrize("p", [6, 70])
@pytest.mark.parametrize("model", ["lasso", "ridge", "pcr"])
def test_one_extreme_value_harms_no_other_fold(model, p):
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(40, p))).add_prefix("x").assign(y=lambda d: d.x0 + d.x1 + rng.normal(size=40))
    data.loc[7, "x0"] = 1e9

    def fit(rows):
        return getattr(lmx, model)("y ~ .", rows, [1, 2] if model == "pcr" else [0.5, 0.05])

    labels = np.arange(40) % 4
    close(lmx.cross_validate(fit(data), labels).predictions, loop(fit, data, labels), 1e-7, 1e-8)


@pytest.mark.parametrize("name", ["lm", "lm with a spline", "lasso"])
def test_leave_one_out_equals_a_plain_loop(name):
    data = structured_data(2, 70)
    close(lmx.cross_validate(MODELS[name](data), "loo").predictions, loop(MODELS[name], data, np.arange(70)), 1e-7)


def test_grouped_folds_predict_unseen_groups_by_the_population(sleep, slopes):
    result = lmx.cross_validate(slopes, 6, groups="Subject", seed=0)
    labels = result.folds[0]
    assert (labels.groupby(sleep.Subject).nunique() == 1).all()
    close(result.predictions, loop(lambda d: lmx.lmer(slopes.formula, d), sleep, labels, random=False))


@pytest.mark.parametrize("contrasts", ["treatment", "sum"])
@pytest.mark.parametrize("folds", ["loo", np.arange(20) % 4])
def test_a_level_absent_from_training_is_predicted_as_the_average_and_counted(contrasts, folds):
    data = pd.DataFrame({"f": ["a"] + ["b"] * 7 + ["c"] * 12, "y": np.arange(20.0) ** 2})
    result = lmx.cross_validate(lmx.lm("y ~ f", data, contrasts=contrasts), folds)
    assert result.unseen == 1 and "1 held-out rows had a level" in repr(result)
    close(result.predictions.iloc[0], data.y[result.folds[0] != result.folds[0][0]].mean())


def test_rivals_share_folds_and_the_simplest_good_one_is_chosen():
    data = lmx.datasets.load("mcycle")
    fits = {df: lmx.lm(f"accel ~ ns(times, {df})", data) for df in (4, 8, 9, 12)}
    result = lmx.cross_validate(fits, seed=1)
    close(result.table.loc[[9]], lmx.cross_validate(fits[9], seed=1).table)
    good = result.table.index[result.table.mse <= result.table.loc[result.best].sum()]
    assert (
        result.best == result.table.mse.idxmin() and result.best_1se == min(good) and result.model is fits[result.best]
    )


def test_a_list_of_paths_gives_the_chosen_point():
    data = lmx.datasets.load("mtcars")
    result = lmx.cross_validate([lmx.lasso("mpg ~ .", data, [2, 0.5, 0.1], ratio) for ratio in (1, 0.2)], 4, seed=0)
    name, penalty = result.best
    assert name == result.model.path._title() and result.model.value == penalty and len(result.table) == 6


def test_bad_folds_are_refused(slopes, sleep):
    cases = {
        "more than the 180 rows": {"folds": 181},
        "more than the 18 groups": {"folds": 19, "groups": "Subject"},
        "at least 2": {"folds": 1},
        "at least two folds": {"folds": np.zeros(180)},
        "each of the 180 rows": {"folds": [1, 2]},
        "repeats needs": {"folds": "loo", "repeats": 2},
        "split some of the groups": {"folds": "Days", "groups": "Subject"},
    }
    for message, arguments in cases.items():
        with pytest.raises(lmx.LmxError, match=message):
            lmx.cross_validate(slopes, **arguments)
    with pytest.raises(lmx.LmxError, match="different responses"):
        lmx.cross_validate([slopes, lmx.lm("log(Reaction) ~ Days", sleep)])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["LassoCV", "RidgeCV"])
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning", "ignore:The best penalty is at the")
def test_estimators_pass_scikit_learns_checks(name):
    results = check_estimator(getattr(lmx.sklearn, name)(cv=2))
    assert sum(result["status"] == "passed" for result in results) > 40


def test_the_estimator_matches_scikit_learns_own():
    from sklearn.linear_model import LassoCV

    data, grid = lmx.datasets.load("swiss"), [30, 10, 3, 1]
    x, y = data.iloc[:, 1:], data.Fertility
    ours = lmx.sklearn.LassoCV(grid, cv=KFold(47), standardize=False).fit(x, y)
    theirs = LassoCV(alphas=grid, cv=KFold(47), tol=1e-12).fit(x, y)
    close(ours.mse_path_, theirs.mse_path_.mean(1))
    close(ours.predict(x), theirs.predict(x))


def test_the_standard_error_is_that_of_the_folds_errors():
    cars, labels = lmx.datasets.load("cars"), np.arange(50) % 5
    result = lmx.cross_validate(lmx.lm("dist ~ speed", cars), labels)
    by_fold = ((result.predictions.iloc[:, 0] - cars.dist) ** 2).groupby(labels).mean()
    close(result.table, [[by_fold.mean(), by_fold.sem()]])


@pytest.mark.parametrize("noise", [1.0, 1e-7])
def test_errors_from_the_folds_moments_are_those_of_the_predictions(noise):
    rng = np.random.default_rng(0)
    x, weights = rng.normal(size=(400, 4)) + 100, rng.uniform(0.5, 2, 400)
    y = x @ [1.0, -2.0, 0.0, 3.0] + noise * rng.normal(size=400)
    cv = lmx.cross_validate(lmx.lasso(x, y, [0.5, 0.01, 0.0], weights=weights), 5, seed=0)
    by_rows = np.average((cv.predictions.to_numpy() - y[:, None]) ** 2, axis=0, weights=weights)
    np.testing.assert_allclose(cv.table["mse"], by_rows, rtol=1e-9)
