"""Change a formula as R's `update` does."""

from collections.abc import Collection
from dataclasses import replace

from .._errors import LmxError, warn
from ._syntax import Call, Chain, Name, Node, Unary, deparse, parse, split_sides, substituted, walk
from ._terms import KINDS_OF_TERM, Formula, expand

_DOT = Name(".")


def revised(old: Formula, change: str, callable_names: Collection[str]) -> str:
    """The new text. A `.` in `change` is the old response on the left, and the old terms on the right."""
    if not isinstance(change, str):
        raise LmxError(f"The formula must be text such as '. ~ . - x', not {type(change).__name__}.")
    left, right = split_sides(change)
    response = deparse(substituted(parse(left or ".", callable_names), _DOT, old.response))
    terms = parse(right, callable_names)
    fixed, kept, others = Unary("(", parse(old.fixed.text(), callable_names)), "", old
    for sign, node in _summands(terms):
        if sign == "-" and _stands_apart(node):
            others = _without(others, expand(f"{response} ~ {deparse(node)}", (), callable_names)[0], deparse(node))
        else:
            kept += f" {sign} {deparse(substituted(node, _DOT, fixed))}"
    if _DOT in walk(terms):
        kept += "".join(f" + {deparse(offset)}" for offset in others.offsets)
        kept += "".join(f" + {term.text()}" for term in others.random)
    new = expand(f"{response} ~ {kept}", (), callable_names)[0]
    if new == old and any(sign == "-" for sign, _ in _summands(terms)):
        warn(f"'{change}' changes nothing: the model has no such term.")
    return new.text()


def _summands(terms: Node) -> list[tuple[str, Node]]:
    if isinstance(terms, Chain) and set(terms.operators) <= {"+", "-"}:
        return list(zip(("+", *terms.operators), terms.operands, strict=True))
    return [("+", terms)]


def _stands_apart(node: Node) -> bool:
    """Whether it is a random term or an offset, which the algebra of terms can only add."""
    match node:
        case Unary("(", Chain(_, ("|" | "||", *_))) | Call("offset", _):
            return True
    return isinstance(node, Call) and node.function in KINDS_OF_TERM


def _without(old: Formula, removed: Formula, text: str) -> Formula:
    if not set(removed.random) <= set(old.random) or not set(removed.offsets) <= set(old.offsets):
        raise LmxError(f"'{text}' cannot be removed: it is not a term of '{old.text()}'.")
    return replace(
        old,
        random=tuple(term for term in old.random if term not in removed.random),
        offsets=tuple(term for term in old.offsets if term not in removed.offsets),
    )
