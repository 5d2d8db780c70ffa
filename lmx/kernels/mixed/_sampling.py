"""Draw a mixed model's sufficient statistics directly, at a cost that does not grow with the rows."""

import math
from typing import NamedTuple

import jax
import numpy as np

from ..algebra._arrays import namespace
from ..algebra._stacks import matvec
from ..algebra._types import Array, Float, Int, UInt32
from ..sampling._random import to_chi_square, to_normal, uniforms
from ._dense import MixedDesign, MixedResponse


class Slots(NamedTuple):
    """The number of each random draw within its replicate. These are data, so padding changes no draw."""

    between: UInt32[Array, "k g"]
    within: UInt32[Array, " r"]
    effects: tuple[UInt32[Array, "k levels"], ...]
    chi_square: UInt32[Array, "slots c"]


class DrawnStatistics(NamedTuple):
    """A source of lanes: the `MixedResponse` when β = 0 and σ = 1. It runs on NumPy arrays too."""

    key: Array
    slots: Slots
    mean: Float[Array, "k g"]  # of Q'y, from the first factor's effects where they are held
    between_root: Float[Array, "k k g"]  # a root of the covariance of Q'y, given the other factors
    normal: Float[Array, "k g"]  # 1 where the noise is standard normal
    chi: Int[Array, "k g"]  # where it is a chi variable instead, its position in `df`; else 0
    df: Float[Array, " c"]  # first the residual's, then those of pooled groups
    effect_means: tuple[Float[Array, "k levels"], ...]  # for each factor after the first
    effect_roots: tuple[Float[Array, "k k"], ...]
    within_root: Float[Array, "r t"]  # F with F'F = the design's `within`
    within_used: Float[Array, " r"]  # 0 for a row of F that only pads its size

    @property
    def numbers(self) -> int:
        """How many random numbers a replicate takes."""
        return sum(slots.size for slots in jax.tree.leaves(self.slots))

    def data(self, design: MixedDesign, items: Array) -> tuple[MixedResponse, tuple[()]]:
        """The statistics of the replicates with these numbers."""
        xp = namespace(items)
        (noise, within, *standard), chi_square = self._draw(items)
        noise = noise * self.normal[..., None]
        within = within * self.within_used[:, None]
        if len(self.df) > 1:
            noise += xp.where(self.chi[..., None] > 0, xp.sqrt(chi_square)[self.chi], 0.0)
        between = self.mean[..., None] + matvec(self.between_root[..., None], noise)
        effects = [
            mean[..., None] + matvec(root[..., None, None], z)
            for mean, root, z in zip(self.effect_means, self.effect_roots, standard, strict=True)
        ]
        depth = len(design.parents)
        if enclosing := effects[:depth]:
            between += matvec(design.ancestors[..., None], _inherited(enclosing, design))
        if crossed := effects[depth:]:
            shared = xp.concatenate([effect.reshape(-1, len(items)) for effect in crossed])
            shared = xp.pad(shared, ((0, len(design.within) - len(shared)), (0, 0)))
            between += design.tail.times(shared, len(design.count))
            within += self.within_root @ shared
        squares = (within * within).sum(0) + chi_square[0]
        return MixedResponse(between, self.within_root.T @ within, squares), ()

    def _draw(self, items: Array) -> tuple[list[Array], Array]:
        """The standard normals, in the shapes of their slots, and the chi-squares. One call makes all uniforms."""
        xp = namespace(items)
        normal_slots = [self.slots.between, self.slots.within, *self.slots.effects]
        ends = np.cumsum([math.prod(slots.shape) for slots in normal_slots])
        flat = xp.concatenate([slots.ravel() for slots in (*normal_slots, self.slots.chi_square)])
        u = uniforms(self.key, items, flat, self.mean.dtype)
        pieces = xp.split(to_normal(u[: ends[-1]]), ends[:-1])
        normals = [piece.reshape(*slots.shape, len(items)) for piece, slots in zip(pieces, normal_slots, strict=True)]
        return normals, to_chi_square(u[ends[-1] :].reshape(*self.slots.chi_square.shape, -1), self.df[:, None])


def _inherited(enclosing: list[Array], design: MixedDesign) -> Float[Array, "a g b"]:
    """For each group of the first factor, the effects of all the groups that enclose it."""
    inherited = enclosing[-1][:0]
    for effects, parent in zip(reversed(enclosing), reversed(design.parents), strict=True):
        inherited = namespace(effects).concatenate([effects, inherited])[:, parent]
    return inherited
