"""Follow one fold's group lasso path by proximal Newton steps, on columns made orthonormal within each group.

The penalty on a group's fit, ‖Xβ‖, is then the length of its coefficients. So its prox has a closed form.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...kernels.lasso._accelerated import minimise_on_gram
from ...kernels.lasso._penalty import GroupNorms
from ...kernels.lasso._proximal_newton import PenalisedLanes, PenalisedRows, proximal_newton
from ...runtime._compile import call, on_device
from ...runtime._sizes import bucket, padded, padded_rows
from ..families._exponential import ExponentialFamily
from ._loss import Loss
from ._standardise import inverse_scales
from ._working_set import on_working_set

_NEVER = 1e100  # a penalty that keeps a group out
_LANES = 10  # penalties solved side by side
_DEPENDENT = 1e-7  # a singular value of a group's standardised columns, as a share of the largest
_MOST_GRAM_COLUMNS = 1500
_LEAST_SCREENED = 256  # columns
_STEPS, _ROUGH_STEPS, _ROUGH_TRIES = 200, 6, 3
_MOST_TIGHTENINGS = 8
_MOST_CONDITION = 1e3  # that is assumed, where the slopes alone say that a lane is done
_ROUNDING = 1e-26  # a gain, as a share of the objective


@dataclass(frozen=True, eq=False)
class GroupSolver:
    """How to solve."""

    family: ExponentialFamily
    groups: np.ndarray  # of each column
    factors: np.ndarray  # of each group
    tolerance: float
    iterations: int


class OrthonormalGroups:
    """The intercept, as a last group, and each group's centred columns made orthonormal under some rows' shares."""

    def __init__(self, x: np.ndarray, shares: np.ndarray, groups: np.ndarray) -> None:
        self.mean, sizes = shares @ x, np.bincount(groups)
        centred = np.ascontiguousarray((x - self.mean).T)
        unit, order = inverse_scales(centred**2 @ shares, self.mean**2, True), np.argsort(groups, kind="stable")
        self.columns, self.ranks, self.turns = np.ones((len(groups) + 1, len(x))), np.zeros(len(sizes)), []
        for size in np.unique(sizes):
            members = order[sizes[groups[order]] == size].reshape(-1, size)
            own = centred[members] * unit[members, None]
            triangle: Any = np.linalg.qr((own * np.sqrt(shares)).mT, mode="r")
            _, lengths, axes = np.linalg.svd(padded(triangle, (len(members), size, size)))
            is_kept = lengths > _DEPENDENT * lengths[:, :1]
            turn = axes * (is_kept / np.where(is_kept, lengths, 1))[..., None]
            self.columns[members], self.ranks[sizes == size] = turn @ own, is_kept.sum(1)
            self.turns.append((members, turn * unit[members][:, None]))
        self.groups = np.append(groups, len(sizes))

    def coefficients(self, beta: np.ndarray) -> np.ndarray:
        """`[p + 1, l]` to `[l, 1 + p]`, in the data's units with the intercept first."""
        slopes = np.empty_like(beta[:-1])
        for members, turn in self.turns:
            slopes[members] = turn.mT @ beta[members]
        return np.vstack([beta[-1] - self.mean @ slopes, slopes]).T


def _padded_norms(penalty: GroupNorms, columns: int, least_groups: int) -> GroupNorms:
    """A last group takes the columns that only pad."""
    group = np.append(penalty.group, np.full(columns - len(penalty.group), len(penalty.l1))).astype(np.int32)
    return GroupNorms(padded(penalty.l1, (bucket(len(penalty.l1) + 1, least_groups), _LANES)), group)


class GroupPath:
    """The problem of the rows that have weight. Its solutions are certified, or else end when a step gains nothing."""

    def __init__(
        self, solver: GroupSolver, x: np.ndarray, y: np.ndarray, offset: np.ndarray, weights: np.ndarray
    ) -> None:
        kept, self.solver, family = weights > 0, solver, solver.family
        self.loss = Loss.of(family, y[kept], offset[kept], weights[kept, None] / weights.sum())
        self.basis = OrthonormalGroups(x[kept], self.loss.weights[:, 0], solver.groups)
        self.sizes = np.append(solver.factors * np.sqrt(self.basis.ranks), 0)[:, None]
        self.is_free, self.height = self.sizes[:, 0] == 0, padded_rows(len(y))
        self.is_screened = x.shape[1] > max(_LEAST_SCREENED, kept.sum() / 2)
        self.has_moments = family.is_least_squares and not self.is_screened and x.shape[1] <= _MOST_GRAM_COLUMNS
        self._hand: tuple[np.ndarray, PenalisedRows] | None = None
        self._gram: np.ndarray | None = None
        self.bound, self.null = 1.0, np.zeros((len(self.basis.groups), 1))
        self.null[-1] = self.loss.null_intercept()
        self.null_eta = self.loss.offset + self.null[-1]
        if solver.factors.min() == 0 or offset.any():
            only_free = GroupNorms(np.tile(_NEVER * ~self.is_free[:, None], _LANES), self.basis.groups)
            self.scale = self.loss.scale(self.null_eta).item()
            beta, eta, _ = self._descend(np.tile(self.null, _LANES), only_free, self.is_free, 1e-20)
            self.null, self.null_eta = beta[:, :1], eta[:, :1]
        self.scale = self.loss.scale(self.null_eta).item()

    def _slopes(self, eta: np.ndarray) -> np.ndarray:
        """The length of the likelihood's gradient in each group, over its size. Zero for a free group."""
        correlation = self.basis.columns @ (self.loss.weights * self.loss.residuals(eta))
        lengths = GroupNorms(self.sizes, self.basis.groups).norms(correlation)
        return lengths / np.where(self.sizes > 0, self.sizes, np.inf)

    def largest_penalty(self) -> float:
        """The smallest that zeroes everything."""
        return float(self._slopes(self.null_eta).max()) * (1 + 1e-9) * self.loss.varies

    def solve(self, lambdas: np.ndarray, is_certified: bool) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients `[l, 1 + p]`; and their gaps, or else what their last steps promised."""
        order, tolerance = np.argsort(-lambdas, kind="stable"), self.solver.tolerance
        path, gaps = np.tile(self.null, len(lambdas)), np.zeros(len(lambdas))
        slopes = self._slopes(self.null_eta)[:, 0]
        for first in range(0, len(order), _LANES):
            block = order[np.minimum(np.arange(first, first + _LANES), len(order) - 1)]
            beta = self._guess(path, lambdas, order[:first], block)
            penalty = GroupNorms(self.sizes * lambdas[block], self.basis.groups)
            least_gain, urge = tolerance ** (1 + is_certified), slopes / max(lambdas[block[-1]], 1 / _NEVER)
            for _ in range(_MOST_TIGHTENINGS if is_certified else 1):
                if self.has_moments:
                    beta, gain = self._on_moments(beta, penalty, max(least_gain, _ROUNDING))
                    eta = self.loss.offset + self.basis.columns.T @ beta if is_certified else self.null_eta
                else:
                    beta, eta, gain = self._screened(beta, penalty, lambdas[block], urge, max(least_gain, _ROUNDING))
                gap = self._gaps(beta, eta, penalty) / self.scale if is_certified else gain
                if gap.max() <= tolerance or least_gain <= _ROUNDING or gain.max() > least_gain:
                    break
                least_gain /= 100
            path[:, block], gaps[block] = beta, gap
            slopes = self._slopes(eta[:, -1:])[:, 0] if self.is_screened else slopes
        path[-1] += self.loss.centre
        return self.basis.coefficients(path), np.maximum(gaps, 0)

    def _guess(self, path: np.ndarray, lambdas: np.ndarray, done: np.ndarray, block: np.ndarray) -> np.ndarray:
        """Straight on from the last two solutions, in the groups that are in use."""
        if len(done) < 2 or not (spacing := lambdas[done[-2]] - lambdas[done[-1]]) > 0:
            return np.tile(path[:, done[-1:]] if len(done) else self.null, _LANES)
        last, reach = path[:, done[-1:]], np.minimum((lambdas[done[-1]] - lambdas[block]) / spacing, _LANES)
        return last + (last - path[:, done[-2:-1]]) * reach * (last != 0)

    @cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        roots, width = np.sqrt(self.loss.weights), bucket(len(self.basis.groups), 16, steps=8)
        rooted = self.basis.columns * roots.T
        cross = rooted @ (roots * (self.loss.y - self.loss.offset))
        return on_device((padded(rooted @ rooted.T, (width, width)), padded(cross, (width, 1))))

    def _on_moments(self, beta: np.ndarray, penalty: GroupNorms, least_gain: float) -> tuple[np.ndarray, np.ndarray]:
        """Least squares needs the rows once. On 2,000 × 500 this halves the time of Newton's steps."""
        (gram, cross), unit = self._moments, self.scale / _MOST_CONDITION
        norms, start = _padded_norms(penalty, len(gram), 16), padded(beta, (len(gram), _LANES))
        limits = np.float64(least_gain * unit), np.int64(self.solver.iterations)
        end = call(minimise_on_gram, gram, cross, norms, start, np.full((1, _LANES), self.bound), *limits)
        self.bound = max(0.9 * end.bound.max(), 1.0)
        return end.point[: len(beta)], end.size[0] / unit

    def _screened(
        self, beta: np.ndarray, penalty: GroupNorms, lambdas: np.ndarray, urge: np.ndarray, least_gain: float
    ) -> Any:
        """Descend on a working set of groups, if there are many."""
        if not self.is_screened:
            return self._descend(beta, penalty, np.ones(len(urge), bool), least_gain)
        end: Any = (beta,)

        def solve(working: np.ndarray, urge: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            nonlocal end
            end = self._descend(end[0], penalty, working, least_gain)
            return np.flatnonzero(working), (self._slopes(end[1]) / np.maximum(lambdas, 1 / _NEVER)).max(1)

        on_working_set(solve, penalty.norms(beta).any(1) | self.is_free, urge)
        return end

    def _rows_for(self, chosen: np.ndarray) -> PenalisedRows:
        if self._hand is None or not np.array_equal(self._hand[0], chosen):
            width = bucket(len(chosen), 64 if self.is_screened else 16, steps=1 if self.is_screened else 8)
            x = padded(self.basis.columns[chosen].T, (self.height, width))
            y, offset = (padded(each, (self.height, 1)) for each in (self.loss.y, self.loss.offset))
            self._hand, self._gram = (chosen, on_device(PenalisedRows(x, y, offset, self.solver.family))), None
        return self._hand[1]

    def _descend(self, beta: np.ndarray, penalty: GroupNorms, working: np.ndarray, least_gain: float) -> Any:
        """β, η, and the share of the objective that the last step promised. One Gram matrix serves while it can."""
        family, chosen = self.solver.family, np.flatnonzero(working[penalty.group])
        rows, (groups, numbers) = self._rows_for(chosen), np.unique(penalty.group[chosen], return_inverse=True)
        width, own = rows.x.shape[1], padded(beta[chosen], (rows.x.shape[1], _LANES))
        norms = _padded_norms(GroupNorms(penalty.l1[groups], numbers), width, width + 1 if self.is_screened else 16)
        weights = padded(np.tile(self.loss.weights, _LANES), (self.height, _LANES))
        tolerance = np.full(_LANES, least_gain * self.scale)
        suits_gram = len(chosen) <= min(_MOST_GRAM_COLUMNS, len(self.loss.y) / (1 if family.is_least_squares else 4))
        rough_tries = _ROUGH_TRIES if suits_gram else 0
        for is_rough in [True] * rough_tries + [False]:
            curvature = self.loss.weights
            if not family.is_least_squares:
                eta = self.loss.offset + self.basis.columns[chosen].T @ own[: len(chosen)].mean(1, keepdims=True)
                curvature, self._gram = self.loss.weights * family.working_weights(eta, 1.0), None
            if is_rough and self._gram is None:
                rooted = self.basis.columns[chosen] * np.sqrt(curvature.T)
                self._gram = padded(rooted @ rooted.T, (width, width))
            iterations = np.int64(self.solver.iterations)
            steps = np.minimum(_ROUGH_STEPS if is_rough else _STEPS, iterations)
            diagonal = np.full((width, 1), curvature.sum())
            gram = self._gram if is_rough else None
            lanes = PenalisedLanes(weights, norms, diagonal, gram, tolerance, steps, iterations)
            end = call(proximal_newton, rows, lanes, own, np.full(_LANES, self.bound))
            own, self.bound = end.beta, max(0.9 * end.bound.max(), 1.0)
            if np.all(end.gain <= tolerance):
                break
        beta = np.zeros_like(beta)
        beta[chosen] = own[: len(chosen)]
        return beta, end.eta[: len(self.loss.y)], end.gain / self.scale

    def _gaps(self, beta: np.ndarray, eta: np.ndarray, penalty: GroupNorms) -> np.ndarray:
        """From the residuals, once they are freed of the groups that have no penalty."""
        family, columns, shares = self.solver.family, self.basis.columns, self.loss.weights
        residuals, variances = self.loss.residuals(eta), family.working_weights(eta, 1.0)
        for lane in range(_LANES):
            free = columns[penalty.l1[penalty.group, lane] == 0]
            weighted = free * shares.T
            step = np.linalg.lstsq(weighted * variances[:, lane] @ free.T, weighted @ residuals[:, lane])[0]
            residuals[:, lane] -= variances[:, lane] * (step @ free)
        return self.loss.gaps(penalty, beta, eta, residuals, columns @ (shares * residuals), allowance=0.0)
