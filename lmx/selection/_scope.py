"""The terms that a search may use, and those it must keep."""

from collections.abc import Sequence
from typing import Any

from .._errors import LmxError, listing
from ..formula._design import Design
from ..formula._syntax import deparse
from ..formula._terms import Term


def named_terms(design: Design, given: Any, argument: str) -> list[Term]:
    """Terms from a right-hand side, a whole formula, or a list of terms."""
    if given is None:
        return []
    texts = [given] if isinstance(given, str) else given
    if not isinstance(texts, Sequence) or not all(isinstance(text, str) for text in texts):
        raise LmxError(f"{argument} must be terms such as 'a + b', or a list of them.")
    known = dict(zip(design.fixed.slices, design.formula.fixed.terms, strict=True))
    return united(
        [term for text in texts for term in ([known[text]] if text in known else _parse(design, text, argument))]
    )


def _parse(design: Design, text: str, argument: str) -> tuple[Term, ...]:
    """A search moves fixed terms only, so all else in the text must be the fit's already."""
    given, own = design.parse_side(text, argument), design.formula
    others = [deparse(offset) for offset in given.offsets if offset not in own.offsets]
    others += [term.text() for term in given.random if term not in own.random]
    if own.fixed.intercept and not given.fixed.intercept:
        others.append("the removal of the intercept")
    if others:
        raise LmxError(f"{argument} holds {listing(others)}, which a search cannot apply. Put it in the fit's formula.")
    return given.fixed.terms


def united(terms: Sequence[Term]) -> list[Term]:
    """Each term once, as first written: a:b is b:a."""
    first: dict[frozenset[Any], Term] = {}
    for term in terms:
        first.setdefault(frozenset(term), term)
    return list(first.values())


def among(term: Term, terms: Sequence[Term]) -> bool:
    """Whether the term is one of these, in any order of its variables."""
    return any(set(term) == set(other) for other in terms)
