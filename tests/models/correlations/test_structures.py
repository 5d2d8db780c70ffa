import functools
import pickle

import numpy as np
import pandas as pd
import pytest
from conftest import close, reference
from scipy import optimize, special, stats

import lmx
from lmx.datasets import load

R = reference("structures")
GROWTH = load("Orthodont").assign(visit=lambda data: (data.age - 6) // 2)
GAPPY = GROWTH[(GROWTH.index + 1) % 7 != 3]
CYCLE = "follicles ~ sin(2 * pi * Time) + cos(2 * pi * Time)"
FIELD = ["latitude", "longitude"]
MODELS = {
    "arma": (CYCLE, load("Ovary"), lmx.ARMA(2, 1, "Mare"), None),
    "average": ("distance ~ age", GAPPY, lmx.ARMA(0, 2, "Subject", "visit"), None),
    "toeplitz": ("distance ~ age", GAPPY, lmx.Toeplitz("Subject", "age"), None),
    "unstructured": ("distance ~ age", GAPPY, lmx.Unstructured("Subject", "age"), lmx.VarByGroup("age")),
    "gaussian": ("yield ~ latitude", load("Wheat2"), lmx.Gaussian(FIELD, nugget=True), None),
    "spherical": ("yield ~ variety", load("Wheat2"), lmx.Spherical(FIELD, nugget=True), None),
    "exponential": (CYCLE, load("Ovary"), lmx.Exponential("Time", "Mare"), lmx.VarExp("Time")),
    "serial": (CYCLE + " + (1 | Mare)", load("Ovary"), lmx.AR1(), None),
    "slopes": ("distance ~ age + (age | Subject)", GROWTH, None, [lmx.VarByGroup("Sex"), lmx.VarExp("age")]),
    "nested": ("yield ~ nitro + (1 | Block/Variety)", load("Oats"), lmx.AR1(), None),
}
QUICK = ("average", "unstructured", "serial")


def fit_to(name, data=None, **options):
    formula, own, correlation, variance = MODELS[name]
    fitter = lmx.lmer if "|" in formula else lmx.gls
    return fitter(formula, own if data is None else data, correlation=correlation, variance=variance, **options)


fitted = functools.cache(fit_to)


def cases(*names):
    return [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in names]


@pytest.mark.parametrize("name", cases(*MODELS))
def test_a_fit_equals_nlmes(name):
    fit, expected = fitted(name), R["fits"][name]
    assert fit.converged and fit.loglik > expected["loglik"] - 1e-8 and "Errors" in repr(fit)
    close([fit.loglik, fit.aic], [expected["loglik"], expected["aic"]], 0, 1e-4)
    close(fit.table()[["estimate", "se"]], expected["table"], 2e-3)
    close(fit.fitted[:6], expected["fitted"], 1e-3)
    if name not in ("toeplitz", "slopes"):  # nlme has the first as an autoregression
        values = fit.varcomp.estimate.filter(regex=r"^(phi|theta|cor\(\d|range|nugget)")
        close(values, np.atleast_1d(expected["correlation"]), 3e-3, 1e-3)
    if MODELS[name][1] is GAPPY:  # nlme sorts these subjects, and its own residuals then lack this identity
        close(np.sum(fit.normalized_residuals**2), fit.df_resid, 1e-6)
    elif name not in ("gaussian", "spherical"):
        close(fit.normalized_residuals[:6], expected["normalized"], 3e-3, 1e-3)


def dense_loglik(y, x, v):
    """By maximum likelihood, with the coefficients and the scale at their best."""
    root = np.linalg.cholesky(v)
    rss = np.linalg.lstsq(np.linalg.solve(root, x), np.linalg.solve(root, y))[1][0]
    return -np.log(np.diag(root)).sum() - len(y) * (1 + np.log(2 * np.pi * rss / len(y))) / 2


@pytest.mark.parametrize("smoothness", [pytest.param(1.0, marks=pytest.mark.slow), 2.5])
def test_materns_likelihood_is_that_of_bessels_function(smoothness):
    wheat = load("Wheat2")[:30]
    fit = lmx.gls("yield ~ 1", wheat, correlation=lmx.Matern(FIELD, nugget=True, smoothness=smoothness), reml=False)
    reach, nugget, _ = fit.varcomp.estimate
    h = np.linalg.norm(wheat[FIELD].to_numpy()[:, None] - wheat[FIELD].to_numpy(), axis=2) / reach + np.eye(30)
    near = 2 ** (1 - smoothness) * h**smoothness * special.kv(smoothness, h) / special.gamma(smoothness)
    close(fit.loglik, dense_loglik(wheat["yield"], np.ones((30, 1)), np.where(np.eye(30), 1, (1 - nugget) * near)))


@pytest.mark.parametrize("name", cases("average", "unstructured", "serial", "toeplitz", "slopes", "exponential"))
def test_batches_equal_loops_and_draws_have_the_fitted_covariance(name):
    fit, data = pickle.loads(pickle.dumps(fitted(name))), MODELS[name][1]
    responses, response = lmx.simulate(fit, 2000, seed=0), fit.formula.split()[0]
    boot = lmx.bootstrap(fit, 2000, seed=0)
    single = fit_to(name, data.assign(**{response: responses[1]}))
    close(boot.loglik[1], single.loglik, 0, 1e-6)
    close(boot.draws.loc[1], [*single.coef, *single.varcomp.estimate], 2e-3, 2e-3)
    close(boot.draws[fit.coef.index].std(), fit.se, 0.12)
    assert (boot.status == "failed").sum() <= 2


@pytest.mark.slow
@pytest.mark.parametrize("name", ["unstructured", "serial"])
def test_folds_equal_a_loop_and_shuffled_rows_change_nothing(name):
    fit, data = fitted(name), MODELS[name][1]
    labels = pd.factorize(data["Subject" if "Subject" in data else "Mare"])[0] % 3
    options = {"new_groups": "population"} if name == "serial" else {}
    expected = fit_to(name, data[labels != 0]).predict(data[labels == 0], **options)
    close(lmx.cross_validate(fit, labels).predictions[labels == 0].iloc[:, 0], expected, 1e-4)
    if name == "unstructured":
        close(fit_to(name, data.sample(frac=1, random_state=0)).table(), fit.table(), 1e-5)


def serial_covariance(sd, phi):
    ovary = load("Ovary")
    is_same = ovary.Mare.to_numpy()[:, None] == ovary.Mare.to_numpy()
    return is_same * (sd**2 + phi ** np.abs(np.subtract.outer(*[np.arange(len(ovary))] * 2)))


def test_deleting_a_row_of_a_serial_mixed_model_has_the_dense_effect():
    fit = fitted("serial")
    sd, phi, sigma = fit.varcomp.estimate
    v, x, y = serial_covariance(sd / sigma, phi), fit.model_matrix.to_numpy(), load("Ovary").follicles.to_numpy()
    precision, without = np.linalg.inv(v), np.linalg.inv(v[1:, 1:])
    change = fit.coef - np.linalg.solve(x[1:].T @ without @ x[1:], x[1:].T @ without @ y[1:])
    close(lmx.influence(fit).cooks_distance[0], change @ x.T @ precision @ x @ change / 3 / sigma**2, 1e-6)
    close(lmx.hat_matrix(fit) @ y, fit.fitted)
    close(lmx.influence(fit).leverage, np.diag(lmx.hat_matrix(fit)))


@pytest.mark.slow
def test_profiles_end_where_the_dense_likelihood_has_fallen_enough():
    fit, height = fit_to("toeplitz", reml=False), stats.chi2.ppf(0.95, 1)
    lags = np.abs(np.subtract.outer(*[GAPPY.visit.to_numpy()] * 2))
    is_same = GAPPY.Subject.to_numpy()[:, None] == GAPPY.Subject.to_numpy()
    for end in lmx.profile(fit).confint().loc["rho(4)"]:

        def fall(others, end=end):
            v = is_same * np.array([1, others[0], end, others[1]])[lags]
            is_possible = np.linalg.eigvalsh(v)[0] > 0
            return 2 * (fit.loglik - dense_loglik(GAPPY.distance, fit.model_matrix, v)) if is_possible else 1e3

        close(optimize.minimize(fall, [end, end], method="Nelder-Mead").fun, height, 1e-3)
    mixed = fit_to("serial", reml=False)
    end, y = lmx.profile(mixed).confint().upper["phi"], load("Ovary").follicles
    best = optimize.minimize_scalar(lambda sd: -dense_loglik(y, mixed.model_matrix, serial_covariance(sd, end)))
    close(2 * (mixed.loglik + best.fun), height, 1e-3)


def test_nested_structures_are_compared_and_others_are_not():
    structures = [lmx.AR1("Subject", "visit"), lmx.ARMA(0, 2, "Subject", "visit")]
    fits = [lmx.gls("distance ~ age", GAPPY, correlation=each) for each in structures] + [fitted("unstructured")]
    table = lmx.compare(*fits, reml=True)
    close(table.statistic, [np.nan, np.nan, 2 * (fits[2].loglik - fits[1].loglik)], missing=True)
    alone = lmx.gls(CYCLE, load("Ovary"), correlation=lmx.AR1("Mare"))
    close(lmx.drop1(fitted("serial"), random=True).statistic, 2 * (fitted("serial").loglik - alone.loglik))


def test_two_visits_give_the_paired_t_test():
    before = [0.7, -1.6, -0.2, -1.2, -0.1, 3.4, 3.7, 0.8, 0.0, 2.0]  # Cushny and Peebles, as in R's `sleep`
    after = [1.9, 0.8, 1.1, 0.1, -0.1, 4.4, 5.5, 1.6, 4.6, 3.4]
    data = {"extra": before + after, "drug": ["a"] * 10 + ["b"] * 10, "id": list(range(10)) * 2}
    fit, paired = lmx.mmrm("extra ~ drug", data, "id", "drug"), stats.ttest_rel(after, before)
    for ddf in ("satterthwaite", "kenward-roger"):
        close(fit.table(ddf=ddf).iloc[1][["statistic", "df", "p_value"]], [paired.statistic, 9, paired.pvalue], 1e-6)
    close(fit.visit_cov, np.cov(before, after), 1e-6)
    close(lmx.emmeans(fit, "drug", ddf="kenward-roger").table.se, stats.sem([before, after], axis=1), 1e-6)


@pytest.mark.parametrize("structure", ["ar1h", pytest.param("toep", marks=pytest.mark.slow), "csh"])
def test_the_covariance_by_visit_gives_the_fits_likelihood(structure):
    data = GAPPY[GAPPY.age != 12].assign(week=lambda rows: pd.Categorical(rows.visit, [1, 2, 3, 4]))
    fit = lmx.mmrm("distance ~ age", data, "Subject", "week", structure, reml=False)
    is_same = data.Subject.to_numpy()[:, None] == data.Subject.to_numpy()
    v = is_same * fit.visit_cov.loc[data.visit, data.visit].to_numpy()
    close(fit.loglik, dense_loglik(data.distance, fit.model_matrix, v))
    if structure == "ar1h":  # the visit that nobody attended still counts
        close(fit.visit_cor.loc[2, 4], fit.visit_cor.loc[1, 2] ** 2)


def test_visits_that_never_meet_are_named_and_the_rest_is_estimated():
    is_early = pd.factorize(GROWTH.Subject)[0] % 2 == 0
    data = GROWTH[np.where(is_early, GROWTH.age < 14, GROWTH.age > 8)]
    with pytest.warns(lmx.LmxWarning, match=r"Not estimable.*cor\(8,14\)"):
        fit = lmx.mmrm("distance ~ age", data, "Subject", "age", reml=False)
    assert fit.converged and fit.varcomp.se.isna().sum() == 1 and fit.n_parameters == 11
    is_same = data.Subject.to_numpy()[:, None] == data.Subject.to_numpy()
    v = is_same * fit.visit_cov.fillna(0).loc[data.age, data.age].to_numpy()
    close(fit.loglik, dense_loglik(data.distance, fit.model_matrix, v))


def test_structures_that_cannot_be_fitted_are_refused():
    twice, mixed = pd.concat([GROWTH, GROWTH[5:6]], ignore_index=True), "distance ~ age + (1 | Subject)"
    refusals = {
        "age = 10 is repeated.*Subject = M02. Check subject=": lambda: lmx.mmrm(
            "distance ~ age", twice, "Subject", "age", "cs"
        ),
        "not identified": lambda: lmx.lmer(mixed, GROWTH, correlation=lmx.CompoundSymmetry("Subject")),
        "cut across those of 'Subject'": lambda: lmx.lmer(mixed, GROWTH, correlation=lmx.AR1("Sex")),
        "multiples of 2": lambda: lmx.gls("distance ~ 1", GROWTH, correlation=lmx.ARMA(1, 1, "Subject", "age")),
        "needs nugget=True": lambda: lmx.gls("distance ~ 1", GROWTH, correlation=lmx.Exponential("age")),
        "at least 1": lambda: lmx.ARMA(0, 0),
        "lmer with an error structure": lambda: fitted("serial").table(ddf="kenward-roger"),
        "not lmer with an error structure": lambda: lmx.permutation_test(fitted("serial"), "x"),
    }
    for message, attempt in refusals.items():
        with pytest.raises(lmx.LmxError, match=message):
            attempt()


def test_checks_of_dependence_equal_rs():
    close(lmx.autocorrelation(fitted("serial"), max_lag=8).autocorrelation, R["acf"], 1e-3, 1e-4)
    plain = lmx.lm("distance ~ age", GAPPY)
    close(lmx.variogram(plain, "age", "Subject"), R["variogram"])
    result = lmx.sphericity(lmx.lm("distance ~ Sex", GROWTH), "Subject", "age")
    expected = np.array(R["sphericity"]["adjusted"])
    close([result.statistic, result.p_value], R["sphericity"]["test"], 1e-4)
    close([result.greenhouse_geisser, result.huynh_feldt], expected[0, [0, 2]])
    close(
        result.table[["statistic", "p_gg", "p_hf"]],
        np.column_stack([R["sphericity"]["f"], expected[:, [1, 3]]]),
        1e-6,
        0,
    )
    assert len(lmx.plots.autocorrelation(fitted("serial")).collections[0].get_segments()) == 15
    close(
        lmx.plots.variogram(plain, "age", group="Subject").collections[0].get_offsets(), np.array(R["variogram"])[:, :2]
    )


@pytest.mark.parametrize(("origin", "step"), [(20240100, 1), (2020, 1 / 365), (0, 1_209_600)])
def test_visits_keep_their_own_names_however_many_digits_tell_them_apart(origin, step):
    early = GROWTH.Subject.str[-1].astype(int) < 5
    data = GROWTH[GROWTH.visit != np.where(early, 1, 4)].assign(time=lambda data: origin + step * data.visit)
    with pytest.warns(lmx.LmxWarning, match="Not estimable"):
        long, short = (lmx.mmrm("distance ~ age", data, "Subject", visit) for visit in ("time", "visit"))
    assert long.varcomp.index.is_unique
    close(long.varcomp, short.varcomp, 1e-6, missing=True)


def test_long_lags_have_their_covariances():
    data = GROWTH.assign(seconds=1_209_600 * GROWTH.visit)
    long, short = (lmx.mmrm("distance ~ age", data, "Subject", visit, "toep") for visit in ("seconds", "visit"))
    close(long.visit_cov, short.visit_cov)
