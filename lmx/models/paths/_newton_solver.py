"""Follow a path by proximal Newton steps: for a binomial or Poisson response, or for a sparse X."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...kernels.lasso._penalty import ElasticNet
from ...kernels.lasso._proximal_newton import Descent, PenalisedLanes, PenalisedRows, proximal_newton
from ...runtime._compile import call, on_device
from ...runtime._sizes import bucket, padded, padded_rows
from ..families._family import Family
from ._certificate import Certificate
from ._scaled import Scaled
from ._working_set import most_urgent, on_working_set

_NEVER = 1e100  # a penalty that keeps a column out
_LANES = 10  # penalties are solved side by side until folds × penalties reaches this
_ROUGH_STEPS, _EXACT_STEPS = 8, 200
_ROUGH_TRIES = 3
_STALE = 3  # steps, beyond which the next penalties get a new Gram matrix
_MOST_GRAM_COLUMNS = 1500
_LEAST_GRAM_CELLS = 2**14  # of X; below, a product with it costs next to nothing
_LEAST_SCREENED = 256
_LEAST_CURVATURE = 1e-12
_MOST_TIGHTENINGS = 8
_ROUNDING = 1e-28  # a gain, as a share of the objective


@dataclass(frozen=True, eq=False)
class NewtonSolver:
    """How to solve. `factors` are those of all columns."""

    family: Family
    ratio: float
    factors: np.ndarray
    standardize: bool
    intercept: bool
    tolerance: float
    iterations: int


class NewtonPath:
    """The problems of f folds, which share `x` and differ in their `weights` `[f, n]`.

    It walks down the path: `_beta` and `_eta` are where its lanes stand, and `_gain` is what their last step promised.
    """

    def __init__(
        self,
        solver: NewtonSolver,
        x: Any,
        y: np.ndarray,
        offset: np.ndarray,
        weights: np.ndarray,
        is_certified: bool = True,
    ) -> None:
        self.solver, self.y, self.offset = solver, y[:, None], offset[:, None]
        self.weights = np.ascontiguousarray((weights / weights.sum(1, keepdims=True)).T)
        self.scaled = scaled = Scaled(x, self.weights, solver.intercept)
        # A unit of each fold's own standardised coefficient, in those of the shared columns.
        own = scaled.unit[:, None] * (scaled.sds if solver.standardize else np.ones_like(scaled.sds))
        self.l1, self.l2 = (np.pad(solver.factors[:, None] * own**power, ((1, 0), (0, 0))) for power in (1, 2))
        self.barred = _NEVER * np.vstack([np.full(len(weights), not solver.intercept), scaled.sds == 0])
        self.is_free = np.append(True, solver.factors == 0)
        relative = (scaled.sds * scaled.unit[:, None])[scaled.unit > 0]
        self.is_even = bool(np.all((relative > 0.5) & (relative < 2)))
        self.is_screened = scaled.is_sparse or x.shape[1] > max(_LEAST_SCREENED, len(y) / 4)
        self._in_hand: tuple[np.ndarray, Any, PenalisedRows] | None = None
        self._gram: np.ndarray | None = None
        self.bound, self._least_gain = 1.0, solver.tolerance
        certificate = Certificate(solver.family, scaled, self.y, self.weights, self.is_free, solver.tolerance)
        self.certificate = certificate if is_certified else None
        self._iterations = max(solver.iterations, _EXACT_STEPS)  # the null fit is the gaps' unit
        self.null, self.null_eta, self.scale = self._null_fit()
        self._iterations = solver.iterations

    def _null_fit(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """β and η with the free columns alone, and the objective there."""
        family, beta = self.solver.family, np.zeros_like(self.l1)
        margin = 0.0 if family.is_least_squares else 1e-10
        low, high = family.limits
        means = np.clip(self.y[:, 0] @ self.weights, low + margin, high - margin)
        if self.solver.intercept:
            beta[0] = family.link.predictor(means) - self.offset[:, 0] @ self.weights
        self._beta, self._eta = beta, self.offset + beta[0]
        if self.is_free[1:].any() or self.offset.any():
            l1 = self.barred + _NEVER * ~self.is_free[:, None]
            self._descend(ElasticNet(l1, 0 * l1), 1e-18 * self._objective(self._eta), self.is_free)
        return self._beta, self._eta, self._objective(self._eta)

    def _objective(self, eta: np.ndarray) -> np.ndarray:
        """Never zero: a fold may hold one class alone, and its search must still end."""
        family = self.solver.family
        least = 1e-30 if family.is_least_squares else 1e-6
        return np.maximum(np.sum(self.weights * family.unit_deviance(self.y, eta), 0) / 2, least)

    def _slopes(self, eta: np.ndarray) -> np.ndarray:
        """The size of the likelihood's gradient along every column."""
        weights = np.tile(self.weights, eta.shape[1] // self.weights.shape[1])
        return np.abs(self.scaled.whole.T @ (weights * (self.y - self.solver.family.mean(eta))))

    def largest_penalty(self) -> float:
        """The smallest that zeroes everything. Pure ridge has none, and borrows 0.001's."""
        urges = self._slopes(self.null_eta) / np.where(self.l1 > 0, self.l1, np.inf) * (self.barred == 0)
        largest = float(urges.max() / max(self.solver.ratio, 1e-3) * (1 + 1e-9))
        return largest if np.ptp(self.y) or self.offset.any() or not self.solver.intercept else 0.0

    def solve(self, lambdas: np.ndarray, guide: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients `[f, l, 1 + p]`, and their duality gaps. `guide` is a path that should be near these."""
        solver, folds, order = self.solver, self.weights.shape[1], np.argsort(-lambdas, kind="stable")
        width = 1 if self.is_screened else max(_LANES // folds, 1)
        paths, gaps = np.zeros((folds, len(lambdas), len(self.l1))), np.zeros((folds, len(lambdas)))
        guides = np.zeros((len(lambdas), 1)) if guide is None else self.scaled.unknowns(guide)
        done: list[int] = []
        self._eta = np.tile(self.null_eta, width)
        slopes = self._slopes(self._eta) if self.is_screened else None
        for first in range(0, len(order), width):
            block = order[np.minimum(np.arange(first, first + width), len(order) - 1)]
            self._beta = np.hstack([self._guess(paths, guides, lambdas, done, at) for at in block])
            l1 = np.hstack([lambdas[at] * solver.ratio * self.l1 + self.barred for at in block])
            l2 = np.hstack([lambdas[at] * (1 - solver.ratio) * self.l2 for at in block])
            if slopes is not None and done:  # the strong rule: a gradient seldom grows faster than the penalty falls
                slopes = slopes + (lambdas[done[-1]] - lambdas[block[0]]) * solver.ratio * self.l1
            gap, slopes = self._certified(ElasticNet(l1, l2), slopes)
            paths[:, block] = self._beta.reshape(-1, width, folds).T
            gaps[:, block] = gap.reshape(width, folds).T
            done += list(dict.fromkeys(block))
        return self.scaled.coefficients(paths), np.maximum(gaps, 0)

    def _certified(self, penalty: ElasticNet, slopes: Any) -> tuple[np.ndarray, Any]:
        """Descend until a step gains next to nothing; and if the duality gap is still open, until it gains less.

        `slopes` are those expected at the solution, if columns are screened. It gives the gaps, and the true slopes.
        """
        scale, tolerance = np.resize(self.scale, self._beta.shape[1]), self.solver.tolerance
        least_gain = self._least_gain
        for _ in range(_MOST_TIGHTENINGS):
            if slopes is None:
                self._descend(penalty, least_gain * scale, np.ones(len(self.l1), bool))
            else:
                slopes = self._screened(penalty, least_gain * scale, slopes)
            gap = self._gaps(penalty) / scale
            if gap.max() <= tolerance or np.any(self._gain > least_gain * scale) or least_gain <= _ROUNDING:
                break
            least_gain = max(least_gain * np.clip(tolerance / gap.max() / 3, 1e-2, 0.1) ** 2, _ROUNDING)
        if self.certificate and not self.certificate.takes_newton_step:  # the next penalty will need as much
            self._least_gain = least_gain
        return gap, slopes

    def _gaps(self, penalty: ElasticNet) -> np.ndarray:
        """Without a certificate, what the last step promised stands for the gap."""
        if self.certificate is None:
            return self._gain
        gaps, gram = self.certificate.gaps(self._beta, self._eta, penalty)
        if len(gram) == len(self._beta) and not self.scaled.is_sparse:  # it suits the next penalties too
            self._gram = gram
        return gaps

    def _guess(
        self, paths: np.ndarray, guides: np.ndarray, lambdas: np.ndarray, done: list[int], at: int
    ) -> np.ndarray:
        """A path is nearly straight in λ between its corners, and so is its distance from the guide."""
        if not done:
            return self.null
        last = paths[:, done[-1]]
        beta = last + guides[at] - guides[done[-1]]
        if len(done) > 1 and (spacing := lambdas[done[-2]] - lambdas[done[-1]]) > 0:
            drift = last - paths[:, done[-2]] - guides[done[-1]] + guides[done[-2]]
            beta = beta + drift * min((lambdas[done[-1]] - lambdas[at]) / spacing, _LANES)
        return np.where((beta * last > 0) | self.is_free, beta, 0).T * (self.barred == 0)

    def _screened(self, penalty: ElasticNet, tolerance: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Descend on a working set, from the slopes that are expected to those that are found."""
        limits = np.maximum(penalty.l1, 1 / _NEVER)

        def solve(working: np.ndarray, urge: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            nonlocal slopes
            chosen = self._descend(penalty, tolerance, working, urge)
            slopes = self._slopes(self._eta)
            return chosen, (slopes / limits).max(1)

        urge = (slopes / limits).max(1)
        on_working_set(solve, (urge > 1) | self._beta.any(1) | self.is_free, urge)
        return slopes

    def _rows_for(self, working: np.ndarray, urge: Any) -> tuple[np.ndarray, Any, PenalisedRows]:
        """The columns in hand, which are kept while they hold the working ones; and the kernel's form of them."""
        total, family = len(self.l1), self.solver.family
        working = working if self.is_screened else np.ones(total, bool)
        if self._in_hand is not None and working[self._in_hand[0]].sum() == working.sum():
            return self._in_hand
        if self.scaled.is_sparse:
            chosen = self.scaled.by_length[working[self.scaled.by_length]]
            columns = self.scaled.columns(chosen)
            rows = PenalisedRows(columns, self.y, self.offset, family)
        else:
            width = bucket(int(working.sum()), 64 if self.is_screened else 16, steps=1 if self.is_screened else 8)
            chosen = most_urgent(working, urge, width)
            columns, height = self.scaled.columns(chosen), padded_rows(len(self.y))
            arrays = padded(columns, (height, width)), padded(self.y, (height, 1)), padded(self.offset, (height, 1))
            rows = on_device(PenalisedRows(*arrays, family))
        self._in_hand, self._gram = (chosen, columns, rows), None
        return self._in_hand

    def _descend(self, penalty: ElasticNet, tolerance: np.ndarray, working: np.ndarray, urge: Any = 0) -> np.ndarray:
        """With a Gram matrix for all lanes while that serves, and then with each lane's own curvature.

        It moves β and η, and gives the columns that it had in hand.
        """
        chosen, columns, rows = self._rows_for(working, urge)
        weights = np.tile(self.weights, self._beta.shape[1] // self.weights.shape[1])
        own = ElasticNet(penalty.l1[chosen], penalty.l2[chosen])
        for is_rough in [True] * (_ROUGH_TRIES * self._suits_gram(len(chosen))) + [False]:
            if not is_rough or self._gram is None:
                curvature = weights * self.solver.family.working_weights(self._eta, 1.0)
            if is_rough and self._gram is None:
                rooted = columns * np.sqrt(curvature.mean(1, keepdims=True))
                self._gram = rooted.T @ rooted
            gram = self._gram if is_rough else None
            diagonal = self.scaled.squares(columns, curvature) if gram is None else np.diag(gram)[:, None]
            steps = np.int64(min(_ROUGH_STEPS if is_rough else _EXACT_STEPS, self._iterations))
            lanes = PenalisedLanes(weights, own, diagonal, gram, tolerance, steps, np.int64(self._iterations))
            end = self._run(rows, lanes, self._beta[chosen])
            self._beta, self._eta, self._gain = np.zeros_like(self._beta), end.eta[: len(self.y)], end.gain
            self._beta[chosen], self.bound = end.beta[: len(chosen)], max(0.9 * end.bound.max(), 1.0)
            if end.count > _STALE:
                self._gram = None
            if np.all(end.gain <= tolerance):
                break
        return chosen

    def _suits_gram(self, columns: int) -> bool:
        """Whether the rows are many, and the folds' columns so alike that one curvature serves them all."""
        is_tall = columns <= min(_MOST_GRAM_COLUMNS, len(self.y) / 4) and columns * len(self.y) > _LEAST_GRAM_CELLS
        return is_tall and self.is_even and not self.scaled.is_sparse

    def _run(self, rows: PenalisedRows, lanes: PenalisedLanes, beta: np.ndarray) -> Descent:
        bound = np.full(beta.shape[1], self.bound)
        lanes = lanes._replace(diagonal=np.maximum(lanes.diagonal, _LEAST_CURVATURE * lanes.diagonal.max()))
        if self.scaled.is_sparse:
            with np.errstate(all="ignore"):
                return proximal_newton(rows, lanes, beta, bound)
        (height, width), count = rows.x.shape, beta.shape[1]
        lanes = lanes._replace(
            weights=padded(lanes.weights, (height, count)),
            penalty=ElasticNet(*(padded(each, (width, count)) for each in lanes.penalty)),
            diagonal=np.pad(lanes.diagonal, ((0, width - len(beta)), (0, 0)), constant_values=1),
            gram=None if lanes.gram is None else padded(lanes.gram, (width, width)),
        )
        return call(proximal_newton, rows, lanes, padded(beta, (width, count)), bound)
