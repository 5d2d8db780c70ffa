"""A fitted generalised linear model."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ..._errors import LmxError, check_choice
from ...formula._design import NewRows
from ...kernels.laplace._by_row import phi_curvatures
from ...kernels.laplace._own_parameters import SideRows
from ...printing._render import Paragraph, number
from ..core._distributions import level_of_each
from ..core._fit import Fit, check_prediction, quartiles
from ..core._foreign_names import ForeignName
from ..core._predicting import POINTS
from ..core._uncertainty import Uncertainty
from ..families._distribution import Distribution, trials_of
from ..families._exponential import ExponentialFamily
from ..families._own_parameter import OwnParameter
from ..families._response import case_counts
from ._by_row import row_curvatures
from ._model import FamilyModel
from ._predictive import predictive_limits
from ._problem import LaplaceProblem, problem_about
from ._separation import Separation
from ._start import guesses_at, informative_weights
from ._through_link import possible_means, through_link


@dataclass(frozen=True, repr=False, eq=False)
class GeneralisedFit(Fit):
    """What `glm` returns. `sigma` is the root of the `dispersion`, and `residuals` are on the response's scale."""

    maker: ClassVar[str] = "glm"
    _parts_module: ClassVar[str] = "lmx.models.generalised._parts"
    _model: FamilyModel
    converged: bool
    _eta: np.ndarray  # with any random effects
    _own: np.ndarray  # the values of the family's own parameters
    _separation: Separation | None

    @property
    def _family(self) -> Distribution:
        return self._model.family

    @property
    def _exponential(self) -> ExponentialFamily:
        if not isinstance(self._family, ExponentialFamily):
            raise LmxError(f"Deviance and working residuals do not exist for {self._kind}. Use quantile_residuals.")
        return self._family

    @cached_property
    def _phi(self) -> Any:
        return self._model.own.phi(self._own)

    @property
    def _kind(self) -> str:
        sides = "".join(f" and {name}=" for name in self._design.sides)
        return super()._kind + (f" with the {self.family} family{sides}" if not self._family.is_exponential else "")

    def _own_estimates(self, attribute: str, is_wanted: Callable[[OwnParameter], bool], mend: str) -> pd.Series:
        is_own = self._model.own.where(is_wanted)
        if not is_own.any():
            raise ForeignName(f"This fit has no {attribute}. That comes with {mend}.")
        return self._variance_estimates.iloc[-len(is_own) :][is_own].rename("estimate")

    def _side_coef(self, attribute: str, *sides: str) -> pd.Series:
        estimates = self._own_estimates(attribute, lambda own: own.side in sides, " or ".join(f"{s}=" for s in sides))
        (side,) = (self._design.sides[name] for name in sides if name in self._design.sides)
        return estimates.set_axis(side.encoder.names)

    @property
    def zero_coef(self) -> pd.Series:
        """The coefficients of `zero=` or `hurdle=`, on the logit scale. `varcomp` has their standard errors."""
        return self._side_coef("zero_coef", "zero", "hurdle")

    @property
    def dispersion_coef(self) -> pd.Series:
        """The coefficients of `dispersion=`, on the log scale. `varcomp` has their standard errors."""
        return self._side_coef("dispersion_coef", "dispersion")

    @property
    def thresholds(self) -> pd.Series:
        """An ordinal response's: P(y ≤ level j) = F(threshold j − η). `varcomp` has their standard errors."""
        return self._own_estimates("thresholds", lambda own: own.scale == "rising", "family='ordinal'")

    @property
    def n_parameters(self) -> int:
        """The parameters that AIC and BIC count: coefficients, and the rows of `varcomp`."""
        return super().n_parameters - int(np.sum(~self._model.own.is_kept))

    @property
    def family(self) -> str:
        """The family's name."""
        return self._family.name

    @property
    def link(self) -> str:
        """The link's name."""
        return self._family.link.name

    @property
    def dispersion(self) -> float:
        """The factor on the family's variance: 1 for the binomial, Poisson and negative binomial."""
        return self.sigma**2

    @property
    def deviance(self) -> float:
        """The sum of the squared deviance residuals; or for a family that has none, −2 `loglik`."""
        return float(np.sum(self._deviance_residuals() ** 2)) if self._family.is_exponential else -2 * self.loglik

    @property
    def fitted(self) -> pd.Series:
        """The fitted means, offsets and random effects included. A binomial one is a probability."""
        return self._by_row(self._means, "fitted")

    @property
    def deviance_residuals(self) -> pd.Series:
        """The signed root of each row's deviance."""
        return self._by_row(self._deviance_residuals(), "deviance")

    @property
    def pearson_residuals(self) -> pd.Series:
        """Each residual over its standard deviation at a dispersion of one."""
        return self._by_row(self._pearson_residuals(), "pearson")

    @property
    def varcomp(self) -> pd.DataFrame:
        """The parameters other than the coefficients, such as a negative binomial's `shape`, with standard errors."""
        return pd.DataFrame({"estimate": self._variance_estimates, "se": np.linalg.norm(self._variance_root(), axis=1)})

    def _options(self) -> dict[str, Any]:
        return {"family": self._family.argument, "link": self.link} | {
            name: f"~ {terms.text()}" for name, terms in self._design.formula.sides
        }

    def _variance_root(self) -> np.ndarray:
        se = np.full(len(self._variance_estimates), np.nan)
        if self._exponential.has_shape and self._phi:
            design, power = self._design, self._family.parameters[0].power
            information = design.weights @ row_curvatures(phi_curvatures, self._family, design.y, self._eta, self._phi)
            se[:] = abs(power) * self._phi ** (power - 1) / np.sqrt(information)
        return se[:, None]

    def predict(
        self,
        data: Any = None,
        interval: str | None = None,
        level: float = 0.95,
        weights: Any = None,
        adjust: str = "none",
        *,
        scale: str = "response",
    ) -> Any:
        """Predict means, or linear predictors.

        Parameters
        ----------
        data : table, optional
            New rows; by default the fitted ones. A row with a missing value gets NaN.
        interval : {None, "confidence", "prediction"}
            A confidence interval is made on the link's scale and carried over. A prediction interval holds
            quantiles of a new response, given the uncertainty of its mean.
        level : float
            The intervals' coverage.
        weights : str or array, optional
            For a prediction interval: the new rows' trials, or their precisions.
        adjust : {"none", "bonferroni", "sidak", "scheffe"}
            Makes the intervals simultaneous.
        scale : {"response", "link"}
            That of the result.

        Returns
        -------
        Series or DataFrame
            With an interval, the columns `fit se lower upper`. An ordinal response gets the chance of each level.
        """
        self._check_prediction(interval, weights, adjust, scale)
        new = self._encode(data)
        variance = self._uncertainty.variance_with_slopes(self._basis.coordinates(new.x)) if interval else None
        on_link = self._prediction(new, new.x @ self._coef + new.offset, variance, level, adjust, self.rank)
        slopes = self._predictor_slopes(new.x) if interval else None
        return self._on_scale(on_link, new, data, interval, level, weights, adjust, scale, POINTS, slopes)

    def _predictor_slopes(self, x: np.ndarray) -> np.ndarray | None:
        """How rows' fixed parts move along the directions of `_variance_root`, where those move them at all."""
        return None

    def _whole_means(
        self, on_link: pd.DataFrame, new: NewRows, own: SideRows, slopes: np.ndarray | None
    ) -> pd.DataFrame:
        """Their table on the link's scale, from that of η."""
        return on_link

    def _check_prediction(self, interval: Any, weights: Any, adjust: Any, scale: Any) -> None:
        check_prediction(interval, None if self._family.mean_needs_trials else weights, adjust)
        check_choice("scale", scale, ("response", "link"))
        if interval == "prediction" and (scale == "link" or adjust == "scheffe"):
            raise LmxError("A prediction interval takes only scale='response', and not adjust='scheffe'.")
        if interval and scale == "response" and self._family.is_ordinal:
            raise LmxError("An ordinal fit has intervals with scale='link' only. For a chance, use delta_method.")
        if interval == "prediction" and not self._family.has_likelihood:
            raise LmxError(f"The {self.family} family has no distribution, and so no prediction interval.")

    def _on_scale(
        self,
        on_link: Any,
        new: NewRows,
        data: Any,
        interval: Any,
        level: float,
        weights: Any,
        adjust: str,
        scale: str,
        scores: np.ndarray = POINTS,
        slopes: np.ndarray | None = None,
    ) -> Any:
        """`scores` are the quantiles of η's error at the `POINTS`, in standard errors."""
        if scale == "link":
            return on_link
        family, own = self._family, self._model.own
        needs_sizes = interval == "prediction" or family.mean_needs_trials
        sizes = self._new_sizes(new, data, weights) if needs_sizes else np.ones(len(new.x))
        rows = own.rows(columns=self._design.side_columns(new), trials=sizes if family.has_trials else None)
        phi, eta = own.phi(self._own, rows), on_link["fit"] if interval else on_link
        with np.errstate(all="ignore"):
            is_possible = ~np.isnan(possible_means(family, eta))[new.complete] if interval is None else True
            columns = family.predicted(np.where(is_possible, eta.to_numpy()[new.complete], np.nan), phi)
            means = pd.DataFrame({name: new.with_missing(column) for name, column in columns.items()}, new.index)
            if interval is None:
                return means if family.is_ordinal else means["fit"]
            if interval == "confidence" and not family.is_linked_to_mean:
                on_link = self._whole_means(on_link, new, rows, slopes)
            table = through_link(family, on_link.rename(columns={"fit": "estimate"}))
            if interval == "prediction":
                tail = (1 - level_of_each(level, 1 if adjust == "none" else max(len(new.x), 1), adjust)) / 2
                eta, se = (on_link[name].to_numpy()[new.complete] for name in ("fit", "se"))
                limits = predictive_limits(
                    family, eta, se[:, None] * scores, sizes, phi, self._uncertainty.scale_df, tail
                )
                table[["se", "lower", "upper"]] = np.where(table[["estimate"]].isna(), np.nan, new.with_missing(limits))
                table["estimate"] = means["fit"].where(table["estimate"].notna())
        return table.rename(columns={"estimate": "fit"})

    def _new_sizes(self, new: NewRows, data: Any, weights: Any) -> np.ndarray:
        """The new rows' trials or precisions."""
        family, trials = self._family, trials_of(self._design)
        if trials is not None and weights is None:
            if data is not None and np.any(trials != 1):
                raise LmxError("This prediction needs the new rows' trials. Pass them as weights=.")
            return trials if data is None else np.ones(len(new.x))
        if family.has_trials or family.has_dispersion:
            return self._new_weights(new, data, weights)
        if weights is not None:
            raise LmxError(f"A new {self.family} response has no weight. Give any exposure by an offset.")
        return np.ones(len(new.x))

    @cached_property
    def _means(self) -> np.ndarray:
        with np.errstate(over="ignore"):
            return self._family.expected(self._eta, self._phi)

    def _residuals(self) -> np.ndarray:
        return self._design.y - self._means

    def _deviance_residuals(self) -> np.ndarray:
        squares = self._design.weights * self._exponential.unit_deviance(self._design.y, self._eta, self._phi)
        return np.sign(self._residuals()) * np.sqrt(squares)

    def _pearson_residuals(self) -> np.ndarray:
        sd = np.sqrt(self._family.variance_at(self._eta, self._phi))
        return self._residuals() * np.sqrt(self._design.weights) / sd

    def _working_weights(self) -> np.ndarray:
        """The rows' expected information about η, at a dispersion of one."""
        return self._design.weights * self._exponential.working_weights(self._eta, self._phi)

    def _kenward_roger(self) -> Uncertainty:
        raise LmxError(f"Kenward and Roger's method is for normal errors, not for a fit from {self.maker}.")

    @cached_property
    def _variance_estimates(self) -> pd.Series:
        own = self._model.own
        return pd.Series(own.reported(self._own), own.names, dtype=float)

    @cached_property
    def _search_point(self) -> tuple[LaplaceProblem, np.ndarray]:
        """The model as the driver sees it, and the fit's parameters there."""
        design, family = self._design, self._exponential
        weights = informative_weights(family, design.weights, self._eta, self._phi, self._separation)
        if family.has_dispersion:
            weights = weights * design.n / max(self.deviance, 1e-300)
        return problem_about(
            design, family, self._basis, self._effects, guesses_at(design, family, self._eta, self._phi), weights
        )

    def _heading(self) -> np.ndarray:
        if self._separation is None:
            return np.zeros(len(self._estimates()))
        problem, x = self._search_point
        return problem.heading(self._separation, x)

    @cached_property
    def _case_counts(self) -> np.ndarray | None:
        return case_counts(self._family, self._design.y, self._design.weights, self._design.trials)

    def _start(self) -> tuple[np.ndarray, np.ndarray]:
        """Where refits begin, and the inverse Hessian that they assume."""
        problem, x = self._search_point
        return problem.lifted(x), problem.rough_inverse_hessian(problem.lifted(x))

    def _opening(self, title: str) -> list[Paragraph]:
        parts: list[Paragraph] = [title, f"Family: {self.family} ({self.link} link)", f"Formula: {self.formula}"]
        if self._family.has_trials and (outcomes := self._design.outcomes) is not None:
            parts.append(f"Success: {outcomes[1]}, against {outcomes[0]}")
        parts += [f"{name.capitalize()}: ~ {terms.text()}" for name, terms in self._design.formula.sides]
        if self._family.has_likelihood:
            parts.append(f"Log-likelihood: {self.loglik:.1f}, AIC: {self.aic:.1f}, BIC: {self.bic:.1f}")
        return parts

    def _own_parts(self) -> list[Paragraph]:
        """What the summary says of the family's own parameters."""
        if self._family.has_dispersion:
            return [f"Dispersion: {number(self.dispersion)}"]
        if not len(self._own):
            return []
        if self._phi:
            shape, se = self.varcomp.iloc[-1]
            return [f"Shape: {number(shape)} (se {number(se)})"]
        simpler = self._family.deviance_name.title()
        return [f"Shape: infinite. The counts are not overdispersed, so this is the {simpler} fit."]

    def _closing(self, heading: str) -> list[Paragraph]:
        tests = "z tests" if np.isinf(self._uncertainty.scale_df) else f"t tests on {self.df_resid} df"
        columns = ["estimate", "se", *(["df"] if self._uncertainty.label else []), "statistic", "p_value"]
        parts = self._coefficient_parts(f"{heading} ({self._uncertainty.label or tests})", columns)
        parts += self._own_parts()
        if self._separation:
            parts.append(self._separation.message(self._design, self._basis))
        elif not self.converged:
            parts.append("The fit did NOT converge: do not rely on these estimates.")
        return parts

    def _parts(self) -> list[Paragraph]:
        return [
            *self._opening("Generalised linear model fit by maximum likelihood"),
            self._design.size_text(),
            quartiles("Deviance residuals", self._deviance_residuals()),
            *self._closing("Coefficients"),
            f"Residual deviance: {number(self.deviance)} on {self.df_resid} degrees of freedom",
        ]
