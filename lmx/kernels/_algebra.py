"""The algebra of the normal linear model, for research in notebooks. These form n × n matrices."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Bool, Float

from ._least_squares import hat_matrix
from ._settings import kernel_settings
from ._types import Array


@kernel_settings()
def projection(x: Float[Array, "n p"]) -> Float[Array, "n n"]:
    """The orthogonal projection onto the column space of `x`, whatever its rank."""
    return hat_matrix(x)


@kernel_settings()
def generalized_inverse(a: Float[Array, "m n"]) -> Float[Array, "n m"]:
    """The Moore-Penrose inverse: a G with AGA = A, and the one that gives the shortest solutions."""
    return jnp.linalg.pinv(a)


@kernel_settings()
def mean_matrix(n: int) -> Float[Array, "n n"]:
    """J / n, which replaces each value by the mean."""
    return jnp.full((n, n), 1 / n)


@kernel_settings()
def centering_matrix(n: int) -> Float[Array, "n n"]:
    """I − J / n, which subtracts the mean."""
    return jnp.eye(n) - mean_matrix(n)


@kernel_settings()
def kronecker(*matrices: Array) -> Array:
    """The Kronecker product, in which the first matrix's index varies slowest."""
    return functools.reduce(jnp.kron, matrices)


@kernel_settings()
def balanced_projection(sizes: Sequence[int], crossed: Sequence[int] = (), within: Sequence[int] = ()) -> Array:
    """The matrix of a term's sum of squares in a balanced layout, whose first factor varies slowest.

    It centres over the term's `crossed` factors, keeps those it is nested `within`, and averages the rest.

    >>> int(jnp.trace(balanced_projection([3, 4, 2], crossed=[1], within=[0])).round())
    9
    """
    makers = (centering_matrix if i in crossed else jnp.eye if i in within else mean_matrix for i in range(len(sizes)))
    return kronecker(*(make(size) for make, size in zip(makers, sizes, strict=True)))


@kernel_settings()
def quadratic_form_moments(
    a: Float[Array, "n n"], mean: Float[Array, " n"], cov: Float[Array, "n n"]
) -> tuple[Array, Array]:
    """The mean and variance of y'Ay for y ~ N(mean, cov)."""
    a = (a + a.T) / 2
    product, pulled = a @ cov, a @ mean
    return jnp.trace(product) + mean @ pulled, 2 * jnp.trace(product @ product) + 4 * pulled @ cov @ pulled


class ChiSquare(NamedTuple):
    """Whether a quadratic form is χ², and if so which. Its mean is df + noncentrality, which some texts halve."""

    holds: Bool[Array, "*forms"]
    df: Float[Array, "*forms"]
    noncentrality: Float[Array, "*forms"]


def _vanishes(difference: Array, size: Array) -> Array:
    return jnp.abs(difference).max() <= jnp.finfo(difference.dtype).eps ** 0.6 * size


@kernel_settings()
def chi_square_form(a: Float[Array, "n n"], mean: Float[Array, " n"], cov: Float[Array, "n n"]) -> ChiSquare:
    """Whether y'Ay is χ² for y ~ N(mean, cov). `cov` may be singular."""
    a = (a + a.T) / 2
    product, pulled = a @ cov, a @ mean
    noncentrality, left = mean @ pulled, cov @ product
    size, reach = jnp.abs(cov).max(), jnp.abs(mean) @ jnp.abs(a) @ jnp.abs(mean)
    holds = _vanishes(left @ product - left, size) & _vanishes(pulled @ left - pulled @ cov, jnp.sqrt(size * reach))
    return ChiSquare(
        holds & _vanishes(pulled @ cov @ pulled - noncentrality, reach), jnp.round(jnp.trace(product)), noncentrality
    )


class Cochran(NamedTuple):
    """`holds` if the forms are independent χ² variables that add up to y' cov⁻¹ y."""

    holds: Bool[Array, ""]
    complete: Bool[Array, ""]
    independent: Bool[Array, ""]
    forms: ChiSquare


@kernel_settings()
def cochran(matrices: Sequence[Array], mean: Array | None = None, cov: Array | None = None) -> Cochran:
    """Check Cochran's conditions for the forms y'Ay; by default, for standard normal y."""
    stack = jnp.asarray(matrices) / 2 + jnp.asarray(matrices).mT / 2
    identity = jnp.eye(stack.shape[1], dtype=stack.dtype)
    mean, cov = jnp.zeros_like(identity[0]) if mean is None else mean, identity if cov is None else cov
    forms = ChiSquare(
        *(jnp.stack(field) for field in zip(*(chi_square_form(a, mean, cov) for a in stack), strict=True))
    )
    products = stack @ cov
    between = (products[:, None] @ products[None]) * (1 - jnp.eye(len(stack), dtype=stack.dtype))[..., None, None]
    complete, independent = _vanishes(products.sum(0) - identity, 1), _vanishes(between, 1)
    return Cochran(complete & independent & forms.holds.all(), complete, independent, forms)


@kernel_settings()
def conditional_normal(
    mean: Float[Array, " n"], cov: Float[Array, "n n"], given: Sequence[int], values: Float[Array, " k"]
) -> tuple[Array, Array]:
    """The mean and covariance of the other entries of y ~ N(mean, cov), once the `given` ones are known."""
    known = jnp.array(given, int)
    rest = jnp.delete(jnp.arange(len(mean)), known, assume_unique_indices=True)
    slope = cov[jnp.ix_(rest, known)] @ generalized_inverse(cov[jnp.ix_(known, known)])
    return mean[rest] + slope @ (values - mean[known]), cov[jnp.ix_(rest, rest)] - slope @ cov[jnp.ix_(known, rest)]
