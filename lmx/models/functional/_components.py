"""Variance components in the data's units, and a criterion's parameters: both ways, under JAX.

Every derivative stays finite at a standard deviation of 0 and a correlation of ±1.
"""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...kernels.algebra._arrays import repeat_while, varying_together
from ...kernels.algebra._stacks import invert
from ...kernels.algebra._types import Array, Float
from ..correlations._errors import ErrorModel
from ..random._terms import RandomTerms
from ..random._unstructured import require_unstructured

_SLACK = 1e-10  # by which rounding may make a correlation matrix impossible
_MOST_STEPS, _LONGEST_STEP, _SETTLED, _REACHED = 200, 0.5, 1e-13, 1e-8  # of Newton's method, in the search's units


def _root_of(square: Array) -> Array:
    """The square root, with no slope at zero. It is NaN well below."""
    is_positive = square > 0
    return jnp.where(is_positive, jnp.sqrt(jnp.where(is_positive, square, 1)), jnp.where(square > -_SLACK, 0, jnp.nan))


def _ratio(top: Array, bottom: Array, otherwise: Any) -> Array:
    return jnp.where(bottom != 0, top / jnp.where(bottom != 0, bottom, 1), otherwise)


def components_at(terms: RandomTerms, x: Float[Array, "d b"], sigma: Array) -> list[Float[Array, " b"]]:
    """Each term's standard deviations and correlations. A correlation with a constant is NaN."""
    components = []
    for term in terms.terms:
        root = jnp.tensordot(np.tensordot(term.whitening, np.asarray(term.for_kernels()), 1), x[term.parameters], 1)
        sd = _root_of((root * root).sum(1))
        pairs = itertools.combinations(range(len(root)), 2)
        components += list(sd * sigma)
        components += [_ratio((root[i] * root[j]).sum(0), sd[i] * sd[j], jnp.nan).clip(-1, 1) for i, j in pairs]
    return components


def roots_from(terms: RandomTerms, varcomp: Float[Array, " v"]) -> list[Float[Array, "k k"]]:
    """A root of each factor's covariance; NaN for values that are impossible."""
    roots = [jnp.zeros(matrix.shape) for matrix in terms.whitening]
    for term in terms.terms:
        k, own = len(term.columns), varcomp[term.parameters]
        sd, (first, second) = jnp.where(own[:k] < 0, jnp.nan, own[:k]), np.triu_indices(k, 1)
        pairs = jnp.where(jnp.isnan(own[k:]) & (sd[first] * sd[second] == 0), 0, own[k:])
        left, columns = jnp.eye(k).at[first, second].set(pairs).at[second, first].set(pairs), []
        for j in range(k):  # Cholesky's factor, which may be singular
            columns.append(_ratio(left[j], _root_of(left[j, j]), jnp.where(left[j] ** 2 < _SLACK, 0, jnp.nan)))
            left = left - jnp.outer(columns[j], columns[j])
        block = sd[:, None] * jnp.stack(columns, axis=1)
        roots[term.factor] = roots[term.factor].at[term.span, term.span].set(block)
    return roots


def entries_from(terms: RandomTerms, varcomp: Array, sigma: Array) -> Float[Array, " entries"]:
    """All those of each whitened Λ, as the `entry_patterns` take them."""
    pairs = zip(terms.whitening, roots_from(terms, varcomp), strict=True)
    return jnp.concatenate([(np.linalg.inv(whitening) @ root / sigma).ravel() for whitening, root in pairs])


def boundary_sets(terms: RandomTerms | None, size: int) -> np.ndarray:
    """`[d, d]`: the parameters that go to zero together, as a column of Λ. Any other's row is empty."""
    sets = np.zeros((size, size), bool)
    for term in require_unstructured(terms.terms, "lmx.functional") if terms else ():
        sets[term.parameters, term.parameters] = np.equal.outer(term.cells[1], term.cells[1])
    return sets


def errors_from(errors: ErrorModel, values: Float[Array, " v"]) -> Float[Array, " d"]:
    """An error structure's parameters, by Newton's method; NaN for values that are impossible."""
    if not errors.names:
        return jnp.asarray(errors.start)
    units = np.linalg.norm(errors.jacobian(errors.start), axis=1)
    is_idle = ~errors.jacobian(errors.start).any(0)

    def miss(x: Array, values: Array) -> Array:
        return (errors.values(x) - values) / units

    def inverse_slopes(x: Array) -> Array:
        slopes = jax.jacfwd(miss)(x, fixed)
        return invert(slopes.T @ slopes + np.diag(1.0 * is_idle))[0] @ slopes.T

    def improve(loop: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, x, _ = loop
        step = inverse_slopes(x) @ miss(x, fixed)
        length = jnp.abs(step).max()
        return count + 1, x - step * jnp.minimum(_LONGEST_STEP / length, 1), length

    fixed = lax.stop_gradient(values)
    start = varying_together((jnp.int32(0), jnp.asarray(errors.start), jnp.asarray(jnp.inf)), fixed)
    _, x, _ = repeat_while(lambda loop: (loop[0] < _MOST_STEPS) & (loop[2] > _SETTLED), improve, start)
    is_reached, inverse = jnp.abs(miss(x, fixed)).max() < _REACHED, inverse_slopes(x)
    for _ in range(2):  # these steps change no value, but make the first and second derivatives exact
        x = x - inverse @ miss(x, values)
    return jnp.where(is_reached, x, jnp.nan)
