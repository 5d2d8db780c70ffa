"""The part that every fit offers: its design, its estimates, their covariance and their df."""

from abc import ABC
from dataclasses import replace

import numpy as np
import pandas as pd

from ..._errors import warn
from ...formula._design import Design
from ._analysis_parts import Selection
from ._averaging import Averaging
from ._fit import Fit
from ._part import Part, part_of
from ._predicting import Predicting
from ._resampling_parts import Validation
from ._uncertainty import Uncertainty


class Linear(Part):
    """Tests and means are written against this alone, so a swapped `uncertainty` reaches them all."""

    fit: Fit
    default_anova_type = 3

    def __init__(self, fit: Fit) -> None:
        super().__init__(fit)
        self.design = fit._design
        self.basis = fit._basis
        self.coef = fit._coef  # zero where aliased
        self.effects = fit._effects  # the coefficients in the coordinates of the basis
        self.uncertainty = fit._uncertainty  # of the effects
        self.selection = fit._selection  # if `step` chose the fit

    @property
    def robust(self) -> str | None:
        """The name of the covariance that replaces the model's own in Wald tests, if any."""
        return self.uncertainty.label and self.uncertainty.label.split()[0]

    def warn_if_robust(self, function: str) -> None:
        """For an analysis that takes the model's own errors at their word."""
        if self.robust:
            ignored = "unequal variances" if self.uncertainty.clusters is None else "the clusters"
            warn(
                f"The {self.robust} robust covariance is not used: {function} assumes the model's own errors, and "
                f"ignores {ignored}. table, hypothesis, anova and emmeans use it."
            )

    def uncertainty_by(self, ddf: str) -> Uncertainty:
        """The uncertainty under that method for the df."""
        return self.fit._uncertainty_by(ddf)

    def estimates(self) -> pd.Series:
        """All parameters, as resampling reports them."""
        return self.fit._estimates()

    def estimates_root(self) -> np.ndarray:
        """A root of their covariance, with a row for each. A row is NaN where that has no standard error."""
        return self.fit._estimates_root()

    def predictor(self) -> np.ndarray:
        """X β plus the offset."""
        return self.design.x @ self.coef + self.design.offset

    def residuals(self) -> np.ndarray:
        """The response less the fitted values."""
        return self.fit._residuals()

    def orthonormal(self) -> np.ndarray:
        """Q of √w X."""
        return self.fit._orthonormal()

    def adjusts_by_covariance(self, anova_type: int) -> bool:
        """Whether a term is adjusted for others under the fit's covariance, as in car and nlme, or under X'X."""
        return True

    def as_chosen(self, steps: pd.DataFrame, selection: Selection) -> Fit:
        """The fit, marked as the end of a search."""
        return replace(self.fit, steps=steps, _selection=selection)


def linear(fit: Fit) -> Linear:
    """The `Linear` part of what is already known to be a fit."""
    return part_of(fit, Linear, "This analysis")


class FitValidation(Validation, ABC):
    """What the cross-validation of any fit shares."""

    fit: Fit

    @property
    def data(self) -> Design:
        return self.fit._design

    def caveats(self, by_row: bool) -> list[str]:
        caveats = super().caveats(by_row)
        if self.data.weights_of is not None:
            caveats.append(
                "The weights were estimated from all rows, held-out ones included, so the error may be too small."
            )
        if by_row and self.fit._uncertainty.clusters is not None:
            caveats.append(
                "The folds split the clusters of the robust covariance. For new clusters, pass them as groups=."
            )
        return caveats


PARTS = [Linear, Predicting, Averaging]
