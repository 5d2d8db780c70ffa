"""The terms that a search may use, and those it must keep."""

from collections.abc import Sequence
from typing import Any

from .._errors import LmxError
from ..formula._design import Design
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
        [term for text in texts for term in ([known[text]] if text in known else design.parse_side(text).terms)]
    )


def united(terms: Sequence[Term]) -> list[Term]:
    """Each term once, as first written: a:b is b:a."""
    first: dict[frozenset[Any], Term] = {}
    for term in terms:
        first.setdefault(frozenset(term), term)
    return list(first.values())


def among(term: Term, terms: Sequence[Term]) -> bool:
    """Whether the term is one of these, in any order of its variables."""
    return any(set(term) == set(other) for other in terms)
