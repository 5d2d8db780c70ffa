"""Every further likelihood against SciPy's own densities, and with every analysis that it is promised."""

import functools
import warnings
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from conftest import close
from scipy import optimize, special, stats

import lmx
from lmx import functional
from lmx.cli import main

ROWS, GROUPS = 240, 20


def _data():
    rng = np.random.default_rng(27)
    data = pd.DataFrame({"g": np.arange(ROWS) % GROUPS, "x": rng.normal(2, 1, ROWS), "z": rng.normal(size=ROWS)})
    data = data.assign(f=rng.choice(list("pqr"), ROWS), n=rng.integers(4, 12, ROWS))
    eta = 0.4 * (data.x - 2) + 0.3 * (data.f == "q") + 0.6 * rng.normal(size=GROUPS)[data.g]
    chance, is_kept = special.expit(eta), rng.uniform(size=ROWS) > special.expit(data.z - 1)
    count = rng.poisson(np.exp(1.2 + eta) * rng.gamma(3, 1 / 3, ROWS))
    successes = rng.binomial(data.n, rng.beta(5 * chance, 5 * (1 - chance)))
    return data.assign(
        count=count,
        sparse=count * is_kept,
        s=successes,
        few=successes * is_kept,
        share=rng.beta(9 * chance, 9 * (1 - chance)),
        wild=50 + 10 * eta + 4 * rng.standard_t(4, ROWS),
        size=np.exp(2 + eta / 2 + 0.3 * np.exp(0.3 * data.z) * rng.normal(size=ROWS)),
        amount=rng.gamma(4, np.exp(eta) / 4) * is_kept,
        grade=np.array([0, 1, 3, 4])[np.digitize(2 * eta + rng.logistic(size=ROWS), [-1, 0.3, 1.6])],
    )


DATA = _data()
LOGNORMAL = lmx.Family(
    "lognormal",
    lambda y, mean, scale: jax.scipy.stats.norm.logpdf(jnp.log(y), jnp.log(mean), scale) - jnp.log(y),
    lambda key, mean, scale: mean * jnp.exp(scale * jax.random.normal(key, mean.shape)),
    "log",
    {"scale": 1.0},
)
OWN_POISSON = lmx.Family("counts", lambda y, mean: jax.scipy.stats.poisson.logpmf(y, mean), jax.random.poisson, "log")


class Zeros:
    """A SciPy distribution with extra zeros, or behind a hurdle."""

    def __init__(self, base, logit, is_hurdle=False):
        self.base, self.chance, self.is_hurdle = base, special.expit(logit), is_hurdle
        self.factor = (1 - self.chance) / (base.sf(0) if is_hurdle else 1)

    def density(self, y):
        return np.where(y == 0, self.cdf(0 * y), self.factor * density(self.base, y))

    def cdf(self, y):
        return np.where(y < 0, 0, 1 - self.factor * self.base.sf(y))

    def mean(self):
        return self.factor * self.base.mean()


class Cut:
    """Ordered levels of a latent distribution."""

    levels = np.array([0, 1, 3, 4])

    def __init__(self, latent, eta, thresholds):
        self.latent, self.eta, self.cuts = latent, eta, np.r_[-np.inf, thresholds, np.inf]

    def cdf(self, y):
        return self.latent.cdf(self.cuts[np.searchsorted(self.levels, y, "right")] - self.eta)

    def density(self, y):
        return self.cdf(y) - self.cdf(y - 0.5)

    def mean(self):
        return sum(level * self.density(level + 0 * self.eta) for level in self.levels)


def density(law, y):
    return (getattr(law, "density", None) or getattr(law, "pmf" if hasattr(law.dist, "pmf") else "pdf"))(y)


def negative_binomial(eta, shape):
    return stats.nbinom(shape, shape / (shape + np.exp(eta)))


def along_z(own):
    return own[0] + own[1] * Z


Z, TRIALS = DATA.z.to_numpy()[:, None], DATA.n.to_numpy()[:, None]


@dataclass(frozen=True)
class Case:
    response: str
    options: dict
    law: object  # from η `[n, any]` and the last rows of varcomp
    is_discrete: bool = True

    @property
    def column(self):
        return self.response.removeprefix("cbind(").split(",")[0]


def beta_binomial(eta, own):
    return stats.betabinom(TRIALS, own[0] * special.expit(eta), own[0] * special.expit(-eta))


CASES = {
    "negative_binomial_1": Case(
        "count", {"family": "negative_binomial_1"}, lambda eta, own: negative_binomial(eta, np.exp(eta) / own[0])
    ),
    "beta": Case(
        "share",
        {"family": "beta", "link": "probit", "dispersion": "~ z"},
        lambda eta, own: stats.beta(*(np.exp(along_z(own)) * special.ndtr(side) for side in (eta, -eta))),
        False,
    ),
    "beta_binomial": Case("cbind(s, n - s)", {"family": "beta_binomial"}, beta_binomial),
    "student_t": Case("wild", {"family": "student_t"}, lambda eta, own: stats.t(own[1], eta, own[0]), False),
    "ordinal": Case("grade", {"family": "ordinal"}, lambda eta, own: Cut(stats.logistic, eta, own)),
    "ordinal cloglog": Case(
        "grade", {"family": "ordinal", "link": "cloglog"}, lambda eta, own: Cut(stats.gumbel_l, eta, own)
    ),
    "gaussian": Case(
        "size",
        {"family": "gaussian", "link": "log", "dispersion": "~ z"},
        lambda eta, own: stats.norm(np.exp(eta), np.exp(along_z(own))),
        False,
    ),
    "inflated poisson": Case(
        "sparse", {"family": "poisson", "zero": "~ z"}, lambda eta, own: Zeros(stats.poisson(np.exp(eta)), along_z(own))
    ),
    "inflated binomial": Case(
        "cbind(few, n - few)",
        {"family": "binomial", "zero": "~ 1"},
        lambda eta, own: Zeros(stats.binom(TRIALS, special.expit(eta)), own[0]),
    ),
    "hurdle negative_binomial": Case(
        "sparse",
        {"family": "negative_binomial", "hurdle": "~ z", "dispersion": "~ z"},
        lambda eta, own: Zeros(negative_binomial(eta, np.exp(along_z(own[2:]))), along_z(own), True),
    ),
    "hurdle gamma": Case(
        "amount",
        {"family": "gamma", "link": "log", "hurdle": "~ z"},
        lambda eta, own: Zeros(stats.gamma(own[2] ** -2, 0, np.exp(eta) * own[2] ** 2), along_z(own), True),
        False,
    ),
    "own": Case("size", {"family": LOGNORMAL}, lambda eta, own: stats.lognorm(own[0], 0, np.exp(eta)), False),
    "own with a hurdle": Case(
        "sparse",
        {"family": OWN_POISSON, "hurdle": "~ 1"},
        lambda eta, own: Zeros(stats.poisson(np.exp(eta)), own[0], True),
    ),
}
# Compiling is the cost, so each analysis that compiles takes the families that put it to a different test.
MIXED = ["student_t", "ordinal", "inflated poisson", "hurdle negative_binomial", "own"]


def fit_of(name, random="", data=DATA, fixed="x + f", **options):
    case = CASES[name]
    return (lmx.glmer if random else lmx.glm)(f"{case.response} ~ {fixed}{random}", data, **case.options | options)


@functools.cache
def plain(name):
    return fit_of(name)


@functools.cache
def mixed(name):
    return fit_of(name, " + (1 | g)")


def estimates(fit):
    return pd.concat([fit.coef, fit.varcomp.estimate])


def law_at(name, fit, values=None):
    values, count = estimates(fit).to_numpy() if values is None else values, len(fit.coef)
    return CASES[name].law((fit.model_matrix.to_numpy() @ values[:count])[:, None], values[count:])


def plain_loglik(name, fit, values):
    return np.log(density(law_at(name, fit, values), DATA[[CASES[name].column]].to_numpy())).sum()


def hessian_of(function, at, steps):
    moves = np.diag(steps)
    return np.array(
        [[sum(i * j * function(at + i * a + j * b) for i in (1, -1) for j in (1, -1)) for a in moves] for b in moves]
    ) / (4 * np.outer(steps, steps))


@pytest.mark.parametrize("name", CASES)
def test_glm_maximises_scipys_density_and_inverts_its_hessian(name):
    fit = plain(name)
    at, se = estimates(fit).to_numpy(), np.append(fit.se, fit.varcomp.se)
    loglik = functools.partial(plain_loglik, name, fit)
    assert fit.converged and fit.n_parameters == len(at)
    close(fit.loglik, loglik(at), 1e-10)
    close([loglik(at + step) - loglik(at - step) for step in np.diag(1e-3 * se)], 0 * at, 0, 1e-7)
    close(se, np.sqrt(np.diag(np.linalg.inv(-hessian_of(loglik, at, 2e-3 * se)))), 1e-3)
    if name != "own":  # whose "mean" is a median
        close(fit.fitted, law_at(name, fit).mean().ravel() / (DATA.n if "cbind" in fit.formula else 1), 1e-9)
    assert f"Log-likelihood: {fit.loglik:.1f}" in str(fit)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_draws_follow_scipys_distribution(name):
    fit, case = plain(name), CASES[name]
    drawn, law = lmx.simulate(fit, 300, seed=1).to_numpy(), law_at(name, fit)
    below = law.cdf(drawn - (0.5 if case.is_discrete else 1e-12))
    ranks = below + np.random.default_rng(0).uniform(size=drawn.shape) * (law.cdf(drawn) - below)
    assert stats.kstest(ranks.ravel(), "uniform").pvalue > 1e-3
    close(lmx.simulate(fit, 2, seed=1, start=7), drawn[:, 7:9], 1e-9)
    y, scores = DATA[[case.column]].to_numpy(), lmx.quantile_residuals(fit, 300, seed=0).to_numpy()[:, None]
    assert np.all((law.cdf(y - 1e-9) - 0.13 < special.ndtr(scores)) & (special.ndtr(scores) < law.cdf(y) + 0.13))


@pytest.mark.slow
@pytest.mark.parametrize("name", [*MIXED, "negative_binomial_1", "beta"])
def test_glmer_is_laplaces_approximation_of_scipys_density(name):
    fit, y = mixed(name), DATA[[CASES[name].column]].to_numpy()
    values, count = estimates(fit).to_numpy(), len(fit.coef)

    def loglik(values):
        def by_group(u):
            eta = fit.model_matrix.to_numpy() @ values[:count] + values[count] * u[DATA.g]
            logs = np.log(density(CASES[name].law(eta[:, None], values[count + 1 :]), y))
            return np.bincount(DATA.g, logs[:, 0]) - u**2 / 2

        u, step = fit.ranef["g"].to_numpy()[:, 0] / values[count], 1e-3
        for _ in range(4):
            low, middle, high = by_group(u - step), by_group(u), by_group(u + step)
            bend = (2 * middle - low - high) / step**2
            u = u + (high - low) / (2 * step) / bend
        return np.sum(middle - np.log(bend) / 2)

    assert fit.converged
    close(fit.loglik, loglik(values), 0, 1e-4)
    steps = np.diag(0.02 * np.append(fit.se, fit.varcomp.se))
    near, far = (np.array([loglik(values + k * step) - loglik(values - k * step) for step in steps]) for k in (1, 2))
    close((8 * near - far) / 6, 0 * values, 0, 2e-5)  # the third derivative cancels


@pytest.mark.slow
@pytest.mark.parametrize(("name", "random"), [("beta_binomial", ""), *((name, " + (1 | g)") for name in MIXED)])
def test_batches_equal_a_loop(name, random):
    fit, column = (mixed if random else plain)(name), CASES[name].column
    drawn, boot = lmx.simulate(fit, 2, seed=2), lmx.bootstrap(fit, 40, seed=2)
    drawn[1] = drawn[1].mask(DATA.index % 9 == 0)
    singles = [fit_of(name, random, DATA.assign(**{column: drawn[each]})) for each in drawn]
    se, refits = np.append(fit.se, fit.varcomp.se), lmx.refit(fit, drawn)
    close(boot.draws.iloc[0] / se, estimates(singles[0]) / se, 1e-3, 1e-3)
    close(refits.draws / se, [estimates(single) / se for single in singles], 1e-3, 1e-3)
    close(refits.loglik, [single.loglik for single in singles], 0, 1e-6)
    assert not (boot.status == "failed").any()
    fold = np.arange(ROWS) // GROUPS % 2
    halves = [fit_of(name, random, DATA[fold != each]) for each in (0, 1)]
    predicted = pd.concat([half.predict(DATA[fold == each]) for each, half in enumerate(halves)]).sort_index()
    predicted = predicted @ predicted.columns if name == "ordinal" else predicted
    close(lmx.cross_validate(fit, fold).predictions.iloc[:, 0], predicted, 1e-4, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["student_t", "ordinal", "hurdle gamma"])
def test_profiles_end_where_the_likelihood_has_fallen_enough(name):
    fit = plain(name)
    at, se, ends = estimates(fit).to_numpy(), np.append(fit.se, fit.varcomp.se), lmx.profile(fit).confint()
    for position in (1, *range(len(fit.coef), len(at))):
        free = np.arange(len(at)) != position

        def loss(steps, end, free=free):
            moved = np.where(ends.index == "df", at * np.exp(steps * se / at), at + steps * se)
            return np.nan_to_num(-plain_loglik(name, fit, np.where(free, moved, end)), nan=1e4, posinf=1e4)

        is_threshold = (name == "ordinal") * (np.arange(len(at)) >= len(fit.coef))
        for end in np.minimum(ends.iloc[position], 1e8):
            start = is_threshold * is_threshold[position] * (end - at[position]) / se  # they must stay in order
            with warnings.catch_warnings(action="ignore"):
                best = optimize.minimize(loss, start, (end,), "BFGS", tol=1e-5)
            if end == 1e8:  # the interval has no end, as the likelihood never falls so far
                assert 2 * (fit.loglik + best.fun) < stats.chi2.ppf(0.95, 1)
            else:
                close(2 * (fit.loglik + best.fun), stats.chi2.ppf(0.95, 1), 2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "parameter"), [("ordinal", "0|1"), ("inflated poisson", "zero(z)")])
def test_calibrated_intervals_are_near_the_profiles_in_a_large_sample(name, parameter):
    fit = plain(name)
    found = lmx.bootstrap_confint(fit, [parameter], n=1000, seed=0).loc[parameter, ["lower", "upper"]]
    close(found, lmx.profile(fit).confint().loc[parameter], 0, 0.25 * fit.varcomp.se[parameter])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ordinal", "inflated poisson", "own"])
def test_functional_agrees_with_the_fit(name):
    fit, case = mixed(name), CASES[name]
    model = functional.model(fit.formula, DATA, **case.options)
    with jax.enable_x64():
        found = functional.fit(model, model.y)
        value, slopes = jax.value_and_grad(functional.loglik, (2, 3))(model, model.y, found.coef, found.varcomp)
        keys = jax.random.split(jax.random.key(0), 400)
        drawn = jax.vmap(lambda key: functional.sample(model, key, found.coef, found.varcomp))(keys)
    close(np.r_[found.coef, found.varcomp, found.se], np.r_[estimates(fit), fit.se], 1e-4, 1e-5)
    close(value, fit.loglik, 1e-9)
    close(np.concatenate(slopes), 0 * estimates(fit), 0, 1e-3)
    close(np.asarray(drawn).mean(), lmx.simulate(fit, 400, seed=0).to_numpy().mean(), 0.05)


@pytest.mark.parametrize("name", ["ordinal", "inflated poisson"])
def test_terms_are_tested_by_wald_and_by_refits(name):
    fit, smaller = plain(name), fit_of(name, fixed="x")
    own = fit.coef.filter(like="f[")
    wald = own @ np.linalg.solve(fit.vcov.loc[own.index, own.index], own)
    close([lmx.anova(fit, kind).statistic["f"] for kind in (2, 3)], [wald, wald])
    ratio = 2 * (fit.loglik - smaller.loglik)
    found = lmx.anova(fit, test="lrt"), lmx.drop1(fit), lmx.compare(smaller, fit).set_axis(["", "f"])
    close([table.statistic["f"] for table in found], [ratio] * 3, 1e-6)
    close(lmx.update(fit, ". ~ . - f").loglik, smaller.loglik)
    close(lmx.emmeans(fit, "f").versus().estimate, own)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["inflated poisson", "hurdle gamma", "student_t", "beta_binomial", "beta"])
def test_intervals_of_new_rows(name):
    fit, case, rows = plain(name), CASES[name], DATA.iloc[::-1]
    trials = rows.n if "cbind" in case.response else None
    table = fit.predict(rows, "confidence").sort_index()
    at, root = estimates(fit).to_numpy(), fit._estimates_root()
    slopes = [
        law_at(name, fit, at + 1e-5 * step).mean() - law_at(name, fit, at - 1e-5 * step).mean() for step in root.T
    ]
    close(table["se"], np.linalg.norm(slopes, axis=0)[:, 0] / 2e-5 / (1 if trials is None else DATA.n), 1e-5)
    close(table["fit"], fit.fitted)
    limits, law = fit.predict(rows, "prediction", 0.8, trials).sort_index(), law_at(name, fit)
    lower, upper = (limits[[end]].to_numpy() * (1 if trials is None else TRIALS) for end in ("lower", "upper"))
    held = law.cdf(upper + 1e-9) - law.cdf(lower - 1e-9)
    assert 0.8 < held.mean() < (0.95 if case.is_discrete or "hurdle" in name else 0.82)


def test_a_variable_of_a_further_formula_drops_its_rows_everywhere():
    gappy = DATA.assign(z=DATA.z.mask(DATA.index < 5))
    fit = lmx.glm("sparse ~ x", gappy, "poisson", zero="~ poly(z, 2) + f")
    close(fit.loglik, lmx.glm("sparse ~ x", gappy.dropna(), "poisson", zero="~ z + I(z^2) + f").loglik)
    close(fit.predict(gappy.head(9)), [*[np.nan] * 5, *fit.fitted[:4]], missing=True)
    assert list(fit.zero_coef.index) == ["Intercept", "poly(z, 2)[1]", "poly(z, 2)[2]", "f[T.q]", "f[T.r]"]
    assert not hasattr(fit, "thresholds") and not hasattr(fit, "dispersion_coef")


def test_no_excess_of_zeros_is_a_limit_and_no_failure():
    data = DATA.assign(y=1 + DATA["s"] % 4 - (DATA.index < 3) * (1 + DATA["s"] % 4))
    fit, poisson = lmx.glm("y ~ x + f", data, "poisson", zero="~ 1"), lmx.glm("y ~ x + f", data, "poisson")
    assert fit.converged and "extra zero goes to 0" in str(fit) and np.isnan(fit.varcomp.se).all()
    close([fit.loglik, *fit.se], [poisson.loglik, *poisson.se], 1e-6)
    boot = lmx.bootstrap(fit, 100, seed=0)
    assert 20 < np.isneginf(boot.draws["zero(Intercept)"]).sum() == (boot.status == "singular").sum() < 80
    assert not (boot.status == "failed").any()


def test_an_empty_ordinal_level_in_a_refit_is_a_limit():
    fit = plain("ordinal")
    responses = pd.DataFrame(
        {"middle": DATA.grade.replace(3, 4), "last": DATA.grade.replace(4, 3), "odd": DATA.grade + 1}
    )
    with pytest.warns(lmx.LmxWarning, match="must be one of 0, 1, 3, 4"):
        refits = lmx.refit(fit, responses)
    merged = fit_of("ordinal", data=DATA.assign(grade=responses["last"]))
    assert list(refits.status) == ["singular", "singular", "failed"]
    close(refits.draws.loc["middle"], [*estimates(merged), merged.thresholds.iloc[-1]], 1e-4, 1e-4)
    close(refits.draws.loc["last"].iloc[:-1], estimates(merged), 1e-4, 1e-4)
    assert refits.draws.loc["last", "3|4"] == np.inf


def test_an_ordered_factor_keeps_its_labels_and_loses_an_empty_level():
    labels = ["none", "mild", "unseen", "bad", "worst"]
    data = DATA.assign(grade=pd.Categorical.from_codes(DATA.grade, labels, ordered=True))
    with pytest.warns(lmx.LmxWarning, match="level 'unseen', so it was dropped"):
        fit = fit_of("ordinal", data=data)
    assert list(fit.thresholds.index) == ["none|mild", "mild|bad", "bad|worst"] and "Intercept" not in fit.coef
    chances = fit.predict(data.head(4))
    assert list(chances.columns) == ["none", "mild", "bad", "worst"]
    close(chances, np.hstack([law_at("ordinal", fit).density(np.full((ROWS, 1), y)) for y in Cut.levels])[:4], 1e-6)


def test_a_separated_ordinal_term_is_named():
    data = DATA.assign(grade=DATA.grade.mask(DATA.f == "r", 4))
    with pytest.warns(lmx.LmxWarning, match=r"Separation in f: .* f\[T.r\] has no finite"):
        fit = fit_of("ordinal", data=data)
    close(fit.coef[:2], fit_of("ordinal", data=data[data.f != "r"]).coef, 1e-5)


def test_a_truncated_count_with_a_tiny_mean_is_one():
    fit = lmx.glm("sparse ~ 1", DATA.assign(o=-30.0 * (DATA["sparse"] < 2)), "poisson", hurdle="~ 1", offset="o")
    is_tiny = (DATA["sparse"] < 2).to_numpy()
    close(fit.fitted[is_tiny], np.mean(DATA["sparse"] > 0) * np.ones(is_tiny.sum()), 1e-7)
    assert set(np.unique(lmx.simulate(fit, 50, seed=0)[is_tiny])) == {0, 1}


def test_two_families_of_one_name_share_nothing(tmp_path, monkeypatch):
    monkeypatch.setenv("LMX_CACHE_DIR", str(tmp_path))

    def with_sd(sd):
        return lmx.Family("same", lambda y, mean: jax.scipy.stats.norm.logpdf(y, mean, sd))

    close([lmx.glm("x ~ 1", DATA, with_sd(sd)).se.item() for sd in (1, 3)], np.array([1, 3]) / np.sqrt(ROWS))
    assert not list(tmp_path.iterdir())


def test_the_command_takes_them(capsys, tmp_path):
    DATA.to_csv(path := tmp_path / "data.csv", index=False)
    assert main(["fit", str(path), "sparse ~ x + f", "--family", "poisson", "--zero", "~ z", "--means", "f"]) == 0
    assert str(plain("inflated poisson")) in capsys.readouterr().out
    assert main(["fit", str(path), "grade ~ x + f", "--family", "ordinal", "--means", "f", "--anova"]) == 0
    assert "latent" in capsys.readouterr().out


def own(logpdf, **options):
    return lmx.glm("size ~ x", DATA, lmx.Family("mine", logpdf, **options))


REFUSALS = {
    r"zero takes fixed terms only, not \(1 \| g\)": lambda: fit_of("inflated poisson", zero="~ (1 | g)"),
    "zero must be a formula with no response": lambda: fit_of("inflated poisson", zero="sparse ~ z"),
    "but not both": lambda: fit_of("inflated poisson", hurdle="~ 1"),
    "no column 'zz'": lambda: fit_of("inflated poisson", zero="~ zz"),
    "no parameter for dispersion=": lambda: fit_of("inflated poisson", dispersion="~ z"),
    "no zeros of its own to inflate": lambda: lmx.glm("size ~ x", DATA, "gamma", zero="~ 1"),
    "hurdle= needs counts or a positive": lambda: fit_of("student_t", hurdle="~ 1"),
    "no likelihood, so it takes no zero=": lambda: lmx.glm("count ~ x", DATA, "quasipoisson", zero="~ 1"),
    r"is 0 in row 3.*hurdle='~ 1'": lambda: fit_of("beta", data=DATA.assign(share=DATA.share * (DATA.index != 3))),
    "has no order.*ordered": lambda: lmx.glm("f ~ x", DATA, "ordinal"),
    "must be a whole number, or an ordered": lambda: lmx.glm("z ~ x", DATA, "ordinal"),
    "nothing from single trials": lambda: lmx.glm("I(s > 3) ~ x", DATA, "beta_binomial"),
    "logpdf of the family 'mine' must give one number for each row": lambda: own(lambda y, mean: jnp.sum(y - mean)),
    "logpdf of the family 'mine' must be a JAX function": lambda: own(stats.norm.logpdf),
    "'mine' is not finite at the start": lambda: own(lambda y, mean: jnp.log(y - mean)),
    "'mine' has no sample": lambda: lmx.simulate(own(jax.scipy.stats.norm.logpdf)),
    "must be a positive number": lambda: lmx.Family("mine", print, parameters={"scale": 0}),
    "influence needs .* with the poisson family and zero=": lambda: lmx.influence(plain("inflated poisson")),
    "robust needs .* with the ordinal family": lambda: lmx.robust(plain("ordinal"), "g"),
    "no mean to go back to": lambda: lmx.emmeans(plain("ordinal"), "f").back_transform(),
    "intervals with scale='link' only": lambda: plain("ordinal").predict(interval="confidence"),
    "power.simulate takes neither": lambda: lmx.power.simulate(plain("ordinal"), test="x"),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals_name_their_cause(message):
    with pytest.raises(lmx.LmxError, match=message):
        REFUSALS[message]()
