import itertools

import numpy as np
import pandas as pd
import pytest
from conftest import close, reference
from scipy import stats

import lmx
from lmx.datasets import load

R = reference("structures")
GAPPY = load("Orthodont").loc[lambda data: (data.index + 1) % 7 != 3]
CYCLE = "follicles ~ sin(2 * pi * Time) + cos(2 * pi * Time)"
MODELS = {
    "weighted": (lambda: lmx.lm("distance ~ age + Sex", GAPPY, weights="age"), "Subject"),
    "counts": (lambda: lmx.glm("y ~ lbase + trt + V4", load("epil"), "poisson"), "subject"),
    "binary": (lambda: lmx.glm("use ~ age + urban", load("Contraception"), "binomial"), "district"),
    "serial": (lambda: lmx.gls(CYCLE, load("Ovary"), correlation=lmx.AR1("Mare")), None),
    "slopes": (lambda: lmx.lmer("Reaction ~ Days + I(Days^2) + (Days | Subject)", load("sleepstudy")[14:]), None),
    "both": (lambda: lmx.lmer(CYCLE + " + (1 | Mare)", load("Ovary"), correlation=lmx.AR1()), "Mare"),
}


@pytest.mark.parametrize("name", MODELS)
def test_errors_df_and_joint_tests_equal_clubsandwichs(name):
    make, cluster = MODELS[name]
    fit, expected = make(), R["robust"][name]
    robust, precision = lmx.robust(fit, cluster), 1e-3 if name in ("slopes", "both", "serial") else 1e-6
    close(robust.table()[["se", "df"]], expected["table"], precision)
    test = lmx.hypothesis(robust, np.eye(fit.rank)[1:3])
    close([test.statistic, test.den_df], expected["joint"], precision)
    close(lmx.robust(robust, cluster, "CR1").se, expected["plain"], precision)
    assert type(robust) is type(fit) and "CR2" in repr(robust) and "CR2" in lmx.anova(robust).heading
    close(robust.fitted, fit.fitted)


def test_every_test_and_mean_uses_the_robust_covariance():
    fit = lmx.robust(lmx.lm("distance ~ age + Sex", GAPPY), "Subject")
    row = fit.table().iloc[2]
    close(lmx.emmeans(fit, "Sex").pairs()[["se", "df"]].iloc[0], row[["se", "df"]])
    close(lmx.anova(fit, 2).loc["Sex", ["statistic", "den_df"]], [row.statistic**2, row.df])
    close(fit.predict({"age": [0], "Sex": ["Female"]}, "confidence")[["lower", "upper"]], fit.confint()[:1])
    with pytest.raises(lmx.LmxError, match="its own df"):
        fit.table(ddf="kenward-roger")


def test_a_dummy_for_each_cluster_and_one_treated_cluster():
    fit = lmx.robust(lmx.lm("distance ~ age + Subject", GAPPY), "Subject")
    close(fit.table().loc[["age"], ["se", "df"]], R["dummies"])
    with pytest.warns(lmx.LmxWarning, match=r"treated rests on a single cluster.*df"):
        lmx.robust(lmx.lm("distance ~ age + treated", GAPPY.assign(treated=1.0 * (GAPPY.Subject == "M01"))), "Subject")
    with pytest.raises(lmx.LmxError, match="cut across the groups of 'Subject'"):
        lmx.robust(MODELS["slopes"][0](), "Days")


def test_the_wild_test_lists_all_signs_as_a_loop_of_fits_does():
    data = GAPPY[GAPPY.Subject.isin(GAPPY.Subject.unique()[13:20])]
    null, codes = lmx.lm("distance ~ age", data), pd.factorize(data.Subject)[0]

    def statistic(y):
        fit = lmx.lm("y ~ age + Sex", data.assign(y=y))
        return lmx.robust(fit, "Subject", "CR1").table().statistic.iloc[2] ** 2

    patterns = itertools.product([-1, 1], repeat=7)
    expected = np.sort([statistic(null.fitted + null.residuals * np.array(signs)[codes]) for signs in patterns])
    test = lmx.wild_cluster_test(lmx.lm("distance ~ age + Sex", data), [0, 0, 1], "Subject")
    close(np.sort(test.draws), expected)
    assert test.exact and test.p_value == np.mean(expected >= statistic(data.distance) - 1e-9)
    fine = lmx.wild_cluster_test(lmx.lm("distance ~ age + Sex", data), [0, 0, 1], "Subject", 999, 0, weights="webb")
    assert fine.draws.round(9).nunique() > 900


@pytest.mark.parametrize(
    ("fitter", "formula", "options"),
    [
        (lmx.lm, "distance ~ age + Sex", {"weights": "age"}),
        (lmx.glm, "distance ~ age + Sex", {"family": "gamma"}),
        (lmx.lmer, "distance ~ age + Sex + (1 | Subject)", {}),
        (lmx.gls, "distance ~ age + Sex", {"correlation": lmx.AR1("Subject", "age")}),
    ],
)
def test_a_case_bootstrap_refits_whole_clusters_as_new_ones(fitter, formula, options):
    boot = lmx.bootstrap(fitter(formula, GAPPY, **options), 2, seed=5, cluster="Subject")
    key, subjects = (
        np.random.SeedSequence(5).generate_state(2, np.uint32),
        [rows for _, rows in GAPPY.groupby("Subject")],
    )
    drawn = np.random.default_rng([*key, 1]).integers(27, size=27)
    resample = pd.concat([subjects[at].assign(Subject=copy) for copy, at in enumerate(drawn)], ignore_index=True)
    single = fitter(formula, resample, **options)
    close(
        [*boot.draws.loc[1][:3], boot.draws.sigma[1], boot.loglik[1]], [*single.coef, single.sigma, single.loglik], 1e-5
    )


def test_a_wild_bootstrap_has_the_spread_of_the_plain_sandwich():
    fit = lmx.lm("distance ~ age + Sex", GAPPY)
    close(
        lmx.bootstrap(fit, 8000, 0, "wild", cluster="Subject").draws.std()[:3],
        lmx.robust(fit, "Subject", "CR0").se,
        0.04,
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Intercept has only")
def test_robust_tests_hold_their_level_with_few_unequal_clusters():
    rng, cluster = np.random.default_rng(0), np.repeat(np.arange(12), [3, 4, 5, 5, 6, 8, 8, 10, 12, 15, 20, 30])
    rejected = np.zeros(2)
    for trial in range(1000):
        data = {"y": rng.normal(size=12)[cluster] + rng.normal(size=len(cluster)), "x": cluster % 2, "g": cluster}
        fit = lmx.lm("y ~ x", data)
        p_values = lmx.robust(fit, "g").table().p_value["x"], lmx.wild_cluster_test(fit, "x", "g", 399, trial).p_value
        rejected += np.array(p_values) <= 0.05
    assert np.all((stats.binom.ppf(1e-3, 1000, 0.05) < rejected) & (rejected < stats.binom.isf(1e-4, 1000, 0.05)))


def test_a_robust_covariance_changes_no_sum_of_squares_or_diagnostic():
    """With three clusters it is singular, so nothing that inverts it would survive."""
    data = load("Machines").assign(x=np.sin(np.arange(54)), z=np.cos(np.arange(54)), site=np.arange(54) // 3 % 6 // 2)
    fit = lmx.lmer("score ~ Machine + x + z + (1 | site)", data)
    with pytest.warns(lmx.LmxWarning, match="few clusters"):
        robust = lmx.robust(fit, kind="CR1")
    close(lmx.vif(robust), lmx.vif(fit))
    close(lmx.influence(robust, "site"), lmx.influence(fit, "site"))
    close(lmx.anova(robust, 3).sum_sq, lmx.anova(fit, 3).sum_sq)


@pytest.mark.parametrize("kind", ["HC3", "CR2"])
def test_robust_contrasts_split_the_sum_of_squares(kind):
    data = load("Machines")
    plain = lmx.lm("score ~ Machine", data)
    fit = lmx.robust(plain, "Worker") if kind == "CR2" else lmx.lm("score ~ Machine", data, cov=kind)
    means, between = lmx.emmeans(fit, "Machine"), 53 * data.groupby("Machine").score.transform("mean").var()
    assert means.orthogonal("poly")
    close([means.sums_of_squares("poly").sum_sq.sum(), means.joint_test().sum_sq.iloc[0]], [between, between])
    close(means.joint_test().statistic.iloc[0], lmx.anova(fit, 2).statistic.iloc[0])


def test_a_wild_bootstrap_of_means_is_the_same_whatever_the_fits_covariance():
    data = pd.DataFrame({"f": ["a"] * 90 + ["b"] * 30})
    data["y"] = np.random.default_rng(0).normal(size=120) * np.where(data.f == "b", 5, 1)
    plain, robust = (lmx.bootstrap(lmx.lm("y ~ f", data, cov=cov), 2000, 1, "wild") for cov in ("classical", "HC3"))
    columns, means = ["lower", "upper", "p_value"], lmx.emmeans(robust, "f")
    close(means.table[columns], lmx.emmeans(plain, "f").table[columns])
    close(means.joint_test().p_value, lmx.emmeans(plain, "f").joint_test().p_value)
    close(robust.predict({"f": ["a", "b"]}), plain.predict({"f": ["a", "b"]}))
    close(means.table.upper - means.table.lower, 4 * data.groupby("f").y.sem(), 0.15)
