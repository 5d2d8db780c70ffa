"""What a kind of model states, for the functions of `lmx.functional` to be built on it."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._errors import LmxError
from ...driver._single import rounding_noise
from ...driver._task import Task
from ...kernels.algebra._types import Array, Float
from ...kernels.laplace._draws import LaneParameters, ParametricRows
from ...kernels.optimise._bfgs import Criterion, Search
from ...kernels.sampling._row_numbers import KeyNumbers
from ..correlations._errors import ErrorModel
from ..families._own_values import of_reported
from ..likelihood._draws import parametric_rows
from ..likelihood._model import LikelihoodModel
from ..random._term import NEGLIGIBLE
from ..random._terms import RandomTerms
from ._components import boundary_sets, errors_from, roots_from


class Fitted(NamedTuple):
    """What `fit` returns, in the data's units. An aliased coefficient is NaN."""

    coef: Array
    varcomp: Array
    se: Array
    loglik: Array
    converged: Array


class Arrays(NamedTuple):
    """All of a model that grows with its rows."""

    design: Any  # as the criterion takes it
    source: Any  # which makes the criterion's data of whole responses
    rows: ParametricRows | None
    weights: Float[Array, " n"]
    offset: Float[Array, " n"]
    trials: Float[Array, " n"]  # by which a response is divided: ones, unless it counts successes


class Form(ABC):
    """The small and static rest. Responses are `[b, n]`, and all else has its lanes last."""

    criterion: Criterion
    starts: list[tuple[np.ndarray, np.ndarray]]  # each with the inverse Hessian that it assumes
    boundary_sets: np.ndarray
    lane_work: float
    noise: float
    design_and_source: tuple[Any, Any]  # until `arrays` hands them on

    def __init__(self, fit: Any) -> None:
        model, design = fit._model, fit._design
        self.maker, self.basis, self.index = fit.maker, fit._basis, design.index
        self.coef_names, self.varcomp_names = tuple(design.fixed.names), tuple(fit._variance_estimates.index)
        self.family, own = model.response_family, model.own
        self.powers, self.is_positive, self.is_own_kept = own.powers, own.is_positive, own.is_kept
        self.terms: RandomTerms | None = None
        self.errors: ErrorModel | None = None
        self.refusal_to_draw = ""

    def search_as(self, task: Task, x: np.ndarray, inverse_hessian: np.ndarray) -> None:
        """Take up a task, with the starts that a batch of its refits would try."""
        further = task.space.further_starts(x) if task.space.has_many_optima else []
        self.starts = [(x, inverse_hessian), *((each, task.space.rough_inverse_hessian(each)) for each in further)]
        self.criterion, self.lane_work, self.noise = task.criterion, task.lane_work, rounding_noise(task.rows)
        self.boundary_sets = boundary_sets(self.terms, len(x))

    def arrays(self, model: LikelihoodModel) -> Arrays:
        """Called once."""
        design, rows = model.design, None
        try:
            rows = parametric_rows(model, np.zeros(2, np.uint32))
        except LmxError as error:
            self.refusal_to_draw = str(error).removesuffix(" Use method='case'.").replace(", or use method='case'", "")
        trials = np.ones(design.n) if design.trials is None else design.trials
        kernel_design, source = vars(self).pop("design_and_source")
        return Arrays(kernel_design, source, rows, design.weights, design.offset, trials)

    @abstractmethod
    def data(self, arrays: Arrays, y: Array) -> tuple[Any, Any]:
        """The criterion's data, and notes on them."""

    def differentiable(self, design: Any, order: int) -> Any:
        """The design under which the criterion's derivatives are exact up to this order."""
        return design

    def is_optimum(self, search: Search) -> Array:
        """Which searches ended at one."""
        return search.done

    def snapped(self, x: Float[Array, "d b"]) -> Array:
        """`x`, put on each boundary that it is as good as on."""
        is_clear = 1.0 * self.boundary_sets @ (1.0 * (jnp.abs(x) >= NEGLIGIBLE)) > 0
        return jnp.where(is_clear | ~np.any(self.boundary_sets, axis=1, keepdims=True), x, 0)

    @abstractmethod
    def estimates(
        self, arrays: Arrays, x: Array, value: Array, extras: Any, data: Any, notes: Any
    ) -> tuple[Array, ...]:
        """`coef varcomp se loglik`, from the criterion's value and by-products at its optimum."""

    @abstractmethod
    def loglik(self, arrays: Arrays, y: Float[Array, " n"], coef: Array | None, varcomp: Array) -> Array:
        """Without coefficients, the restricted one."""

    def known(self, coef: Array) -> Array:
        """The coefficients, with zero for an aliased one that is NaN."""
        return jnp.where(~self.basis.kept & jnp.isnan(coef), 0, coef)

    def own_values(self, varcomp: Array) -> Array:
        """Those of the family's own parameters; NaN where impossible."""
        own = jnp.where(self.is_own_kept, varcomp[len(varcomp) - len(self.powers) :], 0)
        is_dispersion = self.is_positive & self.family.has_dispersion
        return of_reported(jnp.where(is_dispersion & (own == 0), jnp.nan, own), self.powers, self.is_positive)

    def errors_of(self, varcomp: Array) -> Array:
        """The error structure's parameters."""
        if self.errors is None:
            return varcomp[:0]
        return errors_from(self.errors, varcomp[self.terms.size if self.terms else 0 : -1])

    def sample(self, arrays: Arrays, key: Array, coef: Array, varcomp: Array) -> Float[Array, " n"]:
        """One response."""
        if arrays.rows is None:
            raise LmxError(self.refusal_to_draw)
        roots = tuple(roots_from(self.terms, varcomp)) if self.terms else ()
        own = LaneParameters(jnp.uint32(0), self.known(coef), roots, self.own_values(varcomp), self.errors_of(varcomp))
        rows = len(arrays.trials)
        numbers = KeyNumbers(key, own.replicate, rows, len(arrays.rows.x))
        y = arrays.rows.made_of(numbers, jax.tree.map(lambda leaf: leaf[None], own))[:rows, 0]
        is_possible = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(own)]).all()
        y = jnp.where(is_possible, y, jnp.nan)
        return jnp.where(arrays.trials == 1, y, jnp.round(y * arrays.trials))
