"""The lanes of a generalised model: its responses, drawn or given, laid out for the criterion."""

from typing import Any, NamedTuple

from ..algebra._arrays import items_first, namespace
from ..algebra._types import Array, Float, Int
from ..mixed._prediction import Predicted, RowLoadings, predict
from ..optimise._lanes import second_derivatives
from ..sampling._rows import RowSource, SparseMatrix
from ._criterion import (
    LaplaceDesign,
    LaplaceResponse,
    discrepancies,
    expected_information,
    laplace_criterion,
    working_sums,
)
from ._density import exponential
from ._draws import FamilyRows


def laid_out(
    design: LaplaceDesign, y: Float[Array, "l r b"], weights: Array | None, trials: Array | None
) -> tuple[LaplaceResponse, Float[Array, " b"]]:
    """The criterion's data, and the sum of the log density's constants. On NumPy arrays too."""
    family, own = design.family, design.weights if weights is None else weights
    constants = (own * family.constant(y, trials)).sum((0, 1))
    completion = 2 * (own * exponential(family).saturated(y, 1.0)).sum((0, 1)) if design.by_deviance else -2 * constants
    dtype = design.base.dtype  # responses are drawn in doubles, so that both precisions have the same
    modes = namespace(y).zeros((design.effects, y.shape[-1]), dtype)
    return LaplaceResponse(y.astype(dtype), weights, completion.astype(dtype), modes), constants


class Counted(NamedTuple):
    """Items that bring their own responses, and how often each row counts: `[b, n]`, in `padded_rows`."""

    y: Array
    counts: Array


class Copied(Counted):
    """The same, where the counts are of whole clusters, whose copies have random effects of their own."""


class LaidOut(NamedTuple):
    """A source of lanes. Without a source of `rows`, the items are `Counted`."""

    rows: RowSource | None
    row: Int[Array, "l r"]  # the row of the data in each place
    trials: Float[Array, "l r 1"] | None

    def data(self, design: LaplaceDesign, items: Any) -> tuple[LaplaceResponse, Array]:
        if self.rows is not None:
            return laid_out(design, self.rows.responses(items)[self.row], None, self.trials)
        y, counts = items
        response, constants = laid_out(design, y.T[self.row], design.weights * counts.T[self.row], self.trials)
        if isinstance(items, Copied):
            response = response._replace(weights=None, copies=counts.T[self.row] * (design.weights > 0))
        return response, constants


def information_at(shared: tuple[LaidOut, LaplaceDesign], items: tuple[Any, Array, Array]) -> Float[Array, "b d d"]:
    """At each item's optimum and modes: half the Hessian; or where `glm` uses scoring, the expected information."""
    (source, design), (inputs, x, u) = shared, items
    response, _ = source.data(design, inputs)
    if design.crossing is None and design.family.is_exponential:
        return items_first(expected_information(x.T, design, response))
    _, hessian, _ = second_derivatives(laplace_criterion, x.T, design, response._replace(u=u.T))
    return items_first(hessian / 2)


def discrepancies_at(shared: tuple[LaidOut, LaplaceDesign], items: tuple[Any, Array, Array]) -> Float[Array, "b 3"]:
    """The `discrepancies` at each item's optimum and modes."""
    (source, design), (inputs, x, u) = shared, items
    return discrepancies(x.T, design, source.data(design, inputs)[0]._replace(u=u.T)).T


def prediction_errors_at(
    shared: tuple[FamilyRows, LaplaceDesign, Predicted, SparseMatrix], items: tuple[Array, Array, Array]
) -> tuple[Array, Array]:
    """At each replicate's optimum and modes: the errors `[b, n]` in the rows' random parts, and the variances of η's.

    The matrix takes the standard normals that a replicate drew to the true random parts.
    """
    (drawn, design, rows, truth), (numbers, x, u) = shared, items
    crossing = design.crossing
    assert crossing is not None
    roots = crossing.roots(x.T[: crossing.variances])
    errors = (RowLoadings.of(rows, roots).seen * u.T[rows.unknowns]).sum(0) - truth @ drawn.standard_effects(numbers)
    return errors.T, predict(crossing, roots, working_sums(x.T, design, u.T), rows)[1].T
