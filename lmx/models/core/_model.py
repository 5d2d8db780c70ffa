"""A model is a design and a structure. Parameters are numbers in the data's units. A fit is both, with inference."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._errors import LmxError, listing
from ...driver._single import SearchEnd, Searcher, examine, solve
from ...formula._design import Design
from ...runtime._threads import blas_threads_for


class Parameters(NamedTuple):
    """In the order of a fit's `coef` and `varcomp`. A first axis, if they have one, is the lanes'."""

    coef: np.ndarray
    varcomp: np.ndarray


@dataclass(frozen=True, eq=False)
class Model(ABC):
    """It holds no estimate, so `replace` gives the same model on other data."""

    design: Design

    @property
    @abstractmethod
    def varcomp_names(self) -> list[str]:
        """Those of the parameters other than the coefficients."""

    @abstractmethod
    def _fit(self, given: Parameters | None, search: Searcher) -> Any:
        """At the given parameters, or else at its own first guess; or where the `search` from there ends."""

    def announced(self, fit: Any) -> Any:
        """The fit that a search found, with a warning of whatever makes it doubtful."""
        return fit

    def fit(self) -> Any:
        """The fit at the optimum."""
        with blas_threads_for(self.design.x.shape):
            return self.announced(self._fit(None, solve))

    def at_start(self) -> Any:
        """The fit at the parameters from which a search would begin."""
        with blas_threads_for(self.design.x.shape):
            return self._fit(None, examine)

    def fit_at(self, parameters: Parameters) -> Any:
        """The fit at these parameters, with no search. It has `converged` only if they are an optimum."""
        given = self.checked(parameters)
        if given.coef.ndim > 1:
            raise LmxError("A fit is at one value of each parameter, not at one for each lane.")
        with blas_threads_for(self.design.x.shape):
            return self._fit(given, examine)

    def fit_where(self, end: SearchEnd) -> Any:
        """The fit that an earlier search found."""
        with blas_threads_for(self.design.x.shape):
            return self.announced(self._fit(None, end.revisit))

    def checked(self, parameters: Parameters) -> Parameters:
        """As arrays with the same lanes. An aliased coefficient, which a fit reports as NaN, counts as zero."""
        coef = _in_order(parameters.coef, self.design.fixed.names, "coef")
        varcomp = _in_order(parameters.varcomp, self.varcomp_names, "varcomp")
        if np.isinf(coef).any() or (self.varcomp_names[-1:] == ["sigma"] and not np.all(varcomp[..., -1] > 0)):
            raise LmxError("coef must be finite, and sigma positive.")
        lanes = np.broadcast_shapes(coef.shape[:-1], varcomp.shape[:-1])
        return Parameters(*(np.broadcast_to(each, (*lanes, each.shape[-1])) for each in (np.nan_to_num(coef), varcomp)))


def _in_order(values: Any, names: list[str], argument: str) -> np.ndarray:
    if isinstance(values, pd.Series | pd.DataFrame):
        if set(labels := values.keys()) != set(names):
            raise LmxError(f"{argument} must have the labels {listing(names)}, not {listing(labels)}.")
        values = values[names]
    values = np.asarray(values, float)
    if values.ndim not in (1, 2) or values.shape[-1] != len(names):
        raise LmxError(f"{argument} needs a value for each of {listing(names)}, but has the shape {values.shape}.")
    return values
