"""A model that states a distribution: a family, and perhaps random terms and an error structure."""

from abc import ABC
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..._errors import LmxError
from ..core._model import Model
from ..families._family import Family
from ..families._normal import LEAST_SQUARES

if TYPE_CHECKING:  # `lm` needs neither, and they are slow to import
    from ..correlations._errors import ErrorModel
    from ..random._terms import RandomTerms


class LikelihoodModel(Model, ABC):
    """`varcomp` has the random terms' components, then the errors', then the family's own parameter."""

    @property
    def response_family(self) -> Family:
        """The distribution of a row, given any random effects."""
        return LEAST_SQUARES

    def errors(self) -> "ErrorModel | None":
        """Any error structure, on the design's rows."""
        return None

    @cached_property
    def terms(self) -> "RandomTerms | None":
        """Any random terms."""
        from ..random._terms import parametrise

        return parametrise(self.design.groupings, self.design.weights) if self.design.groupings else None

    @cached_property
    def varcomp_names(self) -> list[str]:
        errors, own = self.errors(), self.response_family.parameter
        names = self.terms.names(self.design.groupings) if self.terms else []
        return names + (errors.names if errors else []) + ([own.name] if own else [])

    def phi_of(self, varcomp: np.ndarray) -> np.ndarray:
        """The family's own parameter; one if it has none."""
        if (own := self.response_family.parameter) is None:
            return np.ones(varcomp.shape[:-1])
        if not np.all(varcomp[..., -1] > 0):
            raise LmxError(f"{own.name} must be positive.")
        return own.phi(varcomp[..., -1])
