"""A Gaussian likelihood as lanes of the driver. A kind of model states it once, as a `Likelihood`.

Replicates, folds, deleted groups and the candidates of a search then differ only in what a lane is.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..._errors import LmxError
from ...driver._batch import Lanes, OnHost
from ...driver._task import Task
from ...formula._design import Design
from ...kernels.algebra._arrays import lanes_last
from ...kernels.gls._criterion import CountedRows, OnOwnRows
from ...kernels.linear._gaussian import Restored, Units
from ...kernels.linear._satterthwaite import contrast_covariances
from ...kernels.optimise._lanes import Optima, OwnDesigns, Ready, Source
from ...kernels.sampling._rows import GivenRows, RowSource
from ...runtime._batches import Batched, Options
from ...runtime._jobs import Job, in_batches, select
from ...runtime._sizes import padded, stack_padded
from ..core._basis import Regression, regress
from ..core._fit import Fit
from ..core._lane import Lane
from ..core._part import Part
from ..core._resampling_parts import FAILED, OK, SINGULAR, Contrasts, Outcome
from ..core._uncertainty import covariances_of
from ._fit import LikelihoodFit, restored

T = TypeVar("T")
_MOST_VARIANTS = 16  # in a chunk: each has a design of its own


class Likelihood(Part, ABC):
    """A fit's likelihood as a kernel with its data. Its parts in this package are built on it."""

    fit: LikelihoodFit
    has_own_rows = True  # whether lanes can lack or repeat rows, or each such refit needs a fit of its own

    @abstractmethod
    def task(self, design: Any) -> Task:
        """The criterion on a design in the kernels' form."""

    @abstractmethod
    def width(self, design: Any) -> int:
        """The columns of X in such a design."""

    @abstractmethod
    def start(self) -> tuple[np.ndarray, np.ndarray]:
        """Where refits begin, and the inverse Hessian that they assume."""

    @abstractmethod
    def on_rows(self, rows: RowSource, options: Options) -> tuple[Any, Source]:
        """The design in the kernels' form, and the source that reduces whole responses for it."""

    def on_host(self, rows: RowSource, options: Options, beside: Fit | None) -> tuple[Any, OnHost] | None:
        """The same for a small job, if NumPy can reduce them. `beside` is a fit whose program it could then share."""
        return None

    def on_own_rows(self, options: Options) -> tuple[Task, Source]:
        """For lanes whose items are responses, each with its `Missing` or `Copies`."""
        task = self.task(self.on_rows(GivenRows(), options)[0])
        return replace(task, criterion=OnOwnRows(task.criterion), lane_work=2 * task.lane_work), CountedRows()

    @abstractmethod
    def lane(self, design: Design, kept: np.ndarray, fixed: np.ndarray, y: np.ndarray, width: int) -> Lane:
        """For a variant of the fit, from its orthonormal X and weighted residuals, both zero in the rows not `kept`.

        All variants must share one structure, padded to `width` columns.
        """

    @abstractmethod
    def components(self, x: np.ndarray, sigma: np.ndarray, design: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """The reported variance parameters `[b, v]` of optima `[b, d]`, and which are singular.

        `design` is a variant's own, in the kernels' form.
        """


class GaussianRefits:
    """Refits to a source's responses, which lack the fit's own fixed part. Without units, they are in those of σ."""

    def __init__(
        self, model: Likelihood, task: Task, source: Source | OnHost, options: Options, source_work: float = 0
    ) -> None:
        self.model, self.source, self.options = model, source, options
        self.lanes = Lanes(task, source, *model.start(), options, source_work)

    def job(self, functions: np.ndarray | None = None) -> Job:
        """Gives each item's `Outcome`, with the covariance of any `functions` of the effects."""
        return Job(functools.partial(self.outcome, functions=functions), self.lanes.pace)

    @property
    def width(self) -> int:
        """The columns of X that the criterion sees, with those that only pad."""
        return self.model.width(self.lanes.task.design)

    def _extra_rows(self, lanes: int, counts: np.ndarray | None) -> np.ndarray:
        return np.zeros(lanes) if counts is None else counts.sum(1, dtype=float) - self.model.fit.nobs

    def _is_exact(self, optima: Optima) -> np.ndarray:
        """A response that the fixed effects fit exactly leaves only rounding, and has no optimum to look for."""
        if not optima.notes:
            return np.zeros(len(optima.done), bool)
        size = np.sqrt(np.einsum("br,br->b", optima.notes.origin, optima.notes.origin) / self.model.fit.nobs)
        return ~(optima.notes.scale > 100 * np.finfo(self.options.dtype).eps * size)

    def solved(self, items: Any, counts: np.ndarray | None) -> tuple[Optima, Restored, np.ndarray]:
        """The optima, their estimates in the data's units, and which failed."""
        fit = self.model.fit
        # In single precision an unfinished lane fails here, and is made again in doubles.
        optima = self.lanes(items, is_hopeless=lambda ends: self._is_exact(ends) | (self.options.dtype != "float64"))
        units = lanes_last(optima.notes) or Units(np.zeros((fit.rank, 1)), np.float64(fit.sigma))
        found = restored(
            optima.value, lanes_last(optima.estimates), units, fit._basis, fit._design.weights, fit.reml, counts
        )
        return optima, found, ~optima.done | self._is_exact(optima)

    @np.errstate(all="ignore")
    def outcome(self, items: Any, counts: np.ndarray | None = None, functions: np.ndarray | None = None) -> Outcome:
        """The refits. `counts` `[b, n]` says how often each has each row, if not once."""
        fit, (optima, (changes, sigma, loglik), has_failed) = self.model.fit, self.solved(items, counts)
        to_coef, rank = fit._basis.to_coef_or_nan, fit.rank
        components, is_singular = self.model.components(optima.x, sigma)
        to_variance = (to_coef[:, :, None] * to_coef[:, None]).reshape(len(to_coef), rank**2)
        unscaled = to_variance @ lanes_last(optima.estimates.unscaled)[:rank, :rank].reshape(rank**2, len(sigma))
        extra = self._extra_rows(len(sigma), counts)
        variance = sigma**2 * ((fit._likelihood_df + extra) / (fit._uncertainty.scale_df + extra))
        se = np.sqrt(unscaled * variance)
        values = np.column_stack([(to_coef @ (fit._effects[:, None] + changes)).T, components, sigma])
        amplification = _amplification(optima, fit.nobs) if self.options.dtype != "float64" else np.ones(len(sigma))
        for field in (values, se.T, loglik):
            field[has_failed] = np.nan
        status = np.where(has_failed, FAILED, np.where(is_singular, SINGULAR, OK)).astype(np.int8)
        if functions is None:
            return Outcome(values, se.T, loglik, status, amplification)
        covariance = covariances_of(functions, optima.estimates.unscaled[:, :rank, :rank]) * variance[:, None, None]
        return Outcome(values, se.T, loglik, status, amplification, covariance=covariance)

    def tester(self, rows: np.ndarray) -> Callable[..., Contrasts]:
        """A function like `outcome`, which gives the `Contrasts` of these functions of the effects."""
        fit, task = self.model.fit, self.lanes.task
        is_on_host = isinstance(self.source, OnHost)

        @functools.cache
        def covariances(width: int) -> Batched:
            shared = Ready() if is_on_host else self.source, task.design, padded(rows, (len(rows), width))
            return Batched((contrast_covariances, task.criterion), shared, 2 * task.lane_work, self.options, 10)

        @np.errstate(all="ignore")
        def contrasts(items: Any, counts: np.ndarray | None = None, solved: Any = None) -> Contrasts:
            optima, found, has_failed = solved or self.solved(items, counts)
            inputs = self.lanes.data(items) if is_on_host else items
            covariance, df = covariances(optima.estimates.beta.shape[1])(
                (inputs, optima.x, fit._uncertainty.scale_df + self._extra_rows(len(has_failed), counts))
            )
            estimate = (fit._effects + found.effects.T) @ rows.T
            result = Contrasts(estimate, covariance * optima.notes.scale[:, None, None] ** 2, df)
            for field in result:
                field[has_failed] = np.nan
            return result

        return contrasts


def _amplification(optima: Optima, rows: int) -> np.ndarray:
    """Large variances leave X'V⁻¹X and the residuals as small differences of numbers near one."""
    estimates = optima.estimates
    largest = np.maximum(np.einsum("bii->bi", estimates.unscaled).max(1), rows / estimates.rss)
    if not optima.notes:
        return largest
    distance = np.linalg.norm(optima.notes.origin, axis=1) / optima.notes.scale
    return np.maximum(largest, distance * np.sqrt(rows / estimates.rss))


class Variant(NamedTuple):
    """A fit to some of the rows, or with other fixed columns."""

    design: Design
    kept: np.ndarray
    regression: Regression
    lane: Lane
    x: np.ndarray
    coef: np.ndarray
    sigma: float
    loglik: float
    converged: bool


def refit_variants(
    model: Likelihood,
    count: int,
    variant: Callable[[int], tuple[Design, np.ndarray]],
    use: Callable[[Variant], T],
    options: Options,
    width: int = 0,
) -> list[T]:
    """`use` of the fit to each variant: a design, and the rows it keeps. `width` bounds their ranks, if those grow."""
    fit, width = model.fit, width or len(model.fit._coef)

    def prepare(design: Design, kept: np.ndarray) -> tuple[Design, np.ndarray, Regression, Lane]:
        weights = design.weights * kept
        regression = regress(design.x, design.y - design.offset, weights, design.formula.fixed.intercept)
        if regression.basis.rank >= kept.sum():
            raise LmxError(f"With {np.sum(~kept)} rows left out, the other {kept.sum()} cannot fit '{design.text}'.")
        fixed = regression.basis.orthonormal(design.x, weights)
        return design, kept, regression, model.lane(design, kept, fixed, regression.residuals * np.sqrt(weights), width)

    def finish(design: Design, kept: np.ndarray, regression: Regression, lane: Lane, found: Optima) -> Variant:
        units, basis = Units(lane.units.origin[:, 0], lane.units.scale.item()), regression.basis
        change, sigma, loglik = restored(found.value, found.estimates, units, basis, design.weights[kept], fit.reml)
        coef = regression.coef + basis.to_coef @ change
        return Variant(design, kept, regression, lane, found.x, coef, float(sigma), float(loglik), bool(found.done))

    whole = model.task(prepare(fit._design, np.ones(fit.nobs, bool))[-1].design)
    task = replace(whole, criterion=OwnDesigns(whole.criterion), design=())

    def solve(numbers: np.ndarray) -> list[T]:
        prepared = [prepare(*variant(number)) for number in numbers]
        items = stack_padded([(lane.design, lane.response) for *_, lane in prepared])
        searches = Lanes(task, Ready(), *model.start(), options.of(count), lanes=min(len(numbers), _MOST_VARIANTS))
        with np.errstate(all="ignore"):
            optima = searches(items)
            return [use(finish(*each, select(optima, position))) for position, each in enumerate(prepared)]

    return in_batches(solve, np.arange(count), 4 * task.lane_work + 4.0 * fit.nobs * (fit.rank + 2), options)
