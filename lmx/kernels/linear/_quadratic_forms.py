"""The algebra of the normal linear model, for research in notebooks. These form n × n matrices."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp

from ..algebra._settings import kernel_settings
from ..algebra._types import Array, Bool, Float
from ._least_squares import hat_matrix


@kernel_settings()
def projection(x: Float[Array, "n p"]) -> Float[Array, "n n"]:
    """Form the orthogonal projection onto a column space.

    Parameters
    ----------
    x : array [n, p]
        Of any rank.

    Returns
    -------
    array [n, n]
        The projection.
    """
    return hat_matrix(x)


@kernel_settings()
def generalized_inverse(a: Float[Array, "m n"]) -> Float[Array, "n m"]:
    """Form the Moore-Penrose inverse.

    Parameters
    ----------
    a : array [m, n]
        Of any rank.

    Returns
    -------
    array [n, m]
        A G with AGA = A, and the one that gives the shortest solutions.
    """
    return jnp.linalg.pinv(a)


@kernel_settings()
def mean_matrix(n: int) -> Float[Array, "n n"]:
    """Form J / n, which replaces each value by the mean.

    Parameters
    ----------
    n : int
        The side.

    Returns
    -------
    array [n, n]
        A projection.
    """
    return jnp.full((n, n), 1 / n)


@kernel_settings()
def centering_matrix(n: int) -> Float[Array, "n n"]:
    """Form I − J / n, which subtracts the mean.

    Parameters
    ----------
    n : int
        The side.

    Returns
    -------
    array [n, n]
        A projection.
    """
    return jnp.eye(n) - mean_matrix(n)


@kernel_settings()
def kronecker(*matrices: Array) -> Array:
    """Form a Kronecker product.

    Parameters
    ----------
    *matrices : array
        Its factors. The first one's index varies slowest.

    Returns
    -------
    array
        The product.
    """
    return functools.reduce(jnp.kron, matrices)


@kernel_settings()
def balanced_projection(sizes: Sequence[int], crossed: Sequence[int] = (), within: Sequence[int] = ()) -> Array:
    """Form the matrix of a term's sum of squares in a balanced layout. It averages over factors that are not named.

    Parameters
    ----------
    sizes : list of int
        Each factor's count of levels. The first varies slowest.
    crossed : list of int, optional
        The positions of the term's own factors, over which it centres.
    within : list of int, optional
        Those of the factors that it is nested in.

    Returns
    -------
    array [n, n]
        A projection, whose trace is the term's df.

    Examples
    --------
    >>> int(jnp.trace(balanced_projection([3, 4, 2], crossed=[1], within=[0])).round())
    9
    """
    makers = (centering_matrix if i in crossed else jnp.eye if i in within else mean_matrix for i in range(len(sizes)))
    return kronecker(*(make(size) for make, size in zip(makers, sizes, strict=True)))


@kernel_settings()
def quadratic_form_moments(
    a: Float[Array, "n n"], mean: Float[Array, " n"], cov: Float[Array, "n n"]
) -> tuple[Array, Array]:
    """Give the moments of y'Ay, for normal y.

    Parameters
    ----------
    a : array [n, n]
        The form's matrix.
    mean : array [n]
        That of y.
    cov : array [n, n]
        That of y.

    Returns
    -------
    tuple
        Its mean and its variance.
    """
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
    """Say whether y'Ay is χ², for normal y.

    Parameters
    ----------
    a : array [n, n]
        The form's matrix.
    mean : array [n]
        That of y.
    cov : array [n, n]
        That of y, which may be singular.

    Returns
    -------
    ChiSquare
        Whether it is, with its df and noncentrality.
    """
    a = (a + a.T) / 2
    product, pulled = a @ cov, a @ mean
    noncentrality, left = mean @ pulled, cov @ product
    size, reach = jnp.abs(cov).max(), jnp.abs(mean) @ jnp.abs(a) @ jnp.abs(mean)
    holds = _vanishes(left @ product - left, size) & _vanishes(pulled @ left - pulled @ cov, jnp.sqrt(size * reach))
    return ChiSquare(
        holds & _vanishes(pulled @ cov @ pulled - noncentrality, reach),
        jnp.round(jnp.trace(product)),
        noncentrality,
    )


class Cochran(NamedTuple):
    """`holds` if the forms are independent χ² variables that add up to y' cov⁻¹ y."""

    holds: Bool[Array, ""]
    complete: Bool[Array, ""]
    independent: Bool[Array, ""]
    forms: ChiSquare


@kernel_settings()
def cochran(matrices: Sequence[Array], mean: Array | None = None, cov: Array | None = None) -> Cochran:
    """Check Cochran's conditions for several forms y'Ay, for normal y.

    Parameters
    ----------
    matrices : list of array [n, n]
        The forms' matrices.
    mean : array [n], optional
        That of y; by default zero.
    cov : array [n, n], optional
        That of y; by default the identity.

    Returns
    -------
    Cochran
        Each condition, and whether all hold.
    """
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
    """Condition a normal vector on some of its entries.

    Parameters
    ----------
    mean : array [n]
        Of the whole vector.
    cov : array [n, n]
        Of the whole vector.
    given : list of int
        The positions that are known.
    values : array [k]
        Their values.

    Returns
    -------
    tuple
        The mean and the covariance of the other entries.
    """
    known = jnp.array(given, int)
    rest = jnp.delete(jnp.arange(len(mean)), known, assume_unique_indices=True)
    slope = cov[jnp.ix_(rest, known)] @ generalized_inverse(cov[jnp.ix_(known, known)])
    return mean[rest] + slope @ (values - mean[known]), cov[jnp.ix_(rest, rest)] - slope @ cov[jnp.ix_(known, rest)]
