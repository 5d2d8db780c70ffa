"""The models that have one random term, or one slope, fewer."""

from collections.abc import Iterator
from dataclasses import replace

import pandas as pd

from ._design import Design
from ._structure import outermost
from ._terms import Formula, Terms, term_label


def without_random(design: Design) -> Iterator[tuple[str, Formula]]:
    """What leaves, and the formula without it. A slope goes before its intercept."""
    formula = design.formula
    has_intercept = {frozenset(term.group) for term in formula.random if term.effects.intercept}
    factors = {node for node, value in design.values.items() if isinstance(value, pd.Categorical)}
    for position, term in enumerate(formula.random):
        before, after, effects = formula.random[:position], formula.random[position + 1 :], term.effects
        if not effects.terms or term.kind:
            yield term.text(), replace(formula, random=before + after)
            continue
        for slope in outermost(effects.terms):
            others = tuple(other for other in effects.terms if other != slope)
            # The columns of (0 + f | g) span an intercept, which stays when the factor goes.
            spans_one = not others and set(slope) <= factors and frozenset(term.group) not in has_intercept
            intercept = effects.intercept or spans_one
            reduced = (replace(term, effects=Terms(others, intercept)),) if intercept or others else ()
            yield f"{term_label(slope)} in {term.text()}", replace(formula, random=before + reduced + after)
