"""A mixed model's summary, laid out as lme4 lays it out."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..._errors import listing
from ...report._render import Part, Section
from .._fit import quartiles

if TYPE_CHECKING:
    from ._fit import MixedFit


def singular_terms(fit: "MixedFit") -> list[str]:
    """The random terms whose covariance is on its boundary."""
    groupings, parameters = fit._design.groupings, fit._parameters
    return [
        f"({' + '.join(groupings[block.factor].names[block.span])} | {groupings[block.factor].name})"
        for block, singular in zip(parameters.blocks, parameters.singular(fit._optimum.x), strict=True)
        if singular
    ]


def _random_effects(fit: "MixedFit") -> pd.DataFrame:
    rows, estimates = [], fit._variance_estimates()
    for block in fit._parameters.blocks:
        grouping = fit._design.groupings[block.factor]
        effects = grouping.names[block.span]
        for position, effect in enumerate(effects):
            sd = estimates[f"sd({effect}|{grouping.name})"]
            cors = (f"{estimates[f'cor({earlier},{effect}|{grouping.name})']:5.2f}" for earlier in effects[:position])
            rows.append(["" if position else grouping.name, effect, sd**2, sd, " ".join(cors).replace("nan", "NaN")])
    table = pd.DataFrame([*rows, ["Residual", "", fit.sigma**2, fit.sigma, ""]])
    table.columns = ["Groups", "Name", "Variance", "Std.Dev.", "Corr"]
    return table if any(table["Corr"]) else table.drop(columns="Corr")


def summary(fit: "MixedFit") -> list[Part]:
    """The parts of the printed summary."""
    design = fit._design
    groups = "; ".join(f"{grouping.name}, {grouping.count:,}" for grouping in design.groupings)
    parts = [
        *fit._opening("Linear mixed model"),
        quartiles("Scaled residuals", fit._residuals() * np.sqrt(design.weights) / fit.sigma),
        Section("Random effects", _random_effects(fit), labelled=False),
        f"{design.size_text()}, groups: {groups}",
        *fit._closing("Fixed effects"),
    ]
    if fit.singular:
        parts.append(f"Singular fit: a variance of 0 or a correlation of ±1 in {listing(singular_terms(fit))}.")
    return parts
