"""A fitted mixed model."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ..._errors import check_choice
from ...driver._single import SearchEnd
from ...kernels.linear._gaussian import Estimates
from ...kernels.mixed._dense import MixedDesign, MixedResponse
from ...kernels.mixed._reduction import reduce_response
from ...printing._render import Paragraph
from ...runtime._sizes import bucket
from ..core._fit import check_prediction, quartiles
from ..core._lane import Lane
from ..core._resampling_parts import EffectRows
from ..core._uncertainty import Variance
from ..likelihood._fit import LikelihoodFit, restored
from ..likelihood._kenward_roger import along_standard_errors
from ..random._grouped import GroupedFit
from ..random._space import MixedSpace
from ..random._terms import RandomTerms
from .dense._effects import Effects
from .dense._plan import Plan
from .dense._reduce import Reduced, reduce_design
from .dense._variance_derivatives import variance_derivatives
from .sparse._prediction import relative_variances
from .sparse._space import SparseSpace, layout_for_fit


@dataclass(frozen=True, repr=False, eq=False)
class MixedFit(GroupedFit, LikelihoodFit):
    """What `lmer` returns."""

    maker: ClassVar[str] = "lmer"
    _parts_module: ClassVar[str] = "lmx.models.mixed._parts"
    _plan: Plan | None  # None where the elimination is sparse
    _space: MixedSpace
    _lane: Lane  # what the criterion saw
    _confounded: tuple[str, ...] = ()  # the variance parameters that the data cannot tell apart

    @property
    def _parameters(self) -> RandomTerms:
        return self._space.parameters

    @property
    def _theta(self) -> np.ndarray:
        """The covariances' parameters."""
        return self._optimum.x[: self._parameters.size]

    @property
    def _dense_plan(self) -> Plan:
        assert self._plan is not None
        return self._plan

    def _search_end(self) -> SearchEnd:
        return SearchEnd.of(self._optimum, self._space)

    def _effects_at(self, lane: Lane, x: np.ndarray, beta: np.ndarray | None = None) -> Effects:
        return Effects(lane, self._space, x, beta)

    @property
    def _is_identified(self) -> bool:
        return not self._confounded and not self._optimum.flat

    @property
    def singular(self) -> bool:
        """Whether a covariance is on its boundary: a variance of 0, or a correlation of ±1."""
        return bool(self._parameters.singular(self._theta).any())

    def _variance_jacobian(self) -> tuple[np.ndarray, np.ndarray]:
        return self._parameters.jacobian(self._theta, self.sigma), self._parameters.is_sd

    @property
    def vcov_kenward_roger(self) -> pd.DataFrame:
        """The coefficients' covariance matrix, inflated for the uncertainty of the variances."""
        return self._vcov(self._kenward_roger())

    @property
    def ranef_cov(self) -> dict[str, pd.DataFrame]:
        """The covariance matrix of each factor's effects."""
        pairs = zip(self._design.groupings, self._roots, strict=True)
        return {g.name: pd.DataFrame(self.sigma**2 * root @ root.T, g.names, g.names) for g, root in pairs}

    @property
    def ranef(self) -> dict[str, pd.DataFrame]:
        """The conditional modes (BLUPs) of each factor's effects: levels by columns."""
        return self._by_level(self._random_effects.modes)

    @property
    def ranef_se(self) -> dict[str, pd.DataFrame]:
        """Their conditional standard deviations, given the fixed effects and the covariances."""
        return self._by_level([self.sigma * np.sqrt(each) for each in self._random_effects.conditional_variances()])

    @property
    def icc(self) -> float:
        """The share of the variance about the fixed part that the groups explain, averaged over the rows."""
        _, groups, residual = self._variance_shares()
        return groups / (groups + residual)

    @property
    def marginal_r_squared(self) -> float:
        """The share of the variance that the fixed effects explain (Nakagawa and Schielzeth)."""
        shares = self._variance_shares()
        return shares[0] / sum(shares)

    @property
    def conditional_r_squared(self) -> float:
        """The share of the variance that the fixed and random effects explain together."""
        shares = self._variance_shares()
        return 1 - shares[2] / sum(shares)

    def predict(
        self,
        data: Any = None,
        interval: str | None = None,
        level: float = 0.95,
        weights: Any = None,
        adjust: str = "none",
        *,
        random: bool | str | Sequence[str] = True,
        new_groups: str = "error",
    ) -> Any:
        """Predict the response, with or without the random effects.

        A prediction interval is for a new row in new groups of the factors that are left out.

        Parameters
        ----------
        data : table, optional
            New rows; by default the fitted ones.
        interval : str, optional
            "confidence" or "prediction". For the mean, or for a new response.
        level : float
            The confidence level.
        weights : str or array, optional
            The new rows' precisions, for a prediction interval; by default 1.
        adjust : {"none", "bonferroni", "sidak", "scheffe"}
            Makes the intervals simultaneous.
        random : bool, str or list of str
            Use the effects of all grouping factors, of none, or of those named.
        new_groups : {"error", "population"}
            "population" gives an unseen group the effect zero, and adds its variance to the interval.

        Returns
        -------
        Series or DataFrame
            A value for each row, or with `interval` the columns `fit se lower upper`. NaN where missing.

        Raises
        ------
        LmxError
            If `data` lacks a column, or has an unseen level or, by default, group.
        """
        check_choice("new_groups", new_groups, ("error", "population"))
        included = self._included(random)
        if not any(included) and interval != "prediction":
            return super().predict(data, interval, level, weights, adjust)
        check_prediction(interval, weights, adjust)
        new, z, codes = self._locate(data, included, interval == "prediction", new_groups)
        mean = new.x @ self._coef + new.offset + self._random_effects.random_part(z, codes)
        variance = self._prediction_variance(z, codes, new.x) if interval else None
        if variance is not None and interval == "prediction":
            variance += self._noise(new, data, weights)
        return self._prediction(new, mean, variance, level, adjust)

    def _prediction_variance(self, z: list[np.ndarray], codes: list[np.ndarray], x: np.ndarray) -> Variance:
        """The variance of the error in these rows' means."""
        rows = EffectRows(z, codes, self._basis.coordinates(x))
        relative = relative_variances(*self._on_crossing, self._optimum, rows)
        slopes = relative.slopes + np.outer(self._log_variance_slopes(), relative.value)
        return Variance(self.sigma**2 * relative.value, self.sigma**2 * slopes)

    @cached_property
    def _on_crossing(self) -> tuple[SparseSpace, Lane]:
        """The fit as the sparse elimination takes it."""
        design = self._design
        layout = layout_for_fit(design)
        space = SparseSpace(MixedSpace(self._parameters, tuple(layout.order), uneven=False), layout, None)
        z, width = space.columns(design.groupings, design.weights), bucket(self.rank, 4, steps=2)
        return space, space.lane(z, self._orthonormal(), self._marginal_residuals(), self.reml, width)

    def kernel_arguments(self) -> tuple[np.ndarray, MixedDesign, MixedResponse, float]:
        """Give the fit in the form that `lmx.kernels.mixed_criterion` takes.

        Returns
        -------
        tuple
            θ, the design, the response, and what to add to the criterion to get −2 loglik.

        Raises
        ------
        LmxError
            If the model has an error structure, or its dense form does not fit in memory.
        """
        reduced = self._reduced()
        response, units = reduce_response(self._marginal_residuals()[:, None], reduced.projection, reduced.k)
        nothing = Estimates(units.origin, None, 1.0, None)
        at_zero = restored(0.0, nothing, units, self._basis, self._design.weights, self.reml)
        return self._optimum.x.copy(), reduced.design, response, -2 * at_zero.loglik.item()

    @cached_property
    def _roots(self) -> list[np.ndarray]:
        return self._parameters.roots(self._theta)

    @cached_property
    def _random_effects(self) -> Effects:
        beta = self._optimum.estimates.beta if self._optimum.excess else None
        return self._effects_at(self._lane, self._optimum.x, beta)

    def _marginal_residuals(self) -> np.ndarray:
        """Weighted, and about the fixed part alone."""
        return super()._residuals() * np.sqrt(self._design.weights)

    def _residuals(self) -> np.ndarray:
        groupings = self._design.groupings
        random_part = self._random_effects.random_part([g.z for g in groupings], [g.codes for g in groupings])
        return super()._residuals() - random_part

    def _variance_shares(self) -> tuple[float, float, float]:
        design = self._design
        groups = (
            sum(np.sum((g.scaled_z @ root) ** 2) for g, root in zip(design.groupings, self._roots, strict=True))
            / design.n
        )
        fixed = np.var(design.x @ self._coef, ddof=1)
        return (
            float(fixed),
            float(self.sigma**2 * groups),
            float(self.sigma**2 * np.mean(1 / self._residual_precisions())),
        )

    def _residual_precisions(self) -> np.ndarray:
        return self._design.weights

    def _scaled_residuals(self) -> np.ndarray:
        return self._weighted_residuals() / self.sigma

    def _error_parts(self) -> list[Paragraph]:
        return []

    @cached_property
    def _variance_estimates(self) -> pd.Series:
        values = self._parameters.components(self._optimum.x, np.array(self.sigma))
        return pd.Series([*values, self.sigma], [*self._parameters.names(self._design.groupings), "sigma"])

    def _covariance_changes(self) -> tuple[np.ndarray, np.ndarray]:
        return along_standard_errors(variance_derivatives(self._lane.design, self._space, self._theta, self.rank))

    def _reduced(self) -> Reduced:
        """The design as the kernels take it, at its exact sizes."""
        design = self._design
        fixed = self._orthonormal()
        return reduce_design(design.groupings, fixed, design.weights, self._dense_plan, self._parameters, self.reml)

    def _parts(self) -> list[Paragraph]:
        return [
            *self._opening("Linear mixed model"),
            quartiles("Scaled residuals", self._scaled_residuals()),
            *self._random_parts(self._parameters, self._variance_estimates.to_numpy(), self.sigma),
            *self._error_parts(),
            *self._closing("Fixed effects"),
            *self._singular_note(self._parameters, self._theta),
        ]
