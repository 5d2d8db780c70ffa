"""From linear predictors to means."""

import numpy as np
import pandas as pd

from ..._errors import listing, warn
from ..families._distribution import Distribution


def possible_means(family: Distribution, eta: pd.Series) -> np.ndarray:
    """The means, with NaN and a warning where the link gives none that the family can have."""
    with np.errstate(all="ignore"):
        means, (low, high) = family.mean(eta.to_numpy()), family.limits
    is_beyond = (family.edge * eta.to_numpy() < 0) | (means < low) | (means > high)
    if is_beyond.any():
        warn(
            f"The mean is NaN for row {listing(eta.index[is_beyond], 5)}: under the {family.link.name} link, its "
            f"linear predictor gives none that the {family.name} family can have. Try a log or logit link."
        )
    return np.where(is_beyond, np.nan, means)


def through_link(family: Distribution, table: pd.DataFrame) -> pd.DataFrame:
    """A table's `estimate se lower upper`, taken from the link's scale to the mean's."""
    link, result = family.link, table.copy()
    eta, limits = table["estimate"].to_numpy(), table[["lower", "upper"]].to_numpy()
    if family.edge or link.breaks_at_zero:  # an interval that crosses zero ends there
        limits = np.where(eta[:, None] * limits < 0, np.copysign(0.0, eta[:, None]), limits)
    with np.errstate(all="ignore"):
        result["estimate"] = possible_means(family, table["estimate"])
        result["se"] = table["se"] * np.abs(link.slope(eta))
        result[["lower", "upper"]] = np.clip(np.sort(link.mean(limits), axis=1), *family.limits)
    result.loc[result["estimate"].isna(), ["se", "lower", "upper"]] = np.nan
    return result
