"""Related groups become independent ones, by one rotation of their sums. All else is then an ordinary mixed model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ....formula._relation import Spectrum
from ....kernels.mixed._dense import MixedDesign
from ....kernels.mixed._reduction import Projection
from ....kernels.mixed._tail import DenseTail
from ....kernels.sampling._rows import Product
from ....runtime._sizes import block_diagonal


def rotated(
    design: MixedDesign, projection: Projection, spectra: Sequence[Spectrum | None], unit: float
) -> tuple[MixedDesign, Projection]:
    """`spectra` are in the design's order, and the first factor has one. `unit` is that factor's whitening."""
    (first, *others), crossed = spectra, projection.crossed
    assert first is not None and isinstance(design.tail, DenseTail)
    groups, tail, within = len(first.roots), design.tail.values[0] @ first.rotation.T, design.within
    if any(others):  # a further related factor stays among the shared columns, on its own independent effects
        sizes = [len(pattern) * levels for pattern, levels in zip(design.patterns[1:], design.levels, strict=True)]
        mixing = block_diagonal(
            *(own.loadings if own else np.eye(size) for own, size in zip(others, sizes, strict=True))
        )
        shared = block_diagonal(mixing, np.eye(projection.fixed.shape[1]))
        tail, within, crossed = shared.T @ tail, shared.T @ within @ shared, Product(crossed, mixing)
    independent = replace(
        design,
        root=unit * first.roots[None, None],
        count=np.ones(groups),
        ancestors=np.zeros((1, 0, groups)),
        tail=DenseTail(tail[None]),
        within=within,
        levels=tuple(len(own.roots) if own else levels for own, levels in zip(others, design.levels, strict=True)),
    )
    return independent, Projection(projection.fixed, Product(first.rotation, projection.groups), crossed)
