"""Derivatives of a log density or a mean, by autodiff, for rows on the host."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ...kernels.laplace._by_row import RowResponses, mean_slopes
from ...kernels.laplace._own_parameters import SideRows
from ...runtime._compile import call
from ...runtime._sizes import padded_rows
from ..families._distribution import Distribution


def as_one_lane(rows: Any, height: int) -> Any:
    """A tree of numbers and of rows' values `[n]`, with those repeated to `[height, 1]`."""
    return jax.tree.map(lambda leaf: np.resize(leaf, (height, 1)) if np.ndim(leaf) else np.array(leaf, float), rows)


def row_curvatures(
    kernel: Callable[..., Any], family: Distribution, y: np.ndarray, eta: np.ndarray, phi: Any
) -> np.ndarray:
    """Each row's `observed_curvatures` or `phi_curvatures`."""
    rows = as_one_lane(RowResponses(y, eta, phi), padded_rows(len(y)))
    return call(kernel, family, rows, static=1, quick=True)[: len(y), 0]


def row_mean_slopes(
    family: Distribution, own: SideRows, eta: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`mean_slopes`."""
    height = padded_rows(len(eta))
    own = jax.tree.map(lambda rows: np.resize(rows, (height, rows.shape[1])), own)
    along_eta, along_values = call(mean_slopes, family, own, as_one_lane(eta, height), values, static=1, quick=True)
    return along_eta[: len(eta)], along_values[: len(eta)]
