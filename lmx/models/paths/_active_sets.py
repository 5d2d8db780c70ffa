"""Descend on the penalised deviance of dense columns, by Newton's steps on each lane's own face.

On 200 × 2,000 this is five times as fast as proximal steps, whose count grows as the columns in use near the rows.
"""

from typing import Any, NamedTuple

import numpy as np

from ...kernels.lasso._penalty import ElasticNet
from ..families._exponential import ExponentialFamily
from ._faces import Faces, face_of, factorised, step_within

_MOST_CONDITION = 1e3  # that is assumed, where the slopes alone say that a lane is done
_FRESH = 0.5  # the change of any η, within which a factorisation serves again and a step surely goes down
_SUFFICIENT_DECREASE = 1e-4
_MOST_HALVINGS = 40


class ActiveSets:
    """Lanes share the columns `x`, and lie along the first axis here, since each is read by itself."""

    def __init__(self, family: ExponentialFamily, x: np.ndarray, y: np.ndarray, offset: np.ndarray) -> None:
        self.family, self.columns, self.y, self.offset = family, np.ascontiguousarray(x.T), y, offset

    def descend(
        self, beta: np.ndarray, weights: np.ndarray, penalty: ElasticNet, tolerance: np.ndarray, steps: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Move β in place. Gives η, and what the last step promised."""
        family, used = self.family, np.flatnonzero(beta.any(0))
        eta, gain = self.offset + beta[:, used] @ self.columns[used], np.full(len(beta), np.inf)
        factors: dict[int, _Cholesky] = {}
        for _ in range(steps):
            if not len(lanes := np.flatnonzero(gain > tolerance)):
                break
            own: Any = slice(None) if len(lanes) == len(beta) else lanes
            correlation = (weights[own] * (self.y - family.mean(eta[own]))) @ self.columns.T
            row, column = np.nonzero((np.abs(correlation) > penalty.l1[own]) | (beta[own] != 0))
            lane_of, curvatures = lanes[row], weights * family.working_weights(eta, 1.0)
            near = ElasticNet(*(part if part is None else part[lane_of, column] for part in penalty))
            faces = Faces.at(beta[lane_of, column], correlation[row, column], near)
            squares = np.bincount(lane_of, (faces.pull * (faces.is_used | (faces.urge > 0))) ** 2, len(beta))
            gain[lanes] = (_MOST_CONDITION * squares / curvatures.sum(1))[lanes]
            step, change, ends = np.zeros(len(row)), np.zeros_like(eta), np.searchsorted(lane_of, range(len(beta) + 1))
            for lane in np.flatnonzero(gain > tolerance).tolist():
                span = slice(ends[lane], ends[lane + 1])
                at = span.start + face_of(faces.is_used[span], faces.urge[span]).nonzero()[0]
                if lane not in factors or not factors[lane].holds(column[at]):
                    factors[lane] = _Cholesky.of(self.columns, column[at], curvatures[lane], near.l2[at])
                step[at], change[lane] = factors[lane].step(column[at], faces.pull[at], faces.least[at], faces.most[at])
                gain[lane] = faces.pull[at] @ step[at]
            if not family.is_least_squares:
                farthest = np.abs(change * (weights > 0)).max(1)
                for lane in np.flatnonzero(farthest > _FRESH).tolist():
                    span = slice(ends[lane], ends[lane + 1])
                    path = beta[lane, column[span]], step[span], ElasticNet(near.l1[span], near.l2[span])
                    share = self._share(weights[lane], eta[lane], change[lane], *path, gain[lane])
                    step[span] *= share
                    change[lane] *= share
                    del factors[lane]
            beta[lane_of, column] += step
            eta += change
        return eta, gain

    def _share(
        self,
        weights: np.ndarray,
        eta: np.ndarray,
        change: np.ndarray,
        beta: np.ndarray,
        step: np.ndarray,
        penalty: ElasticNet,
        promised: float,
    ) -> float:
        """Of one lane's step, halved until the objective falls."""
        before, share = self.family.kernel(self.y, eta, 1.0), 1.0
        for _ in range(_MOST_HALVINGS):
            rows = np.where(weights > 0, before - self.family.kernel(self.y, eta + share * change, 1.0), 0)
            rise = weights @ rows + penalty.rise(beta, beta + share * step).sum()
            if rise <= -_SUFFICIENT_DECREASE * share * promised:
                break
            share /= 2
        return share


class _Cholesky(NamedTuple):
    """That of a face's curvature. It serves any part of that face too."""

    face: np.ndarray
    columns: np.ndarray
    lower: np.ndarray

    @classmethod
    def of(cls, columns: np.ndarray, face: np.ndarray, curvatures: np.ndarray, ridge: np.ndarray) -> "_Cholesky":
        own = columns[face]
        rooted = own * np.sqrt(curvatures)
        return cls(face, own, factorised(rooted @ rooted.T, ridge))

    def holds(self, face: np.ndarray) -> bool:
        return np.array_equal(self.face.take(self.face.searchsorted(face), mode="clip"), face)

    def step(self, face: np.ndarray, *pull_and_bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """That of the coefficients, and of η."""
        if len(face) == len(self.face):
            return (step := step_within(self.lower, *pull_and_bounds)), step @ self.columns
        whole, at = np.zeros((3, len(self.face))), self.face.searchsorted(face)
        whole[:, at] = pull_and_bounds
        step = step_within(self.lower, *whole)
        return step[at], step @ self.columns
