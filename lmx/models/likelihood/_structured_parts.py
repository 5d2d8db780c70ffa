"""What all fits with an error structure offer to the analyses."""

from functools import cached_property

import numpy as np

from ..._errors import LmxError
from ...formula._groups import nested_in
from ...runtime._batches import Options
from ..core._analysis_parts import Refitting, Residuals
from ..core._constraint import Constraint, SoftConstraint
from ._parts import LikelihoodGroupDeletion, LikelihoodRefitting, LikelihoodValidation
from ._structured_fit import StructuredFit

_REACH = 12.0  # of the unconstrained parameters: a correlation is then within 1e-5 of its limit
_SEARCH_STEP = 0.2
_STIFFNESS = 1e3  # the rise of the criterion when a parameter under a soft constraint strays by a standard error


class StructuredRefitting(LikelihoodRefitting):
    fit: StructuredFit

    def errors_within(self, other: Refitting) -> bool:
        return self.fit._errors.within(other.fit._errors if isinstance(other, StructuredRefitting) else None)

    @property
    def allows_plain_errors(self) -> bool:
        return self.fit._errors.request.v is None


class NormalisedResiduals(Residuals):
    fit: StructuredFit

    def scaled(self) -> np.ndarray:
        return self.fit.normalized_residuals.to_numpy()

    def standardised(self) -> np.ndarray:
        return self.scaled()

    def series(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        correlation = self.fit._errors.correlation
        return correlation.groups, correlation.lineage.positions


def _independent_groups(fit: StructuredFit, purpose: str) -> np.ndarray | None:
    groups = fit._errors.correlation.groups
    if groups is not None and not groups.any():
        raise LmxError(
            f"{purpose} needs whole groups of rows that are independent, but this fit's errors have only one."
        )
    return groups


class StructuredValidation(LikelihoodValidation):
    fit: StructuredFit

    def whole_groups(self) -> np.ndarray | None:
        return _independent_groups(self.fit, "cross_validate")


class StructuredGroupDeletion(LikelihoodGroupDeletion):
    fit: StructuredFit

    def without_each(self, codes: np.ndarray, options: Options) -> np.ndarray:
        groups = _independent_groups(self.fit, "influence with groups")
        if groups is not None and nested_in(groups, codes) is None:
            raise LmxError("groups splits rows whose errors are correlated. Give the correlation's groups, or wider.")
        return super().without_each(codes, options)


class ErrorConstrainer:
    """A parameter that rises with one of the criterion's is fixed exactly. Any other is kept near by a stiff spring."""

    def __init__(self, fit: StructuredFit) -> None:
        self.fit, self.errors, self.x = fit, fit._errors, fit._error_x
        self.sprung = self.errors.correlation.limits or []

    @cached_property
    def _se(self) -> np.ndarray:
        covariance_root = self.errors.jacobian(self.x) @ self.fit._optimum.covariance_root[-len(self.x) :]
        return np.linalg.norm(covariance_root, axis=1)

    def _value(self, component: int, shift: float) -> float:
        return float(self.errors.values(self.x + shift)[component])

    def limits(self, component: int) -> tuple[float, float, float]:
        """A parameter's least and greatest values, and a step to search by."""
        step = self._value(component, _SEARCH_STEP) - self._value(component, 0)
        if component < len(self.sprung):
            return *self.sprung[component], max(self._se[component], abs(step) / 4)
        return self._value(component, -_REACH), self._value(component, _REACH), step

    def free(self) -> Constraint:
        """Nothing fixed."""
        size, curvature = len(self.x), np.diag(self.errors.rough_inverse_hessian(self.x))
        spring = SoftConstraint(np.zeros(len(self.sprung)), 0.0, np.zeros(size)) if self.sprung else None
        floor = np.full(size, 0.05 if self.sprung else 0.0)  # a nugget of zero would stay there
        start = np.where(np.abs(self.x) < floor, floor, self.x)
        return Constraint(np.eye(size), np.zeros(size), np.zeros(size, bool), [start], curvature, floor, spring)

    def fix(self, component: int, value: float) -> Constraint:
        """One parameter fixed."""
        from scipy.optimize import brentq

        constraint = self.free()
        if component < len(self.sprung):
            scale = self.limits(component)[2] + abs(value - self._value(component, 0)) / 2
            stiffness = _STIFFNESS / scale**2 * np.eye(len(self.sprung))[component]
            return constraint._replace(
                soft=SoftConstraint(stiffness, value, self.errors.jacobian(constraint.starts[0])[component])
            )
        own = len(self.x) - len(self.errors.names) + component
        shift = brentq(lambda shift: self._value(component, shift) - value, -_REACH, _REACH)
        constraint.linear[own, own] = 0
        constraint.constant[own] = self.x[own] + shift
        return constraint
