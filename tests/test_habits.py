"""What people type from habit, beside R's answers."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from conftest import close, reference
from scipy import stats

import lmx
from lmx.datasets import load
from lmx.plots._guides import smooth

R = reference("habits")
AIR = load("airquality")
GROWTH = load("Orthodont")
MAKERS = {
    "lm": lambda *given, **more: lmx.lm(*given, cov="HC1", **more),
    "gls": lambda *given, **more: lmx.gls(*given, correlation=lmx.AR1("Subject"), reml=False, **more),
    "mmrm": lambda *given, **more: lmx.mmrm(*given, "Subject", "age", "ar1", **more),
    "lmer": lambda formula, data, **more: lmx.lmer(f"{formula} + (1 | Subject)", data, reml=False, **more),
    "glm": lambda *given, **more: lmx.glm(*given, "gamma", "log", **more),
}


@pytest.mark.parametrize("formula", R["formulas"])
def test_functions_give_rs_columns_and_keep_what_they_learn(formula):
    fit = lmx.lm(formula, AIR)
    close(fit.coef, R["formulas"][formula]["coef"], 1e-8)
    rows = fit.fitted.index[[0, 40]]
    close(pickle.loads(pickle.dumps(fit)).predict(AIR.loc[rows]), fit.fitted[rows])
    if "cut" in formula:
        for own, theirs in zip(fit.coef.index[1:], R["formulas"][formula]["names"][1:], strict=True):
            assert theirs.replace(", Inf", ",Inf").endswith(own.split("[T.")[1][:-1])  # R 4.2 pads it


def test_text_becomes_numbers_as_in_r():
    data = {"y": [1.0, 2, 4, 3], "text": ["10", "5", "20", "5"], "word": list("bacb"), "mixed": ["1", "x", "2", "3"]}
    x = lmx.lm("y ~ 0 + as.numeric(text) + as.numeric(word) + as.numeric(as.character(factor(y)))", data).model_matrix
    close(x, [[10, 2, 1], [5, 1, 2], [20, 3, 4], [5, 2, 3]])
    with pytest.raises(lmx.LmxError, match="mixes numbers with words"):
        lmx.lm("y ~ as.numeric(mixed)", data)


def test_a_mean_is_learned_again_in_each_fold():
    fit, folds = lmx.lm("Wind ~ 0 + I(Temp - mean(Temp))", AIR), np.arange(len(AIR)) % 2
    expected = lmx.lm(fit.formula, AIR[folds == 0]).predict(AIR[folds == 1])
    close(np.ravel(lmx.cross_validate(fit, folds).predictions)[folds == 1], expected)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("Ozone ~ Temp + Error(Month)", "ems_anova"),
        ("Ozone ~ lgo(Temp)", "Did you mean 'log'"),
        ("Ozone ~ sinc(Temp)", "page on formulas"),
        ("Ozone ~ cut(Temp, c(60, 80))", "is in no interval"),
        ("Ozone ~ cut(Temp, Wind)", "must be a constant"),
    ],
)
def test_a_refusal_does_not_mislead(formula, message):
    with pytest.raises(lmx.LmxError, match=message):
        lmx.lm(formula, AIR)


@pytest.mark.parametrize("group", ["Sex/Subject", "Sex : Subject"])
def test_nested_groups_typed_as_in_r_point_to_a_list(group):
    with pytest.raises(lmx.LmxError, match=r"give a list: \['Sex', 'Subject'\]"):
        lmx.gls("distance ~ age", GROWTH, correlation=lmx.AR1(group))


@pytest.mark.parametrize("condition", R["subsets"])
def test_a_subset_is_rs(condition):
    fit, expected = lmx.lm("Ozone ~ poly(Temp, 2)", AIR, subset=condition), R["subsets"][condition]
    close(fit.coef, expected["coef"], 1e-8)
    assert fit.nobs == expected["nobs"] and "outside the subset" in repr(fit)


def test_a_mask_is_matched_by_label_and_numbers_are_refused():
    mask, cars = (AIR.Month > 6).sample(frac=1, random_state=0), load("mtcars")
    close(lmx.lm("Ozone ~ Temp", AIR, subset=mask).coef, lmx.lm("Ozone ~ Temp", AIR[AIR.Month > 6]).coef)
    for maker in (lmx.lasso, lmx.ridge, lmx.pcr):
        expected = maker("mpg ~ wt + hp", cars[cars.am == 0]).coef
        close(maker("mpg ~ wt + hp", cars, subset="am == 0").coef, expected)
        close(maker(cars[["wt", "hp"]].to_numpy(), cars.mpg, subset=(cars.am == 0)[::-1]).coef, expected)
    for subset, message in [(np.arange(153), "true or false"), ("Temp", "true or false"), ("Temp < 0", "in none")]:
        with pytest.raises(lmx.LmxError, match=message):
            lmx.lm("Ozone ~ Temp", AIR, subset=subset)


@pytest.mark.parametrize("kind", MAKERS)
def test_update_keeps_the_data_and_every_option(kind):
    arrays = {"weights": GROWTH.age.to_numpy(), "offset": np.linspace(0, 0.1, 108)}
    fit = MAKERS[kind]("distance ~ age + Sex", GROWTH, subset="Subject != 'M01'", contrasts={"Sex": "sum"}, **arrays)
    rows = {name: values[4:] for name, values in arrays.items()}
    expected = MAKERS[kind]("sqrt(distance) ~ age + I(age^2)", GROWTH[4:], **rows)
    found = lmx.update(fit, "sqrt(.) ~ . - Sex + I(age^2)")
    close(found.table(), expected.table(), 1e-5)
    close(lmx.update(fit).table(), fit.table())
    with pytest.raises(lmx.LmxError, match="array for the old rows"):
        lmx.update(fit, data=GROWTH[::-1])


def test_update_moves_random_terms_and_keeps_a_fit_robust():
    fit = lmx.lmer("distance ~ age + (1 | Subject)", GROWTH)
    assert lmx.update(fit, "~ . * Sex - (1 | Subject) + (age | Subject)").formula == (
        "distance ~ age + Sex + age:Sex + (age | Subject)"
    )
    close(lmx.update(lmx.robust(fit), reml=False).se, lmx.robust(lmx.lmer(fit.formula, GROWTH, reml=False)).se)
    with pytest.warns(lmx.LmxWarning, match="changes nothing"):
        lmx.update(fit, ". ~ . - Sex")
    with pytest.raises(lmx.LmxError, match="no argument 'family'"):
        lmx.update(fit, family="poisson")


def test_other_libraries_names_point_to_ours():
    fit = lmx.lmer("Reaction ~ Days + (Days | Subject)", load("sleepstudy"))
    close(fit.group_coef["Subject"], R["group_coef"], 1e-3, 1e-3)
    assert str(fit.summary()) == str(fit) and not hasattr(fit, "params") and not hasattr(fit, "nothing")
    for name, own in {"params": "coef", "bse": "se", "pvalues": "p_value", "fixef": "coef"}.items():
        with pytest.raises(lmx.LmxError, match=own):
            getattr(fit, name)
    assert lmx.influence(lmx.lm("mpg ~ wt", load("mtcars"))).cooks_distance.idxmax() == "Chrysler Imperial"
    assert load("Prestige").income.idxmax() == "general.managers"


def months(formula="Ozone ~ factor(Month)"):
    return lmx.emmeans(lmx.lm(formula, AIR), "Month")


def test_adjustments_and_sides_are_emmeans():
    for name, adjust, side in [
        ("sidak", "sidak", "two-sided"),
        ("fdr", "fdr", "two-sided"),
        ("greater", "sidak", "greater"),
    ]:
        table = months().versus(adjust=adjust, alternative=side)
        close(table[["p_value", "lower"]].T, [R["adjusted"][name]["p"], R["adjusted"][name]["lower"]], 1e-7)
    less, plain = months().versus(adjust="none", alternative="less"), months().versus(adjust="none")
    close(less.p_value, stats.t.cdf(plain.statistic, plain.df))
    assert np.isneginf(less.lower).all()
    with pytest.raises(lmx.LmxError, match="two-sided"):
        months().pairs(alternative="less")


def test_dunnetts_method_is_the_multivariate_t():
    close(months().versus(adjust="dunnett").p_value, R["dunnett"]["plain"], 0, 1e-5)
    close(months().versus(adjust="dunnett", alternative="greater").p_value, R["dunnett"]["one_sided"], 0, 1e-5)
    adjusted = months("Ozone ~ factor(Month) + Temp + Day").versus(adjust="dunnett")
    close(adjusted.p_value, R["dunnett"]["covariates"], 0, 5e-4)
    # All pairs are a family whose largest statistic is the studentised range, were the groups equal.
    nitro = lmx.emmeans(lmx.lm("yield ~ nitro", load("Oats")), "nitro")
    close(nitro.pairs("dunnett"), nitro.pairs("tukey"), 3e-3)


@pytest.mark.parametrize(
    ("name", "response"),
    [
        ("sqrt", "sqrt(Ozone / 200)"),
        ("logit", "logit(Ozone / 200)"),
        ("logit", "log(I(Ozone / 200) / (1 - Ozone / 200))"),
        ("inverse", "I(1 / (Ozone / 200))"),
        ("boxcox", "bcPower(Ozone / 200, 0.3)"),
        ("boxcox", "I(((Ozone / 200)^0.3 - 1) / 0.3)"),
        ("asin", "asin(sqrt(Ozone / 200))"),
    ],
)
def test_back_transforms_are_emmeans(name, response):
    means = months(f"{response} ~ factor(Month)")
    found, expected = (
        means.back_transform().table[["estimate", "se", "lower", "upper"]] / 200,
        np.array(R["undone"][name]),
    )
    close(found.iloc[:, :2], expected[:, :2], 1e-7)
    is_inside = (means.table.lower > 0) | (name != "inverse")
    close(found[is_inside].iloc[:, 2:], np.sort(expected[is_inside, 2:], axis=1), 1e-7)
    assert np.isinf(found.upper[~is_inside]).all() and any("On the scale of" in note for note in means.table.notes)


def test_what_cannot_be_undone_is_refused():
    with pytest.raises(lmx.LmxError, match="not always positive"):
        months("I((Ozone - 30)^2) ~ factor(Month)").back_transform()
    with pytest.raises(lmx.LmxError, match="no ratios"):
        months("sqrt(Ozone) ~ factor(Month)").back_transform().pairs()


def test_the_overall_mean_and_the_note_on_interactions():
    overall = lmx.emmeans(lmx.lm("Ozone ~ factor(Month)", AIR)).table
    close(overall[["estimate", "se", "lower", "upper"]], R["overall"], 1e-8)
    fit = lmx.lm("yield ~ nitro * Variety", load("Oats"))
    close(lmx.emmeans(fit, by="nitro").table, lmx.emmeans(fit, "nitro").table)
    assert "interaction nitro:Variety" in repr(lmx.emmeans(fit, "nitro"))
    assert "interaction" not in repr(lmx.emmeans(fit, "nitro", by="Variety"))


def test_the_delta_method_is_cars_and_agrees_with_the_fits_own_errors():
    table = lmx.delta_method(lmx.lm("Ozone ~ Temp + Wind", AIR), lambda e: jnp.exp(e["Temp"] / e["Wind"]))
    close(table[["estimate", "se"]].iloc[0], R["delta"], 1e-8)
    fit = lmx.lmer("Yield ~ (1 | Batch)", load("Dyestuff"))
    table = lmx.delta_method(fit, lambda e: {"mean": e[0], "total": e[1] ** 2 + e.sigma**2})
    close(table.loc["mean"], fit.table().iloc[0], 1e-8)
    within, between = fit.sigma**2, fit.sigma**2 + 5 * fit.varcomp.estimate.iloc[0] ** 2
    close(table.se["total"], np.sqrt(2 * (between / 5) ** 2 / 5 + 2 * (0.8 * within) ** 2 / 24), 1e-4)
    assert np.isnan(
        lmx.delta_method(lmx.robust(lmx.lmer("distance ~ age + (1 | Subject)", GROWTH)), lambda e: e.sigma).se
    ).all()


@pytest.mark.parametrize("kind", ["lmer", pytest.param("glmer", marks=pytest.mark.slow)])
def test_a_statistic_reads_the_group_effects_of_each_refit(kind):
    if kind == "lmer":
        data, group = load("sleepstudy").assign(late=lambda rows: rows.Days > 5), "Subject"
        fit, column = lmx.lmer("Reaction ~ Days + (Days + late | Subject)", data), "Reaction"
    else:
        data, group = load("epil"), "subject"
        fit, column = lmx.glmer("y ~ lbase + (1 | subject)", data, "negative_binomial"), "y"
    boot = lmx.bootstrap(fit, 3, seed=1, statistic=lambda e: {"second": e.ranef[group][1]}, effects="hold", start=2)
    close(boot.estimate.filter(like="second"), fit.ranef[group].iloc[1])
    for number, y in lmx.simulate(fit, 3, seed=1, effects="hold", start=2).items():
        alone = lmx.update(fit, data=data.assign(**{column: y}))
        close(boot.draws.loc[number].filter(like="second"), alone.ranef[group].iloc[1], 3e-3, 3e-3)
    with pytest.raises(lmx.LmxError, match="has none"):
        lmx.bootstrap(lmx.lm("Ozone ~ Temp", AIR), 3, statistic=lambda e: e.ranef["Month"])


@pytest.mark.slow
def test_step_drops_the_random_terms_that_tests_reject():
    data = GROWTH.assign(noise=np.arange(108) % 5)
    fit = lmx.lmer("distance ~ age * Sex + (age | Subject) + (1 | noise)", data)
    chosen = lmx.step(fit, "backward", "p", random=True)
    assert chosen.formula == "distance ~ age + Sex + age:Sex + (1 | Subject)" and chosen.reml
    close(chosen.steps.aic.iloc[-1], lmx.lmer(chosen.formula, data, reml=False).aic, 1e-7)
    plain = lmx.step(lmx.lmer("distance ~ age + (1 | noise)", data), random=True)
    close(plain.loglik, lmx.lm("distance ~ age", data).loglik)


def test_the_smooth_is_lowess_and_resists_an_outlier():
    rows = AIR.dropna()
    x, y = rows.Temp.to_numpy(float), rows.Ozone.to_numpy(float)
    grid, heights = smooth(x, y)
    close(heights, pd.Series(R["lowess"]["y"]).groupby(R["lowess"]["x"]).mean()[grid], 0, 0.5)
    close(smooth(x, np.where(y == y.max(), 1e4, y))[1], heights, 0, 0.5)
