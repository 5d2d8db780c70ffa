"""Asymptotic tests, reversed pairs, letters, one family across `by`, and inflation beside an aliased column."""

import itertools

import numpy as np
import pandas as pd
import pytest
from conftest import close
from kinds import DATA, fitted
from scipy import stats

import lmx


@pytest.mark.parametrize("name", ["lm", "lmer", "gls", "glm gamma", "lm robust"])
def test_asymptotic_tests_are_z_and_chi_square(name):
    fit = fitted(name)
    table, own = fit.table(ddf="asymptotic"), fit.coef[2:]
    close(table.p_value, 2 * stats.norm.sf(np.abs(fit.coef / fit.se)), 1e-8, 0)
    wald = own @ np.linalg.solve(fit.vcov.iloc[2:, 2:], own)
    rows = [lmx.anova(fit, kind, "asymptotic").loc["f"] for kind in (2, 3)]
    rows.append(lmx.emmeans(fit, "f", ddf="asymptotic").joint_test().iloc[0])
    close(rows, [[2, wald, stats.chi2.sf(wald, 2)]] * 3)
    close(lmx.hypothesis(fit, np.eye(4)[2:], ddf="asymptotic").statistic, wald)


def test_type_2_beside_an_interaction_is_cars():
    """The main effect's χ² is that of both terms less that of the interaction."""
    fit = lmx.lmer("y ~ x * f + (1 | g)", DATA)

    def wald(names):
        return fit.coef[names] @ np.linalg.solve(fit.vcov.loc[names, names], fit.coef[names])

    crossed = ["x:f[T.q]", "x:f[T.r]"]
    close(lmx.anova(fit, 2, "asymptotic").statistic["x"], wald(["x", *crossed]) - wald(crossed))


def test_reversed_pairs_are_later_less_earlier():
    means = lmx.emmeans(lmx.glm("count ~ factor(t)", DATA[DATA.t < 4], "poisson"), "t")
    table, usual = means.pairs(reverse=True), means.pairs().iloc[[0, 1, 3, 2, 4, 5]]
    assert list(table.index) == ["1 - 0", "2 - 0", "2 - 1", "3 - 0", "3 - 1", "3 - 2"]
    close(table[["estimate", "lower", "p_value"]], usual[["estimate", "upper", "p_value"]] * [-1, -1, 1])
    close(means.back_transform().pairs(reverse=True).estimate, np.exp(table.estimate))


@pytest.mark.parametrize("seed", range(5))
def test_means_share_a_letter_just_where_their_test_does_not_reject(seed):
    rng = np.random.default_rng(seed)
    cells = np.repeat(np.arange(18), rng.choice([2, 3, 30], 18))
    data = pd.DataFrame(
        {"f": cells % 9, "by": cells // 9, "y": rng.normal(size=18)[cells] + rng.normal(size=len(cells))}
    )
    means = lmx.emmeans(lmx.lm("y ~ factor(f) * factor(by)", data), "f", "by", level=0.9)
    for family, adjust in [(means, "tukey"), (means.across_by(), "holm")]:
        table, p_values = family.letters(adjust), family.pairs(adjust).p_value
        for level in (0, 1):
            own = table.loc[level]
            shared = [bool(set(one) & set(other)) for one, other in itertools.combinations(own.letters, 2)]
            assert shared == list(p_values[level] >= 0.1) and "a" in own.letters[own.estimate.idxmin()]


def test_a_mean_that_is_not_estimable_has_no_letter():
    data = DATA[(DATA.f != "q") | DATA.keep]
    letters = lmx.emmeans(lmx.lm("y ~ f * keep", data), "f").letters().letters
    assert letters["q"] == "" and letters["p"] and letters["r"]


def test_an_adjustment_across_by_covers_all_contrasts():
    means = lmx.emmeans(lmx.lm("y ~ f * keep", DATA), "f", "keep")
    plain, together = means.pairs("none"), means.across_by()
    close(together.pairs("bonferroni").p_value, np.minimum(6 * plain.p_value, 1))
    assert "max-t method, across all levels of keep" in str(together.pairs())
    # Given the residuals' scale, the two sets of means are independent.
    ratio = (together.pairs().upper - plain.estimate) / plain.se
    close(ratio, stats.studentized_range.ppf(0.95**0.5, 3, 174) / 2**0.5, 0.01)


def test_vif_names_an_aliased_column_and_gives_the_rest():
    fit = lmx.lm("y ~ x + w + I(x + w) + f", DATA)
    with pytest.warns(lmx.LmxWarning, match=r"I\(x \+ w\) is aliased"):
        table = lmx.vif(fit)
    assert table.vif["I(x + w)"] == np.inf
    close(table.drop("I(x + w)"), lmx.vif(lmx.lm("y ~ x + w + f", DATA)))


def test_akaike_weights_take_any_continuous_families_and_any_size():
    few = DATA[:6]
    fits = [lmx.lm("time ~ x", few), lmx.glm("time ~ x", few, "gamma"), lmx.lm("time ~ x + w + o + t", few)]
    table = lmx.criteria(fits)
    close(table.aicc[:2], [fit.aic + 12 for fit in fits[:2]])
    assert table.aicc.iloc[2] == np.inf and table.weight.iloc[2] == 0
    close(table.weight.sum(), 1)
