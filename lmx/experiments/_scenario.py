"""A model, a truth and a hypothesis, before any data exist."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._errors import LmxError
from ..formula._build import build_design, checked_weights
from ..formula._design import Design
from ..formula._syntax import split_sides
from ..formula._table import Table, as_numbers
from ..formula._trials import UnknownTrials, cbind_totals
from ..inference._anova import term_hypotheses
from ..inference._hypothesis import independent_hypothesis
from ..inference._linear_text import as_rows
from ..models.core._basis import Basis
from ..models.core._linear_part import linear
from ..models.families._exponential import ExponentialFamily
from ..models.linear._lm import LinearModel


class Scenario(NamedTuple):
    """`rows` are orthonormal functions of the effects; the truth puts them `departures` from the hypothesis."""

    design: Design
    basis: Basis
    rows: np.ndarray
    departures: np.ndarray


def scenario(
    formula: str,
    data: Any,
    test: Any,
    coef: Any,
    mean: Any,
    rhs: Any,
    contrasts: Any,
    weights: Any = None,
    family: ExponentialFamily | None = None,
) -> Scenario:
    """Of the formula's response, only a cbind's trials count. Under a link, the design's y is the linear predictor."""
    if (coef is None) == (mean is None):
        raise LmxError("Give the assumed truth either as coef or as mean.")
    if not isinstance(formula, str):
        raise LmxError(f"The formula must be text such as 'y ~ x', not {type(formula).__name__}.")
    table, link = Table(data), family.link if family else None
    weights = _with_trials(formula, table, weights, family)
    truth = np.zeros(len(table)) if mean is None else as_numbers(table.aligned(mean, "mean"), "mean")
    if mean is not None and link is not None:
        with np.errstate(all="ignore"):
            truth, is_missing = link.predictor(truth), np.isnan(truth)
        if not np.all(np.isfinite(truth) | is_missing):
            raise LmxError(f"mean holds values that the {link.name} link cannot reach.")
    response = table.attach("mean", truth)
    design = build_design(f"`{response}` ~ {split_sides(formula)[1]}", table, weights, contrasts)
    if mean is None:
        design = replace(design, y=design.x @ assumed_coef(coef, design) + design.offset)
    return tested(replace(design, text=formula), test, rhs)


def assumed_coef(coef: Any, design: Design) -> np.ndarray:
    """In the design's order. Those that a dict leaves out are zero."""
    given, constants, _ = as_rows(coef, design.fixed.names, "coef")
    if len(given) != 1 or constants.any():
        raise LmxError("coef must hold one number for each coefficient, or be a dict of them by name.")
    return given[0]


def tested(design: Design, test: Any, rhs: Any) -> Scenario:
    """For a design whose y is the true linear predictor."""
    fit = LinearModel(design).fit()
    if np.abs(linear(fit).residuals()).max() > 1e-8 * np.abs(design.y).max():
        raise LmxError(f"The fixed part of '{design.text}' cannot produce these means. Add the terms that they need.")
    if isinstance(test, str) and test in design.fixed.slices and np.all(np.asarray(rhs) == 0):
        found = term_hypotheses(fit, 3).get(test)
        if found is None or len(found.rows) < found.df:
            raise LmxError(f"This design cannot test '{test}': it has empty cells, or aliases the term.")
        rows, departures = found.rows, found.rows @ linear(fit).effects
    else:
        rows, departures = independent_hypothesis(fit, test, rhs)
    q, r = np.linalg.qr(rows.T)
    return Scenario(design, linear(fit).basis, q.T, np.linalg.solve(r.T, departures))


def _with_trials(formula: str, table: Table, weights: Any, family: ExponentialFamily | None) -> Any:
    """The weights, which are the trials where the response is a cbind."""
    try:
        trials = cbind_totals(formula, table)
    except UnknownTrials:
        if weights is None:
            raise
        return weights
    if trials is None:
        return weights
    if family is None or not family.has_trials:
        raise LmxError("A cbind response needs power.simulate, with family='binomial'.")
    if weights is not None and not np.array_equal(checked_weights(table, weights), trials, equal_nan=True):
        raise LmxError("The trials are given twice, and differ: by cbind, and as weights. Give one or the other.")
    return trials
