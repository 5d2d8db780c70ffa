"""Batches against loops on unbalanced nested and crossed data, pickles, and the interface of parts."""

import functools
import pickle
import runpy
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import close
from dense import structured_data

import lmx
from lmx import _version

KINDS = {
    "lm": functools.partial(lmx.lm, "y ~ x + f"),
    "robust lm": functools.partial(lmx.lm, "y ~ x + f", cov="HC3"),
    "nested lmer": functools.partial(lmx.lmer, "y ~ x + f + (x | a) + (1 | mid)"),
    "crossed lmer": functools.partial(lmx.lmer, "y ~ x + f + (1 | a) + (1 | b)", reml=False),
    "serial gls": functools.partial(lmx.gls, "y ~ x + f", correlation=lmx.AR1("a", time="t")),
    "unequal gls": functools.partial(lmx.gls, "y ~ x + f", variance=lmx.VarByGroup("f")),
}
PATHS = {
    "lasso": functools.partial(lmx.lasso, "y ~ x + z + f", bounds=[0.5]),
    "ridge": functools.partial(lmx.ridge, "y ~ x + z + f", lambdas=[30.0]),
    "pcr": functools.partial(lmx.pcr, "y ~ x + z + f", components=[2]),
}
ALL = KINDS | PATHS
DATA = structured_data(7).assign(t=lambda data: data.groupby("a").cumcount(), k=np.arange(240) % 3 + 1)


@functools.cache
def fitted(kind):
    return ALL[kind](DATA)


def estimates(fit):
    others = fit.varcomp.estimate if hasattr(fit, "varcomp") else pd.Series({"sigma": fit.sigma})
    return pd.concat([fit.coef, others])


@pytest.mark.parametrize("kind", ALL)
def test_units_change_nothing(kind):
    fit, scale = fitted(kind), 1 if kind == "lasso" else 1e5  # its bound is in the response's units
    other = ALL[kind](DATA.assign(y=scale * (DATA.y + 1e3), x=1e-4 * DATA.x))
    close(other.predict() / scale - 1e3, fit.predict(), 1e-6, 1e-6)
    if kind in KINDS:
        close(other.table()[["statistic", "df"]][1:], fit.table()[["statistic", "df"]][1:], 1e-5)
        close(other.sigma, scale * fit.sigma, 1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_a_batch_of_refits_equals_a_loop(kind):
    responses = lmx.simulate(fitted(kind), 4, seed=0)
    batch = lmx.refit(fitted(kind), responses)
    for name, y in responses.items():
        single = KINDS[kind](DATA.assign(y=y))
        close(batch.loglik[name], single.loglik, 0, 1e-6)
        close(batch.draws.loc[name], estimates(single)[batch.draws.columns], 1e-3, 1e-3, missing=True)


@pytest.mark.parametrize("kind", ALL)
def test_a_batch_of_folds_equals_a_loop(kind):
    labels = DATA.a % 3
    predictions = lmx.cross_validate(fitted(kind), labels).predictions
    for fold in range(3):
        options = {"new_groups": "population"} if "lmer" in kind else {}
        expected = ALL[kind](DATA[labels != fold]).predict(DATA[labels == fold], **options)
        close(predictions[labels == fold], pd.DataFrame(expected), 1e-4, 1e-4)


@pytest.mark.parametrize("kind", ALL)
def test_a_pickle_loads_whole_or_says_that_it_is_of_another_version(kind, monkeypatch):
    fit = fitted(kind)
    stored = pickle.dumps(fit)
    loaded = pickle.loads(stored)
    assert repr(loaded) == repr(fit) and repr(lmx.bootstrap(loaded, 5, seed=0)) == repr(lmx.bootstrap(fit, 5, seed=0))
    monkeypatch.setattr(_version, "VERSION", "9.9.9")
    with pytest.raises(lmx.LmxError, match=rf"{lmx.__version__}.*9\.9\.9"):
        pickle.loads(stored)


def test_a_model_without_the_part_is_refused_by_name():
    refusals = {
        "best_subsets needs a fit from lm, not lmer": lambda: lmx.best_subsets(fitted("crossed lmer")),
        "needs a fit from lm or lmer, not gls": lambda: lmx.permutation_test(fitted("serial gls"), "f"),
        "anova needs a fit from lm, lmer, glm, glmer, gls or mmrm, not lasso": lambda: lmx.anova(fitted("lasso")),
    }
    for message, attempt in refusals.items():
        with pytest.raises(lmx.LmxError, match=message):
            attempt()


def test_the_lint_check_finds_ways_round_the_interface(tmp_path):
    check = runpy.run_path(str(Path(__file__).parents[1] / ".ci" / "check_interface.py"))["check"]
    shutil.copytree(Path(lmx.__file__).parent / "models", tmp_path / "models")
    breaches = ["fit._design", "isinstance(fit, lmx.GlsFit)", "type(fit) is MixedFit", "getattr(fit, '_plan')"]
    (tmp_path / "analysis.py").write_text("\n".join([*breaches, "fit.coef", "self._design"]))
    assert len(check(tmp_path)) == len(breaches)
