"""Second derivatives of a log density, by autodiff, for rows on the host."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...kernels.laplace._criterion import RowResponses
from ...runtime._compile import call
from ...runtime._sizes import padded_rows
from ..families._family import Family


def row_curvatures(
    kernel: Callable[..., Any], family: Family, y: np.ndarray, eta: np.ndarray, phi: float
) -> np.ndarray:
    """Each row's `observed_curvatures` or `phi_curvatures`."""
    height = padded_rows(len(y))
    rows = RowResponses(np.resize(y, height), np.resize(eta, height), np.array(float(phi)))
    return call(kernel, family, rows, static=1, quick=True)[: len(y)]
