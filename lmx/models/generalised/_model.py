"""What `glm` and `glmer` share before there is a fit."""

from abc import ABC
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ..._errors import warn
from ..families._distribution import Distribution
from ..families._response import drawing_weights
from ..likelihood._model import LikelihoodModel


@dataclass(frozen=True, eq=False)
class FamilyModel(LikelihoodModel, ABC):
    """A design whose response has any family."""

    NO_MODE: ClassVar[str] = "the random effects may have no mode with positive curvature"

    family: Distribution

    @property
    def response_family(self) -> Distribution:
        return self.family

    def drawing_weights(self) -> np.ndarray | None:
        return drawing_weights(self.family, self.design)

    def announced(self, fit: Any) -> Any:
        if fit._separation:
            warn(fit._separation.message(self.design, fit._basis))
        elif not fit.converged:
            cause = f"Under the {fit.link} link a mean may be at the edge of its range. " if self.family.edge else ""
            if self.design.groupings and not self.family.is_exponential and not self.family.is_log_concave:
                cause += f"This density is not log-concave, so {self.NO_MODE}. "
            warn(f"'{fit.formula}' did not converge. {cause}Simplify the model, or try another link.")
        return fit
