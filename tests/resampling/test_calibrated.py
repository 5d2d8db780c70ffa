"""Calibrated intervals, against exact tests and plain loops."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from conftest import close, python
from scipy import optimize, special, stats

import lmx
from lmx import functional as F
from lmx.models.core._part import part_of
from lmx.models.core._profiling import DrawnRises, Profiling, Quantities
from lmx.models.linear._parts import LinearProfiling

ENDS = ["lower", "upper"]
SD = "sd(Intercept|g)"


@pytest.fixture(scope="module")
def trees():
    return lmx.lm("Volume ~ Girth + Height", lmx.datasets.load("trees").head(9))


def one_way(means, within=1.0):
    """Groups of five with exactly these means."""
    g = np.repeat(np.arange(len(means)), 5)
    return pd.DataFrame(
        {"g": g, "arm": g % 2, "y": np.array(means, float)[g] + within * np.tile(np.arange(-2, 3), len(means))}
    )


def test_a_linear_models_intervals_are_the_exact_ones(trees):
    table = lmx.bootstrap_confint(trees, {"a": "Girth", "b": "Girth - 2 * Height + 1", "c": "sigma"}, n=200_000, seed=0)
    exact = lmx.hypothesis(trees, "Girth, Girth - 2 * Height").table[["estimate", *ENDS]] + np.array([[0], [1]])
    assert np.all(np.abs(table.loc[["a", "b"]].to_numpy() - exact).iloc[:, 1:] < 4 * table.errors.to_numpy()[:2])
    squares = trees.rss / table.loc["c", ENDS].to_numpy() ** 2
    close(-np.diff(stats.chi2.cdf(squares, trees.df_resid)), 0.95, 0, 0.002)
    close(np.diff(squares - trees.df_resid * np.log(squares)), 0, 0, 0.1)


def test_the_monte_carlo_errors_are_those_between_seeds(trees):
    tables = [lmx.bootstrap_confint(trees, "Girth", seed=seed) for seed in range(40)]
    close(np.mean([each.errors.upper for each in tables]), np.std([each.upper for each in tables]), 0.3)


@pytest.mark.parametrize("reml", [True, False])
def test_a_balanced_trial_gets_the_t_interval_of_its_cluster_means(reml):
    d = one_way([0, 9, 4, 6, -7, 15], within=0.2)
    table = lmx.bootstrap_confint(lmx.lmer("y ~ arm + (1 | g)", d, reml=reml), "arm", n=20_000, seed=0)
    close(table[ENDS], lmx.lm("y ~ arm", d.groupby("g").mean()).confint().tail(1), 0, 0.4)


def test_each_end_of_an_icc_is_where_the_exact_test_of_the_restricted_likelihood_rejects(dyestuff):
    table, f = lmx.bootstrap_confint(dyestuff, "icc", n=40_000, seed=0), 4.598266

    def rise(ratio, true):
        """For F = ratio, where its expectation is `true` and cannot be below one."""
        deviance = lambda at: 5 * np.log(at) + 29 * np.log(5 * ratio / at + 24)  # noqa: E731
        return deviance(true) - deviance(np.maximum(ratio, 1))

    for icc in table.loc["icc", ENDS]:
        true = 1 + 5 * icc / (1 - icc)
        ratios = true * stats.f.ppf(np.linspace(0, 1, 100_001)[1:-1], 5, 24)
        close(np.mean(rise(ratios, true) >= rise(f, true)), 0.05, 0, 0.004)


def test_a_poisson_mean_has_the_ends_of_the_exact_test():
    fit, counts = lmx.glm("y ~ 1", {"y": [30, 41, 25]}, "poisson"), np.arange(400)
    for total in 3 * np.exp(lmx.bootstrap_confint(fit, n=20_000, seed=0).loc["Intercept", ENDS]):
        rise = special.xlogy(counts, counts / total) - counts
        close(stats.poisson.pmf(counts, total)[rise >= rise[96]].sum(), 0.05, 0, 0.012)


def test_an_sd_of_zero_has_an_interval_from_zero():
    fit = lmx.lmer("y ~ 1 + (1 | g)", one_way([0, 0.1, 0, -0.1, 0, 0.2]))
    table = lmx.bootstrap_confint(fit, [SD, "icc"], seed=0)
    assert fit.singular and not table[["estimate", "lower"]].any(axis=None) and (table.upper > 0.05).all()


def test_an_interval_depends_on_its_seed_and_not_on_the_other_names(dyestuff):
    table = lmx.bootstrap_confint(dyestuff, seed=4)
    assert list(table.columns) == ["estimate", *ENDS] and list(table.index) == ["Intercept", *dyestuff.varcomp.index]
    close(lmx.bootstrap_confint(dyestuff, "sigma", seed=table.seed), table.tail(1), 1e-4)
    assert pickle.loads(pickle.dumps(table)).errors.equals(table.errors)


def test_what_is_not_estimable_is_nan(trees):
    fit = lmx.lm("Volume ~ Girth + I(2 * Girth)", lmx.datasets.load("trees"))
    table = lmx.bootstrap_confint(fit, ["I(2 * Girth)", "Girth + Intercept", "Girth + 2 * I(2 * Girth)"], seed=0)
    assert table.isna().all(axis=1).tolist() == [True, True, False] and "not estimable" in table.notes[-1]


def test_failed_replicates_are_counted_and_widen_the_interval(trees, monkeypatch):
    usual, drawn = lmx.bootstrap_confint(trees, "Girth", seed=0), LinearProfiling.drawn_rises

    def failing(self, *arguments):
        return drawn(self, *arguments).then(
            lambda found: DrawnRises(np.where(found.rise < 1e-3, np.nan, found.rise), found[1])
        )

    monkeypatch.setattr(LinearProfiling, "drawn_rises", failing)
    with pytest.warns(lmx.LmxWarning, match="replicates failed"):
        table = lmx.bootstrap_confint(trees, "Girth", seed=0)
    assert table.failed and f"{table.failed} failed" in table.notes[0] and table.upper.item() > usual.upper.item()


@pytest.mark.parametrize(
    "names, message",
    [
        ("Grith", "Did you mean 'Girth'"),
        ("icc", "needs a fit with random terms"),
        ("sigma + Girth", "only coefficients can be combined"),
        ("Girth - Girth", "says nothing"),
        ([], "is empty"),
        ([1], "must hold labels"),
    ],
)
def test_a_bad_name_is_refused(trees, names, message):
    with pytest.raises(lmx.LmxError, match=message):
        lmx.bootstrap_confint(trees, names)


def test_too_few_replicates_are_pointed_out(trees):
    with pytest.warns(lmx.LmxWarning, match="n=999 or more"):
        lmx.bootstrap_confint(trees, "Girth", level=0.99, n=500)


def test_percentile_intervals_say_where_they_fall_short(dyestuff):
    assert "bootstrap_confint" in lmx.bootstrap(dyestuff, 200, seed=0).confint().notes[-1]
    assert len(lmx.bootstrap(lmx.lm("Reaction ~ Days", lmx.datasets.load("sleepstudy")), 200).confint().notes) == 1


@pytest.mark.slow
def test_a_separated_coefficient_has_an_infinite_end():
    with pytest.warns(lmx.LmxWarning, match="Separation"):
        fit = lmx.glm("y ~ arm", {"y": [0, 1, 0, 1, 1, 0] * 2 + [1] * 8, "arm": [0] * 12 + [1] * 8}, "binomial")
    table = lmx.bootstrap_confint(fit, "arm", seed=0)
    assert 0 < table.lower.item() < 2 and table.upper.item() == np.inf and "An end is infinite" in table.notes[-1]
    assert "separated" in table.notes[0]


@pytest.mark.slow
def test_a_correlation_of_one_has_an_interval_up_to_one():
    d = one_way([0, 3, -2, 5, 1, -4]).assign(t=np.tile([0, 1, 2, 3, 4], 6))
    fit = lmx.lmer(
        "y ~ t + (t | g)", d.assign(y=d.y.groupby(d.g).transform("mean") * (1 + d.t) + np.tile([1, -2, 0, 2, -1], 6))
    )
    lower, upper = lmx.bootstrap_confint(fit, "cor(Intercept,t|g)", seed=0).iloc[0, 1:]
    assert fit.singular and upper == 1 and -1 < lower < 0.99


@pytest.mark.slow
def test_a_glmers_end_is_where_the_bootstrap_of_its_likelihood_ratio_rejects():
    d = pd.DataFrame({"g": range(8), "arm": [0, 1] * 4, "n": 50, "y": [12, 30, 25, 22, 9, 38, 20, 27]})
    model = "cbind(y, n - y) ~ {} + (1 | g)"
    fit = lmx.glmer(model.format("arm"), d, "binomial")
    table = lmx.bootstrap_confint(fit, ["arm", SD, "icc"], n=10_000, seed=0)
    for end in table.loc["arm", ENDS]:
        null = lmx.glmer(model.format("offset(fixed)"), d.assign(fixed=end * d.arm), "binomial")
        larger = lmx.glmer(model.format("arm + offset(fixed)"), d.assign(fixed=end * d.arm), "binomial")
        close(lmx.bootstrap_lrt(null, larger, 10_000, seed=1).p_value, 0.05, 0, 0.012)
    close(table.loc["icc"], table.loc[SD] ** 2 / (table.loc[SD] ** 2 + np.pi**2 / 3), 0.02)


def shares():
    """Fits, and their ICC as a function of `coef` and `varcomp`, from the definitions."""
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"g": np.arange(90) // 9, "b": np.arange(90) % 6, "x": rng.normal(size=90)})
    eta = 0.3 * d.x + 0.6 * rng.normal(size=10)[d.g] * (1 + d.x) + 0.5 * rng.normal(size=6)[d.b]
    d = d.assign(y=eta + rng.normal(size=90) * np.exp(0.3 * d.x), count=rng.poisson(np.exp(eta) * rng.gamma(3, 1, 90)))

    def of_counts(coef, v):
        groups = v[0] ** 2 + v[1] ** 2
        return groups / (groups + np.log1p(1 / np.exp(coef[0] + coef[1] * d.x.mean() + groups / 2) + 1 / v[2]))

    def of_slopes(coef, v):
        groups = np.mean(v[0] ** 2 + 2 * v[0] * v[1] * v[2] * d.x + (v[1] * d.x) ** 2)
        return groups / (groups + np.mean(v[4] ** 2 * np.exp(2 * v[3] * d.x)))

    return {
        "counts": (lambda: lmx.glmer("count ~ x + (1 | g) + (1 | b)", d, "negative_binomial"), of_counts),
        "slopes": (lambda: lmx.lmer("y ~ x + (x | g)", d, reml=False, variance=lmx.VarExp("x")), of_slopes),
    }


@pytest.mark.slow
@pytest.mark.parametrize("case", ["counts", "slopes"])
def test_a_fixed_icc_costs_what_a_general_optimiser_finds(case):
    make, icc = shares()[case]
    fit = make()
    start = np.append(fit.coef, fit.varcomp.estimate)
    close(fit.icc, icc(start[:2], start[2:]), 1e-6)
    with jax.enable_x64():
        model = F.model(fit)
        deviance = jax.jit(jax.value_and_grad(lambda p: -2 * F.loglik(model, model.y, p[:2], p[2:])))
        fixed = {"type": "eq", "fun": lambda p: icc(p[:2], p[2:]) - 0.8 * fit.icc}
        found = optimize.minimize(deviance, start, jac=True, method="SLSQP", constraints=fixed, tol=1e-10)
    profiling = type(part_of(fit, Profiling, ""))(fit, Quantities(pd.DataFrame(np.zeros((0, 2))), True))
    which = np.array([len(fit.varcomp)])
    close(profiling.rise(which, profiling.searched(which, 0.8 * fit.icc)), [found.fun + 2 * fit.loglik], 1e-4)


@pytest.mark.slow
def test_several_devices_give_the_same_intervals():
    code = """
import lmx
fit = lmx.lmer("Yield ~ 1 + (1 | Batch)", lmx.datasets.load("Dyestuff"))
print(*(lmx.bootstrap_confint(fit, "icc", seed=0, devices=count).upper.item() for count in (1, 3)))
"""
    close(*map(float, python(code, XLA_FLAGS="--xla_force_host_platform_device_count=3").split()), 1e-6)


def test_a_coefficient_may_hold_the_name_of_a_variance_parameter():
    data = lmx.datasets.load("sleepstudy").assign(sigmas=lambda data: data.Days)
    plain = lmx.bootstrap_confint(lmx.lm("Reaction ~ Days", data), "2 * Days", n=400, seed=1)
    close(lmx.bootstrap_confint(lmx.lm("Reaction ~ sigmas", data), "2 * sigmas", n=400, seed=1), plain)
