import numpy as np
import pandas as pd
import pytest
from conftest import close, reference
from scipy import special, stats

import lmx
from lmx.datasets import load
from lmx.kernels.algebra._gamma import log_gamma, log_rising

R = reference("generalised")
HERDS = "cbind(incidence, size - incidence) ~ period"


@pytest.mark.parametrize("case", R["glm"], ids=lambda case: f"{case['family']} {case['link']}")
def test_a_fit_equals_rs(case):
    data = load(case["data"])
    fit = lmx.glm(case["formula"], data, case["family"], case["link"], case["weights"])
    assert fit.converged and case["family"] in repr(fit)
    close(fit.table()[["estimate", "se", "statistic"]], np.array(case["table"])[:, :3], 1e-6)
    close(fit.table().p_value, np.array(case["table"])[:, 3], 1e-4, 1e-300)
    close([fit.deviance, fit.dispersion, fit.loglik, fit.aic], case["scores"], 1e-6, missing=True)
    close(np.column_stack([fit.deviance_residuals, fit.pearson_residuals, fit.residuals])[:6], case["residuals"], 1e-5)
    close(fit.predict(data[:3], "confidence", scale="link")[["fit", "se"]], case["predicted"], 1e-6)
    influence, expected = lmx.influence(fit)[:6], pd.DataFrame(case["influence"], columns=lmx.influence(fit).columns)
    if case["shape"]:
        close(fit.varcomp.loc["shape"], case["shape"], 1e-5)
        influence, expected = (table.drop(columns="studentized") for table in (influence, expected))  # R rescales it
    close(influence, expected, 1e-5)
    close(lmx.dfbetas(fit)[:6], case["dfbetas"], 1e-5, 1e-9)
    close(np.diag(lmx.hat_matrix(fit))[:6], expected.leverage, 1e-5)


def test_special_functions_keep_their_digits():
    x, y = np.geomspace(1e-6, 1e9, 40), np.arange(60.0)
    close(log_gamma(x), special.gammaln(x), 1e-13, 1e-13)
    for step in (0, 1e-12, 1e-4, 0.3, 50):
        close(log_rising(y, np.float64(step)), np.append(0, np.log1p(y[:-1] * step).cumsum()), 1e-12, 1e-12)


def test_every_form_of_a_binomial_response_gives_one_fit():
    herds = load("cbpp")
    fit = lmx.glm(HERDS, herds, "binomial")
    shares = lmx.glm("I(incidence / size) ~ period", herds, "binomial", weights="size")
    close([*shares.coef, shares.loglik], [*fit.coef, fit.loglik])
    cows = herds.loc[herds.index.repeat(herds["size"])]
    is_ill = (cows.groupby(level=0).cumcount() < cows.incidence).to_numpy()
    for y in (is_ill, 1 * is_ill, np.where(is_ill, "yes", "no"), pd.Categorical.from_codes(1 * is_ill, ["z", "a"])):
        close(lmx.glm("y ~ period", {"y": y, "period": cows.period.to_numpy()}, "binomial").table(), fit.table(), 1e-7)
    with_empty = pd.concat([herds, herds[:1].assign(incidence=0, size=0)], ignore_index=True)
    assert lmx.glm(HERDS, with_empty, "binomial").loglik == pytest.approx(fit.loglik)


@pytest.mark.parametrize(
    ("family", "value", "message"),
    [
        ("poisson", -1, "-1 in row c.*negative"),
        ("negative_binomial", 0.5, "row c.*whole number"),
        ("binomial", 2, "row c.*between 0 and 1"),
        ("binomial", 0.5, "row c.*whole successes"),
        ("gamma", 0, "row c.*positive"),
    ],
)
def test_an_impossible_response_is_refused_by_row(family, value, message):
    with pytest.raises(lmx.LmxError, match=message):
        lmx.glm("y ~ 1", pd.DataFrame({"y": [1, 1, value, 1]}, list("abcd")), family)


def test_what_makes_no_sense_is_refused_by_name():
    quine = load("quine")
    fit, quasi = (lmx.glm("Days ~ Age", quine, family) for family in ("poisson", "quasipoisson"))
    refusals = {
        "boxcox needs a fit from lm, lmer, gls or mmrm, not glm": lambda: lmx.boxcox(fit),
        "levene needs": lambda: lmx.levene(fit),
        "normal errors": lambda: fit.table(ddf="kenward-roger"),
        "link must be one of": lambda: lmx.glm("Days ~ Age", quine, "poisson", "logit"),
        "Use glmer": lambda: lmx.glm("Days ~ (1 | Age)", quine, "poisson"),
        "two levels, but it has 4": lambda: lmx.glm("Age ~ Days", quine, "binomial"),
        "no distribution to draw from": lambda: lmx.simulate(quasi),
        "no AIC": lambda: lmx.step(quasi),
        "gaussian, poisson": lambda: lmx.compare(fit, lmx.lm("Days ~ Age", quine)),
        "different measures": lambda: lmx.cross_validate([fit, lmx.lm("Days ~ Age", quine)]),
        "no sums of squares": lambda: lmx.emmeans(fit, "Age").sums_of_squares("poly"),
        "no ratios": lambda: (
            lmx.emmeans(lmx.glm("Days ~ Age", quine, "poisson", "sqrt"), "Age").back_transform().pairs()
        ),
    }
    for message, attempt in refusals.items():
        with pytest.raises(lmx.LmxError, match=message):
            attempt()


def test_separation_names_its_term_and_spares_the_rest():
    herds = load("cbpp")
    herds.loc[herds.period == "p3", "incidence"] = 0
    with pytest.warns(lmx.LmxWarning, match=r"Separation in period.*so period\[T.p3\] has no finite"):
        fit = lmx.glm(HERDS, herds, "binomial")
    assert not fit.converged and "Separation" in repr(fit)
    rest = lmx.glm(HERDS, herds[herds.period != "p3"], "binomial")
    close(fit.table().loc[rest.coef.index], rest.table(), 1e-6)
    lower, upper = lmx.profile(fit).confint().loc["period[T.p3]"]
    held = lmx.glm(
        f"{HERDS[:-6]} I(period == 'p2') + I(period == 'p4')", herds, "binomial", offset=upper * (herds.period == "p3")
    )
    assert lower == -np.inf and 2 * (fit.loglik - held.loglik) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-4)
    with pytest.warns(lmx.LmxWarning, match="Separation in x"):
        lmx.glm("y ~ x", {"x": np.arange(8.0), "y": np.arange(8) > 3}, "binomial")
    assert lmx.glm("y ~ x", {"x": [-300, 0, 1, 2, 3, 4, 200], "y": [0, 0, 1, 0, 1, 1, 1]}, "binomial").converged


def test_a_bootstrap_counts_separated_replicates_and_keeps_their_side():
    fit = lmx.glm("y ~ f", {"y": [5, 7, 6, 1, 0, 1], "f": list("aaabbb")}, "poisson")
    boot, responses = lmx.bootstrap(fit, 400, seed=0), lmx.simulate(fit, 400, seed=0)
    is_empty = (responses[3:] == 0).all()
    assert is_empty.sum() > 30 and ((boot.status == "separated") == is_empty).all()
    assert (boot.draws.iloc[:, 1].isna() == is_empty).all() and f"{is_empty.sum()} separated" in repr(boot)
    close(boot.draws.Intercept, np.log(responses[:3].mean()), 1e-4)
    assert boot.confint().iloc[1].lower == -np.inf


def test_counts_without_overdispersion_reach_the_poisson_limit():
    data = {"y": [3, 4, 3, 5, 4, 4, 3, 5], "x": np.arange(8.0)}
    fit = lmx.glm("y ~ x", data, "negative_binomial")
    assert fit.converged and fit.varcomp.estimate["shape"] == np.inf and "Poisson fit" in repr(fit)
    close(fit.table(), lmx.glm("y ~ x", data, "poisson").table())
    assert lmx.profile(fit).confint().upper["shape"] == np.inf


def test_tests_and_means_equal_rs():
    quine, formula = load("quine"), "Days ~ Eth * Age + Sex"
    fit, quasi = (lmx.glm(formula, quine, family) for family in ("poisson", "quasipoisson"))
    for kind, expected in enumerate(R["ratios"], start=1):
        close(lmx.anova(fit, kind, test="lrt")[["statistic", "df"]], expected, 1e-7)
    close(lmx.anova(fit, 2), R["wald"], 1e-5, 1e-300)
    close(lmx.anova(quasi, 2, test="lrt")[["statistic", "df", "p_value"]], R["quasi"]["anova"], 1e-6)
    close(lmx.drop1(quasi).loc[["Eth:Age"], ["statistic", "p_value"]], R["quasi"]["f"], 1e-6)
    odds = lmx.glm(HERDS, load("cbpp"), "binomial")
    ratios = lmx.emmeans(odds, "period").back_transform().pairs()
    close(ratios[["estimate", "se", "lower", "upper", "p_value"]], R["odds_ratios"], 1e-4)
    close(lmx.profile(odds).confint(), R["profile"], 1e-3)
    chosen = lmx.step(lmx.glm("Days ~ (Eth + Sex + Lrn)^2", quine, "negative_binomial"))
    assert set(chosen.formula.split(" ~ ")[1].split(" + ")) == set(np.atleast_1d(R["stepped"]))


@pytest.mark.parametrize(
    ("family", "mean", "size"),
    [("poisson", 0.7, 1), ("poisson", 300, 1), ("poisson", 1e6, 1), ("binomial", 0.9, 12), ("binomial", 0.3, 10**6)],
)
def test_draws_have_the_familys_distribution(family, mean, size):
    data = {"y": np.full(10, round(mean * size)), "size": np.full(10, size), "eta": np.full(10, np.log(mean))}
    formula = "cbind(y, size - y)" if family == "binomial" else "y"
    fit = lmx.glm(f"{formula} ~ 0 + offset(eta)", data, family, "log")
    draws = lmx.simulate(fit, 5000, seed=0).to_numpy().ravel()
    truth = stats.poisson(mean) if family == "poisson" else stats.binom(size, mean)
    spread = truth.cdf(draws - 1) + np.random.default_rng(0).uniform(size=len(draws)) * truth.pmf(draws)
    assert stats.kstest(spread, "uniform").pvalue > 1e-3


def test_gamma_and_negative_binomial_draws_have_their_shapes():
    rng = np.random.default_rng(0)
    gamma = lmx.glm("y ~ 1", {"y": rng.gamma(0.3, size=30)}, "gamma", "log")
    scaled = lmx.simulate(gamma, 1000, seed=0).to_numpy().ravel() / gamma.fitted[0] / gamma.dispersion
    assert stats.kstest(scaled, stats.gamma(1 / gamma.dispersion).cdf).pvalue > 1e-3
    counts = lmx.glm("y ~ 1", {"y": rng.negative_binomial(0.4, 0.1, size=30)}, "negative_binomial")
    shape, draws = counts.varcomp.estimate["shape"], lmx.simulate(counts, 1000, seed=0).to_numpy().ravel()
    truth = stats.nbinom(shape, shape / (shape + counts.fitted[0]))
    close([np.mean(draws <= k) for k in range(20)], truth.cdf(range(20)), 0, 0.01)
    limits = counts.predict({"x": [0]}, "prediction", 0.9).iloc[0]
    assert limits.lower == 0 and truth.ppf(0.95) <= limits.upper <= 1.3 * truth.ppf(0.95)


@pytest.mark.parametrize(("family", "link"), [("gaussian", "log"), ("gamma", "inverse"), ("negative_binomial", "log")])
def test_refits_equal_a_loop_whatever_the_level_and_gaps_of_a_response(family, link):
    trees = load("trees").assign(y=lambda data: np.round(data.Volume * (1.5 + np.sin(data.index))))
    fit = lmx.glm("y ~ Height", trees, family, link)
    responses = pd.DataFrame({"far": trees.y[::-1].to_numpy() * 1e5, "gaps": trees.y.where(trees.index % 4 > 0)})
    batch = lmx.refit(fit, responses.assign(none=np.nan))
    assert batch.status.tolist() == ["ok", "ok", "failed"]
    for name, y in responses.items():
        single = lmx.glm(fit.formula, trees.assign(y=y), family, link)
        close(batch.draws.loc[name], [*single.coef, *single.varcomp.estimate], 1e-4)
        close(batch.loglik[name], single.loglik, 1e-8)


def test_folds_equal_a_loop_and_keep_the_offset():
    epil = load("epil")
    for formula in ("y ~ lage + offset(log(base))", "y ~ ns(age, 2) + offset(log(base))"):
        result = lmx.cross_validate(lmx.glm(formula, epil, "poisson"), "period")
        expected = pd.concat(
            [lmx.glm(formula, epil[epil.period != k], "poisson").predict(epil[epil.period == k]) for k in range(1, 5)]
        ).sort_index()
        close(result.predictions.iloc[:, 0], expected, 1e-5)
        close(result.table.deviance, 2 * special.kl_div(epil.y, expected).mean(), 1e-5)


def test_simulated_checks_find_what_is_there_and_nothing_else():
    rng = np.random.default_rng(1)
    x = rng.normal(size=200)
    y = rng.poisson(np.exp(1 + x / 2))
    right = lmx.glm("y ~ x", {"y": y, "x": x}, "poisson")
    wrong = lmx.glm("y ~ x", {"y": y * (rng.uniform(size=200) > 0.25), "x": x}, "poisson")
    for test in (lmx.dispersion_test, lmx.zero_inflation_test):
        assert test(right, 200, seed=0).p_value > 0.05 and test(wrong, 200, seed=0).p_value < 0.01
    drawn = lmx.simulate(right, 200, seed=0)
    pearson = [np.sum(lmx.glm("y ~ x", {"y": drawn[i], "x": x}, "poisson").pearson_residuals ** 2) for i in range(3)]
    draws = lmx.dispersion_test(right, 200, seed=0).draws[:3]
    close(draws / draws[0], np.array(pearson) / pearson[0], 1e-4)
    scores = special.ndtr(lmx.quantile_residuals(right, 2000, seed=0))
    assert np.all(stats.poisson.cdf(y - 1, right.fitted) - 0.04 < scores)
    assert np.all(scores < stats.poisson.cdf(y, right.fitted) + 0.04)
    assert lmx.plots.residuals(right)[1].get_ylabel() == "Quantile residual"


def test_simulated_power_is_that_of_a_loop_and_near_the_normal_approximation():
    plan = pd.DataFrame({"arm": list("ab") * 10, "size": 20})
    result = lmx.power.simulate("~ arm", plan, "arm", [0, 0.5], family="binomial", weights="size", seed=0)
    chance = special.expit(0.5)
    se = np.sqrt(4 / 200 + 1 / (200 * chance * (1 - chance)))
    close(result.power, stats.norm.sf(1.96 - 0.5 / se), 0, 0.03)
    truth = lmx.glm("cbind(y, size - y) ~ 0", plan.assign(y=1), "binomial", offset=0.5 * (plan.arm == "b"))
    for trial, y in lmx.simulate(truth, 3, seed=0).items():
        single = lmx.glm("cbind(y, size - y) ~ arm", plan.assign(y=y), "binomial")
        close(result.p_values[trial], single.table().p_value.iloc[1], 1e-3)


@pytest.mark.parametrize("analysis", [lmx.drop1, lambda fit: lmx.anova(fit, 2, test="lrt"), lmx.step])
def test_an_analysis_names_the_term_whose_refit_did_not_converge(analysis):
    """Without b, the likelihood is highest where a mean is zero."""
    rng = np.random.default_rng(9)
    data = pd.DataFrame({"a": rng.uniform(size=40), "b": rng.uniform(size=40)})
    data["y"] = rng.poisson(0.05 + 3 * data.a * data.b + data.a)
    with pytest.warns(lmx.LmxWarning, match="did not converge"):
        lmx.glm("y ~ a", data, "poisson", "identity")
    fit = lmx.glm("y ~ a + b", data, "poisson", "identity")
    with pytest.warns(lmx.LmxWarning, match="(without|over -) b.* did not converge"):
        analysis(fit)
