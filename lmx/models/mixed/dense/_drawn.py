"""Prepare to draw a mixed model's statistics directly, without drawing its rows."""

import math

import numpy as np

from ....driver._batch import OnHost, usual_work
from ....kernels.mixed._dense import MixedDesign, roots_at
from ....kernels.mixed._sampling import DrawnStatistics, Slots
from ....kernels.sampling._random import CHI_SQUARE_SLOTS
from ....runtime._batches import Options
from ._padding import Padding
from ._pooling import Noise, pooled, unpooled
from ._reduce import Reduced
from ._task import lane_work

_NEGLIGIBLE_VARIATION = 1e-13  # an eigenvalue of cross-products whose columns have length one


def drawn_statistics(
    reduced: Reduced,
    x: np.ndarray,
    key: np.ndarray,
    options: Options,
    modes: list[np.ndarray] | None = None,
    noise: Noise | None = None,
) -> tuple[MixedDesign, DrawnStatistics]:
    """Draws at the parameters `x`; or, with the whitened effects `[k, groups]` of each factor, given those.

    `noise` is the pooling, if the caller has chosen one.
    """
    noise = noise or (pooled if modes is None else unpooled)(reduced.design, reduced.present)
    design, present, normal, chi_df, *_ = noise
    roots = [root.value[..., 0] * (modes is None) for root in roots_at(x[:, None], design)]
    means = modes or [np.zeros((len(root), count)) for root, count in zip(roots, (0, *design.levels), strict=True)]
    scaled = np.einsum("abg,bc->gac", design.root, roots[0])
    between_root = np.linalg.cholesky(scaled @ scaled.mT + np.eye(reduced.k)).transpose(1, 2, 0)
    mean, held_groups = np.zeros(present.shape), slice(means[0].shape[1])
    mean[:, held_groups] = np.einsum("abg,bg->ag", design.root[..., held_groups], means[0])
    within_df = len(reduced.projection.fixed) - int(reduced.present.sum())
    within_root = _within_root(design, within_df, has_fixed=bool(reduced.projection.fixed.any()))
    df = np.append(float(within_df - len(within_root)), chi_df[chi_df > 0])
    between, within, *effects, chi_square = _numbered(
        [present.shape, [len(within_root)], *(each.shape for each in means[1:]), (CHI_SQUARE_SLOTS, len(df))]
    )
    source = DrawnStatistics(
        key=key,
        slots=Slots(between, within, tuple(effects), chi_square),
        mean=mean,
        between_root=between_root * present[:, None],
        normal=normal,
        chi=(np.cumsum(chi_df > 0).reshape(chi_df.shape) * (chi_df > 0)).astype(np.int32),
        df=df,
        effect_means=tuple(means[1:]),
        effect_roots=tuple(roots[1:]),
        within_root=within_root,
        within_used=np.ones(len(within_root)),
    )
    padding = Padding.for_batch(design, options.is_small(usual_work(lane_work(design))))
    return padding.design, padding.statistics(source)


def placed(source: DrawnStatistics, design: MixedDesign, options: Options) -> DrawnStatistics | OnHost:
    """The source, on the host if the job is small."""
    is_small = options.is_small(usual_work(lane_work(design)))
    return OnHost(source, source.numbers) if is_small and options.draws_on_host(source.numbers) else source


def _within_root(design: MixedDesign, within_df: int, has_fixed: bool) -> np.ndarray:
    """F with F'F = the design's `within`, and no more rows than its rank. A model with no X has one empty column."""
    columns = len(design.within) - (not has_fixed)
    values, vectors = np.linalg.eigh(design.within[:columns, :columns])
    kept = np.flatnonzero(values > _NEGLIGIBLE_VARIATION)[::-1][:within_df]
    root = np.zeros((len(kept), len(design.within)))
    root[:, :columns] = (vectors[:, kept] * np.sqrt(values[kept])).T
    return root


def _numbered(shapes: list) -> list[np.ndarray]:
    """Arrays of these shapes that count on from one to the next."""
    arrays, start = [], 0
    for shape in shapes:
        arrays.append(np.arange(start, start + math.prod(shape), dtype=np.uint32).reshape(shape))
        start += math.prod(shape)
    return arrays
