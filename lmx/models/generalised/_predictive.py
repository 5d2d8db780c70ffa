"""The distribution of a new response, whose linear predictor is itself uncertain."""

from typing import Any

import jax
import numpy as np

from ..core._predicting import POINTS
from ..families._distribution import Distribution
from ..families._mixture import Mixture

_BLOCK_ROWS = 2048


def predictive_limits(
    family: Distribution,
    eta: np.ndarray,
    errors: np.ndarray,
    sizes: np.ndarray,
    phi: Any,
    df: float,
    tail: float,
) -> np.ndarray:
    """Each new row's standard deviation and two quantiles, `[n, 3]`.

    `errors` are the quantiles of each η's, at the `POINTS`. `sizes` are trials or precisions.
    """

    def of_rows(at: np.ndarray) -> np.ndarray:
        own = jax.tree.map(lambda leaf: leaf[at, None] if np.ndim(leaf) else leaf, phi)
        return _limits(family, eta[at, None], errors[at], sizes[at, None], own, df, tail)

    return np.vstack([of_rows(at) for at in np.array_split(np.arange(len(eta)), len(eta) // _BLOCK_ROWS + 1)])


def _limits(
    family: Distribution, eta: np.ndarray, errors: np.ndarray, size: np.ndarray, phi: Any, df: float, tail: float
) -> np.ndarray:
    points = eta - errors
    chances = np.exp(-(POINTS**2) / 2) * family.is_possible(points)
    chances = chances / chances.sum(1, keepdims=True)
    points = np.where(chances > 0, points, family.link.predictor(np.array(0.5)))
    variances = family.variance_at(points, phi) * (phi if family.has_dispersion else 1) / size
    new = Mixture(family.mean(points), family.expected(points, phi), chances, variances, size, phi, df)
    return np.hstack([new.sd, *family.predictive_limits(new, tail)])
