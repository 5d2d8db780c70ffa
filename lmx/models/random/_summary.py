"""The random part of a mixed model's summary, laid out as lme4 lays it out."""

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...formula._groups import Grouping
from ._terms import RandomTerms


def singular_terms(groupings: Sequence[Grouping], parameters: RandomTerms, x: np.ndarray) -> list[str]:
    """The random terms whose covariance is on its boundary."""
    return [
        f"{term.title}({' + '.join(groupings[term.factor].names[term.span])} | {groupings[term.factor].name})"
        for term in itertools.compress(parameters.terms, parameters.singular(x))
    ]


def random_effects_table(
    groupings: Sequence[Grouping], parameters: RandomTerms, estimates: np.ndarray, sigma: float | None
) -> pd.DataFrame:
    """A row for each effect, with its correlations with the earlier ones."""
    rows = []
    for term in parameters.terms:
        grouping = groupings[term.factor]
        shown_rows = term.summary_rows(grouping.names[term.span], estimates[term.parameters])
        for position, (effect, sd, correlations) in enumerate(shown_rows):
            earlier = " ".join(f"{value:5.2f}" for value in correlations).replace("nan", "NaN")
            rows.append(["" if position else grouping.name, effect, sd**2, sd, earlier])
    if sigma is not None:
        rows.append(["Residual", "", sigma**2, sigma, ""])
    columns = ["Groups", "Name", "Variance", "Std.Dev.", "Corr"]
    shown = len(columns) if any(row[-1] for row in rows) else -1
    return pd.DataFrame([row[:shown] for row in rows], columns=columns[:shown])
