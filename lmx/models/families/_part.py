"""The part that a fit offers if its response has a family."""

from abc import ABC, abstractmethod

import numpy as np

from ...runtime._batches import Options
from ...runtime._jobs import Job
from ..core._part import Part
from ._distribution import Distribution


class Generalised(Part, ABC):
    """A response with a family and a link. The fit then has `deviance`, `dispersion` and their residuals."""

    @property
    @abstractmethod
    def family(self) -> Distribution:
        """The family and the link."""

    @property
    @abstractmethod
    def by_deviance(self) -> bool:
        """Whether the dispersion is Pearson's, so that differences of deviance over it are tested by F."""

    @property
    @abstractmethod
    def counts_cases(self) -> bool:
        """Whether each row stands for as many like cases as its weight says."""

    @property
    @abstractmethod
    def further_coefficients(self) -> list[str]:
        """The rows of `varcomp` that have no bounds: thresholds, and the coefficients of further formulas."""

    @abstractmethod
    def is_drawable(self) -> bool:
        """Whether the fit describes a distribution that responses can be drawn from."""

    @abstractmethod
    def working_residuals(self) -> np.ndarray:
        """The residuals on the link's scale, to first order."""

    @abstractmethod
    def discrepancies(self) -> np.ndarray:
        """Pearson's statistic, and the counts of zeros seen and expected."""

    @abstractmethod
    def drawn_discrepancies(self, key: np.ndarray, options: Options) -> Job:
        """The same `[b, 3]` for the refit of each drawn response; NaN if that failed."""
