"""The hat matrix."""

import numpy as np
import pandas as pd

from ..models.core._analysis_parts import Deletion
from ..models.core._fit import Fit
from ..models.core._linear_part import linear
from ..models.core._part import part_of
from ..runtime._memory import require_memory


def hat_matrix(fit: Fit) -> pd.DataFrame:
    """Form the matrix H with fitted = H y, offsets aside.

    Parameters
    ----------
    fit : Fit
        Of any kind.

    Returns
    -------
    DataFrame
        n × n. Its diagonal holds the leverages.

    Raises
    ------
    LmxError
        If it would not fit in memory.
    """
    deletion = part_of(fit, Deletion, "hat_matrix")
    require_memory(3.0 * fit.nobs**2, f"The hat matrix of {fit.nobs:,} rows", "influence(fit) gives its diagonal.")
    root_weights, index = np.sqrt(deletion.row_weights()), linear(fit).design.index
    return pd.DataFrame(deletion.hat_matrix() * root_weights / root_weights[:, None], index, index, copy=False)
