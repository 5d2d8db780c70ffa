import json

import numpy as np
import pandas as pd
import pytest
from conftest import close
from scipy import stats

import lmx
from lmx.cli import main

SLEEP = lmx.datasets.load("sleepstudy").assign(
    f=lambda data: np.array(list("abc"))[data.index % 3], w=lambda data: 1 + data.index % 2
)
KINDS = {
    "lm": (lmx.lm, "y ~ Days + f", {"weights": "w"}),
    "lmer": (lmx.lmer, "y ~ Days + f + (Days | Subject)", {"weights": "w"}),
    "gls": (lmx.gls, "y ~ Days + f", {"correlation": lmx.AR1("Subject", "Days"), "reml": False}),
    "glm": (lmx.glm, "y ~ Days + f", {"family": "quasipoisson"}),
    "glmer": (lmx.glmer, "y ~ Days + f + (1 | Subject)", {"family": "poisson"}),
}


def responses():
    y, noise = SLEEP.Reaction.round(), np.random.default_rng(0).integers(20, size=180)
    return pd.DataFrame(
        {
            "whole": y + noise,
            "gaps": (1e3 * y + noise).where(noise % 5 > 0),
            "no subject": y.where(SLEEP.Subject != SLEEP.Subject[0]),
            "no level": y.where(SLEEP.f != "a"),
            "empty": np.nan,
            "infinite": y.where(noise > 0, np.inf),
            "constant": 5.0,
        }
    )


@pytest.mark.parametrize(
    "kind", ["lm", "lmer", "glm", *(pytest.param(kind, marks=pytest.mark.slow) for kind in ("gls", "glmer"))]
)
def test_each_response_gets_the_test_of_its_own_fit(kind):
    fitter, formula, options = KINDS[kind]
    given = responses()
    batch = lmx.refit(fitter(formula, SLEEP.assign(y=given.whole), **options), given)
    slopes, levels = batch.tests("Days"), batch.tests("f")
    assert batch.status.tolist()[:6] == ["ok", "ok", "ok", "singular", "failed", "failed"]
    assert (
        batch.status["constant"] != "ok" and slopes.p_value[4:6].isna().all() and np.isnan(levels.p_value["no level"])
    )
    for name in given.columns[:4]:
        single = fitter(formula, SLEEP.assign(y=given[name]), **options)
        close(slopes.loc[name][:5], single.table().loc["Days"][:5], 2e-3, 1e-12)
        assert batch.loglik[name] == pytest.approx(single.loglik, 1e-8, nan_ok="quasi" in options.get("family", ""))
        if name != "no level":
            close(levels.p_value[name], lmx.anova(single, 3).p_value["f"], 2e-3, 1e-12)
    assert str(slopes).startswith("z tests of Days" if kind == "glmer" else "t tests of Days")
    close(levels.q_value.dropna(), stats.false_discovery_control(levels.p_value.dropna()))
    close(batch.tests("f[T.b]").estimate[:3], batch.draws["f[T.b]"][:3], 1e-6)


def test_the_command_line_takes_a_file_of_responses(tmp_path, capsys):
    responses().drop(columns="infinite").to_csv(tmp_path / "genes.csv", index=False)
    arguments = ["--responses", str(tmp_path / "genes.csv"), "--output", str(tmp_path / "out.json")]
    assert main(["fit", "sleepstudy", "~ Days", *arguments]) == 0
    assert "6 responses" in capsys.readouterr().out
    row = json.loads((tmp_path / "out.json").read_text())["tables"]["tests of Days"][1]
    close(row["se"], lmx.lm("y ~ Days", SLEEP.assign(y=responses().gaps)).se["Days"])
