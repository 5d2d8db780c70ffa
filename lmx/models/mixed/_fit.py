"""A fitted mixed model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import sparse

from ..._errors import LmxError, check_choice, check_flag, listing
from ...formula._design import Design, NewRows
from ...formula._labels import positions_of
from ...formula._syntax import Node
from ...kernels._mixed import MixedDesign, MixedResponse
from ...kernels._rows import reduce_response
from ...report._render import Part
from .._fit import check_prediction
from .._likelihood import LikelihoodFit, restore_loglik
from .._uncertainty import Spread, Uncertainty
from ._henderson import Henderson, effect_columns
from ._kenward_roger import kenward_roger
from ._parameters import Parameters
from ._plan import Plan
from ._reduce import Reduced, reduce_design

_DIFFERENCE_STEP = 1e-6  # in standard errors


@dataclass(frozen=True, repr=False, eq=False)
class MixedFit(LikelihoodFit):
    """What `lmer` returns."""

    maker: ClassVar[str] = "lmer"
    _plan: Plan
    _parameters: Parameters
    _fitter: Callable[[Design, bool], "MixedFit"]
    _uneven: bool  # whether a search needs several starts
    _confounded: tuple[str, ...] = ()  # the variance parameters that the data cannot tell apart

    @property
    def _is_identified(self) -> bool:
        return not self._confounded and not self._optimum.flat

    @property
    def singular(self) -> bool:
        """Whether a covariance is on its boundary: a variance of 0, or a correlation of ±1."""
        return bool(self._parameters.singular(self._optimum.x).any())

    @property
    def varcomp(self) -> pd.DataFrame:
        """Standard deviations, correlations and sigma, with standard errors (NaN on a boundary)."""
        return self._varcomp(self._parameters.jacobian(self._optimum.x, self.sigma), self._parameters.is_sd)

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
        return self._by_level(self._modes)

    @property
    def ranef_se(self) -> dict[str, pd.DataFrame]:
        """Their conditional standard deviations, given the fixed effects and the covariances."""
        return self._by_level(self._conditional_sds)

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
        """The share of the variance that the fixed and group effects explain together."""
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
        """As for any fit, with the effects of all grouping factors, of none (`random=False`), or of those named.

        `new_groups="population"` gives an unseen group the effect zero, and adds its variance to the
        interval. A prediction interval is for a new row in new groups of the factors that are left out.
        """
        check_choice("new_groups", new_groups, ("error", "population"))
        included = self._included(random)
        if not any(included) and interval != "prediction":
            return super().predict(data, interval, level, weights, adjust)
        check_prediction(interval, weights, adjust)
        new, z, codes = self._locate(data, included, interval == "prediction", new_groups)
        mean = new.x @ self._coef + new.offset + self._group_part(z, codes)
        spread = self._prediction_spread(z, codes, new.x) if interval else None
        if spread is not None and interval == "prediction":
            spread += self._noise(new, data, weights)
        return self._prediction(new, mean, spread, level, adjust)

    def _included(self, random: Any) -> list[bool]:
        """Which grouping factors `random` asks for."""
        names = [grouping.name for grouping in self._design.groupings]
        if not isinstance(random, str | list | tuple):
            return [check_flag("random", random)] * len(names)
        chosen = positions_of([random] if isinstance(random, str) else random, names, "random")
        return [position in chosen for position in range(len(names))]

    def _prediction_spread(self, z: list[np.ndarray], codes: list[np.ndarray], x: np.ndarray) -> Spread:
        """The variance of the error in these rows' means. Its slopes are differences, as it is found on the host."""

        def relative_variance(fit: MixedFit) -> np.ndarray:
            parts = zip(z, codes, fit._roots, strict=True)
            unseen = sum(np.sum((columns @ root) ** 2, 1) * (groups < 0) for columns, groups, root in parts)
            return fit._henderson.quadratic(fit._columns(z, codes, x)) + unseen

        here, optimum = relative_variance(self), self._optimum
        slopes = np.outer(self._log_variance_slopes(), here)
        for slope, direction in zip(slopes, optimum.spread.T, strict=True):
            moved = replace(self, _optimum=replace(optimum, x=optimum.x + _DIFFERENCE_STEP * direction))
            slope += (relative_variance(moved) - here) / _DIFFERENCE_STEP
        return Spread(self.sigma**2 * here, self.sigma**2 * slopes)

    def kernel_arguments(self) -> tuple[np.ndarray, MixedDesign, MixedResponse, float]:
        """θ, the design and the response for `lmx.kernels.mixed_criterion`, and what to add to get −2 loglik."""
        reduced, response, _, scale = self._statistics()
        constant = -2 * restore_loglik(0.0, scale, self._basis, self._design.weights, self.reml)
        return self._optimum.x.copy(), reduced.design, response, float(constant)

    def _statistics(self) -> tuple[Reduced, MixedResponse, np.ndarray, float]:
        """The design and response as the kernels take them, the effects taken out of the response, and its scale."""
        reduced, marginal = self._reduced(), super()._residuals() * np.sqrt(self._design.weights)
        response, taken_out, (scale,) = reduce_response(marginal[:, None], reduced.projection, reduced.k)
        return reduced, response, self._effects + taken_out[: self.rank, 0], scale

    def _locate(
        self, data: Any, included: list[bool], others_are_new: bool, new_groups: str
    ) -> tuple[NewRows, list[np.ndarray], list[np.ndarray]]:
        """New rows, and for each factor their effects' columns and their groups; -1 for a new one."""
        groupings = self._design.groupings
        needed: list[Node] = []
        for grouping, is_included in zip(groupings, included, strict=True):
            needed += grouping.effect_variables if is_included or others_are_new else []
            needed += grouping.variables if is_included else []
        new = self._encode(data, needed)
        rows, z, codes = len(new.x), [], []
        for grouping, is_included in zip(groupings, included, strict=True):
            counts = rows and (is_included or others_are_new)
            z.append(grouping.effects(new.values, rows) if counts else np.zeros((rows, len(grouping.names))))
            codes.append(grouping.locate(new.values) if rows and is_included else np.full(rows, -1))
            if is_included and new_groups == "error" and (unseen := codes[-1] < 0).any():
                cells = zip(*(np.asarray(new.values[node])[unseen] for node in grouping.variables), strict=True)
                raise LmxError(
                    f"'{grouping.name}' has the level "
                    f"{listing(dict.fromkeys(':'.join(map(str, cell)) for cell in cells))}, which the fit has not "
                    'seen. Pass new_groups="population" to admit it, or random=False.'
                )
        return new, z, codes

    @cached_property
    def _roots(self) -> list[np.ndarray]:
        return self._parameters.roots(self._optimum.x)

    def _own_rows(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        return [g.z for g in self._design.groupings], [g.codes for g in self._design.groupings]

    def _columns(self, z: Sequence[np.ndarray], codes: Sequence[np.ndarray], x: np.ndarray) -> sparse.csr_array:
        """Rows of [ZΛ X], as Henderson's equations order and scale them."""
        return mixed_columns(self._plan, self._parameters.counts, self._roots, z, codes, self._basis.coordinates(x))

    def _weighted_columns(self) -> sparse.csr_array:
        return sparse.diags_array(np.sqrt(self._design.weights)) @ self._columns(*self._own_rows(), self._design.x)

    @cached_property
    def _henderson(self) -> Henderson:
        shapes = [(g.count, g.z.shape[1]) for g in self._design.groupings]
        return Henderson(self._weighted_columns(), self.rank, self._plan, shapes)

    @cached_property
    def _leverage(self) -> np.ndarray:
        return self._henderson.quadratic(self._weighted_columns())

    def _per_factor(self, stacked: np.ndarray) -> list[np.ndarray]:
        """Split a vector in Henderson's order into `[groups, k]` arrays, in the formula's order."""
        pieces, start = {}, 0
        for factor in self._plan.order:
            groups, k = self._parameters.counts[factor], len(self._roots[factor])
            pieces[factor] = stacked[start : (start := start + groups * k)].reshape(groups, k)
        return [pieces[factor] for factor in sorted(pieces)]

    @cached_property
    def _modes(self) -> list[np.ndarray]:
        marginal = np.sqrt(self._design.weights) * super()._residuals()
        spherical = self._per_factor(self._henderson.solve(self._weighted_columns().T @ marginal))
        return [u @ root.T for u, root in zip(spherical, self._roots, strict=True)]

    @cached_property
    def _conditional_sds(self) -> list[np.ndarray]:
        blocks = [sparse.kron(sparse.eye_array(self._parameters.counts[f]), self._roots[f]) for f in self._plan.order]
        rows = sparse.block_diag([*blocks, sparse.csr_array((0, self.rank))], format="csr")
        return self._per_factor(self.sigma * np.sqrt(self._henderson.quadratic(rows, given_fixed=True)))

    def _group_part(self, z: Sequence[np.ndarray], codes: Sequence[np.ndarray]) -> np.ndarray:
        parts = [np.einsum("ij,ij->i", zi, b[at]) * (at >= 0) for zi, at, b in zip(z, codes, self._modes, strict=True)]
        return np.sum(parts, axis=0)

    def _residuals(self) -> np.ndarray:
        return super()._residuals() - self._group_part(*self._own_rows())

    def _by_level(self, values: Sequence[np.ndarray]) -> dict[str, pd.DataFrame]:
        pairs = zip(self._design.groupings, values, strict=True)
        return {g.name: pd.DataFrame(value, g.levels, g.names, copy=True) for g, value in pairs}

    def _variance_shares(self) -> tuple[float, float, float]:
        design = self._design
        groups = (
            sum(np.sum((g.z @ root) ** 2) for g, root in zip(design.groupings, self._roots, strict=True)) / design.n
        )
        fixed = np.var(design.x @ self._coef, ddof=1)
        return float(fixed), float(self.sigma**2 * groups), float(self.sigma**2 * np.mean(1 / design.weights))

    def _variance_estimates(self) -> pd.Series:
        values = self._parameters.components(self._optimum.x, np.array(self.sigma))
        return pd.Series([*values, self.sigma], [*self._parameters.names(self._design.groupings), "sigma"])

    def _kenward_roger(self) -> Uncertainty:
        if not self.reml:
            raise LmxError("Kenward and Roger's method needs a fit by REML. Refit with reml=True.")
        return self._adjusted

    @cached_property
    def _adjusted(self) -> Uncertainty:
        design = self._reduced(reusable=True).design
        return kenward_roger(design, self._plan, self._parameters, self._optimum, self.rank, self.sigma)

    def _reduced(self, reusable: bool = False) -> Reduced:
        """The design as the kernels take it; by default at its exact sizes, for batches."""
        design = self._design
        return reduce_design(
            design.groupings, self._orthonormal(), design.weights, self._plan, self._parameters, self.reml, reusable
        )

    def _refit(self, design: Design, reml: bool | None = None) -> "MixedFit":
        return self._fitter(design, self.reml if reml is None else reml)

    def _parts(self) -> list[Part]:
        from ._summary import summary

        return summary(self)


def mixed_columns(
    plan: Plan,
    counts: Sequence[int],
    roots: Sequence[np.ndarray],
    z: Sequence[np.ndarray],
    codes: Sequence[np.ndarray],
    fixed: np.ndarray,
) -> sparse.csr_array:
    """Rows of [ZΛ X], with the factors in the plan's order."""
    blocks = [effect_columns(z[factor] @ roots[factor], codes[factor], counts[factor]) for factor in plan.order]
    return sparse.hstack([*blocks, sparse.csr_array(fixed)], format="csr")
