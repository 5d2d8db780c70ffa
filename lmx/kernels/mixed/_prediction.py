"""The errors in a mixed model's predictions: their variances, whose derivatives give their df, and their draws."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..algebra._arrays import in_both_modes
from ..algebra._stacks import invert, matvec, transpose
from ..algebra._types import Array, Float, Int
from ..sampling._rows import SparseMatrix
from ._crossing import Crossing
from ._fronts import selected_inverse
from ._sparse import RowsDesign, SummedDesign, Sums, whitened_sums


class Predicted(NamedTuple):
    """Some rows. Each has a term for each effect of each factor."""

    fixed: Float[Array, "n p"]
    z: tuple[Float[Array, "k n"], ...]  # whitened
    unknowns: Int[Array, "terms n"]
    is_new: Float[Array, "terms n"]  # 1 where the group is one that the fit has not seen
    # Where each pair of terms is among the cells of the inverse. These are followed by its columns `apart`.
    cells: Int[Array, "terms terms n"]
    apart: Int[Array, " c"]


class RowLoadings(NamedTuple):
    """What each row takes of the spherical effects."""

    seen: Float[Array, "terms n b"]
    new: Float[Array, "terms n b"]

    @classmethod
    def of(cls, rows: Predicted, roots: list[Array]) -> "RowLoadings":
        weights = jnp.concatenate(
            [matvec(transpose(root), z[..., None]) for root, z in zip(roots, rows.z, strict=True)]
        )
        return cls(weights * (1 - rows.is_new[..., None]), weights * rows.is_new[..., None])


def predict(crossing: Crossing, roots: list[Array], sums: Sums, rows: Predicted) -> tuple[Array, Array]:
    """The means `[n, b]` from Henderson's equations, and the variances of their errors over σ²."""
    steps, _ = crossing.factorise(roots, sums.blocks)
    onto, units = crossing.scaled(roots, sums.onto), 1.0 * (jnp.arange(crossing.size)[:, None] == rows.apart)
    columns, lanes = onto.shape[1:]
    units = jnp.broadcast_to(units[..., None], (*units.shape, lanes))
    pulls, apart = jnp.split(crossing.solve(steps, jnp.concatenate([onto, units], axis=1)), [columns], axis=1)
    left = sums.gram - (onto[:, :, None] * pulls[:, None]).sum(0)
    unscaled, _ = invert(left[:-1, :-1])

    seen, new = RowLoadings.of(rows, roots)
    inverse = jnp.concatenate([selected_inverse(steps), apart.reshape(-1, lanes)])
    of_effects = (seen[:, None] * seen * inverse[rows.cells]).sum((0, 1)) + (new * new).sum(0)
    by_groups = (seen[:, :, None] * pulls[rows.unknowns]).sum(0)
    on_fixed = rows.fixed[..., None] - by_groups[:, :-1]
    means = by_groups[:, -1] + (on_fixed * matvec(unscaled, left[:-1, -1])).sum(1)
    return means, of_effects + (on_fixed * (on_fixed[:, None] * unscaled).sum(2)).sum(1)


def _predictions(x: Array, design: SummedDesign | RowsDesign, response: Any, rows: Predicted) -> tuple[Array, Array]:
    sums = response.joined(design.sums) if isinstance(design, SummedDesign) else whitened_sums(x, design, response)[0]
    return predict(design.crossing, design.crossing.roots(x[: design.crossing.variances]), sums, rows)


def prediction_errors(shared: tuple[Any, Any, Predicted, SparseMatrix], items: tuple[Array, Array]) -> Any:
    """For replicates' numbers and optima: the errors `[b, n]`, and their variances over σ².

    The matrix takes the standard normals that a replicate drew to the rows' true random parts.
    """
    (source, design, rows, truth), (numbers, x) = shared, items
    response, units = source.data(design, numbers)
    means, variances = _predictions(x.T, design, response, rows)
    errors = rows.fixed @ units.origin + units.scale * means - truth @ source.rows.standard_effects(numbers)
    return errors.T, variances.T


def prediction_variances(
    x: Float[Array, "d 1"], direction: Float[Array, "d 1"], design: Any, response: Any, rows: Predicted
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """They are relative to σ². Their slopes are along the `direction`."""

    def variances(x: Array) -> Array:
        return _predictions(x, design, response, rows)[1][:, 0]

    return jax.jvp(functools.partial(in_both_modes, variances), (x,), (direction,))
