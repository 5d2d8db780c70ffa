import numpy as np
import pandas as pd
import pytest
from conftest import close, reference
from dense import structured_data
from scipy import stats

import lmx

OVARY = lmx.datasets.load("Ovary").assign(visit=lambda d: d.groupby("Mare").cumcount()).drop([2, 3, 39, 99])
GROWTH = lmx.datasets.load("Orthodont").drop([1, 49])
CYCLE, LINE = "follicles ~ Time + I(Time^2)", "distance ~ age + Sex"
MODELS = {
    "ar1_gaps": (CYCLE, OVARY, {"correlation": lmx.AR1("Mare", "visit")}),
    "continuous": (CYCLE, OVARY, {"correlation": lmx.AR1("Mare", "Time"), "reml": False}),
    "ar1_power": (LINE, GROWTH, {"correlation": lmx.AR1("Subject", "age"), "variance": lmx.VarPower("age")}),
    "symmetric": (LINE, GROWTH, {"correlation": lmx.CompoundSymmetry("Subject"), "variance": lmx.VarPower("age")}),
}


@pytest.mark.parametrize("name", MODELS)
def test_matches_nlme_in_any_row_order(name):
    (formula, data, options), r = MODELS[name], reference("checking")[name]
    fit = lmx.gls(formula, data.sample(frac=1, random_state=0), **options)
    close(fit.loglik, r["likelihood"][0], 0, 1e-6)
    close([fit.aic, fit.sigma], r["likelihood"][1:], 1e-4)
    close(fit.table()[["estimate", "se"]], r["table"], 1e-4)
    close(fit.varcomp.estimate[:-1], r["errors"], 1e-4, 1e-5)
    close(lmx.anova(fit, 1).statistic, r["sequential"], 1e-3)
    if name != "symmetric":  # nlme takes another root of that matrix
        close(fit.normalized_residuals.sort_index()[:6], r["normalized"], 1e-3)


def test_compound_symmetry_is_the_random_intercept_model():
    fit, mixed = (
        lmx.gls(LINE, GROWTH, correlation=lmx.CompoundSymmetry("Subject")),
        lmx.lmer(LINE + " + (1 | Subject)", GROWTH),
    )
    close([fit.loglik, fit.varcomp.estimate["rho"]], [mixed.loglik, mixed.icc], 1e-7)
    close(fit.table(), mixed.table(), 1e-5)
    close(lmx.profile(fit).confint()[:3], lmx.profile(mixed).confint()[:3], 1e-5)


@pytest.mark.parametrize("order", [1, -1])
def test_separate_variances_give_each_mean_49_df_and_welchs_test(order):
    y = np.random.default_rng(0).normal(size=(3, 50)) * [[1], [5], [0.01]]
    data = pd.DataFrame({"y": y.ravel(), "g": np.repeat(list("abc"), 50)})[::order]
    fit = lmx.gls("y ~ g", data, variance=lmx.VarByGroup("g"))
    means, sd = lmx.emmeans(fit, "g"), y.std(1, ddof=1)
    close(means.table.df, [49, 49, 49], 1e-6)
    close(means.pairs("none").p_value.iloc[0], stats.ttest_ind(y[0], y[1], equal_var=False).pvalue, 1e-6)
    close(fit.varcomp, np.c_[[*sd[1:] / sd[0], sd[0]], [*sd[1:] / sd[0] / 7, sd[0] / 98**0.5]], 1e-6)
    close(fit.predict({"g": ["b"]}, interval="prediction").se, sd[1] * np.sqrt(51 / 50), 1e-6)
    close(
        lmx.compare(lmx.lm("y ~ g", data), fit).statistic.iloc[1], 150 * np.log(np.mean(sd**2)) - 100 * np.log(sd).sum()
    )


def test_a_known_matrix_gives_aitkens_estimator():
    data, rng = lmx.datasets.load("cars").astype(float), np.random.default_rng(1)
    data.loc[7, "dist"] = np.nan
    v = np.cov(rng.normal(size=(50, 200)))
    fit, kept = lmx.gls("dist ~ speed", data, v=v, reml=False), data.dist.notna()
    white = np.linalg.solve(np.linalg.cholesky(v[kept][:, kept]), data[kept].assign(one=1))
    close(fit.table(), lmx.lm("y ~ 0 + one + x", dict(zip(["x", "y", "one"], white.T, strict=True))).table())
    close(fit.loglik, stats.multivariate_normal(fit.fitted, fit.sigma**2 * v[kept][:, kept]).logpdf(data.dist[kept]))
    close(lmx.bootstrap(fit, 4000, seed=0).draws.std()[:2], fit.se * np.sqrt(47 / 49), 0.05)


@pytest.mark.parametrize("name", ["ar1_power", "symmetric"])
def test_simulation_refits_and_the_bootstrap(name):
    formula, data, options = MODELS[name]
    fit = lmx.gls(formula, data, **options)
    correlation, power, sigma = fit.varcomp.estimate
    age, same = data.age.to_numpy(), data.Subject.to_numpy()[:, None] == data.Subject.to_numpy()
    c = same * correlation ** (np.abs(age[:, None] - age) if name == "ar1_power" else 1 - np.eye(len(age)))
    y = lmx.simulate(fit, 20_000, seed=0)
    close(np.cov(y / (sigma * age**power)[:, None]), c, atol=0.05)
    batch = lmx.refit(fit, y.iloc[:, :3])
    for column in range(3):
        single = lmx.gls(formula, data.assign(distance=y[column]), **options)
        close([batch.loglik[column], *batch.draws.loc[column]], [single.loglik, *single._estimates()], 1e-4, 1e-5)
    boot = lmx.bootstrap(fit, 2000, seed=1)
    assert (boot.status == "ok").all()
    close(boot.draws.std()[:5], [*fit.se, *fit.varcomp.se[:2]], 0.12)


def test_the_profile_of_phi_is_a_likelihood_ratio_test():
    data = OVARY[:60]
    fit = lmx.gls(CYCLE, data, correlation=lmx.AR1(), reml=False)
    for phi in lmx.profile(fit).confint().loc["phi"]:
        held = lmx.gls(CYCLE, data, v=phi ** np.abs(np.arange(60)[:, None] - np.arange(60)), reml=False)
        close(2 * (fit.loglik - held.loglik), stats.chi2.ppf(0.95, 1), 1e-5)


def test_negative_correlations():
    noise = np.random.default_rng(2).normal(size=2001)
    data = {"y": noise[1:] - noise[:-1], "pair": np.arange(2000) // 2}
    for structure in (lmx.AR1(), lmx.CompoundSymmetry("pair")):
        close(lmx.gls("y ~ 1", data, correlation=structure).varcomp.estimate.iloc[0], -0.5, atol=0.05)


def test_bad_requests_are_refused():
    n = len(GROWTH)
    cases = {
        "wrong size": {"v": np.eye(5)},
        "not symmetric": {"v": np.tri(n)},
        "not positive definite": {"v": np.ones((n, n))},
        "age = 8 is repeated": {"correlation": lmx.AR1("Sex", "age")},
        "no column 'Subjct'": {"correlation": lmx.AR1("Subjct")},
        "correlation must be": {"correlation": "AR1"},
        "never zero": {"variance": lmx.VarPower("zero")},
        "without correlation": {"v": np.eye(n), "correlation": lmx.AR1()},
    }
    for message, options in cases.items():
        with pytest.raises(lmx.LmxError, match=message):
            lmx.gls(LINE, GROWTH.assign(zero=GROWTH.age - 8), **options)


def test_bic_under_reml_is_nlmes():
    fit = lmx.gls("distance ~ age * Sex", lmx.datasets.load("Orthodont"), correlation=lmx.AR1("Subject"))
    close(fit.bic, 472.4538, 1e-6)


def serial_model(reml=True):
    """An AR(1) fit with a variance for each level, and its errors' covariance as a function of the parameters."""
    data = structured_data(5, 90).sort_values("mid", kind="stable", ignore_index=True)
    fit = lmx.gls("y ~ x", data, correlation=lmx.AR1("mid"), variance=lmx.VarByGroup("f"), weights="w", reml=reml)
    apart, together = abs(data.index.values - data.index.values[:, None]), data.mid.values == data.mid.values[:, None]

    def covariance(phi, ratio, sigma):
        sd = sigma * np.where(data.f == "q", ratio, 1) / np.sqrt(data.w.to_numpy())
        return together * phi**apart * np.outer(sd, sd)

    return data, fit, np.c_[np.ones(90), data.x], covariance


def test_row_statistics_equal_deletion_at_fixed_correlations():
    data, fit, x, covariance = serial_model()
    v, y, rows = covariance(*fit.varcomp.estimate[:2], 1), data.y.to_numpy(), lmx.influence(fit)
    close(lmx.hat_matrix(fit) @ y, fit.fitted)
    close(rows.leverage, np.diag(lmx.hat_matrix(fit)))
    for i in (0, 17, 89):
        kept = data.index != i
        inverse = np.linalg.inv(v[kept][:, kept])
        unscaled = np.linalg.inv(x[kept].T @ inverse @ x[kept])
        beta = unscaled @ x[kept].T @ inverse @ y[kept]
        errors, moved = y[kept] - x[kept] @ beta, fit.coef - beta
        variance = errors @ inverse @ errors / 87
        close(rows.cooks_distance[i], moved @ np.linalg.solve(fit.vcov, moved) / 2)
        close(rows.covratio[i], np.linalg.det(variance * unscaled) / np.linalg.det(fit.vcov))
        close(rows.dffits[i], x[i] @ moved / np.sqrt(variance * x[i] @ fit.vcov @ x[i]) * fit.sigma)
        close(lmx.dfbetas(fit).loc[i], moved / fit.se * fit.sigma / np.sqrt(variance))


def test_whole_groups_are_held_out_and_deleted():
    data, fit, _, _ = serial_model()
    folds = lmx.cross_validate(fit, 3, seed=0).folds[0]
    assert (folds.groupby(data.mid).nunique() == 1).all()
    with pytest.raises(lmx.LmxError, match="split rows whose errors are correlated"):
        lmx.cross_validate(fit, 3, groups="b")
    rest = data[data.mid != 4]
    without = lmx.gls("y ~ x", rest, correlation=lmx.AR1("mid"), variance=lmx.VarByGroup("f"), weights="w")
    close(lmx.influence(fit, groups="mid").loc[4].iloc[1:], [*without.coef, *without.varcomp.estimate], 1e-4)


def test_kenward_roger_under_compound_symmetry_is_that_of_a_random_intercept():
    data = structured_data(1, 70)
    fit, mixed = (
        lmx.gls("y ~ x + f", data, correlation=lmx.CompoundSymmetry("mid")),
        lmx.lmer("y ~ x + f + (1 | mid)", data),
    )
    close(fit.table(ddf="kenward-roger"), mixed.table(ddf="kenward-roger"), 1e-5)
    close(fit.vcov_kenward_roger, mixed.vcov_kenward_roger, 1e-5)


def test_kenward_roger_matches_the_papers_first_order_formula():
    _, fit, x, covariance = serial_model()
    at = fit.varcomp.estimate.to_numpy()
    parts = [(covariance(*at + step) - covariance(*at - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    inverse, phi = np.linalg.inv(covariance(*at)), fit.vcov.to_numpy()
    vx = inverse @ x
    p = inverse - vx @ phi @ vx.T
    w = np.linalg.inv([[np.trace(p @ a @ p @ b) / 2 for a in parts] for b in parts])
    middle = sum(w[i, j] * vx.T @ a @ p @ b @ vx for i, a in enumerate(parts) for j, b in enumerate(parts))
    close(fit.vcov_kenward_roger, phi + 2 * phi @ middle @ phi, 1e-6)
