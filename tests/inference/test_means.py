import numpy as np
import pytest
from conftest import close, reference
from scipy import stats

import lmx
from lmx.inference._studentized_range import range_quantile, range_tail

R = reference("inference")
AS_R = ["estimate", "se", "df", "lower", "upper", "statistic", "p_value"]


@pytest.fixture(scope="module")
def oats():
    return lmx.datasets.load("Oats").drop([2, 6, 7, 19, 32, 40, 41, 59, 70])


def test_means_ratios_and_slopes_match_emmeans():
    fit = lmx.lm("log(prestige) ~ type * education + I(women > 20) + log(income)", lmx.datasets.load("Prestige"))
    means = lmx.emmeans(fit, "type", at={"women": 30})
    close(means.table[AS_R], R["means"])
    close(means.back_transform().table[AS_R[:5]], R["response"])
    close(means.back_transform().pairs()[AS_R[:5]], R["ratios"], 1e-6)
    close(means.versus("prof").p_value, R["holm"])
    close(lmx.emtrends(fit, "type", "education").table[AS_R[:3]], R["trends"])


def test_cells_weights_interactions_and_simple_effects_match_emmeans(oats):
    fit = lmx.lm("yield ~ Block + Variety * nitro", oats)
    cells = lmx.emmeans(fit, "Variety:nitro")
    close(cells.table[AS_R[:2]], R["cells"])
    close(cells.interaction(["consecutive", "poly"])[AS_R[:2]], R["interaction"])
    close(lmx.emmeans(fit, "nitro", weights="proportional").table[AS_R[:3]], R["proportional"])
    close(lmx.emmeans(fit, "Variety", by="nitro").joint_test()[["df", "statistic"]], R["simple"], atol=5e-4)


def test_pairs_of_a_mixed_model_match_emmeans(oats):
    fit = lmx.lmer("yield ~ Variety * nitro + (1 | Block/Variety)", oats)
    close(lmx.emmeans(fit, "nitro", by="Variety", ddf="kenward-roger").pairs()[AS_R], R["split_pairs"], 1e-4, 1e-4)


def test_orthogonal_contrasts_split_the_sum_of_squares(oats):
    fit = lmx.lm("yield ~ Block + Variety + nitro", lmx.datasets.load("Oats"))
    means = lmx.emmeans(fit, "nitro")
    assert means.orthogonal("poly") and not means.orthogonal("control")
    close(means.sums_of_squares("poly").sum_sq.sum(), lmx.anova(fit).sum_sq["nitro"])
    close(means.polynomial().iloc[:1], means.contrast({"trend": [-3, -1, 1, 3]}))
    assert not lmx.emmeans(lmx.lm(fit.formula, oats), "nitro").orthogonal("poly")


def test_numeric_levels_and_chosen_values():
    data = lmx.datasets.load("mtcars")
    fit = lmx.lm("mpg ~ factor(carb) + wt + offset(drat)", data)
    means = lmx.emmeans(fit, "carb", by="wt", at={"wt": [2, 3]})
    close(means.table.estimate, fit.predict(means.table.index.to_frame().assign(drat=data.drat.mean())))
    scores = np.array([1, 2, 3, 4, 6, 8])
    close(means.polynomial(1).statistic, means.contrast(scores - scores.mean()).statistic)


@pytest.mark.parametrize(("means", "df"), [(2, 1), (3, 2.5), (5, 12), (30, 60), (100, 5000)])
def test_the_studentised_range_matches_scipy(means, df):
    q = np.array([0, 0.5, 2, 4, 6.5])
    close(range_tail(q, means, df), stats.studentized_range.sf(q, means, df), 1e-6, 1e-9)
    close(stats.studentized_range.cdf(range_quantile(0.95, means, np.array([df])), means, df), 0.95, 1e-8)
    close(range_tail(30.0, 2, df), 2 * stats.t.sf(30 / np.sqrt(2), df), 1e-6, 0)


def test_simultaneous_bands_follow_their_formulas():
    fit, new = lmx.lm("dist ~ speed", lmx.datasets.load("cars")), {"speed": [5, 15, 25]}
    for adjust, multiplier in {
        "scheffe": np.sqrt(2 * stats.f.ppf(0.95, 2, 48)),
        "bonferroni": stats.t.isf(0.025 / 3, 48),
    }.items():
        band = fit.predict(new, interval="confidence", adjust=adjust)
        close(band.upper, band.fit + multiplier * band.se)


def test_bad_requests_are_refused(oats):
    fit = lmx.lm("yield ~ Variety + x", oats.assign(x=range(len(oats))))
    means = lmx.emmeans(fit, "Variety")
    cases = {
        "Did you mean 'Variety'": lambda: lmx.emmeans(fit, "variety"),
        "is a covariate": lambda: lmx.emmeans(fit, "x"),
        "its levels are": lambda: lmx.emmeans(fit, "Variety", at={"Variety": "Rye"}),
        "rows of 3": lambda: means.contrast([1, -1]),
        "differences of two means": lambda: means.contrast([1, 1, -2], "tukey"),
        "adjust must": lambda: means.pairs("duncan"),
        "such as log": means.back_transform,
        "not among the levels": lambda: means.versus("Rye"),
    }
    for message, attempt in cases.items():
        with pytest.raises(lmx.LmxError, match=message):
            attempt()


@pytest.mark.parametrize(
    ("response", "back"),
    [
        ("log(y + 1)", lambda m: np.exp(m) - 1),
        ("log1p(y)", np.expm1),
        ("log(0.5 + y / 4, 10)", lambda m: (10**m - 0.5) * 4),
        ("log2(I(9 - y))", lambda m: 9 - 2**m),
    ],
)
def test_back_transforming_undoes_the_constants_too(response, back):
    means = lmx.emmeans(lmx.lm(f"{response} ~ f", {"y": [0, 0, 1, 0, 2, 0, 5, 3], "f": list("aaaabbbb")}), "f")
    table, original = means.table, means.back_transform()
    close(original.table.estimate, back(table.estimate))
    close(original.table[["lower", "upper"]], np.sort(back(table[["lower", "upper"]])))
    close(original.table.se, table.se * np.abs(back(table.estimate + 1e-6) - back(table.estimate - 1e-6)) / 2e-6, 1e-6)
    if response == "log(y + 1)":
        close(original.table.estimate, [0.189207, 1.912951], 1e-5)
        assert "Ratios are of y + 1" in repr(original.pairs())


def test_inner_labels_that_parents_share_are_different_levels():
    fit = lmx.lm("y ~ a/b", {"a": list("AAAABBBB"), "b": list("pppqpqqq"), "y": [1, 2, 3, 10, 1, 8, 9, 10]})
    close(lmx.emmeans(fit, "a", weights="proportional").table.estimate, [4, 7])
    close(lmx.emmeans(fit, "a").table.estimate, [6, 5])
    close(lmx.emmeans(fit, "b").table.estimate, [2, 10, 1, 9])


def test_a_trend_is_along_what_was_named_and_exact_at_any_scale():
    fit = lmx.lm("mpg ~ factor(am) * log(hp)", lmx.datasets.load("mtcars"))
    close(lmx.emtrends(fit, "am", "log(hp)").table.estimate, [-8.675536, -9.627404], 1e-6)
    with pytest.raises(lmx.LmxError, match="those of 'hp'"):
        lmx.emmeans(fit, "am", at={"log(hp)": 5})
    x = np.geomspace(0.02, 3000, 40)
    fit = lmx.lm("y ~ f * log(x)", {"x": x, "f": list("ab") * 20, "y": np.log(x) + np.sin(np.arange(40))})
    slopes = np.cumsum(fit.coef.iloc[2:].to_numpy())
    for at in (1e-4, 0.05, 2999):
        close(lmx.emtrends(fit, "f", "x", at={"x": at}).table.estimate, slopes / at, 1e-7, 0)


def test_a_covariate_with_two_values_is_averaged_over_as_in_r():
    cars = lmx.datasets.load("mtcars")
    numeric, factor = (lmx.lm(f"mpg ~ factor(cyl) + {am}", cars) for am in ("am", "factor(am)"))
    for name in ("cyl", "am"):
        close(lmx.emmeans(numeric, name).table, lmx.emmeans(factor, name).table)
    close(lmx.emtrends(numeric, "cyl", "am").table.estimate, numeric.coef["am"])
