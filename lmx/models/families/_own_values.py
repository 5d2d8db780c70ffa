"""All of a family's own parameters on a design: their names, their values, and each row's φ.

A *value* is a parameter on the family's own scale, or a coefficient of a further formula. Arrays have them last.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._errors import LmxError
from ...formula._design import Design
from ...kernels.algebra._arrays import namespace
from ...kernels.laplace._own_parameters import Predictor, SideRows
from ..core._basis import Basis, regress
from ._distribution import Distribution, trials_of
from ._own_parameter import OwnParameter


@dataclass(frozen=True, eq=False)
class OwnValues:
    """They are the last rows of `varcomp`."""

    family: Distribution
    design: Design

    def _names_of(self, parameter: OwnParameter) -> list[str]:
        if parameter.side is None:
            return [parameter.name]
        return [f"{parameter.side}({name})" for name in self.design.sides[parameter.side].encoder.names]

    @cached_property
    def owners(self) -> list[OwnParameter]:
        """The parameter that each value belongs to."""
        return [parameter for parameter in self.family.parameters for _ in self._names_of(parameter)]

    @cached_property
    def names(self) -> list[str]:
        """Those of the values."""
        return [name for parameter in self.family.parameters for name in self._names_of(parameter)]

    def where(self, is_wanted: Callable[[OwnParameter], bool]) -> np.ndarray:
        """Which values belong to such parameters."""
        return np.array([is_wanted(parameter) for parameter in self.owners], bool)

    @cached_property
    def is_positive(self) -> np.ndarray:
        """Which are never negative."""
        return self.where(lambda own: own.side is None and own.scale in ("log", "square"))

    @cached_property
    def powers(self) -> np.ndarray:
        """Those to which they are reported."""
        return np.where(self.is_positive, [parameter.power for parameter in self.owners], 1.0)

    @cached_property
    def bases(self) -> dict[str, Basis]:
        """That of each further formula's columns."""
        design = self.design
        return {
            name: regress(side.x, design.y, design.weights, side.encoder.terms.intercept).basis
            for name, side in design.sides.items()
        }

    @cached_property
    def is_kept(self) -> np.ndarray:
        """Which are not aliased."""
        each = [self.bases[own.side].kept if own.side else [True] for own in self.family.parameters]
        return np.concatenate([np.zeros(0, bool), *each])

    def reported(self, values: Any) -> Any:
        """As `varcomp` has them."""
        return reported(values, self.powers, self.is_kept)

    def of_reported(self, varcomp: np.ndarray) -> np.ndarray:
        """From the last entries of `varcomp`; or a refusal."""
        own = np.where(self.is_kept, varcomp[..., varcomp.shape[-1] - len(self.names) :], 0)
        values, is_rising = of_reported(own, self.powers, self.is_positive), self.where(lambda p: p.scale == "rising")
        is_bad = ~np.isfinite(values) | (self.where(lambda own: own.scale == "log") & self.is_positive & (values == 0))
        for position in np.flatnonzero(is_bad.reshape(-1, len(self.names)).any(0)) if self.names else ():
            raise LmxError(f"{self.names[position]} must be {'positive' if self.is_positive[position] else 'finite'}.")
        if np.any(np.diff(values[..., is_rising]) < 0):
            raise LmxError("The thresholds must rise.")
        return values

    def rows(
        self,
        place: Callable[[np.ndarray], np.ndarray] = lambda rows: rows,
        columns: Mapping[str, np.ndarray] | None = None,
        trials: np.ndarray | None = None,
    ) -> SideRows:
        """For the fitted rows, or for new ones with these columns and trials. `place` lays out `[n, k]` anew."""
        if columns is None:
            columns, trials = {name: side.x for name, side in self.design.sides.items()}, trials_of(self.design)
        predictors = []
        for own in self.family.parameters:
            is_by_row = own.side is not None and bool(self.design.sides[own.side].encoder.terms.terms)
            log_factor = 1 / own.power if own.side and own.scale != "plain" else 0.0
            by_row = place(columns[own.side]) if own.side and is_by_row else None
            predictors.append(Predictor(by_row, len(self._names_of(own)), log_factor))
        return SideRows(tuple(predictors), None if trials is None else place(trials[:, None]))

    def phi(self, values: np.ndarray, rows: SideRows | None = None) -> Any:
        """That of some `rows`, by default the fitted ones. Whatever differs by row is `[n]`."""
        rows = rows or self.rows()
        trials = None if rows.trials is None else rows.trials[:, 0]
        return rows._replace(trials=trials).phi(self.family.phi_of, values)


def _to_power(values: Any, powers: np.ndarray) -> Any:
    """With a finite slope where a reciprocal is infinite, or is that of infinity."""
    xp = namespace(values)
    is_limit = (powers < 0) & ((values == 0) | xp.isinf(values))
    raised = xp.where(is_limit | (powers == 1), 1, values) ** powers
    return xp.where(is_limit, xp.where(values == 0, xp.inf, 0), xp.where(powers == 1, values, raised))


def reported(values: Any, powers: np.ndarray, is_kept: np.ndarray) -> Any:
    """`OwnValues.reported`, under JAX too."""
    return namespace(values).where(is_kept, _to_power(values, powers), np.nan)


def of_reported(own: Any, powers: np.ndarray, is_positive: np.ndarray) -> Any:
    """Its inverse; NaN for a negative value of a parameter that is positive."""
    return _to_power(namespace(own).where(is_positive & (own < 0), np.nan, own), 1 / powers)
