"""Where the search of the dense criterion begins."""

from collections.abc import Iterator

import numpy as np

from ...._errors import LmxError
from ....formula._design import Design
from ....formula._syntax import label
from ....kernels.mixed._dense import MixedResponse
from ...random._columns import group_sums, whitened
from ...random._space import moment_start
from ...random._terms import RandomTerms
from ._plan import Plan
from ._reduce import Reduced

_NO_VARIATION = 1e-22  # of a response of unit size


def _within_variance(design: Design, plan: Plan, reduced: Reduced, response: MixedResponse) -> float:
    """That of the response at unit size, within the first factor's groups."""
    within_df = design.n - reduced.present.sum()
    if not within_df:
        return 0.5
    if response.squares.item() < _NO_VARIATION * design.n:
        raise LmxError(
            f"The response '{label(design.formula.response)}' has no residual variation within the groups of "
            f"'{design.groupings[plan.chain[0]].name}'. Average it by group and use lm."
        )
    return response.squares.item() / within_df


def _group_moments(
    design: Design, parameters: RandomTerms, y: np.ndarray, first: int, root: np.ndarray, between: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each factor, z'z and z'y `[k, groups]`. The first factor's follow from its R and Q'y."""
    for factor, (grouping, whitening) in enumerate(zip(design.groupings, parameters.whitening, strict=True)):
        if factor == first:
            yield np.sum(root**2, axis=0), np.sum(root * between[:, None, :, 0], axis=0)
        else:
            z = whitened(grouping, whitening, design.weights)
            yield group_sums(z * z, grouping), group_sums(z * y, grouping)


def dense_start(
    design: Design, terms: RandomTerms, plan: Plan, reduced: Reduced, response: MixedResponse, y: np.ndarray
) -> np.ndarray:
    """From the moments of the weighted residuals `y`, which are at unit size, and of their reduction."""
    moments = _group_moments(design, terms, y, plan.chain[0], reduced.design.root, response.between)
    return moment_start(terms, moments, _within_variance(design, plan, reduced, response))
