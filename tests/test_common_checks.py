"""Every analysis and figure on every kind of fit: each pair agrees with a plain loop, or says why it cannot."""

import inspect
import re

import numpy as np
import pytest
from analyses import CHECKS
from figures import FIGURES, OF_NO_FIT, shown
from kinds import KINDS, PLAIN, PUBLIC, fitted

import lmx
from lmx import plots

# Each cause that may refuse a pair, or warn of it, and the kinds that it may concern.
CAUSES = {
    r"needs (a fit from|the result of)": "",
    r"quasi\w* family has no|not the (quasi\w+|gamma|gaussian) family": "quasi|gamma|gaussian|weights|root",
    r"can tell nothing from single trials": "binomial|probit",
    r"weights (count cases|are no counts)": "counts|glmer with weights",
    r"unequal weights|without weights": "with weights",
    r"no offset": "offset",
    r"robust covariance|not a \w+ covariance": "robust|HC3",
    r"clusters cut across the groups": "crossed|sparse",
    r"scale='link' only|cannot draw these means through the data": "inflated|hurdle|ordinal",
    r"Deviance and working residuals do not exist|power.simulate takes neither": "further",
    r"needs counts with a distribution": "further (ordinal|beta$|student_t|own)",
    r"no mean to go back to": "ordinal",
    r"states no variance": "further own",
    r"predicts no group that was seen|related, so they cannot be copied": "related",
    r"profile needs unstructured": "ar1 term",
}
COMPILE_LITTLE = {"anova", "compare", "cross_validate", "emmeans", "influence", "refit", "report", "update"}


def pairs(names):
    """The plain kinds meet a few analyses in the quick tests, and the full cross is among the long ones."""
    for kind in KINDS:
        for name in names:
            is_quick = kind in PLAIN and name in COMPILE_LITTLE
            yield pytest.param(kind, name, marks=[] if is_quick else [pytest.mark.slow], id=f"{kind}-{name}")


def agrees_or_says_why(name, attempt):
    try:
        attempt(KINDS[name], fitted(name))
    except (lmx.LmxError, lmx.LmxWarning) as message:
        if not any(re.search(cause, str(message)) and re.search(kinds, name) for cause, kinds in CAUSES.items()):
            raise


@pytest.mark.parametrize("kind, analysis", list(pairs(CHECKS)))
def test_an_analysis_agrees_with_a_plain_loop_or_is_refused_by_name(kind, analysis):
    agrees_or_says_why(kind, CHECKS[analysis])


@pytest.mark.parametrize("kind, figure", list(pairs(FIGURES)))
def test_a_figure_shows_the_numbers_of_its_table_or_is_refused_by_name(kind, figure):
    def draw(kind, fit):
        axes, numbers = FIGURES[figure](kind, fit)
        assert np.isclose(np.ravel(numbers)[:, None], shown(axes), 1e-6, 1e-9).any(1).all()

    agrees_or_says_why(kind, draw)


def test_every_public_analysis_and_figure_is_checked():
    functions = {name: value for name, value in PUBLIC.items() if inspect.isfunction(value)}
    first = {name: next(iter(inspect.signature(value).parameters), "") for name, value in functions.items()}
    assert {name for name in functions if first[name] in ("fit", "fits", "null")} == set(CHECKS) & set(PUBLIC)
    assert set(plots.__all__) == set(FIGURES) | OF_NO_FIT


def test_every_class_of_fit_is_among_the_kinds():
    def descendants(kind):
        return {kind}.union(*map(descendants, kind.__subclasses__()))

    reached = {type(fitted(name)) for name in [*PLAIN, "lmer sparse", "lmer with AR(1)", "lasso gaussian"]}
    reached |= {type(fitted(name)) for name in ("lmer related", "glm further ordinal")}
    reached.add(type(KINDS["lasso gaussian"].fit(l1_ratio=[0.5, 1])))  # test_sweeps.py takes it further
    made = {kind for kind in descendants(lmx.Fit) | descendants(lmx.Path) if hasattr(kind, "maker")}
    assert made == reached
