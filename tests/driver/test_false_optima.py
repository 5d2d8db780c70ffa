"""Fits that could stop in the wrong place, and certificates that must mean what they say."""

import numpy as np
import pandas as pd
import pytest
from conftest import close
from scipy import sparse, special
from sklearn.linear_model import lars_path

import lmx

PAIR = np.arange(80) // 2
PAIRS = pd.DataFrame({"pair": PAIR, "x": np.arange(80) % 2, "y": 1 * (PAIR % 5 < 2)})


def test_a_gamma_mixed_model_fits_in_any_unit(sleep):
    fit = lmx.glmer("Reaction ~ Days + (1 | Subject)", sleep, "gamma", "identity")
    close([*fit.coef, fit.loglik], [256.1605, 9.350308, -891.0197], 1e-5)


@pytest.mark.parametrize("options", [{}, {"link": "probit"}, {"nodes": 15}])
def test_groups_that_separate_the_outcomes_have_no_finite_variance(options):
    with pytest.warns(lmx.LmxWarning, match="no finite estimate"):
        fit = lmx.glmer("y ~ x + (1 | pair)", PAIRS, "binomial", **options)
    assert not fit.converged and fit.table().p_value.min() > 0.5


def test_a_refit_whose_groups_separate_is_marked_and_not_tested():
    mixed = PAIRS.y.where(np.arange(80) % 7 > 0, 1 - PAIRS.y)
    batch = lmx.refit(lmx.glmer("y ~ x + (1 | pair)", PAIRS.assign(y=mixed), "binomial"), {"a": mixed, "b": PAIRS.y})
    assert batch.status.tolist() == ["ok", "separated"]
    assert batch.tests("x").p_value.isna().tolist() == batch.draws.iloc[:, -1].isna().tolist() == [False, True]


def test_the_gap_bounds_the_distance_from_the_exact_path_without_an_intercept():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(100, 1)) + 1e-3 * rng.normal(size=(100, 30))
    y = x @ rng.normal(size=30) + rng.normal(size=100)
    lambdas = np.abs(x.T @ y).max() / 100 * np.geomspace(1, 1e-6, 20)
    path = lmx.lasso(x, y, lambdas, intercept=False, standardize=False)
    knots, _, corners = lars_path(x, y, method="lasso")
    exact = np.array([np.interp(lambdas, knots[::-1], own[::-1]) for own in corners]).T
    own, least = (
        np.mean((y - b @ x.T) ** 2, 1) / 2 + lambdas * np.abs(b).sum(1) for b in (path.coef.values[:, 1:], exact)
    )
    assert path.converged.all() and np.all((own - least) / (y @ y / 200) <= path.gap + 1e-13)


@pytest.mark.parametrize("ratio", [1, 0.5])
@pytest.mark.parametrize(
    "family, form", [("binomial", np.array), ("poisson", np.array), ("gaussian", sparse.csr_array)]
)
def test_the_gap_of_a_search_cut_short_still_bounds_its_shortfall(family, form, ratio):
    rng = np.random.default_rng(1)
    x = rng.normal(size=(80, 1)) + 0.05 * rng.normal(size=(80, 12))
    y = 1.0 * (rng.uniform(size=80) < special.expit(x[:, 0]))
    cumulant = {"binomial": lambda eta: np.logaddexp(0, eta), "poisson": np.exp, "gaussian": lambda eta: eta**2 / 2}
    factors, lambdas = np.arange(12) > 0, np.array([1e-2, 1e-3, 1e-4])
    options = {"family": family, "standardize": False, "penalty_factor": 1.0 * factors}

    def objective(coef):
        eta, beta = coef[:, :1] + coef[:, 1:] @ x.T, coef[:, 1:] * factors
        penalty = ratio * np.abs(beta).sum(1) + (1 - ratio) * np.sum(beta**2, 1) / 2
        return np.mean(cumulant[family](eta) - y * eta, 1) + lambdas * penalty

    best = lmx.lasso(form(x), y, lambdas, ratio, **options)
    with pytest.warns(lmx.LmxWarning, match="stopped short"):
        rough = lmx.lasso(form(x), y, lambdas, ratio, max_iter=3, **options)
    null = lmx.glm("y ~ x", {"y": y, "x": x[:, 0]}, family).deviance / 160
    shortfall = (objective(rough.coef.values) - objective(best.coef.values)) / null
    assert best.gap.max() <= 1e-9 < shortfall.max() and np.all(shortfall <= rough.gap + 1e-12)


def test_a_visit_without_variance_is_named():
    data = lmx.datasets.load("Orthodont")
    data["change"] = data.distance - data.groupby("Subject").distance.transform("first")
    for formula in ("change ~ factor(age) * Sex", "distance ~ I(distance - change) * factor(age)"):
        with pytest.raises(lmx.LmxError, match="no variance at age = 8:"):
            lmx.mmrm(formula, data, "Subject", "age")
    with pytest.warns(lmx.LmxWarning, match="no variance at age = 8,"):
        lmx.mmrm("change ~ factor(age)", data, "Subject", "age", "cs")


def test_a_far_row_of_a_mixed_model_keeps_its_whole_likelihood():
    x = np.tile(np.append(np.arange(10.0), 100), 3)
    data = {"x": x, "s": np.minimum(np.round(1000 * special.ndtr(-2 + x / 2)), 999), "g": np.repeat(range(3), 11)}
    fit = lmx.glmer("cbind(s, 1000 - s) ~ x + (1 | g)", data, "binomial", "probit")
    close([*fit.coef, fit.loglik / 3], [-1.352903, 0.341157, -791.3603], 1e-5)
