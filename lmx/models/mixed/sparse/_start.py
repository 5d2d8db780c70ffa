"""Where the search of the sparse criterion begins, and its errors' groups."""

import numpy as np

from ...._errors import LmxError
from ....formula._design import Design
from ....formula._groups import nested_in
from ...correlations._errors import ErrorModel, ErrorRequest
from ...likelihood._nesting import within_span
from ...random._columns import group_sums


def rough_fit(
    design: Design, order: list[int], z: list[np.ndarray], y: np.ndarray
) -> tuple[list[tuple[np.ndarray, np.ndarray]], np.ndarray, float]:
    """Each factor's z'z and z'y, the coarsest first and each on what the others left; the residuals; their variance."""
    moments, left, df = {}, y.copy(), design.n
    for factor, columns in zip(reversed(order), reversed(z), strict=True):
        grouping = design.groupings[factor]
        information, sums = group_sums(columns**2, grouping), []
        for column, own in zip(columns, information, strict=True):
            sums.append(np.bincount(grouping.codes, column * left, grouping.count))
            left -= column * (sums[-1] / np.where(own > 0, own, 1))[grouping.codes]
        moments[factor], df = (information, np.array(sums)), min(df, design.n - int(np.count_nonzero(information)))
    is_informed = df > design.n / 10 and left @ left > 1e-20 * (y @ y)
    variance = left @ left / df if is_informed else y @ y / design.n / 2
    return [moments[factor] for factor in range(len(z))], left if is_informed else y, variance


def bound_errors(design: Design, request: ErrorRequest, residuals: np.ndarray | None = None) -> ErrorModel:
    """The errors, which by default are correlated within the innermost groups."""
    innermost = max(design.groupings, key=lambda grouping: grouping.count)
    errors = request.bind(design, residuals, innermost.codes)
    groups = errors.correlation.groups
    for grouping in design.groupings if groups is not None else ():
        assert groups is not None
        if nested_in(groups, grouping.codes) is None:
            raise LmxError(
                f"The correlation's groups cut across those of '{grouping.name}'. Each must lie within one group "
                f"of every random term: add '{grouping.name}' to group=, or drop its term."
            )
        is_alike = errors.correlation.lineage.kind == "compound" and grouping.count == groups.max() + 1
        if is_alike and not errors.variances and within_span(design.weights[:, None] ** -0.5, grouping.z):
            raise LmxError(
                f"A random intercept for '{grouping.name}' and compound symmetry in the same groups are not "
                "identified: they describe one covariance. Keep one of them."
            )
    return errors
