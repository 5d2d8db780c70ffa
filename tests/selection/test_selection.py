import itertools

import numpy as np
import pandas as pd
import pytest
from conftest import close, reference
from dense import structured_data

import lmx
from lmx.selection import _branch_and_bound


@pytest.fixture
def cars():
    return lmx.datasets.load("mtcars")


def terms(fit):
    return sorted(fit.formula.split(" ~ ")[1].split(" + "))


def test_step_matches_r(cars):
    r = reference("checking")
    assert terms(lmx.step(lmx.lm("mpg ~ (wt + hp + qsec + factor(cyl))^2", cars), "backward", "bic")) == r["backward"]
    assert (
        terms(lmx.step(lmx.lm("mpg ~ 1", cars), "forward", scope="~ wt * hp + factor(cyl) + am + qsec")) == r["forward"]
    )
    assert terms(lmx.step(lmx.lm("mpg ~ wt * hp + factor(cyl) + am + qsec", cars), "forward")) == r["forward"]
    assert (
        terms(lmx.step(lmx.lm("mpg ~ drat + disp", cars), scope=["wt", "hp + qsec", "am"], forced="drat")) == r["both"]
    )


@pytest.mark.parametrize("kind", ["lm", "no intercept", "lmer", "gls"])
def test_backward_steps_by_p_equal_repeated_drop1(kind):
    data, side = structured_data(0), "x * f + z + factor(c) + w"
    fit = {
        "lm": lambda: lmx.lm(f"y ~ {side}", data, weights="w"),
        "no intercept": lambda: lmx.lm(f"y ~ 0 + {side}", data),
        "lmer": lambda: lmx.lmer(f"y ~ {side} + (1 | a)", data),
        "gls": lambda: lmx.gls(f"y ~ {side}", data, correlation=lmx.CompoundSymmetry("a")),
    }[kind]()
    chosen = lmx.step(fit, "backward", "p", alpha=0.01)
    assert len(chosen.steps) > 2 and "Steps" in repr(chosen) and type(chosen) is type(fit)
    close(
        chosen.steps.iloc[1][["aic", "p_value"]],
        lmx.drop1(fit).sort_values("p_value").iloc[-1][["aic", "p_value"]],
        1e-6,
    )
    assert lmx.drop1(chosen).p_value.max() < 0.01


def test_powers_and_interactions_keep_their_hierarchy():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(200, 3)), columns=list("xab")).assign(
        y=lambda d: d.x**3 + d.a * d.b + rng.normal(size=200)
    )
    assert terms(lmx.step(lmx.lm("y ~ x + I(x^2) + I(x^3) + I(x^4) + a * b", data), criterion="bic")) == sorted(
        ["x", "I(x^2)", "I(x^3)", "a", "b", "a:b"]
    )
    assert lmx.step(lmx.lm("y ~ x + I(x^2) + I(x^3)", data), "forward").steps.term[1] == "x"


def test_every_model_uses_the_same_rows():
    data = lmx.datasets.load("airquality")
    assert lmx.step(lmx.lm("Ozone ~ Temp + I(Solar.R * 0)", data)).nobs == 111
    with pytest.warns(lmx.LmxWarning, match="5 rows have missing values"):
        chosen = lmx.step(lmx.lm("Ozone ~ 1", data), scope=".")
    close(chosen.aic, lmx.lm(chosen.formula, data.dropna()).aic)
    close(chosen.aic, chosen.steps.aic.iloc[-1])


@pytest.mark.parametrize("seed", range(4))
def test_best_subsets_equal_brute_force(seed, monkeypatch):
    monkeypatch.setattr(_branch_and_bound, "_BEAM", seed % 2)
    monkeypatch.setattr(_branch_and_bound, "_MOST_DOUBLES", [2**20, 50][seed // 2])
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(40, 9)) + 2 * rng.normal(size=(40, 1)), columns=list("yabcdeghk"))
    data = data.assign(f=rng.choice(list("pqr"), 40), w=rng.uniform(1, 2, 40))
    free, full = ["c", "d", "e", "g", "h", "f", "c:f"], lmx.lm("y ~ a + b + d + e + g + h + c * f", data, weights="w")
    table = lmx.best_subsets(full, forced=["a", "b"])
    assert list(table.index) == list(range(2, 10))
    for size, row in table.iterrows():
        allowed = [s for s in itertools.combinations(free, size - 2) if "c:f" not in s or {"c", "f"} <= set(s)]
        best = min(
            (lmx.lm("y ~ " + " + ".join(["a", "b", *s]), data, weights="w") for s in allowed), key=lambda fit: fit.rss
        )
        assert sorted(row.terms) == terms(best)
        cp = best.rss / full.sigma**2 + 2 * best.rank - 40
        close(row[1:], [best.rss, cp, *lmx.criteria(best)[["aic", "bic", "adj_r_squared", "press"]]])


def test_too_many_terms_and_aliased_ones_are_refused(cars):
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 42))).add_prefix("x")
    with pytest.raises(lmx.LmxError, match="at most 40"):
        lmx.best_subsets(lmx.lm("x0 ~ .", wide))
    with pytest.raises(lmx.LmxError, match=r"remove I\(2 \* wt\)"):
        lmx.best_subsets(lmx.lm("mpg ~ wt + I(2 * wt)", cars))
