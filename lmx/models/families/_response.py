"""A family's response: which values it may have, and what its weights mean."""

from typing import Any

import numpy as np
import pandas as pd

from ..._errors import LmxError, listing
from ...formula._build import build_design
from ...formula._design import Design
from ...formula._syntax import label
from ._distribution import Distribution, is_whole, trials_of
from ._named import extended


def require_possible(family: Distribution, y: np.ndarray, trials: np.ndarray, index: pd.Index, name: str) -> None:
    """Refuse a response outside the family's range, and name its rows."""
    for is_bad, rule in family.faults(y, trials):
        if is_bad.any():
            raise LmxError(
                f"The response '{name}' is {y[is_bad][0]:g} in row {listing(index[is_bad], 5)}, "
                f"but a {family.name} response {rule}."
            )


def family_design(
    family: Distribution, formula: str, data: Any, sides: dict[str, Any], **arguments: Any
) -> tuple[Design, Distribution]:
    """`build_design`, with a response that this family can have; and the family, with those further formulas."""
    family = extended(family, sides)
    arguments |= {"sides": sides, "has_trials": family.has_trials, "is_ordinal": family.is_ordinal}
    design = build_design(formula, data, **arguments)
    trials = design.weights if design.trials is None else design.trials
    require_possible(family, design.y, trials, design.index, label(design.formula.response))
    return design, family.on(design)


def case_counts(
    family: Distribution, y: np.ndarray, weights: np.ndarray, trials: np.ndarray | None
) -> np.ndarray | None:
    """The weights, if they count like cases. Beside a dispersion they are precisions, and of a share its trials."""
    counts = weights if trials is None else weights / trials
    are_trials = family.has_trials and trials is None and np.any((y > 0) & (y < 1))
    if family.has_dispersion or are_trials or np.all(counts == 1) or not is_whole(counts).all():
        return None
    return counts.round()


def drawing_weights(family: Distribution, design: Design) -> np.ndarray | None:
    """The weights that the family's `draw` takes; or a refusal, if the design's describe no draw."""
    trials, weights = trials_of(design), design.weights
    family.require_sampler()
    if family.has_dispersion and not design.groupings:
        return weights
    if np.any(weights != (1 if trials is None else trials)) or (trials is not None and not is_whole(trials).all()):
        mend = "" if design.groupings else " Use method='case'."
        if case_counts(family, design.y, weights, design.trials) is not None:
            raise LmxError(f"These weights count cases, and one draw cannot stand for several. Repeat the rows.{mend}")
        raise LmxError(f"These weights are no counts of trials, so they describe no {family.name} draw.{mend}")
    return weights if family.has_dispersion else trials
