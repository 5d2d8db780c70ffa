"""What must not change the answer of any kind of fit."""

import numpy as np
import pandas as pd
import pytest
from conftest import close
from kinds import DATA, KINDS, PLAIN, RELATION, estimates, fitted
from scipy import optimize, special

import lmx


def kinds(is_concerned=lambda kind: True):
    names = [name for name, kind in KINDS.items() if is_concerned(kind)]
    quick = [*PLAIN, "glmer gamma identity"]
    return pytest.mark.parametrize(
        "name", [pytest.param(name, marks=[] if name in quick else [pytest.mark.slow]) for name in names]
    )


def assert_same(kind, one, other):
    close(one.predict().sort_index(), other.predict(), 1e-5, 1e-6)
    if not kind.is_path:
        close(one.table().loc["x"], other.table().loc["x"], 2e-4)


@kinds()
def test_the_order_of_the_rows_changes_nothing(name):
    kind = KINDS[name]
    shuffled = kind.fit(DATA.sample(frac=1, random_state=0))
    assert_same(kind, shuffled, fitted(name))
    if not kind.is_path and not kind.is_further:
        close(lmx.influence(shuffled).sort_index(), lmx.influence(fitted(name)), 1e-3, 1e-6)


@kinds()
def test_the_names_of_levels_change_nothing(name):
    """A penalty depends on the first level, so that keeps its place."""
    renamed = DATA.assign(f=DATA.f.map({"p": "A", "q": "z 10", "r": "z 1"}), b=-DATA.b)
    groups = {g: f"{(7 * g) % 37}é" for g in RELATION.index}
    options = {"relation": {"g": RELATION.rename(index=groups, columns=groups)}} if "related" in name else {}
    assert_same(KINDS[name], KINDS[name].fit(renamed.assign(g=DATA.g.map(groups)), **options), fitted(name))


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@kinds()
def test_a_covariates_unit_changes_nothing(name, unit):
    other, fit = KINDS[name].fit(DATA.assign(x=unit * DATA.x)), fitted(name)
    close(other.predict(), fit.predict(), 1e-5, 1e-6)
    if not KINDS[name].is_path:
        close(unit * other.confint().loc["x"], fit.confint().loc["x"], 2e-4)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@kinds(lambda kind: kind.response in ("y", "time"))
def test_a_responses_unit_changes_nothing(name, unit):
    kind, fit = KINDS[name], fitted(name)
    options = {"lambdas": unit * fit.lambdas} if "lasso" in kind.maker else {}
    other = kind.fit(DATA.assign(**{column: unit * DATA[column] for column in ("y", "time", "o")}), **options)
    close(other.predict() / unit, fit.predict(), 1e-5)
    if not kind.is_path:
        close(other.table().loc["x", ["statistic", "df"]], fit.table().loc["x", ["statistic", "df"]], 2e-4)
        response = unit * (fit.fitted + fit.residuals)
        close(lmx.refit(other, response.to_frame()).draws.iloc[0] / estimates(other), 1, 2e-3)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("family", ["gamma", "gaussian"])
@pytest.mark.parametrize("link", ["log", "identity", "inverse", "sqrt"])
def test_a_responses_unit_changes_nothing_under_any_link(family, link, unit):
    fit, other = (lmx.glm("time ~ x + f", DATA.assign(time=each * DATA.time), family, link) for each in (1, unit))
    close(other.fitted / unit, fit.fitted, 1e-7)
    close(lmx.influence(other), lmx.influence(fit), 1e-5)


@kinds(lambda kind: "subset" not in kind.options)
def test_a_subset_is_a_filtered_table_whatever_the_other_rows_hold(name):
    spoilt = DATA.assign(
        **{column: DATA[column].where(DATA.keep, -9) for column in ["y", "hit", "s", "count", "time", "w", "cases"]}
    )
    assert_same(KINDS[name], KINDS[name].fit(spoilt, subset="keep"), KINDS[name].fit(DATA[DATA.keep]))


@kinds(lambda kind: kind.maker not in ("mmrm", "gls", "lmer") and "weights" not in kind.options and not kind.is_robust)
def test_whole_weights_give_the_coefficients_of_repeated_rows(name):
    kind = KINDS[name]
    weighted, repeated = kind.fit(weights="cases"), kind.fit(DATA.loc[DATA.index.repeat(DATA.cases)])
    close(weighted.coef, repeated.coef, 1e-4, 1e-5)
    if kind.is_generalised and kind.family in ("binomial", "poisson", "negative_binomial"):
        close(weighted.se, repeated.se, 1e-3)
        close(weighted.loglik, repeated.loglik, 1e-8)


@kinds(lambda kind: kind.options.get("weights") == "cases" and not kind.random)
def test_resampling_counted_cases_is_resampling_repeated_rows(name):
    kind, data = KINDS[name], DATA.assign(cases=DATA.cases**3)
    fits = kind.fit(data), kind.fit(data.loc[data.index.repeat(data.cases)], weights=None)
    counted, repeated = (lmx.bootstrap(fit, 300, seed=0, method="case").draws["x"].std() for fit in fits)
    close(counted, repeated, 0.2)


@kinds(lambda kind: kind.maker in ("lm", "lmer", "gls", "mmrm"))
def test_a_common_factor_in_precisions_only_rescales_sigma(name):
    fit, other = (KINDS[name].fit(weights=factor * DATA.w) for factor in (1, 9))
    close(other.table(), fit.table(), 1e-4)
    close([other.sigma, other.loglik], [3 * fit.sigma, fit.loglik], 1e-5)


LOG_CHANCES = {
    "logit": lambda eta: (special.log_expit(eta), special.log_expit(-eta)),
    "probit": lambda eta: (special.log_ndtr(eta), special.log_ndtr(-eta)),
    "cloglog": lambda eta: (np.log(-np.expm1(-np.exp(eta))), -np.exp(eta)),
}


@pytest.mark.parametrize(
    "link, far", [("logit", 100), ("probit", 100), ("probit", -100), ("cloglog", -100), ("cloglog", 14)]
)
def test_a_row_in_a_links_far_tail_keeps_its_whole_likelihood(link, far):
    x = np.append(np.arange(10.0), far)
    s = np.append(np.round(1000 * special.ndtr(-2 + x[:10] / 2)), 999 if far > 0 else 1)
    constant = np.sum(special.gammaln(1001) - special.gammaln(s + 1) - special.gammaln(1001 - s))

    def loglik(coef):
        successes, failures = LOG_CHANCES[link](coef[0] + coef[1] * x)
        return constant + s @ successes + (1000 - s) @ failures

    best = optimize.minimize(lambda coef: -loglik(coef), [0, 0], method="Nelder-Mead", tol=1e-10)
    fit = lmx.glm("cbind(s, 1000 - s) ~ x", {"x": x, "s": s}, "binomial", link)
    batch = lmx.refit(fit, pd.DataFrame({"s": s}))
    close([fit.coef, batch.draws.iloc[0]], [best.x, best.x], 1e-5)
    close([fit.loglik, batch.loglik.item()], -best.fun, 1e-9)
    assert fit.converged and np.isfinite(lmx.robust(fit, np.arange(11), "CR0").se).all()
