"""Drop random terms one at a time, before the fixed terms are searched."""

from typing import Any

import numpy as np

from .._errors import quietly
from ..formula._random_terms import without_random
from ..inference._compare import likelihood_ratio
from ..models.core._analysis_parts import RandomEffects, Refitting
from ..models.core._fit import Fit
from ..models.core._linear_part import linear
from ..models.core._part import optional_part, part_of
from ..models.likelihood._nesting import by_likelihood


def drop_random_terms(fit: Fit, criterion: str, alpha: float) -> tuple[Fit, list[dict[str, Any]]]:
    """The simplest fit, and a record of the start and of each move. All are scored by ML, as the fixed terms are."""
    part_of(fit, RandomEffects, "step(random=True)")
    reml, current = part_of(fit, Refitting, "step").reml, by_likelihood(fit, reml=False)
    history = [_record("start", "", current, np.nan, np.nan)]
    while (groups := optional_part(current, RandomEffects)) is not None:
        design, moves = linear(current).design, []
        for name, formula in without_random(design):
            with quietly():
                smaller = groups.with_random_terms(design.with_formula(formula))
            test = likelihood_ratio(smaller, current)
            gain = (
                test.p_value - alpha if criterion == "p" else getattr(current, criterion) - getattr(smaller, criterion)
            )
            moves.append((gain, _record("-", name, smaller, test.df, test.p_value), smaller))
        gain, record, smaller = max(moves, key=lambda move: move[0])
        if not gain > 0:
            break
        history.append(record)
        current = smaller
    can_be_restricted = reml and hasattr(current, "reml")
    return by_likelihood(current, reml=True) if can_be_restricted else current, history


def _record(action: str, term: str, fit: Fit, df: float | None, p_value: float) -> dict[str, Any]:
    return {"action": action, "term": term, "df": df, "aic": fit.aic, "bic": fit.bic, "p_value": p_value}
