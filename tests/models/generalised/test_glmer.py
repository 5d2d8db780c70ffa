import functools
import pickle

import numpy as np
import pandas as pd
import pytest
from conftest import close, reference
from scipy import integrate, special, stats

import lmx
from lmx.cli import main
from lmx.datasets import load

R = reference("generalised")
HERDS = "cbind(incidence, size - incidence) ~ period + (1 | herd)"
CASES = [pytest.param(case, marks=[pytest.mark.slow] * (position > 0)) for position, case in enumerate(R["glmer"])]


@functools.cache
def herds(nodes=1):
    return lmx.glmer(HERDS, load("cbpp"), "binomial", nodes=nodes)


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case['data']} {case['family']} {case['link']}")
def test_a_fit_equals_glmmtmbs(case):
    data = load(case["data"])
    fit = lmx.glmer(case["formula"], data, case["family"], case["link"])
    assert fit.converged and "Laplace" in repr(fit)
    close(fit.loglik, case["loglik"], 0, 1e-5)
    close(fit.table()[["estimate", "se"]], case["table"], 1e-3)
    close(np.sort(fit.varcomp.estimate.filter(like="sd(")), np.atleast_1d(case["sds"]), 2e-3, 1e-4)
    close(fit.varcomp.estimate.get("shape", fit.sigma), case["sigma"], 1e-3)
    close(fit.predict(data[:3], "confidence", scale="link")[["fit", "se"]], case["predicted"], 2e-3)


def test_quadrature_gives_the_integral_with_every_constant():
    fit, data = herds(25), load("cbpp")
    close([*fit.coef, *fit.varcomp.estimate], R["quadrature"], 1e-3)
    eta, sd = fit.predict(random=False, scale="link"), fit.varcomp.estimate.iloc[0]

    def density(effect, rows):
        chances = special.expit(eta[rows.index] + effect)
        return stats.binom.pmf(rows.incidence, rows["size"], chances).prod() * stats.norm.pdf(effect, 0, sd)

    points = np.linspace(-5, 5, 61)
    integrals = [integrate.trapezoid([density(at, rows) for at in points], points) for _, rows in data.groupby("herd")]
    close(fit.loglik, np.log(integrals).sum(), 1e-8)


def test_modes_and_leverages_are_those_of_the_dense_working_model():
    fit, data = herds(), load("cbpp")
    close(fit.ranef_se["herd"].Intercept, R["mode_sds"], 1e-3)
    z, weights = pd.get_dummies(data.herd).to_numpy(float), (data["size"] * fit.fitted * (1 - fit.fitted)).to_numpy()
    columns, variance = np.hstack([z, fit.model_matrix]), fit.ranef_cov["herd"].iloc[0, 0]
    close(z.T @ (data["size"] * fit.residuals), fit.ranef["herd"].Intercept / variance)
    penalty = np.diag(np.append(np.full(15, 1 / variance), np.zeros(4)))
    hat = columns @ np.linalg.solve(columns.T * weights @ columns + penalty, columns.T * weights)
    close(lmx.hat_matrix(fit), hat)
    close(lmx.influence(fit).leverage, np.diag(hat))
    new = fit.predict({"period": ["p1"], "herd": ["new"]}, "confidence", scale="link", new_groups="population")
    close(new.se**2, fit.se.iloc[0] ** 2 + variance)


def test_batches_equal_loops():
    fit, data = herds(), load("cbpp")
    responses, boot = lmx.simulate(fit, 5, seed=3), lmx.bootstrap(pickle.loads(pickle.dumps(fit)), 5, seed=3)
    batch = lmx.refit(fit, responses)
    for name, y in responses.items():
        single = lmx.glmer(HERDS, data.assign(incidence=y), "binomial")
        for result in (batch, boot):
            close(result.loglik[name], single.loglik, 0, 1e-7)
            close(result.draws.loc[name], [*single.coef, *single.varcomp.estimate], 1e-3, 1e-4)
    with pytest.warns(lmx.LmxWarning, match="row 0.*at most the row's trials"):
        assert lmx.refit(fit, responses.assign(bad=[99] + [0] * 55)).status.tolist()[-2:] == ["ok", "failed"]
    labels, left_out = data.index % 3, lmx.influence(fit, groups="herd")
    predictions = lmx.cross_validate(fit, labels).predictions.iloc[:, 0]
    trained = lmx.glmer(HERDS, data[labels != 1], "binomial")
    close(predictions[labels == 1], trained.predict(data[labels == 1], new_groups="population"), 1e-4)
    close(left_out.loc["h1", fit.coef.index], lmx.glmer(HERDS, data[data.herd != "h1"], "binomial").coef, 1e-4)


def test_profiles_and_tests_of_terms():
    fit, data = herds(), load("cbpp")
    limits, expected = lmx.profile(fit).confint(), np.array(R["mixed_profile"])
    close(limits, [*expected[:4], np.exp(expected[4])], 2e-3)
    plain = lmx.glm(HERDS.split(" + ")[0], data, "binomial")
    null = lmx.glmer(HERDS.replace("period + ", ""), data, "binomial")
    close(lmx.drop1(fit, random=True).statistic, 2 * (fit.loglik - plain.loglik))
    for table in (lmx.drop1(fit), lmx.anova(fit, test="lrt"), lmx.compare(null, fit)[1:]):
        close(table.statistic, 2 * (fit.loglik - null.loglik))
    assert lmx.step(fit).formula == fit.formula


def test_random_terms_that_cannot_be_fitted_are_refused():
    data = load("cbpp").assign(row=range(56), ill=lambda data: data.incidence > 0)
    refusals = {
        "family must be one of": (HERDS, {}),
        "does not take the quasibinomial": (HERDS, {"family": "quasibinomial"}),
        "or use glm": ("incidence ~ period", {"family": "poisson"}),
        "single random term": ("incidence ~ (size | herd)", {"family": "poisson", "nodes": 5}),
        "as many groups as there are rows": ("ill ~ (1 | row)", {"family": "binomial"}),
    }
    for message, (formula, options) in refusals.items():
        with pytest.raises(lmx.LmxError, match=message):
            lmx.glmer(formula, data, **options)


def test_separation_is_named_and_a_group_of_zeros_is_kept():
    data = load("cbpp")
    fit = lmx.glmer(HERDS, data.assign(incidence=data.incidence * (data.herd != "h1")), "binomial")
    assert fit.converged and -3 < fit.ranef["herd"].Intercept["h1"] < 0
    with pytest.warns(lmx.LmxWarning, match="Separation in period"):
        fit = lmx.glmer(HERDS, data.assign(incidence=data.incidence * (data.period != "p4")), "binomial")
    rest = lmx.glmer(HERDS, data[data.period != "p4"], "binomial")
    assert not fit.converged and fit.se.iloc[-1] > 100
    close(fit.table()[:3], rest.table(), 1e-4)


def test_the_command_line_takes_a_family(capsys):
    assert main(["fit", "cbpp", HERDS, "--family", "binomial", "--means", "period", "--anova"]) == 0
    printed = capsys.readouterr().out
    assert f"{herds().loglik:.1f}" in printed and "Ratios are of odds" in printed


@pytest.mark.slow
def test_an_uncentred_covariate_changes_nothing_and_small_groups_get_advice():
    ticks, side = load("grouseticks"), "YEAR + (1 | BROOD) + (1 | INDEX) + (1 | LOCATION)"
    raw, centred = (lmx.glmer(f"TICKS ~ {height} + {side}", ticks, "poisson") for height in ("HEIGHT", "cHEIGHT"))
    close(raw.table()[1:], centred.table()[1:], 1e-5)
    nails = lmx.glmer("y ~ treatment * time + (1 | patientID)", load("toenail"), "binomial")
    assert "nodes=" in repr(nails) and "nodes=" not in repr(herds())


@pytest.mark.slow
def test_bootstraps_hold_their_level_and_seldom_fail():
    fit = herds()
    boot = lmx.bootstrap(fit, 10_000, seed=0)
    assert (boot.status == "failed").sum() <= 1
    with pytest.warns(lmx.LmxWarning, match="infinite"):
        pivots = (boot.estimate - boot.confint(method="studentized").upper)[:4] / fit.se
    close(pivots.iloc[1:3], -1.96, 0.15)
    null = lmx.glmer(HERDS.replace("period + ", ""), load("cbpp"), "binomial")
    close(lmx.bootstrap_lrt(null, fit, 2000, seed=0).draws.mean(), 3, 0.1)
    plan = pd.DataFrame({"g": np.arange(240) // 6, "x": np.arange(240) % 2})
    size = lmx.power.simulate("~ x + (1 | g)", plan, "x", [1, 0], varcomp={"g": 0.5}, family="poisson", seed=0)
    close(size.power, 0.05, 0, 0.015)
