"""The derivatives that Kenward and Roger's method needs of a `gls` fit, with V taken as linear in its parameters."""

from collections.abc import Iterable

import numpy as np

from ...kernels.gls._criterion import GlsDesign, precision_slopes, precision_traces
from ...kernels.gls._tabled import TabledDesign, tabled_slopes
from ...runtime._compile import call, on_device
from ...runtime._sizes import padded
from ..likelihood._kenward_roger import standard_errors_of

_QUICK_SIZE = 2e4  # of X


def covariance_changes(
    x: np.ndarray, design: GlsDesign, unscaled: np.ndarray, rows: int, covariance_root: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Along the root's columns, over the parameters and log σ²; by default, from the expected information."""
    rank, is_quick, placed = len(unscaled), design.fixed.size < _QUICK_SIZE, on_device(design)

    def along(direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slope, root = call(precision_slopes, x, direction, placed, quick=is_quick)
        return slope[:rank, :rank], root[:rank]

    if covariance_root is None:
        slopes, roots = map(np.array, zip(*map(along, np.eye(len(x) + 1)), strict=True))
        traces = call(precision_traces, x, placed, padded(np.ones(rows), [design.fixed.shape[1]]), quick=is_quick)
        white, pulled = (np.linalg.cholesky(unscaled).T @ roots).reshape(len(roots), -1), unscaled @ slopes
        covariance_root = standard_errors_of(
            (traces + np.einsum("aij,bji->ab", pulled, pulled) - 2 * white @ white.T) / 2
        )
    return _summed(
        ((slope, root @ root.T) for slope, root in map(along, np.ascontiguousarray(covariance_root.T))), unscaled
    )


def tabled_changes(
    x: np.ndarray, design: TabledDesign, unscaled: np.ndarray, covariance_root: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The same, from cross-products by pattern."""
    placed = on_device(design)
    return _summed(
        (call(tabled_slopes, x, along, placed) for along in np.ascontiguousarray(covariance_root.T)), unscaled
    )


def _summed(terms: Iterable[tuple[np.ndarray, np.ndarray]], unscaled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From Kenward and Roger's P and Q along each direction."""
    changes, inflation = [], np.zeros_like(unscaled)
    for p, q in terms:
        changes.append(-unscaled @ p @ unscaled)
        inflation += q - p @ unscaled @ p
    return np.array(changes), -2 * unscaled @ inflation @ unscaled
