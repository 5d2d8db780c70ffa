"""Every batched path returns, whatever the threads; and each change of method changes no number."""

import faulthandler
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from conftest import close
from dense import Dense

import lmx
from lmx.kernels.algebra import _stacks
from lmx.runtime import _compile, _threads

PATIENCE = 300


@pytest.fixture(autouse=True)
def deadline():
    """A hang inside XLA cannot be interrupted, so the process ends, with every thread's stack."""
    faulthandler.dump_traceback_later(PATIENCE, exit=True)
    yield
    faulthandler.cancel_dump_traceback_later()


def crossed(items, rows=400, subjects=150):
    rng = np.random.default_rng(0)
    s, i, x = rng.integers(subjects, size=rows), np.arange(rows) % items, rng.normal(size=rows)
    effects = [rng.normal(size=subjects)[s] + rng.normal(size=items)[i] for _ in range(2)]
    return pd.DataFrame({"s": s, "i": i, "x": x, "y": x + effects[0] + 0.6 * x * effects[1] + rng.normal(size=rows)})


def wide_table():
    return crossed(40).join(pd.DataFrame(np.random.default_rng(1).normal(size=(400, 40))).add_prefix("v"))


def sweep(fitter, rows, columns):
    x = np.random.default_rng(0).normal(size=(rows, columns))
    path = fitter(x, x[:, :3].sum(1))
    return lambda: [lmx.cross_validate(path, seed=0).table, lmx.bootstrap(path, 8, seed=0).draws]


def mixed_batches():
    fit = lmx.lmer("y ~ x + (1 | s) + (1 | i)", data := crossed(40))
    return lambda: [
        lmx.bootstrap(fit, 100, seed=1).draws,
        lmx.refit(fit, lmx.simulate(fit, 40, seed=0)).draws,
        lmx.bootstrap_lrt(lmx.lm("y ~ x", data), fit, 40, seed=0).draws,
        lmx.cross_validate(fit, 4, seed=0).table,
        lmx.influence(fit, groups=data.i % 4),
        lmx.step(fit).loglik,
        lmx.profile(fit).confint(),
        lmx.anova(fit, ddf="kenward-roger"),
        lmx.power.simulate(fit.formula, data, "x", {"x": 0.1}, 1, {"s": 1, "i": 1}, 40, seed=0).p_values,
    ]


def linear_batches():
    fit = lmx.lm("y ~ . - s - i", wide_table())

    def inverse(estimates):
        matrix = jnp.diag(estimates.coef**2 + 1)
        return jnp.linalg.inv(matrix)[0, 0] + jnp.linalg.eigvalsh(2 * matrix)[0]

    return lambda: [
        *(lmx.bootstrap(fit, 200, 0, method).draws for method in ("case", "wild", "residual")),
        lmx.bootstrap(fit, 200, 0, statistic=inverse).draws,
        lmx.cross_validate(fit, seed=0).table,
        lmx.step(fit, "forward").loglik,
        lmx.permutation_test(fit, "x", 200, seed=0).draws,
    ]


def gls_batches():
    fit = lmx.gls("y ~ . - s - i", wide_table(), correlation=lmx.AR1("i"))
    return lambda: [lmx.bootstrap(fit, 60, seed=0).draws, lmx.cross_validate(fit, 4, seed=0).table]


JOBS = {
    "mixed": mixed_batches,
    "linear": linear_batches,
    "gls": gls_batches,
    "wide ridge": lambda: sweep(lmx.ridge, 70, 300),
    "wide pcr": lambda: sweep(lmx.pcr, 70, 300),
    "tall ridge": lambda: sweep(lmx.ridge, 500, 300),
    "wide lasso": lambda: sweep(lmx.lasso, 70, 300),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", JOBS)
def test_every_batched_path_returns_with_more_callers_than_cores(name, monkeypatch):
    job = JOBS[name]()
    alone = job()
    monkeypatch.setattr(_threads, "_quota", lambda: 4)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: set(range(4)), raising=False)
    with ThreadPoolExecutor(3) as pool:
        for crowded in pool.map(lambda _: job(), range(3)):
            for actual, expected in zip(crowded, alone, strict=True):
                close(actual, expected, 1e-4, 1e-6, missing=True)


def test_a_program_with_batched_lapack_is_never_compiled():
    stack = np.tile(np.eye(3), (4, 1, 1))
    for kernel in (jnp.linalg.cholesky, jax.vmap(jnp.linalg.inv), lambda a: jnp.linalg.eigh(a[None])):
        with pytest.raises(AssertionError, match="batched LAPACK"):
            _compile.call(kernel, stack)


@pytest.mark.parametrize("size", [1, 2, 3, 32, 33, 160, 161, 320, 321])
def test_inverses_on_both_sides_of_each_change_of_method(size):
    root = np.random.default_rng(size).normal(size=(2, size, size + 5))
    stack = root @ root.mT
    for invert in (_stacks.invert, jax.vmap(_stacks.invert, -1, -1)):
        inverse, logdet = _compile.call(invert, np.moveaxis(stack, 0, -1), quick=True)
        close(np.moveaxis(inverse, -1, 0), np.linalg.inv(stack), 1e-7)
        close(logdet, np.linalg.slogdet(stack)[1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "items", "rows"),
    [
        *(("(1 | s) + (1 | i)", items, 400) for items in (32, 33, 62, 63)),  # sweeps or LAPACK; dense or sparse
        *(("(1 | s) + (1 | i)", items, 900) for items in (160, 161)),  # one leaf, or halves
        *(("(x | s) + (x | i)", items, 900) for items in (16, 17)),
    ],
)
def test_crossed_refits_on_both_sides_of_each_change_of_method(terms, items, rows):
    data = crossed(items, rows, subjects=max(150, rows // 4))
    fit = lmx.lmer(f"y ~ x + {terms}", data)
    responses = lmx.simulate(fit, 3, seed=0)
    batch = lmx.refit(fit, responses)
    close(batch.loglik, [lmx.lmer(fit.formula, data.assign(y=y)).loglik for _, y in responses.items()], 0, 1e-6)
    dense = Dense(fit, data)
    close(-2 * fit.loglik, dense.solve(dense.at_fit())[0])


@pytest.mark.parametrize("fitter", [lmx.lasso, lmx.ridge, lmx.lm])
@pytest.mark.parametrize(("rows", "columns", "folds"), [(20, 20, 4), (20, 21, 4), (130, 3, 64), (130, 3, 65)])
def test_folds_on_both_sides_of_each_change_of_method(fitter, rows, columns, folds):
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(rows, columns + 1))).add_prefix("v")
    labels, options = np.arange(rows) % folds, {} if fitter is lmx.lm else {"lambdas": [0.2]}
    formula = "v0 ~ v1 + v2" if fitter is lmx.lm else "v0 ~ ."
    predictions = lmx.cross_validate(fitter(formula, data, **options), labels).predictions
    for held in (labels == 0, labels == folds - 1):
        close(predictions[held], pd.DataFrame(fitter(formula, data[~held], **options).predict(data[held])), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("items", [40, 100, 500])
@pytest.mark.parametrize("effects", ["1", "x"])
def test_the_bootstrap_of_subjects_crossed_with_items(items, effects):
    fit = lmx.lmer(f"y ~ x + ({effects} | s) + ({effects} | i)", crossed(items, 15 * items + 1500, items + 110))
    boot = lmx.bootstrap(fit, 8, seed=0)
    assert (boot.status != "failed").all()
    close((boot.draws.mean()[fit.varcomp.index] - fit.varcomp.estimate) / fit.varcomp.se, 0, atol=1.5)
