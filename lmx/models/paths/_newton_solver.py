"""Follow a path by proximal Newton steps: for a binomial or Poisson response, or for a sparse X."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...kernels.lasso._proximal_newton import Descent, PenalisedLanes, PenalisedRows, proximal_newton
from ...runtime._compile import call, on_device
from ...runtime._sizes import bucket, padded, padded_rows
from ..families._family import Family
from ._certificate import Certificate
from ._scaled import Scaled

_NEVER = 1e100  # a penalty that keeps a column out
_LANES = 10  # penalties are solved side by side until folds × penalties reaches this
_ROUGH_STEPS, _EXACT_STEPS = 8, 200
_ROUGH_TRIES = 3
_STALE = 3  # steps, beyond which the next penalties get a new Gram matrix
_MOST_GRAM_COLUMNS = 1500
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
    """The problems of f folds, which share `x` and differ in their `weights` `[f, n]`."""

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
        self._held: tuple[np.ndarray, Any, PenalisedRows] | None = None
        self._gram: np.ndarray | None = None
        self.bound, self._least_gain = 1.0, solver.tolerance
        certificate = Certificate(solver.family, scaled, self.y, self.weights, self.is_free)
        self.certificate = certificate if is_certified else None
        self._iterations = max(solver.iterations, _EXACT_STEPS)  # the null fit is the gaps' unit
        self.null, self.eta, self.scale = self._null_fit()
        self._iterations = solver.iterations

    def _null_fit(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """β and η with the free columns alone, and the objective there."""
        family, beta = self.solver.family, np.zeros_like(self.l1)
        margin = 0.0 if family.is_least_squares else 1e-10
        low, high = family.limits
        means = np.clip(self.y[:, 0] @ self.weights, low + margin, high - margin)
        if self.solver.intercept:
            beta[0] = family.link.predictor(means) - self.offset[:, 0] @ self.weights
        eta = self.offset + beta[0]
        if self.is_free[1:].any() or self.offset.any():
            l1 = self.barred + _NEVER * ~self.is_free[:, None]
            beta, eta, _ = self._descend(beta, eta, l1, 0 * l1, 1e-18 * self._objective(eta), self.is_free)
        return beta, eta, self._objective(eta)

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
        urges = self._slopes(self.eta) / np.where(self.l1 > 0, self.l1, np.inf) * (self.barred == 0)
        largest = float(urges.max() / max(self.solver.ratio, 1e-3) * (1 + 1e-9))
        return largest if np.ptp(self.y) or self.offset.any() or not self.solver.intercept else 0.0

    def solve(self, lambdas: np.ndarray, guide: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients `[f, l, 1 + p]`, and their duality gaps. `guide` is a path that should be near these."""
        solver, folds, order = self.solver, self.weights.shape[1], np.argsort(-lambdas, kind="stable")
        width = 1 if self.is_screened else max(_LANES // folds, 1)
        paths, gains = np.zeros((folds, len(lambdas), len(self.l1))), np.zeros((folds, len(lambdas)))
        guides = np.zeros((len(lambdas), 1)) if guide is None else self.scaled.unknowns(guide)
        eta = np.tile(self.eta, width)
        done: list[int] = []
        slopes = self._slopes(eta) if self.is_screened else None
        for first in range(0, len(order), width):
            block = order[np.minimum(np.arange(first, first + width), len(order) - 1)]
            beta = np.hstack([self._guess(paths, guides, lambdas, done, at) for at in block])
            l1 = np.hstack([lambdas[at] * solver.ratio * self.l1 + self.barred for at in block])
            l2 = np.hstack([lambdas[at] * (1 - solver.ratio) * self.l2 for at in block])
            # The strong rule: a gradient seldom grows faster than the penalty falls.
            fall = (lambdas[done[-1]] - lambdas[block[0]]) * solver.ratio * self.l1 if done else 0
            beta, eta, gain, slopes = self._certified(beta, eta, l1, l2, None if slopes is None else slopes + fall > l1)
            paths[:, block] = beta.reshape(-1, width, folds).T
            gains[:, block] = gain.reshape(width, folds).T
            done += list(dict.fromkeys(block))
        return self.scaled.coefficients(paths), np.maximum(gains, 0)

    def _certified(self, beta: np.ndarray, eta: np.ndarray, l1: np.ndarray, l2: np.ndarray, likely: Any) -> Any:
        """Descend until a step gains next to nothing; and if the duality gap is still open, until it gains less."""
        scale, tolerance, slopes = np.resize(self.scale, beta.shape[1]), self.solver.tolerance, None
        least_gain = self._least_gain
        for _ in range(_MOST_TIGHTENINGS):
            if likely is None:
                beta, eta, gain = self._descend(beta, eta, l1, l2, least_gain * scale, None)
            else:
                beta, eta, gain, slopes = self._screened(beta, eta, l1, l2, least_gain * scale, likely)
                likely = slopes > l1
            gap = (self.certificate.gaps(beta, eta, l1, l2) if self.certificate else gain) / scale
            if gap.max() <= tolerance or np.any(gain > least_gain * scale) or least_gain <= _ROUNDING:
                break
            least_gain = max(least_gain * np.clip(tolerance / gap.max() / 3, 1e-2, 0.1) ** 2, _ROUNDING)
        if self.scaled.is_sparse:  # its gap is about the root of the gain, at the next penalty too
            self._least_gain = least_gain
        return beta, eta, gap, slopes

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

    def _screened(
        self,
        beta: np.ndarray,
        eta: np.ndarray,
        l1: np.ndarray,
        l2: np.ndarray,
        tolerance: np.ndarray,
        likely: np.ndarray,
    ) -> tuple[np.ndarray, ...]:
        """Solve on the likely columns, and add to them until no other wants in."""
        working = likely.any(1) | beta.any(1) | self.is_free
        while True:
            beta, eta, gain = self._descend(beta, eta, l1, l2, tolerance, working)
            slopes = self._slopes(eta)
            wanting = (slopes > l1).any(1) & ~working
            if not wanting.any():
                return beta, eta, gain, slopes
            working = working | wanting

    def _rows_for(self, working: np.ndarray | None) -> tuple[np.ndarray, Any, PenalisedRows]:
        """The columns in hand, which are kept while they hold the working ones; and the kernel's form of them."""
        total, family = len(self.l1), self.solver.family
        working = working if working is not None and self.is_screened else np.ones(total, bool)
        if self._held is not None and working[self._held[0]].sum() == working.sum():
            return self._held
        if self.scaled.is_sparse:
            chosen = self.scaled.by_length[working[self.scaled.by_length]]
            columns = self.scaled.columns(chosen)
            rows = PenalisedRows(columns, self.y, self.offset, family)
        else:
            width = bucket(int(working.sum()), 64 if self.is_screened else 16, steps=1 if self.is_screened else 8)
            chosen = np.sort(np.argsort(~working, kind="stable")[:width])
            columns, height = self.scaled.columns(chosen), padded_rows(len(self.y))
            arrays = padded(columns, (height, width)), padded(self.y, (height, 1)), padded(self.offset, (height, 1))
            rows = on_device(PenalisedRows(*arrays, family))
        self._held, self._gram = (chosen, columns, rows), None
        return self._held

    def _descend(
        self, beta: np.ndarray, eta: np.ndarray, l1: np.ndarray, l2: np.ndarray, tolerance: np.ndarray, working: Any
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """With a Gram matrix for all lanes while that serves, and then with each lane's own curvature."""
        chosen, columns, rows = self._rows_for(working)
        weights = np.tile(self.weights, beta.shape[1] // self.weights.shape[1])
        suits_gram = self.is_even and not self.scaled.is_sparse and len(chosen) <= min(_MOST_GRAM_COLUMNS, len(eta) / 4)
        suits_gram &= columns.size > 2**14 if suits_gram else False
        for is_rough in [*[True] * (_ROUGH_TRIES * suits_gram), False]:
            if not is_rough or self._gram is None:
                curvature = weights * self.solver.family.working_weights(eta, 1.0)
            if is_rough and self._gram is None:
                rooted = columns * np.sqrt(curvature.mean(1, keepdims=True))
                self._gram = rooted.T @ rooted
            gram = self._gram if is_rough else None
            diagonal = self.scaled.squares(columns, curvature) if gram is None else np.diag(gram)[:, None]
            steps = np.int64(min(_ROUGH_STEPS if is_rough else _EXACT_STEPS, self._iterations))
            lanes = PenalisedLanes(
                weights, l1[chosen], l2[chosen], diagonal, gram, tolerance, steps, np.int64(self._iterations)
            )
            end = self._run(rows, lanes, beta[chosen])
            beta, eta, self.bound = np.zeros_like(beta), end.eta[: len(eta)], max(0.9 * end.bound.max(), 1.0)
            beta[chosen] = end.beta[: len(chosen)]
            if end.count > _STALE:
                self._gram = None
            if np.all(end.gain <= tolerance):
                break
        return beta, eta, end.gain

    def _run(self, rows: PenalisedRows, lanes: PenalisedLanes, beta: np.ndarray) -> Descent:
        bound = np.full(beta.shape[1], self.bound)
        lanes = lanes._replace(diagonal=np.maximum(lanes.diagonal, _LEAST_CURVATURE * lanes.diagonal.max()))
        if self.scaled.is_sparse:
            with np.errstate(all="ignore"):
                return proximal_newton(rows, lanes, beta, bound)
        (height, width), count = rows.x.shape, beta.shape[1]
        lanes = lanes._replace(
            weights=padded(lanes.weights, (height, count)),
            l1=padded(lanes.l1, (width, count)),
            l2=padded(lanes.l2, (width, count)),
            diagonal=np.pad(lanes.diagonal, ((0, width - len(beta)), (0, 0)), constant_values=1),
            gram=None if lanes.gram is None else padded(lanes.gram, (width, width)),
        )
        return call(proximal_newton, rows, lanes, padded(beta, (width, count)), bound)
