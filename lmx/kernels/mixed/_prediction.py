"""The variance of the error in a mixed model's predictions, and its derivatives, which give their df."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from ..algebra._arrays import in_both_modes
from ..algebra._stacks import invert
from ..algebra._types import Array
from ._fronts import selected_inverse
from ._sparse import RowsDesign, SummedDesign, whitened_sums


class Predicted(NamedTuple):
    """Some rows. Each has a term for each effect of each factor."""

    fixed: Float[Array, "n p"]
    z: tuple[Float[Array, "k n"], ...]  # whitened
    unknowns: Int[Array, "terms n"]
    is_new: Float[Array, "terms n"]  # 1 where the group is one that the fit has not seen
    # Where each pair of terms is among the cells of the inverse. These are followed by its columns `apart`.
    cells: Int[Array, "terms terms n"]
    apart: Int[Array, " c"]


def _variances(x: Float[Array, "d 1"], design: SummedDesign | RowsDesign, response: Any, rows: Predicted) -> Array:
    crossing = design.crossing
    sums = response.joined(design.sums) if isinstance(design, SummedDesign) else whitened_sums(x, design, response)[0]
    roots = crossing.roots(x[: crossing.variances])
    steps, _ = crossing.factorise(roots, sums.blocks)
    onto, units = crossing.scaled(roots, sums.onto)[:, :-1], 1.0 * (jnp.arange(crossing.size)[:, None] == rows.apart)
    solved = crossing.solve(steps, jnp.concatenate([onto, units[..., None]], axis=1))[..., 0]
    pulls, columns = jnp.split(solved, [onto.shape[1]], axis=1)
    unscaled, _ = invert(sums.gram[:-1, :-1] - (onto[..., 0].T @ pulls)[..., None])

    weights = jnp.concatenate([root[..., 0, 0].T @ z for root, z in zip(roots, rows.z, strict=True)])
    seen = weights * (1 - rows.is_new)
    inverse = jnp.concatenate([selected_inverse(steps)[:, 0], columns.ravel()])
    of_effects = (seen[:, None] * seen * inverse[rows.cells]).sum((0, 1)) + (rows.is_new * weights**2).sum(0)
    on_fixed = rows.fixed - (seen[..., None] * pulls[rows.unknowns]).sum(0)
    return of_effects + (on_fixed @ unscaled[..., 0] * on_fixed).sum(1)


def prediction_variances(
    x: Float[Array, "d 1"], direction: Float[Array, "d 1"], design: Any, response: Any, rows: Predicted
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """They are relative to σ². Their slopes are along the `direction`."""
    variances = functools.partial(_variances, design=design, response=response, rows=rows)
    return jax.jvp(functools.partial(in_both_modes, variances), (x,), (direction,))
