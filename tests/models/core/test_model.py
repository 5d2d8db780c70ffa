"""A model without a search: fits at given parameters, and draws at parameters that differ by lane."""

import numpy as np
import pandas as pd
import pytest
from conftest import close
from kinds import DATA, KINDS, PLAIN, estimates, fitted
from scipy import stats

import lmx
from lmx.models.core._model import Parameters
from lmx.models.likelihood._draws import draw

KEY = np.array([1, 2], np.uint32)
QUICK = [*PLAIN, "lmer sparse", "lmer with AR(1)", "lmer with slopes", "glmer negative_binomial"]
MODELS = [
    pytest.param(name, marks=[] if name in QUICK else [pytest.mark.slow])
    for name, kind in KINDS.items()
    if not kind.is_path and not kind.cluster
]
X = np.column_stack([np.ones(180), DATA.x, DATA.f == "q", DATA.f == "r"])
SAME = {name: 1.0 * np.equal.outer(*[DATA[name].to_numpy()] * 2) for name in "gb"}
LAGS = np.abs(np.subtract.outer(*[DATA.t.to_numpy()] * 2))
# For some normal models: values of `varcomp`, the covariance of the random part, and that of the errors.
NORMAL = {
    "lmer": ([0.7, 1.3], 0.49 * SAME["g"], 1.69 * np.eye(180)),
    "lmer with weights": ([0.7, 1.3], 0.49 * SAME["g"], np.diag(1.69 / DATA.w)),
    "lmer crossed": ([0.7, 0.5, 1.3], 0.49 * SAME["g"] + 0.25 * SAME["b"], 1.69 * np.eye(180)),
    "lmer sparse": ([0.7, 0.5, 1.3], 0.49 * SAME["g"] + 0.25 * SAME["b"], 1.69 * np.eye(180)),
    "lmer with AR(1)": ([0.7, -0.4, 1.3], 0.49 * SAME["g"], 1.69 * SAME["g"] * (-0.4) ** LAGS),
    "mmrm": ([0.6, 1, 1, 1, 1, 1, 1.3], 0 * LAGS, 1.69 * SAME["g"] * 0.6**LAGS),
}
COEF = np.array([9.0, 1.0, 0.0, -0.5])


@pytest.mark.parametrize("name", MODELS)
def test_the_fit_at_the_estimates_is_the_fit(name):
    fit = fitted(name)
    again = fit._model.fit_at(Parameters(fit._coef, fit._variance_estimates))
    assert fit._model.varcomp_names == list(fit._variance_estimates.index)
    assert getattr(again, "converged", True)
    close(estimates(again), estimates(fit), 1e-7)
    close(again.table(), fit.table(), 1e-5, 1e-8)
    close(np.append(again.fitted, again.aic), np.append(fit.fitted, fit.aic), 1e-7, missing=True)


@pytest.mark.parametrize("name", NORMAL)
def test_elsewhere_it_has_the_normal_density_and_conditional_means(name):
    varcomp, random, errors = NORMAL[name]
    fit = lmx.update(fitted(name), reml=False) if "sparse" not in name else KINDS[name].fit(reml=False)
    with KINDS[name].route():
        given = fit._model.fit_at(Parameters(COEF, varcomp))
    assert type(given) is type(fit) and not given.converged
    close(estimates(given), [*COEF, *varcomp])
    close(given.loglik, stats.multivariate_normal(X @ COEF, random + errors).logpdf(DATA.y))
    close(given.fitted, X @ COEF + random @ np.linalg.solve(random + errors, DATA.y - X @ COEF))


def test_a_generalised_fit_elsewhere_has_the_integrated_density():
    model = KINDS["glmer poisson"].fit(nodes=25)._model
    given, effects = model.fit_at(Parameters(COEF / 10, [0.9])), np.linspace(-8, 8, 1601)
    logs = stats.poisson(np.exp((X @ COEF / 10)[:, None] + 0.9 * effects)).logpmf(DATA[["count"]].to_numpy())
    chances = np.trapezoid(np.exp(logs.reshape(30, 6, -1).sum(1)) * stats.norm.pdf(effects), effects)
    close(given.loglik, np.log(chances).sum(), 1e-7)
    assert not given.converged


@pytest.mark.parametrize("name", NORMAL)
def test_each_lane_is_drawn_at_its_own_parameters(name):
    (varcomp, random, errors), model, scales = NORMAL[name], fitted(name)._model, np.linspace(0.5, 5, 300)[:, None]
    is_sd = np.array([label.startswith(("sd(", "sigma")) for label in model.varcomp_names])
    lanes = Parameters(COEF * scales, np.where(is_sd, scales, 1) * varcomp)
    y = draw(model, lanes, KEY, np.arange(300))
    white = np.linalg.solve(np.linalg.cholesky(random + errors), (y / scales - X @ COEF).T)
    assert stats.kstest(white.ravel(), "norm").pvalue > 0.001
    assert abs(np.mean(white[1:] * white[:-1])) < 0.015
    close(draw(model, Parameters(lanes.coef[7], lanes.varcomp[7]), KEY, np.array([7]))[0], y[7])


def test_counts_are_drawn_at_each_lanes_own_shape():
    shapes = np.tile([0.5, 20.0], 100)[:, None]
    y = draw(fitted("glm negative_binomial")._model, Parameters([1.0, 0, 0, 0], shapes), KEY, np.arange(200))
    close([y[::2].var(), y[1::2].var()], np.e + np.e**2 / shapes[:2, 0], 0.08)


def test_labelled_parameters_are_matched_and_impossible_ones_refused():
    fit = fitted("lmer with AR(1)")
    model, varcomp = fit._model, fit.varcomp.estimate
    close(model.fit_at(Parameters(fit.coef[::-1], varcomp[::-1])).loglik, fit.loglik)
    for wrong, cause in [
        ([-1, 0.2, 1], "not negative"),
        ([1, 1.2, 1], "cannot have these values of phi"),
        ([1, 0.2, 0], "sigma positive"),
        ([1, 1], "a value for each"),
        (pd.Series({"sigma": 1}), "must have the labels"),
    ]:
        with pytest.raises(lmx.LmxError, match=cause):
            model.fit_at(Parameters(fit.coef, wrong))
