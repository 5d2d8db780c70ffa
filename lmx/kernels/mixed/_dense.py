"""The profiled likelihood of a linear mixed model: one blocked elimination of cross-products.

docs/computation.md derives it. Shapes: d parameters; k effects for each of the g groups of the first
factor; a columns of the factors it is nested in; t shared columns; b lanes, one a replicate.
`factorise` runs on NumPy arrays too.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..algebra._arrays import contract, namespace
from ..algebra._index import sum_by_parent
from ..algebra._settings import kernel_settings
from ..algebra._shapes import require_shape
from ..algebra._stacks import identity_like, invert, matmul, matvec, transpose
from ..algebra._types import Array, Float, Int
from ..linear._gaussian import CrossProducts, Estimates, Scoring, profile_out
from ._covariance import Covariance, Root
from ._factor import Curve, factor_root
from ._tail import Tail

_MOST_ELEMENTWISE_COLUMNS = 16
Factors = Sequence[Root | Covariance]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MixedDesign:
    """All that the likelihood needs of Z and X. Factors run: the first, those it nests in, the crossed."""

    patterns: tuple[Float[Array, "k k d"], ...]  # a factor's Λ is its pattern times the parameters
    root: Float[Array, "k k g"]  # R of each group's Z = QR
    count: Float[Array, " g"]  # how many real groups each one stands for
    ancestors: Float[Array, "k a g"]  # Q' times the columns of the enclosing factors
    parents: tuple[Int[Array, " groups"], ...]  # for each nested step, the group that encloses each group
    tail: Tail  # Q' times the shared columns
    within: Float[Array, "t t"]  # cross-products of what Q leaves of the shared columns
    scoring: Scoring
    levels: tuple[int, ...] = field(metadata={"static": True})  # groups of each factor after the first
    curves: tuple[tuple[Curve, ...], ...] = ()  # for each factor, what is added to that linear Λ; or nothing


class MixedResponse(NamedTuple):
    """All that the likelihood needs of y."""

    between: Float[Array, "k g b"]  # Q'y
    within: Float[Array, "t b"]  # the shared columns times what Q leaves of y
    squares: Float[Array, " b"]  # the squared length of what Q leaves of y


@kernel_settings()
def mixed_criterion(
    theta: Float[Array, "d b"], design: MixedDesign, response: MixedResponse
) -> tuple[Float[Array, " b"], Estimates]:
    """Evaluate a linear mixed model's likelihood, restricted or not, with β and σ profiled out.

    Parameters
    ----------
    theta : array [d, b]
        The covariance parameters of each lane.
    design : MixedDesign
        From a fit's `kernel_arguments()`.
    response : MixedResponse
        Likewise.

    Returns
    -------
    tuple
        Minus twice the log-likelihood `[b]`, less a constant; and the `Estimates`.
    """
    require_shape("theta", theta, design.patterns[0].shape[-1], "b")
    require_shape("response.between", response.between, *design.root.shape[1:], "b")
    if (lanes := len(response.squares)) != 1 and np.shape(theta)[1] != 1:
        require_shape("theta", theta, "d", lanes)
    return eliminate(roots_at(jnp.asarray(theta), design), design, response)


def roots_at(theta: Float[Array, "d b"], design: MixedDesign) -> list[Root]:
    """Each factor's Λ."""
    pairs = itertools.zip_longest(design.patterns, design.curves, fillvalue=())
    return [Root(factor_root(pattern, curves, theta)) for pattern, curves in pairs]


def eliminate(factors: Factors, design: MixedDesign, response: MixedResponse) -> tuple[Array, Estimates]:
    """The criterion at the given relative covariances, one for each grouping factor."""
    products = factorise(factors, design, response).shared
    if crossed := crossed_factors(factors, design):
        products = _absorb_crossed(crossed, products)
    return profile_out(products, design.scoring)


class Enclosing(NamedTuple):
    """An enclosing factor, once those within it are eliminated."""

    covariance: Float[Array, "k k g b"]  # of each group's effects, given those of the later factors and β
    border: Float[Array, "k c g b"]  # its cross-products with the factors that enclose it, the shared columns and y


class Factorisation(NamedTuple):
    """What the elimination of the nested chain leaves. The determinant and Henderson's equations both use it."""

    enclosing: list[Enclosing]
    shared: CrossProducts


def factorise(factors: Factors, design: MixedDesign, response: MixedResponse) -> Factorisation:
    """Eliminate the first factor, then each one that encloses it."""
    columns = len(design.within)
    covariance = factors[0].sandwich(design.root[..., None])
    weight, logdets = invert(covariance + identity_like(covariance))
    weighted = matvec(weight, response.between)
    shared = CrossProducts(
        gram=design.within[..., None] + design.tail.gram(weight, columns),
        cross=response.within + design.tail.transposed_times(weighted, columns),
        squares=response.squares + (response.between * weighted).sum((0, 1)),
        logdet=design.count @ logdets,
    )
    if not design.parents:
        return Factorisation([], shared)
    return _absorb_enclosing(factors[1:], design, _ancestor_rows(design, weight, weighted), shared)


def crossed_factors(factors: Factors, design: MixedDesign) -> list[tuple[Root | Covariance, int]]:
    """The factors among the shared columns, each with its count of groups."""
    depth = len(design.parents)
    return list(zip(factors[depth + 1 :], design.levels[depth:], strict=True))


def _ancestor_rows(design: MixedDesign, weight: Array, weighted: Array) -> Array:
    """For each group of the second factor, its rows of the cross-products of [ancestors, shared, y]."""
    ancestors = design.ancestors[..., None]
    parent, parents = design.parents[0], design.levels[0]
    left = matmul(transpose(ancestors), weight)
    own = sum_by_parent(matmul(left, ancestors), parent, parents)
    shared = design.tail.by_parent(left, parent, parents, len(design.within))
    response = sum_by_parent(matvec(transpose(ancestors), weighted), parent, parents)
    return namespace(own).concatenate([own, shared, response[:, None]], axis=1)


def _absorb_enclosing(factors: Factors, design: MixedDesign, rows: Array, shared: CrossProducts) -> Factorisation:
    depth = len(design.parents)
    shared_and_response = slice(-len(design.within) - 1, None)
    enclosing = []
    for step, factor in enumerate(factors[:depth], start=1):
        k = factor.size
        covariance, logdets = factor.posterior(rows[:k, :k])
        border = rows[:k, k:]
        solved = matmul(covariance, border)
        explained = _sum_of_products(border[:, shared_and_response], solved[:, shared_and_response])
        shared = _less(shared, explained, logdets.sum(0))
        enclosing.append(Enclosing(covariance, border))
        if step < depth:
            rest = rows[k:, k:] - matmul(rows[k:, :k], solved)
            rows = sum_by_parent(rest, design.parents[step], design.levels[step])
    return Factorisation(enclosing, shared)


def _absorb_crossed(crossed: list[tuple[Root | Covariance, int]], shared: CrossProducts) -> CrossProducts:
    """The cross-products of X alone."""
    q = sum(factor.size * levels for factor, levels in crossed)
    border = jnp.concatenate([shared.gram[:q, q:], shared.cross[:q, None]], axis=1)
    explained, logdet = crossed[0][0].absorb_crossed(crossed, shared.gram[:q, :q], border)  # type: ignore[arg-type]
    return _less(shared._replace(gram=shared.gram[q:, q:], cross=shared.cross[q:]), explained, logdet)


def _less(products: CrossProducts, explained: Float[Array, "t+1 t+1 b"], logdet: Array) -> CrossProducts:
    """Take out what some effects explain of the columns and the response."""
    return CrossProducts(
        gram=products.gram - explained[:-1, :-1],
        cross=products.cross - explained[:-1, -1],
        squares=products.squares - explained[-1, -1],
        logdet=products.logdet + logdet,
    )


def _sum_of_products(left: Array, right: Array) -> Array:
    if left.shape[1] > _MOST_ELEMENTWISE_COLUMNS:
        return contract("aigb,ajgb->ijb", left, right)
    return (left[:, :, None] * right[:, None]).sum((0, 3))
