"""A generalised model's link, and the way back from it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .._errors import LmxError, quietly
from ..formula._design import Design
from ..formula._syntax import label
from ..models.families._distribution import Distribution
from ._log_scale import LogScale
from ._response_scale import ResponseScale, response_scale, transformation_note


class LinkScale(NamedTuple):
    """Differences become ratios under the log link, and odds ratios under the logit."""

    family: Distribution
    inner: LogScale | ResponseScale | None = None  # the way back from the response, if that is transformed too
    response: str | None = None  # a transformed one that has no way back

    @classmethod
    def of(cls, family: Distribution, design: Design) -> "LinkScale":
        """Through the link, and then through any transformation of the response."""
        if not transformation_note(design):
            return cls(family)
        try:
            return cls(family, response_scale(design))
        except LmxError:
            return cls(family, response=label(design.formula.response))

    @property
    def title(self) -> str:
        """What the means become."""
        return self.inner.title if self.inner else "Marginal means"

    @property
    def has_ratios(self) -> bool:
        return self.family.link.name in ("log", "logit")

    def ratios(self, table: pd.DataFrame) -> pd.DataFrame:
        """Contrasts on the link's scale as ratios."""
        if not self.has_ratios:
            raise LmxError(
                f"Differences on the {self.family.link.name} scale are no ratios of means. "
                "Take the contrasts before back_transform()."
            )
        return LogScale(self._power(), 1.0, 0.0, "", "").ratios(table)

    def _power(self) -> float:
        """That to which a ratio of the response is raised, to give the ratio of the variable inside it."""
        if self.inner is None:
            return 1.0
        doublings = pd.DataFrame(dict.fromkeys(("estimate", "se", "lower", "upper"), 2.0 ** np.arange(3)))
        with quietly(), np.errstate(all="ignore"):
            first, second = np.diff(np.log2(self.inner.means(doublings)["estimate"]))
        if not np.isclose(first, second, 1e-10):
            raise LmxError(
                f"Ratios of the transformed response are no ratios of {self.inner.variable}. "
                "Take the contrasts before back_transform()."
            )
        return float(first)

    def means(self, table: pd.DataFrame) -> pd.DataFrame:
        """Linear predictors as means."""
        from ..models.generalised._through_link import through_link  # the means of other models need none of that

        means = through_link(self.family, table)
        return self.inner.means(means) if self.inner else means

    def note(self, of_ratios: bool) -> str:
        """What the table holds."""
        link = self.family.link.name
        means = "probabilities" if self.family.has_trials else "means"
        subject = f"Ratios are of {'odds' if link == 'logit' else means}" if of_ratios else f"These are {means}"
        of = self.inner.variable if self.inner else self.response
        if of is not None:
            subject += f" of {of}"
        if self.inner is not None:
            subject += ", with its transformation undone too"
        return f"Back-transformed from the {link} scale, on which the tests are made. {subject}."
