"""Draw a mixed model's sufficient statistics directly, at a cost that does not grow with the rows."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Float, Int

from ._mixed import MixedDesign, MixedResponse
from ._random import CHI_SQUARE_SLOTS, to_chi_square, to_normal, uniforms
from ._stacks import matvec
from ._types import Array


class MixedSampler(NamedTuple):
    """The distribution of a `MixedResponse` when β = 0 and σ = 1."""

    mean: Float[Array, "k g"]  # of Q'y, from the first factor's effects where they are held
    spread: Float[Array, "k k g"]  # a root of the covariance of Q'y, given the other factors
    normal: Float[Array, "k g"]  # 1 where the noise is standard normal
    chi: Int[Array, "k g"]  # where it is a chi variable instead, its position in `df`; else 0
    df: Float[Array, " c"]  # first the residual's, then those of pooled groups
    effect_means: tuple[Float[Array, "k levels"], ...]  # for each factor after the first
    effect_roots: tuple[Float[Array, "k k"], ...]
    within_root: Float[Array, "r t"]  # F with F'F = the design's `within`


def draw_response(key: Array, replicates: Array, design: MixedDesign, sampler: MixedSampler) -> MixedResponse:
    """The statistics of the given replicates."""
    lanes, depth = len(replicates), len(design.parents)
    shapes = [sampler.mean.shape, sampler.within_root.shape[:1], *(mean.shape for mean in sampler.effect_means)]
    sizes = [shape[0] * (shape[1] if len(shape) > 1 else 1) for shape in shapes]
    u = uniforms(key, replicates, sum(sizes) + CHI_SQUARE_SLOTS * len(sampler.df), sampler.mean.dtype)
    pieces = jnp.split(to_normal(u[: sum(sizes)]), [sum(sizes[:i]) for i in range(1, len(sizes))])
    noise, within, *standard = (piece.reshape(*shape, lanes) for piece, shape in zip(pieces, shapes, strict=True))
    chi_square = to_chi_square(u[sum(sizes) :].reshape(CHI_SQUARE_SLOTS, -1, lanes), sampler.df[:, None])

    noise = noise * sampler.normal[..., None]
    if len(sampler.df) > 1:
        noise += jnp.where(sampler.chi[..., None] > 0, jnp.sqrt(chi_square)[sampler.chi], 0.0)
    between = sampler.mean[..., None] + matvec(sampler.spread[..., None], noise)
    effects = [
        mean[..., None] + matvec(root[..., None, None], z)
        for mean, root, z in zip(sampler.effect_means, sampler.effect_roots, standard, strict=True)
    ]
    if depth:
        inherited = effects[depth - 1][:0]
        for effect, parent in reversed(list(zip(effects[:depth], design.parents, strict=True))):
            inherited = jnp.concatenate([effect, inherited])[:, parent]
        between += matvec(design.ancestors[..., None], inherited)
    if effects[depth:]:
        shared = jnp.concatenate([effect.reshape(-1, lanes) for effect in effects[depth:]])
        shared = jnp.pad(shared, ((0, len(design.within) - len(shared)), (0, 0)))
        between += design.tail.times(shared, len(design.count))
        within += sampler.within_root @ shared
    return MixedResponse(between, sampler.within_root.T @ within, (within * within).sum(0) + chi_square[0])
