import numpy as np
import pytest
from conftest import close, reference
from dense import Dense, structured_data
from scipy import optimize, stats

import lmx

RISE = stats.chi2.ppf(0.95, 1)


def test_intervals_match_lme4(slopes):
    close(lmx.profile(slopes).confint(), reference("inference")["profile"], 2e-4, 1e-4)


def test_a_variance_on_its_boundary_has_the_closed_form_interval():
    data = lmx.datasets.load("Dyestuff2")
    lower, upper = lmx.profile(lmx.lmer("Yield ~ (1 | Batch)", data)).confint().loc["sd(Intercept|Batch)"]
    between, within = lmx.anova(lmx.lm("Yield ~ Batch", data)).sum_sq

    def deviance(sd):
        def at(v):
            return 24 * np.log(v) + within / v + 6 * np.log(v + 5 * sd**2) + between / (v + 5 * sd**2)

        return optimize.minimize_scalar(at, bounds=(1, 100)).fun

    assert lower == 0
    close(deviance(upper) - deviance(0), RISE, 1e-5)


def test_a_correlation_that_the_data_cannot_bound_spans_its_range():
    fit = lmx.lmer("distance ~ age + (age | Subject)", lmx.datasets.load("Orthodont"))
    limits = lmx.profile(fit).confint()
    assert limits.upper["cor(Intercept,age|Subject)"] == 1 and -1 <= limits.lower["cor(Intercept,age|Subject)"] < -0.8
    assert limits.lower["sd(Intercept|Subject)"] == 0


def test_ends_match_a_dense_constrained_fit():
    data = structured_data(3, 100)
    fit = lmx.lmer("y ~ x + (x + z | mid)", data, reml=False, weights="w")
    dense, limits = Dense(fit, data, "w"), lmx.profile(fit).confint()

    def natural(p):
        covariance = dense.covariances(p[:-1])[0]
        sd = np.sqrt(np.diag(covariance))
        return {"sd(x|mid)": sd[1], "cor(Intercept,z|mid)": covariance[0, 2] / sd[0] / sd[2]}

    def deviance(p):
        v = np.exp(2 * p[-1]) * dense.marginal([dense.covariances(p[:-1])[0] / np.exp(2 * p[-1])])
        e = dense.y - dense.x @ np.linalg.solve(
            dense.x.T @ np.linalg.solve(v, dense.x), dense.x.T @ np.linalg.solve(v, dense.y)
        )
        return np.linalg.slogdet(2 * np.pi * v)[1] + e @ np.linalg.solve(v, e)

    start = np.append(
        np.linalg.cholesky(fit.ranef_cov["mid"] + 0.01 * np.eye(3))[np.tril_indices(3)], np.log(fit.sigma)
    )
    for name in natural(start):
        for end in limits.loc[name]:
            held = {"type": "eq", "fun": lambda p, name=name, end=end: natural(p)[name] - np.clip(end, -0.9999, None)}
            # Near a correlation of ±1, whether SLSQP arrives from a given start depends on rounding.
            tries = [
                optimize.minimize(
                    deviance, start * scale, bounds=[(-6, 6)] * 7, constraints=held, options={"maxiter": 300}
                )
                for scale in ((1, 0.9, 1.1) if abs(end) == 1 else (1,))
            ]
            rise = min(found.fun for found in tries if abs(held["fun"](found.x)) < 1e-4) + 2 * fit.loglik
            assert rise < RISE if abs(end) == 1 else rise == pytest.approx(RISE, abs=2e-3)


def test_a_linear_models_ends_are_likelihood_ratio_tests():
    data = lmx.datasets.load("cars")
    fit = lmx.lm("dist ~ speed", data)
    profile = lmx.profile(fit)
    for slope in profile.confint().loc["speed"]:
        close(2 * (fit.loglik - lmx.lm("dist ~ 1", data, offset=slope * data.speed).loglik), RISE, 1e-5)
    for sigma in profile.confint().loc["sigma"]:
        close(2 * (fit.loglik - stats.norm.logpdf(fit.residuals, scale=sigma).sum()), RISE, 1e-5)
    close(profile.curves(3, 0.95).loc["speed"].zeta.iloc[[0, 2]], [-np.sqrt(RISE), np.sqrt(RISE)], 1e-5)
