"""Fitted linear mixed models whose crossing is sparse, or whose errors have a structure."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ..._errors import LmxError
from ...printing._render import Paragraph, Section
from ...runtime._sizes import block_diagonal
from ..core._lane import Lane
from ..correlations._errors import ErrorModel
from ..likelihood._fit import LikelihoodFit
from ..likelihood._kenward_roger import along_standard_errors
from ..likelihood._structured_fit import StructuredFit
from ..random._space import MixedSpace
from ._fit import MixedFit
from .dense._padding import Padding
from .dense._plan import Plan, plan_elimination
from .dense._variance_derivatives import variance_derivatives
from .sparse._effects import SparseEffects
from .sparse._space import SparseSpace


@dataclass(frozen=True, repr=False, eq=False)
class SparseFit(MixedFit):
    """What `lmer` returns for a sparse crossing. Only Kenward and Roger's method needs the dense form."""

    _parts_module: ClassVar[str] = "lmx.models.mixed._sparse_parts"
    _space: SparseSpace  # type: ignore[assignment]

    def _effects_at(self, lane: Lane, x: np.ndarray, beta: np.ndarray | None = None) -> Any:
        return SparseEffects(lane, self._space, x, beta)

    @property
    def _on_crossing(self) -> tuple[SparseSpace, Lane]:
        return self._space, self._lane

    @cached_property
    def _dense_plan(self) -> Plan:
        return plan_elimination(self._design.groupings, self.rank)

    def _covariance_changes(self) -> tuple[np.ndarray, np.ndarray]:
        space = MixedSpace(self._parameters, self._dense_plan.order, False)
        design = Padding.for_fit(self._reduced().design).design
        return along_standard_errors(variance_derivatives(design, space, self._theta, self.rank))


@dataclass(frozen=True, repr=False, eq=False)
class StructuredMixedFit(SparseFit, StructuredFit):
    """What `lmer` returns with `correlation=` or `variance=`."""

    _parts_module: ClassVar[str] = "lmx.models.mixed._structured_parts"

    @property
    def _errors(self) -> ErrorModel:  # type: ignore[override]
        assert self._space.errors is not None
        return self._space.errors

    @property
    def _kind(self) -> str:
        return "lmer with an error structure"

    def _variance_jacobian(self) -> tuple[np.ndarray, np.ndarray]:
        return self._jacobian(), np.append(self._parameters.is_sd, np.zeros(len(self._errors.names), bool))

    def _jacobian(self) -> np.ndarray:
        return block_diagonal(self._parameters.jacobian(self._theta, self.sigma), self._errors.jacobian(self._error_x))

    def kernel_arguments(self) -> Any:
        """Refused: `lmx.kernels.mixed_criterion` knows independent errors only."""
        raise LmxError(f"kernel_arguments is not available for {self._kind}.")

    def _covariance_changes(self) -> tuple[np.ndarray, np.ndarray]:
        return LikelihoodFit._covariance_changes(self)

    def _residual_precisions(self) -> np.ndarray:
        return self._design.weights / self._errors.relative_sd(self._error_x) ** 2

    @cached_property
    def _variance_estimates(self) -> pd.Series:
        names = [*self._parameters.names(self._design.groupings), *self._errors.names, "sigma"]
        return pd.Series([*self._space.components(self._optimum.x, np.array(self.sigma)), self.sigma], names)

    def _scaled_residuals(self) -> np.ndarray:
        return self.normalized_residuals.to_numpy()

    def _error_parts(self) -> list[Paragraph]:
        return [Section("Errors", self.varcomp.iloc[self._parameters.size : -1]), *self._unseen_note()]
