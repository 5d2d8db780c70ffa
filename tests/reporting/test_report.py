"""A report shows each fit's own numbers in every format, whatever its labels hold."""

import html
import re

import numpy as np
import pandas as pd
import pytest
from conftest import close, noise
from figures import shown
from kinds import DATA, fitted

import lmx
from lmx import plots

NASTY = "<b>a|b</b> & 5%_$x^{2}\\~#*[`\n"


def cells(markdown):
    rows = [re.split(r"(?<!\\)\|", line)[1:-1] for line in markdown.splitlines() if line.startswith("|")]
    return [[cell.strip() for cell in row] for row in rows]


def test_rows_line_up_by_name_and_round_together(slopes, sleep):
    report = lmx.report({"flat": lmx.lm("Reaction ~ 1", sleep), "full": slopes})
    rows = {row[0]: row[1:] for row in cells(report.to_markdown())}
    assert rows[""] == ["flat", "95% CI", "full", "95% CI"]
    assert rows["Days"] == ["", "", "10.5", "[7.2, 13.7]"]
    assert rows["Intercept"] == ["299", "[290, 307]", "251", "[237, 266]"]
    assert rows[r"sd(Days\|Subject)"] == ["", "", "5.92", ""] and rows["Groups of Subject"] == ["", "", "18", ""]
    assert rows["AIC"][2] == "1755.6" and "REML's criteria compare only" in str(report)
    assert r"Days &  &  & $10.5$ & $[7.2, 13.7]$ \\" in report.to_latex()


def test_labels_are_escaped_in_each_format():
    data = pd.DataFrame({"y": noise(12), "f": ["!", NASTY] * 6})
    report = lmx.report({NASTY: lmx.lm("y ~ f", data), "other": lmx.lm("y ~ 1", data[1:])})
    assert {len(row) for row in cells(report.to_markdown())} == {5} and "<b>" not in report.to_markdown()
    assert html.escape(NASTY[:-1]) in report.to_html() and "<b>a" not in report.to_html()
    assert NASTY[:-1] + r"\n" in str(report) and "differ in their rows" in str(report)
    escaped = r"\textless{}b\textgreater{}a\textbar{}b\textless{}/b\textgreater{} \& 5\%\_\$x\textasciicircum{}\{2\}"
    assert report.to_latex().count(escaped + r"\textbackslash{}\textasciitilde{}\#{*}{[}") == 2


def test_no_row_is_left_out_and_no_size_is_lost():
    data = pd.DataFrame({"y": 1e-9 * noise(160), "f": (np.arange(160) // 2).astype(str).astype(object) + "a"})
    report = lmx.report(fit := lmx.lm("y ~ f", data))
    assert all(name in str(report) and name in report.to_html() for name in fit.coef.index)
    close([float(row[1]) for row in cells(report.to_markdown())[3:83]], fit.coef, 0.01, 0)
    assert r"\times 10^{-10}" in report.to_latex()


def test_ratios_further_coefficients_and_a_bootstraps_intervals(dyestuff):
    fit, boot = fitted("glm further inflated"), lmx.bootstrap(dyestuff, 200, seed=0)
    table = lmx.report({"counts": fit}, exponentiate=True, labels={"x": "Dose"}).table.droplevel(["model", "part"])
    close(table.loc["Dose", ["lower", "upper"]], np.exp(fit.confint().loc["x"]))
    estimate, se = fit.varcomp.iloc[0]
    close(table.loc["zero(Intercept)"], estimate + se * np.array([0, -1.959964, 1.959964]), 1e-6)
    close(lmx.report(boot, 0.8).table[["lower", "upper"]].dropna(), boot.confint(0.8))
    assert np.isclose(boot.confint().upper["sigma"], shown(plots.coefficients(boot, "sigma"))).any()


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("report needs a fit", lambda: lmx.report(fitted("ridge"))),
        ("at least one fit", lambda: lmx.report({})),
        ("print alike", lambda: lmx.report({1: fitted("lm"), "1": fitted("lm")})),
        ("log and logit links", lambda: lmx.report(fitted("lm"), exponentiate=True)),
        ("labels names 'z'", lambda: lmx.report(fitted("lm"), labels={"z": "Z"})),
        ("'sigma' is not among", lambda: plots.coefficients(fitted("lm"), "sigma")),
        ("different rows", lambda: lmx.criteria([fitted("lm"), lmx.lm("y ~ x", DATA[1:])])),
        ("no common scale", lambda: lmx.criteria([lmx.lm("count ~ x", DATA), fitted("glm poisson")])),
        ("no AIC to weigh", lambda: lmx.criteria([fitted("glm quasipoisson")])),
    ],
)
def test_refusals_name_their_cause(message, call):
    with pytest.raises(lmx.LmxError, match=message):
        call()


@pytest.mark.parametrize(("family", "compares"), [("poisson", False), ("gamma", True), ("quasipoisson", True)])
def test_criteria_of_densities_and_of_probabilities_are_not_to_be_compared(family, compares):
    data = lmx.datasets.load("cars")
    text = repr(lmx.report([lmx.lm("dist ~ speed", data), lmx.glm("dist ~ speed", data, family)]))
    assert ("no common scale" not in text) == compares


@pytest.mark.parametrize(
    ("options", "caution"),
    [
        ({}, "With only 6 groups"),
        ({"effects": "hold"}, "lack the groups' variation"),
        ({"method": "wild", "cluster": "Batch"}, "interval of sd(Intercept|Batch), sigma is far too narrow"),
    ],
)
def test_a_bootstraps_cautions_reach_its_table_and_its_report(dyestuff, options, caution):
    boot = lmx.bootstrap(dyestuff, 200, seed=0, **options)
    assert caution in repr(boot) and caution in repr(lmx.report(boot))
    assert ("too narrow" in repr(boot.confint(method="studentized"))) == ("effects" in options)
