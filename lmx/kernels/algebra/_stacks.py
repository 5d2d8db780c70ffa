"""Algebra on stacks of matrices, with the matrix axes first and the batch axes last.

With the batch innermost, small matrices vectorise across the batch and LAPACK stays out of the hot
loop. Large matrices still go to LAPACK. All but `schur` run on NumPy arrays too.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ._arrays import computed_once, contract, namespace, on_host
from ._lapack import never_batched
from ._settings import kernel_settings
from ._types import Array, Float

_LARGEST_WRITTEN_OUT = 2
_LARGEST_SWEPT = 32
_LARGEST_LEAF = 160
_Pair = tuple[Array, Array]


def transpose(a: Float[Array, "i j *batch"]) -> Float[Array, "j i *batch"]:
    """Swap the two matrix axes."""
    return a if a.shape[:2] == (1, 1) else a.swapaxes(0, 1)


def identity_like(a: Float[Array, "k k *batch"]) -> Array:
    """An identity matrix that broadcasts against the stack `a`."""
    shape = a.shape[:2] + (1,) * (a.ndim - 2)
    if on_host(a) or len(a) <= _LARGEST_SWEPT:
        return np.eye(len(a), dtype=a.dtype).reshape(shape)
    return (lax.broadcasted_iota(int, shape, 0) == lax.broadcasted_iota(int, shape, 1)).astype(a.dtype)


def matmul(a: Float[Array, "i j *batch"], b: Float[Array, "j k *batch"]) -> Float[Array, "i k *batch"]:
    """Matrix products, broadcasting over the batch axes."""
    if a.shape[1] > _LARGEST_SWEPT:
        return contract("ij...,jk...->ik...", a, b)
    if a.shape[1] == len(b) == 1:  # most terms are scalar, and a sum of one would still be traced and compiled
        return a * b
    return (a[:, :, None] * b[None]).sum(1)


def matvec(a: Float[Array, "i j *batch"], v: Float[Array, " j *batch"]) -> Float[Array, " i *batch"]:
    """Matrix-vector products, broadcasting over the batch axes."""
    if a.shape[1] == len(v) == 1:
        return a.squeeze(1) * v
    return (a * v[None]).sum(1)


def invert(a: Float[Array, "k k *batch"]) -> _Pair:
    """The inverses and log-determinants of positive definite matrices."""
    if not on_host(a):
        return _invert(a)
    if len(a) <= _LARGEST_WRITTEN_OUT:
        return _invert_written_out(a)
    stack = np.moveaxis(a, (0, 1), (-2, -1))
    return np.moveaxis(np.linalg.inv(stack), (-2, -1), (0, 1)), np.linalg.slogdet(stack).logabsdet


@jax.custom_jvp
def _invert(a: Array) -> _Pair:
    if len(a) <= _LARGEST_WRITTEN_OUT:
        return _invert_written_out(a)
    return _invert_by_sweeps(a) if len(a) <= _LARGEST_SWEPT else _invert_by_cholesky(a)


def _invert_written_out(a: Array) -> _Pair:
    xp = namespace(a)
    if len(a) == 1:
        return 1 / a, xp.log(a[0, 0])
    determinant = a[0, 0] * a[1, 1] - a[0, 1] * a[1, 0]
    sign = 2 * identity_like(a) - 1
    return sign * a[::-1, ::-1] / determinant, xp.log(determinant)


@_invert.defjvp
@kernel_settings()
def _invert_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[_Pair, _Pair]:
    inverse, logdet = invert(*primals)
    (da,) = tangents
    return (inverse, logdet), (-matmul(matmul(inverse, da), inverse), (inverse * da).sum((0, 1)))


def _invert_by_sweeps(a: Array) -> _Pair:
    """Cholesky's pivots, in a loop whose program does not grow with the matrix."""
    size = a.shape[0]
    index = jnp.arange(size).reshape((size,) + (1,) * (a.ndim - 2))

    def sweep(j: Array, state: _Pair) -> _Pair:
        a, logdet = state
        row = lax.dynamic_index_in_dim(a, j, 0, keepdims=False)
        pivot = lax.dynamic_index_in_dim(row, j, 0, keepdims=False)
        at = index == j
        row = jnp.where(at, -1.0, row)
        return jnp.where(at[:, None] | at[None], 0.0, a) - row[:, None] * (row / pivot)[None], logdet + jnp.log(pivot)

    swept, logdet = lax.fori_loop(0, size, sweep, (a, jnp.zeros_like(a[0, 0])))
    return -swept, logdet


def _invert_by_cholesky(a: Array) -> _Pair:
    inverse, logdet = _invert_matrices(jnp.moveaxis(a, (0, 1), (-2, -1)))
    return jnp.moveaxis(inverse, (-2, -1), (0, 1)), logdet


@never_batched
def _invert_matrices(a: Float[Array, "k k"]) -> _Pair:
    root, logdet = _inverse_root(a)
    return _root_squared(root), logdet


def _inverse_root(a: Array) -> _Pair:
    """L⁻¹ for a = LL', and log det a. Halving turns most of the work into matrix products, which run fastest."""
    if a.shape[-1] <= _LARGEST_LEAF:
        lower = lax.linalg.cholesky(a, symmetrize_input=False)
        eye = jnp.broadcast_to(jnp.eye(a.shape[-1], dtype=a.dtype), a.shape)
        logdet = 2 * jnp.log((lower * eye).sum(-1)).sum(-1)  # `jnp.diagonal` cannot be interpreted
        return lax.linalg.triangular_solve(lower, eye, left_side=True, lower=True), logdet
    half = a.shape[-1] // 2
    first, logdet = _inverse_root(a[..., :half, :half])
    upper = first @ a[..., :half, half:]
    second, rest = _inverse_root(a[..., half:, half:] - upper.mT @ upper)
    return jnp.block([[first, jnp.zeros_like(upper)], [-second @ (upper.mT @ first), second]]), logdet + rest


def _root_squared(root: Array) -> Array:
    """root' root, skipping the zeros and the symmetric half."""
    if root.shape[-1] <= 2 * _LARGEST_LEAF:
        return computed_once(root.mT) @ root
    half = root.shape[-1] // 2
    first, below, second = root[..., :half, :half], root[..., half:, :half], root[..., half:, half:]
    corner = second.mT @ below
    return jnp.block([[_root_squared(first) + below.mT @ below, corner.mT], [corner, _root_squared(second)]])


@jax.custom_jvp
def inverse_root(a: Float[Array, "k k *batch"]) -> _Pair:
    """L⁻¹ for a = LL', and log det a."""
    if len(a) > _LARGEST_SWEPT:
        root, logdet = never_batched(_inverse_root)(jnp.moveaxis(a, (0, 1), (-2, -1)))
        return jnp.moveaxis(root, (-2, -1), (0, 1)), logdet
    index = jnp.arange(len(a)).reshape((len(a),) + (1,) * (a.ndim - 1))

    def eliminate(j: Array, state: _Pair) -> _Pair:
        both, logdet = state
        row = lax.dynamic_index_in_dim(both, j, 0)
        column, pivot = (lax.dynamic_index_in_dim(each, j, 1) for each in (both, row))
        reduced = both - jnp.where(index > j, column / pivot, 0.0) * row
        return jnp.where(index == j, row * lax.rsqrt(pivot), reduced), logdet + jnp.log(pivot[0, 0])

    start = jnp.concatenate([a, identity_like(a) + jnp.zeros_like(a)], axis=1), jnp.zeros_like(a[0, 0])
    both, logdet = lax.fori_loop(0, len(a), eliminate, start)
    return both[:, len(a) :], logdet


@inverse_root.defjvp
@kernel_settings()
def _inverse_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[_Pair, _Pair]:
    root, logdet = inverse_root(*primals)
    change, identity = matmul(matmul(root, *tangents), transpose(root)), identity_like(root)
    lower_half = jnp.cumsum(identity, axis=0) - identity / 2
    return (root, logdet), (-matmul(change * lower_half, root), (change * identity).sum((0, 1)))


@jax.custom_jvp
def schur(a: Float[Array, "k k *batch"], b: Float[Array, "k r *batch"]) -> _Pair:
    """`b' a⁻¹ b` and `log det a`. Its gradient needs no product of two matrices as large as `a`."""
    inverse, logdet = invert(a)
    return matmul(transpose(b), matmul(inverse, b)), logdet


@schur.defjvp
@kernel_settings()
def _schur_jvp(primals: _Pair, tangents: _Pair) -> tuple[_Pair, _Pair]:
    (a, b), (da, db) = primals, tangents
    inverse, logdet = invert(a)
    solved = matmul(inverse, b)
    half = matmul(transpose(solved), db - matmul(da, solved) / 2)
    return (matmul(transpose(b), solved), logdet), (half + transpose(half), (inverse * da).sum((0, 1)))
