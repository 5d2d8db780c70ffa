import itertools
import signal
import threading

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from conftest import close
from dense import Dense, structured_data
from scipy import stats

import lmx
from lmx.driver import _batch, _optimum
from lmx.runtime import _batches, _chunks


def same_distribution(a, b):
    return all(stats.ks_2samp(a[name].dropna().round(9), b[name].dropna().round(9)).pvalue > 1e-4 for name in a)


@pytest.fixture(scope="module")
def line():
    return lmx.lm("dist ~ speed", lmx.datasets.load("cars"), weights="speed")


def test_simulated_responses_have_the_model_covariance():
    data = structured_data(0, 120)
    fit = lmx.lmer("y ~ x + offset(o) + (x | a) + (1 | b)", data, weights="w")
    dense, y = Dense(fit, data, "w"), lmx.simulate(fit, 20_000, seed=0).to_numpy()
    lower = fit.sigma * np.linalg.cholesky(dense.marginal(dense.at_fit()))
    white = np.linalg.solve(lower, y - fit.predict(random=False).to_numpy()[:, None])
    close(white @ white.T / 20_000, np.eye(120), atol=0.05)
    held = lmx.simulate(fit, 2000, seed=0, effects="hold").sub(fit.fitted, axis=0)
    close(held.pow(2).mul(dense.weights, axis=0).mean(axis=None), fit.sigma**2, 0.02)


def test_weights_of_100_shrink_the_simulated_noise_tenfold(sleep):
    fit = lmx.lmer("Reaction ~ Days + (1 | Subject)", sleep, weights=np.full(180, 100.0))
    close(lmx.simulate(fit, 2000, seed=1, effects="hold").std(axis=1).mean(), fit.sigma / 10, 0.01)


@pytest.mark.parametrize("fitter", [lmx.lm, lmx.lmer])
def test_refit_equals_a_loop_of_fits(fitter):
    data = structured_data(1)
    data.loc[3, "x"] = np.nan
    formula = "y ~ x + I(2 * x) + offset(o)" + " + (x | a) + (1 | mid) + (1 | b)" * (fitter is lmx.lmer)
    fit = fitter(formula, data, weights="w")
    responses = lmx.simulate(fit, 12, seed=2).reindex(data.index) * np.logspace(-3, 3, 12)
    batch = lmx.refit(fit, responses)
    for name, y in responses.items():
        single = fitter(formula, data.assign(y=y), weights="w")
        close(batch.loglik[name], single.loglik, atol=1e-6)
        close(batch.draws.loc[name], single._estimates(), 1e-3, 1e-3 * single.sigma, missing=True)


@pytest.mark.parametrize(
    ("table", "formula", "effects"),
    [
        ("sleepstudy", "Reaction ~ Days + (Days | Subject)", "redraw"),
        ("Penicillin", "diameter ~ (1 | plate) + (1 | sample)", "redraw"),
        (None, "y ~ x + z + (1 | a) + (x | mid) + (1 | top) + (1 | b)", "redraw"),
        (None, "y ~ x + (x | a) + (1 | mid) + (1 | b)", "hold"),
    ],
)
@pytest.mark.slow
def test_drawn_statistics_are_distributed_as_those_of_whole_responses(table, formula, effects):
    fit = lmx.lmer(formula, lmx.datasets.load(table)) if table else lmx.lmer(formula, structured_data(2), weights="w")
    direct = lmx.bootstrap(fit, 4000, seed=3, effects=effects)
    whole = lmx.refit(fit, lmx.simulate(fit, 4000, seed=4, effects=effects))
    assert same_distribution(*(batch.draws.assign(loglik=batch.loglik) for batch in (direct, whole)))
    assert not (direct.status == "failed").any()


def test_balanced_one_way_has_its_exact_distribution(dyestuff):
    boot = lmx.bootstrap(dyestuff, 40_000, seed=5)
    ratio = 1 + 5 * (dyestuff.varcomp.estimate.iloc[0] / dyestuff.sigma) ** 2
    close((boot.status == "singular").mean(), stats.f.cdf(1 / ratio, 5, 24), atol=0.004)
    assert ((boot.draws["sd(Intercept|Batch)"] == 0) == (boot.status == "singular")).all()
    assert stats.kstest(boot.draws.Intercept, stats.norm(dyestuff.coef.iloc[0], dyestuff.se.iloc[0]).cdf).pvalue > 1e-3


def test_a_replicate_depends_on_the_seed_and_its_number_alone(slopes, monkeypatch):
    whole = lmx.bootstrap(slopes, 9000, seed=6).draws
    pd.testing.assert_frame_equal(lmx.bootstrap(slopes, 7, seed=6, start=8000).draws, whole[8000:8007], rtol=1e-12)
    assert not lmx.bootstrap(slopes, 7, seed=7).draws.equals(whole[:7])
    monkeypatch.setattr(_chunks, "_CACHE_DOUBLES", 2**13)
    monkeypatch.setattr(_chunks, "cores", lambda: 3)
    close(lmx.bootstrap(slopes, 500, seed=6).draws, whole[:500], 1e-6, 1e-6)


def test_refits_stopped_by_the_cap_are_retried(slopes, monkeypatch):
    expected = lmx.bootstrap(slopes, 40, seed=8)
    monkeypatch.setattr(_batch, "_ITERATIONS", 1)
    monkeypatch.setattr(_batch, "_PATIENCE", 1)
    retried = lmx.bootstrap(slopes, 40, seed=8)
    close(retried.loglik, expected.loglik, 0, 1e-7)
    close(retried.draws, expected.draws, 1e-3, 1e-3)
    assert retried.status.equals(expected.status)


def test_slow_refits_of_pure_noise_finish_in_the_batch(slopes, monkeypatch):
    responses, slow, persist = np.random.default_rng(5).normal(size=(180, 2000)), [], _batch.Lanes._persist

    def recording(self, optima, positions, items):
        slow.extend(positions)
        persist(self, optima, positions, items)

    monkeypatch.setattr(_batch.Lanes, "_persist", recording)
    monkeypatch.setattr(_batch, "solve", None)
    patient = lmx.refit(slopes, responses)
    assert slow and (patient.status != "failed").all()
    monkeypatch.undo()
    monkeypatch.setattr(_batch, "_PATIENCE", 1)
    close(patient.loglik, lmx.refit(slopes, responses).loglik, 0, 1e-7)


def test_what_still_fails_is_counted_beside_the_interval(slopes, monkeypatch):
    monkeypatch.setattr(_batch, "_ITERATIONS", 3)
    monkeypatch.setattr(_batch, "_PATIENCE", 1)
    monkeypatch.setattr(_optimum.Optimum, "converged", property(lambda self: self is slopes._optimum))
    boot = lmx.bootstrap(slopes, 40, seed=8)
    failed = boot.status == "failed"
    assert 0 < failed.sum() < 40 and boot.draws[failed].isna().all(axis=None)
    with pytest.warns(lmx.LmxWarning, match="refits failed"):
        limits = boot.confint()
    assert f"{failed.sum()} failed" in repr(limits)
    close(limits.loc["sigma"], boot.draws.sigma[~failed].quantile([0.025, 0.975]))


def test_a_singular_parent_still_finds_positive_optima():
    fit = lmx.lmer("Yield ~ (1 | Batch)", lmx.datasets.load("Dyestuff2"))
    assert fit.singular
    close((lmx.bootstrap(fit, 20_000, seed=9).status == "ok").mean(), stats.f.sf(1, 5, 24), atol=0.012)


def test_null_statistics_at_zero_stay_in_the_denominator(dyestuff):
    test = lmx.bootstrap_lrt(lmx.lm("Yield ~ 1", lmx.datasets.load("Dyestuff")), dyestuff, 20_000, seed=10)
    close((test.draws == 0).mean(), stats.f.cdf(6 / 5, 5, 24), atol=0.012)
    assert test.p_value == (1 + (test.draws >= test.statistic).sum()) / 20_001
    close(test.p_value, stats.f.sf(4.5983, 5, 24), atol=0.0016)


def test_likelihood_ratio_of_linear_models_has_the_f_tests_p_value():
    data = lmx.datasets.load("cars")
    small, large = lmx.lm("dist ~ speed", data), lmx.lm("dist ~ poly(speed, 2)", data)
    close(lmx.bootstrap_lrt(small, large, 20_000, seed=0).p_value, large.table().p_value.iloc[-1], atol=0.008)
    with pytest.raises(lmx.LmxError, match="Swap"):
        lmx.bootstrap_lrt(large, small)
    with pytest.raises(lmx.LmxError, match="different rows"):
        lmx.bootstrap_lrt(small, lmx.lm("dist ~ poly(speed, 2)", data[1:]))


def test_linear_bootstraps_have_their_known_variances(line):
    data = lmx.datasets.load("cars")
    boot = lmx.bootstrap(line, 40_000, seed=11)
    close(boot.confint(method="studentized"), line.confint(), 0.02, 0.25)
    assert stats.kstest(48 * (boot.draws.sigma / line.sigma) ** 2, stats.chi2(48).cdf).pvalue > 1e-3
    wild, residual = (lmx.bootstrap(line, 40_000, seed=11, method=m).draws.std()[:2] for m in ("wild", "residual"))
    close(wild, lmx.lm(line.formula, data, weights="speed", cov="HC2").se, 0.015)
    modified = line.residuals * np.sqrt(data.speed / (1 - line.leverage))
    close(residual, line.se * modified.std(ddof=0) / line.sigma, 0.015)


def test_case_resampling_equals_a_plain_loop_in_distribution(line):
    data, rng = lmx.datasets.load("cars"), np.random.default_rng(12)
    samples = (data.to_numpy(float)[rng.integers(50, size=50)].T for _ in range(3000))
    loop = pd.DataFrame([np.polyfit(x, y, 1, w=np.sqrt(x))[::-1] for x, y in samples], columns=line.coef.index)
    assert same_distribution(loop, lmx.bootstrap(line, 3000, seed=12, method="case").draws)


def test_a_level_missing_from_a_resample_is_not_estimated():
    data = pd.DataFrame({"f": ["a"] + ["b"] * 19, "y": np.random.default_rng(0).normal(size=20)})
    boot = lmx.bootstrap(lmx.lm("y ~ 0 + f", data), 4000, seed=0, method="case")
    assert (boot.draws["f[a]"].isna() == (boot.status == "singular")).all() and boot.draws["f[b]"].notna().all()
    close((boot.status == "singular").mean(), 0.95**20, atol=0.03)
    assert "Undefined" in repr(boot)


def test_intervals_and_statistics_follow_their_definitions(slopes):
    boot = lmx.bootstrap(slopes, 2000, seed=13, statistic=lambda e: jnp.array([e[0] + 9 * e["Days"], jnp.log(e[-1])]))
    draws = boot.draws
    close(draws.iloc[:, -2:], np.c_[draws.Intercept + 9 * draws.Days, np.log(draws.sigma)], 1e-13)
    low, high = draws.quantile([0.05, 0.95]).to_numpy()
    close(boot.confint(0.9), np.c_[low, high])
    close(boot.confint(0.9, "basic"), 2 * boot.estimate.to_numpy()[:, None] - np.c_[high, low])
    close(boot.confint(0.9, "normal").T, stats.norm.interval(0.9, 2 * boot.estimate - draws.mean(), draws.std()))
    close(boot.confint(method="studentized"), slopes.confint(), 0.04)


def test_ctrl_c_gives_back_the_finished_replicates(dyestuff, monkeypatch, request):
    # A run in a shell's background starts with this signal ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    run, calls = _batches.Batched.__call__, iter(range(10**9))

    def interrupting(self, items):
        if next(calls) == 20:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return run(self, items)

    monkeypatch.setattr(_batches.Batched, "__call__", interrupting)
    with pytest.raises(KeyboardInterrupt) as stop:
        lmx.bootstrap(dyestuff, 20_000_000, seed=14)
    done = stop.value.partial.draws
    rest = lmx.bootstrap(dyestuff, 10, seed=14, start=len(done)).draws
    pd.testing.assert_frame_equal(pd.concat([done, rest]), lmx.bootstrap(dyestuff, len(done) + 10, seed=14).draws)


def test_a_statistic_may_use_the_plain_array_or_its_parts(dyestuff):
    for statistic in (jnp.sum, lambda e: e.coef[0] + e.varcomp[0] + e.sigma):
        draws = lmx.bootstrap(dyestuff, 1e1, seed=0, statistic=statistic).draws
        close(draws.statistic, draws.iloc[:, :3].sum(axis=1))


def test_a_response_with_no_variation_fails_alone(slopes, sleep):
    batch = lmx.refit(slopes, np.c_[np.ones(180), sleep.Reaction, slopes.predict(random=False)])
    assert batch.status.tolist() == ["failed", "ok", "failed"]


def test_progress_is_shown_on_request_only(dyestuff, capsys):
    lmx.bootstrap(dyestuff, 100)
    assert capsys.readouterr().err == ""
    lmx.bootstrap(dyestuff, 100, progress=True)
    assert "/100" in capsys.readouterr().err


def test_bad_requests_are_refused(dyestuff):
    cases = {
        "n must be": lambda: lmx.bootstrap(dyestuff, 0),
        "seed must be": lambda: lmx.bootstrap(dyestuff, 5, seed=-1),
        "method must be": lambda: lmx.bootstrap(dyestuff, 5, method="case"),
        "level must": lambda: lmx.bootstrap(dyestuff, 5).confint(95),
        "JAX function": lambda: lmx.bootstrap(dyestuff, 5, statistic=lambda e: float(e[0])),
        "not an estimate": lambda: lmx.bootstrap(dyestuff, 5, statistic=lambda e: e["sigm"]),
        "has 30 rows": lambda: lmx.refit(dyestuff, np.ones((29, 2))),
        "needs a fit": lambda: lmx.simulate("fit"),
    }
    for message, attempt in cases.items():
        with pytest.raises(lmx.LmxError, match=message):
            attempt()


def test_a_sweep_gives_the_replicates_of_a_small_job():
    """Their designs are padded and prepared differently."""
    data = structured_data(0, 150)
    data["b"] = (data.a // 4 + (data.index % 11 == 0)) % 9  # so that levels meet in many groups, in one, or in none
    fit = lmx.lmer("y ~ x + (1 | a) + (1 | b)", data)
    close(lmx.bootstrap(fit, 10_000, seed=0).draws[:30], lmx.bootstrap(fit, 30, seed=0).draws, 1e-5, 1e-6)


def test_crossed_effects_are_drawn_with_their_variances():
    fit = lmx.lmer("diameter ~ (1 | plate) + (1 | sample)", lmx.datasets.load("Penicillin"))
    variances = lmx.bootstrap(fit, 2000, seed=0).draws[fit.varcomp.index] ** 2
    close(variances.mean(), fit.varcomp.estimate**2, 0.05)  # REML is unbiased in a balanced layout


@pytest.mark.parametrize("reml", [True, False])
def test_a_replicate_has_the_standard_errors_of_its_own_fit(reml, sleep):
    def fitted(y):
        return lmx.gls("y ~ Days", sleep.assign(y=y), correlation=lmx.AR1("Subject"), reml=reml)

    fit = fitted(sleep.Reaction)
    singly = [fitted(y).se for _, y in lmx.simulate(fit, 3, seed=0).items()]
    close(lmx.bootstrap(fit, 3, seed=0)._replicate_se, singly, 1e-4)


def test_a_resample_is_scored_with_its_own_weights():
    data = pd.DataFrame({"y": [1.0, 2.5, 7], "w": [1.0, 4, 20]})
    boot = lmx.bootstrap(lmx.lm("y ~ 1", data, weights="w"), 30, seed=0, method="case")
    resamples = [rows for rows in itertools.combinations_with_replacement(range(3), 3) if len(set(rows)) > 1]
    possible = np.array([lmx.lm("y ~ 1", data.iloc[list(rows)], weights="w").loglik for rows in resamples])
    close([abs(possible - loglik).min() for loglik in boot.loglik[boot.draws.sigma > 1e-6]], 0, atol=1e-8)


def test_a_studentized_interval_reverses_a_skewed_pivot():
    y = np.random.default_rng(0).lognormal(size=12)
    fit = lmx.lm("y ~ 1", {"y": y})
    boot = lmx.bootstrap(fit, 500, seed=0, method="case")
    pivots = (boot.draws.Intercept - y.mean()) / (boot.draws.sigma / 12**0.5)
    close(boot.confint(method="studentized").iloc[0], y.mean() - pivots.quantile([0.975, 0.025]) * stats.sem(y))
