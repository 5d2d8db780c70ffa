"""A kind of random term that exists in this file alone, and whose factor is not linear in its parameters.

Exchangeable effects of f within g, with a positive correlation, are the model (1 | g) + (1 | g:f).
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from conftest import close

import lmx
from lmx.kernels.algebra._arrays import namespace
from lmx.models.core._model import Parameters
from lmx.models.random._curved import CurvedTerm


class Exchangeable(CurvedTerm):
    """The second parameter is the log of the ratio of the correlation matrix's two eigenvalues."""

    is_sd = np.array([True, False])

    def names(self, effects, group):
        return [f"sd({group})", f"rho({group})"]

    @staticmethod
    def root_of(x, k):
        xp, mean = namespace(x), np.full((k, k, 1), 1 / k)
        return x[0] * (np.eye(k)[..., None] - mean + xp.exp(x[1] / 2) * mean) / xp.sqrt(1 + xp.expm1(x[1]) / k)

    @staticmethod
    def reported(x, k):
        xp = namespace(x)
        return xp.stack([abs(x[0]), xp.expm1(x[1]) / (xp.expm1(x[1]) + k)])

    @staticmethod
    def parameters_of(reported, k):
        return np.stack([reported[0], np.log1p(k * reported[1] / (1 - reported[1]))])


def trial():
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"g": np.arange(360) // 12, "f": np.tile(list("abc"), 120), "x": rng.normal(size=360)})
    cell = 3 * data.g + np.arange(360) % 3
    eta = 0.5 * data.x + 0.7 * rng.normal(size=30)[data.g] + 0.5 * rng.normal(size=90)[cell]
    return data.assign(y=100 * (eta + rng.normal(size=360)), count=rng.poisson(np.exp(1 + eta)), t=np.arange(360) % 12)


DATA = trial()
MAKERS = {
    "dense": lambda terms: lmx.lmer(f"y ~ x + {terms}", DATA),
    "sparse": lambda terms: lmx.lmer(f"y ~ x + {terms}", DATA, variance=lmx.VarExp("x")),
    "glmer": lambda terms: lmx.glmer(f"count ~ x + {terms}", DATA, "poisson"),
}


@pytest.fixture(scope="module", params=MAKERS)
def pair(request):
    model = MAKERS[request.param]("(0 + f | g)")._model
    groupings = tuple(replace(grouping, kinds=(Exchangeable,)) for grouping in model.design.groupings)
    curved = replace(model, design=replace(model.design, groupings=groupings)).fit()
    return curved, MAKERS[request.param]("(1 | g) + (1 | g:f)")


def as_exchangeable(values):
    between, within = values["sd(Intercept|g)"] ** 2, values["sd(Intercept|g:f)"] ** 2
    return np.array([np.sqrt(between + within), between / (between + within)])


def test_it_fits_and_predicts_as_its_linear_twin(pair):
    curved, twin = pair
    assert curved.converged and "Corr" in str(curved)
    close(curved.loglik, twin.loglik)
    close(curved.table(), twin.table(), 1e-4, missing=True)
    close(curved.varcomp.estimate[:2], as_exchangeable(twin.varcomp.estimate), 1e-5)
    close(curved.predict(interval="confidence"), twin.predict(interval="confidence"), 1e-4, 1e-4)
    close(curved._model.fit_at(Parameters(curved.coef, curved.varcomp.estimate)).loglik, curved.loglik)


def test_its_standard_errors_are_the_twins_by_the_delta_method(pair):
    curved, twin = pair
    by_hand = lmx.delta_method(twin, lambda e: (e["sd(Intercept|g)"] ** 2 + e["sd(Intercept|g:f)"] ** 2) ** 0.5)
    close(curved.varcomp.se.iloc[0], by_hand["se"].item(), 1e-4)


def test_its_refits_are_the_twins(pair):
    curved, twin = pair
    responses = lmx.simulate(twin, 3, seed=1)
    close(lmx.refit(curved, responses).draws.iloc[:, 2:4].T, as_exchangeable(lmx.refit(twin, responses).draws), 1e-3)


def test_its_bootstrap_centres_on_the_fit(pair):
    curved, _ = pair
    draws = lmx.bootstrap(curved, 200, seed=1).draws.iloc[:, 2:4]
    assert np.all(np.abs(draws.median() - curved.varcomp.estimate[:2]) < curved.varcomp.se[:2] / 2)
    close(draws.std(), curved.varcomp.se[:2], 0.25)


def test_what_needs_free_covariances_is_refused_by_name(pair):
    with pytest.raises(lmx.LmxError, match="profile needs unstructured random terms, not Exchangeable"):
        lmx.profile(pair[0]).confint()
