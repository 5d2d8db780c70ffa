"""The public solvers of `lmx.kernels`, each by itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import close
from sklearn.linear_model import ElasticNet, lars_path

from lmx import kernels

RNG = np.random.default_rng(4)
X = RNG.normal(size=(40, 1)) + RNG.normal(size=(40, 6))
Y = X[:, :2].sum(1) + RNG.normal(size=40)
GRAM = kernels.Gram((X.T @ X / 40)[None], (X.T @ Y / 40)[None], np.array([Y @ Y / 40]), np.mean(X**2, 0)[None])
LAMBDAS = np.array([1, 0.3, 0.05, 0.001])


@pytest.fixture(autouse=True)
def doubles():
    with jax.enable_x64():
        yield


def valley(x, centre):
    """Rosenbrock's, with its least value at (centre, centre²)."""
    return (centre - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2, x.sum(0)


def test_minimise_finds_each_lanes_own_optimum_whatever_its_neighbours():
    centres, guess = jnp.array([1.0, -0.5, 2.0]), jnp.eye(2)[..., None] / 100
    search, sums = kernels.minimise(valley, jnp.zeros((2, 3)), guess, centres, tolerance=1e-16, noise=0)
    alone, _ = kernels.minimise(valley, jnp.zeros((2, 1)), guess, centres[1:2], tolerance=1e-16, noise=0)
    assert search.done.all()
    close(search.x, [centres, centres**2], 1e-6)
    close(sums, search.x.sum(0))
    close(alone.x[:, 0], search.x[:, 1], 1e-12)


def test_minimise_claims_no_lane_that_ran_out_or_failed():
    guess = jnp.eye(2)[..., None] / 100
    assert not kernels.minimise(valley, jnp.zeros((2, 1)), guess, jnp.ones(1), iterations=3)[0].done.any()
    search, _ = kernels.minimise(valley, jnp.zeros((2, 2)), guess, jnp.array([1, jnp.nan]))
    assert search.done.tolist() == [True, False]


@pytest.mark.parametrize("ratio", [1.0, 0.5])
def test_the_duality_gap_bounds_the_shortfall_and_closes_at_the_optimum(ratio):
    def objective(beta):
        penalty = ratio * np.abs(beta).sum(1) + (1 - ratio) * np.sum(beta**2, 1) / 2
        return (np.mean((Y - beta @ X.T) ** 2, 1) / 2 + LAMBDAS * penalty) / (Y @ Y / 80)

    fits = (ElasticNet(each, l1_ratio=ratio, fit_intercept=False, tol=1e-14, max_iter=10**5) for each in LAMBDAS)
    best, penalty = np.array([fit.fit(X, Y).coef_ for fit in fits]), kernels.Penalty(LAMBDAS[None], np.ones(6), ratio)
    assert np.max(kernels.duality_gap(GRAM, penalty, best[None])) < 1e-10
    for size in (1e-4, 1e-2, 1):
        beta = best + size * np.random.default_rng(0).normal(size=best.shape)
        assert np.all(kernels.duality_gap(GRAM, penalty, beta[None])[0] >= objective(beta) - objective(best))


def test_the_homotopy_is_the_path_of_lars():
    columns, values = kernels.lasso_homotopy(GRAM, kernels.Penalty(LAMBDAS[None], np.ones(6), 1.0), 6)
    beta, (knots, _, corners) = np.zeros((4, 6)), lars_path(X, Y, method="lasso")
    np.put_along_axis(beta, np.asarray(columns[0]), values[0], 1)
    close(beta.T, [np.interp(LAMBDAS, knots[::-1], own[::-1]) for own in corners], 1e-8)
