"""How the terms and factors of a model lie within one another."""

import functools
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from .._errors import listing
from ._design import Design
from ._encoder import Factor
from ._groups import cell_codes, nested_in
from ._syntax import Call, Chain, Literal, Node, label
from ._terms import Formula, Term


def is_margin(term: Term, other: Term) -> bool:
    """Whether `other` is an interaction of `term` with something."""
    return set(term) < set(other)


def is_lower_order(term: Term, other: Term) -> bool:
    """`is_margin`, with powers counted too: x lies below I(x^2), and that below I(x^3)."""
    return is_margin(term, other) or _exponents(term) < _exponents(other)


@functools.lru_cache(maxsize=4096)  # a search compares each pair of terms at every step
def _exponents(term: tuple[Node, ...]) -> Counter[Node]:
    exponents: Counter[Node] = Counter()
    for node in term:
        match node:
            case Call("I", ((None, inner),)):
                exponents += _exponents((inner,))
            case Chain((base, Literal(float(power), _)), ("^",)) if power >= 1 and power.is_integer():
                exponents[base] += int(power)
            case Chain(operands, operators) if set(operators) == {"*"}:
                exponents += _exponents(operands)
            case _:
                exponents[node] += 1
    return exponents


def outermost(terms: Sequence[Term]) -> list[Term]:
    """The terms that are margins of no other, and so may be dropped."""
    return [term for term in terms if not any(is_margin(term, other) for other in terms)]


def with_terms(formula: Formula, terms: Sequence[Term]) -> Formula:
    """The formula with other fixed terms, in R's order."""
    return replace(formula, fixed=replace(formula.fixed, terms=tuple(sorted(terms, key=len))))


def factor_codes(design: Design) -> dict[Node, np.ndarray]:
    """Each fixed factor's level in each row."""
    return {node: factor.codes(design.values[node]) for node, factor in design.fixed.factors.items()}


def nesting(design: Design) -> dict[Node, list[Node]]:
    """For each nested factor, those that enclose it: by its labels, or as `a/b` in the formula."""
    codes, terms = factor_codes(design), design.formula.fixed.terms

    def only_with(inner: Node, outer: Node) -> bool:
        return all(outer in term for term in terms if inner in term)

    def encloses(outer: Node, inner: Node) -> bool:
        by_formula = only_with(inner, outer) and not only_with(outer, inner)
        return by_formula or nested_in(codes[inner], codes[outer]) is not None

    parents = {inner: [outer for outer in codes if outer != inner and encloses(outer, inner)] for inner in codes}
    return {inner: outers for inner, outers in parents.items() if outers}


def centred_columns(design: Design) -> tuple[np.ndarray, dict[str, slice]]:
    """X with every contrast summing to zero (a nested factor's within its parents), and each term's columns."""
    codes, nested, values = factor_codes(design), nesting(design), dict(design.values)
    factors = {}
    for node, factor in design.fixed.factors.items():
        parents = [
            p for p in nested.get(node, []) if all(p in term for term in design.formula.fixed.terms if node in term)
        ]
        if parents:
            outer = cell_codes([codes[parent] for parent in parents])
            cells = cell_codes([outer, codes[node]])
            parent_of = np.bincount(cells, outer) / np.bincount(cells)
            siblings = parent_of[:, None] == parent_of
            values[node] = pd.Categorical(cells)
            contrast = np.eye(len(siblings)) - siblings / siblings.sum(0)
            factors[node] = Factor(factor.name, values[node].categories, np.bincount(cells), contrast)
        else:
            matrix = factor.coding(reduced=True).matrix
            factors[node] = replace(factor, contrast=matrix - matrix.mean(0))
    encoder = replace(design.fixed, factors=factors)
    x = encoder.matrix(values, design.n)
    return x - np.average(x, 0, design.weights) if encoder.terms.has_thresholds else x, encoder.slices


def empty_cells(design: Design) -> str:
    """The combinations of levels that the model's interactions cross but the data lack, as text."""
    codes, nested, found = factor_codes(design), nesting(design), []
    for term in outermost(design.formula.fixed.terms):
        nodes = [node for node in term if node in codes and node not in nested]
        levels = [design.fixed.factors[node].levels for node in nodes]
        if len(nodes) > 1:
            counts = np.zeros([len(each) for each in levels], int)
            np.add.at(counts, tuple(codes[node] for node in nodes), 1)
            for cell in np.argwhere(counts == 0):
                found.append(
                    "("
                    + ", ".join(f"{label(n)} = {each[i]}" for n, each, i in zip(nodes, levels, cell, strict=True))
                    + ")"
                )
    return listing(dict.fromkeys(found), 5)
