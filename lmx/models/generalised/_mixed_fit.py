"""A fitted generalised linear mixed model."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ..._errors import check_choice
from ...kernels.laplace._by_row import observed_curvatures
from ...printing._render import Paragraph
from ..core._fit import quartiles
from ..core._predicting import POINTS
from ..core._uncertainty import Variance
from ..random._grouped import GroupedFit, for_each_effect, random_part
from ..random.crossing._conditional import Conditional
from ._by_row import row_curvatures
from ._searched_fit import SearchedFit

_FEW_TRIALS, _LARGE_SD = 15, 1.5  # in a group, and on the link's scale: Laplace's approximation is then poor


@dataclass(frozen=True, repr=False, eq=False)
class GeneralisedMixedFit(GroupedFit, SearchedFit):
    """What `glmer` returns. Random effects and their covariances are on the link's scale."""

    maker: ClassVar[str] = "glmer"
    _parts_module: ClassVar[str] = "lmx.models.generalised._mixed_parts"

    @property
    def nodes(self) -> int:
        """The points of quadrature; 1 for Laplace's approximation."""
        return self._problem.nodes

    @property
    def singular(self) -> bool:
        """Whether a covariance is on its boundary: a variance of 0, or a correlation of ±1."""
        return bool(self._problem.parameters.singular(self._theta).any())

    @property
    def icc(self) -> float:
        """The groups' share of one observation's variance on the link's scale; NaN if the family states none."""
        groups = self._problem.group_sd(self._optimum.x) ** 2
        eta = self._problem.predictor(self._optimum.x).mean()
        return float(groups / (groups + self._family.link_variance(eta, groups, self._phi)))

    def _options(self) -> dict[str, Any]:
        return super()._options() | {"nodes": self.nodes}

    @property
    def ranef_cov(self) -> dict[str, pd.DataFrame]:
        """The covariance matrix of each factor's effects."""
        pairs = zip(self._design.groupings, self._roots, strict=True)
        return {g.name: pd.DataFrame(root @ root.T, g.names, g.names) for g, root in pairs}

    @property
    def ranef(self) -> dict[str, pd.DataFrame]:
        """The conditional modes of each factor's effects: levels by columns."""
        return self._by_level(self._modes)

    @property
    def ranef_se(self) -> dict[str, pd.DataFrame]:
        """Their conditional standard deviations, given the fixed effects and the covariances."""
        variances = for_each_effect(self._problem.parameters, self._conditional_variance)
        return self._by_level([np.sqrt(each) for each in variances])

    def predict(
        self,
        data: Any = None,
        interval: str | None = None,
        level: float = 0.95,
        weights: Any = None,
        adjust: str = "none",
        *,
        scale: str = "response",
        random: bool | str | Sequence[str] = True,
        new_groups: str = "error",
    ) -> Any:
        """Predict means, or linear predictors.

        Parameters
        ----------
        data, interval, level, weights, adjust, scale
            As for a fit from `glm`.
        random : bool, str or list of str
            The grouping factors whose effects are added. Without them a mean is that of a typical group, which
            is not the mean over groups. A prediction interval is for new groups of the factors left out.
        new_groups : {"error", "population"}
            "population" gives an unseen group the effect zero, and adds its variance to the interval.

        Returns
        -------
        Series or DataFrame
            With an interval, the columns `fit se lower upper`.
        """
        check_choice("new_groups", new_groups, ("error", "population"))
        included = self._included(random)
        if not any(included) and interval != "prediction":
            return super().predict(data, interval, level, weights, adjust, scale=scale)
        self._check_prediction(interval, weights, adjust, scale)
        new, z, codes = self._locate(data, included, interval == "prediction", new_groups)
        eta = new.x @ self._coef + new.offset + random_part(z, codes, self._modes)
        variance, slopes = self._prediction_errors(z, codes, new.x) if interval else (None, None)
        on_link = self._prediction(new, eta, variance, level, adjust)
        return self._on_scale(on_link, new, data, interval, level, weights, adjust, scale, POINTS, slopes)

    def _prediction_errors(
        self, z: list[np.ndarray], codes: list[np.ndarray], x: np.ndarray
    ) -> tuple[Variance, np.ndarray]:
        """The variance of η's, and their slopes along the parameters' own errors, through coefficients and modes."""
        problem, optimum, slopes = self._problem, self._optimum, self._predictor_slopes(x)
        root_slopes = problem.parameters.root_slopes(self._theta)
        for along, direction in zip(slopes.T, optimum.covariance_root.T, strict=True):
            changes = [each @ direction[: problem.variances] for each in root_slopes]
            by_root = problem.layouts[False].effects(changes, optimum.estimates.u)
            by_mode = problem.random_effects(optimum.x, direction @ optimum.slopes.u)
            along += random_part(z, codes, by_root) + random_part(z, codes, by_mode)
        total = self._conditional_variance(z, codes) + np.sum(slopes**2, axis=1)
        for columns, groups, root in zip(z, codes, self._roots, strict=True):
            total += np.sum((columns @ root) ** 2, 1) * (groups < 0)
        if self._separation:
            directions = self._separation.directions
            total += self._uncertainty.variance(self._basis.coordinates(x) @ directions @ directions.T)
        return Variance(total, np.zeros((0, len(total)))), slopes

    def _conditional_variance(self, z: Sequence[np.ndarray], codes: Sequence[np.ndarray]) -> np.ndarray:
        return self._conditional.variance(*self._loadings(self._conditional, z, codes))

    def _loadings(self, given: Conditional, z: Sequence[np.ndarray], codes: Sequence[np.ndarray]) -> Any:
        return given.loadings([own @ w for own, w in zip(z, self._problem.parameters.whitening, strict=True)], codes)

    @cached_property
    def _conditional(self) -> Conditional:
        """Under the observed curvature, as in the Laplace term."""
        curvatures = row_curvatures(observed_curvatures, self._family, self._design.y, self._eta, self._phi)
        return self._problem.conditional(self._optimum.x, self._design.weights * curvatures)

    @property
    def _theta(self) -> np.ndarray:
        return self._optimum.x[: self._problem.variances]

    @cached_property
    def _roots(self) -> list[np.ndarray]:
        return self._problem.parameters.roots(self._theta)

    @cached_property
    def _modes(self) -> list[np.ndarray]:
        return self._problem.random_effects(self._optimum.x, self._optimum.estimates.u)

    def _advice(self) -> list[Paragraph]:
        design, (grouping, *others) = self._design, self._design.groupings
        if self.nodes > 1 or others or grouping.z.shape[1] > 1 or not self._family.is_discrete:
            return []
        counts = design.weights * (1 if self._family.has_trials or self._family.is_ordinal else design.y)
        sd = np.sqrt(np.mean((grouping.z @ self._roots[0]) ** 2))
        if np.median(np.bincount(grouping.codes, counts)) >= _FEW_TRIALS or sd < _LARGE_SD:
            return []
        return ["The groups are small and vary widely, where Laplace's approximation is poor. Refit with nodes=25."]

    def _parts(self) -> list[Paragraph]:
        method = "Laplace's approximation" if self.nodes == 1 else f"adaptive quadrature, {self.nodes} nodes"
        parameters, estimates = self._problem.parameters, self._variance_estimates.to_numpy()
        residuals = (
            [quartiles("Pearson residuals", self._pearson_residuals() / self.sigma)]
            if self._family.is_exponential
            else []
        )
        flat = ["The data do not determine all variance parameters: other values fit equally well."]
        return [
            *self._opening(f"Generalised linear mixed model fit by maximum likelihood ({method})"),
            *residuals,
            *self._random_parts(parameters, estimates, None),
            *self._closing("Fixed effects"),
            *(flat if self.converged and self._has_loose_variances else []),
            *self._singular_note(parameters, self._theta),
            *self._advice(),
        ]
