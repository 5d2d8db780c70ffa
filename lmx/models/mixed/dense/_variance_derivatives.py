"""The derivatives with respect to a mixed model's variances and covariances, for Kenward and Roger's method."""

import itertools
from dataclasses import replace

import numpy as np

from ....driver._single import LIGHT_WORK
from ....kernels.mixed._dense import MixedDesign
from ....kernels.mixed._variance_derivatives import VarianceDerivatives, mixed_variance_derivatives
from ....runtime._compile import call, on_device
from ....runtime._sizes import padded
from ...random._space import MixedSpace
from ...random._unstructured import require_unstructured
from ._task import mixed_task


def variance_derivatives(design: MixedDesign, space: MixedSpace, x: np.ndarray, rank: int) -> VarianceDerivatives:
    """The parameters are the entries of each term's covariance, then the residual variance."""
    parameters = space.parameters
    patterns, entries = [np.zeros_like(pattern) for pattern in parameters.patterns], []
    for term in require_unstructured(parameters.terms, "Kenward and Roger's method"):
        cells = term.triangle(np.eye(len(term.is_scale)))
        symmetric = term.rotation @ np.maximum(cells, cells.mT) @ term.rotation.T
        patterns[term.factor][term.span, term.span, term.parameters] = np.moveaxis(symmetric, 0, -1)
        lower = term.triangle(x[term.parameters])
        entries.append((lower @ lower.T)[term.cells])
    slots = design.patterns[0].shape[-1]
    point = np.append(padded(np.concatenate(entries), [slots]), 1.0)
    directions = np.eye(slots + 1)[[*range(parameters.size), slots]]
    is_light = mixed_task(design, space).work < LIGHT_WORK
    linear = tuple(padded(patterns[f], old.shape) for f, old in zip(space.order, design.patterns, strict=True))
    design = on_device(replace(design, patterns=linear))

    size = len(directions)
    result = VarianceDerivatives(
        np.zeros((size, rank, rank)), np.zeros((size, size, rank, rank)), np.zeros((size, size))
    )
    for i, j in itertools.combinations_with_replacement(range(size), 2):
        slope, curvature, logdet = call(mixed_variance_derivatives, point, *directions[[i, j]], design, quick=is_light)
        result.slopes[i] = slope[:rank, :rank]
        result.curvatures[i, j] = result.curvatures[j, i] = curvature[:rank, :rank]
        # With V linear in its parameters, the information is half the curvature of −log det.
        result.information[i, j] = result.information[j, i] = -logdet / 2
    return result
