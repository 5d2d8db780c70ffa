"""The sparse elimination, against the dense one on data small enough for both."""

import jax
import numpy as np
import pandas as pd
import pytest
from conftest import close

import lmx
from lmx.formula._build import build_design
from lmx.models.mixed import _model

FORMULA = "y ~ year + x + (year | pupil) + (1 | teacher) + (1 | school)"


def pupils(schools):
    rng, count = np.random.default_rng(0), 20 * schools
    year, pupil = np.divmod(np.arange(4 * count), count)
    moves = (rng.uniform(size=(4, count)) < 0.05).cumsum(0).ravel()
    school = (pupil // 20 + moves) % schools
    teacher = 8 * school + 2 * year + rng.integers(2, size=len(year))
    x, y = rng.normal(size=(2, len(year)))
    y += x + rng.normal(size=count)[pupil] + 0.4 * year * rng.normal(size=count)[pupil]
    y += rng.normal(size=8 * schools)[teacher] + rng.normal(size=schools)[school]
    return pd.DataFrame({"y": y, "x": x, "year": year, "pupil": pupil, "teacher": teacher, "school": school})


def test_the_plan_is_sparse_only_where_many_groups_seldom_meet():
    def is_sparse(data):
        design = build_design(FORMULA, data, None, None, None)
        return _model.is_sparse_crossing(design.groupings)

    large = pupils(100)
    mingled = pd.concat([large] * 10).assign(teacher=np.random.default_rng(0).integers(800, size=10 * len(large)))
    assert is_sparse(large) and not is_sparse(pupils(10))
    assert not is_sparse(mingled)


@pytest.mark.slow
@pytest.mark.parametrize("reml", [True, False])
def test_everything_agrees_with_the_dense_elimination(reml, monkeypatch):
    data = pupils(12).assign(w=lambda data: 1.0 + data.pupil % 3)
    dense = lmx.lmer(FORMULA, data, reml=reml, weights="w")
    monkeypatch.setattr(_model, "is_sparse_crossing", lambda groupings: True)
    sparse = lmx.lmer(FORMULA, data, reml=reml, weights="w")
    assert type(sparse) is not type(dense)
    close(sparse.loglik, dense.loglik, 0, 1e-6)
    close(sparse.table(), dense.table(), 1e-3, 1e-6)
    if reml:
        close(sparse.table(ddf="kenward-roger"), dense.table(ddf="kenward-roger"), 1e-3, 1e-6)
    theta, design, response, constant = sparse.kernel_arguments()
    with jax.enable_x64():
        criterion, _ = jax.jit(lmx.kernels.mixed_criterion)(theta[:, None], design, response)
    close(np.asarray(criterion)[0] + constant, -2 * dense.loglik, 0, 1e-5)
    close(sparse.varcomp, dense.varcomp, 1e-3, 1e-5)
    for group in ("pupil", "teacher", "school"):
        close(sparse.ranef[group], dense.ranef[group], 0, 1e-4)
        close(sparse.ranef_se[group], dense.ranef_se[group], 1e-3)
    close(*(fit.predict(data[:5], interval="confidence") for fit in (sparse, dense)), 1e-3)
    responses = lmx.simulate(dense, 3, seed=0)
    close(*(lmx.refit(fit, responses).draws for fit in (sparse, dense)), 1e-3, 1e-3)
