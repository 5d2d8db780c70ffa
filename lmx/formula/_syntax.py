"""Parse R's expression syntax. Nothing here is evaluated, and nothing is handed to Python."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import NoReturn

from .._errors import LmxError
from ._hints import function_hint

MAX_LENGTH = 200_000
MAX_NESTING = 40


@dataclass(frozen=True)
class Name:
    name: str


@dataclass(frozen=True)
class Literal:
    value: float | str | bool
    text: str


@dataclass(frozen=True)
class Call:
    function: str
    arguments: tuple[tuple[str | None, "Node"], ...]


@dataclass(frozen=True)
class Unary:
    operator: str  # "(" stands for parentheses
    operand: "Node"


@dataclass(frozen=True)
class Chain:
    """Operands joined by operators of one precedence. Flat, so that a long sum is not a deep tree."""

    operands: tuple["Node", ...]
    operators: tuple[str, ...]


Node = Name | Literal | Call | Unary | Chain

_NAME = r"(?:[^\W\d]|\.(?!\d))[\w.]*"
_TOKEN = re.compile(
    rf"""\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?L?)|(?P<name>{_NAME})|`(?P<quoted>[^`]+)`
    |(?P<text>"[^"]*"|'[^']*')|(?P<operator>%in%|%%|%/%|\|\||\*\*|[<>=!]=|[-+*/:^~|&!<>=(),]))""",
    re.VERBOSE,
)
_LEVELS = ("~", "| ||", "&", "", "== != < <= > >=", "+ -", "* /", "%in% %% %/%", ":", "", "^")
_BINARY = {operator: level for level, operators in enumerate(_LEVELS) for operator in operators.split()}
_PREFIX = {"!": 3, "-": 9, "+": 9}
_CONSTANTS = {"TRUE": True, "FALSE": False, "True": True, "False": False}


class _Parser:
    def __init__(self, source: str, callable_names: Collection[str]) -> None:
        self.callable_names = callable_names
        self.source, self.tokens, self.at, self.depth = source, [], 0, 0
        position, end = 0, len(source.rstrip())
        while position < end:
            match = _TOKEN.match(source, position)
            if match is None:
                position += len(source[position:]) - len(source[position:].lstrip())
                letter = source[position]
                mend = "it is never closed" if letter in "`\"'" else "put an unusual column name in `backticks`"
                self.fail(f"unexpected {letter!r}; {mend}", position)
            kind = str(match.lastgroup)
            self.tokens.append((kind, "^" if match[0].strip() == "**" else match[kind], match.start(kind)))
            position = match.end()
        self.tokens.append(("end", "", end))

    def fail(self, problem: str, position: int) -> NoReturn:
        near = self.source[max(position - 40, 0) : position + 40]
        raise LmxError(f"The formula is malformed at character {position + 1}: {problem}. It reads: {near!r}")

    def operator(self, ahead: int = 0) -> str:
        kind, text, _ = self.tokens[min(self.at + ahead, len(self.tokens) - 1)]
        return text if kind == "operator" else ""

    def unexpected(self, wanted: str) -> NoReturn:
        kind, text, position = self.tokens[self.at]
        hint = " (a name with spaces goes in `backticks`)" if kind in ("name", "number") else ""
        self.fail(f"expected {wanted} but found {'the end' if kind == 'end' else repr(text)}{hint}", position)

    def close(self) -> None:
        if self.operator() != ")":
            self.unexpected("a closing parenthesis ')'")
        self.at += 1

    def expression(self, least: int) -> Node:
        self.depth += 1
        if self.depth > 3 * MAX_NESTING:
            raise LmxError(f"The formula is nested too deeply: the limit is {MAX_NESTING} levels.")
        node = self.operand()
        while (level := _BINARY.get(self.operator(), -1)) >= least:
            operands, operators = [node], []
            while _BINARY.get(self.operator()) == level:
                operators.append(self.operator())
                self.at += 1
                operands.append(self.expression(level if operators[-1] == "^" else level + 1))
            node = Chain(tuple(operands), tuple(operators))
        self.depth -= 1
        return node

    def operand(self) -> Node:
        kind, text, _ = self.tokens[self.at]
        if kind == "end" or (kind == "operator" and text != "(" and text not in _PREFIX):
            self.unexpected("a term")
        self.at += 1
        if kind == "number":
            return Literal(float(text.rstrip("L")), text)
        if kind == "text":
            return Literal(text[1:-1], text)
        if kind == "operator":
            inner = self.expression(_PREFIX.get(text, 1))
            if text == "(":
                self.close()
            return Unary(text, inner)
        if kind == "name" and self.operator() == self.operator(1) == ":" and self.operator(3) == "(":
            self.at += 2  # a package's prefix, as in splines::ns(x, 3)
            return self.operand()
        if kind == "name" and self.operator() == "(":
            return self.call(text)
        return Literal(_CONSTANTS[text], text) if kind == "name" and text in _CONSTANTS else Name(text)

    def call(self, function: str) -> Call:
        if function not in self.callable_names:
            raise LmxError(
                f"The formula calls {function}(), which is not one of its functions. "
                f"{function_hint(function, self.callable_names)} Pass your own as functions={{'{function}': ...}}."
            )
        arguments: list[tuple[str | None, Node]] = []
        self.at += 1
        while self.operator() != ")":
            keyword = None
            if self.tokens[self.at][0] == "name" and self.operator(1) == "=":
                keyword = self.tokens[self.at][1]
                self.at += 2
            arguments.append((keyword, self.expression(1)))
            if self.operator() != ",":
                break
            self.at += 1
        self.close()
        return Call(function, tuple(arguments))


def parse(source: str, callable_names: Collection[str]) -> Node:
    """The tree of a formula or of one side of it."""
    if not isinstance(source, str):
        raise LmxError(f"The formula must be text such as 'y ~ x', not {type(source).__name__}.")
    if len(source) > MAX_LENGTH:
        raise LmxError(
            f"The formula has {len(source):,} characters; the limit is {MAX_LENGTH:,}. Use '.' for all columns."
        )
    parser = _Parser(source, callable_names)
    depth = 0
    for kind, text, _ in parser.tokens:
        depth += (kind == "operator") * ((text == "(") - (text == ")"))
        if depth > MAX_NESTING:
            raise LmxError(f"The formula is nested too deeply: the limit is {MAX_NESTING} levels.")
    node = parser.expression(0)
    if parser.tokens[parser.at][0] != "end":
        parser.unexpected("an operator")
    return node


def split_sides(source: str) -> tuple[str, str]:
    """What stands before a formula's '~', which may be nothing, and what follows."""
    for match in _TOKEN.finditer(source):
        if match["operator"] == "~":
            return source[: match.start()].strip(), source[match.end() :]
    return "", source


def deparse(node: Node) -> str:
    """The text of a tree, spaced as R spaces it. It parses back to the same tree."""
    match node:
        case Name(name):
            return name if re.fullmatch(_NAME, name) and name not in _CONSTANTS else f"`{name}`"
        case Literal(_, text):
            return text
        case Call(function, arguments):
            return f"{function}({', '.join((f'{key} = ' if key else '') + deparse(value) for key, value in arguments)})"
        case Unary(operator, operand):
            return f"({deparse(operand)})" if operator == "(" else operator + deparse(operand)
    joints = [operator if operator in ("^", ":", "/") else f" {operator} " for operator in node.operators]
    return "".join(deparse(operand) + joint for operand, joint in zip(node.operands, [*joints, ""], strict=True))


def label(node: Node) -> str:
    """How a variable is named in results: a bare column needs no backticks there."""
    return node.name if isinstance(node, Name) else deparse(node)


def walk(node: Node) -> Iterator[Node]:
    """The node and all beneath it."""
    yield node
    match node:
        case Call(_, arguments):
            children = tuple(value for _, value in arguments)
        case Unary(_, operand):
            children = (operand,)
        case Chain(operands, _):
            children = operands
        case _:
            children = ()
    for child in children:
        yield from walk(child)


def substituted(node: Node, old: Name, new: Node) -> Node:
    """The tree with another in place of a name."""
    match node:
        case Call(_, arguments):
            return replace(node, arguments=tuple((key, substituted(value, old, new)) for key, value in arguments))
        case Unary(_, operand):
            return replace(node, operand=substituted(operand, old, new))
        case Chain(operands, _):
            return replace(node, operands=tuple(substituted(operand, old, new) for operand in operands))
    return new if node == old else node
