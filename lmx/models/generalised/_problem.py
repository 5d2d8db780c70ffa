"""A generalised model as a task for the driver: its unit-free parameters, and its design in the kernels' form."""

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
from ..families._family import Family, trials_of
from ..families._own_parameter import Exponentiated, Squared
from ..random._leading import CovariancesFirst, elimination_work
from ..random._space import MixedSpace
from ..random._term import NEGLIGIBLE
from ..random._terms import RandomTerms
from ..random.crossing._conditional import Conditional
from ..random.crossing._layout import CrossingLayout
from ._separation import Separation

# The optimiser treats a parameter near zero as a standard deviation on its boundary, and limits each step by the
# parameters' size. So those that have no boundary are shifted, and begin at this value in place of zero.
ORIGIN = 5.0
_EXACT_MODES, _CLOSE_MODES = 1e-15, 1e-7  # Newton's decrement before the last step
_DOUBLES_A_ROW = 8
_HARMLESS_AMPLIFICATION = 50  # the driver allows for so much in any criterion
_FEW_ROWS = 10_000  # so few pay less for idle columns than for a program of their own


@dataclass(frozen=True, eq=False)
class LaplaceProblem(CovariancesFirst):
    """The parameters are the covariances', φ's if it is free, and the fixed effects'."""

    design: Design
    family: Family
    basis: Basis
    layouts: dict[bool, CrossingLayout]  # by whether they are tight
    nodes: int
    phi: Squared | Exponentiated | None
    centre: np.ndarray  # the effects at the origin
    to_effects: np.ndarray  # from the parameters, in which they have about unit variance

    @property
    def first_effect(self) -> int:
        """The position of the fixed effects' parameters."""
        return self.variances + (self.phi is not None)

    @property
    def by_deviance(self) -> bool:
        """Whether the dispersion is Pearson's, and no parameter."""
        return self.family.has_dispersion and self.phi is None

    @property
    def names(self) -> list[str]:
        """Those of the reported parameters after the coefficients."""
        names = self.parameters.names(self.design.groupings) if self.covariances else []
        return [*names, self.family.parameter.name] if self.family.parameter else names

    def effects(self, x: np.ndarray) -> np.ndarray:
        """`[..., d]` to `[..., rank]`."""
        return self.centre + (x[..., self.first_effect :] - ORIGIN) @ self.to_effects.T

    def phi_at(self, x: np.ndarray) -> np.ndarray:
        """The family's own parameter, or one if that is not free."""
        if self.phi is None:
            return np.ones(x.shape[:-1])
        return self.phi.at(x[..., self.variances])

    def components(self, x: np.ndarray) -> np.ndarray:
        """The `names`' values, but for a dispersion that is Pearson's."""
        x, parts = self.snapped(x), [x[..., :0]]
        if self.covariances:
            parts.append(self.parameters.components(x[..., : self.variances], np.ones(x.shape[:-1])))
        if self.phi is not None and self.family.parameter:
            parts.append(self.family.parameter.reported(self.phi_at(x))[..., None])
        return np.concatenate(parts, axis=-1)

    def is_singular(self, x: np.ndarray) -> np.ndarray:
        """Whether a covariance is on its boundary, or a shape infinite."""
        found = super().is_singular(x)
        return found | (np.abs(x[..., self.variances]) < NEGLIGIBLE) if self.family.has_shape else found

    def lifted(self, x: np.ndarray) -> np.ndarray:
        x = super().lifted(x)
        if self.family.has_shape:
            x[self.variances] = max(abs(x[self.variances]), 1.0)
        return x

    def rough_inverse_hessian(self, x: np.ndarray) -> np.ndarray:
        diagonal, first = np.full(len(x), 0.5), self.variances
        if self.covariances:
            diagonal[:first] = np.diag(self.covariances.rough_inverse_hessian(x[:first]))
        if self.family.has_shape:
            size = max(x[first] ** 2, 1)
            diagonal[first] = (1 + size * np.sqrt(2 / self.design.n)) ** 2 / (8 * size)
        return np.diag(diagonal)

    def snapped(self, x: np.ndarray) -> np.ndarray:
        x = super().snapped(x)
        if self.family.has_shape:
            x[..., self.variances] *= np.abs(x[..., self.variances]) >= NEGLIGIBLE
        return x

    @cached_property
    def columns(self) -> np.ndarray:
        """X, as functions of the effects."""
        return self.basis.coordinates(self.design.x)

    def predictor(self, x: np.ndarray) -> np.ndarray:
        """The fixed part of η, `[..., n]`."""
        return self.effects(x) @ self.columns.T + self.design.offset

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
            phi=self.phi,
            nodes=_gauss_hermite(self.nodes) if self.nodes > 1 else None,
            tolerance=np.float64(_CLOSE_MODES if order < 2 else _EXACT_MODES * (1 + self._size * 1e-6)),
            family=self.family,
            by_deviance=self.by_deviance,
            order=order,
        )

    @cached_property
    def amplification(self) -> float:
        """About how large the terms are whose difference is a row's log density."""
        design = self.design
        if not self.family.is_discrete:
            return 1.0 if self.phi is None else 0.5 / float(self.phi.unit)
        counts = np.maximum(design.y, 1)
        return float(design.weights @ (counts * (1 + np.log(counts)))) / design.n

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
        is_slow_to_compile = work < WORTH_TWO_PROGRAMS
        return Task(laplace_criterion, design, self, self._size, work + 6.0 * slots**2, work, slots, is_slow_to_compile)

    def source(self, rows: RowSource | None, is_batch: bool = True) -> LaidOut:
        """Lays out responses for the criterion."""
        layout, trials = self.layouts[is_batch], trials_of(self.design)
        return LaidOut(rows, layout.row, None if trials is None else layout.placed(trials))

    def own_response(self, design: LaplaceDesign, is_batch: bool) -> LaplaceResponse:
        """The design's own response, as one lane."""
        return laid_out(design, self.layouts[is_batch].placed(self.design.y), None, self.source(None, is_batch).trials)[
            0
        ]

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


def problem_about(
    design: Design,
    family: Family,
    basis: Basis,
    effects: np.ndarray,
    phi: float,
    weights: np.ndarray,
    covariances: tuple[RandomTerms, np.ndarray] | None = None,
    nodes: int = 1,
) -> tuple[LaplaceProblem, np.ndarray]:
    """The model whose parameters are unit-free near these values, and the point that they are.

    `weights` are the rows' information about η there. `covariances` are the parameters and their values.
    """
    layouts = {is_tight: CrossingLayout(design.groupings, design.n, is_tight) for is_tight in (False, True)}
    coordinate: Squared | Exponentiated | None = None
    space, start = None, []
    if covariances is not None:
        space, start = MixedSpace(covariances[0], tuple(layouts[False].order), uneven=False), list(covariances[1])
    if family.has_shape:
        means = family.mean(basis.coordinates(design.x) @ effects + design.offset)
        coordinate = Squared(np.sqrt(2 / max(design.weights @ means**2, 1e-2)))
        start.append(coordinate.of(phi))
    elif family.has_dispersion and covariances is not None:
        step = np.sqrt(2 / design.weights.sum())
        coordinate = Exponentiated(phi * np.exp(-step * ORIGIN), step)
        start.append(ORIGIN)
    x = np.append(start, np.full(basis.rank, ORIGIN))
    problem = LaplaceProblem(space, design, family, basis, layouts, nodes, coordinate, effects, np.eye(basis.rank))
    weighted = problem.columns * weights[:, None]
    information = weighted.T @ problem.columns
    if covariances is not None:
        conditional = problem.conditional(x, weights)
        onto = conditional.onto_effects(weighted)
        information = information * (1 + 1e-10) - onto.T @ conditional.solve(onto)
    values, vectors = np.linalg.eigh(information)
    return replace(problem, to_effects=vectors / np.sqrt(np.maximum(values, 1e-14 * values.max(initial=0)))), x
