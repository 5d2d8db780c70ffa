"""A small job draws and reduces on NumPy. Its answers are those of the compiled sources, and of plain loops."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from conftest import close
from dense import structured_data
from scipy import optimize, special

import lmx
from lmx.inference._roots import find_roots
from lmx.kernels.sampling._random import uniforms
from lmx.models.paths._solvers import LassoSolver
from lmx.runtime._batches import Options


def test_numpy_and_jax_make_the_same_uniforms():
    rng = np.random.default_rng(0)
    key, replicates, slots = (rng.integers(2**32, size=size, dtype=np.uint32) for size in (2, 7, 50))
    replicates[:2] = 0, 2**32 - 1
    with jax.enable_x64():
        compiled = jax.jit(uniforms, static_argnums=3)(key, replicates, slots, float)
    np.testing.assert_array_equal(uniforms(key, replicates, slots, float), compiled)


@pytest.mark.slow
def test_the_host_and_the_compiled_sources_give_the_same_replicates(slopes, monkeypatch):
    data = structured_data(3)
    mixed, line = lmx.lmer("y ~ x + (x | a) + (1 | mid) + (1 | b)", data, weights="w"), lmx.lm("y ~ x + f", data)

    def replicates():
        draws = [lmx.bootstrap(fit, 20, seed=1).draws for fit in (slopes, mixed, line)]
        draws += [lmx.bootstrap(line, 20, seed=1, method=method).draws for method in ("residual", "wild")]
        draws.append(lmx.bootstrap(mixed, 20, seed=1, effects="hold").draws)
        return [*draws, lmx.simulate(mixed, 20, seed=1), lmx.refit(slopes, lmx.simulate(slopes, 20, seed=2)).draws]

    on_host = replicates()
    monkeypatch.setattr(Options, "draws_on_host", lambda self, numbers: False)
    for one, other in zip(on_host, replicates(), strict=True):
        close(one, other, 1e-4, 1e-4, missing=True)


@pytest.mark.parametrize("seed", range(5))
def test_the_host_and_the_compiled_walk_give_the_same_lasso_path(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(30, 16)) + 3 * rng.normal(size=(30, 1))  # so alike that columns also leave
    x[:, 15] = 2.5
    y, factors = x[:, :4] @ [3, -2, 1, -1] + rng.normal(size=30), rng.uniform(0.5, 2, 16)
    monkeypatch.delattr(LassoSolver, "_closed")  # nothing mends a wrong path
    on_host = lmx.lasso(x, y, penalty_factor=factors).coef
    monkeypatch.setattr(Options, "suits_host", lambda self, work: False)
    close(on_host, lmx.lasso(x, y, penalty_factor=factors).coef, 1e-8, 1e-10)


@pytest.mark.parametrize("null_weights", [None, "w"])
def test_ratios_of_pooled_groups_equal_a_loop_of_fits(sleep, null_weights):
    # Ten subjects are alike, seven lack a day, and one has a single row: two pools and a rest.
    subject = pd.factorize(sleep.Subject)[0]
    data = sleep[(subject < 10) | ((subject < 17) & (sleep.Days != 4)) | (sleep.Days == 9)]
    data = data.assign(w=1 + data.Days / 9)

    def fits(data):
        null = lmx.lmer("Reaction ~ 1 + (1 | Subject)", data, reml=False, weights=null_weights)
        return null, lmx.lmer("Reaction ~ Days + (Days | Subject)", data, reml=False, weights="w")

    null, larger = fits(data)
    with warnings.catch_warnings(action="ignore", category=lmx.LmxWarning):  # other weights are not nested
        draws = lmx.bootstrap_lrt(null, larger, 6, seed=3).draws
    for number, y in lmx.simulate(null, 6, seed=3).items():
        small, large = fits(data.assign(Reaction=y))
        close(draws[number], 2 * (large.loglik - small.loglik), 0, 1e-6)


def test_a_small_job_split_in_parts_keeps_every_digit(slopes, sleep):
    null = lmx.lmer("Reaction ~ Days + (1 | Subject)", sleep)
    for run in (
        lambda n, start: lmx.bootstrap(slopes, n, seed=0, start=start).draws,
        lambda n, start: lmx.bootstrap_lrt(null, slopes, n, seed=0, start=start).draws,
    ):
        close(pd.concat([run(37, 0), run(23, 37)]), run(60, 0), 1e-13, 1e-13, missing=True)


def test_roots_agree_with_brents_method():
    targets = np.array([1e-9, 0.025, 0.5, 0.999, 2.0, np.nan])
    found = find_roots(lambda x, at: special.ndtr(x) - targets[at], (np.full(6, 9.0), np.full(6, -8.0)))
    expected = [optimize.brentq(lambda x, p=p: special.ndtr(x) - p, -8, 9, xtol=1e-14) for p in targets[:4]]
    close(found, [*expected, np.nan, np.nan], 1e-10, 1e-12, missing=True)
    close(find_roots(lambda x, _: np.where(x < 0.3, -1.0, 1.0), (0, 1)), [0.3], 1e-12)
    close(find_roots(lambda x, _: x - 1, (0, 1)), [1.0], 0, 0)
