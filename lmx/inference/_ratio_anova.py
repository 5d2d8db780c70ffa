"""Analysis of deviance: each term is tested by refitting without it."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from ..formula._structure import is_margin
from ..models.core._analysis_parts import Refitting
from ..models.core._distributions import chi_square_test
from ..models.core._fit import Fit
from ..models.core._linear_part import linear
from ..models.core._part import optional_part, part_of
from ..models.families._part import Generalised
from ..printing._results import NotedTable, noted
from ._compare import likelihood_ratio, warn_of_refits
from ._spans import orthonormal


def by_likelihood_ratios(fit: Fit, kind: int, hypotheses: Mapping[str, Any]) -> NotedTable:
    """As in car, a dispersion that is Pearson's comes from the whole model, and scales each change of deviance."""
    full = part_of(fit, Refitting, "anova").by_likelihood(reml=False)
    design, refitting = linear(full).design, part_of(full, Refitting, "anova")
    terms, labels, slices = design.formula.fixed.terms, design.fixed.labels, design.fixed.slices

    @cache
    def without(dropped: frozenset[str]) -> Any:
        x = design.x.copy()
        for name in dropped:
            x[:, slices[name]] = 0
        return refitting.in_silence(replace(design, x=x)) if dropped else full

    rows, notes = {}, []
    for position, term in enumerate(terms):
        name = labels[term]
        if name not in hypotheses:
            continue
        if kind == 3 and len(hypotheses[name].rows) < hypotheses[name].df:
            rows[name] = hypotheses[name].df, np.nan, np.nan
            notes.append(f"The type 3 hypothesis of {name} is untestable. Type 2 can be tested.")
            continue
        if kind == 3:
            small, large = refitting.in_silence(replace(design, x=_restricted(full, hypotheses[name].rows))), full
        else:
            later = terms[position + 1 :] if kind == 1 else [t for t in terms if t != term and is_margin(term, t)]
            absent = frozenset(labels[other] for other in later)
            small, large = without(absent | {name}), without(absent)
        warn_of_refits(name, full, small, large)
        test = likelihood_ratio(small, large)
        if (part := optional_part(full, Generalised)) and part.by_deviance:
            test = chi_square_test("", (small.deviance - large.deviance) / full.dispersion, large.rank - small.rank)
        rows[name] = test.df, test.statistic, test.p_value
    if full is not fit:
        notes.append("The REML fit was refitted by maximum likelihood (ML).")
    table = pd.DataFrame(list(rows.values()), list(rows), ["df", "statistic", "p_value"], float)
    return noted(table, f"Type {kind} likelihood ratio tests", notes)


def _restricted(fit: Fit, rows: np.ndarray) -> np.ndarray:
    """Columns that span X under the hypothesis, with any intercept first, and zeros to keep X's width."""
    design, first = linear(fit).design, int(linear(fit).design.formula.fixed.intercept)
    constant = orthonormal(linear(fit).basis.r[:, :first])
    free = orthonormal(np.eye(fit.rank), orthonormal(np.hstack([rows.T, constant])))
    x = np.zeros_like(design.x)
    x[:, :first] = design.x[:, :first]
    x[:, first : first + free.shape[1]] = linear(fit).basis.coordinates(design.x) @ free
    return x
