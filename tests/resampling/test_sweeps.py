"""Scores, kinds of fold, grids and nested validation, each against a plain loop."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from sklearn import metrics, model_selection

import lmx

rng = np.random.default_rng(25)
X = rng.normal(size=(90, 4))
DATA = pd.DataFrame(X, columns=list("abcd")).assign(
    y=X @ [1, -0.5, 0, 0] + rng.normal(size=90),
    hit=1 * (X[:, 0] + rng.logistic(size=90) > 0.8),
    w=rng.uniform(0.5, 2, 90),
    day=rng.permutation(90) // 3,
)
LABELS, PENALTIES = np.arange(90) % 5, [0.3, 0.1, 0.02]
PAIRS = [(np.flatnonzero(fold != LABELS), np.flatnonzero(fold == LABELS)) for fold in range(5)]
MAKERS = {
    "lasso": lambda data: lmx.lasso("y ~ a + b + c + d", data, PENALTIES),
    "grid": lambda data: lmx.lasso("y ~ a + b + c + d", data, PENALTIES, [0.3, 1]),
    "limits": lambda data: lmx.lasso("y ~ a + b + c + d", data, PENALTIES, lower=0),
    "spline": lambda data: lmx.lasso("y ~ ns(a, 3) + b", data, PENALTIES),
    "groups": lambda data: lmx.group_lasso("y ~ ns(a, 3) + b + c", data, lambdas=PENALTIES),
    "ridge": lambda data: lmx.ridge("y ~ a + b + c + d", data, [100.0, 10, 1]),
    "lm": lambda data: lmx.lm("y ~ a + b", data),
}


def looped(make, data, pairs):
    """The mean squared error over all tested rows."""
    errors = [
        np.asarray(make(data.iloc[train]).predict(data.iloc[test])).reshape(len(test), -1) - data[["y"]].values[test]
        for train, test in pairs
    ]
    return np.mean(np.vstack(errors) ** 2, axis=0)


def logistic(data=DATA):
    return lmx.lasso("hit ~ a + b + c", data, PENALTIES, family="binomial", tol=1e-13)


@pytest.mark.parametrize(
    ("score", "metric"),
    [
        ("auc", metrics.roc_auc_score),  # the largest penalty ties every row
        ("brier", metrics.brier_score_loss),
        ("mae", metrics.mean_absolute_error),
        ("error", lambda y, chance: np.mean(y != (chance > 0.5))),
        ("deviance", lambda y, chance: 2 * metrics.log_loss(y, chance)),
    ],
)
def test_a_score_is_scikit_learns(score, metric):
    result = lmx.cross_validate(logistic(), LABELS, score=score)
    by_fold = [
        [metric(DATA.hit[test], own) for own in logistic(DATA.iloc[train]).predict(DATA.iloc[test]).values.T]
        for train, test in PAIRS
    ]
    expected = np.mean(by_fold, axis=0)
    np.testing.assert_allclose(result.table[score], expected, rtol=1e-5)
    np.testing.assert_allclose(result.table.se, np.std(by_fold, axis=0, ddof=1) / np.sqrt(5), atol=1e-5)
    assert result.table[score][result.best] == pytest.approx((max if score == "auc" else min)(expected), rel=1e-5)


def test_a_users_score_may_be_of_rows_of_folds_or_numpys():
    path = MAKERS["lasso"](DATA)
    named = lmx.cross_validate(path, LABELS, score="mae")
    for score in (lambda y, at: jnp.abs(y - at), lambda y, at: jnp.abs(y - at).mean(), metrics.mean_absolute_error):
        np.testing.assert_allclose(lmx.cross_validate(path, LABELS, score=score).table, named.table)
    gain = lmx.cross_validate(path, LABELS, score=lambda y, at: -jnp.abs(y - at), maximize=True)
    assert (gain.best, gain.best_1se) == (named.best, named.best_1se)


def test_a_fold_with_one_class_is_named():
    labels = np.where((DATA.hit == 0) & (LABELS == 0), 2, LABELS % 2)
    with pytest.warns(UserWarning, match=r"fold 2, .*stratify=True"):
        assert lmx.cross_validate(logistic(), labels, score="auc").table.auc.notna().all()


def test_stratified_folds_share_each_class_evenly():
    folds = lmx.cross_validate(logistic(), 7, repeats=2, seed=0, stratify=True).folds
    for repeat in folds:
        assert np.ptp(pd.crosstab(folds[repeat], DATA.hit).values, axis=0).max() <= 1


@pytest.mark.parametrize("name", MAKERS)
def test_splits_that_overlap_or_leave_rows_out_match_a_loop(name):
    splitter = model_selection.ShuffleSplit(3, test_size=20, train_size=50, random_state=0)
    result = lmx.cross_validate(MAKERS[name](DATA), splitter)
    np.testing.assert_allclose(result.table.mse, looped(MAKERS[name], DATA, list(splitter.split(X))), rtol=1e-4)


def test_forward_folds_follow_the_times_and_leave_the_first_rows_untested():
    result = lmx.cross_validate(MAKERS["lasso"](DATA), 4, forward="day")
    pairs = [(np.flatnonzero(DATA.day < 6 * k), np.flatnonzero(DATA.day // 6 == k)) for k in range(1, 5)]
    np.testing.assert_allclose(result.table.mse, looped(MAKERS["lasso"], DATA, pairs), rtol=1e-6)
    assert result.predictions.isna().all(axis=1).equals(DATA.day < 6)


def test_positions_count_the_rows_that_gaps_dropped():
    gaps = DATA.assign(a=DATA.a.mask(DATA.index % 7 == 0))
    pairs = [(train, test[test % 7 != 0]) for train, test in PAIRS]
    result = lmx.cross_validate(MAKERS["lm"](gaps), PAIRS)
    np.testing.assert_allclose(result.table.mse, looped(MAKERS["lm"], gaps, pairs))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"folds": [([0, 1, 2], [2, 3])]}, "overlap at 2"),
        ({"folds": [([0, 1, 1], [2, 3])]}, "repeat 1"),
        ({"folds": [([0, 1], [90])]}, "out of range"),
        ({"folds": PAIRS, "stratify": True}, "stratify needs a count"),
        ({"folds": 2, "nested": True}, "at least three folds"),
        ({"score": "auc"}, "binary response"),
        ({"score": "mae", "maximize": True}, "function of your own"),
        ({"score": lambda y, at: jnp.stack([y, at])}, "one number"),
    ],
)
def test_a_bad_sweep_is_refused(arguments, message):
    with pytest.raises(lmx.LmxError, match=message):
        lmx.cross_validate(MAKERS["lasso"](DATA), **arguments)


@pytest.mark.parametrize("name", ["lasso", "grid", "spline", "groups", "ridge"])
def test_nested_validation_is_a_loop_of_cross_validations(name):
    make, chosen, errors = MAKERS[name], [], []
    for train, test in PAIRS:
        inner = lmx.cross_validate(make(DATA.iloc[train]), LABELS[train])
        chosen.append(inner.best)
        errors.append(np.mean((inner.model.predict(DATA.iloc[test]) - DATA.y[test]) ** 2))
    nested = lmx.cross_validate(make(DATA), LABELS, nested=True).nested
    assert nested.chosen.tolist() == chosen
    np.testing.assert_allclose([nested.estimate, nested.se], [np.mean(errors), np.std(errors, ddof=1) / 5**0.5], 1e-4)


def test_on_noise_the_nested_estimate_is_no_better_than_the_means():
    rng, gains = np.random.default_rng(0), []
    for _ in range(15):
        path = lmx.lasso(rng.normal(size=(40, 30)), rng.normal(size=40), np.r_[10, np.geomspace(0.5, 0.03, 9)])
        result = lmx.cross_validate(path, np.arange(40) % 5, nested=True)
        gains.append(result.table.mse.iloc[0] - np.array([result.table.mse.min(), result.nested.estimate]))
    plain, nested = np.mean(gains, axis=0)
    assert nested < 0 < plain


def test_a_grid_is_its_ratios_side_by_side():
    grid = lmx.lasso("y ~ a + b + c + d", DATA, l1_ratio=[0.2, 1])
    result = lmx.cross_validate(grid, LABELS)
    for ratio in grid.l1_ratio:
        alone = lmx.lasso("y ~ a + b + c + d", DATA, l1_ratio=ratio)
        np.testing.assert_allclose(grid.coef.loc[ratio], alone.coef, atol=1e-5)
        np.testing.assert_allclose(result.table.loc[ratio], lmx.cross_validate(alone, LABELS).table, rtol=1e-5)
    assert result.best == result.table.mse.idxmin()
    np.testing.assert_allclose(result.model.coef, grid.at(result.best).coef, atol=1e-6)


def test_a_best_penalty_at_the_edge_is_pointed_out():
    assert "edge of the grid" in repr(lmx.cross_validate(lmx.lasso("y ~ a + b", DATA, [1, 0.5]), LABELS))
    assert "edge" not in repr(lmx.cross_validate(lmx.ridge("y ~ a + b + c + d", DATA, [1e5, 1e-9, 3]), LABELS))


@pytest.mark.filterwarnings("ignore:The best penalty is at the edge")
@pytest.mark.parametrize("columns", [6, 150])
def test_each_target_is_validated_as_it_would_be_alone(columns):
    rng, penalties = np.random.default_rng(columns), np.geomspace(1e4, 0.1, 6)
    x = rng.normal(size=(90, columns))
    y = pd.DataFrame(x[:, :3] * [0.1, 1, 5] + rng.normal(size=(90, 3)), columns=list("pqr")).assign(flat=2.0)
    y.loc[::8, "q"] = np.nan
    result = lmx.cross_validate(lmx.ridge(x, y, penalties, weights=DATA.w.values), LABELS, nested=True)
    for target in "pqr":
        alone = lmx.cross_validate(
            lmx.ridge(x, y[target].values, penalties, weights=DATA.w.values), LABELS, nested=True
        )
        np.testing.assert_allclose(result.scores[target], alone.table.mse, rtol=1e-8)
        np.testing.assert_allclose(result.model.coef[target], alone.model.coef, atol=1e-9)
        np.testing.assert_allclose(result.predictions[target].dropna(), alone.predictions[alone.best], atol=1e-8)
        assert (result.best[target], result.best_1se[target]) == (alone.best, alone.best_1se)
        assert result.nested.estimate[target] == pytest.approx(alone.nested.estimate)
    np.testing.assert_allclose(result.model.coef["flat"], np.r_[2, np.zeros(columns)], atol=1e-12)


def test_targets_at_the_edge_are_counted():
    with pytest.warns(UserWarning, match="2 of 2 targets: 2 at the smallest"):
        lmx.cross_validate(lmx.ridge("cbind(y, hit) ~ a + b", DATA, [1e4, 1e3]), LABELS)


@pytest.mark.filterwarnings("ignore:The best penalty is at the edge")
def test_the_figures_draw_grids_and_targets():
    from matplotlib.figure import Figure

    from lmx import plots

    grid = MAKERS["grid"](DATA)
    result = lmx.cross_validate(grid, LABELS, score="mae", nested=True)
    lines = plots.cross_validation(result, Figure().subplots()).lines
    np.testing.assert_allclose(lines[1].get_ydata(), result.table.mae.loc[1].sort_index())
    assert lines[-1].get_ydata()[0] == result.nested.estimate
    targets = lmx.cross_validate(lmx.ridge("cbind(y, hit) ~ a + b", DATA, [1, 10]), LABELS)
    lines = plots.cross_validation(targets, Figure().subplots()).lines
    np.testing.assert_allclose(lines[0].get_ydata(), targets.scores.sort_index().median(axis=1))
    with pytest.raises(lmx.LmxError, match=r"result\[ratio\]"):
        plots.path(grid)


@pytest.mark.filterwarnings("ignore:The best penalty is at the edge")
def test_the_estimators_choose_as_cross_validate_does():
    from lmx.sklearn import GroupLassoCV, LassoCV, RidgeCV

    splitter = model_selection.TimeSeriesSplit(4)
    model = LassoCV(PENALTIES, [0.3, 1], splitter, lower=0, scoring="mae").fit(X, DATA.y)
    result = lmx.cross_validate(lmx.lasso(X, DATA.y, PENALTIES, [0.3, 1], lower=0), 4, forward=True, score="mae")
    assert (model.l1_ratio_, model.lambda_) == result.best
    np.testing.assert_allclose(model.score_path_.ravel(), result.table.mae)
    both = DATA[["y", "hit"]].values
    alone = [RidgeCV([1, 30, 900], PAIRS).fit(X, y).predict(X) for y in both.T]
    np.testing.assert_allclose(RidgeCV([1, 30, 900], PAIRS).fit(X, both).predict(X).T, alone)
    grouped = GroupLassoCV({"signal": ["a", "b"], "noise": ["c", "d"]}, [0.3]).fit(DATA[list("dacb")], DATA.y)
    assert (grouped.coef_ != 0).tolist() == [False, True, False, True]
