"""A generalised model as a task for the driver: its unit-free parameters, and its design in the kernels' form."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...driver._task import WORTH_TWO_PROGRAMS, Task
from ...formula._design import Design
from ...kernels.laplace._criterion import LaplaceDesign, LaplaceResponse, laplace_criterion
from ...kernels.laplace._lanes import LaidOut, laid_out
from ...kernels.sampling._rows import RowSource
from ...runtime._sizes import bucket, padded
from ..core._basis import Basis
from ..families._distribution import Distribution, trials_of
from ..families._own_parameter import Guess
from ..families._own_values import OwnValues
from ..random._leading import CovariancesFirst, elimination_work
from ..random._space import MixedSpace
from ..random._term import NEGLIGIBLE
from ..random._terms import RandomTerms
from ..random.crossing._conditional import Conditional
from ..random.crossing._layout import CrossingLayout
from ._coordinates import ORIGIN, OwnSpace, own_space
from ._separation import Separation

_EXACT_MODES, _CLOSE_MODES = 1e-15, 1e-7  # Newton's decrement before the last step
_INVOLVED = 1e-3  # a parameter's share in a direction
_DOUBLES_A_ROW = 8
_HARMLESS_AMPLIFICATION = 50  # the driver allows for so much in any criterion
_FEW_ROWS = 10_000  # so few pay less for idle columns than for a program of their own
_MANY_ROWS = 100_000  # so many take longer than the elimination of their factors


@dataclass(frozen=True, eq=False)
class LaplaceProblem(CovariancesFirst):
    """The parameters are the covariances', the family's own if they are free, and the fixed effects'."""

    design: Design
    family: Distribution
    basis: Basis
    layouts: dict[bool, CrossingLayout]  # by whether they are tight
    nodes: int
    own: OwnValues
    own_space: OwnSpace | None
    amplification: float  # about how large the terms are whose difference is a row's log density
    centre: np.ndarray  # the effects at the origin
    to_effects: np.ndarray  # from the parameters, in which they have about unit variance

    @property
    def first_effect(self) -> int:
        """The position of the fixed effects' parameters."""
        return self.variances + (self.own_space.size if self.own_space else 0)

    @property
    def by_deviance(self) -> bool:
        """Whether the dispersion is Pearson's, and no parameter."""
        return self.family.has_dispersion and self.own_space is None

    @property
    def names(self) -> list[str]:
        """Those of the reported parameters after the coefficients."""
        names = self.parameters.names(self.design.groupings) if self.covariances else []
        return names + self.own.names

    def effects(self, x: np.ndarray) -> np.ndarray:
        """`[..., d]` to `[..., rank]`."""
        return self.centre + (x[..., self.first_effect :] - ORIGIN) @ self.to_effects.T

    def own_at(self, x: np.ndarray) -> np.ndarray:
        """The values of the family's own parameters, `[..., m]`. A dispersion that is Pearson's is put at one."""
        if self.own_space is None:
            return np.ones((*x.shape[:-1], len(self.own.names)))
        return self.own_space.values(x[..., self.variances :])

    def point(self, theta: np.ndarray, own: np.ndarray) -> np.ndarray:
        """That with the effects at their `centre`, and these other parameters."""
        effects = np.full(self.basis.rank, ORIGIN)
        return np.append(theta, self.own_space.point(own, effects) if self.own_space else effects)

    def components(self, x: np.ndarray) -> np.ndarray:
        """The `names`' values, but for a dispersion that is Pearson's."""
        x, parts = self.snapped(x), [x[..., :0]]
        if self.covariances:
            parts.append(self.parameters.components(x[..., : self.variances], np.ones(x.shape[:-1])))
        if self.own_space:
            parts.append(self.own.reported(self.own_at(x)))
        return np.concatenate(parts, axis=-1)

    @cached_property
    def squares(self) -> np.ndarray:
        """The positions of the family's coordinates that are at a limit where they are zero."""
        return self.variances + np.flatnonzero(self.own_space.coordinates.is_square if self.own_space else [])

    def is_singular(self, x: np.ndarray) -> np.ndarray:
        """Whether a covariance is on its boundary, or the family is at a limit, such as an infinite shape."""
        return super().is_singular(x) | (np.abs(x[..., self.squares]) < NEGLIGIBLE).any(-1)

    def lifted(self, x: np.ndarray) -> np.ndarray:
        x = super().lifted(x)
        if self.own_space:
            x[self.variances :] = self.own_space.lifted(x[self.variances :])
        return x

    def rough_inverse_hessian(self, x: np.ndarray) -> np.ndarray:
        diagonal, first = np.full(len(x), 0.5), self.variances
        if self.covariances:
            diagonal[:first] = np.diag(self.covariances.rough_inverse_hessian(x[:first]))
        size = np.maximum(x[self.squares] ** 2, 1)
        diagonal[self.squares] = (1 + size * np.sqrt(2 / self.design.n)) ** 2 / (8 * size)
        return np.diag(diagonal)

    def snapped(self, x: np.ndarray) -> np.ndarray:
        x = super().snapped(x)
        x[..., self.squares] *= np.abs(x[..., self.squares]) >= NEGLIGIBLE
        return x

    def unbounded(self, x: np.ndarray, directions: np.ndarray) -> tuple[Separation | None, np.ndarray]:
        """What goes on for ever along some directions `[d, k]`: any coefficients, and which of the own values."""
        rest, rank = directions[self.variances :], self.basis.rank
        slopes = np.pad(self.basis.to_coef @ self.to_effects, ((0, 0), (len(rest) - rank, 0)))
        if self.own_space:
            slopes = np.vstack([slopes, self.own_space.slopes(x[self.variances :])])
        changes = slopes @ rest
        changes *= np.abs(changes) > _INVOLVED * np.outer(
            np.linalg.norm(slopes, axis=1), np.linalg.norm(directions, axis=0)
        )
        of_coef, of_own = np.split(changes, [len(self.basis.kept)])
        is_infinite = np.count_nonzero(of_own, axis=1) > 0
        if not of_coef.any():
            return None, is_infinite
        axes, lengths, _ = np.linalg.svd(self.basis.r @ of_coef, full_matrices=False)
        return Separation(np.zeros(self.design.n, bool), axes[:, lengths > _INVOLVED * lengths[0]]), is_infinite

    @cached_property
    def columns(self) -> np.ndarray:
        """X, as functions of the effects."""
        return self.basis.coordinates(self.design.x)

    def predictor(self, x: np.ndarray) -> np.ndarray:
        """The fixed part of η, `[..., n]`."""
        return self.effects(x) @ self.columns.T + self.design.offset

    def tolerance(self, order: int) -> np.float64:
        """That of the search for the modes, if derivatives are to be exact up to this order."""
        return np.float64(_CLOSE_MODES if order < 2 else _EXACT_MODES * (1 + self._size * 1e-6))

    def kernel_design(self, is_batch: bool, order: int) -> LaplaceDesign:
        """A single fit's columns are padded, as the driver can pad its parameters."""
        layout, rank = self.layouts[is_batch], self.basis.rank
        width = rank if is_batch else bucket(rank, 8 if self.design.n < _FEW_ROWS else 2, steps=2)
        fixed = self.columns @ self.to_effects
        base = self.columns @ self.centre + self.design.offset - ORIGIN * fixed.sum(1)
        crossing = layout.crossing(self.parameters) if self.covariances else None
        return LaplaceDesign(
            base=layout.placed(base),
            fixed=padded(fixed[layout.row.ravel()], (layout.row.size, width)),
            weights=layout.placed(self.design.weights, as_weights=True),
            crossing=crossing,
            coordinates=self.own_space.coordinates if self.own_space else None,
            own=self.own.rows(lambda rows: rows[layout.row]),
            nodes=_gauss_hermite(self.nodes) if self.nodes > 1 else None,
            tolerance=self.tolerance(order),
            family=self.family,
            by_deviance=self.by_deviance,
            order=order,
        )

    @property
    def _size(self) -> float:
        """The rows of a plain criterion that would have as much rounding."""
        return self.design.n * (1 + self.amplification / _HARMLESS_AMPLIFICATION)

    def task(self, design: LaplaceDesign) -> Task:
        """The criterion on a design."""
        crossing, work = design.crossing, 2.0 * design.base.size
        if crossing is not None:
            effects = sum(len(factor.z) for factor in crossing.factors)
            work = design.base.size * (_DOUBLES_A_ROW + effects**2 + self.nodes) + elimination_work(crossing)
        slots = self.first_effect + design.fixed.shape[1]
        # Where a group's effect has two modes, the curvature of one can vanish, and its logarithm is in the criterion.
        has_poles = crossing is not None and not (self.family.is_exponential or self.family.is_log_concave)
        is_crossed = crossing is not None and len(crossing.factors) > 1
        return Task(
            criterion=laplace_criterion,
            design=design,
            space=self,
            rows=self._size,
            lane_work=work + 6.0 * slots**2,
            work=work,
            slots=slots,
            is_slow_to_compile=work < WORTH_TWO_PROGRAMS,
            has_poles=has_poles,
            is_mostly_elimination=is_crossed and self.design.n < _MANY_ROWS,
        )

    def source(self, rows: RowSource | None, is_batch: bool = True) -> LaidOut:
        """Lays out responses for the criterion."""
        layout, trials = self.layouts[is_batch], trials_of(self.design)
        return LaidOut(rows, layout.row, None if trials is None else layout.placed(trials))

    def own_response(self, design: LaplaceDesign, is_batch: bool) -> LaplaceResponse:
        """The design's own response, as one lane."""
        y, trials = self.layouts[is_batch].placed(self.design.y), self.source(None, is_batch).trials
        return laid_out(design, y, None, trials)[0]

    def conditional(self, x: np.ndarray, weights: np.ndarray) -> Conditional:
        """The spherical effects' covariance, given rows with this information about η."""
        layout = self.layouts[False]
        crossing = layout.crossing(self.parameters)
        blocks = crossing.cross_products(layout.placed(weights, as_weights=True))
        return Conditional(layout, crossing, crossing.roots(x[: self.variances, None]), blocks)

    def heading(self, separation: Separation, x: np.ndarray) -> np.ndarray:
        """How the coefficients and the `names`' values go on from `x`; zero for those with a finite estimate."""
        others = np.zeros(len(self.names))
        if separation.by_groups:
            others[: self.variances] = np.where(self.parameters.is_sd, self.components(x)[: self.variances], 0)
        return np.append(separation.heading(self.basis, self.effects(x)), others)

    def group_sd(self, x: np.ndarray) -> np.ndarray:
        """The root mean square that the random effects add to a row's η, for each point `[..., d]`."""
        total = np.zeros(x.shape[:-1])
        if self.covariances:
            for root, moments in zip(self.parameters.roots(x), self._effect_moments, strict=True):
                total += np.sum(root * (moments @ root), axis=(-2, -1))
        return np.sqrt(np.maximum(total, 0))

    @cached_property
    def _effect_moments(self) -> list[np.ndarray]:
        return [grouping.z.T @ grouping.z / len(grouping.z) for grouping in self.design.groupings]

    def random_effects(self, x: np.ndarray, u: np.ndarray, is_batch: bool = False) -> list[np.ndarray]:
        """Each factor's effects `[groups, k]`, in the formula's order and the data's units."""
        return self.layouts[is_batch].effects(self.parameters.roots(x[: self.variances]), u)


def _gauss_hermite(count: int) -> np.ndarray:
    points, weights = np.polynomial.hermite_e.hermegauss(count)
    return np.column_stack([points, np.log(weights / weights.sum()) + points**2 / 2])


def _amplification(design: Design, family: Distribution, eta: np.ndarray, weights: np.ndarray) -> float:
    """`weights` are the rows' information about η."""
    if family.is_discrete:
        counts = np.maximum(design.y, 1) if family.limits[0] == 0 else np.ones(design.n)
        return float(design.weights @ (counts * (1 + np.log(counts)))) / design.n
    with np.errstate(all="ignore"):
        squared_ratio = np.nan_to_num(np.mean(weights * (family.mean(eta) / family.link.slope(eta)) ** 2), posinf=0)
    # A density of positive values has terms of that size. Any other subtracts the mean before it squares.
    return float(squared_ratio / 2 if family.limits[0] == 0 else np.sqrt(squared_ratio))


def problem_about(
    design: Design,
    family: Distribution,
    basis: Basis,
    effects: np.ndarray,
    guesses: Sequence[Guess],
    weights: np.ndarray,
    covariances: tuple[RandomTerms, np.ndarray] | None = None,
    nodes: int = 1,
) -> tuple[LaplaceProblem, np.ndarray]:
    """The model whose parameters are unit-free near these values, and the point that they are.

    `weights` are the rows' information about η there. `covariances` are the parameters and their values.
    """
    layouts = {is_tight: CrossingLayout(design.groupings, design.n, is_tight) for is_tight in (False, True)}
    space, theta = None, np.zeros(0)
    if covariances is not None:
        space, theta = MixedSpace(covariances[0], tuple(layouts[False].order), uneven=False), covariances[1]
    own, axes = OwnValues(family, design), np.eye(basis.rank)
    problem = LaplaceProblem(space, design, family, basis, layouts, nodes, own, None, 1.0, effects, axes)
    mean_row = np.average(problem.columns, 0, weights) if family.is_ordinal else np.zeros(basis.rank)
    weighted = (problem.columns - mean_row) * weights[:, None]
    information = weighted.T @ (problem.columns - mean_row)
    if covariances is not None:
        conditional = problem.conditional(theta, weights)
        onto = conditional.onto_effects(weighted)
        information = information * (1 + 1e-10) - onto.T @ conditional.solve(onto)
    values, vectors = np.linalg.eigh(information)
    to_effects = vectors / np.sqrt(np.maximum(values, 1e-14 * values.max(initial=0)))
    is_pearsons = family.has_dispersion and covariances is None
    of_own = own_space(own, guesses, mean_row @ to_effects) if own.names and not is_pearsons else None
    size = 1.0 if is_pearsons else _amplification(design, family, problem.columns @ effects + design.offset, weights)
    x = np.concatenate([theta, of_own.home if of_own else [], np.full(basis.rank, ORIGIN)])
    return replace(problem, own_space=of_own, amplification=size, to_effects=to_effects), x
