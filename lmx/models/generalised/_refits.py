"""Many refits of a generalised model, as lanes of the driver."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..._errors import LmxError
from ...driver._batch import Lanes
from ...kernels.laplace._lanes import FamilyRows, discrepancies_at, information_at
from ...kernels.optimise._lanes import Optima, Start
from ...kernels.sampling._rows import RowSource
from ...runtime._batches import Batched, Options
from ...runtime._jobs import select
from ...runtime._sizes import bucket, padded, padded_rows
from ..core._drawing import coordinate_form
from ..core._interface import FAILED, OK, SEPARATED, SINGULAR, Outcome
from ..families._family import is_whole
from ..random._columns import effect_columns
from ..random._grouped import group_part
from ._problem import Model
from ._separation import LARGE_SD, Separation, find_separation, null_directions, separation_by_groups, sides_reached

_BLOCK_DOUBLES = 2**21
_DRAWING_WORK = 4  # a row's


class Counted(NamedTuple):
    """Items that bring their own responses, and how often each row counts: `[b, n]`, in `padded_rows`."""

    y: np.ndarray
    counts: np.ndarray


def drawn_rows(model: Model, key: np.ndarray, eta: np.ndarray, spread: float, theta: np.ndarray | None) -> FamilyRows:
    """Responses about η; with new group effects, if given their covariances' parameters."""
    design, distribution, rows = model.design, model.distribution, padded_rows(model.design.n)
    effects = sparse.coo_array((design.n, 0))
    if theta is not None:
        pairs = zip(design.groupings, model.parameters.roots(theta), strict=True)
        effects = sparse.hstack([effect_columns(grouping.z @ root, grouping) for grouping, root in pairs])
    columns = bucket(effects.shape[1], 16, steps=4) if effects.shape[1] else 0
    size = _sizes(model, spread)
    return FamilyRows(
        key=key,
        eta=np.resize(eta, rows),
        effects=coordinate_form(effects, (rows, columns)),
        size=None if size is None else np.resize(size, rows),
        rows=np.uint32(design.n),
        family=distribution.family,
    )


def _sizes(model: Model, spread: float) -> np.ndarray | None:
    design, distribution = model.design, model.distribution
    trials, weights = distribution.trials(design), design.weights
    if distribution.is_quasi:
        raise LmxError(f"The {distribution.name} family has no distribution to draw from. Use method='case'.")
    if model.by_deviance:
        if not spread > 0:
            raise LmxError("The fit has no residual variation, so there is no noise to simulate.")
        return weights / spread
    if np.any(weights != (1 if trials is None else trials)) or (trials is not None and not is_whole(trials).all()):
        mend = "" if design.groupings else " Use method='case'."
        if distribution.case_counts(design.y, weights, design.trials) is not None:
            raise LmxError(f"These weights count cases, and one draw cannot stand for several. Repeat the rows.{mend}")
        raise LmxError(f"These weights are no counts of trials, so they describe no {distribution.name} draw.{mend}")
    if model.spread is None:
        return trials
    return np.full(design.n, 1 / spread if spread else np.inf)


class Refits:
    """Searches from one start, on the responses that `rows` draws; or without one, on `Counted` items."""

    def __init__(
        self, model: Model, start: tuple[np.ndarray, np.ndarray], rows: RowSource | None, options: Options
    ) -> None:
        if options.dtype != "float64":
            raise LmxError("A generalised model is refitted in float64 only. Leave dtype out.")
        if not len(start[0]):
            raise LmxError(f"'{model.design.text}' has no parameter to estimate again.")
        self.model, self.start, self.options, self.source = model, start, options, model.source(rows)
        task = model.task(model.kernel_design(is_batch=True, order=1))
        self.lanes = Lanes(
            task, self.source, start[0], start[1] if rows else None, options, _DRAWING_WORK * model.design.n
        )
        self._q = model.columns * np.sqrt(model.design.weights)[:, None]
        self._separations: dict[bytes, Separation | None] = {}
        self._information = functools.cache(lambda: self._second_pass(information_at, 2, len(start[0])))
        self._discrepancies = functools.cache(lambda: self._second_pass(discrepancies_at, 1, 1))

    def _second_pass(self, kernel: Callable[..., Any], order: int, passes: int) -> Batched:
        shared = self.source, self.model.kernel_design(is_batch=True, order=order)
        return Batched(kernel, shared, self.lanes.task.lane_work * order, self.options, passes)

    def counted(self, y: np.ndarray, counts: np.ndarray) -> Counted:
        """Items from `[b, n]`, or `[n]` for all. A row that does not count takes the design's own response."""
        y, counts = np.broadcast_arrays(y, counts)
        shape = len(y), padded_rows(y.shape[1])
        return Counted(padded(np.where(counts > 0, y, self.model.design.y), shape), padded(1.0 * counts, shape))

    def optima(self, items: Any) -> Optima:
        """Where the searches end."""
        with np.errstate(all="ignore"):
            starts = self._own_starts(items) if isinstance(items, Counted) else None
            return self.lanes(items, starts, is_hopeless=lambda optima: ~np.isfinite(optima.value))

    def _own_starts(self, items: Counted) -> Start:
        """A given response may be on quite another level than the fit's, and hold more information or less."""
        model, (x, inverse_hessian) = self.model, self.start
        design, distribution, first = model.design, model.distribution, model.first_effect
        y = np.vstack([design.y, items.y[:, : design.n]])
        weights = design.weights * np.vstack([np.ones(design.n), items.counts[:, : design.n]])
        total, prior = weights.sum(1), 0.0 if distribution.has_dispersion and not distribution.is_quasi else 0.5
        means = (np.sum(weights * y, 1) + prior) / (total + 2 * prior)
        levels = distribution.link.predictor(means)
        information = total * distribution.working_weights(levels, float(model.spread_at(x)))
        if model.by_deviance:
            information /= np.sum(weights * (y - means[:, None]) ** 2, 1) / total / distribution.variance(means, 1)
        effects = model.effects(x)
        if distribution.family.edge or distribution.link.name in ("inverse", "sqrt"):
            changes = np.outer(levels / levels[0] - 1, effects)
        else:
            changes = np.outer(levels - levels[0], design.weights @ model.columns)
        starts, scales = np.tile(x, (len(y), 1)), np.ones((len(y), len(x)))
        starts[:, first:] += np.nan_to_num(np.linalg.solve(model.to_effects, changes.T).T, posinf=0, neginf=0)
        ratios = np.sqrt(information[0] / information)
        # Group effects, and not the rows' own noise, may be what limits the information.
        ratios = np.where((ratios > 0) & np.isfinite(ratios), np.maximum(ratios, 1) if model.covariances else ratios, 1)
        scales[:, first:] = ratios[:, None]
        return Start(starts[1:], (inverse_hessian * scales[:, :, None] * scales[:, None])[1:])

    def _weights(self, items: Any) -> np.ndarray:
        design = self.model.design
        return design.weights * items.counts[:, : design.n] if isinstance(items, Counted) else design.weights[None]

    def unseen_directions(self, items: Any) -> dict[int, np.ndarray]:
        """For each item whose rows leave some effects undetermined, those directions."""
        if not isinstance(items, Counted):
            return {}
        is_kept = items.counts[:, : len(self._q)] > 0
        # Rows whose leverages add up to less than one cannot be all that informs a direction.
        doubtful = np.flatnonzero(~is_kept @ np.sum(self._q**2, axis=1) > 0.999)
        found = {int(lane): null_directions(self._q[is_kept[lane]]) for lane in doubtful}
        return {lane: directions for lane, directions in found.items() if directions.size}

    def separations(self, items: Any, optima: Optima) -> dict[int, Separation]:
        """The items whose searches have no end."""
        model, design, found = self.model, self.model.design, {}
        lanes = np.flatnonzero(np.isfinite(optima.value))
        for block in np.array_split(lanes, len(lanes) * design.n // _BLOCK_DOUBLES + 1):
            sides = sides_reached(model.distribution, model.predictor(optima.x[block]), np.maximum(design.weights, 1))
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
                    direction = model.effects(optima.x[lane])
                    self._separations[key] = find_separation(self._q * kept[:, None], y, reached, direction)
                if separation := self._separations[key]:
                    found[int(lane)] = separation
        return self.separations_by_groups(items, optima) | found

    def separations_by_groups(self, items: Any, optima: Optima) -> dict[int, Separation]:
        """The items whose variances have no finite estimate."""
        model, groupings, found = self.model, self.model.design.groupings, {}
        lanes = np.flatnonzero(np.isfinite(optima.value) & (model.group_sd(optima.x) > LARGE_SD))
        if not len(lanes) or not model.distribution.is_binomial:
            return {}
        own = select(items, lanes)
        is_kept = np.broadcast_to(self._weights(own) > 0, (len(lanes), model.design.n))
        for lane, y, kept in zip(lanes, self._responses(own), is_kept, strict=True):
            modes = model.group_effects(optima.x[lane], optima.estimates.u[lane], is_batch=True)
            eta = model.predictor(optima.x[lane])
            eta += group_part([g.z for g in groupings], [g.codes for g in groupings], modes)
            if separation := separation_by_groups(model.distribution, y, eta, kept, model.basis.rank):
                found[int(lane)] = separation
        return found

    def _responses(self, items: Any) -> np.ndarray:
        if isinstance(items, Counted):
            return items.y[:, : self.model.design.n]
        layout = self.model.layouts[True]
        placed, y = self.lanes.data(items).y, np.empty((len(items), self.model.design.n))
        y[:, layout.row] = placed
        return y

    def covariances(self, items: Any, optima: Optima, dispersion: np.ndarray) -> np.ndarray:
        """Those of the effects, `[b, rank, rank]`."""
        model, rank = self.model, self.model.basis.rank
        information = self._information()((items, optima.x, optima.estimates.u))
        is_finite = np.isfinite(information).all((1, 2))
        values, vectors = np.linalg.eigh(np.where(is_finite[:, None, None], information, 0))
        # At a boundary the variances' own curvature can vanish, or be negative by rounding.
        roots = (
            model.to_effects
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
        if not self.model.by_deviance:
            return np.ones(len(optima.done)), np.full(len(optima.done), np.inf)
        rows = items.counts.sum(1) if isinstance(items, Counted) else np.full(len(optima.done), self.model.design.n)
        df = rows - float(self.model.basis.rank)
        for lane, directions in self.unseen_directions(items).items():
            df[lane] += directions.shape[1]
        df[df <= 0] = np.nan
        return optima.estimates.pearson / df, df

    def outcome(self, items: Any, with_errors: bool = False) -> Outcome:
        """The refits in the data's units."""
        model, optima = self.model, self.optima(items)
        basis, to_coef = model.basis, model.basis.to_coef_or_nan
        coef, others = model.effects(optima.x) @ to_coef.T, model.components(optima.x)
        loglik, (dispersion, _) = -optima.value / 2, self.dispersions(items, optima)
        if model.by_deviance:
            with np.errstate(all="ignore"):
                deviance = np.exp(optima.value / model.design.n)
                loglik = model.distribution.loglik_of_deviance(deviance, optima.notes, self._weights(items))
            others = np.sqrt(dispersion)[:, None]
        status = np.where(optima.done, np.where(model.is_singular(optima.x), SINGULAR, OK), FAILED).astype(np.int8)
        heading = np.zeros((len(coef), coef.shape[1] + others.shape[1]))
        for lane, separation in self.separations(items, optima).items():
            heading[lane], status[lane] = model.heading(separation, optima.x[lane]), SEPARATED
        for lane, directions in self.unseen_directions(items).items():
            coef[lane, Separation(np.zeros(0), directions).coefficients(basis)] = np.nan
            status[lane] = SINGULAR if status[lane] == OK else status[lane]
        se = np.zeros((len(coef), 0))
        if with_errors:
            variances = np.einsum("ij,bjk,ik->bi", to_coef, self.covariances(items, optima, dispersion), to_coef)
            se = np.where(np.isfinite(coef) & (heading[:, : len(to_coef)] == 0), np.sqrt(variances), np.nan)
        values = np.hstack([coef, others])
        for field in (values, se, loglik):
            field[status == FAILED] = np.nan
        return Outcome(values, se, loglik, status, np.ones(len(status)), heading)
