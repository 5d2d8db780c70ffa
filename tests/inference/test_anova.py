import numpy as np
import pandas as pd
import pytest
from conftest import close, reference
from dense import Dense, structured_data
from scipy import stats

import lmx

R = reference("inference")
TESTS = ["df", "statistic", "den_df"]


@pytest.fixture(scope="module")
def oats():
    return lmx.datasets.load("Oats").drop([2, 6, 7, 19, 32, 40, 41, 59, 70])


@pytest.fixture(scope="module")
def split(oats):
    return lmx.lmer("yield ~ Variety * nitro + (1 | Block/Variety)", oats)


@pytest.fixture(scope="module")
def growth():
    return lmx.lmer("distance ~ age * Sex + (age | Subject)", lmx.datasets.load("Orthodont").drop([1, 8, 9, 49, 76]))


@pytest.fixture(scope="module")
def prestige():
    return lmx.lm("prestige ~ education * type + income", lmx.datasets.load("Prestige"))


@pytest.mark.parametrize("kind", [1, 2, 3])
def test_tables_match_car_and_lmertest(kind, oats, split, prestige):
    columns = ["df", "sum_sq", "statistic", "p_value"]
    close(lmx.anova(prestige, kind)[columns], R["covariates"][kind - 1], missing=True)
    close(
        lmx.anova(lmx.lm("yield ~ Block + Variety * nitro", oats), kind)[columns],
        R["unbalanced"][kind - 1],
        missing=True,
    )
    table, expected = lmx.anova(split, kind), np.array(R["split"][kind - 1])
    close(table[["df", "statistic"]], expected[:, :2], 1e-5)
    close(table.den_df, expected[:, 2], 0.01)  # lmerTest's depends on the reference level


def test_kenward_roger_matches_pbkrtest(split, growth):
    singular = lmx.lmer("mpg ~ wt + factor(cyl) + (1 | gear) + (1 | carb)", lmx.datasets.load("mtcars"))
    assert singular.singular
    for name, fit in {"split": split, "slopes": growth, "singular": singular}.items():
        close(lmx.anova(fit, ddf="kenward-roger")[TESTS], R[f"{name}_kr"], 1e-4)
    close(growth.vcov_kenward_roger, R["slopes_vcov"], 1e-4)
    close(growth.table(ddf="kenward-roger")[["se", "df"]], R["slopes_table"], 1e-4)


def test_kenward_roger_with_weights_matches_the_papers_formula():
    data = structured_data(0, 120)
    fit = lmx.lmer("y ~ x + f + (1 | a) + (x | mid) + (z | b)", data, weights="w")
    dense, parts = Dense(fit, data, "w"), [np.diag(1 / data.w)]
    for g in dense.groupings:
        for i, j in zip(*np.tril_indices(g.z.shape[1]), strict=True):
            half = (g.codes[:, None] == g.codes) * np.outer(g.z[:, i], g.z[:, j])
            parts.append(half + half.T)
    inverse, phi = np.linalg.inv(fit.sigma**2 * dense.marginal(dense.at_fit())), fit.vcov.to_numpy()
    vx = inverse @ dense.x
    p = inverse - vx @ phi @ vx.T
    w = np.linalg.inv([[np.trace(p @ a @ p @ b) / 2 for a in parts] for b in parts])
    middle = sum(w[i, j] * vx.T @ a @ p @ b @ vx for i, a in enumerate(parts) for j, b in enumerate(parts))
    close(fit.vcov_kenward_roger, phi + 2 * phi @ middle @ phi, 1e-7)


def test_sequential_tests_follow_the_written_order():
    data = lmx.datasets.load("Prestige").dropna()
    first, last = (lmx.anova(lmx.lm(f"prestige ~ {side}", data)) for side in ("income + type", "type + income"))
    close(first.sum_sq["income"], lmx.anova(lmx.lm("prestige ~ income", data)).sum_sq["income"])
    assert list(last.index) == ["type", "income", "Residual"] and last.sum_sq["income"] < first.sum_sq["income"] / 4


@pytest.mark.parametrize("fitter", [lmx.lm, lmx.lmer])
@pytest.mark.parametrize("seed", range(3))
def test_recoding_reordering_and_rescaling_change_nothing(fitter, seed):
    data = structured_data(seed).assign(c=lambda d: d.c.astype(str))
    formula = "y ~ f * c + x * f" + " + (1 | a)" * (fitter is lmx.lmer)
    other = data.assign(x=1e4 * data.x, c=pd.Categorical(data.c, list("31402"))).sample(frac=1, random_state=seed)
    fit, changed = fitter(formula, data), fitter(formula, other, contrasts=["sum", "helmert", "last"][seed])
    for kind in (2, 3):
        close(lmx.anova(changed, kind), lmx.anova(fit, kind), 1e-6, missing=True)
    close(lmx.emmeans(changed, "c").table.sort_index(), lmx.emmeans(fit, "c").table, 1e-6)
    close(lmx.emmeans(changed, "f").pairs(), lmx.emmeans(fit, "f").pairs(), 1e-6)


def test_an_empty_cell_is_named_and_not_tested_silently():
    data = lmx.datasets.load("Oats").query("nitro != 'n0.6' and Variety != 'Victory'")
    fit = lmx.lm("yield ~ Variety * nitro", data.query("not (Variety == 'Marvellous' and nitro == 'n0.4')"))
    table = lmx.anova(fit, 3)
    assert table.df["Variety:nitro"] == 1 and table.p_value.isna().tolist() == [True, True, False, True]
    assert "untestable because of the empty cell (Variety = Marvellous, nitro = n0.4)" in repr(table)
    assert lmx.anova(fit, 2).p_value[:3].notna().all()
    means = lmx.emmeans(fit, "nitro")
    assert means.table.estimate.isna().tolist() == [False, False, True] and "nitro = n0.4" in repr(means)
    assert means.joint_test().df.tolist() == [1]
    close(means.joint_test().p_value, means.pairs().p_value.dropna(), 1e-6)


@pytest.mark.parametrize("inner", ["cask", "sample"])
def test_type_3_of_a_nested_design_compares_unweighted_means(inner):
    data = lmx.datasets.load("Pastes").drop([0, 1, 8])
    fit = lmx.lm(f"strength ~ batch/{inner}", data)
    means = lmx.emmeans(fit, "batch")
    close(means.table[["estimate", "se"]], R["nested"])
    close(lmx.anova(fit, 3).loc[["batch"]], means.joint_test())


@pytest.mark.parametrize("kind", [1, 2, 3])
def test_each_rows_hypothesis_gives_its_test(kind, oats):
    fit = lmx.lm("yield ~ Variety * nitro", oats)
    cells = oats.groupby(["Variety", "nitro"])["yield"]
    for term, row in lmx.anova(fit, kind)[:-1].iterrows():
        close(lmx.hypothesis(fit, lmx.anova_hypothesis(fit, term, kind)).statistic, row.statistic)
        c = lmx.anova_hypothesis(fit, term, kind, cells=True)
        close(c @ cells.mean() @ np.linalg.solve(c / cells.size() @ c.T, c @ cells.mean()), row.sum_sq)


def test_hypotheses_from_text_labels_and_redundant_rows(prestige):
    expected = lmx.hypothesis(prestige, [[0, 0, 1, -1, 0, 0, 0], [0, 2, 0, 0, 0, 0.5, 0]], rhs=[0, 4])
    for text in (
        "type[T.prof] = type[T.wc], 2 * (education - 1) + education:type[T.prof] / 2 = 2",
        ["type[T.prof] - type[T.wc]", "4 * education = 8 - `education:type[T.prof]`", "type[T.wc] == type[T.prof]"],
    ):
        test = lmx.hypothesis(prestige, text)
        close([test.statistic, test.df, test.p_value], [expected.statistic, 2, expected.p_value])
    close(lmx.hypothesis(prestige, {"income": 1}).table, prestige.table().loc[["income"]])
    for message, text in {
        "contradict": "income = 0 = income - 1",
        "Did you mean 'income'": "incom = 0",
        "linear": "income * education",
    }.items():
        with pytest.raises(lmx.LmxError, match=message):
            lmx.hypothesis(prestige, text)


def test_estimable_functions():
    fit = lmx.lm("mpg ~ wt + hp + I(wt + 2 * hp)", lmx.datasets.load("mtcars"))
    close(lmx.estimable_functions(fit), [[1, 0, 0, 0], [0, 1, 0, 1], [0, 0, 1, 2]])
    assert lmx.estimable(fit, [[0, 1, 0, 0], [0, 2, -1, 0]]).tolist() == [False, True]
    with pytest.raises(lmx.LmxError, match="'wt' is not estimable"):
        lmx.hypothesis(fit, "wt = 0")


def test_the_ellipsoids_boundary_is_where_the_test_rejects(growth):
    region = lmx.confidence_ellipsoid(growth, ["age", "Sex[T.Male]"], 0.9, "kenward-roger")
    for point in region.boundary(5).to_numpy():
        close(lmx.hypothesis(growth, ["age", "Sex[T.Male]"], point, "kenward-roger").p_value, 0.1)
        assert region.contains(region.center + 0.99 * (point - region.center))
        assert not region.contains(region.center + 1.01 * (point - region.center))


def test_drop1_matches_r(prestige, split, growth):
    table = lmx.drop1(prestige)
    assert list(table.index) == ["income", "education:type"]
    close(table[["df", "statistic", "p_value"]], R["drop1"])
    close(lmx.drop1(split)[["df", "statistic", "p_value"]], R["drop1_mixed"], 1e-5)
    close(lmx.drop1(split, random=True)[["statistic", "df", "p_value"]][::-1], R["ranova"], 1e-5)
    close(lmx.drop1(growth, random=True)[["statistic", "df", "p_value"]], R["ranova_slopes"], 1e-5)


def test_dropping_the_last_random_term_keeps_reml():
    fit = lmx.lmer("Yield ~ (1 | Batch)", lmx.datasets.load("Dyestuff2"))
    close(lmx.drop1(fit, random=True).loglik, fit.loglik)


def test_compare_says_what_it_did_and_what_it_cannot(sleep, slopes):
    flat, intercepts = (lmx.lmer(f"Reaction ~ {side}", sleep) for side in ("(Days | Subject)", "Days + (1 | Subject)"))
    table = lmx.compare(slopes, flat)
    ml = [lmx.lmer(fit.formula, sleep, reml=False).loglik for fit in (flat, slopes)]
    close(table.statistic.iloc[1], 2 * (ml[1] - ml[0]))
    assert "refitted by maximum likelihood" in repr(table) and "boundary" not in repr(table)
    assert "bootstrap_lrt" in repr(lmx.compare(lmx.lm("Reaction ~ Days", sleep), intercepts, slopes))
    rivals = lmx.compare(intercepts, flat)
    assert "not nested" in repr(rivals) and rivals.p_value.isna().all()
    with pytest.raises(lmx.LmxError, match="different rows"):
        lmx.compare(slopes, lmx.lmer(flat.formula, sleep[1:]))
    machines = lmx.datasets.load("Machines")
    pair = (
        lmx.lmer(f"score ~ Machine + {terms}", machines) for terms in ("(1 | Worker/Machine)", "(0 + Machine | Worker)")
    )
    assert lmx.compare(*pair).df.iloc[1] == 4


def test_a_chain_of_linear_models_gives_the_sequential_table(oats):
    fits = [lmx.lm(f"yield ~ {side}", oats) for side in ("1", "Block", "Block + nitro")]
    close(lmx.compare(*fits)[1:][[*TESTS, "p_value"]], lmx.anova(fits[-1])[:-1][[*TESTS, "p_value"]])


def holds_level(p_values):
    rejections = np.sum(np.array(p_values) < 0.05, axis=0)
    low, high = stats.binom.interval(0.999, len(p_values), 0.05)
    return np.all((low <= rejections) & (rejections <= high))


@pytest.mark.slow
def test_f_tests_and_tukeys_family_hold_their_level(oats):
    rng, p_values = np.random.default_rng(0), []
    for _ in range(800):
        fit = lmx.lm("y ~ Variety * nitro", oats.assign(y=rng.normal(size=len(oats))))
        p_values.append([*lmx.anova(fit, 3).p_value[:-1], lmx.emmeans(fit, "nitro").pairs().p_value.min()])
    assert holds_level(p_values)


@pytest.mark.slow
def test_kenward_roger_holds_its_level():
    data, rng = lmx.datasets.load("detergent"), np.random.default_rng(1)
    blocks = pd.factorize(data.block)[0]
    responses = (rng.normal(size=12)[blocks] + rng.normal(size=36) for _ in range(800))
    fits = (lmx.lmer("y ~ detergent + (1 | block)", data.assign(y=y)) for y in responses)
    assert holds_level([lmx.anova(fit, ddf="kenward-roger").p_value.iloc[0] for fit in fits])


def test_compare_gives_the_reml_ratio_on_request(slopes, sleep):
    plain = lmx.lmer("Reaction ~ I(Days / 7) + (1 | Subject)", sleep, reml=False)
    table = lmx.compare(lmx.lm("Reaction ~ Days", sleep), plain, slopes, reml=True)
    close(-2 * table.loglik, [1893.664, 1786.465, 1743.628], 1e-6)
    close(table.statistic.iloc[-1], lmx.drop1(slopes, random=True).statistic.item(), 1e-7)
    with pytest.raises(lmx.LmxError, match="same fixed part"):
        lmx.compare(lmx.lm("Reaction ~ 1", sleep), slopes, reml=True)
