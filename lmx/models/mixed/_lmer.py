"""Fit a linear mixed model."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..._errors import LmxError, check_flag, listing, warn
from ...driver._single import solve
from ...formula._build import build_design
from ...formula._design import Design
from ...formula._evaluate import Functions
from ...formula._groups import nested_in
from ...formula._syntax import label
from ...kernels.mixed._dense import MixedResponse
from ...kernels.sampling._rows import reduce_response
from ...runtime._threads import blas_threads_for
from ..correlations._bound import Structure
from ..correlations._errors import Request
from ..likelihood._fit import estimates_at, require_residuals
from ..likelihood._structured_fit import StructuredFit
from ..linear._lm import regress_design
from ..random._columns import group_sums, whitened
from ..random._identification import confounded_parameters
from ..random._space import MixedSpace, is_uneven, moment_start
from ..random._terms import RandomTerms, parametrise
from ._fit import MixedFit
from .dense._padding import Padding
from .dense._plan import Plan, is_sparse_crossing, plan_elimination
from .dense._reduce import Reduced, reduce_design
from .dense._task import mixed_task

_NO_VARIATION = 1e-22  # of a response of unit size


def lmer(
    formula: str,
    data: Any,
    reml: bool = True,
    weights: Any = None,
    contrasts: Any = None,
    *,
    correlation: Structure | None = None,
    variance: Any = None,
    offset: Any = None,
    functions: Functions | None = None,
    subset: Any = None,
) -> MixedFit:
    """Fit a linear mixed model.

    Parameters
    ----------
    formula : str
        As for `lm`, with random terms such as `(x | g)`, nested or crossed, in any number.
    data : table
        A pandas, polars or pyarrow table, or a dict of arrays. Rows with a missing value are dropped.
    reml : bool
        False fits by maximum likelihood.
    weights : str or array, optional
        Precisions of the errors: Var(eᵢ) = σ² / wᵢ. Rows of weight zero are dropped.
    contrasts : str, matrix or dict, optional
        The coding of all factors, or of each by name: "treatment", "last", "sum", "weighted_sum", "helmert" or
        "poly".
    correlation : structure, optional
        Of the errors, such as `AR1()`. Its groups are by default the innermost random ones.
    variance : variance function or list of them, optional
        Of the errors, such as `VarByGroup("sex")`. Several multiply.
    offset : str or array, optional
        Added to the fitted values with the coefficient 1, as `offset()` in the formula is.
    functions : dict, optional
        Further functions that the formula may call, by name. Each must treat every row alone.
    subset : str or array, optional
        The rows to use: a condition such as "age > 8 & sex == 'f'", or a mask.

    Returns
    -------
    MixedFit
        A variance of zero is no failure: the fit is then `singular`.

    Raises
    ------
    LmxError
        If there is no random term, or a grouping factor has one level or a level for each row.

    Examples
    --------
    >>> fit = lmx.lmer("Reaction ~ Days + (Days | Subject)", lmx.datasets.load("sleepstudy"))
    >>> fit.varcomp.estimate.round(2).tolist()
    [24.74, 5.92, 0.07, 25.59]
    """
    request = Request.of(correlation, variance)
    design = build_design(formula, data, weights, contrasts, functions, offset, request.columns, subset=subset)
    return fit_mixed(design, check_flag("reml", reml), request if request.correlation or request.variances else None)


def fit_mixed(design: Design, reml: bool, request: Request | None = None) -> MixedFit:
    """Fit a design."""
    with blas_threads_for(design.x.shape):
        return _fit(design, reml, request)


def _fit(design: Design, reml: bool, request: Request | None) -> MixedFit:
    check_groupings(design)
    groupings = design.groupings
    regression = regress_design(design)
    require_residuals(design, regression)
    basis = regression.basis
    if request is not None or is_sparse_crossing(groupings):
        from .sparse._start import fit_staged  # it builds on this package

        staged = fit_staged(design, regression, reml, request)
        if isinstance(staged, StructuredFit):
            staged._announce()
            return staged
        return _checked(staged, basis.orthonormal(design.x, design.weights))
    plan = plan_elimination(groupings, basis.rank)
    parameters = parametrise(groupings, design.weights)
    fixed = basis.orthonormal(design.x, design.weights)
    reduced = reduce_design(groupings, fixed, design.weights, plan, parameters, reml)
    y = regression.residuals * np.sqrt(design.weights)
    response, units = reduce_response(y[:, None], reduced.projection, reduced.k)

    within_variance = _within_variance(design, plan, reduced, response)
    moments = _group_moments(design, parameters, y / units.scale, plan.chain[0], reduced.design.root, response.between)
    start = moment_start(parameters, moments, within_variance)
    lane = Padding.for_fit(reduced.design).lane(response, units)
    first_space = MixedSpace(parameters, plan.order, is_uneven(groupings, design.weights, parameters))
    space, optimum = solve(mixed_task(lane.design, first_space), lane.response, start)
    assert isinstance(space, MixedSpace)
    estimates = estimates_at(design, regression, optimum, units, reml, design.n - reml * basis.rank)
    return _checked(MixedFit(**estimates, _plan=plan, _space=space, _lane=lane), fixed)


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


def _checked(fit: MixedFit, fixed: np.ndarray) -> MixedFit:
    """The fit, with a warning if it is not identified or did not converge."""
    design, optimum, groupings, parameters = fit._design, fit._optimum, fit._design.groupings, fit._parameters
    # An optimum that is inside the boundary and curved in every direction proves the model identified.
    is_saturated = any(g.count * g.z.shape[1] >= design.n for g in groupings)
    is_flat = (is_saturated or not optimum.deferred) and fit.converged and optimum.flat
    if is_saturated or is_flat or fit.singular:
        fit = replace(fit, _confounded=confounded_parameters(design, fixed, parameters))
    if fit._confounded or is_flat:
        _report_unidentified(design, fit._confounded)
    elif not fit.converged:
        warn(f"'{design.text}' did not converge. The model may fit the response exactly; simplify its random terms.")
    return fit


def check_groupings(design: Design, may_be_rows: bool = False) -> None:
    """Refuse grouping factors whose variances no data could determine. Counts can tell even a row's own."""
    if not design.groupings:
        raise LmxError(f"The formula '{design.text}' has no random term such as (1 | group). Add one, or use lm.")
    for grouping in design.groupings:
        if grouping.count < 2:
            raise LmxError(f"The grouping factor '{grouping.name}' has only one level. It needs at least two.")
        if grouping.count >= design.n and not may_be_rows:
            raise LmxError(
                f"The grouping factor '{grouping.name}' has as many groups as there are rows ({design.n}), so its "
                "variance cannot be told from the residual's. Remove its term."
            )
    for a, b in itertools.combinations(design.groupings, 2):
        if a.count == b.count and set(a.names) & set(b.names) and nested_in(a.codes, b.codes) is not None:
            raise LmxError(f"The grouping factors '{a.name}' and '{b.name}' form the same groups. Remove one of them.")


def _report_unidentified(design: Design, confounded: tuple[str, ...]) -> None:
    if len(confounded) > 1:
        what = f"{listing(confounded, 12)}, which cannot be told apart"
    elif confounded:
        what = confounded[0]
    else:
        what = f"all variance parameters of {listing(g.name for g in design.groupings)}"
    causes = [
        f"'{g.name}' has {g.count * g.z.shape[1]} random effects for {design.n} rows. Simplify its term."
        for g in design.groupings
        if g.count * g.z.shape[1] >= design.n
    ]
    causes.append("A grouping factor may also be a fixed effect, or a slope constant within groups.")
    warn(f"The data do not determine {what}: other values fit equally well. {causes[0]}")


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
