"""Drive the lasso kernels: choose by shape, warm-start along the path, and certify by the duality gap."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...kernels.lasso._folds import exact_lasso, lasso_folds, slots_for
from ...kernels.lasso._moments import Gram, Moments, RowMoments
from ...kernels.lasso._penalty import ElasticNet, Penalty
from ...kernels.lasso._screened_path import SparsePath
from ...kernels.lasso._solvers import gap_and_correlation, lasso_coordinate, lasso_proximal
from ...runtime._batches import Batched, Options
from ...runtime._devices import resolve_devices
from ...runtime._jobs import select
from ...runtime._sizes import bucket, padded
from ._faces import Faces, face_of, factorised, step_within
from ._working_set import most_urgent, on_working_set

# The homotopy keeps a tableau of about this many columns squared; beyond, matrix products win.
_MOST_SLOTS = 1200
_PENALTIES_AT_ONCE = 20
_SOLVERS = {"coordinate": lasso_coordinate, "proximal": lasso_proximal}
_PASSES = {exact_lasso: 50, lasso_coordinate: 1000, lasso_proximal: 1000}
_FEW_COLUMNS = 32
_MOST_HOST_COLUMNS = 16
_MOST_COORDINATES = 16  # beyond, a sweep of single columns is slower than products with all
_NO_PENALTY = 1e-100
_PATIENCE = 500  # iterations, after which an active-set method is the quicker way to close a gap
_MOST_FACES = 200


def fold_work(moments: Moments, values: int) -> float:
    """The doubles that one pass over a fold touches."""
    return (slots_for(moments) + values) * float(moments.cross.shape[1])


def folds_per_device(moments: Moments, options: Options) -> int:
    """So that the folds in hand take one call."""
    return -(-len(moments.total) // len(resolve_devices(options.devices)))


def _suits_host(kernel: Any, columns: int, work: float, options: Options) -> bool:
    """Ten short paths take NumPy 15 ms, where their program takes 500 ms to compile."""
    if kernel is exact_lasso:
        return columns <= _MOST_HOST_COLUMNS and options.is_quick(work * _PASSES[kernel]) and options.suits_host(work)
    return kernel not in _PASSES and options.suits_host(10 * work)


def _widened(moments: Gram, columns: int) -> Gram:
    """With further columns that are constant, and so never enter."""
    folds = len(moments.total)
    cross, diagonal = (padded(values, (folds, columns)) for values in (moments.cross, moments.diagonal))
    return Gram(padded(moments.gram, (folds, columns, columns)), cross, moments.total, diagonal)


def _products(fold: Moments, columns: np.ndarray) -> np.ndarray:
    if isinstance(fold, Gram):
        return fold.gram[0][np.ix_(columns, columns)]
    (images,) = fold.images_of(columns[None])
    return images @ images.T


@dataclass(frozen=True, eq=False)
class LassoSolver:
    """How to solve. `factors` are those of the penalised columns."""

    ratio: float
    factors: np.ndarray
    name: str
    tolerance: float
    iterations: int
    options: Options = Options()  # noqa: RUF009

    def largest_penalty(self, moments: Moments) -> np.ndarray:
        """For each fold, the smallest penalty that zeroes everything. Pure ridge has none, and borrows 0.001's."""
        return (np.abs(moments.cross) / self.factors).max(1) / max(self.ratio, 1e-3) * (1 + 1e-12)

    def _run(self, kernel: Any, moments: Moments, lambdas: np.ndarray, *arrays: Any, factors: Any = None) -> Any:
        limits = (np.float64(self.tolerance), np.int64(self.iterations)) if kernel in _SOLVERS.values() else ()
        factors, options = self.factors if factors is None else factors, self.options
        work, lanes = fold_work(moments, lambdas.shape[1]), folds_per_device(moments, options)
        if _suits_host(kernel, len(factors), work, options):
            with np.errstate(all="ignore"):
                return kernel(moments, Penalty(lambdas, factors, np.float64(self.ratio)), *arrays)
        if kernel is exact_lasso and isinstance(moments, Gram):
            # Padded to a common size, so that a fit without one column has the same program.
            columns = bucket(len(factors), 16, steps=1 if len(factors) <= _FEW_COLUMNS else 4)
            moments, factors = _widened(moments, columns), np.append(factors, np.ones(columns - len(factors)))
        if kernel is exact_lasso and not options.has_accelerator:
            # Folds take turns there anyway. One to a call, they share the fit's program; many short ones would crawl.
            are_many_and_short = len(factors) <= _FEW_COLUMNS and not options.is_quick(work * _PASSES[kernel])
            lanes = lanes if are_many_and_short else 1
        shared = moments.x, factors, np.float64(self.ratio), limits
        batched = Batched((lasso_folds, kernel), shared, work, options, _PASSES.get(kernel, 1), lanes, searches=True)
        return batched((moments._replace(x=None), lambdas, arrays))

    def solve(
        self, moments: Moments, lambdas: np.ndarray, near: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """β `[f, l, p]` and its gaps, for penalties `[f, l]` in any order. It may be known to lie `near` some other."""
        order = np.argsort(-lambdas, axis=1, kind="stable")
        falling, (folds, count) = np.take_along_axis(lambdas, order, axis=1), lambdas.shape
        exact = self.name == "auto" and self.ratio == 1 and slots_for(moments) <= _MOST_SLOTS
        each = np.arange(folds)[:, None]
        if exact:
            beta, gap = self._exact(moments, falling)
        else:
            beta = np.zeros((folds, count, len(self.factors))) if near is None else near[each, order]
            gap = np.full((folds, count), np.inf)
        width = min(count, _PENALTIES_AT_ONCE)
        for first in range(0, count, width):
            block = slice(min(first, count - width), first + width)
            if not np.all(gap[:, block] <= self.tolerance):
                if first and not exact and near is None:
                    beta[:, first : first + width] = beta[:, first - 1, None]
                beta[:, block], gap[:, block] = self._closed(moments, falling[:, block], beta[:, block])
        if np.array_equal(falling, lambdas):
            return beta, gap
        back = np.argsort(order, axis=1)
        return beta[each, back], gap[each, back]

    def _exact(self, moments: Moments, lambdas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        path, columns = self._run(exact_lasso, moments, lambdas), len(self.factors)
        if not isinstance(path, SparsePath):
            beta, gap = path
            return beta[..., :columns], gap
        beta = np.zeros((*lambdas.shape, columns + 1))
        np.put_along_axis(beta, path.columns, path.beta, -1)
        return beta[..., :columns], path.gap

    def _closed(self, moments: Moments, lambdas: np.ndarray, beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Nearly duplicate columns leave a valley along which first-order steps creep."""
        if self.name != "auto" or self.iterations <= _PATIENCE:
            return self._iterate(moments, lambdas, beta)
        beta, gap = map(np.array, replace(self, iterations=_PATIENCE)._iterate(moments, lambdas, beta))
        for fold, at in np.argwhere(~(gap <= self.tolerance)):
            own = select(moments._replace(x=None), slice(fold, fold + 1))._replace(x=moments.x)
            beta[fold, at], gap[fold, at] = self._on_faces(own, lambdas[fold, at], beta[fold, at])
        return (beta, gap) if np.all(gap <= self.tolerance) else self._iterate(moments, lambdas, beta)

    @np.errstate(all="ignore")
    def _on_faces(self, fold: Moments, level: float, beta: np.ndarray) -> tuple[np.ndarray, float]:
        """One problem of one fold."""
        penalty = Penalty(np.full((1, 1), level), self.factors, np.float64(self.ratio))
        net = ElasticNet(penalty.l1[0, 0], penalty.l2[0, 0])
        for _ in range(_MOST_FACES):
            gap, correlation = gap_and_correlation(fold, penalty, beta[None, None])
            faces = Faces.at(beta, correlation[0, 0], net)
            face = np.flatnonzero(face_of(faces.is_used, faces.urge))
            if gap <= self.tolerance or not 0 < len(face) <= _MOST_SLOTS:
                break
            factor = factorised(_products(fold, face), net.l2[face])
            beta = beta.copy()
            beta[face] += step_within(factor, faces.pull[face], faces.least[face], faces.most[face])
        return beta, gap_and_correlation(fold, penalty, beta[None, None])[0].item()

    def _iterate(self, moments: Moments, lambdas: np.ndarray, beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        kernel = _SOLVERS.get(self.name, lasso_coordinate if beta.shape[-1] <= _MOST_COORDINATES else lasso_proximal)
        if not isinstance(moments, RowMoments):
            return self._run(kernel, moments, lambdas, beta)
        gap = np.zeros(lambdas.shape)

        def urges() -> np.ndarray:
            gap[:], correlation = self._run(gap_and_correlation, moments, lambdas, beta)
            ratios = np.abs(correlation) / np.maximum(lambdas * self.ratio, _NO_PENALTY)[..., None]
            return ratios.max((0, 1)) / self.factors * np.any(~(gap <= self.tolerance))

        def solve(working: np.ndarray, urge: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            chosen = most_urgent(working, urge, bucket(int(working.sum()), 64, steps=2))
            narrow = {name: getattr(moments, name)[:, chosen] for name in ("inverse_scale", "cross", "diagonal")}
            subset = moments._replace(x=moments.x[:, chosen], **narrow)
            beta[..., chosen] = self._run(kernel, subset, lambdas, beta[..., chosen], factors=self.factors[chosen])[0]
            working[chosen] = True
            return chosen, urges()

        if (urge := urges()).any():
            on_working_set(solve, np.any(beta != 0, axis=(0, 1)), urge)
        return beta, gap

    def penalties_for(self, moments: Moments, bounds: np.ndarray) -> np.ndarray:
        """The penalties `[f, l]` at which Σ factor |β| equals each bound; zero where the bound does not bind.

        The norm is piecewise linear in λ, so false position (the Illinois kind) soon lands on the root.
        """
        high = self.largest_penalty(moments)[:, None] + np.zeros(len(bounds))
        low = np.zeros_like(high)

        def excess(lambdas: np.ndarray) -> np.ndarray:
            return np.abs(self.solve(moments, lambdas)[0]) @ self.factors - bounds

        # With more columns than rows, λ = 0 has many solutions: the path's limit is the one of least norm.
        above, below, last = (
            excess(low + 1e-7 * high * isinstance(moments, RowMoments)),
            -bounds + low,
            np.zeros_like(low),
        )
        lambdas, settled = np.where(above <= 0, low, high), (above <= 0) | (bounds == 0)
        for _ in range(100):
            if settled.all():
                break
            lambdas = np.where(settled, lambdas, low + (high - low) * above / np.where(settled, 1, above - below))
            miss = excess(lambdas)
            settled |= (np.abs(miss) <= 1e-10 * bounds) | (high - low <= 1e-12 * high)
            side, again = miss > 0, np.sign(miss) == last
            low, above = np.where(side, lambdas, low), np.where(side, miss, above / (1 + again))
            high, below = np.where(side, high, lambdas), np.where(side, below / (1 + again), miss)
            last = np.sign(miss)
        return lambdas
