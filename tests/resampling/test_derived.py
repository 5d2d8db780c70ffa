"""Means, contrasts and predictions from a bootstrap, against exact theory and plain loops."""

import pickle
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from conftest import close
from figures import shown

import lmx

ENDS = ["lower", "upper"]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(2)
    d = pd.DataFrame({"f": list("aaabbbbbcccccdd"), "x": rng.normal(size=15), "w": rng.uniform(1, 3, 15)})
    return d.assign(y=np.exp(0.4 * d.x + 0.5 * (d.f == "b") + rng.normal(0, 0.3, 15)))


@pytest.fixture(scope="module")
def boot(data):
    return lmx.bootstrap(lmx.lm("log(y) ~ f + x", data), 100_000, seed=0)


def same_intervals(drawn, exact, share=0.015):
    ends, exact = drawn[ENDS].to_numpy(), exact[ENDS].to_numpy()
    assert np.array_equal(np.isinf(ends), np.isinf(exact))
    close(ends[np.isfinite(ends)], exact[np.isfinite(ends)], 0, share * np.ptp(exact[np.isfinite(ends)]))


@pytest.mark.parametrize("adjust", ["none", "bonferroni", "holm", "sidak", "fdr", "scheffe", "dunnett", "max-t"])
def test_a_linear_models_contrasts_are_the_exact_ones(boot, adjust):
    for side in ["two-sided", "greater", "less"][: 1 if adjust == "scheffe" else 3]:
        drawn, exact = (lmx.emmeans(each, "f").versus("a", adjust, alternative=side) for each in (boot, boot.fit))
        same_intervals(drawn, exact)
        close(drawn.p_value, exact.p_value, 0, 0.01)
        close(drawn.iloc[:, :4], exact.iloc[:, :4])


def test_ratios_slopes_and_joint_tests_are_too(boot):
    drawn, exact = (lmx.emmeans(each, "f").back_transform() for each in (boot, boot.fit))
    same_intervals(drawn.pairs(), exact.pairs("max-t"))
    same_intervals(*(lmx.emtrends(each, "f", "x").table for each in (boot, boot.fit)))
    close(drawn.joint_test(), exact.joint_test(), 0, 0.003)
    assert all("studentised draws" in str(table.notes) for table in (drawn.pairs(), drawn.joint_test()))


@pytest.mark.parametrize("interval", ["confidence", "prediction"])
def test_a_linear_models_predictions_are_the_exact_ones(boot, data, interval):
    new = data.head(5).assign(x=[0, 1, np.nan, 3, -2]).set_axis(list("vwxyz"))
    for options in {}, {"adjust": "sidak", "level": 0.8}, {"adjust": "scheffe"} if interval == "confidence" else {}:
        options |= {"weights": "w"} if interval == "prediction" else {}
        drawn, exact = (each.predict(new, interval, **options) for each in (boot, boot.fit))
        assert list(drawn) == ["fit", *ENDS] and drawn.index.equals(new.index) and drawn.loc["x"].isna().all()
        same_intervals(drawn.dropna(), exact.dropna())


def test_a_band_along_a_whole_line_is_working_and_hotellings(data):
    fit, line = lmx.lm("y ~ x", data), {"x": np.tan(np.linspace(-1.57, 1.57, 200))}
    drawn = lmx.bootstrap(fit, 50_000, seed=0).predict(line, simultaneous=True)
    exact = fit.predict(line, "confidence", adjust="scheffe")
    close(drawn.upper - drawn.fit, exact.upper - exact.fit, 0.015)


def test_a_contrast_that_is_not_estimable_is_left_out_of_its_family(data):
    cells = data.assign(h=list("pqppqpqpqpqpqpp"))
    boot = lmx.bootstrap(lmx.lm("y ~ f * h", cells), 5000, seed=0)
    every, estimable = (lmx.emmeans(boot, "f", at=at).pairs("max-t") for at in (None, {"f": list("abc")}))
    assert every.estimate.isna().sum() == 3
    close(every.dropna(), estimable)


@pytest.mark.parametrize("options", [{"method": "case"}, {"method": "wild"}, {"cluster": "Subject"}], ids=str)
def test_any_resampling_studentises_as_its_coefficients_do(sleep, options):
    boot = lmx.bootstrap(lmx.lm("Reaction ~ Days", sleep), 999, seed=0, start=7, **options)
    half = np.sort(np.abs(boot._pivots[:, 1]))[949] * boot.fit.se["Days"]
    close(lmx.emtrends(boot, None, "Days").table[ENDS], [boot.fit.coef["Days"] + np.array([-half, half])], 1e-7)


def test_replicates_that_lose_a_level_count_as_extreme(data):
    boot = lmx.bootstrap(lmx.lm("y ~ f", data), 999, seed=0, method="case")
    with pytest.warns(lmx.LmxWarning, match="unbounded"):
        assert lmx.emmeans(boot, "f").table.upper["d"] == np.inf


def test_a_large_family_needs_more_replicates(boot):
    with pytest.warns(lmx.LmxWarning, match="n=1_199 or more"):
        lmx.emmeans(lmx.bootstrap(boot.fit, 1000, seed=0), "f").pairs("bonferroni")


def test_rows_of_one_new_group_share_its_effect(dyestuff):
    boot = lmx.bootstrap(dyestuff, 2000, seed=0)
    one, same, several = (
        boot.predict({"Batch": names}, simultaneous=True, new_groups="population").upper[0]
        for names in (["X"], ["X"] * 9, list("RSTUVWXYZ"))
    )
    assert one == same < several - 20
    close(pickle.loads(pickle.dumps(boot)).predict(random=False), boot.predict(random=False))


def test_a_seen_groups_prediction_is_compared_with_the_effect_that_was_drawn(sleep):
    """`simulate` draws the same effects with the same seed, and its source without errors shows them."""
    sleep = sleep.assign(b=np.arange(180) * 7 % 11)
    formula = "Reaction ~ Days + (Days | Subject) + (1 | b)"
    fit, rows = lmx.lmer(formula, sleep), sleep.iloc[[3, 100]]
    part = lmx.bootstrap(fit, 1, seed=0)._rerun.model
    drawn = part.responses(lmx.runtime._seeds.random_key(0))
    means = drawn._replace(sd=0 * drawn.sd).responses(np.arange(19, dtype=np.uint32))[rows.index]
    t = []
    for name, y in lmx.simulate(fit, 19, seed=0).items():
        own = lmx.lmer(formula, sleep.assign(Reaction=y)).predict(rows, "confidence")
        t.append((own.fit - means[:, name]) / own.se)
    with pytest.warns(lmx.LmxWarning, match="too few"):
        table = lmx.bootstrap(fit, 19, seed=0).predict(rows, level=0.8)
    close(table.upper - table.fit, np.sort(np.abs(t), axis=0)[15] * fit.predict(rows, "confidence").se, 1e-3)


@pytest.mark.slow
def test_one_factors_drawn_statistics_give_the_intervals_that_its_rows_would(sleep):
    """A kind whose elimination is sparse draws rows."""
    d, formula = sleep.iloc[3:100], "Reaction ~ Days + (Days | Subject)"
    with mock.patch("lmx.models.mixed._model.is_sparse_crossing", return_value=True):
        by_rows = lmx.lmer(formula, d)
    boots = [lmx.bootstrap(fit, 20_000, seed=0) for fit in (lmx.lmer(formula, d), by_rows)]
    for options in {}, {"simultaneous": True}:
        tables = [boot.predict(d.iloc[[0, 5, 30]], level=0.8, **options) for boot in boots]
        close(*(table.upper - table.fit for table in tables), 0.03)


def test_what_a_bootstrap_cannot_give_is_refused(boot, dyestuff):
    refusals = {
        "effects='hold'": lambda: lmx.emmeans(lmx.bootstrap(dyestuff, 200, effects="hold")),
        "Leave ddf out": lambda: lmx.emmeans(lmx.bootstrap(dyestuff, 200), ddf="kenward-roger"),
        "need method='parametric'": lambda: lmx.bootstrap(dyestuff, 200, method="wild", cluster="Batch").predict(),
        "draws no new response": lambda: lmx.bootstrap(boot.fit, 200, method="wild").predict(interval="prediction"),
        "take no argument random": lambda: boot.predict(random=False),
        "takes the place of adjust": lambda: boot.predict(simultaneous=True, adjust="sidak"),
    }
    for message, attempt in refusals.items():
        with pytest.raises(lmx.LmxError, match=message):
            attempt()


def test_the_figures_draw_a_bootstraps_intervals(data):
    boot, ends = lmx.bootstrap(lmx.lm("y ~ x", data), 2000, seed=0), {"x": np.linspace(data.x.min(), data.x.max(), 120)}
    drawn = shown(lmx.plots.fitted_curve(boot, "x", simultaneous=True))
    for table in boot.predict(ends, simultaneous=True), boot.predict(ends, "prediction"):
        assert np.isclose(table[ENDS].to_numpy().reshape(-1, 1), drawn).any(1).all()
    boot = lmx.bootstrap(lmx.lm("y ~ f + h", data.assign(h=data.x > 0)), 2000, seed=0)
    means = lmx.emmeans(boot, "f", "h")
    for axes, adjust in (
        (lmx.plots.means(means, adjust="max-t"), "max-t"),
        (lmx.plots.interaction(boot, "f", "h"), "none"),
    ):
        assert np.isclose(means.intervals(adjust).upper.to_numpy()[:, None], shown(axes)).any(1).all()
