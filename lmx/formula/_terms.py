"""Expand a formula into terms by R's rules, in R's order."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from .._errors import LmxError, warn
from ._syntax import Call, Chain, Literal, Name, Node, Unary, deparse, label, parse, split_sides, walk

MAX_TERMS = 100_000
KINDS_OF_TERM = ("ar1",)  # of random terms, beside the unstructured one
Term = tuple[Node, ...]


def term_label(term: Term) -> str:
    """`a:b`."""
    return ":".join(map(label, term))


def term_text(term: Term) -> str:
    """The term as a formula's text."""
    return ":".join(f"({deparse(node)})" if isinstance(node, Chain | Unary) else deparse(node) for node in term)


@dataclass(frozen=True)
class Terms:
    """One right-hand side: the fixed part, or the left of a bar."""

    terms: tuple[Term, ...]
    intercept: bool
    has_thresholds: bool = False  # they stand for the intercept, so factors are coded as if it were there

    def text(self) -> str:
        """The terms as a formula's text."""
        texts = [term_text(term) for term in self.terms]
        return " + ".join(texts if self.spans_constant else ["0", *texts]) or "1"

    @property
    def spans_constant(self) -> bool:
        """Whether the model has an intercept, or something in its place."""
        return self.intercept or self.has_thresholds


@dataclass(frozen=True)
class BarTerm:
    """`(effects | group)`."""

    effects: Terms
    group: Term
    correlated: bool
    kind: str | None = None  # the function round it, as in ar1(0 + time | g)

    def text(self) -> str:
        """The term as a formula's text."""
        return f"{self.kind or ''}({self.effects.text()} {'|' if self.correlated else '||'} {term_text(self.group)})"


@dataclass(frozen=True)
class Formula:
    """A formula, expanded."""

    response: Node
    fixed: Terms
    random: tuple[BarTerm, ...]
    offsets: tuple[Node, ...]
    sides: tuple[tuple[str, Terms], ...] = ()  # the further formulas, such as zero=, by their arguments' names

    def text(self) -> str:
        """Text that expands to this formula."""
        parts = [self.fixed.text(), *map(deparse, self.offsets), *(term.text() for term in self.random)]
        return f"{deparse(self.response)} ~ {' + '.join(parts)}"

    def predictors(self, random: bool = True) -> list[Node]:
        """The variables of the right-hand side."""
        terms = [*self.fixed.terms, self.offsets, *(term for _, side in self.sides for term in side.terms)]
        for term in self.random if random else ():
            terms += [*term.effects.terms, term.group]
        return list(dict.fromkeys(node for term in terms for node in term))


_Sets = dict[frozenset[int], None]  # an ordered set of terms, each a set of variable numbers


class _Expansion:
    """The expansion of one right-hand side, and what it meets on the way."""

    def __init__(self, dot: Sequence[str]) -> None:
        self.dot, self.intercept, self.work = dot, True, 0
        self.numbers: dict[Node, int] = {}
        self.offsets: dict[Node, None] = {}
        self.random: dict[BarTerm, None] = {}

    def terms(self, node: Node) -> Terms:
        expanded = self.expand(node, adding=True, summand=True)
        nodes = list(self.numbers)
        return Terms(tuple(tuple(nodes[i] for i in sorted(term)) for term in sorted(expanded, key=len)), self.intercept)

    def variable(self, node: Node) -> frozenset[int]:
        return frozenset([self.numbers.setdefault(node, len(self.numbers))])

    def expand(self, node: Node, adding: bool, summand: bool) -> _Sets:
        match node:
            case Name("."):
                return dict.fromkeys(self.variable(Name(column)) for column in self.dot)
            case Literal(value, text):
                if value not in (0, 1):
                    raise LmxError(
                        f"{text} is not a term of a formula. Put arithmetic in I(), and names in `backticks`."
                    )
                self.intercept = bool(value) == adding
                return {}
            case Unary("(", Chain(_, ("|" | "||", *_)) as bar):
                self.require_summand(node, adding and summand)
                self.add_random(bar)
                return {}
            case Call(function, arguments) if function in KINDS_OF_TERM:
                self.require_summand(node, adding and summand)
                bars = [bar for _, bar in arguments if isinstance(bar, Chain) and bar.operators == ("|",)]
                if len(bars) != 1 or len(arguments) != 1:
                    raise LmxError(f"'{deparse(node)}' is malformed. Write {function}(0 + factor(time) | group).")
                self.add_random(bars[0], function)
                return {}
            case Call("offset", _):
                self.require_summand(node, adding and summand)
                self.offsets[node] = None
                return {}
            case Unary("(" | "+", operand):
                return self.expand(operand, adding, summand)
            case Unary("-", operand):
                self.expand(operand, not adding, summand)
                return {}
            case Chain(_, ("|" | "||", *_)):
                raise LmxError(f"The formula's random term needs parentheses, as in 'x + (1 | g)': '{deparse(node)}'.")
            case Chain(_, ("+" | "-", *_)):
                return self.sum(node, adding, summand)
            case Chain(_, ("*" | "/" | ":" | "%in%", *_)):
                return self.product(node, adding)
            case Chain((base, Literal(float(power), _)), ("^",)) if power >= 1 and power.is_integer():
                return self.power(self.expand(base, adding, summand=False), int(power))
            case Chain(_, ("^",)):
                raise LmxError(
                    f"In the formula, '{deparse(node)}' needs a whole exponent. For a power, write it in I()."
                )
        return {self.variable(node): None}

    def require_summand(self, node: Node, allowed: bool) -> None:
        if not allowed:
            raise LmxError(f"In the formula, '{deparse(node)}' can only be added with '+'.")

    def sum(self, node: Chain, adding: bool, summand: bool) -> _Sets:
        result: _Sets = {}
        for operator, operand in zip(("+", *node.operators), node.operands, strict=True):
            terms = self.expand(operand, adding == (operator == "+"), summand)
            self.spend(len(terms))
            for term in terms:
                result.setdefault(term) if operator == "+" else result.pop(term, None)
        return self.collect(result)

    def product(self, node: Chain, adding: bool) -> _Sets:
        left = self.expand(node.operands[0], adding, summand=False)
        for operator, operand in zip(node.operators, node.operands[1:], strict=True):
            right = self.expand(operand, adding, summand=False)
            if not left or not right or operator in ("%%", "%/%"):
                raise LmxError(f"In the formula, '{deparse(node)}' is not a crossing of terms. Put arithmetic in I().")
            if operator == "%in%":
                left = self.cross(left, [frozenset().union(*right)])
            elif operator == "/":
                left = left | self.cross([frozenset().union(*left)], right)
            else:
                left = (left | right if operator == "*" else {}) | self.cross(left, right)
        return self.collect(left)

    def power(self, base: _Sets, exponent: int) -> _Sets:
        result = base
        for _ in range(min(exponent, len(base)) - 1):
            result = self.cross(base, result)
        return result

    def cross(self, left: Collection[frozenset[int]], right: Collection[frozenset[int]]) -> _Sets:
        self.spend(len(left) * len(right))
        return self.collect(a | b for a in left for b in right)

    def spend(self, steps: int) -> None:
        self.work += steps
        if self.work > 8 * MAX_TERMS:
            raise _too_wide()

    def collect(self, terms: Iterable[frozenset[int]]) -> _Sets:
        result: _Sets = {}
        for term in terms:
            result[term] = None
            if len(result) > MAX_TERMS:
                raise _too_wide()
        return result

    def add_random(self, bar: Chain, kind: str | None = None) -> None:
        sides = [_Expansion(self.dot) for _ in bar.operands]
        effects, groups, *extra = (side.terms(operand) for side, operand in zip(sides, bar.operands, strict=True))
        self.spend(sum(side.work + len(side.numbers) for side in sides) + len(groups.terms) * len(effects.terms))
        nested = any(side.random or side.offsets for side in sides)
        if extra or nested or not groups.terms or not (effects.intercept or effects.terms):
            raise LmxError(f"The formula's random term '({deparse(bar)})' is malformed. Write (effects | group).")
        for group in groups.terms:
            self.random[BarTerm(effects, group, bar.operators == ("|",), kind)] = None


def _too_wide() -> LmxError:
    return LmxError(f"The formula expands to too many terms: the limit is {MAX_TERMS:,}. Use fewer interactions.")


def expand(source: str, columns: Sequence[str], callable_names: Collection[str]) -> tuple[Formula, list[Node]]:
    """The formula, and its response and fixed variables, kept or not. `.` stands for the other columns."""
    one_sided = isinstance(source, str) and source.lstrip().startswith("~")
    tree = None if one_sided else parse(source, callable_names)
    if not isinstance(tree, Chain) or tree.operators != ("~",):
        raise LmxError(f"The formula needs a response, one '~' and the terms, as in 'y ~ x'. It reads: {source[:80]!r}")
    response, right = tree.operands
    in_response = {node.name for node in walk(response) if isinstance(node, Name)}
    expansion = _Expansion([column for column in columns if column not in in_response])
    fixed = expansion.terms(right)
    if (response,) in fixed.terms:
        warn(f"The response '{label(response)}' is also on the right of the formula, and was dropped from there.")
        fixed = Terms(tuple(term for term in fixed.terms if term != (response,)), fixed.intercept)
    formula = Formula(response, fixed, tuple(expansion.random), tuple(expansion.offsets))
    return formula, [response, *expansion.numbers]


def with_sides(
    formula: Formula, sides: Mapping[str, Any], columns: Sequence[str], callable_names: Collection[str]
) -> tuple[Formula, list[Node]]:
    """The formula with some one-sided ones, such as `zero="~ x"`; and the variables that those mention."""
    found, mentioned = [], []
    for name, text in sides.items():
        left, right = split_sides(text) if isinstance(text, str) else (text, "")
        if not isinstance(text, str) or left:
            raise LmxError(f"{name} must be a formula with no response, such as '~ 1' or '~ x', not {text!r}.")
        side, own = expand(f"{deparse(formula.response)} ~ {right}", columns, callable_names)
        if others := [*(term.text() for term in side.random), *map(deparse, side.offsets)]:
            raise LmxError(f"{name} takes fixed terms only, not {others[0]}.")
        if not (side.fixed.terms or side.fixed.intercept):
            raise LmxError(f"{name}='{text}' has no term. Leave it out, or use '~ 1'.")
        found.append((name, side.fixed))
        mentioned += own
    return replace(formula, sides=tuple(found)), mentioned
