"""Many refits of a generalised model, as lanes of the driver."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import sparse

from ..._errors import LmxError
from ...driver._batch import Lanes
from ...kernels.laplace._draws import FamilyRows
from ...kernels.laplace._lanes import Counted, discrepancies_at, information_at
from ...kernels.optimise._lanes import Optima, Start
from ...kernels.sampling._rows import RowSource
from ...runtime._batches import Batched, Options
from ...runtime._jobs import select
from ...runtime._sizes import bucket, padded, padded_rows
from ..core._drawing import coordinate_form
from ..core._missing import keeps_rank
from ..core._resampling_parts import FAILED, OK, SEPARATED, SINGULAR, Outcome
from ..core._uncertainty import covariances_of
from ..families._exponential import ExponentialFamily
from ..families._response import drawing_weights
from ..random._columns import effect_columns
from ..random._grouped import random_part
from ._by_row import as_one_lane
from ._problem import LaplaceProblem
from ._separation import LARGE_SD, Separation, find_separation, null_directions, separation_by_groups, sides_reached

_BLOCK_DOUBLES = 2**21
_LONG_STEP = 0.1  # in standard errors, where the criterion has all but stopped falling
_SURELY_SOME = 30  # informative rows that a direction expects
_DRAWING_WORK = 4  # a row's


def family_rows(
    problem: LaplaceProblem, key: np.ndarray, eta: np.ndarray, own: np.ndarray, theta: np.ndarray | None
) -> FamilyRows:
    """Responses about η, at the family's `own` values; with new random effects, if given their parameters."""
    design, family, rows = problem.design, problem.family, padded_rows(problem.design.n)
    effects = sparse.coo_array((design.n, 0))
    if theta is not None:
        pairs = zip(design.groupings, problem.parameters.roots(theta), strict=True)
        effects = sparse.hstack([effect_columns(grouping.z @ root, grouping) for grouping, root in pairs])
    columns = bucket(effects.shape[1], 16, steps=4) if effects.shape[1] else 0
    weights = drawing_weights(family, design)
    if family.has_dispersion and not own[0] > 0:
        raise LmxError("The fit has no residual variation, so there is no noise to simulate.")
    return FamilyRows(
        key=key,
        eta=np.resize(eta, rows),
        effects=coordinate_form(effects, (rows, columns)),
        weights=None if weights is None else np.resize(weights, (rows, 1)),
        phi=as_one_lane(problem.own.phi(own), rows),
        rows=np.uint32(design.n),
        family=family,
    )


def _null_directions_by_item(q: np.ndarray, is_kept: np.ndarray) -> dict[int, np.ndarray]:
    # Rows whose leverages add up to less than one cannot be all that informs a direction.
    doubtful = np.flatnonzero(~is_kept @ np.sum(q**2, axis=1) > 0.999)
    doubtful = doubtful[~keeps_rank(q, is_kept[doubtful])]
    found = {int(lane): null_directions(q[is_kept[lane]]) for lane in doubtful}
    return {lane: directions for lane, directions in found.items() if directions.size}


class LaplaceRefits:
    """Searches from one start, on the responses that `rows` draws; or without one, on `Counted` items."""

    def __init__(
        self, problem: LaplaceProblem, start: tuple[np.ndarray, np.ndarray], rows: RowSource | None, options: Options
    ) -> None:
        if not len(start[0]):
            raise LmxError(f"'{problem.design.text}' has no parameter to estimate again.")
        self.problem, self.start, self.options, self.source = problem, start, options, problem.source(rows)
        task = problem.task(problem.kernel_design(is_batch=True, order=1))
        self.lanes = Lanes(
            task, self.source, start[0], start[1] if rows else None, options, _DRAWING_WORK * problem.design.n
        )
        self._q = problem.columns * np.sqrt(problem.design.weights)[:, None]
        self._separations: dict[bytes, Separation | None] = {}
        self._information = functools.cache(lambda: self._second_pass(information_at, 2, len(start[0])))
        self._discrepancies = functools.cache(lambda: self._second_pass(discrepancies_at, 1, 1))

    def _second_pass(self, kernel: Callable[..., Any], order: int, passes: int) -> Batched:
        shared = self.source, self.problem.kernel_design(is_batch=True, order=order)
        return Batched(kernel, shared, self.lanes.task.lane_work * order, self.options, passes)

    def counted(self, y: np.ndarray, counts: np.ndarray) -> Counted:
        """Items from `[b, n]`, or `[n]` for all. A row that does not count takes the design's own response."""
        y, counts = np.broadcast_arrays(y, counts)
        shape = len(y), padded_rows(y.shape[1])
        return Counted(padded(np.where(counts > 0, y, self.problem.design.y), shape), padded(1.0 * counts, shape))

    def optima(self, items: Any) -> Optima:
        """Where the searches end."""
        with np.errstate(all="ignore"):
            starts = self._own_starts(items) if isinstance(items, Counted) else None
            # In single precision an unfinished lane fails here, and is made again in doubles.
            return self.lanes(items, starts, lambda ends: ~np.isfinite(ends.value) | (self.options.dtype != "float64"))

    def _own_starts(self, items: Counted) -> Start:
        """A given response may be on quite another level than the fit's, and hold more information or less."""
        problem, (x, inverse_hessian) = self.problem, self.start
        design, family, first = problem.design, problem.family, problem.first_effect
        y = np.vstack([design.y, items.y[:, : design.n]])
        weights = design.weights * np.vstack([np.ones(design.n), items.counts[:, : design.n]])
        total, prior = weights.sum(1), 0.5 * family.is_discrete
        means = (np.sum(weights * y, 1) + prior) / (total + 2 * prior)
        levels = family.link.predictor(means)
        information = np.ones(len(y))
        if isinstance(family, ExponentialFamily):
            information = total * family.working_weights(levels, problem.own.phi(problem.own_at(x)))
            if problem.by_deviance:
                information /= np.sum(weights * (y - means[:, None]) ** 2, 1) / total / family.variance(means, 1)
        effects = problem.effects(x)
        if family.is_ordinal:
            changes = np.zeros((len(y), len(effects)))
        elif family.edge or family.link.breaks_at_zero:
            changes = np.outer(levels / levels[0] - 1, effects)
        else:
            changes = np.outer(levels - levels[0], design.weights @ problem.columns)
        starts, scales = np.tile(x, (len(y), 1)), np.ones((len(y), len(x)))
        starts[:, first:] += np.nan_to_num(np.linalg.solve(problem.to_effects, changes.T).T, posinf=0, neginf=0)
        ratios = np.sqrt(information[0] / information)
        # Random effects, and not the rows' own noise, may be what limits the information.
        ratios = np.where(
            (ratios > 0) & np.isfinite(ratios), np.maximum(ratios, 1) if problem.covariances else ratios, 1
        )
        scales[:, first:] = ratios[:, None]
        return Start(starts[1:], (inverse_hessian * scales[:, :, None] * scales[:, None])[1:])

    def _weights(self, items: Any) -> np.ndarray:
        design = self.problem.design
        return design.weights * items.counts[:, : design.n] if isinstance(items, Counted) else design.weights[None]

    def _informative_rows(self, items: Any) -> np.ndarray | None:
        """Which rows say anything of η in each item; None if they surely leave no effect undetermined."""
        design, family = self.problem.design, self.problem.family
        is_kept = items.counts[:, : design.n] > 0 if isinstance(items, Counted) else None
        if (usual := family.informative(design.y)) is None:
            return is_kept
        if is_kept is None and usual.mean() > _SURELY_SOME * np.sum(self._q**2, axis=1).max(initial=0):
            return None
        is_informative = np.asarray(family.informative(self._responses(items)))
        return is_informative if is_kept is None else is_informative & is_kept

    def unseen_directions(self, items: Any) -> dict[int, np.ndarray]:
        """For each item whose rows leave some effects undetermined, those directions."""
        is_kept = self._informative_rows(items)
        return {} if is_kept is None else _null_directions_by_item(self._q, is_kept)

    def unseen_own(self, items: Any) -> np.ndarray:
        """Which of the family's own values each item's rows leave undetermined, `[b, m]`."""
        own, design = self.problem.own, self.problem.design
        is_lost = np.zeros((len(jax.tree.leaves(items)[0]), len(own.names)), bool)
        for name, basis in own.bases.items() if isinstance(items, Counted) else ():
            q, columns = (
                basis.orthonormal(design.sides[name].x, design.weights),
                [each.side == name for each in own.owners],
            )
            for lane, directions in _null_directions_by_item(q, items.counts[:, : design.n] > 0).items():
                is_lost[lane, columns] = Separation(np.zeros(0), directions).coefficients(basis)
        return is_lost

    def _unbounded(self, optima: Optima) -> dict[int, tuple[Separation | None, np.ndarray]]:
        """Where the rows cannot show it, a search that has no end is known by its next step, which stays long."""
        if self.problem.family.is_exponential:
            return {}
        is_going = optima.done & (np.abs(optima.step[:, self.problem.variances :]).max(1) > _LONG_STEP)
        return {
            int(at): self.problem.unbounded(optima.x[at], optima.step[at, :, None]) for at in np.flatnonzero(is_going)
        }

    def separations(self, items: Any, optima: Optima) -> dict[int, Separation]:
        """The items whose searches have no end."""
        problem, design, found = self.problem, self.problem.design, {}
        if not problem.family.is_exponential:
            return {lane: separation for lane, (separation, _) in self._unbounded(optima).items() if separation}
        lanes = np.flatnonzero(np.isfinite(optima.value))
        for block in np.array_split(lanes, len(lanes) * design.n // _BLOCK_DOUBLES + 1):
            sides = sides_reached(problem.family, problem.predictor(optima.x[block]), np.maximum(design.weights, 1))
            is_doubtful = np.abs(sides) @ np.sum(self._q**2, axis=1) > 0.999
            if not is_doubtful.any():
                continue
            own = select(items, block[is_doubtful])
            is_kept = np.broadcast_to(self._weights(own) > 0, (is_doubtful.sum(), design.n))
            for lane, y, kept, side in zip(
                block[is_doubtful], self._responses(own), is_kept, sides[is_doubtful], strict=True
            ):
                reached = side * np.where(side < 0, y == 0, y == 1) * kept
                key = reached.tobytes() + np.packbits(kept).tobytes()
                if key not in self._separations:
                    direction = problem.effects(optima.x[lane])
                    self._separations[key] = find_separation(self._q * kept[:, None], y, reached, direction)
                if separation := self._separations[key]:
                    found[int(lane)] = separation
        return self.separations_by_groups(items, optima) | found

    def separations_by_groups(self, items: Any, optima: Optima) -> dict[int, Separation]:
        """The items whose variances have no finite estimate."""
        problem, groupings, found = self.problem, self.problem.design.groupings, {}
        lanes = np.flatnonzero(np.isfinite(optima.value) & (problem.group_sd(optima.x) > LARGE_SD))
        if not len(lanes) or not problem.family.separable_limits.all():
            return {}
        own = select(items, lanes)
        is_kept = np.broadcast_to(self._weights(own) > 0, (len(lanes), problem.design.n))
        for lane, y, kept in zip(lanes, self._responses(own), is_kept, strict=True):
            modes = problem.random_effects(optima.x[lane], optima.estimates.u[lane], is_batch=True)
            eta = problem.predictor(optima.x[lane])
            eta += random_part([g.z for g in groupings], [g.codes for g in groupings], modes)
            if separation := separation_by_groups(problem.family, y, eta, kept, problem.basis.rank):
                found[int(lane)] = separation
        return found

    def _responses(self, items: Any) -> np.ndarray:
        if isinstance(items, Counted):
            return items.y[:, : self.problem.design.n]
        layout = self.problem.layouts[True]
        placed, y = self.lanes.data(items).y, np.empty((len(items), self.problem.design.n))
        y[:, layout.row] = placed
        return y

    def covariances(self, items: Any, optima: Optima, dispersion: np.ndarray) -> np.ndarray:
        """Those of the effects, `[b, rank, rank]`."""
        problem, rank = self.problem, self.problem.basis.rank
        information = self._information()((items, optima.x, optima.estimates.u))
        is_finite = np.isfinite(information).all((1, 2))
        values, vectors = np.linalg.eigh(np.where(is_finite[:, None, None], information, 0))
        # At a boundary the variances' own curvature can vanish, or be negative by rounding.
        roots = (
            problem.to_effects
            @ vectors[:, vectors.shape[1] - rank :]
            / np.sqrt(np.maximum(np.abs(values), 1e-10))[:, None]
        )
        return roots @ roots.mT * np.where(is_finite, dispersion, np.nan)[:, None, None]

    def discrepancies(self, items: Any) -> np.ndarray:
        """Each refit's Pearson statistic and zeros; NaN if it failed."""
        optima = self.optima(items)
        return np.where(optima.done[:, None], self._discrepancies()((items, optima.x, optima.estimates.u)), np.nan)

    def dispersions(self, items: Any, optima: Optima) -> tuple[np.ndarray, np.ndarray]:
        """The factor on each refit's covariance, and its df."""
        if not self.problem.by_deviance:
            return np.ones(len(optima.done)), np.full(len(optima.done), np.inf)
        rows = items.counts.sum(1) if isinstance(items, Counted) else np.full(len(optima.done), self.problem.design.n)
        df = rows - float(self.problem.basis.rank)
        for lane, directions in self.unseen_directions(items).items():
            df[lane] += directions.shape[1]
        df[df <= 0] = np.nan
        return optima.estimates.pearson / df, df

    def outcome(self, items: Any, functions: np.ndarray | None = None) -> Outcome:
        """The refits in the data's units, with the covariance of any `functions` of the effects."""
        problem, optima = self.problem, self.optima(items)
        basis, to_coef = problem.basis, problem.basis.to_coef_or_nan
        coef, others = problem.effects(optima.x) @ to_coef.T, problem.components(optima.x)
        loglik, (dispersion, _) = -optima.value / 2, self.dispersions(items, optima)
        if isinstance(problem.family, ExponentialFamily) and problem.by_deviance:
            with np.errstate(all="ignore"):
                deviance = np.exp(optima.value / problem.design.n)
                loglik = problem.family.loglik_of_deviance(deviance, optima.notes, self._weights(items))
            others = np.sqrt(dispersion)[:, None]
        status = np.where(optima.done, np.where(problem.is_singular(optima.x), SINGULAR, OK), FAILED).astype(np.int8)
        heading = np.zeros((len(coef), coef.shape[1] + others.shape[1]))
        for lane, separation in self.separations(items, optima).items():
            heading[lane], status[lane] = problem.heading(separation, optima.x[lane]), SEPARATED
        for lane, directions in self.unseen_directions(items).items():
            coef[lane, Separation(np.zeros(0), directions).coefficients(basis)] = np.nan
            status[lane] = SINGULAR if status[lane] == OK else status[lane]
        own, is_lost = others[:, problem.variances :], self.unseen_own(items)
        for lane, (_, is_infinite) in self._unbounded(optima).items():
            limits = np.where(problem.own.is_positive & (own[lane] < 1), 0, np.copysign(np.inf, own[lane]))
            own[lane] = np.where(is_infinite, limits, own[lane])
            status[lane] = SINGULAR if status[lane] == OK and is_infinite.any() else status[lane]
        own[is_lost], status[is_lost.any(1) & (status == OK)] = np.nan, SINGULAR
        values, se, covariance = np.hstack([coef, others]), np.zeros((len(coef), 0)), None
        if functions is not None:
            covariance = covariances_of(functions, self.covariances(items, optima, dispersion))
        for field in (values, loglik):
            field[status == FAILED] = np.nan
        # A search that has no end stops where rounding says, so it needs doubles too.
        amplification = np.maximum(problem.amplification, np.abs(optima.notes) / problem.design.n)
        amplification[(status == SEPARATED) | np.isinf(values).any(1)] = np.inf
        return Outcome(values, se, loglik, status, amplification, heading, covariance)
