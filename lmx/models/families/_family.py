"""A family of the user's own, from a log density and a sampler in JAX."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from types import MappingProxyType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._errors import LmxError, check_choice, check_positive, listing
from ...formula._design import Design
from ...kernels.algebra._arrays import on_host
from ...kernels.algebra._types import Array
from ...kernels.laplace._links import LINKS
from ...kernels.sampling._row_numbers import RowNumbers
from ...runtime._compile import precision
from ._binomial import Binomial
from ._distribution import Distribution, Fault, RoughFit, StandIn, is_whole
from ._normal import LEAST_SQUARES
from ._own_parameter import Guess, OwnParameter
from ._poisson import Poisson

_PROBED_MEAN, _PROBED_COUNTS = 0.7, 2000  # at this mean, the probabilities of so many counts add up to one


@dataclass(frozen=True, eq=False)
class Family:
    """A distribution of your own, for the `family` of `glm` and `glmer`.

    Parameters
    ----------
    name : str
        What summaries call it.
    logpdf : function
        `logpdf(y, mean, **parameters)` in JAX: each row's log density or log probability, with every constant.
    sample : function, optional
        `sample(key, mean, **parameters)` in JAX: one response for each row. Simulation and the parametric
        bootstrap need it.
    link : str
        From the mean to the linear predictor: "identity", "log", "logit", "probit", "cloglog", "inverse" or "sqrt".
    parameters : dict, optional
        The names of any further parameters, with their first values. They are positive, and become rows of
        `varcomp`. `dispersion=` predicts the first.

    Examples
    --------
    >>> from jax.scipy.stats import logistic
    >>> family = lmx.Family("logistic", lambda y, mean, s: logistic.logpdf(y, mean, s), parameters={"s": 5})
    >>> lmx.glm("dist ~ speed", lmx.datasets.load("cars"), family).coef.round(1).tolist()
    [-16.4, 3.8]
    """

    name: str
    logpdf: Callable[..., Any]
    sample: Callable[..., Any] | None = None
    link: str = "identity"
    parameters: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise LmxError(f"A Family's name must be text, not {self.name!r}.")
        if not callable(self.logpdf) or not (self.sample is None or callable(self.sample)):
            raise LmxError(f"The logpdf and any sample of the family '{self.name}' must be functions.")
        check_choice("link", self.link, LINKS)
        given = {} if self.parameters is None else self.parameters
        if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
            raise LmxError("parameters must be a dict from names to first values, such as {'scale': 1.0}.")
        starts = {name: check_positive(f"The parameter '{name}'", value) for name, value in given.items()}
        object.__setattr__(self, "parameters", MappingProxyType(starts))

    def __reduce__(self) -> Any:
        return Family, (self.name, self.logpdf, self.sample, self.link, dict(self.parameters))


@dataclass(frozen=True)
class UsersDistribution(Distribution):
    """A `Family`, as the models take it. Two never share a program, whatever their names."""

    links = tuple(LINKS)
    limits = (-math.inf, math.inf)

    stated: Family
    is_count: bool = False

    def __post_init__(self) -> None:
        parameters = tuple(OwnParameter(name, "log") for name in self.stated.parameters)
        vars(self).update(name=self.stated.name, parameters=parameters, is_discrete=self.is_count)

    def phi_of(self, parameters: Any, trials: Array | None) -> Any:
        return dict(zip(self.stated.parameters, parameters, strict=True))

    def _in_each_lane(self, function: Callable[..., Array], first: Array, mean: Array, phi: dict[str, Array]) -> Array:
        """The user's function sees plain rows, and a number for each parameter that they share."""
        rows, lanes = math.prod(mean.shape[:-1]), mean.shape[-1]

        def by_lane(value: Array) -> Array:
            if jnp.ndim(value) < 2:
                return jnp.broadcast_to(value, (lanes,))
            return jnp.broadcast_to(value, mean.shape).reshape(rows, lanes)

        mapped = jax.vmap(lambda first, mean, phi: function(first, mean, **phi), in_axes=-1, out_axes=-1)
        return mapped(by_lane(first), by_lane(mean), jax.tree.map(by_lane, phi)).reshape(mean.shape).astype(mean.dtype)

    def kernel(self, y: Array, eta: Array, phi: Any) -> Array:
        phi = phi if self.parameters else {}
        if on_host(y, eta, *phi.values()):
            with precision():
                columns = jax.tree.map(lambda each: jnp.asarray(each)[..., None] if np.ndim(each) else each, phi)
                return np.asarray(self.kernel(jnp.asarray(y + 0 * eta)[..., None], eta[..., None], columns))[..., 0]
        y, mean = jnp.broadcast_arrays(y, self.link.mean(eta))
        return self._in_each_lane(self.stated.logpdf, y, mean, phi)

    def draw(self, numbers: RowNumbers, mean: Array, weights: Array | None, phi: Any) -> Array:
        assert self.stated.sample is not None
        return self._in_each_lane(self.stated.sample, numbers.keys(), mean, phi if self.parameters else {})

    def _check_shape(self, role: str, first: Any, rows: int) -> None:
        function, starts = getattr(self.stated, role), jax.tree.map(np.float64, dict(self.stated.parameters))
        try:
            found = jax.eval_shape(lambda first, mean, phi: function(first, mean, **phi), first, np.ones(rows), starts)
        except (TypeError, ValueError, AttributeError, IndexError) as error:
            arguments = listing(["key" if role == "sample" else "y", "mean", *starts])
            raise LmxError(
                f"The {role} of the family '{self.name}' must be a JAX function of {arguments}. "
                f"It failed with: {str(error).splitlines()[0]}"
            ) from error
        if getattr(found, "shape", None) != (rows,):
            raise LmxError(
                f"The {role} of the family '{self.name}' must give one number for each row, but for {rows} rows it "
                f"gave the shape {getattr(found, 'shape', type(found).__name__)}."
            )

    def on(self, design: Design) -> Distribution:
        """It is a count if the data are whole numbers, and its probabilities add up to one."""
        with precision():
            self._check_shape("logpdf", design.y, design.n)
        if not (is_whole(design.y).all() and design.y.min() >= 0):
            return replace(self, is_count=False)
        eta = self.link.predictor(np.full(_PROBED_COUNTS, _PROBED_MEAN))
        total = np.nansum(np.exp(self.kernel(1.0 * np.arange(_PROBED_COUNTS), eta, dict(self.stated.parameters))))
        return replace(self, is_count=bool(abs(total - 1) < 1e-4))

    def require_sampler(self) -> None:
        if self.stated.sample is None:
            raise LmxError(f"The family '{self.name}' has no sample to draw with. Give it one, or use method='case'.")
        with precision():
            self._check_shape("sample", jax.eval_shape(jax.random.key, 0), _PROBED_COUNTS)

    def faults(self, y: np.ndarray, trials: np.ndarray) -> list[Fault]:
        return []

    def stand_in(self, y: np.ndarray, weights: np.ndarray) -> StandIn:
        """The link says what range the mean has."""
        if self.link == LEAST_SQUARES.link:
            return StandIn(LEAST_SQUARES, y, weights)
        if self.link.latent_variance is not None:
            return StandIn(Binomial(self.link), np.clip(y / max(y.max(), 1), 0, 1), weights)
        return StandIn(Poisson(self.link), np.maximum(y, 0), weights)

    def guesses(self, rough: RoughFit) -> list[Guess]:
        starts = dict(self.stated.parameters)
        if not (is_finite := np.isfinite(self.kernel(rough.y, rough.eta, starts)) | (rough.weights == 0)).all():
            y, mean = rough.y[~is_finite][0], rough.means[~is_finite][0]
            raise LmxError(
                f"The logpdf of the family '{self.name}' is not finite at the start, in {np.sum(~is_finite):,} of the "
                f"rows: as at y = {y:g}, mean = {mean:g}{''.join(f', {k} = {v:g}' for k, v in starts.items())}. "
                "Check the response, the link and the first values."
            )
        return [Guess(value) for value in starts.values()]

    @property
    def argument(self) -> Any:
        return self.stated

    @property
    def takes_zeros(self) -> bool:
        return True
