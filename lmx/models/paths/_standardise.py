"""Centre and scale within each fold, take out the unpenalised columns, and undo both afterwards."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...kernels.lasso._moments import Gram, Moments, RowMoments
from ...kernels.lasso._scatter import weighted_scatters
from ...runtime._batches import Batched, Options
from ...runtime._sizes import bucket, padded, padded_rows
from ...runtime._threads import on_all_cores

_BLOCK_DOUBLES = 2**17
_MOST_SHARES = 8  # of the blocks, among the cores


class Scatter(NamedTuple):
    """Weighted moments of [X y] over some rows."""

    weight: float
    mean: np.ndarray
    products: np.ndarray  # about the mean


def merged(parts: Sequence[Scatter]) -> Scatter:
    """The moments of all the parts' rows. Nothing is subtracted, so an extreme value in one part harms no other."""
    if len(parts) == 1:
        return parts[0]
    weights, means = np.array([part.weight for part in parts]), np.array([part.mean for part in parts])
    return _pooled(weights, means, [part.products for part in parts])


def _pooled(weights: np.ndarray, means: np.ndarray, within: Sequence[np.ndarray]) -> Scatter:
    mean = means[0] + weights @ (means - means[0]) / weights.sum()
    apart = (means - mean) * np.sqrt(weights)[:, None]
    products = apart.T @ apart
    for own in within:
        products += own
    return Scatter(weights.sum(), mean, products)


def scatter(x: np.ndarray, y: np.ndarray, weights: np.ndarray, rows: np.ndarray | None = None) -> Scatter:
    """The moments of `rows`, by default those with positive weight, read in blocks that stay in the cache."""
    rows = np.flatnonzero(weights) if rows is None else rows
    columns = x.shape[1]
    step = max(_BLOCK_DOUBLES // columns, 4 * columns)

    def read(start: int) -> Scatter:
        """A block is centred at its own mean."""
        chosen = rows[start : start + step]
        block, response, w = x[chosen], y[chosen], weights[chosen]
        total, mean, products = w.sum(), np.empty(columns + 1), np.empty((columns + 1, columns + 1))
        mean[:-1], mean[-1] = w @ block / total, w @ response / total
        block -= mean[:-1]
        response = response - mean[-1]
        if (w != 1).any():
            block *= np.sqrt(w)[:, None]
            response *= np.sqrt(w)
        products[:-1, :-1] = block.T @ block
        products[:-1, -1] = products[-1, :-1] = response @ block
        products[-1, -1] = response @ response
        return Scatter(total, mean, products)

    def read_several(starts: range) -> Scatter:
        return functools.reduce(lambda whole, start: merged([whole, read(start)]), starts[1:], read(starts[0]))

    starts = range(0, len(rows), step)
    shares = min(-(-len(starts) // 2), _MOST_SHARES)
    return merged(on_all_cores(read_several, [starts[first::shares] for first in range(shares)]))


def _typical_row(data: np.ndarray) -> np.ndarray:
    """A typical value, unlike the mean, stays near the bulk of a column that has one extreme entry."""
    return np.sort(data[np.linspace(0, len(data) - 1, 7).astype(int)], axis=0)[3]


def scatters_on_device(x: np.ndarray, y: np.ndarray, weights: np.ndarray, options: Options) -> list[Scatter]:
    """The `scatter` under each row of weights `[f, n]`."""
    data, columns = np.column_stack([x, y]), x.shape[1] + 1
    typical, shape = _typical_row(data), (padded_rows(len(x)), bucket(columns, 16, steps=4))
    table = padded(data - typical, shape)
    batched = Batched(weighted_scatters, table, table.size, options.of(len(weights)), passes=columns)
    means, products = batched(padded(weights, (len(weights), len(table))))
    return list(map(Scatter, weights.sum(1), means[:, :columns] + typical, products[:, :columns, :columns]))


class Scaling(NamedTuple):
    """How a path's columns are prepared. Without an intercept they are still scaled by their sds, as in glmnet."""

    free: np.ndarray  # [p]: which columns have no penalty
    standardize: bool
    intercept: bool = True


@dataclass(frozen=True, eq=False)
class Standardised:
    """The problems of f folds, in the penalised columns alone."""

    moments: Moments
    weight: np.ndarray  # [f]: the total weight
    mean: np.ndarray  # [f, p + 1], the response's last
    inverse_scale: np.ndarray  # [f, p], zero for a constant column
    scaling: Scaling
    on_free: np.ndarray  # [f, free, penalised + 1]: the regression of the others, and of y, on the free columns

    def coefficients(self, beta: np.ndarray) -> np.ndarray:
        """`[f, l, penalised]` to `[f, l, 1 + p]`, in the data's units with the intercept first."""
        free = self.scaling.free
        coef = np.empty((*beta.shape[:2], 1 + len(free)))
        if free.any():
            slopes = beta * self.inverse_scale[:, None, ~free]
            coef[..., 1:][..., ~free] = slopes
            coef[..., 1:][..., free] = self.on_free[:, None, :, -1] - slopes @ self.on_free[..., :-1].mT
        else:
            np.multiply(beta, self.inverse_scale[:, None], out=coef[..., 1:])
        coef[..., 0] = self.mean[:, -1:] - (coef[..., 1:] @ self.mean[:, :-1, None])[..., 0]
        return coef


def inverse_scales(variance: np.ndarray, size: np.ndarray, standardize: bool) -> np.ndarray:
    """Zero for a column whose variance is only the rounding of numbers of this squared `size`."""
    varies = variance > 1e-27 * size
    return varies / np.sqrt(np.where(varies & standardize, variance, 1))


def from_scatters(scatters: Sequence[Scatter], scaling: Scaling) -> Standardised:
    """Gram matrices, one for each fold's training moments."""
    weight, mean = np.array([part.weight for part in scatters]), np.array([part.mean for part in scatters])
    covariance = np.array([part.products / part.weight for part in scatters])
    variance = np.einsum("fjj->fj", covariance)
    (free, standardize, intercept), unit = scaling, inverse_scales(variance, mean**2, True)
    if not intercept:
        covariance = covariance + mean[:, :, None] * mean[:, None]
        mean, variance, unit[:, -1] = 0 * mean, np.einsum("fjj->fj", covariance), 1
    inverse_scale = (unit if standardize else 1.0 * (unit > 0))[:, :-1]
    loose, rest = np.append(free, False), np.append(~free, True)
    on_free = np.zeros((len(weight), 0, rest.sum()))
    if free.any():
        units = unit[:, loose, None] * unit[:, None, loose]
        border = covariance[:, loose][..., rest]
        on_free = np.linalg.pinv(covariance[:, loose][..., loose] * units, 1e-13, hermitian=True) * units @ border
        covariance = covariance[:, rest][..., rest] - border.mT @ on_free
    left = np.einsum("fjj->fj", covariance) > 1e-13 * variance[:, rest]
    scale = np.column_stack([inverse_scale[:, ~free], unit[:, -1] > 0]) * left
    covariance *= scale[:, :, None] * scale[:, None]
    gram = covariance[:, :-1, :-1]
    moments = Gram(gram, covariance[:, :-1, -1], covariance[:, -1, -1], np.einsum("fjj->fj", gram))
    return Standardised(moments, weight, mean, inverse_scale, scaling, on_free)


def from_rows(x: np.ndarray, y: np.ndarray, weights: np.ndarray, scaling: Scaling) -> Standardised:
    """One shared X, and each fold's row weights `[f, n]`."""
    weight, data = weights.sum(1), np.column_stack([x, y])
    typical = _typical_row(data)
    data -= typical
    shares = weights / weight[:, None]
    mean, squares = shares @ data, shares @ data**2
    variance = squares - mean**2
    (free, standardize, intercept), unit = scaling, inverse_scales(variance, 1e14 * squares + typical**2, True)
    if not intercept:
        data += typical
        typical, mean, variance, unit[:, -1] = 0 * typical, 0 * mean, shares @ data**2, 1
    inverse_scale = (unit if standardize else 1.0 * (unit > 0))[:, :-1]
    loose, rest, root = np.append(free, False), np.append(~free, True), np.sqrt(shares)
    others = data[:, rest] if free.any() else data

    u, d, vt = np.linalg.svd(root[..., None] * (data[:, loose] - mean[:, None, loose]) * unit[:, None, loose], False)
    u *= (d > 1e-7)[:, None]
    loadings = (u * root[..., None]).mT @ others
    on_free = unit[:, loose, None] * (vt.mT / np.where(d > 1e-7, d, np.inf)[:, None]) @ loadings
    left = variance[:, rest] - np.sum(loadings**2, axis=1)
    scale = np.column_stack([inverse_scale[:, ~free], unit[:, -1] > 0]) * (left > 1e-13 * variance[:, rest])
    basis = np.concatenate([intercept * root[..., None], u], axis=2)
    response = root * data[:, -1] * scale[:, -1:]
    response -= (basis @ (basis.mT @ response[..., None]))[..., 0]
    moments = RowMoments(
        root_weights=root,
        free=basis,
        inverse_scale=scale[:, :-1],
        y=response,
        cross=((root * response) @ others * scale)[:, :-1],
        total=np.sum(response**2, axis=1),
        diagonal=(left * scale**2)[:, :-1],
        x=np.ascontiguousarray(others[:, :-1]),
    )
    return Standardised(moments, weight, mean + typical, inverse_scale, scaling, on_free)


def is_wide(x: np.ndarray) -> bool:
    """Whether rows are cheaper to keep than Gram matrices."""
    return x.shape[1] > x.shape[0]


def standardise(x: np.ndarray, y: np.ndarray, weights: np.ndarray, scaling: Scaling) -> Standardised:
    """The problems for row weights `[f, n]`, in the form that suits the shape."""
    if is_wide(x):
        return from_rows(x, y, weights, scaling)
    return from_scatters([scatter(x, y, w) for w in weights], scaling)
