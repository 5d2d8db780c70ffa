"""One Newton step of an active-set method, which does not mind how badly the columns are conditioned.

Given the coefficients' signs, the elastic net's penalty is smooth. A *face* is the columns in use and those about to
enter, each between zero and its limit. Faces differ in size from step to step, so they are solved on the host.
"""

from typing import NamedTuple

import numpy as np

from ...kernels.lasso._penalty import ElasticNet

# On the diagonal, until it factorises. Columns that depend on each other then trade places until one is zero.
_JITTERS = np.geomspace(1e-13, 0.1, 7)
_LEAST_ENTERING = 16


def signs_at(beta: np.ndarray, slope: np.ndarray, penalty: ElasticNet) -> np.ndarray:
    """Each penalised coefficient's, or else its slope's. Even a zero slope gives one, or the penalty would be lost."""
    return np.copysign(penalty.l1 > 0, np.where(beta != 0, beta, slope))


class Box(NamedTuple):
    """Where each coefficient keeps its sign and its limits."""

    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, penalty: ElasticNet, signs: np.ndarray) -> "Box":
        """From the `signs_at` a point."""
        low, high = (-np.inf, np.inf) if penalty.low is None or penalty.high is None else (penalty.low, penalty.high)
        return cls(np.where(signs > 0, 0, low), np.where(signs < 0, 0, high))

    def about(self, point: np.ndarray) -> "Box":
        """That of the steps from a point. The difference of two points would lose a short step's digits."""
        return Box(self.low - point, self.high - point)

    def nearest(self, point: np.ndarray) -> np.ndarray:
        """The point's projection onto it."""
        return np.minimum(np.maximum(point, self.low), self.high)

    def holds(self, point: np.ndarray) -> bool:
        """Whether the point lies within it."""
        return bool(np.all((self.low <= point) & (point <= self.high)))


class Faces(NamedTuple):
    """Each field has an entry for each coefficient."""

    is_used: np.ndarray
    urge: np.ndarray  # of the others to move: their pull, over their penalty
    pull: np.ndarray  # the objective's slope, downhill
    least: np.ndarray  # of each step
    most: np.ndarray

    @classmethod
    @np.errstate(all="ignore")
    def at(cls, beta: np.ndarray, correlation: np.ndarray, penalty: ElasticNet) -> "Faces":
        """From the loss's slope, downhill."""
        signs = signs_at(beta, correlation, penalty)
        pull = correlation - penalty.l1 * signs - penalty.l2 * beta
        least, most = Box.of(penalty, signs).about(beta)
        is_used = (least < 0) & (most > 0)
        inward = np.where(most > 0, pull, -pull) / np.maximum(penalty.l1, np.finfo(float).tiny)
        return cls(is_used, np.where(is_used | (least == most), -np.inf, inward), pull, least, most)


def face_of(is_used: np.ndarray, urge: np.ndarray) -> np.ndarray:
    """One problem's, as a mask. Few enter at a time, as most that would at a cold start must leave again."""
    enters, most = urge > 0, max(int(np.count_nonzero(is_used)) // 2, _LEAST_ENTERING)
    if np.count_nonzero(enters) > most:
        enters &= urge >= np.partition(urge, -most)[-most]
    return is_used | enters


def factorised(curvature: np.ndarray, ridge: np.ndarray) -> np.ndarray:
    """Cholesky's factor of the curvature plus a diagonal."""
    from scipy.linalg import lapack

    diagonal = curvature.reshape(-1)[:: len(curvature) + 1]
    diagonal += ridge
    for jitter in _JITTERS:
        diagonal += jitter * (diagonal + jitter * diagonal.max()) + np.finfo(float).tiny
        factor, failure = lapack.dpotrf(curvature.T, lower=True, clean=False)
        if not failure:
            break
    return factor


def step_within(factor: np.ndarray, pull: np.ndarray, least: np.ndarray, most: np.ndarray) -> np.ndarray:
    """Go towards the quadratic's minimum. Hold whatever meets its bound on the way, and go on with the rest."""
    from scipy.linalg import blas, lapack

    free = whitened = blas.dtrsv(factor, pull, lower=True)
    step, held, met = np.zeros(len(pull)), np.zeros(0, int), (least == most).nonzero()[0]
    normals = np.zeros((0, len(pull)))
    while True:
        if len(met):
            units = np.zeros((len(met), len(pull)))
            units[np.arange(len(met)), met] = 1
            held = np.concatenate([held, met])
            normals = np.concatenate([normals, blas.dtrsm(1.0, factor, units.T, lower=True).T])
            whitened = free + lapack.dgesv(normals @ normals.T, step[held] - normals @ free)[2] @ normals
        target = blas.dtrsv(factor, whitened, lower=True, trans=True)
        target[held] = step[held]
        if not len(beyond := ((target < least) | (target > most)).nonzero()[0]):
            return target
        change = target - step
        bounds = np.where(change > 0, most, least)[beyond]
        shares = (bounds - step[beyond]) / change[beyond]
        is_first = shares <= (share := shares.min())
        step += share * change
        step[met := beyond[is_first]] = bounds[is_first]
