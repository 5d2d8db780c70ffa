"""Average effects against plain predictions, integrals and differences."""

import numpy as np
import pytest
from conftest import close
from kinds import DATA, estimates, fitted
from scipy import special, stats

import lmx

SCORES = np.linspace(-9, 9, 721)[:, None]
DENSITY = stats.norm.pdf(SCORES[:, 0]) / stats.norm.pdf(SCORES[:, 0]).sum()


def by_differences(fit, mean):
    """The effects of x and f, and their standard errors, from the `mean` of each row at any parameters."""

    def effects(values):
        def average(x=DATA.x, f=DATA.f):
            columns = np.column_stack([np.ones(180), x, np.broadcast_to(f == "q", 180), np.broadcast_to(f == "r", 180)])
            return np.atleast_1d(
                mean(
                    columns[:, -len(fit.coef) :] @ values[: len(fit.coef)], np.asarray(x), values[len(fit.coef) :]
                ).mean(-1)
            )

        slope = (average(x=DATA.x + 1e-4) - average(x=DATA.x - 1e-4)) / 2e-4
        return np.concatenate([slope, average(f="q") - average(f="p"), average(f="r") - average(f="p")])

    at = estimates(fit).to_numpy()
    slopes = [(effects(at + 1e-4 * step) - effects(at - 1e-4 * step)) / 2e-4 for step in fit._estimates_root().T]
    return np.column_stack([effects(at), np.linalg.norm(slopes, axis=0)])


def _with_slopes(eta, x, own):
    first, second, correlation = own
    return np.exp(eta + (first**2 + 2 * correlation * first * second * x + (second * x) ** 2) / 2)


def _levels(eta, x, own):
    below = [DENSITY @ special.expit(cut - eta - own[0] * SCORES) for cut in own[1:]]
    return np.diff([0 * eta, *below, 1 + 0 * eta], axis=0)


MEANS = {
    "glm binomial": lambda eta, x, own: special.expit(eta),
    "glm robust": lambda eta, x, own: np.exp(eta),
    "glmer binomial": lambda eta, x, own: DENSITY @ special.expit(eta + own[0] * SCORES),
    "glmer further inflated": lambda eta, x, own: np.exp(eta + own[0] ** 2 / 2) * special.expit(-own[1]),
    "glmer further ordinal": _levels,
    "slopes": _with_slopes,
}


@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.slow] * (i > 2)) for i, n in enumerate(MEANS)])
def test_they_average_over_rows_and_groups_with_the_delta_methods_errors(name):
    fit = lmx.glmer("count ~ x + f + (x | g)", DATA, "poisson") if name == "slopes" else fitted(name)
    close(lmx.average_effects(fit)[["estimate", "se"]], by_differences(fit, MEANS[name]), 1e-5, 1e-8)


def test_a_linear_models_are_contrasts_with_their_df():
    fit = lmx.lmer("y ~ poly(x, 2, raw = TRUE) + hit * w + (1 | g)", DATA)
    rows = [[0, 1, 2 * DATA.x.mean(), 0, 0, 0], [0, 0, 0, 1, 0, DATA.w.mean()]]
    table = lmx.average_effects(fit, ["x", "hit"], "kenward-roger", level=0.8)
    assert list(table.index) == ["x", "hit: 1 - 0"]
    close(table, lmx.hypothesis(fit, rows, ddf="kenward-roger", level=0.8).table, 1e-6)


def test_trials_as_weights_equal_single_trials():
    single = DATA.loc[DATA.index.repeat(DATA.n)]
    single = single.assign(s=1 * (single.groupby(level=0).cumcount() < single.s))
    grouped = lmx.glm("cbind(s, n - s) ~ x + factor(t)", DATA, "binomial", offset=DATA.o.to_numpy())
    expected = lmx.average_effects(lmx.glm("s ~ x + factor(t) + offset(o)", single, "binomial"))
    close(lmx.average_effects(grouped, weights="n"), expected, 1e-6)


def test_what_has_no_effect_to_estimate_says_so():
    fit = lmx.lm("y ~ f * keep + cut(x, 3)", DATA[(DATA.f != "q") | DATA.keep])
    assert list(lmx.average_effects(fit, "f").estimate.isna()) == [True, False]
    for name, message in {"x": "cuts it into classes", "w": "not a column that the model's mean"}.items():
        with pytest.raises(lmx.LmxError, match=message):
            lmx.average_effects(fit, name)


@pytest.mark.slow
def test_the_interval_of_a_risk_difference_holds_its_level():
    pilot, trials = fitted("glmer binomial"), 300
    truth = lmx.average_effects(pilot, ["x", "f"]).estimate
    tables = (
        lmx.average_effects(lmx.update(pilot, data=DATA.assign(hit=y)), ["x", "f"])
        for _, y in lmx.simulate(pilot, trials, seed=0).items()
    )
    held = np.mean([(table.lower < truth) & (truth < table.upper) for table in tables], axis=0)
    close(held, 0.95, 0, 3 * np.sqrt(0.95 * 0.05 / trials))
