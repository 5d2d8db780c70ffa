"""The distribution of a new response, whose linear predictor is itself uncertain."""

import numpy as np

from ..core._predicting import POINTS
from ..families._family import Family
from ..families._mixture import Mixture

_BLOCK_ROWS = 2048


def predictive_limits(
    family: Family,
    eta: np.ndarray,
    errors: np.ndarray,
    sizes: np.ndarray,
    phi: float,
    df: float,
    tail: float,
) -> np.ndarray:
    """Each new row's standard deviation and two quantiles, `[n, 3]`.

    `errors` are the quantiles of each η's, at the `POINTS`. `sizes` are trials or precisions.
    """
    blocks = np.array_split(np.arange(len(eta))[:, None], len(eta) // _BLOCK_ROWS + 1)
    return np.vstack([_limits(family, eta[at], errors[at[:, 0]], sizes[at], phi, df, tail) for at in blocks])


def _limits(
    family: Family, eta: np.ndarray, errors: np.ndarray, size: np.ndarray, phi: float, df: float, tail: float
) -> np.ndarray:
    points = eta - errors
    chances = np.exp(-(POINTS**2) / 2) * family.is_possible(points)
    chances = chances / chances.sum(1, keepdims=True)
    means = np.where(chances > 0, family.mean(points), 0.5)
    variances = family.variance(means, phi) * (phi if family.has_dispersion else 1) / size
    new = Mixture(means, chances, variances, size, phi, df)
    return np.hstack([new.sd, *family.predictive_limits(new, tail)])
