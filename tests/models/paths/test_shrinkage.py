import numpy as np
import pandas as pd
import pytest
from conftest import close, reference

import lmx

GRID = [3, 1, 0.3, 0.1]


@pytest.fixture
def cars():
    return lmx.datasets.load("mtcars")


def awkward(seed, n, p):
    """Correlated columns on many scales, with a constant column, a duplicate and a mirrored one."""
    rng = np.random.default_rng(seed)
    x = (rng.normal(size=(n, p)) + rng.normal(size=(n, 1))) * rng.lognormal(size=p) + rng.normal(size=p)
    x[:, 3], x[:, 4], x[:, 5] = 7.1, x[:, 0], -2 * x[:, 1]
    return x, x[:, :3] @ (1 / x[:, :3].std(0)) + rng.normal(size=n), rng.uniform(0.2, 2, n)


@pytest.mark.parametrize("solver", ["auto", "coordinate", "proximal"])
def test_lasso_and_elastic_net_match_glmnet(solver, cars):
    r = reference("shrinkage")
    path = lmx.lasso("mpg ~ .", cars, GRID, solver=solver, weights="gear")
    close(path.coef, r["lasso"]["coef"], 1e-4)
    result = lmx.cross_validate(path, np.arange(32) % 5)
    close(result.table, np.c_[r["lasso"]["mse"], r["lasso"]["se"]], 1e-5)
    assert [result.best, result.best_1se] == r["lasso"]["best"]
    close(lmx.lasso("mpg ~ .", cars, GRID, 0.4, solver, tol=1e-13).coef, r["net"], 1e-4)


@pytest.mark.parametrize("solver", ["auto", "coordinate", "proximal"])
@pytest.mark.parametrize(("n", "p"), [(60, 20), (25, 90)])
def test_optimality_conditions_hold(solver, n, p):
    for seed in range(6):
        x, y, w = awkward(seed, n, p)
        ratio, standardize = [1, 0.5, 0][seed % 3], seed < 4
        factors = np.random.default_rng(seed).uniform(0.5, 2, p)
        factors[[2, 7]] = 0
        options = {
            "weights": w,
            "penalty_factor": factors,
            "standardize": standardize,
            "tol": 1e-13 if ratio < 1 else 1e-9,
        }
        path = lmx.lasso(x, y, [0.02, 0.5, 0.1], ratio, solver, **options)
        shares = w / w.sum()
        scale = np.sqrt(shares @ (x - shares @ x) ** 2) if standardize else np.ones(p)
        scale[3] = 1
        for penalty, coef in zip(path.lambdas, path.coef.to_numpy(), strict=True):
            residuals, beta = y - coef[0] - x @ coef[1:], coef[1:] * scale
            pull = (shares * residuals) @ x / scale - penalty * factors * (1 - ratio) * beta
            limit = penalty * factors * ratio
            close(shares @ residuals, 0, atol=1e-9)
            close(pull[beta != 0], (limit * np.sign(beta))[beta != 0], atol=1e-5)
            assert np.all(np.abs(pull) <= limit + 1e-5) and beta[3] == 0
        assert path.converged.all()


def test_the_default_grid_starts_where_everything_is_zero(cars):
    path = lmx.lasso("mpg ~ .", cars, penalty_factor={"wt": 0})
    assert len(path.lambdas) == 100 and path.nonzero.iloc[0] == 1
    close(path.coef.iloc[0][["Intercept", "wt"]], lmx.lm("mpg ~ wt", cars).coef)
    assert np.count_nonzero(path.at(path.lambdas[0] * 0.9999).coef) == 3


def test_any_penalty_is_solved_and_not_interpolated(cars):
    path = lmx.lasso("mpg ~ .", cars, [5, 2])
    for penalty in (3.3, 0.01):
        close(path.at(penalty).coef, lmx.lasso("mpg ~ .", cars, [penalty], solver="coordinate").coef.iloc[0], 1e-5)
    close(path.at(0).coef, lmx.lm("mpg ~ .", cars).coef, 1e-7)


@pytest.mark.parametrize(("n", "p"), [(60, 20), (25, 90)])
def test_bounds_constrain_the_norm(n, p):
    x, y, _ = awkward(0, n, p)
    path = lmx.lasso(x, y, bounds=[1.5, 0, 0.4, 1e3])
    close((path.coef.iloc[:3, 1:].abs() @ x.std(0)), [1.5, 0, 0.4])
    close(path.predict(x), lmx.lasso(x, y, path.lambdas).predict(x), 1e-6)
    assert path.lambdas[-1] == 0


def test_ridge_matches_mass_and_its_definitions(cars):
    close(lmx.ridge("mpg ~ .", cars, [10, 1]).coef, reference("shrinkage")["ridge"])
    x, y, w = awkward(1, 15, 8)
    path = lmx.ridge(x, y, [2.0], weights=w, standardize=False)
    wide = np.c_[np.ones(15), x]
    hat = wide @ np.linalg.solve(wide.T * w @ wide + np.diag([0] + [2] * 8), wide.T * w)
    close(path.edf, np.trace(hat) - 1)
    close(path.gcv, np.average((y - hat @ y) ** 2, weights=w) / (1 - np.trace(hat) / 15) ** 2)
    alone = [
        lmx.ridge(x, y, [2.0], weights=w * (np.arange(15) != i), standardize=False).predict(x[[i]]) for i in range(15)
    ]
    close(path.loo, np.average((y - np.ravel(alone)) ** 2, weights=w))
    close(lmx.cross_validate(path, "loo").predictions, np.reshape(alone, (-1, 1)))


def test_components_match_r(cars):
    r, path = reference("shrinkage"), lmx.pcr("mpg ~ .", cars, [1, 2, 3])
    close(path.predict(cars.head(4)), r["pcr"])
    close(path.loadings.iloc[:, :2].abs(), r["pca"]["loadings"])
    close(path.explained * 10, r["pca"]["variances"])
    close(path.scores.cov(ddof=0), np.diag(r["pca"]["variances"]))
    components = lmx.pca(cars.drop(columns="mpg"))
    close(components.mahalanobis(), r["pca"]["distances"])
    assert (components.keep("cumulative", 0.9), components.keep("mean")) == (3, 2)


def test_cross_validation_finds_the_true_count_of_components():
    rng = np.random.default_rng(0)
    assert (
        lmx.pca(rng.normal(size=(200, 3)) @ rng.normal(size=(3, 15)) + 0.3 * rng.normal(size=(200, 15))).keep("cv") == 3
    )


def test_arrays_and_formulas_agree_and_gaps_are_dropped(cars):
    cars.loc[cars.index[4], "hp"] = np.nan
    by_formula, by_frame = lmx.lasso("mpg ~ .", cars, GRID), lmx.lasso(cars.drop(columns="mpg"), cars.mpg, GRID)
    pd.testing.assert_frame_equal(by_formula.coef, by_frame.coef)
    pd.testing.assert_frame_equal(by_formula.predict(cars), by_frame.predict(cars[cars.columns[::-1]]))
    assert by_frame.nobs == 31 and by_frame.predict(cars).iloc[4].isna().all()


def test_selection_frequencies_equal_a_plain_loop(cars):
    boot = lmx.bootstrap(lmx.lasso("mpg ~ .", cars, GRID), 20, seed=3)
    key = np.random.SeedSequence(3).generate_state(2, np.uint32)
    samples = (cars.iloc[np.random.default_rng([*key, i]).integers(32, size=32)] for i in range(20))
    loop = np.array([lmx.lasso("mpg ~ .", sample, GRID).coef for sample in samples])
    close(boot.draws, loop.reshape(20, -1), 1e-6)
    close(boot.frequency, (loop[..., 1:] != 0).mean(0))
    close(boot.confint(0.8).upper, np.quantile(loop, 0.9, axis=0).ravel(), 1e-6)


def test_a_solver_that_stops_short_says_so(cars):
    with pytest.warns(lmx.LmxWarning, match="stopped short.*duality gap"):
        path = lmx.lasso("mpg ~ .", cars, GRID, solver="proximal", max_iter=3)
    assert not path.converged.all()
    with pytest.warns(lmx.LmxWarning, match="stopped short"):
        lmx.cross_validate(path, 4)


def test_bad_requests_are_refused(cars):
    cases = {
        "not negative": lambda: lmx.lasso("mpg ~ .", cars, [1, -1]),
        "holds -2": lambda: lmx.ridge("mpg ~ .", cars, -2),
        "l1_ratio must": lambda: lmx.lasso("mpg ~ .", cars, l1_ratio=2),
        "one or the other": lambda: lmx.lasso("mpg ~ .", cars, 1, bounds=1),
        "each of the 10 columns": lambda: lmx.lasso("mpg ~ .", cars, penalty_factor=[1, 2]),
        "from 0 to 10": lambda: lmx.pcr("mpg ~ .", cars, [11]),
        "free intercept": lambda: lmx.lasso("mpg ~ 0 + .", cars),
        "constant": lambda: lmx.lasso("mpg ~ .", cars.assign(mpg=0.1)),
        "each of the 32 rows": lambda: lmx.lasso(cars.to_numpy(), [1, 2]),
        "infinite": lambda: lmx.lasso(cars.to_numpy() + [np.inf, *[0] * 10], cars.mpg),
    }
    for message, attempt in cases.items():
        with pytest.raises(lmx.LmxError, match=message):
            attempt()


AWKWARD = {
    "independent": lambda z, rng: z,
    "wandering": lambda z, rng: np.cumsum(z, axis=1),
    "repeated": lambda z, rng: z[:, rng.integers(0, z.shape[1] // 10, z.shape[1])],
    "rare": lambda z, rng: 1.0 * (z > 1.5),
    "of low rank": lambda z, rng: z[:, :8] @ rng.normal(size=(8, z.shape[1])),
    "mostly constant": lambda z, rng: np.where(np.arange(z.shape[1]) < 20, z, 1.0),
}


@pytest.mark.parametrize("n, p", [(40, 600), (150, 60)])
def test_the_exact_path_needs_no_iterations_on_awkward_columns(n, p):
    """With a single iteration allowed, only the walk, and its screening of columns, can meet the conditions."""
    rng, grid = np.random.default_rng(0), np.r_[1e3, np.geomspace(1, 1e-6, 98), 0]
    for name, make in AWKWARD.items():
        x, factors = make(rng.normal(size=(n, p)), rng), rng.uniform(0.5, 2, p)
        y = x[:, :5].sum(1) + rng.normal(size=n)
        coef = lmx.lasso(x, y, grid, penalty_factor=factors, standardize=False, max_iter=1).coef.to_numpy()
        beta, bounds = coef[:, 1:], grid[:, None] * factors
        correlation = (y - coef[:, :1] - beta @ x.T) @ x / n
        miss = np.where(beta != 0, np.abs(correlation - np.sign(beta) * bounds), np.abs(correlation) - bounds)
        assert miss.max() < 1e-9 * x.std(0).max() * y.std(), name


def test_the_screened_walk_uses_no_more_columns_than_the_rows_allow():
    """Once they span the rows, only rounding makes another want in. Random walks have much of it."""
    for seed in range(20):
        rng = np.random.default_rng(seed)
        x = np.cumsum(rng.normal(size=(40, 600)), axis=1)
        y = x[:, :5].sum(1) + rng.normal(size=40)
        grid = np.r_[np.geomspace(1e3, 1e-6, 99), 0]
        coef = lmx.lasso(x, y, grid, standardize=False, max_iter=1, tol=1e-5).coef.to_numpy()
        assert np.count_nonzero(coef, axis=1).max() == 40
        close(coef[-1, 0] + x @ coef[-1, 1:], y, 0, 1e-5)
