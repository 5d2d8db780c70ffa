"""The hat matrix."""

import numpy as np
import pandas as pd

from ..models._fit import Fit, require_fit
from ..models._lm import LinearFit
from ..models.mixed._fit import MixedFit
from ..runtime._sizes import require_memory


def hat_matrix(fit: Fit) -> pd.DataFrame:
    """The n × n matrix H with fitted = H y, offsets aside. Its diagonal holds the leverages."""
    require_fit(fit, "hat_matrix", LinearFit, MixedFit)
    require_memory(3.0 * fit.nobs**2, f"The hat matrix of {fit.nobs:,} rows", "influence(fit) gives its diagonal.")
    if isinstance(fit, MixedFit):
        columns = fit._weighted_columns()
        symmetric = columns @ fit._henderson.solve(columns.T.toarray())
    else:
        q = fit._orthonormal()
        symmetric = q @ q.T
    root_weights, index = np.sqrt(fit._design.weights), fit._design.index
    return pd.DataFrame(symmetric * root_weights / root_weights[:, None], index, index, copy=False)
