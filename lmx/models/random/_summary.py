"""The random part of a mixed model's summary, laid out as lme4 lays it out."""

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...formula._groups import Grouping
from ._covariances import Parameters


def singular_terms(groupings: Sequence[Grouping], parameters: Parameters, x: np.ndarray) -> list[str]:
    """The random terms whose covariance is on its boundary."""
    return [
        f"({' + '.join(groupings[block.factor].names[block.span])} | {groupings[block.factor].name})"
        for block in itertools.compress(parameters.blocks, parameters.singular(x))
    ]


def random_effects_table(
    groupings: Sequence[Grouping], parameters: Parameters, estimates: np.ndarray, sigma: float | None
) -> pd.DataFrame:
    """A row for each effect, with its correlations with the earlier ones."""
    rows = []
    for block in parameters.blocks:
        grouping, k = groupings[block.factor], len(block.columns)
        sds, pairs = np.split(estimates[block.parameters], [k])
        correlations = np.zeros((k, k))
        correlations[np.triu_indices(k, 1)] = pairs
        for position, (effect, sd) in enumerate(zip(grouping.names[block.span], sds, strict=True)):
            earlier = " ".join(f"{value:5.2f}" for value in correlations[:position, position]).replace("nan", "NaN")
            rows.append(["" if position else grouping.name, effect, sd**2, sd, earlier])
    if sigma is not None:
        rows.append(["Residual", "", sigma**2, sigma, ""])
    columns = ["Groups", "Name", "Variance", "Std.Dev.", "Corr"]
    shown = len(columns) if any(row[-1] for row in rows) else -1
    return pd.DataFrame([row[:shown] for row in rows], columns=columns[:shown])
