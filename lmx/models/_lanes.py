"""A Gaussian likelihood as lanes of the driver. A kind of model states it once, as a `Likelihood`.

Replicates, folds, deleted groups and the candidates of a search then differ only in what a lane is.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._errors import LmxError
from ..driver._batch import Lanes
from ..driver._task import Task
from ..formula._design import Design
from ..kernels._arrays import lanes_last
from ..kernels._gaussian import Units
from ..kernels._lanes import Optima, OwnDesigns, Ready, Source
from ..kernels._rows import RowSource
from ..runtime._batches import Options
from ..runtime._jobs import Job, in_batches, select
from ..runtime._sizes import stack_padded
from ._basis import Regression, regress
from ._interface import FAILED, OK, SINGULAR, Outcome, Part
from ._likelihood import LikelihoodFit, restored

T = TypeVar("T")
_MOST_VARIANTS = 16  # in a chunk: each has a design of its own


class Lane(NamedTuple):
    """A criterion's arguments for one response, and that response's units."""

    design: Any
    response: Any
    units: Units


class Likelihood(Part, ABC):
    """A fit's likelihood as a kernel with its data. Its parts in this package are built on it."""

    fit: LikelihoodFit

    @abstractmethod
    def task(self, design: Any) -> Task:
        """The criterion on a design in the kernels' form."""

    @abstractmethod
    def start(self) -> tuple[np.ndarray, np.ndarray]:
        """Where refits begin, and the inverse Hessian that they assume."""

    @abstractmethod
    def on_rows(self, rows: RowSource, options: Options) -> tuple[Any, Source]:
        """The design in the kernels' form, and the source that reduces whole responses for it."""

    @abstractmethod
    def lane(self, design: Design, kept: np.ndarray, fixed: np.ndarray, y: np.ndarray, width: int) -> Lane:
        """For a variant of the fit, from its orthonormal X and weighted residuals, both zero in the rows not `kept`.

        All variants must share one structure, with room for `width` columns.
        """

    @abstractmethod
    def components(self, x: np.ndarray, sigma: np.ndarray, design: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """The reported variance parameters `[b, v]` of optima `[b, d]`, and which are singular.

        `design` is a variant's own, in the kernels' form.
        """


def refit_job(model: Likelihood, design: Any, source: Source, options: Options, source_work: float = 0) -> Job:
    """Refit to a source's responses, which lack the fit's own fixed part. Without units, they are in those of σ."""
    fit, basis = model.fit, model.fit._basis
    lanes = Lanes(model.task(design), source, *model.start(), options, source_work)
    to_coef, rounding = basis.to_coef_or_nan, np.finfo(options.dtype).eps
    to_variance = (to_coef[:, :, None] * to_coef[:, None]).reshape(len(to_coef), fit.rank**2)

    def is_exact(optima: Optima) -> np.ndarray:
        """A response that the fixed effects fit exactly leaves only rounding, and has no optimum to look for."""
        if not optima.notes:
            return np.zeros(len(optima.done), bool)
        size = np.sqrt(np.einsum("br,br->b", optima.notes.origin, optima.notes.origin) / fit.nobs)
        return ~(optima.notes.scale > 100 * rounding * size)

    def is_hopeless(optima: Optima) -> np.ndarray:
        """In single precision an unfinished lane fails here, and is made again in doubles."""
        return is_exact(optima) | (options.dtype != "float64")

    def run(items: np.ndarray) -> Outcome:
        with np.errstate(all="ignore"):
            optima = lanes(items, is_hopeless=is_hopeless)
            units = lanes_last(optima.notes) or Units(np.zeros((fit.rank, 1)), np.float64(fit.sigma))
            estimates = lanes_last(optima.estimates)
            changes, sigma, loglik = restored(optima.value, estimates, units, basis, fit._design.weights, fit.reml)
            components, is_singular = model.components(optima.x, sigma)
            unscaled = to_variance @ estimates.unscaled[: fit.rank, : fit.rank].reshape(fit.rank**2, len(sigma))
            se = np.sqrt(unscaled * (fit._likelihood_df / fit._uncertainty.classical.scale_df)) * sigma
            values = np.column_stack([(to_coef @ (fit._effects[:, None] + changes)).T, components, sigma])
            amplification = _amplification(optima, fit.nobs) if options.dtype != "float64" else np.ones(len(sigma))
            has_failed = ~optima.done | is_exact(optima)
        for field in (values, se.T, loglik):
            field[has_failed] = np.nan
        status = np.where(has_failed, FAILED, np.where(is_singular, SINGULAR, OK)).astype(np.int8)
        return Outcome(values, se.T, loglik, status, amplification)

    return Job(run, lanes.pace)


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
