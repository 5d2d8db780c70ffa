import numpy as np
import pytest
from conftest import close, reference
from scipy import sparse, special
from sklearn.linear_model import Lasso
from sklearn.utils.estimator_checks import check_estimator

import lmx

R = reference("generalised")
GRID = [0.2, 0.05, 0.01]


def test_binomial_and_poisson_paths_and_their_folds_equal_glmnets():
    epil, side = lmx.datasets.load("epil"), "lbase + lage + trt + V4"
    paths = {
        "net_binomial": lmx.lasso(f"I(y > 4) ~ {side}", epil, GRID, 0.5, family="binomial", tol=1e-13),
        "net_poisson": lmx.lasso(f"y ~ {side} + offset(log(period))", epil, GRID, family="poisson", tol=1e-13),
    }
    for name, path in paths.items():
        close(path.coef, R[name]["coef"], 1e-5, 1e-7)
        close(lmx.cross_validate(path, (epil.index + 1) % 3).table[["deviance", "se"]], R[name]["errors"], 1e-5)
        close(path.at(0.05).predict(epil[:3]), path.predict()[0.05][:3], 1e-6)
    close(np.exp(path.predict(scale="link")), path.predict())


@pytest.mark.parametrize(("n", "p", "is_sparse"), [(2000, 30, False), (60, 400, False), (300, 500, True)])
def test_a_logistic_path_meets_its_optimality_conditions(n, p, is_sparse):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, p)) * (rng.uniform(size=(n, p)) < 0.2) * np.geomspace(1, 100, p)
    y, factors = 1.0 * (x[:, :3].sum(1) > rng.logistic(size=n)), np.append(0, rng.uniform(0.5, 2, p - 1))
    path = lmx.lasso(sparse.csr_array(x) if is_sparse else x, y, family="binomial", penalty_factor=factors)
    assert path.nonzero.iloc[0] == 1 < path.nonzero.iloc[1] and path.converged.all()
    coef = path.coef.to_numpy()
    residuals = y - special.expit(coef[:, :1] + coef[:, 1:] @ x.T)
    slopes, penalties = residuals @ x / n / x.std(0), np.outer(path.lambdas, factors)
    misses = np.where(coef[:, 1:] != 0, np.abs(slopes - penalties * np.sign(coef[:, 1:])), np.abs(slopes) - penalties)
    assert misses.max() < 1e-5 and np.abs(residuals.mean(1)).max() < 1e-5


def test_a_sparse_matrix_gives_the_dense_answers_and_the_intercept_can_go():
    rng = np.random.default_rng(0)
    x = sparse.random_array((120, 40), density=0.15, rng=rng).tocsr()
    y, folds = 2 + x @ rng.normal(size=40) + rng.normal(size=120), np.arange(120) % 4
    thin, dense = (lmx.lasso(each, y, GRID, tol=1e-14) for each in (x, x.toarray()))
    close(thin.coef, dense.coef, 1e-5, 1e-6)
    close(thin.predict(x[:5]), dense.predict()[:5], 1e-5)
    close(lmx.cross_validate(thin, folds).table, lmx.cross_validate(dense, folds).table, 1e-5)
    close(lmx.bootstrap(thin, 5, seed=0).draws, lmx.bootstrap(dense, 5, seed=0).draws, 1e-4, 1e-4, missing=True)
    through_zero = lmx.lasso(x, y, [0.01], intercept=False, standardize=False, tol=1e-14).coef.iloc[0]
    close(through_zero, [0, *Lasso(0.01, fit_intercept=False, tol=1e-14).fit(x.toarray(), y).coef_], 1e-5, 1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_the_classifier_passes_scikit_learns_checks():
    reason = "Weights change the folds' errors, while repeated rows also change the folds."
    estimator = lmx.sklearn.LogisticLassoCV(lambdas=[0.1, 0.01], cv=3)
    check_estimator(estimator, expected_failed_checks={"check_sample_weight_equivalence_on_dense_data": reason})


@pytest.mark.parametrize("l1_ratio", [1.0, 0.5])
def test_a_tall_sparse_path_is_within_its_gap_of_the_dense_one(l1_ratio):
    rng = np.random.default_rng(5)
    x = sparse.random_array((800, 60), density=0.1, rng=rng, data_sampler=rng.standard_normal).tocsr()
    y, grid = x[:, :5] @ np.ones(5) + rng.normal(size=800), np.geomspace(0.3, 0.003, 8)

    def objective(path):
        coef = path.coef.to_numpy()
        loss = np.mean((y[:, None] - coef[:, 0] - x @ coef[:, 1:].T) ** 2, axis=0) / 2
        return loss + grid * np.sum(l1_ratio * np.abs(coef[:, 1:]) + (1 - l1_ratio) * coef[:, 1:] ** 2 / 2, axis=1)

    path = lmx.lasso(x, y, grid, l1_ratio, standardize=False, tol=1e-7)
    excess = objective(path) - objective(lmx.lasso(x.toarray(), y, grid, l1_ratio, standardize=False, tol=1e-14))
    assert path.converged.all() and np.all(excess / (y.var() / 2) <= path.gap + 1e-13)
