"""Henderson's equations, solved from the factorisation that gave the likelihood.

Given y, and with a flat prior on β, the effects are jointly normal. Each factor of the nested chain is a
regression on the factors after it and on the shared coefficients, plus noise of its own. So means
come by substituting back from the shared coefficients, and variances by passing a row up to them.
Variances are relative to σ², and there is one lane. This runs on the host, where it needs no compiling.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..algebra._stacks import matmul, matvec, transpose
from ..algebra._types import Array, Float, Int
from ..linear._gaussian import CrossProducts
from ..linear._least_squares import hat_matrix, leverages
from ._covariance import Root, scale_rows
from ._dense import MixedDesign, MixedResponse, crossed_factors, factorise, roots_at
from ._tail import DenseTail, Tail


class Level(NamedTuple):
    """A group's effects are gain × (response − enclosing × its ancestors' effects − tail × shared) + noise."""

    covariance: Float[Array, "k k g"]  # of the noise
    gain: Float[Array, "k k g"]
    response: Float[Array, "k g"]
    enclosing: Float[Array, "k a g"]
    tail: Tail
    parent: Int[Array, " g"]  # zeros at the top of the chain


class Posterior(NamedTuple):
    """The distribution of all effects, given y."""

    chain: list[Level]
    crossed: list[tuple[int, int]]  # the effects and groups of each crossed factor
    shared_mean: Float[Array, " t"]
    shared_root: Float[Array, "t t"]  # of the covariance; β moves with the last p columns only


def posterior(theta: Float[Array, " d"], design: MixedDesign, response: MixedResponse, beta: Array = None) -> Posterior:
    """Factorise at the given parameters. The means are those given `beta`, if there is one."""
    roots = roots_at(theta[:, None], design)
    factorisation = factorise(roots, design, response)
    columns, r = len(design.within), design.root
    covariance = roots[0].posterior(matmul(transpose(r), r)[..., None])[0][..., 0]
    steps = [(covariance, matmul(covariance, transpose(r)), response.between[..., 0], design.ancestors, design.tail)]
    for factor in factorisation.enclosing:
        covariance, border = factor.covariance[..., 0], factor.border[..., 0]
        enclosing, shared, own_response = np.split(border, [-columns - 1, -1], axis=1)
        steps.append((covariance, covariance, own_response[:, 0], enclosing, DenseTail(shared)))
    parents = [*design.parents, np.zeros(covariance.shape[-1], int)]
    chain = [Level(*step, parent) for step, parent in zip(steps, parents, strict=True)]
    crossed = crossed_factors(roots, design)
    shared_root = _shared_root(crossed, factorisation.shared)  # type: ignore[arg-type]
    standard = factorisation.shared.cross[:, 0] @ shared_root
    if beta is not None:
        standard[-len(beta) :] = np.linalg.solve(shared_root[-len(beta) :, -len(beta) :], beta)
    shared_mean = shared_root @ standard
    return Posterior(chain, [(root.size, groups) for root, groups in crossed], shared_mean, shared_root)


def _shared_root(crossed: list[tuple[Root, int]], products: CrossProducts) -> Array:
    """With crossed effects Λu and u standard normal, the equations stay positive definite for any Λ."""
    q = sum(root.size * groups for root, groups in crossed)
    blocks = [*crossed, (Root(np.ones((1, 1, 1))), len(products.gram) - q)]
    matrix = scale_rows(blocks, transpose(scale_rows(blocks, products.gram)))[..., 0]
    matrix[np.arange(q), np.arange(q)] += 1
    inverse_root = np.linalg.inv(np.linalg.cholesky(matrix)).T
    transposed = [(Root(transpose(root.value)), groups) for root, groups in blocks]
    return scale_rows(transposed, inverse_root[..., None])[..., 0]


def modes(given: Posterior) -> list[Float[Array, "k g"]]:
    """Each factor's conditional modes, in the design's order."""
    shared = given.shared_mean
    chain: list[Array] = []
    ancestors = np.zeros((0, 1))
    for level in reversed(given.chain):
        inherited = ancestors[:, level.parent]
        explained = matvec(level.enclosing, inherited) + level.tail.times(shared[:, None], len(level.parent))[..., 0]
        chain.insert(0, matvec(level.gain, level.response - explained))
        ancestors = np.concatenate([chain[0], inherited])
    ends = np.cumsum([k * groups for k, groups in given.crossed], dtype=int)
    return chain + [part.reshape(shape) for part, shape in zip(np.split(shared, ends), given.crossed, strict=False)]


class FactorWeights(NamedTuple):
    """What n linear functions take from one factor: weights on the effects of one group each."""

    group: Int[Array, " n"]
    weights: Float[Array, "k n"]


class Loadings(NamedTuple):
    """The errors of n linear functions of the effects, as sums of independent parts."""

    chain: list[tuple[Array, list[FactorWeights]]]  # each level's covariance, and the weights on its noise
    shared: Float[Array, "n t"]  # on standard normals

    def variance(self) -> Float[Array, " n"]:
        """Each function's variance. For the fitted rows, these are the leverages."""
        total = leverages(self.shared, is_root=True)
        for covariance, terms in self.chain:
            for group, weights in terms:
                total = total + (weights * matvec(covariance[..., group], weights)).sum(0)
        return total

    def covariance(self) -> Float[Array, "n n"]:
        """Their covariance. For the fitted rows, this is the hat matrix."""
        total = hat_matrix(self.shared, is_root=True)
        for covariance, terms in self.chain:
            for left in terms:
                pulled = matvec(covariance[..., left.group], left.weights)
                for right in terms:
                    total += (left.group[:, None] == right.group) * (pulled.T @ right.weights)
        return total


def loadings(given: Posterior, terms: Sequence[FactorWeights], fixed: Float[Array, "n p"]) -> Loadings:
    """For functions with one term for each factor, in the design's order, and these weights on β."""
    shared = _shared_weights(given, terms[len(given.chain) :], fixed)
    chain = []
    rising: list[FactorWeights] = []  # weights on this level's effects and on its ancestors'
    for level, own in zip(given.chain, terms, strict=False):
        k, ancestors = level.enclosing.shape[:2]
        rising = _merged([*rising, FactorWeights(own.group, np.pad(own.weights, ((0, ancestors), (0, 0))))])
        chain.append((level.covariance, [FactorWeights(term.group, term.weights[:k]) for term in rising]))
        passed = []
        for group, weights in rising:
            pull = matvec(transpose(level.gain[..., group]), weights[:k])
            shared -= matvec(transpose(level.tail.of_groups(group, len(shared))), pull)
            passed.append(
                FactorWeights(level.parent[group], weights[k:] - matvec(transpose(level.enclosing[..., group]), pull))
            )
        rising = passed
    return Loadings(chain, shared.T @ given.shared_root)


def _shared_weights(given: Posterior, crossed_terms: Sequence[FactorWeights], fixed: Array) -> Float[Array, "t n"]:
    weights = np.zeros((len(given.shared_mean), len(fixed)))
    start = 0
    for (k, groups), term in zip(given.crossed, crossed_terms, strict=True):
        weights[start + groups * np.arange(k)[:, None] + term.group, np.arange(len(fixed))] = term.weights
        start += k * groups
    weights[start : start + fixed.shape[1]] = fixed.T
    return weights


def _merged(terms: list[FactorWeights]) -> list[FactorWeights]:
    """Weights on one group are added up, so that each function's terms are independent.

    They differ in their groups only for a new row that breaks the nesting.
    """
    merged: list[FactorWeights] = []
    for group, weights in terms:
        for position, earlier in enumerate(merged):
            same = earlier.group == group
            merged[position] = FactorWeights(earlier.group, earlier.weights + weights * same)
            weights = weights * ~same
        if weights.any():
            merged.append(FactorWeights(group, weights))
    return merged
