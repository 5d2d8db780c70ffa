"""A generalised model's link, and the way back from it."""

from typing import NamedTuple

import pandas as pd

from .._errors import LmxError
from ..models.generalised._distribution import Distribution
from ._log_scale import LogScale


class LinkScale(NamedTuple):
    """Differences become ratios under the log link, and odds ratios under the logit."""

    distribution: Distribution

    @property
    def has_ratios(self) -> bool:
        return self.distribution.link.name in ("log", "logit")

    def ratios(self, table: pd.DataFrame) -> pd.DataFrame:
        """Contrasts on the link's scale as ratios."""
        if not self.has_ratios:
            raise LmxError(
                f"Differences on the {self.distribution.link.name} scale are no ratios of means. "
                "Take the contrasts before back_transform()."
            )
        return LogScale(1.0, 1.0, 0.0, "", "").ratios(table)

    def means(self, table: pd.DataFrame) -> pd.DataFrame:
        """Linear predictors as means."""
        from ..models.generalised._fit import through_link  # the means of other models need none of that

        return through_link(self.distribution, table)

    def note(self, of_ratios: bool) -> str:
        """What the table holds."""
        link = self.distribution.link.name
        means = "probabilities" if self.distribution.is_binomial else "means"
        subject = f"Ratios are of {'odds' if link == 'logit' else means}" if of_ratios else f"These are {means}"
        return f"Back-transformed from the {link} scale, on which the tests are made. {subject}."
