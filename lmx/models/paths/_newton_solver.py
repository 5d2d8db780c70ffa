"""Follow a path by proximal Newton steps: for a binomial or Poisson response, limits, or a sparse or wide X."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from ...kernels.lasso._penalty import ElasticNet
from ...kernels.lasso._proximal_newton import Descent, PenalisedLanes, PenalisedRows, proximal_newton
from ...runtime._compile import call, on_device
from ...runtime._devices import home_device
from ...runtime._sizes import bucket, padded, padded_rows
from ..families._exponential import ExponentialFamily
from ._active_sets import ActiveSets
from ._certificate import Certificate
from ._conjugate import conjugate_newton
from ._loss import Loss
from ._scaled import Scaled
from ._working_set import most_urgent, on_working_set

_NEVER = 1e100  # a penalty that keeps a column out
_LANES = 10  # penalties are solved side by side until folds × penalties reaches this
_ROUGH_STEPS, _EXACT_STEPS = 8, 200
_ROUGH_TRIES = 3
_STALE = 3  # steps, beyond which the next penalties get a new Gram matrix
_MOST_GRAM_COLUMNS = 1500
_LEAST_GRAM_WORK = 2e6  # rows × columns²; below, each lane's own curvature costs next to nothing
_LEAST_SCREENED = 256
_LEAST_CURVATURE = 1e-12
_MOST_TIGHTENINGS = 8
_ROUGH_ITERATIONS = 100  # within a step
_MOST_ACTIVE = 800  # columns in use, beyond which factorising them costs more than proximal steps do
_ROUNDING = 1e-28  # a gain, as a share of the objective


@dataclass(frozen=True, eq=False)
class NewtonSolver:
    """How to solve. `factors` are those of all columns."""

    family: ExponentialFamily
    ratio: float
    factors: np.ndarray
    standardize: bool
    intercept: bool
    tolerance: float
    iterations: int
    limits: np.ndarray | None = None  # `[2, p]`: the least and greatest coefficients, in the data's units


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
        self.solver, self.nobs, self.folds = solver, len(y), len(weights)
        shares = np.ascontiguousarray((weights / weights.sum(1, keepdims=True)).T)
        self.loss = Loss.of(solver.family, y, offset, shares, solver.intercept)
        self.scaled = scaled = Scaled(x, shares, solver.intercept)
        # A unit of each fold's own standardised coefficient, in those of the shared columns.
        own = scaled.unit[:, None] * (scaled.sds if solver.standardize else np.ones_like(scaled.sds))
        self.l1, self.l2 = (np.pad(solver.factors[:, None] * own**power, ((1, 0), (0, 0))) for power in (1, 2))
        self.barred = _NEVER * np.vstack([np.full(len(weights), not solver.intercept), scaled.sds == 0])
        self.is_free = np.append(True, solver.factors == 0)
        self.limits: tuple[np.ndarray, ...] = ()
        if solver.limits is not None:
            slopes = solver.limits / np.where(scaled.unit > 0, scaled.unit, 1)
            self.limits = tuple(np.column_stack([[-np.inf, np.inf], slopes])[..., None])
        relative = (scaled.sds * scaled.unit[:, None])[scaled.unit > 0]
        self.is_even = bool(np.all((relative > 0.5) & (relative < 2)))
        self.is_screened = scaled.is_sparse or x.shape[1] > max(_LEAST_SCREENED, len(y) / 4)
        self._in_hand: _InHand | None = None
        self._factorises = not scaled.is_sparse and home_device().platform == "cpu"
        self._gram: np.ndarray | None = None
        self._is_exact = False  # whether the last descent factorised
        self.bound, self._least_gain, self._is_stalled = 1.0, solver.tolerance, False
        certificate = Certificate(self.loss, scaled, self.is_free)
        self.certificate = certificate if is_certified else None
        self._iterations = max(solver.iterations, _EXACT_STEPS)  # the null fit is the gaps' unit
        self.null, self.null_eta, self.scale = self._null_fit()
        self._iterations = solver.iterations

    def _null_fit(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """β and η with the free columns alone, and the objective there."""
        beta = np.zeros_like(self.l1)
        if self.solver.intercept:
            beta[0] = self.loss.null_intercept()
        self._beta, self._eta = beta, self.loss.offset + beta[0]
        if self.is_free[1:].any() or self.loss.offset.any():
            l1 = self.barred + _NEVER * ~self.is_free[:, None]
            self._descend(ElasticNet(l1, 0 * l1, *self.limits), 1e-18 * self.loss.scale(self._eta), self.is_free)
        return self._beta, self._eta, self.loss.scale(self._eta)

    def _slopes(self, eta: np.ndarray) -> np.ndarray:
        """The size of the likelihood's gradient along every column, where a limit does not bar its way."""
        weights = np.tile(self.loss.weights, eta.shape[1] // self.folds)
        slopes = self.scaled.whole.T @ (weights * self.loss.residuals(eta))
        return np.abs(slopes) * (ElasticNet(0, 0, *self.limits).reach(slopes) > 0)

    def largest_penalty(self) -> float:
        """The smallest that zeroes everything. Pure ridge has none, and borrows 0.001's."""
        urges = self._slopes(self.null_eta) / np.where(self.l1 > 0, self.l1, np.inf) * (self.barred == 0)
        largest = float(urges.max() / max(self.solver.ratio, 1e-3) * (1 + 1e-9))
        return largest if self.loss.varies or not self.solver.intercept else 0.0

    def solve(self, lambdas: np.ndarray, guide: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients `[f, l, 1 + p]`, and their duality gaps. `guide` is a path that should be near these."""
        solver, folds, order = self.solver, self.folds, np.argsort(-lambdas, kind="stable")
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
            gap, slopes = self._certified(ElasticNet(l1, l2, *self.limits), slopes)
            paths[:, block] = self._beta.reshape(-1, width, folds).T
            gaps[:, block] = gap.reshape(width, folds).T
            done += list(dict.fromkeys(block))
        coef = self.scaled.coefficients(paths)
        coef[..., 0] += self.loss.centre
        if solver.limits is not None:  # a change of units rounds
            coef[..., 1:] = np.clip(coef[..., 1:], *solver.limits)
        return coef, np.maximum(gaps, 0)

    def _certified(self, penalty: ElasticNet, slopes: Any) -> tuple[np.ndarray, Any]:
        """Descend until a step gains next to nothing; and if the duality gap is still open, until it gains less.

        `slopes` are those expected at the solution, if columns are screened. It gives the gaps, and the true slopes.
        """
        scale, tolerance = np.resize(self.scale, self._beta.shape[1]), self.solver.tolerance
        least_gain = self._least_gain
        for tightening in range(_MOST_TIGHTENINGS):
            self._is_stalled = tightening > 1
            if slopes is None:
                self._descend(penalty, least_gain * scale, np.ones(len(self.l1), bool))
            else:
                slopes = self._screened(penalty, least_gain * scale, slopes)
            gap = self._gaps(penalty) / scale
            if gap.max() <= tolerance or np.any(self._gain > least_gain * scale) or least_gain <= _ROUNDING:
                break
            least_gain = max(least_gain * np.clip(tolerance / gap.max() / 3, 1e-2, 0.1) ** 2, _ROUNDING)
        if self.scaled.is_sparse:  # its gap is about the root of the gain, so the next penalty will need as much
            self._least_gain = least_gain
        return gap, slopes

    def _gaps(self, penalty: ElasticNet) -> np.ndarray:
        """Without a certificate, what the last step promised stands for the gap."""
        if self.certificate is None:
            return self._gain
        plain: Any = np.inf
        if self._is_exact:
            plain = self.certificate.plain_gaps(self._beta, self._eta, penalty)
            if np.all(plain <= self.solver.tolerance * self.scale):
                return plain
        gaps, gram = self.certificate.gaps(self._beta, self._eta, penalty)
        if len(gram) == len(self._beta) and not self.scaled.is_sparse:  # it suits the next penalties too
            self._gram = gram
        return np.fmin(gaps, plain)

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
        beta = np.where((beta * last > 0) | self.is_free, beta, 0).T * (self.barred == 0)
        return np.clip(beta, *self.limits) if self.limits else beta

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

    def _hand_for(self, working: np.ndarray, urge: Any) -> "_InHand":
        """The columns in hand are kept while they hold the working ones."""
        working = working if self.is_screened else np.ones(len(self.l1), bool)
        if self._in_hand is not None and working[self._in_hand.chosen].sum() == working.sum():
            return self._in_hand
        if self.scaled.is_sparse:
            chosen, width = self.scaled.by_length[working[self.scaled.by_length]], 0
        else:
            width = bucket(int(working.sum()), 64 if self.is_screened else 16, steps=1 if self.is_screened else 8)
            chosen = most_urgent(working, urge, width)
        rows = PenalisedRows(self.scaled.columns(chosen), self.loss.y, self.loss.offset, self.solver.family)
        self._in_hand, self._gram = _InHand(chosen, rows, width), None
        return self._in_hand

    def _descend(self, penalty: ElasticNet, tolerance: np.ndarray, working: np.ndarray, urge: Any = 0) -> np.ndarray:
        """With a Gram matrix for all lanes while that serves, and then with each lane's own curvature.

        It moves β and η, and gives the columns that it had in hand.
        """
        hand = self._hand_for(working, urge)
        own, beta = jax.tree.map(lambda each: each[hand.chosen], (penalty, self._beta))
        steps = min(_EXACT_STEPS, self._iterations)
        rough_tries = _ROUGH_TRIES if self._suits_gram(len(beta)) else 0
        for is_rough in [True] * rough_tries + [False]:
            self._is_exact = not is_rough and self._factorises and np.count_nonzero(beta, axis=0).max() <= _MOST_ACTIVE
            if self._is_exact:
                lanes, weights = beta.T.copy(), np.tile(self.loss.weights.T, (beta.shape[1] // self.folds, 1))
                turned = jax.tree.map(lambda each, shape=lanes.shape: np.broadcast_to(each.T, shape), own)
                eta, self._gain = hand.active_sets.descend(lanes, weights, turned, tolerance, steps)
                beta, self._eta = lanes.T, eta.T
            else:
                beta = self._by_proximal_steps(hand, beta, own, tolerance, is_rough)
            if np.all(self._gain <= tolerance):
                break
        self._beta = np.zeros_like(self._beta)
        self._beta[hand.chosen] = beta
        return hand.chosen

    def _by_proximal_steps(
        self, hand: "_InHand", beta: np.ndarray, penalty: ElasticNet, tolerance: np.ndarray, is_rough: bool
    ) -> np.ndarray:
        columns, weights = hand.rows.x, np.tile(self.loss.weights, beta.shape[1] // self.folds)
        if not is_rough or self._gram is None:
            curvature = weights * self.solver.family.working_weights(self._eta, 1.0)
        if is_rough and self._gram is None:
            rooted = columns * np.sqrt(curvature.mean(1, keepdims=True))
            self._gram = rooted.T @ rooted
        gram = self._gram if is_rough else None
        diagonal = self.scaled.squares(columns, curvature) if gram is None else np.diag(gram)[:, None]
        limits = (_ROUGH_STEPS, _ROUGH_ITERATIONS) if is_rough else (_EXACT_STEPS, self._iterations)
        steps, iterations = (np.int64(min(limit, self._iterations)) for limit in limits)
        end = self._run(hand, PenalisedLanes(weights, penalty, diagonal, gram, tolerance, steps, iterations), beta)
        self._eta, self._gain, self.bound = end.eta[: self.nobs], end.gain, max(0.9 * end.bound.max(), 1.0)
        if end.count.max() > _STALE:
            self._gram = None
        return end.beta[: len(beta)]

    def _suits_gram(self, columns: int) -> bool:
        """Whether the rows are many, and the folds' columns so alike that one curvature serves them all."""
        is_tall = columns <= min(_MOST_GRAM_COLUMNS, self.nobs / 4) and columns**2 * self.nobs > _LEAST_GRAM_WORK
        return is_tall and self.is_even and not self.scaled.is_sparse and not self._is_stalled

    def _run(self, hand: "_InHand", lanes: PenalisedLanes, beta: np.ndarray) -> Descent:
        bound = np.full(beta.shape[1], self.bound)
        lanes = lanes._replace(diagonal=np.maximum(lanes.diagonal, _LEAST_CURVATURE * lanes.diagonal.max()))
        if self.scaled.is_sparse:  # on 2,000 × 5,000, ten folds are 1.5 to 2 times as fast as by FISTA
            return conjugate_newton(hand.rows, lanes, beta, bound)
        rows = hand.on_device
        (height, width), count = rows.x.shape, beta.shape[1]
        lanes = lanes._replace(
            weights=padded(lanes.weights, (height, count)),
            penalty=jax.tree.map(lambda each: padded(each, (width, each.shape[1])), lanes.penalty),
            diagonal=np.pad(lanes.diagonal, ((0, width - len(beta)), (0, 0)), constant_values=1),
            gram=None if lanes.gram is None else padded(lanes.gram, (width, width)),
        )
        return call(proximal_newton, rows, lanes, padded(beta, (width, count)), bound)


@dataclass(frozen=True, eq=False)
class _InHand:
    """Some of the columns, in the form that each method takes."""

    chosen: np.ndarray
    rows: PenalisedRows
    width: int  # to which a compiled program pads them

    @cached_property
    def on_device(self) -> PenalisedRows:
        rows, height = self.rows, padded_rows(len(self.rows.y))
        arrays = padded(rows.x, (height, self.width)), padded(rows.y, (height, 1)), padded(rows.offset, (height, 1))
        return on_device(PenalisedRows(*arrays, rows.family))

    @cached_property
    def active_sets(self) -> ActiveSets:
        rows: Any = self.rows
        return ActiveSets(rows.family, rows.x, rows.y[:, 0], rows.offset[:, 0])
