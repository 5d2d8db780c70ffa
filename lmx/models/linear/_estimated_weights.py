"""The weights that `reweight` estimated, as a function of any rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._errors import listing, warn
from ...formula._design import Design


@dataclass(frozen=True, eq=False)
class EstimatedWeights:
    """The expected |residual|^power is `constant` + X `coef` + `on_offset` × the offset, for the X of `design`."""

    design: Design
    constant: float
    coef: np.ndarray
    on_offset: float
    power: int

    def __call__(self, data: Any) -> np.ndarray:
        new = self.design.encode(data)
        expected = self.constant + new.x @ self.coef + self.on_offset * new.offset
        if np.any(expected <= 0):
            warn(
                f"The interval is NaN for row {listing(new.index[new.complete][expected <= 0], 5)}: the regression "
                "of the residuals is not positive there, so it gives no weight. Pass one as weights=."
            )
        return new.with_missing(np.where(expected > 0, expected, np.nan) ** (-2 / self.power))
