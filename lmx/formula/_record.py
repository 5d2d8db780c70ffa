"""A design as a plain record, and back: its formula's terms, the columns that they read, and what they learned."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._errors import LmxError, listing, quietly
from ..storage._values import Record
from ._contrasts import Leading
from ._design import ByRow, Design, assemble
from ._encoder import Encoder
from ._evaluate import Evaluator, Functions, callable_names, columns_of
from ._relation import Relation
from ._subset import parse_subset
from ._syntax import Call, Name, Node, deparse, parse, walk
from ._table import Mixed, Table, Text
from ._terms import BarTerm, Formula, Term, Terms

_KINDS_OF_TEXT = {"text": Text, "numbers and text": Mixed}
_AS_THEY_ARE = ("text", "contrasts", "rows", "weights", "weighted", "weightless", "unchosen", "has_trials")
_ROUNDING = 1e-9


def _variable_record(node: Node) -> Any:
    """A column's name may hold what no formula can spell."""
    return {"column": node.name} if isinstance(node, Name) else deparse(node)


def terms_record(terms: Iterable[Term]) -> list[list[Any]]:
    """Each term as a list of its variables. A formula's text would not keep their order."""
    return [[_variable_record(node) for node in term] for term in terms]


def _side_record(side: Terms) -> Record:
    return {"terms": terms_record(side.terms), "intercept": side.intercept, "thresholds": side.has_thresholds}


def _formula_record(formula: Formula) -> Record:
    return {
        "response": _variable_record(formula.response),
        "fixed": _side_record(formula.fixed),
        "random": [
            {
                "effects": _side_record(term.effects),
                "group": [_variable_record(node) for node in term.group],
                "correlated": term.correlated,
                "kind": term.kind,
            }
            for term in formula.random
        ],
        "offsets": [_variable_record(node) for node in formula.offsets],
        "sides": {name: _side_record(side) for name, side in formula.sides},
    }


class FormulaReader:
    """Reads the parts of a record, which may call the user's functions of these names."""

    def __init__(self, functions: Iterable[str]) -> None:
        self._callable = [*functions, *callable_names({})]

    def variable(self, record: Any) -> Node:
        return parse(record, self._callable) if isinstance(record, str) else Name(record["column"])

    def term(self, record: Sequence[Any]) -> Term:
        return tuple(map(self.variable, record))

    def side(self, record: Record) -> Terms:
        return Terms(tuple(map(self.term, record["terms"])), record["intercept"], record["thresholds"])

    def formula(self, record: Record) -> Formula:
        random = tuple(
            BarTerm(self.side(term["effects"]), self.term(term["group"]), term["correlated"], term["kind"])
            for term in record["random"]
        )
        sides = tuple((name, self.side(side)) for name, side in record["sides"].items())
        response, offsets = self.variable(record["response"]), self.term(record["offsets"])
        return Formula(response, self.side(record["fixed"]), random, offsets, sides)


def table_record(table: Table, names: Iterable[str]) -> Record:
    """With only these columns."""
    columns = {name: table[name] for name in names}
    kinds = {
        name: kind for name, column in columns.items() for kind, own in _KINDS_OF_TEXT.items() if type(column) is own
    }
    attached = sorted(table.attached & columns.keys())
    return {"index": table.index, "labelled": table.labelled, "columns": columns, "kinds": kinds, "attached": attached}


def table_from(record: Record) -> Table:
    """Its columns are as lmx converted them."""
    columns = dict(record["columns"])
    for name, kind in record["kinds"].items():
        columns[name] = _KINDS_OF_TEXT[kind].from_codes(columns[name].codes, dtype=columns[name].dtype)
    return Table.of_columns(columns, record["index"], record["labelled"], record["attached"])


def _columns_in_use(design: Design, also: Iterable[str]) -> list[str]:
    """In the table's order, which is that of a formula's `.`."""
    table, (weights, _, subset, _) = design.table, design.by_row
    names = {*also, *(name for columns in design.reads.values() for name in columns)}
    if isinstance(weights, str):
        names.add(weights)
    if isinstance(subset, str):
        names.update(
            item.name for item in walk(parse_subset(subset, design.evaluator.functions)) if isinstance(item, Name)
        )
    return [name for name in [*table.names, *sorted(table.attached)] if name in names]


def _sums(design: Design) -> np.ndarray:
    """For each column that was computed, its sum under fixed uneven weights; and that of its sizes."""
    probe = 2 + np.sin(np.arange(design.n) ** 2 * 0.37)
    blocks = [design.x, design.offset, *(g.z for g in design.groupings), *(side.x for side in design.sides.values())]
    return np.array([np.hstack([probe @ change(block) for block in blocks]) for change in (np.asarray, np.abs)])


def _state_record(state: Mapping[str, Any]) -> Record:
    is_leading = isinstance(state.get("contrast"), Leading)
    return {"leading contrast": list(state["contrast"])} if is_leading else dict(state)


def _state_from(record: Record) -> dict[str, Any]:
    return {"contrast": Leading(*record["leading contrast"])} if "leading contrast" in record else record


def design_record(design: Design, also: Iterable[str] = ()) -> Record:
    """With the columns that it uses, and `also` these. What is under "computed" follows from the rest."""
    if design.copies is not None and design.on_rows(np.ones(design.n, bool)).x.shape != design.x.shape:
        raise LmxError("This target lacks a level that the others have. Save the fit of all targets instead.")
    weights, offset, subset, offset_term = design.by_row
    states = [
        [_variable_record(node), _state_record(state)] for node, state in design.evaluator.states.items() if state
    ]
    return {name: getattr(design, name) for name in _AS_THEY_ARE} | {
        "formula": _formula_record(design.formula),
        "functions": sorted(design.evaluator.functions),
        "table": table_record(design.table, _columns_in_use(design, also)),
        "is_ordinal": design.is_ordinal,
        "outcomes": design.outcomes,
        "arguments": {"weights": weights, "offset": offset, "subset": subset},
        "offset_term": offset_term and _variable_record(offset_term),
        "relations": {name: relation.frame() for name, relation in design.relations.items()},
        "computed": {"learned": states, "y": design.y, "sums": _sums(design)},
    }


def design_from(record: Record, functions: Functions) -> Design:
    """With the user's `functions` given again. It is refused unless it comes out as it was."""
    reader, table, computed = FormulaReader(record["functions"]), table_from(record["table"]), record["computed"]
    formula, empty = reader.formula(record["formula"]), np.zeros(0)
    variables = [formula.response, *formula.predictors()]
    own = sorted(_called_in(variables).intersection(record["functions"]))
    if lacking := [name for name in own if name not in functions]:
        raise LmxError(
            f"The formula '{record['text']}' calls your own {listing(lacking)}, and a file holds no code. Pass "
            f"functions={{{', '.join(f'{name!r}: ...' for name in lacking)}}} to load."
        )
    states = {reader.variable(variable): _state_from(state) for variable, state in computed["learned"]}
    offset_term = record["offset_term"] and reader.variable(record["offset_term"])
    outline = Design(
        **{name: record[name] for name in _AS_THEY_ARE},
        formula=formula,
        table=table,
        evaluator=Evaluator({name: functions[name] for name in record["functions"] if name in functions}, states),
        reads={node: columns_of(node, table) for node in variables},
        fixed=Encoder(formula.fixed, {}, {}),
        groupings=(),
        values={},
        y=empty,
        x=empty,
        offset=empty,
        is_ordinal=record["is_ordinal"],
        outcomes=record["outcomes"],
        by_row=ByRow(**record["arguments"], offset_term=offset_term),
        relations={name: _relation(name, frame) for name, frame in record["relations"].items()},
    )
    with quietly():
        design = assemble(outline)
    _require_as_saved(design, computed, own, checks_response=not _called_in([formula.response]).isdisjoint(own))
    return replace(design, y=computed["y"])


def _relation(name: str, frame: pd.DataFrame) -> Relation:
    return Relation(name, frame.index, frame.to_numpy())


def _called_in(variables: Iterable[Node]) -> set[str]:
    return {item.function for node in variables for item in walk(node) if isinstance(item, Call)}


def _require_as_saved(design: Design, computed: Record, functions: list[str], checks_response: bool) -> None:
    found, (sums, sizes) = _sums(design), computed["sums"]
    is_same = found.shape[1] == len(sums) and bool(np.all(np.abs(found - computed["sums"]) <= _ROUNDING * sizes))
    if is_same and (not checks_response or np.allclose(design.y, computed["y"], _ROUNDING, 0)):
        return
    cause = f"The function {listing(functions)} is not the one that was fitted" if functions else "The file is damaged"
    raise LmxError(f"{cause}: the formula '{design.text}' no longer gives the columns that it gave.")
