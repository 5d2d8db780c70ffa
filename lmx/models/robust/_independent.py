"""CR2's adjustment in large clusters of independent rows whose variances differ, as those of a `glm` do.

With V = SS diagonal, and S⁻¹X made orthonormal as Q, the columns A U span those of S M^−½ Q for M = V (I − QQ') V.
M^−½ is (2 / π) ∫ (M + t²)⁻¹ dt, and each inverse is a diagonal one with a correction of rank p. The integral takes
the substitution of Hale, Higham and Trefethen (2008), whose nodes grow as the logarithm of M's condition.
"""

import numpy as np
from scipy import special

_LEAST_SHARE = 1e-6  # of a direction's variance that its residuals keep. With less, M is as good as singular
_LOG_ACCURACY = 25


def _nodes(least: float, most: float) -> tuple[np.ndarray, np.ndarray]:
    """Each t and its weight, for eigenvalues of M^½ between these."""
    ratio = min(least / most, 0.5)
    period = special.ellipkm1(ratio**2)
    half = int(np.ceil(period * _LOG_ACCURACY / np.pi**2 / 2)) + 1
    sn, cn, dn, _ = special.ellipj((np.arange(half) + 0.5) * period / (2 * half), 1 - ratio**2)
    points, weights = most * ratio * sn / cn, most * ratio * dn / cn**2 * period / (np.pi * half)
    # The upper nodes mirror the lower ones, which are the ones that `ellipj` finds accurately.
    mirror = most**2 * ratio / points**2
    return np.append(points, mirror * points), np.append(weights, mirror * weights)


def inverse_root_times(variances: np.ndarray, q: np.ndarray) -> np.ndarray | None:
    """M^−½ Q for a stack of clusters, `[clusters, rows, p]`; None if some direction is fitted all but exactly.

    A row that only fills up a cluster has a variance of zero.
    """
    width, left = q.shape[2], np.eye(q.shape[2]) - q.mT @ q
    if not (share := np.linalg.eigvalsh(left).min()) > _LEAST_SHARE:
        return None
    points, weights = _nodes(variances[variances > 0].min() * np.sqrt(share), variances.max())
    resolvents = 1 / (variances[..., None] ** 2 + points**2)
    scaled = resolvents * variances[..., None]
    plain, cross = (np.empty((len(q), len(points), width, width)) for _ in range(2))
    for column in range(width):
        products = q * q[..., column, None]
        plain[:, :, column], cross[:, :, column] = resolvents.mT @ products, scaled.mT @ products
    corrections = np.linalg.solve(left[:, None] + points[:, None, None] ** 2 * plain, cross) * weights[:, None, None]
    result = q * (resolvents @ weights)[..., None]
    for column in range(width):
        result += q[..., column, None] * (scaled @ corrections[:, :, column])
    return result
