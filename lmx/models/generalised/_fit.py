"""A fitted generalised linear model."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ..._errors import LmxError, check_choice, listing, warn
from ...formula._design import NewRows
from ...kernels.laplace._criterion import phi_curvatures
from ...report._render import Part, number
from ..core._distributions import level_of_each
from ..core._fit import Fit, check_prediction, quartiles
from ..core._predicting import POINTS
from ..core._uncertainty import Uncertainty
from ..families._family import Family, trials_of
from ..families._response import case_counts
from ._curvatures import row_curvatures
from ._model import FamilyModel
from ._predictive import predictive_limits
from ._problem import LaplaceProblem, problem_about
from ._separation import Separation


def informative_weights(
    family: Family, weights: np.ndarray, eta: np.ndarray, phi: float, separation: Separation | None
) -> np.ndarray:
    """The rows' information about η. Separated rows get that of an ordinary one, to keep a search's units sane."""
    working = family.working_weights(eta, phi)
    return weights * (working if separation is None else np.where(separation.rows, 0.25, working))


@dataclass(frozen=True, repr=False, eq=False)
class GeneralisedFit(Fit):
    """What `glm` returns. `sigma` is the root of the `dispersion`, and `residuals` are on the response's scale."""

    maker: ClassVar[str] = "glm"
    _parts_module: ClassVar[str] = "lmx.models.generalised._parts"
    _model: FamilyModel
    converged: bool
    _eta: np.ndarray  # with any random effects
    _phi: float  # the family's own parameter
    _separation: Separation | None

    @property
    def _family(self) -> Family:
        return self._model.family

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
        """The sum of the squared deviance residuals."""
        return float(np.sum(self._deviance_residuals() ** 2))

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
        return {"family": type(self._family), "link": self.link}

    def _variance_root(self) -> np.ndarray:
        se = np.full(len(self._variance_estimates), np.nan)
        if self._family.parameter and self._family.has_shape and self._phi:
            design, power = self._design, self._family.parameter.power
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
            With an interval, the columns `fit se lower upper`.
        """
        self._check_prediction(interval, weights, adjust, scale)
        new = self._encode(data)
        variance = self._uncertainty.variance_with_slopes(self._basis.coordinates(new.x)) if interval else None
        on_link = self._prediction(new, new.x @ self._coef + new.offset, variance, level, adjust, self.rank)
        return self._on_scale(on_link, new, data, interval, level, weights, adjust, scale)

    def _check_prediction(self, interval: Any, weights: Any, adjust: Any, scale: Any) -> None:
        check_prediction(interval, weights, adjust)
        check_choice("scale", scale, ("response", "link"))
        if interval == "prediction" and (scale == "link" or adjust == "scheffe"):
            raise LmxError("A prediction interval takes only scale='response', and not adjust='scheffe'.")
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
    ) -> Any:
        """`scores` are the quantiles of η's error at the `POINTS`, in standard errors."""
        if scale == "link":
            return on_link
        family = self._family
        with np.errstate(all="ignore"):
            if interval is None:
                return pd.Series(possible_means(family, on_link), on_link.index, name="fit")
            table = through_link(family, on_link.rename(columns={"fit": "estimate"}))
            if interval == "prediction":
                tail = (1 - level_of_each(level, 1 if adjust == "none" else max(len(new.x), 1), adjust)) / 2
                eta, se = (on_link[name].to_numpy()[new.complete] for name in ("fit", "se"))
                sizes, df = self._new_sizes(new, data, weights), self._uncertainty.scale_df
                limits = predictive_limits(family, eta, se[:, None] * scores, sizes, self._phi, df, tail)
                table[["se", "lower", "upper"]] = np.where(table[["estimate"]].isna(), np.nan, new.with_missing(limits))
        return table.rename(columns={"estimate": "fit"})

    def _new_sizes(self, new: NewRows, data: Any, weights: Any) -> np.ndarray:
        """The new rows' trials or precisions."""
        family, trials = self._family, trials_of(self._design)
        if trials is not None and weights is None:
            if data is not None and np.any(trials != 1):
                raise LmxError("A prediction interval needs the new rows' trials. Pass them as weights=.")
            return trials if data is None else np.ones(len(new.x))
        if family.has_trials or family.has_dispersion:
            return self._new_weights(new, data, weights)
        if weights is not None:
            raise LmxError(f"A {self.family} count has no weight. Give its exposure by an offset.")
        return np.ones(len(new.x))

    @cached_property
    def _means(self) -> np.ndarray:
        return self._family.mean(self._eta)

    def _residuals(self) -> np.ndarray:
        return self._design.y - self._means

    def _deviance_residuals(self) -> np.ndarray:
        squares = self._design.weights * self._family.unit_deviance(self._design.y, self._eta, self._phi)
        return np.sign(self._residuals()) * np.sqrt(squares)

    def _pearson_residuals(self) -> np.ndarray:
        sd = np.sqrt(self._family.variance_at(self._eta, self._phi))
        return self._residuals() * np.sqrt(self._design.weights) / sd

    def _working_weights(self) -> np.ndarray:
        """The rows' expected information about η, at a dispersion of one."""
        return self._design.weights * self._family.working_weights(self._eta, self._phi)

    def _kenward_roger(self) -> Uncertainty:
        raise LmxError(f"Kenward and Roger's method is for normal errors, not for a fit from {self.maker}.")

    @cached_property
    def _variance_estimates(self) -> pd.Series:
        own = self._family.parameter
        return pd.Series({own.name: own.reported(self._phi)} if own else {}, dtype=float)

    @cached_property
    def _search_point(self) -> tuple[LaplaceProblem, np.ndarray]:
        """The model as the driver sees it, and the fit's parameters there."""
        design, family = self._design, self._family
        weights = informative_weights(family, design.weights, self._eta, self._phi, self._separation)
        if family.has_dispersion:
            weights = weights * design.n / max(self.deviance, 1e-300)
        return problem_about(design, family, self._basis, self._effects, self._phi, weights)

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

    def _opening(self, title: str) -> list[Part]:
        parts: list[Part] = [title, f"Family: {self.family} ({self.link} link)", f"Formula: {self.formula}"]
        if outcomes := [] if self._design.outcomes is None else list(self._design.outcomes):
            parts.append(f"Success: {outcomes[1]}, against {outcomes[0]}")
        if self._family.has_likelihood:
            parts.append(f"Log-likelihood: {self.loglik:.1f}, AIC: {self.aic:.1f}, BIC: {self.bic:.1f}")
        return parts

    def _closing(self, heading: str) -> list[Part]:
        tests = "z tests" if np.isinf(self._uncertainty.scale_df) else f"t tests on {self.df_resid} df"
        columns = ["estimate", "se", *(["df"] if self._uncertainty.label else []), "statistic", "p_value"]
        parts = self._coefficient_parts(f"{heading} ({self._uncertainty.label or tests})", columns)
        if self._family.has_dispersion:
            parts.append(f"Dispersion: {number(self.dispersion)}")
        if self._family.has_shape and self._phi:
            shape, se = self.varcomp.iloc[-1]
            parts.append(f"Shape: {number(shape)} (se {number(se)})")
        elif self._family.has_shape:
            parts.append(
                f"Shape: infinite. The counts are not overdispersed, "
                f"so this is the {self._family.deviance_name.title()} fit."
            )
        if self._separation:
            parts.append(self._separation.message(self._design, self._basis))
        elif not self.converged:
            parts.append("The fit did NOT converge: do not rely on these estimates.")
        return parts

    def _parts(self) -> list[Part]:
        return [
            *self._opening("Generalised linear model fit by maximum likelihood"),
            self._design.size_text(),
            quartiles("Deviance residuals", self._deviance_residuals()),
            *self._closing("Coefficients"),
            f"Residual deviance: {number(self.deviance)} on {self.df_resid} degrees of freedom",
        ]


def possible_means(family: Family, eta: pd.Series) -> np.ndarray:
    """The means, with NaN and a warning where the link gives none that the family can have."""
    with np.errstate(all="ignore"):
        means, (low, high) = family.mean(eta.to_numpy()), family.limits
    is_beyond = (family.edge * eta.to_numpy() < 0) | (means < low) | (means > high)
    if is_beyond.any():
        warn(
            f"The mean is NaN for row {listing(eta.index[is_beyond], 5)}: under the {family.link.name} link, its "
            f"linear predictor gives none that the {family.name} family can have. Try a log or logit link."
        )
    return np.where(is_beyond, np.nan, means)


def through_link(family: Family, table: pd.DataFrame) -> pd.DataFrame:
    """A table's `estimate se lower upper`, taken from the link's scale to the mean's."""
    link, result = family.link, table.copy()
    eta, limits = table["estimate"].to_numpy(), table[["lower", "upper"]].to_numpy()
    if family.edge or link.breaks_at_zero:  # an interval that crosses zero ends there
        limits = np.where(eta[:, None] * limits < 0, np.copysign(0.0, eta[:, None]), limits)
    with np.errstate(all="ignore"):
        result["estimate"] = possible_means(family, table["estimate"])
        result["se"] = table["se"] * np.abs(link.slope(eta))
        result[["lower", "upper"]] = np.clip(np.sort(link.mean(limits), axis=1), *family.limits)
    result.loc[result["estimate"].isna(), ["se", "lower", "upper"]] = np.nan
    return result
