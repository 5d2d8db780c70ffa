"""Least squares by QR, with aliased columns decided in the order given, as R decides them.

The private functions also run on NumPy arrays, which spares a small model their compilation.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..algebra._arrays import namespace, on_host, repeat, with_row
from ..algebra._lapack import each_matrix
from ..algebra._settings import kernel_settings
from ..algebra._shapes import require_shape
from ..algebra._types import Array, Bool, Float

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
    xp = namespace(rows)
    n, m = rows.shape
    return xp.linalg.qr(xp.pad(rows, ((0, m - n), (0, 0))) if n < m else rows, mode="r")


def rank_floor(x: Float[Array, "n p"]) -> Float[Array, " p"]:
    """The length below which what is left of each column counts as nothing."""
    return max(RANK_TOLERANCE, 100 * float(np.finfo(x.dtype).eps)) * namespace(x).linalg.norm(x, axis=0)


def ordered_basis(x: Float[Array, "n p"], floor: Float[Array, " p"]) -> Float[Array, "n p"]:
    """Gram-Schmidt in column order. A column that adds less than its `floor` comes back as zeros."""
    xp = namespace(x)
    tiny = float(np.finfo(x.dtype).tiny)

    def add(j: Array, basis: Array) -> Array:
        rest = x[:, j] - (basis @ x[:, j]) @ basis
        rest = rest - (basis @ rest) @ basis
        length = xp.sqrt(xp.maximum(rest @ rest, tiny))
        return with_row(basis, j, xp.where(length > floor[j] + tiny**0.4, rest / length, 0.0))

    return repeat(x.shape[1], add, xp.zeros(x.shape[::-1], x.dtype)).T


def solve_kept(r: Float[Array, "m p+1"], kept: Bool[Array, " p"]) -> LeastSquares:
    """Regress the last column of `r` on the `kept` others, which must be independent."""
    xp, p = namespace(r), len(kept)
    placeholders = xp.eye(p, p + 1, dtype=r.dtype) * ~kept[:, None]
    reduced = triangle(xp.concatenate([r * xp.append(kept, True), placeholders]))
    right = xp.concatenate([xp.eye(p, dtype=r.dtype), reduced[:p, p:]], axis=1)
    solved = xp.linalg.solve(reduced[:p, :p], right) * kept[:, None]
    return LeastSquares(solved[:, p], solved[:, :p] * kept, reduced[p, p] ** 2, kept)


def independent_columns(r: Float[Array, "m p"], floor: Float[Array, " p"]) -> Bool[Array, " p"]:
    """Which columns of a triangle add more than their `floor` to those before them."""
    if not on_host(r):
        return (ordered_basis(lax.stop_gradient(r), lax.stop_gradient(floor)) != 0).any(0)
    kept = np.abs(np.diag(r)) > floor
    # Past an aliased column, the diagonal no longer shows what each column adds.
    return kept if kept.all() else (ordered_basis(r, floor) != 0).any(0)


def solve_rows(rows: Float[Array, "n p+1"]) -> LeastSquares:
    """Regress the last column on the others."""
    r = triangle(rows)
    return solve_kept(r, independent_columns(r[:, :-1], rank_floor(r[:, :-1])))


def solve_each(shared: tuple[()], stack: Float[Array, "f n p+1"]) -> LeastSquares:
    """`solve_rows` for each matrix."""
    return each_matrix(solve_rows, stack)


def score_subsets(r: Float[Array, "m p+1"], masks: Bool[Array, "b p"]) -> tuple[Array, Array]:
    """The residual sum of squares and the rank, when the last column is regressed on each subset of the others."""
    xp = namespace(r, masks)

    def score(mask: Array) -> tuple[Array, Array]:
        # The host can drop columns, where a compiled program must keep its shapes.
        used = xp.append(mask, True)
        fit = solve_rows(r[:, used] if on_host(r, mask) else r * used)
        return fit.rss, fit.kept.sum()

    return each_matrix(score, masks)


@kernel_settings()
def least_squares(
    x: Float[Array, "n p"], y: Float[Array, " n"], weights: Float[Array, " n"] | None = None
) -> LeastSquares:
    """Minimise Σ w (y − Xβ)².

    Parameters
    ----------
    x : array [n, p]
        A column that depends on earlier ones is left out.
    y : array [n]
        The response.
    weights : array [n], optional
        By default ones.

    Returns
    -------
    LeastSquares
        The coefficients, the root of their unscaled covariance, and the RSS.

    Examples
    --------
    >>> fit = least_squares(jnp.array([[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]]), jnp.array([1.0, 3.0, 5.5]))
    >>> [round(float(value), 3) for value in fit.coef]
    [0.917, 2.25]
    """
    require_shape("y", y, len(x))
    require_shape("weights", y if weights is None else weights, len(x))
    rows = jnp.column_stack([x, y])
    return solve_rows(rows if weights is None else rows * jnp.sqrt(weights)[:, None])


def _hat_root(x: Array, is_root: bool) -> Array:
    if is_root:
        return x
    x = jnp.asarray(x)
    return ordered_basis(x, rank_floor(x))


@kernel_settings()
def leverages(x: Float[Array, "n p"], *, is_root: bool = False) -> Float[Array, " n"]:
    """Give the diagonal of the hat matrix, without forming it.

    Parameters
    ----------
    x : array [n, p]
        Of any rank.
    is_root : bool
        As for `hat_matrix`.

    Returns
    -------
    array [n]
        The leverages.
    """
    root = _hat_root(x, is_root)
    return namespace(root).einsum("ij,ij->i", root, root)


@kernel_settings()
def hat_matrix(x: Float[Array, "n p"], *, is_root: bool = False) -> Float[Array, "n n"]:
    """Form the orthogonal projection onto some columns.

    Parameters
    ----------
    x : array [n, p]
        Of any rank.
    is_root : bool
        Says that the hat matrix is x x' already, as for orthonormal columns. A NumPy `x` then stays one.

    Returns
    -------
    array [n, n]
        The hat matrix.
    """
    root = _hat_root(x, is_root)
    return root @ root.T
