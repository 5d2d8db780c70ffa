"""Ridge and principal components regression: both reweight the spectrum of X."""

from typing import Any

import jax

from ..algebra._arrays import namespace
from ..algebra._lapack import each_matrix
from ..algebra._types import Array, Float
from ._moments import Gram, Moments


def thin_svd(x: Float[Array, "n p"]) -> tuple[Array, Array, Array]:
    """U, d and V', `signed`. Runs on NumPy arrays too."""
    return signed(*x.__array_namespace__().linalg.svd(x, full_matrices=False))


def signed(u: Array, d: Array, vt: Array) -> tuple[Array, Array, Array]:
    """A singular value decomposition, with each row of V' signed so that its largest entry is positive."""
    xp = vt.__array_namespace__()
    sign = xp.sign(xp.take_along_axis(vt, xp.abs(vt).argmax(1)[:, None], axis=1))
    return u * sign.T, d, vt * sign


def spectral_gain(eigenvalues: Any, ridge: Any, components: Any) -> Any:
    """`[l, r]`: 1 / (eigenvalue + ridge) for the leading components, and zero for the rest.

    `eigenvalues` fall, and are zero where X does not vary. Runs on NumPy arrays too.
    """
    xp = eigenvalues.__array_namespace__()
    used = (eigenvalues > 0) & (xp.arange(len(eigenvalues)) < components[:, None])
    return used / xp.where(used, eigenvalues + ridge[:, None], 1)


def spectral_paths(moments: Moments, ridge: Float[Array, "f l"], components: Array) -> Float[Array, "f l p"]:
    """The coefficients of each fold, from the smaller of its two cross-product matrices. A `Gram` may be NumPy's."""
    xp = namespace(ridge)

    def solve(matrix: Array, right: Array, ridge: Array) -> Array:
        values, vectors = xp.linalg.eigh(matrix)
        values, vectors = values[::-1], vectors[:, ::-1]
        values = xp.where(values > 4 * len(values) * xp.finfo(values.dtype).eps * values[0], values, 0)
        return (spectral_gain(values, ridge, components) * (right @ vectors)) @ vectors.T

    if isinstance(moments, Gram):
        return each_matrix(solve, moments.gram, moments.cross, ridge)

    def outer(fold: Any) -> Array:
        (images,) = jax.tree.map(lambda leaf: leaf[None], fold)._replace(x=moments.x).images()
        return images.T @ images

    # A fold at a time, so that only one transformed X exists at once.
    kernels = jax.lax.map(outer, moments._replace(x=None))
    return moments.correlate(each_matrix(solve, kernels, moments.y, ridge))
