"""Least squares by QR, with aliased columns decided in the order given, as R decides them.

`triangle` and `solve_kept` also run on NumPy arrays, which spares a small model their compilation.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float

from ._settings import kernel_settings
from ._types import Array

# A column is aliased when earlier ones leave less than this share of its length. R's 1e-7 would drop
# a column of NIST's Filip, which has full rank.
RANK_TOLERANCE = 1e-8


class LeastSquares(NamedTuple):
    """A least-squares fit. Columns that are not kept have zeros in `coef` and `root`."""

    coef: Float[Array, " p"]
    root: Float[Array, "p p"]  # R⁻¹, so that (X'X)⁻¹ = root root'
    rss: Float[Array, ""]
    kept: Bool[Array, " p"]


def triangle(rows: Float[Array, "n m"]) -> Float[Array, "m m"]:
    """The square R of `rows` = QR. Stacking an earlier R above new rows updates it."""
    (n, m), xp = rows.shape, rows.__array_namespace__()
    return xp.linalg.qr(xp.pad(rows, ((0, m - n), (0, 0))) if n < m else rows, mode="r")


def rank_floor(x: Float[Array, "n p"]) -> Float[Array, " p"]:
    """The length below which what is left of each column counts as nothing."""
    return max(RANK_TOLERANCE, 100 * jnp.finfo(x.dtype).eps) * jnp.linalg.norm(x, axis=0)


def ordered_basis(x: Float[Array, "n p"], floor: Float[Array, " p"]) -> Float[Array, "n p"]:
    """Gram-Schmidt in column order. A column that adds less than its `floor` comes back as zeros."""
    x, floor = jnp.asarray(x), jnp.asarray(floor)

    def add(j: Array, basis: Array) -> Array:
        rest = x[:, j] - (basis @ x[:, j]) @ basis
        rest = rest - (basis @ rest) @ basis
        length = jnp.sqrt(jnp.maximum(rest @ rest, jnp.finfo(x.dtype).tiny))
        return basis.at[j].set(jnp.where(length > floor[j] + jnp.finfo(x.dtype).tiny ** 0.4, rest / length, 0.0))

    return lax.fori_loop(0, x.shape[1], add, jnp.zeros_like(x.T)).T


def solve_kept(r: Float[Array, "m p+1"], kept: Bool[Array, " p"]) -> LeastSquares:
    """Regress the last column of `r` on the `kept` others, which must be independent."""
    p, xp = len(kept), r.__array_namespace__()
    placeholders = xp.eye(p, p + 1, dtype=r.dtype) * ~kept[:, None]
    reduced = triangle(xp.concatenate([r * xp.append(kept, True), placeholders]))
    right = xp.concatenate([xp.eye(p, dtype=r.dtype), reduced[:p, p:]], axis=1)
    solved = xp.linalg.solve(reduced[:p, :p], right) * kept[:, None]
    return LeastSquares(solved[:, p], solved[:, :p] * kept, reduced[p, p] ** 2, kept)


def solve_triangle(r: Float[Array, "m p+1"], floor: Float[Array, " p"]) -> LeastSquares:
    """Regress the last column of `r` on those others that add more than their `floor`."""
    return solve_kept(r, (ordered_basis(lax.stop_gradient(r[:, :-1]), lax.stop_gradient(floor)) != 0).any(0))


@kernel_settings()
def least_squares(
    x: Float[Array, "n p"], y: Float[Array, " n"], weights: Float[Array, " n"] | None = None
) -> LeastSquares:
    """Minimise Σ w (y − Xβ)². A column that depends on earlier ones is left out.

    >>> fit = least_squares(jnp.array([[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]]), jnp.array([1.0, 3.0, 5.5]))
    >>> [round(float(value), 3) for value in fit.coef]
    [0.917, 2.25]
    """
    rows = jnp.column_stack([x, y])
    r = triangle(rows if weights is None else rows * jnp.sqrt(weights)[:, None])
    return solve_triangle(r, rank_floor(r[:, :-1]))


@kernel_settings()
def leverages(x: Float[Array, "n p"]) -> Float[Array, " n"]:
    """The diagonal of the hat matrix, without forming it."""
    return (ordered_basis(x, rank_floor(x)) ** 2).sum(1)


@kernel_settings()
def hat_matrix(x: Float[Array, "n p"]) -> Float[Array, "n n"]:
    """The orthogonal projection onto the columns of `x`, whatever their rank."""
    basis = ordered_basis(x, rank_floor(x))
    return basis @ basis.T
