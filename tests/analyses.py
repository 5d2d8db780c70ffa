"""What each public analysis must give on any kind of fit, by a plain loop or a closed form."""

import tempfile
from dataclasses import replace
from unittest import mock

import numpy as np
import pandas as pd
from conftest import close
from kinds import DATA, KINDS, LOGISTIC, estimates
from scipy import special, stats

import lmx

CHECKS = {}
FOLDS = DATA.g % 3
PARTS = DATA.g % 4


def check(function):
    CHECKS[function.__name__] = function
    return function


def rows_of(fit):
    return DATA.loc[fit.predict().index]


def by_ml(kind):
    return kind.given(reml=False) if kind.takes("reml") else kind


def has_pearson_dispersion(kind):
    return kind.maker == "glm" and kind.family in ("gaussian", "gamma", "quasibinomial", "quasipoisson")


def population(kind, fit, data, **options):
    rows = data.assign(o=rows_of(fit).o.mean(), w=rows_of(fit).w.mean())
    return fit.predict(rows, **options, **({"random": False} if kind.random else {}))


def marginal_mean(kind, fit, data):
    """That of the main formula alone, which for ordered levels is on the latent scale."""
    if not (kind.is_ordinal or kind.has_zero_part):
        return population(kind, fit, data)
    eta = population(kind, fit, data, scale="link")
    return eta if kind.is_ordinal else np.exp(eta)


def each_coefficient(kind):
    """The intercept, x and the two of f. Thresholds take the place of the first."""
    return np.eye(4 - kind.is_ordinal)


def scaled_residuals(fit):
    return getattr(fit, "normalized_residuals", fit.residuals * np.sqrt(fit.weights) / fit.sigma)


def p_value_of_x(kind, fit):
    """That of dropping x, by F where there is one and else by the likelihood ratio."""
    small, large = (by_ml(kind).fit(fixed=fixed) for fixed in ("f", "x + f"))
    if kind.maker == "lm":
        return stats.f.sf((small.rss - large.rss) / large.sigma**2, 1, fit.df_resid)
    if has_pearson_dispersion(kind):
        return stats.f.sf((small.deviance - large.deviance) / large.dispersion, 1, fit.df_resid)
    return stats.chi2.sf(2 * (large.loglik - small.loglik), 1)


@check
def simulate(kind, fit):
    draws = lmx.simulate(fit, 400, seed=0, **({"effects": "hold"} if kind.random else {}))
    means = fit.fitted * (rows_of(fit).n if "cbind" in kind.response else 1)
    assert ((draws.mean(axis=1) - means) / draws.sem(axis=1)).abs().max() < 4.5


@check
def refit(kind, fit):
    if kind.is_path:
        lmx.refit(fit, DATA[["y"]])
    own = fit.fitted + fit.residuals
    own = (own * rows_of(fit).n).round() if "cbind" in kind.response else own.round(10)
    same_trials = rows_of(fit).groupby("n")
    responses = pd.DataFrame({"own": own, "moved": own.groupby(same_trials.ngroup()).transform(np.roll, 1)})
    responses["gappy"] = own.mask(rows_of(fit).t.eq(5) & rows_of(fit).g.lt(9))
    batch = lmx.refit(fit, responses)
    singles = {name: kind.fit_response(y) for name, y in responses.items()}
    for name, single in singles.items():
        close(batch.draws.loc[name], estimates(single)[batch.draws.columns], 2e-3, 2e-3, missing=True)
        if "quasi" not in kind.family:
            close(batch.loglik[name], single.loglik, 0, 1e-5)
    close(batch.tests("x").se, [single.se["x"] for single in singles.values()], 2e-3)


@check
def bootstrap(kind, fit):
    boot = lmx.bootstrap(fit, 150, seed=0)
    if kind.is_path:
        assert abs(boot.draws["x"].mean() - fit.coef["x"].item()) < 0.5 * boot.draws["x"].std()
    else:  # resampled rows assume nothing of their variances
        se = lmx.robust(fit, DATA.index, "CR0").se if boot.method == "case" else fit.se
        close(boot.draws[fit.coef.index].std(), se, 0.3)


@check
def bootstrapped_means_and_predictions(kind, fit):
    """Their intervals are near the usual ones."""
    if kind.is_path:
        lmx.emmeans(lmx.bootstrap(fit, 5, seed=0), "f")
    boot, rows = lmx.bootstrap(fit, 600, seed=0), rows_of(fit).head(5)
    pairs = [[lmx.emmeans(source, "f").pairs() for source in (boot, fit)]]
    for options in [{"random": False}] * bool(kind.random) + [{}] * (boot.method == "parametric" or not kind.random):
        pairs.append([source.predict(rows, "confidence", **options) for source in (boot, fit)])
    if boot.method == "parametric":
        sizes = rows.n if "cbind" in kind.response else kind.options.get("weights")
        pairs.append([source.predict(rows, "prediction", weights=sizes) for source in (boot, fit)])
    for drawn, usual in pairs:
        close(np.mean(drawn.upper - drawn.lower), np.mean(usual.upper - usual.lower), 0.25)


@check
def power_from_a_pilot(kind, fit):
    """At 2.2 standard errors from the null, in twice the groups."""
    if kind.is_path:
        lmx.power.simulate(fit, test="x")
    plain = replace(kind, cluster=None).fit(**{"cov": "classical"} if "cov" in kind.options else {})
    effect, groups = 2.2 * plain.se["x"] / np.sqrt(2), {"g": 2 * rows_of(fit).g.nunique()}
    result = lmx.power.simulate(fit, test="x", rhs=fit.coef["x"] - effect, groups=groups, n=400, seed=0)
    close(result.power, stats.norm.cdf(2.2 - 1.96), 0, 0.12)


@check
def bootstrap_lrt(kind, fit):
    test = lmx.bootstrap_lrt(kind.fit(fixed="f"), fit, 150, seed=0)
    small, large = (by_ml(kind).fit(fixed=fixed) for fixed in ("f", "x + f"))
    close(test.statistic, 2 * (large.loglik - small.loglik), 1e-5)
    assert stats.kstest(test.draws, stats.chi2(1).cdf).pvalue > 1e-3


@check
def cross_validate(kind, fit):
    result = lmx.cross_validate(fit, FOLDS)
    for fold in range(3):
        out = rows_of(fit)[rows_of(fit).g % 3 == fold]
        trained = replace(kind, cluster=None).fit(DATA[fold != FOLDS])
        expected = trained.predict(out, **({"new_groups": "population"} if kind.random else {}))
        if kind.is_ordinal:  # the mean of the levels, which are numbers here
            expected = expected @ np.arange(4)
        close(result.predictions.loc[out.index], pd.DataFrame(expected), 1e-3, 1e-4)


@check
def influence(kind, fit):
    close(lmx.influence(fit).leverage, np.diag(lmx.hat_matrix(fit)), 1e-6)
    table = lmx.influence(fit, groups=PARTS)
    close(table.loc[1, fit.coef.index], replace(kind, cluster=None).fit(DATA[PARTS != 1]).coef, 1e-3, 1e-4)


@check
def hat_matrix(kind, fit):
    close(lmx.hat_matrix(fit) @ fit.model_matrix, fit.model_matrix, 1e-6, 1e-8)


@check
def dfbetas(kind, fit):
    """As in R, a generalised fit's are in terms of deviance residuals. The refits also move any variances."""
    table, plain = (
        lmx.dfbetas(fit)["x"],
        replace(kind, cluster=None).fit(**{"cov": "classical"} if "cov" in kind.options else {}),
    )
    if kind.is_generalised:
        table *= fit.pearson_residuals / fit.deviance_residuals * np.sqrt(fit.deviance / fit.df_resid) / fit.sigma
    rows = table.abs().sort_values().index[-12:-4]
    changes = np.array([fit.coef["x"] - kind.fit(DATA.drop(row)).coef["x"] for row in rows]) / plain.se["x"]
    close(np.median(table[rows] / changes), 1, 0.2)


@check
def diagnose(kind, fit):
    flagged, rows = lmx.diagnose(fit), lmx.influence(fit)
    assert set(rows.index[rows.cooks_distance > 4 / fit.df_resid]) <= set(flagged.index)
    close(flagged.leverage, rows.leverage[flagged.index])


@check
def outlier_test(kind, fit):
    test = lmx.outlier_test(fit)
    assert test.row == lmx.influence(fit).studentized.abs().idxmax()
    close(test.p_value, min(2 * fit.nobs * stats.t.sf(abs(test.statistic), test.df), 1), 1e-6)


@check
def anova(kind, fit):
    close(lmx.anova(fit, 2).p_value["x"], fit.table().p_value["x"], 1e-5, 0)


@check
def anova_hypothesis(kind, fit):
    close(lmx.anova_hypothesis(fit, "f", 3), each_coefficient(kind)[-2:], 0, 1e-8)


@check
def hypothesis(kind, fit):
    test, slopes = lmx.hypothesis(fit, each_coefficient(kind)[-2:]), fit.coef[-2:]
    wald = slopes @ np.linalg.solve(fit.vcov.iloc[-2:, -2:], slopes)
    close(test.statistic, wald if test.den_df is None else test.scale * wald / 2, 1e-7)


@check
def confidence_ellipsoid(kind, fit):
    region = lmx.confidence_ellipsoid(fit, "x")
    close(region.center + region.axes.abs().sum(), [fit.confint().upper["x"]], 1e-6)


@check
def estimable(kind, fit):
    assert lmx.estimable(fit, each_coefficient(kind)).all()


@check
def estimable_functions(kind, fit):
    close(lmx.estimable_functions(fit), each_coefficient(kind))


@check
def delta_method(kind, fit):
    close(lmx.delta_method(fit, lambda e: e["x"] ** 2).se, [2 * abs(fit.coef["x"]) * fit.se["x"]], 1e-6)


@check
def emmeans(kind, fit):
    means, grid = lmx.emmeans(fit, "f"), pd.DataFrame({"f": list("pqr"), "x": rows_of(fit).x.mean()})
    on_link = population(kind, fit, grid, interval="confidence", **({"scale": "link"} if kind.is_generalised else {}))
    close(means.table[["estimate", "se", "lower", "upper"]], on_link, 1e-6)
    power = 2 if "sqrt" in kind.response else 1
    if power == 2 or getattr(fit, "link", "identity") != "identity":
        close(means.back_transform().table.estimate, marginal_mean(kind, fit, grid) ** power)


@check
def emtrends(kind, fit):
    close(lmx.emtrends(fit, "f", "x").table[["estimate", "se"]], [[fit.coef["x"], fit.se["x"]]] * 3, 1e-6)


@check
def vif(kind, fit):
    table = lmx.vif(fit)
    # Collinearity belongs to the design, so no robust covariance changes it.
    classical = {"cov": "classical"} if kind.maker == "lm" else {}
    plain = replace(kind, cluster=None).fit(**classical) if classical or kind.cluster else fit
    covariance = plain.vcov.iloc[-3:, -3:]
    close(table.vif["x"], covariance.iloc[0, 0] * np.linalg.inv(covariance)[0, 0], 1e-6)


@check
def condition_indices(kind, fit):
    table, x = lmx.condition_indices(fit), fit.model_matrix.mul(np.sqrt(fit.weights), axis=0)
    if kind.is_ordinal:  # the thresholds absorb the columns' means
        x -= x.mean()
    close(table.condition_index.max(), np.linalg.cond(x / np.linalg.norm(x, axis=0)), 1e-6)


@check
def criteria(kind, fit):
    table = lmx.criteria(fit)
    expected = [2 * len(estimates(fit)) - 2 * fit.loglik, len(each_coefficient(kind))]
    close([table.aic, fit.rank], expected, missing="quasi" in kind.family)


@check
def weighed_criteria(kind, fit):
    table = lmx.criteria({"small": kind.fit(fixed="f"), "large": fit})
    fits = [by_ml(kind).fit(fixed=fixed) for fixed in ("f", "x + f")]
    aicc = np.array(
        [2 * each.n_parameters * fit.nobs / (fit.nobs - each.n_parameters - 1) - 2 * each.loglik for each in fits]
    )
    close(table.aicc, aicc, 1e-7)
    close(table.weight, special.softmax(-aicc / 2), 1e-4)


@check
def average_effects(kind, fit):
    """Where there are groups, `test_average_effects.py` integrates over them."""
    table, rows = lmx.average_effects(fit), rows_of(fit)
    assert (table.se[table.estimate != 0] > 0).all()
    if kind.random and kind.is_generalised:
        return
    options = {"random": False} if kind.random else {}

    def mean(**changed):
        counts = rows.cases if kind.options.get("weights") == "cases" else None
        return np.atleast_1d(np.average(fit.predict(rows.assign(**changed), **options), 0, counts))

    slope = (mean(x=rows.x + 1e-5) - mean(x=rows.x - 1e-5)) / 2e-5
    expected = np.concatenate([slope, mean(f="q") - mean(f="p"), mean(f="r") - mean(f="p")])
    close(table.estimate[: len(expected)], expected, 1e-6, 1e-8)


@check
def report(kind, fit):
    table = lmx.report({"fit": fit}, 0.9).table.loc["fit"]
    close(table.loc["Coefficients"], fit.table(0.9)[["estimate", "lower", "upper"]])
    close(table.estimate.droplevel("part")[estimates(fit).index], estimates(fit))


@check
def saved(kind, fit):
    """As this version opens its own files, and as it opens those of any other."""
    own = {"family": LOGISTIC} if kind.family == "logistic" else {}
    with tempfile.TemporaryDirectory() as folder, kind.route():
        lmx.save(fit, path := f"{folder}/fit.lmx")
        loaded = lmx.load(path, **own)
        with mock.patch("lmx._saving.VERSION", "another"):
            later = lmx.load(path, **own)
    assert type(loaded) is type(later) is type(fit) and str(loaded) == str(fit)
    rows = rows_of(fit).tail(9)
    close(loaded.predict(rows), fit.predict(rows), 1e-10)
    close(later.predict(rows), fit.predict(rows), 1e-7)
    if not kind.is_path:
        close(later.table(), fit.table(), 1e-5, 1e-8)
    close(lmx.bootstrap(loaded, 150, seed=0).draws, lmx.bootstrap(fit, 150, seed=0).draws, 1e-6, 1e-6, missing=True)


@check
def added_variable(kind, fit):
    points = lmx.added_variable(fit, "x")
    close(np.polyfit(points.x, points.y, 1, w=np.sqrt(fit.weights))[0], fit.coef["x"])


@check
def partial_residuals(kind, fit):
    table, x = lmx.partial_residuals(fit, "x"), rows_of(fit).x
    close(table.component, fit.coef["x"] * (x - x.mean()))
    close(np.sign(table.partial - table.component), np.sign(fit.residuals))


@check
def compare(kind, fit):
    close(lmx.compare(kind.fit(fixed="f"), fit).p_value.iloc[1], p_value_of_x(kind, fit), 1e-4, 0)


@check
def drop1(kind, fit):
    close(lmx.drop1(fit).p_value["x"], p_value_of_x(kind, fit), 1e-4, 0)


@check
def step(kind, fit):
    chosen = lmx.step(fit, "backward")
    aics = {fixed: by_ml(kind).fit(fixed=fixed).aic for fixed in ("x + f", "x", "f")}
    close(chosen.table(), kind.fit(fixed=min(aics, key=aics.get)).table(), 1e-4, 1e-6)


@check
def best_subsets(kind, fit):
    table = lmx.best_subsets(fit)
    close(table.rss.iloc[1], min(kind.fit(fixed=fixed).rss for fixed in "xf"))


@check
def update(kind, fit):
    shuffled = DATA.sample(frac=0.9, random_state=0).reset_index(drop=True)
    close(lmx.update(fit, ". ~ . - f", data=shuffled).table(), kind.fit(shuffled, fixed="x").table(), 1e-6)


@check
def profile(kind, fit):
    upper = lmx.profile(fit).confint().upper["x"]
    large = by_ml(kind).fit()
    small = by_ml(kind).fit(DATA.assign(held=upper * DATA.x), fixed="f + offset(held)")
    if has_pearson_dispersion(kind):
        close((small.deviance - large.deviance) / large.dispersion, stats.chi2.ppf(0.95, 1), 1e-3)
    else:
        close(2 * (large.loglik - small.loglik), stats.chi2.ppf(0.95, 1), 1e-3)


@check
def bootstrap_confint(kind, fit):
    """With 30 groups, there is little left to calibrate, except near a boundary."""
    if kind.is_path:
        lmx.bootstrap_confint(fit)
    names = ["x", *estimates(fit).index[len(fit.coef) :][:1], *["icc"] * bool(kind.random)]
    if kind.maker == "glmer" and kind not in (KINDS["glmer binomial"], KINDS["glmer poisson"], KINDS["glmer gamma"]):
        names = ["x"]  # each interval takes many seconds
    table, profiled = lmx.bootstrap_confint(fit, names, n=600, seed=0), lmx.profile(fit).confint()
    assert table.failed < 0.002 * table.replicates and (table.lower < table.estimate).all()
    for name in table.index.intersection(profiled.index):
        ends = ["upper"] if name.startswith("sd(") and profiled.lower[name] < 0.1 else ["lower", "upper"]
        close(table.loc[name, ends], profiled.loc[name, ends], 0, 0.17 * np.ptp(profiled.loc[name]))
    if "icc" in names:
        assert table.lower["icc"] < fit.icc < table.upper["icc"] < 1


@check
def boxcox(kind, fit):
    profile, logs = lmx.boxcox(fit, [0.0]).profile, np.log(fit.fitted + fit.residuals)
    close(profile, [by_ml(kind).fit_response(logs).loglik - logs.sum()], 1e-6)


@check
def reweight(kind, fit):
    reweighted, sizes = lmx.reweight(fit), fit.residuals.abs()
    expected = np.polyval(np.polyfit(fit.fitted, sizes, 1), fit.fitted)
    close(reweighted.table(), kind.fit(DATA.assign(v=pd.Series(expected, sizes.index) ** -2), weights="v").table())


@check
def robust(kind, fit):
    """The hat matrix says how each row moves the estimates. A mixed model's has its groups too, so is no help."""
    clusters = (DATA.g // 2).rename("pair")
    se = lmx.robust(fit, clusters, "CR0").se
    if kind.random:
        close(se, np.sqrt(((lmx.influence(fit, groups=clusters)[fit.coef.index] - fit.coef) ** 2).sum()), 0.25)
        return
    partial = lmx.partial_residuals(fit, "x")
    moves = np.linalg.pinv(fit.model_matrix) @ lmx.hat_matrix(fit) * (partial.partial - partial.component)
    close(se, np.sqrt((moves.T.groupby(clusters).sum() ** 2).sum()), 1e-6)


@check
def wild_cluster_test(kind, fit):
    test = lmx.wild_cluster_test(fit, "x", "g", 99, seed=0)
    close(test.statistic, lmx.robust(fit, "g", "CR1").table().statistic["x"] ** 2, 1e-6)


@check
def permutation_test(kind, fit):
    test = lmx.permutation_test(fit, "f", 2000, seed=0)
    close(test.p_value, lmx.anova(fit, 2).p_value["f"], 0, 0.1)


@check
def quantile_residuals(kind, fit):
    scores = lmx.quantile_residuals(fit, 200, seed=0)
    assert stats.spearmanr(scores, fit.residuals).statistic > 0.6 and 0.7 < scores.std() < 2


@check
def dispersion_test(kind, fit):
    test = lmx.dispersion_test(fit, 100, seed=0)
    loop = [(kind.fit_response(y).pearson_residuals ** 2).sum() for _, y in lmx.simulate(fit, 6, seed=0).items()]
    close(test.statistic, (fit.pearson_residuals**2).sum() / np.mean(loop), 0.2)


@check
def zero_inflation_test(kind, fit):
    test = lmx.zero_inflation_test(fit, 20, seed=0)
    draws = lmx.simulate(fit, 2000, seed=0, **({"effects": "hold"} if kind.random else {}))
    close(test.statistic, np.sum((fit.fitted + fit.residuals).abs() < 1e-9) / (draws == 0).sum().mean(), 0.05)


@check
def levene(kind, fit):
    test, residuals = lmx.levene(fit), scaled_residuals(fit)
    close(test.statistic, stats.levene(*(own for _, own in residuals.groupby(DATA.f))).statistic, 1e-6)


@check
def breusch_pagan(kind, fit):
    test, squares = lmx.breusch_pagan(fit, "x"), scaled_residuals(fit) ** 2
    close(test.statistic, fit.nobs * squares.corr(DATA.x) ** 2, 1e-6)


@check
def durbin_watson(kind, fit):
    test, residuals = lmx.durbin_watson(fit), scaled_residuals(fit)
    close(test.statistic, (residuals.diff() ** 2).sum() / (residuals**2).sum())


@check
def autocorrelation(kind, fit):
    table, residuals = lmx.autocorrelation(fit, "g", "t"), scaled_residuals(fit)
    close(table.autocorrelation[1], (residuals * residuals.groupby(DATA.g).shift()).mean() / (residuals**2).mean())


@check
def variogram(kind, fit):
    table, residuals = lmx.variogram(fit, "t", "g"), scaled_residuals(fit)
    close(table.semivariance[0], (residuals.groupby(DATA.g).diff() ** 2).mean() / 2, 1e-6)


@check
def lack_of_fit(kind, fit):
    close(lmx.lack_of_fit(fit, sigma=2).statistic, (fit.weights * fit.residuals**2).sum() / 4)


@check
def sphericity(kind, fit):
    test, rows = lmx.sphericity(fit, "g", "t"), rows_of(fit)
    y = fit.fitted + fit.residuals - (rows.o if "offset" in kind.options else 0)
    contrasts = np.linalg.svd(np.eye(6) - 1 / 6).U[:, :5]
    covariance = np.cov((y.to_numpy().reshape(-1, 6) @ contrasts).T)
    close(test.statistic, np.linalg.det(covariance) / (np.trace(covariance) / 5) ** 5, 1e-6)


@check
def tukey_additivity(kind, fit):
    test = lmx.tukey_additivity(fit)
    squares = (fit.fitted - (DATA.o if "offset" in kind.options else 0)).dropna() ** 2
    larger = lmx.lm(fit.formula + " + squares", DATA.assign(squares=squares), **kind.options)
    close(test.statistic, larger.table().statistic["squares"] ** 2, 1e-6)
