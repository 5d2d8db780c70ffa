import numpy as np
import pandas as pd
import pytest
from conftest import close, reference
from dense import Dense, structured_data
from scipy import stats

import lmx

R = reference("checking")
FORMULA = "prestige ~ type * education + income"


@pytest.fixture(scope="module")
def fit():
    return lmx.lm(FORMULA, lmx.datasets.load("Prestige"))


def outcome(test):
    return [test.statistic, test.p_value]


def test_each_deletion_statistic_equals_a_refit_without_the_row():
    data = structured_data(0, 30)
    fit = lmx.lm("y ~ x * f + offset(o)", data, weights="w")
    rows, changes, v = lmx.influence(fit), lmx.dfbetas(fit), fit.vcov
    errors = []
    for i in data.index:
        without = lmx.lm(fit.formula, data.drop(i), weights="w")
        predicted = without.predict(data.loc[[i]], interval="prediction", weights="w").iloc[0]
        moved, se_fit = fit.coef - without.coef, fit.predict(data.loc[[i]], interval="confidence").se[i]
        errors.append(data.y[i] - predicted.fit)
        expected = {
            "leverage": 1 - fit.residuals[i] / errors[-1],
            "studentized": errors[-1] / predicted.se,
            "cooks_distance": moved @ np.linalg.solve(v, moved) / 4,
            "dffits": (fit.fitted[i] - predicted.fit) / (se_fit * without.sigma / fit.sigma),
            "covratio": np.linalg.det(without.vcov) / np.linalg.det(v),
        }
        close(rows.loc[i, list(expected)], list(expected.values()))
        close(changes.loc[i], moved / (fit.se * without.sigma / fit.sigma))
    close(lmx.criteria(fit)[["press", "gcv"]], [data.w @ np.square(errors), 30 * fit.rss / 26**2])


def test_a_row_of_leverage_one_gives_nan_and_a_note():
    data = structured_data(1, 30)
    data.loc[5, "f"] = "alone"
    fit = lmx.lm("y ~ x + f", data)
    rows = lmx.influence(fit)
    assert rows.cooks_distance.isna().tolist() == [i == 5 for i in range(30)] and lmx.dfbetas(fit).loc[5].isna().all()
    assert "row 5 has leverage 1" in repr(rows) and lmx.diagnose(fit).index[0] == 5


def test_the_report_flags_rows_by_the_usual_cut_offs(fit):
    report, rows = lmx.diagnose(fit), lmx.influence(fit)
    assert set(report.index[report["flags"].str.contains("leverage")]) == set(rows.index[rows.leverage > 14 / 98])
    assert set(report.index[report["flags"].str.contains("dffits")]) == set(
        rows.index[rows.dffits.abs() > 2 * (7 / 98) ** 0.5]
    )


def test_mixed_row_statistics_equal_deletion_at_fixed_variance_ratios():
    data = structured_data(2, 60)
    fit = lmx.lmer("y ~ x + (x | mid) + (1 | b)", data, weights="w")
    dense, rows = Dense(fit, data, "w"), lmx.influence(fit)
    v = dense.marginal(dense.at_fit())
    close(lmx.hat_matrix(fit) @ dense.y, fit.fitted)
    close(rows.leverage, np.diag(lmx.hat_matrix(fit)))
    for i in (0, 17):
        kept = np.arange(60) != i
        inverse, x, y = np.linalg.inv(v[kept][:, kept]), dense.x[kept], dense.y[kept]
        unscaled = np.linalg.inv(x.T @ inverse @ x)
        beta = unscaled @ x.T @ inverse @ y
        variance, moved = (y - x @ beta) @ inverse @ (y - x @ beta) / 57, fit.coef - beta
        close(rows.cooks_distance[i], moved @ np.linalg.solve(fit.vcov, moved) / 2)
        close(rows.covratio[i], np.linalg.det(variance * unscaled) / np.linalg.det(fit.vcov))
        close(lmx.dfbetas(fit).loc[i], moved / fit.se * fit.sigma / np.sqrt(variance))


def test_leaving_out_each_group_equals_refits(slopes, sleep):
    table = lmx.influence(slopes, groups="Subject")
    for subject in (308, 332, 335):
        without = lmx.lmer(slopes.formula, sleep[sleep.Subject != subject])
        moved = without.coef - slopes.coef
        close(table.loc[subject], [moved @ np.linalg.solve(slopes.vcov, moved) / 2, *without._estimates()], 1e-4, 1e-5)


def test_collinearity_and_plot_data(fit):
    data = lmx.datasets.load("Prestige").dropna()
    close(lmx.vif(lmx.lm("prestige ~ type + education + income", data)), R["vif"])
    indices = lmx.condition_indices(fit)
    close(indices.condition_index.max(), np.linalg.cond(fit.model_matrix / np.linalg.norm(fit.model_matrix, axis=0)))
    close(indices.iloc[:, 1:].sum(), np.ones(7))
    adjusted = [lmx.lm(f"{name} ~ type * education", data).residuals for name in ("income", "prestige")]
    close(lmx.added_variable(fit, "income").T, adjusted)
    close(lmx.partial_residuals(fit, "income").partial[:6], R["partial"])


def test_tests_match_r(fit):
    close(lmx.outlier_test(fit).table.iloc[0, :2], R["outlier"])
    close(outcome(lmx.breusch_pagan(fit)), R["breusch_pagan"])
    close(outcome(lmx.breusch_pagan(fit, on="women")), R["breusch_pagan_on"])
    close(outcome(lmx.durbin_watson(fit)), R["durbin_watson"], 1e-5)
    large = lmx.lm("normexam ~ standLRT + school", lmx.datasets.load("Exam")[:700])
    close(outcome(lmx.durbin_watson(large, "two-sided")), R["durbin_watson_large"], 1e-6)
    rats = lmx.lm("gain ~ source + amount", lmx.datasets.load("rats"))
    close([outcome(lmx.levene(rats, center=center)) for center in ("median", "mean")], R["levene"])


def test_lack_of_fit_is_the_test_against_cell_means(fit):
    cars = lmx.datasets.load("cars")
    line, cells = (lmx.lm(f"dist ~ {side}", cars, weights="dist") for side in ("speed", "factor(speed)"))
    close(outcome(lmx.lack_of_fit(line)), lmx.compare(line, cells).iloc[1][["statistic", "p_value"]])
    close(lmx.lack_of_fit(line, sigma=100).p_value, stats.chi2.sf(line.rss / 1e4, 48))
    with pytest.raises(lmx.LmxError, match="needs replicates"):
        lmx.lack_of_fit(lmx.lm("dist ~ speed", cars.drop_duplicates("speed")))


def test_robust_covariances_carry_through():
    fits = [lmx.lm(FORMULA, lmx.datasets.load("Prestige"), cov=f"HC{kind}") for kind in range(4)]
    close([fit.se for fit in fits], R["robust"])
    close(lmx.anova(fits[3], 2).statistic[:4], R["robust_anova"])
    close(lmx.emmeans(fits[3], "type").table.se, R["robust_means"])
    close(lmx.hypothesis(fits[3], "income").p_value, fits[3].table().p_value["income"])


@pytest.mark.parametrize("formula", ["y ~ Days", "y ~ 0 + I(Days + 20)", "y ~ Days + (1 | Subject)"])
def test_box_cox_follows_the_likelihood_with_its_jacobian(formula, sleep):
    def fit(y):
        return (
            lmx.lmer(formula, sleep.assign(y=y), reml=False) if "|" in formula else lmx.lm(formula, sleep.assign(y=y))
        )

    def loglik(power):
        return fit(stats.boxcox(sleep.Reaction, power)).loglik + (power - 1) * np.log(sleep.Reaction).sum()

    result = lmx.boxcox(fit(sleep.Reaction - 250), lambdas=[-1, 0, 1], shift=250)
    close(result.profile, [loglik(power) for power in (-1, 0, 1)])
    assert loglik(result.best - 1e-3) < result.loglik > loglik(result.best + 1e-3)
    close([loglik(end) for end in result.interval], result.loglik - stats.chi2.ppf(0.95, 1) / 2)
    close(result.aic_at(0), fit(np.log(sleep.Reaction)).aic + 2 * np.log(sleep.Reaction).sum())
    with pytest.raises(lmx.LmxError, match="shift="):
        lmx.boxcox(fit(sleep.Reaction - 250))


@pytest.mark.parametrize(("method", "power"), [("absolute", 1), ("squared", 2)])
def test_estimated_weights_follow_their_recipe(method, power):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(2, 4, 300)}).assign(y=lambda d: d.x * (1 + rng.normal(size=300)))
    plain = lmx.lm("y ~ x", data)

    def weights_from(fit):
        return lmx.lm("size ~ x", data.assign(size=fit.residuals.abs() ** power)).fitted ** (-2 / power)

    close(lmx.reweight(plain, method=method).table(), lmx.lm("y ~ x", data, weights=weights_from(plain)).table())
    settled = lmx.reweight(plain, "x", method, iterations=None)
    close(settled.weights, weights_from(settled))
