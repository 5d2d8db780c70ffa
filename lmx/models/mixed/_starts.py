"""Where searches begin, in designs whose likelihood may have more than one optimum."""

from collections.abc import Sequence

import numpy as np

from ...formula._groups import Grouping
from ._parameters import Parameters
from ._reduce import group_sums, whitened

# In 10,000 simulated refits of each of 24 designs, a second optimum appeared only above 0.03.
_UNEVEN = 0.01
_NEAR_ZERO = 0.3
_FAR_OUT = 6.0
_MOST_CORNERS = 4


def is_uneven(groupings: Sequence[Grouping], weights: np.ndarray, parameters: Parameters) -> bool:
    """Whether a few groups hold much of some factor's information, so that they and the rest can disagree.

    The measure is the relative variance of the groups' mean information z'z.
    """
    for grouping, whitening in zip(groupings, parameters.whitening, strict=True):
        z = whitened(grouping, whitening, weights)
        information = np.array([group_sums(z * column, grouping) for column in z])
        mean = information.mean(2, keepdims=True)
        if np.sum((information - mean) ** 2) > _UNEVEN * np.sum(mean**2) * grouping.count**2:
            return True
    return False


def further_starts(parameters: Parameters, x: np.ndarray, uneven: bool) -> list[np.ndarray]:
    """Near zero and far beyond `x`; in an uneven design also with each effect far out by itself."""
    diagonal = parameters.on_diagonal
    near, far = _NEAR_ZERO * diagonal, _FAR_OUT * np.abs(parameters.lifted(x)) * diagonal
    corners = np.flatnonzero(diagonal)[:_MOST_CORNERS] if uneven and diagonal.sum() > 1 else []
    return [near, far, *(np.where(np.arange(len(x)) == corner, far, near) for corner in corners)]
