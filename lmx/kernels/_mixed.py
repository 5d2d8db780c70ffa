"""The profiled likelihood of a linear mixed model: one blocked elimination of cross-products.

docs/computation.md derives it. Shapes: d parameters; k effects for each of the g groups of the first
factor; a columns of the factors it is nested in; t shared columns; b lanes, one a replicate.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from ._covariance import Covariance, Root
from ._profiled import Estimates, Scoring, profile_out
from ._settings import kernel_settings
from ._stacks import identity_like, invert, matmul, matvec, transpose
from ._tail import DenseTail, SparseTail, sum_by_parent
from ._types import Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MixedDesign:
    """All that the likelihood needs of Z and X. Factors run: the first, those it nests in, the crossed."""

    patterns: tuple[Float[Array, "k k d"], ...]  # a factor's Λ is its pattern times the parameters
    root: Float[Array, "k k g"]  # R of each group's Z = QR
    count: Float[Array, " g"]  # how many real groups each one stands for
    ancestors: Float[Array, "k a g"]  # Q' times the columns of the enclosing factors
    parents: tuple[Int[Array, " groups"], ...]  # for each nested step, the group that encloses each group
    tail: DenseTail | SparseTail  # Q' times the shared columns
    within: Float[Array, "t t"]  # cross-products of what Q leaves of the shared columns
    scoring: Scoring
    levels: tuple[int, ...] = field(metadata={"static": True})  # groups of each factor after the first


class MixedResponse(NamedTuple):
    """All that the likelihood needs of y."""

    between: Float[Array, "k g b"]  # Q'y
    within: Float[Array, "t b"]  # the shared columns times what Q leaves of y
    squares: Float[Array, " b"]  # the squared length of what Q leaves of y


@kernel_settings()
def mixed_criterion(
    theta: Float[Array, "d b"], design: MixedDesign, response: MixedResponse
) -> tuple[Float[Array, " b"], Estimates]:
    """Minus twice the log-likelihood (restricted or not) with β and σ profiled out, and those estimates."""
    return eliminate([Root((pattern[..., None] * theta).sum(2)) for pattern in design.patterns], design, response)


def eliminate(
    factors: Sequence[Root | Covariance], design: MixedDesign, response: MixedResponse
) -> tuple[Array, Estimates]:
    """The criterion at the given relative covariances, one for each grouping factor."""
    columns, depth = len(design.within), len(design.parents)
    spread = factors[0].sandwich(design.root[..., None])
    weight, logdets = invert(spread + identity_like(spread))
    logdet = design.count @ logdets
    weighted = matvec(weight, response.between)
    gram = design.within[..., None] + design.tail.gram(weight, columns)
    cross = response.within + design.tail.transposed_times(weighted, columns)
    squares = response.squares + (response.between * weighted).sum((0, 1))

    if depth:
        rows = _ancestor_rows(design, weight, weighted)
        for step, factor in enumerate(factors[1 : depth + 1], start=1):
            k = factor.size
            absorbed, logdets = factor.posterior(rows[:k, :k])
            solved = matmul(absorbed, rows[:k, k:])
            shared = slice(-columns - 1, None)
            update = _sum_of_products(rows[:k, shared], solved[:, shared])
            gram, cross, squares = gram - update[:-1, :-1], cross - update[:-1, -1], squares - update[-1, -1]
            logdet = logdet + logdets.sum(0)
            if step < depth:
                rest = rows[k:, k:] - matmul(rows[k:, :k], solved)
                rows = sum_by_parent(rest, design.parents[step], design.levels[step])

    if crossed := list(zip(factors[depth + 1 :], design.levels[depth:], strict=True)):
        q = sum(factor.size * levels for factor, levels in crossed)
        border = jnp.concatenate([gram[:q, q:], cross[:q, None]], axis=1)
        update, remainder = type(factors[0]).absorb_crossed(crossed, gram[:q, :q], border)  # type: ignore[arg-type]
        gram, cross, squares = gram[q:, q:] - update[:-1, :-1], cross[q:] - update[:-1, -1], squares - update[-1, -1]
        logdet = logdet + remainder
    return profile_out(gram, cross, squares, logdet, design.scoring)


def _ancestor_rows(design: MixedDesign, weight: Array, weighted: Array) -> Array:
    """For each group of the second factor, its rows of the cross-products of [ancestors, shared, y]."""
    ancestors, parent, parents = design.ancestors[..., None], design.parents[0], design.levels[0]
    left = matmul(transpose(ancestors), weight)
    own = sum_by_parent(matmul(left, ancestors), parent, parents)
    shared = design.tail.by_parent(left, parent, parents, len(design.within))
    response = sum_by_parent(matvec(transpose(ancestors), weighted), parent, parents)
    return jnp.concatenate([own, shared, response[:, None]], axis=1)


def _sum_of_products(left: Array, right: Array) -> Array:
    if left.shape[1] > 16:
        return jnp.einsum("aigb,ajgb->ijb", left, right)
    return (left[:, :, None] * right[:, None]).sum((0, 3))
