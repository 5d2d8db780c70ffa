"""Whether fits can be compared, and whether one is a special case of another."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._errors import LmxError, listing
from ...formula._design import Design
from ...formula._groups import Grouping, nested_in
from ..core._analysis_parts import Refitting
from ..core._fit import Fit
from ..core._part import optional_part, part_of
from ..families._part import Generalised


def require_same_data(designs: Sequence[Any]) -> None:
    """Refuse designs (or a path's predictors) whose rows or responses differ."""
    first = designs[0]
    for design in designs[1:]:
        if design.n != first.n or not design.index.equals(first.index):
            raise LmxError(
                f"'{first.text}' and '{design.text}' were fitted to different rows ({first.n} and {design.n}). "
                "Drop the rows with missing values in any variable first, and fit both to that table."
            )
        if not np.array_equal(design.y, first.y):
            raise LmxError(f"'{first.text}' and '{design.text}' have different responses, so they cannot be compared.")


def require_like_responses(fits: Sequence[Fit], function: str) -> None:
    """Refuse fits whose responses are of different kinds: a density and a probability have no common scale."""
    families = [part.family if (part := optional_part(fit, Generalised)) else None for fit in fits]
    if len({family and (family.deviance_name, family.is_discrete, family.has_likelihood) for family in families}) > 1:
        names = [family.name if family else "normal" for family in families]
        are_linear = all(family is None or family.is_least_squares for family in families)
        mend = " Fit the normal one by glm too." if are_linear else ""
        raise LmxError(f"{function} cannot set the families {listing(dict.fromkeys(names))} against each other.{mend}")


def family_within(small: Fit, large: Fit) -> bool:
    """Whether one's family and link are a special case of the other's."""
    inner, outer = (optional_part(fit, Generalised) for fit in (small, large))
    if inner is None or outer is None:
        return inner is outer
    return outer.family.contains(inner.family)


def by_likelihood(fit: Fit, reml: bool, function: str = "Refitting") -> Any:
    """The fit by REML or by maximum likelihood, refitted if need be."""
    return part_of(fit, Refitting, function).by_likelihood(reml)


def within_span(columns: np.ndarray, span: np.ndarray) -> bool:
    """Whether the columns are linear combinations of those of `span`."""
    lengths = np.linalg.norm(span, axis=0)
    span = span / np.where(lengths > 0, lengths, 1)
    rest = columns - span @ np.linalg.lstsq(span, columns, rcond=1e-12)[0]
    return bool(np.all(np.linalg.norm(rest, axis=0) <= 1e-7 * np.linalg.norm(columns, axis=0)))


def is_nested(small: Fit, large: Fit) -> bool:
    """Whether every distribution of `small` is one of `large`."""
    inner, outer = small._design, large._design
    ratio = inner.weights / outer.weights
    return (
        bool(np.allclose(ratio, ratio[0]))
        and family_within(small, large)
        and part_of(small, Refitting, "Nesting").errors_within(part_of(large, Refitting, "Nesting"))
        and within_span(np.column_stack([inner.x, inner.offset - outer.offset]), outer.x)
        and all(_side_within(name, inner, outer) for name in outer.sides)
        and all(_block_within(g, block, outer.groupings) for g in inner.groupings for block in range(len(g.blocks)))
    )


def _side_within(name: str, inner: Design, outer: Design) -> bool:
    """A model without that further formula has a constant in its place, if only an infinite one."""
    return within_span(inner.sides[name].x if name in inner.sides else np.ones((inner.n, 1)), outer.sides[name].x)


def _have_one_relation(first: Grouping, second: Grouping) -> bool:
    if first.relation is None or second.relation is None:
        return first.relation is second.relation
    rows = np.unique(first.codes, return_index=True)[1]
    own, other = first.codes[rows], second.codes[rows]
    return bool(np.allclose(first.relation.matrix[np.ix_(own, own)], second.relation.matrix[np.ix_(other, other)]))


def _within_structured(effects: np.ndarray, kind: Any, other: Grouping) -> bool:
    """Whether a structured block of the other's is the same, or has this intercept at a correlation of one."""
    blocks = ((other.z[:, own], named) for own, named in zip(other.blocks, other.kinds, strict=True) if named)
    return any(np.array_equal(effects, z if named == kind else z.sum(1, keepdims=True)) for z, named in blocks)


def _block_within(grouping: Grouping, block: int, others: Sequence[Grouping]) -> bool:
    effects, kind = grouping.z[:, grouping.blocks[block]], grouping.kinds[block]
    for other in others:
        if nested_in(grouping.codes, other.codes) is None or not _have_one_relation(grouping, other):
            continue
        if _within_structured(effects, kind, other) and grouping.count == other.count:
            return True
        # Groups that split the other's, as (1 | g:f) does (f | g), must have their effects among its effects.
        position = np.zeros(grouping.count, int)
        if grouping.count > other.count:
            extra = [i for i, node in enumerate(grouping.variables) if node not in other.variables]
            position = np.unique(grouping.cells[:, extra], axis=0, return_inverse=True)[1] if extra else position - 1
        if position.min() < 0 or position.max() >= other.z.shape[1]:
            continue
        spans = [other.z[:, own] for own, named in zip(other.blocks, other.kinds, strict=True) if named is None]
        pieces = [effects * (position[grouping.codes] == at)[:, None] for at in range(position.max() + 1)]
        if all(any(within_span(piece, span) for span in spans) for piece in pieces):
            return True
    return False
