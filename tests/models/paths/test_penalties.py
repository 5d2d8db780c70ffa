"""Groups, limits and wide problems, against the conditions that define their optima."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import lmx

MEANS = {"gaussian": lambda eta: eta, "binomial": special.expit, "poisson": np.exp}


def problem(family, n, p):
    rng = np.random.default_rng(p)
    x = rng.normal(size=(n, p)) + 0.5 * rng.normal(size=(n, 1))
    x = (x - x.mean(0)) / x.std(0)
    mean = MEANS[family](x[:, :4] @ [0.8, -0.6, 0.3, 0.3])
    draws = {"gaussian": rng.normal, "binomial": lambda chance: rng.binomial(1, chance), "poisson": rng.poisson}
    return x, draws[family](mean)


@pytest.mark.parametrize(("family", "n", "p"), [(family, 150, 12) for family in MEANS] + [("gaussian", 60, 300)])
def test_each_group_is_at_its_optimum(family, n, p):
    (x, y), groups = problem(family, n, p), np.arange(p) // 3
    path = lmx.group_lasso(x, y, groups, [0.15, 0.05], family=family, tol=1e-12)
    for penalty, coef in zip(path.lambdas, path.coef.values, strict=True):
        residuals = y - MEANS[family](coef[0] + x @ coef[1:])
        for group in np.unique(groups):
            own = x[:, groups == group]
            fit, projected = own @ coef[1:][groups == group], own @ np.linalg.lstsq(own, residuals)[0]
            limit = penalty * np.sqrt(3 * n)
            if fit.any():
                np.testing.assert_allclose(projected, limit * fit / np.linalg.norm(fit), atol=1e-5)
            else:
                assert np.linalg.norm(projected) <= limit
    assert 0 < path.selected.iloc[0].sum() < p / 3


def test_a_groups_coding_does_not_matter_and_its_rank_is_its_size():
    cars, formula = lmx.datasets.load("mtcars"), "mpg ~ factor(cyl) + wt + qsec"
    plain = lmx.group_lasso(formula, cars, lambdas=[1, 0.2], tol=1e-13)
    recoded = lmx.group_lasso(formula, cars, lambdas=[1, 0.2], contrasts="helmert", tol=1e-13)
    doubled = lmx.group_lasso(f"{formula} + I(1000 * wt)", cars, {"mass": ["wt", "I(1000 * wt)"]}, [1, 0.2], tol=1e-13)
    shifted = lmx.group_lasso(formula, cars.assign(mpg=cars.mpg + 1e8), lambdas=[1, 0.2], tol=1e-13)
    np.testing.assert_allclose(shifted.predict() - 1e8, plain.predict(), atol=1e-5)
    for other in (recoded, doubled):
        np.testing.assert_allclose(other.predict(), plain.predict(), atol=1e-5)


def test_groups_of_one_column_are_the_lasso():
    x, y = problem("binomial", 100, 6)
    options = {"family": "binomial", "weights": np.arange(100) % 3 + 1, "penalty_factor": [0, 1, 2, 1, 1, 1]}
    grouped, plain = lmx.group_lasso(x, y, range(6), **options), lmx.lasso(x, y, **options)
    np.testing.assert_allclose(grouped.lambdas, plain.lambdas, rtol=1e-6)
    np.testing.assert_allclose(grouped.coef, plain.coef, atol=1e-4)


def test_groups_are_matched_by_label():
    x, y = problem("gaussian", 50, 4)
    x, groups = pd.DataFrame(x, columns=list("abcd")), pd.Series([1, 2, 1, 2], list("dbac"))
    assert lmx.group_lasso(x, y, groups, [0.1]).groups.to_dict() == groups.to_dict()
    with pytest.raises(lmx.LmxError, match="may not overlap"):
        lmx.group_lasso(x, y, {1: ["a", "b"], 2: ["b"]})
    with pytest.raises(lmx.LmxError, match="a label for each"):
        lmx.group_lasso(x, y, [1, 2])


def test_limits_without_a_penalty_are_bounded_least_squares():
    x, y = problem("gaussian", 80, 5)
    x = x * [1, 10, 0.1, 1, 1]  # limits are in the data's units
    expected = optimize.lsq_linear(x, y - y.mean(), (-0.02, 0.5), method="bvls").x
    path = lmx.lasso(x, y, [1e-10], lower=-0.02, upper=0.5, tol=1e-13)
    np.testing.assert_allclose(path.coef.values[0, 1:], expected, atol=1e-6)
    with pytest.raises(lmx.LmxError, match="above zero"):
        lmx.lasso(x, y, lower=0.1)


@pytest.mark.parametrize(
    ("family", "ratio", "lower"), [("gaussian", 0.5, None), ("binomial", 1, None), ("poisson", 0.5, 0)]
)
def test_a_wide_path_meets_the_optimality_conditions(family, ratio, lower):
    x, y = problem(family, 60, 400)
    path = lmx.lasso(x, y, l1_ratio=ratio, family=family, lower=lower)
    coef, penalties = path.coef.values[:, 1:], path.lambdas[:, None]
    residuals = y - MEANS[family](path.coef.values[:, :1] + coef @ x.T)
    pull = (residuals @ x / 60 - penalties * (1 - ratio) * coef) / (penalties * ratio)
    np.testing.assert_allclose(pull[coef != 0], np.sign(coef[coef != 0]), atol=1e-4)
    assert (pull if lower == 0 else np.abs(pull)).max() < 1 + 1e-4


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("noise", [1e-3, 1e-7])
def test_nearly_duplicate_columns_converge(family, noise):
    x, y = problem(family, 100, 10)
    x = np.hstack([x, x + noise * np.random.default_rng(0).normal(size=x.shape)])
    assert np.all(lmx.lasso(x, y, family=family).converged)


def test_an_accelerators_proximal_steps_agree_with_active_sets(monkeypatch):
    x, y = problem("binomial", 100, 10)
    options = {"lambdas": [0.05, 0.01], "family": "binomial", "lower": -0.1, "upper": 0.4, "tol": 1e-12}
    expected = lmx.lasso(x, y, **options).coef
    monkeypatch.setattr("lmx.models.paths._newton_solver._MOST_ACTIVE", -1)
    np.testing.assert_allclose(lmx.lasso(x, y, **options).coef, expected, atol=1e-5)
