import subprocess
import sys
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from conftest import close, reference
from dense import STRUCTURES, Dense, structured_data
from scipy import linalg

import lmx
from lmx.kernels.mixed._reduction import reduce_response
from lmx.models.mixed.dense import _plan
from lmx.models.mixed.dense._padding import Padding


@pytest.mark.parametrize("name", [name for name in reference("fits") if name.startswith("lmer_")])
def test_matches_lme4_and_lmertest(name):
    r = reference("fits")[name]
    fit = lmx.lmer(r["formula"], lmx.datasets.load(r["data"]), reml=r["reml"])
    assert fit.converged and not fit.singular
    close([fit.loglik, fit.aic, fit.bic], r["likelihood"])
    close(fit.table()[["estimate", "se", "df"]], r["table"], 1e-4)
    assert set(fit.varcomp.index) == set(r["varcomp"])
    close(fit.varcomp.estimate[list(r["varcomp"])], list(r["varcomp"].values()), 1e-4)
    close(fit.fitted[:6], r["fitted"], 1e-5)
    close(fit.ranef[r["group"]][:2], r["ranef"], 1e-4)
    close(fit.ranef_se[r["group"]].iloc[0], r["ranef_se"], 1e-4)


@pytest.mark.parametrize(("seed", "terms"), list(enumerate(STRUCTURES)))
def test_every_structure_matches_dense_algebra(seed, terms):
    data = structured_data(seed)
    fit = lmx.lmer(f"y ~ x + f + offset(o) + {terms}", data, reml=seed % 2 == 0, weights="w")
    assert -2 * fit.loglik <= Dense(fit, data, "w").minimum() + 1e-6
    check_against_dense_algebra(fit, data)


@pytest.mark.parametrize(
    ("seed", "terms"), list(enumerate(["(1 | a) + (1 | b)", "(x | a) + (z | b)", "(1 | a) + (1 | mid) + (1 | b)"]))
)
def test_sparse_crossings_match_dense_algebra(seed, terms):
    rng = np.random.default_rng(seed)
    a, b = rng.integers(220, size=500), rng.integers(110, size=500)
    data = structured_data(seed, 500).assign(a=a, mid=a // 20, b=b)
    data["y"] += 2 * rng.normal(size=220)[a] + 2 * rng.normal(size=110)[b] + rng.normal(size=11)[a // 20]
    fit = lmx.lmer(f"y ~ x + f + offset(o) + {terms}", data, reml=seed % 2 == 0, weights="w")
    assert fit._plan.sparse
    check_against_dense_algebra(fit, data)
    dense = Dense(fit, data, "w")
    for step in 0.02 * np.r_[np.eye(len(dense.groupings)), -np.eye(len(dense.groupings))]:
        moved = [(1 + change) * covariance for change, covariance in zip(step, dense.at_fit(), strict=True)]
        assert dense.solve(moved)[0] >= -2 * fit.loglik - 1e-8


def check_against_dense_algebra(fit, data):
    dense = Dense(fit, data, "w")
    criterion, beta, vcov = dense.solve(dense.at_fit())
    close([-2 * fit.loglik, *fit.coef], [criterion, *beta])
    close(fit.vcov, vcov)
    assert fit.converged

    z = np.hstack(dense.z)
    prior = linalg.block_diag(
        *(np.kron(np.eye(g.count), c) for g, c in zip(dense.groupings, dense.at_fit(), strict=True))
    )
    gain = np.linalg.solve(dense.marginal(dense.at_fit()), z @ prior).T
    modes, posterior = gain @ (dense.y - dense.x @ beta), fit.sigma**2 * (prior - gain @ z @ prior)
    close(np.concatenate([fit.ranef[g.name].to_numpy().ravel() for g in dense.groupings]), modes, 1e-6, 1e-8)
    close(
        np.concatenate([fit.ranef_se[g.name].to_numpy().ravel() for g in dense.groupings]) ** 2,
        np.diag(posterior),
        1e-6,
    )
    lever = dense.x - z @ gain @ dense.x
    predicted = fit.predict(data, interval="confidence")
    close(predicted.fit, dense.x @ beta + z @ modes + data.o, 1e-7)
    close(predicted.se**2, np.diag(z @ posterior @ z.T + lever @ vcov @ lever.T), 1e-7)


@pytest.mark.slow
def test_sparse_and_dense_crossings_agree(monkeypatch):
    rng = np.random.default_rng(0)
    data = structured_data(0, 600).assign(b=rng.integers(34, size=600), a=rng.integers(150, size=600))
    fits = []
    for cost in (0, 1e9):
        monkeypatch.setattr(_plan, "_PAIR_COST", cost)
        fits.append(lmx.lmer("y ~ x + (x | a) + (1 | mid) + (z | b)", data.assign(mid=data.a // 10)))
    assert [fit._plan.sparse for fit in fits] == [True, False]
    close(fits[0].table(), fits[1].table(), 1e-4)
    close(*(lmx.bootstrap(fit, 4, seed=0, effects="hold").draws.sigma.mean() / fit.sigma for fit in fits), 0.1)


@pytest.mark.parametrize("terms", ["(1 | a) + (1 | b)", "(visit | a) + (1 | mid) + (z | b)"])
def test_pooled_pairs_leave_a_sparse_crossings_criterion_as_it_was(terms, monkeypatch):
    """Groups have three to five visits, so that they are of three kinds."""
    monkeypatch.setattr(_plan, "_PAIR_COST", 0)
    rng = np.random.default_rng(0)
    a, visit = np.nonzero(np.arange(5) < rng.integers(3, 6, size=(120, 1)))
    data = structured_data(0, len(a)).assign(a=a, mid=a // 10, visit=visit, b=rng.integers(70, size=len(a)))
    reduced = lmx.lmer(f"y ~ x + {terms}", data)._reduced()
    sweep = Padding.for_batch(reduced.design, is_small_job=False)
    plain = replace(sweep, is_sweep=False)
    assert len(np.unique(sweep.design.tail.run_group)) == 3 < len(np.unique(plain.design.tail.run_group))
    theta = rng.normal(size=(plain.slots, 3))
    response, _ = plain.response(*reduce_response(rng.normal(size=(len(a), 3)), reduced.projection, reduced.k))
    with jax.enable_x64():
        criterion = jax.jit(lmx.kernels.mixed_criterion)
        found, expected = (criterion(theta, each.design, response)[0] for each in (sweep, plain))
    close(found, expected, 1e-12)


def test_standard_errors_of_components_match_a_numerical_hessian(slopes, sleep):
    dense = Dense(slopes, sleep)

    def deviance(p):
        cross = p[0] * p[1] * p[2]
        v = p[3] ** 2 * dense.marginal([np.array([[p[0] ** 2, cross], [cross, p[1] ** 2]]) / p[3] ** 2])
        gram = dense.x.T @ np.linalg.solve(v, dense.x)
        e = dense.y - dense.x @ np.linalg.solve(gram, dense.x.T @ np.linalg.solve(v, dense.y))
        return np.linalg.slogdet(v)[1] + np.linalg.slogdet(gram)[1] + e @ np.linalg.solve(v, e)

    at, steps = slopes.varcomp.estimate.to_numpy(), np.eye(4) * 1e-3
    hessian = [
        [sum(s * t * deviance(at + s * a + t * b) for s in (1, -1) for t in (1, -1)) / 4e-6 for a in steps]
        for b in steps
    ]
    close(slopes.varcomp.se, np.sqrt(np.diag(2 * np.linalg.inv(hessian))), 1e-3)


@pytest.mark.parametrize("f_ratio", [0.9, 1.01, 1.2, 5, 1e8])
def test_balanced_one_way_layout_has_the_closed_form(f_ratio):
    noise = np.random.default_rng(3).normal(size=(8, 5))
    noise -= noise.mean(1, keepdims=True)
    within, means = noise.var(1, ddof=1).mean(), np.arange(8) / np.arange(8).std(ddof=1)
    y = noise + np.sqrt(f_ratio * within / 5) * means[:, None]
    fit = lmx.lmer("y ~ (1 | g)", {"y": y.ravel(), "g": np.repeat(range(8), 5)})
    between = max(f_ratio - 1, 0) * within / 5
    close(fit.varcomp.estimate.iloc[0] ** 2, between, 1e-5)
    close(fit.icc, between / (between + within), 1e-5)
    assert fit.converged and fit.singular == (f_ratio < 1)


def test_negligible_jitter_gives_one_optimum(sleep, slopes):
    jittered = sleep.Reaction.to_numpy()[:, None] + 1e-7 * np.random.default_rng(4).normal(size=(180, 500))
    batch = lmx.refit(slopes, jittered)
    assert (batch.status == "ok").all()
    close(batch.loglik, slopes.loglik)
    close([lmx.lmer(slopes.formula, sleep.assign(Reaction=y)).loglik for y in jittered.T[:20]], slopes.loglik)


def test_no_slope_variation_is_converged_and_singular(sleep):
    within = lmx.lm("Reaction ~ factor(Subject) * Days", sleep).residuals
    sleep["y"] = sleep.groupby("Subject").Reaction.transform("mean") + 10 * sleep.Days + within
    fit = lmx.lmer("y ~ Days + (Days | Subject)", sleep)
    assert fit.converged and fit.singular and np.isfinite(fit.table()).all(axis=None)
    assert "Singular fit" in repr(fit) and "(Intercept + Days | Subject)" in repr(fit)
    close(fit.loglik, lmx.lmer("y ~ Days + (1 | Subject)", sleep).loglik)


def test_units_do_not_matter():
    data = structured_data(5)
    fit = lmx.lmer("y ~ x + z + (x | a) + (0 + z | b)", data)
    moved = lmx.lmer(fit.formula, data.assign(x=1e6 * data.x, z=1e-6 * data.z, y=data.y + 1e8))
    close(moved.coef * [1, 1e6, 1e-6] - [1e8, 0, 0], fit.coef, 1e-6)
    close(moved.varcomp.mul([1, 1e6, 1, 1e-6, 1], axis=0), fit.varcomp, 1e-5)
    close(moved.table().df, fit.table().df, 1e-5)


@pytest.mark.parametrize(("groups", "size", "terms"), [(5000, 20, "(x | g)"), (125_000, 2, "(1 | g)")])
def test_large_fits_converge_to_the_truth(groups, size, terms):
    rng = np.random.default_rng(6)
    g, x = np.repeat(np.arange(groups), size), rng.normal(size=groups * size)
    y = x + 2 * rng.normal(size=groups)[g] + (size > 2) * x * rng.normal(size=groups)[g] + rng.normal(size=len(g))
    fit = lmx.lmer(f"y ~ x + {terms}", {"y": y, "x": x, "g": g})
    assert fit.converged and not fit.singular
    truth = [2, 1, 0, 1] if size > 2 else [2, 1]
    assert (abs(fit.varcomp.estimate - truth) < 4 * fit.varcomp.se).all()


def test_double_bars_give_one_variance_for_each_column_of_a_factor():
    fit = lmx.lmer("score ~ Machine + (0 + Machine || Worker)", lmx.datasets.load("Machines"))
    assert list(fit.varcomp.index) == [*(f"sd(Machine[{m}]|Worker)" for m in "ABC"), "sigma"]


def test_new_groups_are_admitted_only_on_request(slopes):
    new = pd.DataFrame({"Days": [3, 3], "Subject": [308, 999]})
    with pytest.raises(lmx.LmxError, match="'Subject' has the level 999"):
        slopes.predict(new)
    admitted = slopes.predict(new, interval="prediction", new_groups="population")
    row = np.array([1, 3])
    close(admitted.fit, [slopes.fitted[3], row @ slopes.coef])
    close(admitted.se[1] ** 2, row @ (slopes.vcov + slopes.ranef_cov["Subject"]) @ row + slopes.sigma**2)
    close(slopes.predict(new[["Days"]], interval="prediction", random=False).iloc[0], admitted.iloc[1])


def test_r_squared_follows_its_definition(sleep):
    fit = lmx.lmer("Reaction ~ Days + (1 | Subject)", sleep)
    shares = np.array([fit.predict(sleep, random=False).var(), *fit.varcomp.estimate**2])
    close([fit.marginal_r_squared, fit.conditional_r_squared], np.cumsum(shares)[:2] / shares.sum())


def test_no_fixed_effects(sleep):
    sleep["y"] = sleep.Reaction - 300
    fit = lmx.lmer("y ~ 0 + (1 | Subject)", sleep)
    close(-2 * fit.loglik, Dense(fit, sleep).minimum())
    assert "Subject" in repr(fit) and (lmx.bootstrap(fit, 20, seed=0).status != "failed").all()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("Reaction ~ Days", "no random term"),
        ("Reaction ~ (1 | row)", "'row' has as many groups as there are rows"),
        ("Reaction ~ (1 | one)", "'one' has only one level"),
        ("Reaction ~ (one | Subject)", "linearly dependent"),
        ("Reaction ~ (1 | Subject) + (1 | Subject:one)", "same groups"),
        ("one ~ Days + (1 | Subject)", "exactly"),
        ("Subject ~ Days + (1 | Subject)", "no residual variation within"),
    ],
)
def test_models_that_no_data_determine_are_refused(formula, message, sleep):
    with pytest.raises(lmx.LmxError, match=message):
        lmx.lmer(formula, sleep.assign(row=range(180), one=1))


def test_a_factor_that_is_both_fixed_and_random_is_pointed_out(sleep):
    with pytest.warns(lmx.LmxWarning, match="do not determine"):
        lmx.lmer("Reaction ~ factor(Subject) + (1 | Subject)", sleep)


def test_global_settings_of_jax_stay_as_they_were():
    code = """
import jax, jax.numpy as jnp
before = dict(jax.config.values)
import lmx
lmx.bootstrap(lmx.lmer("Yield ~ (1 | Batch)", lmx.datasets.load("Dyestuff")), 10, statistic=lambda e: e[0])
assert {name: jax.config.values[name] for name in before} == before and jnp.ones(1).dtype == "float32"
"""
    subprocess.run([sys.executable, "-c", code], check=True)
