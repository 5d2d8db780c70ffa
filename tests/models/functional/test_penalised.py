"""The differentiable lasso and ridge, against the paths and differences of their own solutions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import close, python

import lmx
from lmx import functional as F


@pytest.fixture(autouse=True)
def doubles():
    with jax.enable_x64():
        yield


def problem(columns):
    rng = np.random.default_rng(columns)
    x = rng.normal(3, 1, (40, columns)) * rng.uniform(0.5, 5, columns)
    x[:, 3] = 7
    return x, x[:, :3] @ [1, -1, 0.5] + rng.normal(size=40), rng.uniform(0.5, 2, 40)


def joined(found):
    return jnp.concatenate([found.intercept[..., None], found.coef], axis=-1)


SOLVERS = {
    "lasso": (F.lasso, lmx.lasso, {}),
    "elastic net": (F.lasso, lmx.lasso, {"l1_ratio": 0.4}),
    "ridge": (F.ridge, lmx.ridge, {}),
}


@pytest.mark.parametrize("columns", [8, 90])
@pytest.mark.parametrize("name", SOLVERS)
def test_folds_and_penalties_equal_the_paths(name, columns):
    (x, y, weights), (pure, path, options), grid = problem(columns), SOLVERS[name], np.array([2.0, 0.3])
    folds = weights * (np.arange(40) % 2 == np.arange(2)[:, None])
    solve = jax.vmap(
        jax.vmap(lambda w, penalty: joined(pure(x, y, penalty, weights=w, **options)), (None, 0)), (0, None)
    )
    strict = {"tol": 1e-13} if pure is F.lasso else {}
    for found, w in zip(solve(folds, grid), folds, strict=True):
        kept = w > 0
        expected = path(x[kept], y[kept], grid, weights=w[kept], standardize=False, **options, **strict)
        close(found, expected.coef, 1e-5, 1e-5)


@pytest.mark.parametrize("columns", [8, 90])
@pytest.mark.parametrize("name", SOLVERS)
def test_derivatives_equal_differences(name, columns):
    (x, y, weights), (pure, _, options) = problem(columns), SOLVERS[name]

    def loss(arguments):
        return jnp.sin(joined(pure(*arguments[:3], weights=arguments[3], **options))).sum()

    point, rng = [x, y, np.array(0.3), weights], np.random.default_rng(0)
    for position, slope in enumerate(jax.grad(loss)(point)):
        step = 1e-6 * rng.normal(size=slope.shape)
        up, down = ([*point[:position], point[position] + sign * step, *point[position + 1 :]] for sign in (1, -1))
        close((slope * step).sum(), (loss(up) - loss(down)) / 2, 1e-4, 1e-12)


def test_copies_of_a_column_share_its_coefficient_and_impossible_arguments_give_nan():
    x, y, weights = problem(8)
    twice = F.lasso(np.hstack([x, x]), y, 0.3).coef
    close(twice[:8] + twice[8:], F.lasso(x, y, 0.3).coef, 1e-6, 1e-7)
    assert not F.lasso(x, y, 1e3).coef.any() and jax.grad(lambda level: F.lasso(x, y, level).intercept)(1e3) == 0
    for found in F.lasso(x, y, -1), F.lasso(x, y, 1, 2), F.lasso(x, y, 1, weights=weights - 1), F.ridge(x, y, -1):
        assert np.isnan(found.coef).all()
    with pytest.raises(lmx.LmxError, match="penalty must have the shape"):
        F.lasso(x, y, np.ones(3))


@pytest.mark.slow
def test_they_are_sharded_and_lower_for_cuda():
    code = """
import jax, numpy as np
from jax.sharding import Mesh, PartitionSpec as P
from lmx import functional as F
jax.config.update("jax_enable_x64", True)
x, grid = np.random.default_rng(0).normal(size=(30, 6)), np.array([0.01, 0.03, 0.1, 0.3])
for solve in F.lasso, F.ridge:
    batch = jax.vmap(jax.grad(lambda level: solve(x[:, 1:], x[:, 0], level).coef.sum()))
    sharded = jax.shard_map(batch, mesh=Mesh(np.array(jax.devices()), ("k",)), in_specs=P("k"), out_specs=P("k"))
    text = jax.export.export(jax.jit(batch), platforms=["cuda"])(grid).mlir_module()
    print(np.allclose(jax.jit(sharded)(grid), batch(grid)) and "callback" not in text)
"""
    assert python(code, XLA_FLAGS="--xla_force_host_platform_device_count=2").split() == ["True", "True"]
