"""Lanes with missing rows, or with copies of clusters, against a fit of each table by itself."""

import numpy as np
import pandas as pd
import pytest
from conftest import close

import lmx
from lmx.models.core._drawing import resampled_counts
from lmx.models.likelihood import _given
from lmx.runtime._seeds import random_key


def visits():
    rng = np.random.default_rng(3)
    d = pd.DataFrame({"g": np.repeat(np.arange(16), 6), "time": np.tile([0, 1, 2, 3, 4, 5], 16)})
    d = d.assign(x=rng.normal(size=96), w=rng.uniform(0.5, 2, 96), place=d.time + rng.uniform(0, 0.6, 96))
    d = d.assign(half=2 * d.g + d.time // 3, item=2 * d.g + d.time % 2, kind=np.where(d.time % 2, "a", "b"))
    series = np.linalg.cholesky(0.6 ** np.abs(np.subtract.outer(range(6), range(6)))) @ rng.normal(size=(6, 16))
    d["y"] = 50 + d.x + series.T.ravel() + rng.normal(size=16)[d.g] * (1 + 0.3 * d.time) + rng.normal(size=32)[d.half]
    d["y"] += rng.normal(size=32)[d.item] * 0.7
    d["count"] = rng.poisson(np.exp(1 + 0.3 * d.x + 0.7 * rng.normal(size=16)[d.g] + 0.6 * rng.normal(size=96)))
    return d.drop([3, 20, 21, 50]).sample(frac=1, random_state=0).sort_values("time", kind="stable")


def gls(**options):
    return lambda d: lmx.gls("y ~ x + time", d, **options)


WITH_ERRORS = {
    "AR1": gls(correlation=lmx.AR1("g", "time"), weights="w"),
    "AR1 in row order": gls(correlation=lmx.AR1("g"), variance=lmx.VarByGroup("kind"), reml=False),
    "continuous AR1": gls(correlation=lmx.AR1("g", "place")),
    "ARMA": gls(correlation=lmx.ARMA(2, 0, "g", "time")),
    "compound symmetry": gls(correlation=lmx.CompoundSymmetry("g"), variance=lmx.VarExp("time")),
    "Toeplitz": gls(correlation=lmx.Toeplitz("half", "time")),
    "unstructured in row order": gls(correlation=lmx.Unstructured("half")),
    "spatial": gls(correlation=lmx.Exponential("place", "g")),
    "variances alone": gls(variance=lmx.VarExp("time")),
    "lmer with AR1": lambda d: lmx.lmer("y ~ x + (1 | g)", d, correlation=lmx.AR1("g"), variance=lmx.VarExp("time")),
}
MIXED = {
    "slopes": lambda d: lmx.lmer("y ~ x + (time | g)", d, weights="w"),
    "nested and crossed": lambda d: lmx.lmer("y ~ x + (1 | g) + (1 | half) + (1 | item)", d, reml=False),
    "negative binomial": lambda d: lmx.glmer("count ~ x + (1 | g)", d, "negative_binomial"),
    "quadrature": lambda d: lmx.glmer("count ~ x + (1 | g)", d, "poisson", nodes=5),
}
QUICK = ("AR1 in row order", "slopes")


def cases(kinds):
    return [
        pytest.param(make, id=name, marks=() if name in QUICK else pytest.mark.slow) for name, make in kinds.items()
    ]


def estimates(fit):
    return [*fit.coef, *fit.varcomp.estimate]


@pytest.fixture
def in_lanes_only(monkeypatch):
    monkeypatch.setattr(_given, "try_refit", None)


@pytest.mark.parametrize("make", cases(WITH_ERRORS | MIXED))
def test_a_resample_of_clusters_is_the_fit_of_their_copies(make, in_lanes_only):
    d = visits()
    boot = lmx.bootstrap(make(d), 3, seed=5, cluster="g")
    standard_errors = (boot.draws - boot.estimate).to_numpy()[:, : boot._pivots.shape[1]] / boot._pivots
    for number, counts in enumerate(resampled_counts(random_key(5), np.arange(3), np.arange(16))):
        copies = [d[d.g == g] for g in np.repeat(np.arange(16), counts)]
        own = make(
            pd.concat([c.assign(g=i, half=c.half + 100 * i, item=c.item + 100 * i) for i, c in enumerate(copies)])
        )
        close(boot.draws.iloc[number], estimates(own), 1e-3, 1e-3)
        close(boot.loglik.iloc[number], own.loglik, 0, 1e-6)
        close(standard_errors[number], own.se, 1e-3)


@pytest.mark.parametrize("make", cases(WITH_ERRORS))
def test_a_response_with_missing_is_the_fit_of_the_rows_that_it_has(make, in_lanes_only):
    d = visits()
    fit = make(d)
    responses = lmx.simulate(fit, 3, seed=1).mask(np.random.default_rng(0).random((len(d), 3)) < 0.15)
    responses.loc[d.g == 2, 0] = np.nan
    refits = lmx.refit(fit, responses)
    tests = refits.tests("x")
    for name, y in responses.items():
        own = make(d.assign(y=y))
        close(refits.draws.loc[name], estimates(own), 1e-3, 1e-3)
        close(refits.loglik[name], own.loglik, 0, 1e-6)
        close(tests.loc[name, ["se", "df"]], own.table().loc["x", ["se", "df"]], 1e-3)


def test_gaps_that_leave_a_pair_of_visits_unseen_leave_its_correlation_unknown():
    d = visits().query("time < 3")
    fit = lmx.gls("y ~ x", d, correlation=lmx.Unstructured("g", "time"))
    draws = lmx.refit(fit, d[["y"]].mask(pd.DataFrame({"y": d.time == 2 * (d.g % 2)}))).draws.iloc[0]
    assert draws.index[draws.isna()].tolist() == ["cor(0,2)"]
