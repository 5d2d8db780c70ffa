"""A model that states a distribution: a family, and perhaps random terms and an error structure."""

from abc import ABC
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..core._model import Model
from ..families._distribution import Distribution
from ..families._normal import LEAST_SQUARES
from ..families._own_values import OwnValues

if TYPE_CHECKING:  # `lm` needs neither, and they are slow to import
    from ..correlations._errors import ErrorModel
    from ..random._terms import RandomTerms


class LikelihoodModel(Model, ABC):
    """`varcomp` has the random terms' components, then the errors', then the family's own parameters."""

    @property
    def response_family(self) -> Distribution:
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
        errors = self.errors()
        names = self.terms.names(self.design.groupings) if self.terms else []
        return names + (errors.names if errors else []) + self.own.names

    @cached_property
    def own(self) -> OwnValues:
        """The family's own parameters."""
        return OwnValues(self.response_family, self.design)

    def drawing_weights(self) -> np.ndarray | None:
        """Those that the family's `draw` takes; or a refusal."""
        return self.design.weights
