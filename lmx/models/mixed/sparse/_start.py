"""Fit a linear mixed model on the staged elimination."""

import numpy as np

from ...._errors import LmxError
from ....driver._single import solve
from ....formula._design import Design
from ....formula._groups import nested_in
from ...core._basis import Regression
from ...correlations._errors import ErrorModel, Request
from ...likelihood._fit import estimates_at
from ...likelihood._nesting import within_span
from ...random._columns import group_sums
from ...random._space import MixedSpace, is_uneven, moment_start
from ...random._terms import parametrise
from ...random.crossing._layout import CrossingLayout
from .._sparse_fit import StagedFit, StructuredMixedFit
from ._space import StagedModel


def fit_staged(design: Design, regression: Regression, reml: bool, request: Request | None) -> StagedFit:
    """Fit a design whose groupings have been checked."""
    groupings, basis, y = design.groupings, regression.basis, regression.residuals * np.sqrt(design.weights)
    layout, parameters = (
        CrossingLayout(groupings, design.n, is_tight=design.n > 2000),
        parametrise(groupings, design.weights),
    )
    covariances = MixedSpace(parameters, tuple(layout.order), is_uneven(groupings, design.weights, parameters))
    z = StagedModel(covariances, layout, None).columns(groupings, design.weights)
    moments, within, variance = _rough_fit(design, layout.order, z, y)
    errors = None if request is None else _bound_errors(design, request, within)
    first = StagedModel(covariances, layout, errors)
    start = np.append(moment_start(parameters, moments, variance), errors.start if errors else [])
    lane = first.lane(z, basis.orthonormal(design.x, design.weights), y, reml, basis.rank)
    model, optimum = solve(first.task(lane.design), lane.response, start)
    assert isinstance(model, StagedModel)
    estimates = estimates_at(design, regression, optimum, lane.units, reml, design.n - reml * basis.rank)
    return (StructuredMixedFit if errors else StagedFit)(**estimates, _plan=None, _space=model, _lane=lane)


def _rough_fit(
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


def _bound_errors(design: Design, request: Request, residuals: np.ndarray) -> ErrorModel:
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
        is_alike = errors.correlation.form.kind == "compound" and grouping.count == groups.max() + 1
        if is_alike and not errors.variances and within_span(design.weights[:, None] ** -0.5, grouping.z):
            raise LmxError(
                f"A random intercept for '{grouping.name}' and compound symmetry in the same groups are not "
                "identified: they describe one covariance. Keep one of them."
            )
    return errors
