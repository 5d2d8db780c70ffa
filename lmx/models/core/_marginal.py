"""The part that cluster-robust covariances need: a model's working covariance V, with any random effects in it."""

from abc import ABC, abstractmethod

import numpy as np

from ._fit import Fit
from ._linear_part import linear
from ._part import Part


class Marginal(Part, ABC):
    """The effects solve `precise_columns`' × `residuals` = 0. Rows are unweighted, and V may have any scale."""

    fit: Fit

    def columns(self) -> np.ndarray:
        """The slopes of the rows' means along the effects, `[n, rank]`."""
        return self.fit._basis.coordinates(self.fit._design.x)

    def residuals(self) -> np.ndarray:
        """The response less its marginal mean."""
        return self.fit._design.y - linear(self.fit).predictor()

    @abstractmethod
    def precise_columns(self) -> np.ndarray:
        """The `columns` times the weights that the fit gave them, which are V⁻¹ unless least squares chose them."""

    @abstractmethod
    def covariance_times(self, columns: np.ndarray) -> np.ndarray:
        """V times `[n, c]`."""

    def variances(self) -> np.ndarray | None:
        """V, if it is diagonal and its inverse gave the fit its weights."""
        return None

    def dependent_groups(self) -> dict[str, np.ndarray]:
        """By name, each row's group in whatever makes V more than diagonal."""
        return {}
