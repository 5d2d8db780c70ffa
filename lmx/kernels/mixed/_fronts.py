"""Factorise a sparse positive definite matrix in a few stages, each a stack of small dense problems.

A *front* is some unknowns, its k pivots, with the m later unknowns that they touch, its border. The f fronts
of a stage do not touch each other, so they are eliminated together. The matrix is a flat array of *cells*:
each stage's pivots `[k, k, f]` and border `[k, m, f]` in turn. Cells and unknowns both end with a spare one,
which takes what padding sends. All of this runs on NumPy arrays too.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax

from ..algebra._arrays import add_at, contract, namespace, read_part, take
from ..algebra._stacks import identity_like, inverse_root, invert, matmul, transpose
from ..algebra._types import Array, Float, Int


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stage:
    """The border counts from the first unknown after this stage. All fronts may share one."""

    border: Int[Array, " m #f"]
    target: Int[Array, "m m #f"]  # the cell of each pair in the border; the spare one if its mirror image has it
    k: int = field(metadata={"static": True})
    fronts: int = field(metadata={"static": True})

    @property
    def is_shared(self) -> bool:
        """Whether the fronts' updates add up in one matrix product."""
        return self.border.shape[1] == 1

    def onto_border(self, left: Float[Array, "k m f b"], right: Float[Array, "k c f b"]) -> Float[Array, "m c #f b"]:
        """left' right, summed over fronts that share their border."""
        if self.is_shared and left.shape[-1] == right.shape[-1] and right.shape[1] > 1:
            return contract("aifb,ajfb->ijb", left, right)[:, :, None]
        product = matmul(transpose(left), right)
        return product.sum(2, keepdims=True) if self.is_shared else product


class Eliminated(NamedTuple):
    """One stage, once the earlier ones are gone."""

    stage: Stage
    inverse: Float[Array, "k k f b"]  # of the pivots
    gain: Float[Array, "k m f b"]  # that inverse times the border


def _counted_inverse(pivots: Float[Array, "k k f b"], counts: Float[Array, "k f b"]) -> tuple[Array, Array]:
    """`invert`, with each of Cholesky's pivots in the determinant as often as its unknown counts."""
    root, _ = inverse_root(pivots)
    diagonal = (root * identity_like(root)).sum(1)
    return matmul(transpose(root), root), -2 * (counts * namespace(root).log(diagonal)).sum(0)


def factorise(
    stages: tuple[Stage, ...], cells: Float[Array, "cells b"], counts: Float[Array, "q b"] | None = None
) -> tuple[list[Eliminated], Float[Array, " b"]]:
    """The factorisation, and the log-determinant; with `counts`, that of so many copies of each independent block."""
    steps, logdet, lanes, end = [], 0.0, cells.shape[-1], 0
    for stage in stages:
        k, m, fronts = stage.k, len(stage.border), stage.fronts
        start, end = end, end + k * (k + m) * fronts
        own, cells = read_part(cells, start, end)
        pivots = own[: k * k * fronts].reshape(k, k, fronts, lanes)
        if counts is None:
            inverse, logdets = invert(pivots)
        else:
            inverse, logdets = _counted_inverse(pivots, counts[: k * fronts].reshape(k, fronts, -1))
            counts = counts[k * fronts :]
        border = own[k * k * fronts :].reshape(k, m, fronts, lanes)
        gain = matmul(inverse, border)
        if m:
            cells = add_at(cells, stage.target, -stage.onto_border(border, gain))
        steps.append(Eliminated(stage, inverse, gain))
        logdet = logdet + logdets.sum(0)
    return steps, logdet


def _forward(steps: list[Eliminated], right: Float[Array, "q c b"]) -> list[Float[Array, "k c f b"]]:
    """Each stage's right-hand sides, less what the earlier stages explain."""
    reduced = []
    for stage, _, gain in steps:
        size = stage.k * stage.fronts
        own, right = right[:size].reshape(stage.k, stage.fronts, *right.shape[1:]).swapaxes(1, 2), right[size:]
        if len(stage.border):
            right = add_at(right, stage.border, -stage.onto_border(gain, own).swapaxes(1, 2))
        reduced.append(own)
    return reduced


def solve(steps: list[Eliminated], right: Float[Array, "q c b"]) -> Float[Array, "q c b"]:
    """A⁻¹ right."""
    xp = namespace(right, steps[0].inverse)
    solution = xp.zeros_like(right[sum(step.stage.k * step.stage.fronts for step in steps) :])
    for (stage, inverse, gain), own in zip(reversed(steps), reversed(_forward(steps, right)), strict=True):
        own = matmul(inverse, own)
        if len(stage.border):
            own = own - matmul(gain, take(solution, stage.border).swapaxes(1, 2))
        solution = xp.concatenate([own.swapaxes(1, 2).reshape(-1, *right.shape[1:]), solution])
    return solution


def explained(steps: list[Eliminated], right: Float[Array, "q c b"]) -> Float[Array, "c c b"]:
    """right' A⁻¹ right."""
    pairs = zip(steps, _forward(steps, right), strict=True)
    return sum(contract("aifb,ajfb->ijb", own, matmul(step.inverse, own)) for step, own in pairs)


def selected_inverse(steps: list[Eliminated]) -> Float[Array, "cells b"]:
    """The entries of A⁻¹ that have a cell, by Takahashi's recurrence."""
    xp, lanes = namespace(steps[0].inverse), steps[0].inverse.shape[-1]
    end = spare = sum(inverse.size + gain.size for _, inverse, gain in steps) // lanes
    cells = xp.zeros((spare + 1, lanes))
    for stage, inverse, gain in reversed(steps):
        among = take(cells, stage.target)
        among = xp.where((stage.target == spare)[..., None], transpose(among), among)
        border = -matmul(gain, among)
        pivots = inverse - matmul(border, transpose(gain))
        own = xp.concatenate([pivots.reshape(-1, lanes), border.reshape(-1, lanes)])
        cells = xp.concatenate([cells[: end - len(own)], own, cells[end:]])  # `with_row` cannot be interpreted
        end -= len(own)
    return cells
