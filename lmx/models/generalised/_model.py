"""What `glm` and `glmer` share before there is a fit."""

from abc import ABC
from dataclasses import dataclass
from typing import Any

from ..._errors import warn
from ..families._family import Family
from ..likelihood._model import LikelihoodModel


@dataclass(frozen=True, eq=False)
class FamilyModel(LikelihoodModel, ABC):
    """A design whose response has any family."""

    family: Family

    @property
    def response_family(self) -> Family:
        return self.family

    def _announce(self, fit: Any) -> Any:
        if fit._separation:
            warn(fit._separation.message(self.design, fit._basis))
        elif not fit.converged:
            cause = f"Under the {fit.link} link a mean may be at the edge of its range. " * bool(self.family.edge)
            warn(f"'{fit.formula}' did not converge. {cause}Simplify the model, or try another link.")
        return fit
