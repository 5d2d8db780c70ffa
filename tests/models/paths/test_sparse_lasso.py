"""A sparse X takes conjugate gradients, and the same X made dense takes other solvers."""

import numpy as np
import pytest
from conftest import close
from scipy import sparse

import lmx


def columns(kind, rng):
    values, is_filled = rng.normal(size=(80, 30)), rng.uniform(size=(80, 30)) < 0.3
    if kind == "correlated":
        return (0.3 * values + rng.normal(size=(80, 1))) * is_filled[:, :1]
    return is_filled * (1.0 if kind == "indicators" else values)


def response(family, eta, rng):
    if family == "poisson":
        return rng.poisson(np.exp(np.clip(eta, -2, 2)))
    return eta + rng.normal(size=len(eta)) if family == "gaussian" else 1 * (eta > rng.logistic(size=len(eta)))


@pytest.mark.parametrize(
    ("kind", "family", "options"),
    [
        ("plain", "gaussian", {"lower": -0.1, "upper": 0.2}),
        ("plain", "poisson", {"l1_ratio": 0.5, "lower": 0}),
        ("indicators", "binomial", {"penalty_factor": np.append(0, np.linspace(0.5, 2, 29))}),
        ("correlated", "gaussian", {"weights": np.linspace(0.2, 3, 80)}),
        ("correlated", "binomial", {"standardize": False}),
    ],
)
def test_a_path_and_its_folds_equal_the_dense_ones_with_the_same_zeros(kind, family, options):
    rng = np.random.default_rng(1)
    x = columns(kind, rng)
    y, grid = response(family, x[:, :4] @ [1, -1, 1, -0.5], rng), [0.1, 0.03, 0.01]
    thin, dense = (lmx.lasso(each, y, grid, family=family, tol=1e-13, **options) for each in (sparse.csr_array(x), x))
    assert thin.converged.all() and (thin.coef == 0).equals(dense.coef == 0)
    close(thin.coef, dense.coef, 1e-5, 1e-6)
    close(*(lmx.cross_validate(path, np.arange(80) % 3).table for path in (thin, dense)), 1e-5)


def test_a_column_that_a_fold_leaves_empty_stays_out_of_its_fit():
    """Its slope there is exactly zero, which has no sign."""
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(24, 60)) * (rng.uniform(size=(24, 60)) < 0.05), np.arange(24) % 2
    paths = (lmx.lasso(each, y, [0.1], 0.5, family="binomial", tol=1e-13) for each in (sparse.csr_array(x), x))
    close(*(lmx.cross_validate(path, np.arange(24) // 2).table for path in paths), 1e-5)


@pytest.mark.parametrize("form", [sparse.csr_array, np.asarray])
def test_a_large_mean_moves_only_the_intercept(form):
    rng = np.random.default_rng(2)
    x = columns("plain", rng)
    y = np.round(64 * response("gaussian", x[:, 0], rng)) / 64  # so that adding the mean rounds nothing
    near, far = (lmx.lasso(form(x), y + mean, [0.1, 0.01], upper=0.5, tol=1e-12) for mean in (0, 1e9))
    assert far.converged.all()
    close(far.coef - 1e9 * np.eye(31)[0], near.coef, 1e-6, 1e-6)
