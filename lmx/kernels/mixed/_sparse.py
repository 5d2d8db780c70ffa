"""A linear mixed model's likelihood through the sparse elimination of `_crossing.py`.

It serves sparse crossings, whose rows are summed once; error structures, which whiten the rows anew at each
evaluation; and lanes that lack or repeat rows, which each have their own sums. The response is always the last column.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..algebra._arrays import namespace
from ..algebra._types import Array, Float
from ..gls._criterion import Copies, CountedRows, GlsDesign, Missing, idle_term, products_of, whiten
from ..gls._visits import Reordering
from ..linear._gaussian import CrossProducts, Estimates, Scoring, Units, profile_out, to_unit_size
from ..sampling._rows import DrawnRows, RowSource
from . import _fronts
from ._crossing import Crossing


class Sums(NamedTuple):
    """Cross-products of Z and of c further columns."""

    blocks: list[Array]  # of Z'Z
    onto: Float[Array, "q c b"]  # Z' times the columns
    gram: Float[Array, "c c b"]


def row_sums(
    crossing: Crossing, shuffle: Reordering, columns: Float[Array, "c n b"], empty: Float[Array, " p"]
) -> Sums:
    """From each factor's z, then the p fixed columns and any others. `empty` marks those that only pad."""
    runs = crossing.factors[0].z.shape[2]
    return placed_sums(crossing, shuffle.forth(columns).reshape(len(columns), -1, runs, columns.shape[-1]), empty)


def placed_sums(crossing: Crossing, columns: Float[Array, "c l r b"], empty: Float[Array, " p"]) -> Sums:
    """The same, for rows that lie in the crossing's runs already."""
    xp, lanes = namespace(columns), columns.shape[-1]
    *z, rest = xp.split(columns, np.cumsum([len(factor.z) for factor in crossing.factors]))
    parts = (factor.groups.add_up(own[:, None] * rest) for factor, own in zip(crossing.factors, z, strict=True))
    onto = xp.concatenate([part.swapaxes(1, 2).reshape(-1, len(rest), lanes) for part in parts])
    ones = xp.diag(xp.pad(empty, (0, len(rest) - len(empty))))[..., None]
    gram = products_of(rest.reshape(len(rest), -1, lanes)) + ones
    return Sums(crossing.with_columns(z).cross_products(1.0), onto, gram)


def eliminate_sums(
    theta: Array, crossing: Crossing, sums: Sums, logdet: Any, scoring: Scoring, copies: Array | None = None
) -> tuple[Array, Estimates]:
    """The profiled criterion. `logdet` is that of the errors' own covariance."""
    roots = crossing.roots(theta)
    steps, of_effects = crossing.factorise(roots, sums.blocks, copies)
    left = sums.gram - _fronts.explained(steps, crossing.as_unknowns(crossing.scaled(roots, sums.onto)))
    return profile_out(CrossProducts(left[:-1, :-1], left[:-1, -1], left[-1, -1], logdet + of_effects), scoring)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SummedDesign:
    """Z and X, read once."""

    crossing: Crossing
    sums: Sums
    scoring: Scoring


class SummedResponse(NamedTuple):
    """All that the likelihood needs of y."""

    onto: Float[Array, "q b"]
    cross: Float[Array, "p b"]
    squares: Float[Array, " b"]

    def joined(self, sums: Sums) -> Sums:
        """The design's sums, with y as a further column. On NumPy arrays too."""
        xp = namespace(self.onto, sums.onto)
        onto, gram = (xp.broadcast_to(each, (*each.shape[:2], len(self.squares))) for each in (sums.onto, sums.gram))
        last = xp.concatenate([self.cross, self.squares[None]])
        gram = xp.concatenate([xp.concatenate([gram, self.cross[None]]), last[:, None]], axis=1)
        return Sums(sums.blocks, xp.concatenate([onto, self.onto[:, None]], axis=1), gram)


def summed_criterion(x: Float[Array, "d b"], design: SummedDesign, response: SummedResponse) -> tuple[Array, Estimates]:
    """Minus twice the log-likelihood (restricted or not) with β and σ profiled out, and those estimates."""
    return eliminate_sums(x, design.crossing, response.joined(design.sums), 0.0, design.scoring)


class SummedRows(NamedTuple):
    """A source of lanes for a `SummedDesign`. The sparse matrix is SciPy's on the host."""

    rows: Any
    fixed: Float[Array, "n p"]
    onto_effects: Any  # Z'

    def summed(self, y: Float[Array, "n b"]) -> tuple[SummedResponse, Units]:
        y, units = to_unit_size(y, self.fixed)
        return SummedResponse(self.onto_effects @ y, self.fixed.T @ y, (y * y).sum(0)), units

    def data(self, design: SummedDesign, items: Array) -> tuple[SummedResponse, Units]:
        return self.summed(self.rows.responses(items))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RowsDesign:
    """Z and X, a row at a time. The parameters are the covariances', then the errors'."""

    crossing: Crossing
    shuffle: Reordering
    z: Float[Array, "k n"]
    errors: GlsDesign

    @property
    def fixed(self) -> Float[Array, "p n"]:
        return self.errors.fixed

    def correlation_values(self, x: Array) -> Array:
        return self.errors.correlation_values(x[self.crossing.variances :])

    def on(self, rows: Missing | Copies) -> "RowsDesign":
        """For lanes that each have rows of their own."""
        return replace(self, errors=self.errors.on(rows))

    @property
    def copies(self) -> Float[Array, "q b"] | None:
        """Those of each effect. A cluster's copies have effects of their own, so its z is not scaled as X is."""
        if not isinstance(rows := self.errors.rows, Copies):
            return None
        runs = self.crossing.factors[0].z.shape[2]
        return self.crossing.copies_of_effects(self.shuffle.forth(rows.counts).reshape(-1, runs, rows.counts.shape[1]))


def whitened_sums(x: Float[Array, "d b"], design: RowsDesign, y: Float[Array, "n b"]) -> tuple[Sums, Array]:
    """Those of the whitened rows, and log det of the errors' covariance. Whitening stays within every group."""
    z = jnp.broadcast_to(design.z[..., None], (*design.z.shape, x.shape[1]))
    columns = jnp.concatenate([z, design.errors.columns(y, x.shape[1])])
    white, logdet = whiten(x[design.crossing.variances :], design.errors, columns)
    return row_sums(design.crossing, design.shuffle, white, design.errors.padding), logdet


def structured_criterion(x: Float[Array, "d b"], design: RowsDesign, y: Float[Array, "n b"]) -> tuple[Array, Estimates]:
    """`summed_criterion`, under an error structure."""
    first = design.crossing.variances
    sums, logdet = whitened_sums(x, design, y)
    value, estimates = eliminate_sums(x[:first], design.crossing, sums, logdet, design.errors.scoring, design.copies)
    return value + idle_term(x[first:], design.errors), estimates


class WithEffects(NamedTuple):
    """A source of rows: errors, plus the random effects of rows that would otherwise have independent ones."""

    errors: RowSource
    drawn: DrawnRows

    def responses(self, items: Array) -> Float[Array, "n b"]:
        return self.errors.responses(items) + self.drawn.effects @ self.standard_effects(items)

    def standard_effects(self, items: Array) -> Float[Array, "q b"]:
        return self.drawn.standard_effects(items)


class OwnSums(NamedTuple):
    """All that the likelihood needs of a lane's rows, where their errors are independent."""

    sums: Sums
    df: Float[Array, " b"]
    copies: Float[Array, "q b"] | None


class SummedOwnRows(NamedTuple):
    """A source of such lanes, from the items of `CountedRows`."""

    def data(self, design: RowsDesign, items: tuple[Array, Missing | Copies]) -> tuple[OwnSums, Units]:
        (y, rows), units = CountedRows().data(design, items)
        design, idle = design.on(rows), jnp.zeros((design.crossing.variances + 1, y.shape[1]), y.dtype)
        return OwnSums(whitened_sums(idle, design, y)[0], design.errors.scoring.df, design.copies), units


def own_sums_criterion(x: Float[Array, "d b"], design: RowsDesign, own: OwnSums) -> tuple[Array, Estimates]:
    """`summed_criterion`, for those."""
    return eliminate_sums(x, design.crossing, own.sums, 0.0, design.errors.scoring._replace(df=own.df), own.copies)
