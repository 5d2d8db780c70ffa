"""The linear mixed model, and the choice between its two eliminations."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._errors import LmxError, listing, warn
from ...driver._single import Searcher
from ...driver._task import Task
from ...formula._design import Design
from ...kernels.mixed._reduction import reduce_response
from ..core._basis import Regression
from ..core._lane import Lane
from ..core._model import Parameters
from ..correlations._errors import ErrorModel, ErrorRequest
from ..likelihood._fit import GaussianModel, estimates_at, require_residuals
from ..linear._lm import regress_design
from ..random._identification import check_groupings, confounded_parameters
from ..random._space import MixedSpace, is_uneven, moment_start
from ..random._terms import RandomTerms, parametrise
from ._fit import MixedFit
from ._related_fit import RelatedFit
from ._sparse_fit import SparseFit, StructuredMixedFit
from .dense._padding import Padding
from .dense._plan import is_sparse_crossing, plan_elimination
from .dense._reduce import reduce_design
from .dense._start import dense_start
from .dense._task import mixed_task
from .sparse._space import SparseSpace, layout_for_fit
from .sparse._start import bound_errors, rough_fit


class _Prepared(NamedTuple):
    """What an elimination makes of the model."""

    kind: Callable[..., MixedFit]
    task: Task
    lane: Lane
    start: np.ndarray


@dataclass(frozen=True, eq=False)
class MixedModel(GaussianModel):
    """Random terms, and perhaps an error structure."""

    request: ErrorRequest | None = None

    def errors(self) -> ErrorModel | None:
        return bound_errors(self.design, self.request) if self.request else None

    def _fit(self, given: Parameters | None, search: Searcher) -> MixedFit:
        design = self.design
        check_groupings(design)
        if any(g.relation for g in design.groupings) and (self.request or any(any(g.kinds) for g in design.groupings)):
            raise LmxError("relation= takes no correlation=, variance= or ar1 term beside it.")
        regression = regress_design(design)
        require_residuals(design, regression)
        terms, theta = parametrise(design.groupings, design.weights), None
        if given is not None:
            terms, theta = terms.at(given.varcomp, given.varcomp[-1])
        is_sparse = self.request is not None or is_sparse_crossing(design.groupings)
        kind, task, lane, x = (self._sparse if is_sparse else self._dense)(regression, terms, theta, given)
        space, optimum = search(task, lane.response, x)
        df = design.n - self.reml * regression.basis.rank
        return kind(**estimates_at(self, regression, optimum, lane.units, df, given), _space=space, _lane=lane)

    def _space(self, terms: RandomTerms, order: Sequence[int]) -> MixedSpace:
        return MixedSpace(terms, tuple(order), is_uneven(self.design.groupings, self.design.weights, terms))

    def _dense(
        self, regression: Regression, terms: RandomTerms, theta: np.ndarray | None, given: Parameters | None
    ) -> _Prepared:
        design, basis = self.design, regression.basis
        plan, fixed = plan_elimination(design.groupings, basis.rank), basis.orthonormal(design.x, design.weights)
        reduced = reduce_design(design.groupings, fixed, design.weights, plan, terms, self.reml)
        y = regression.residuals * np.sqrt(design.weights)
        response, units = reduce_response(y[:, None], reduced.projection, reduced.k)
        x = dense_start(design, terms, plan, reduced, response, y / units.scale) if theta is None else theta
        lane = Padding.for_fit(reduced.design).lane(response, units)._replace(spectra=reduced.spectra)
        task = mixed_task(lane.design, self._space(terms, plan.order))
        return _Prepared(functools.partial(RelatedFit if reduced.spectra else MixedFit, _plan=plan), task, lane, x)

    def _sparse(
        self, regression: Regression, terms: RandomTerms, theta: np.ndarray | None, given: Parameters | None
    ) -> _Prepared:
        design, basis, y = self.design, regression.basis, regression.residuals * np.sqrt(self.design.weights)
        layout = layout_for_fit(design)
        space = SparseSpace(self._space(terms, layout.order), layout, None)
        z = space.columns(design.groupings, design.weights)
        moments, within, variance = rough_fit(design, layout.order, z, y)
        x = moment_start(terms, moments, variance) if theta is None else theta
        if self.request is not None:
            errors = bound_errors(design, self.request, within)
            x = np.append(x, errors.at(given.varcomp[terms.size : -1]) if given else errors.start)
            space = replace(space, errors=errors)
        lane = space.lane(z, basis.orthonormal(design.x, design.weights), y, self.reml, basis.rank)
        kind = StructuredMixedFit if self.request else SparseFit
        return _Prepared(functools.partial(kind, _plan=None), space.task(lane.design), lane, x)

    def announced(self, fit: MixedFit) -> MixedFit:
        if isinstance(fit, StructuredMixedFit):
            fit._announce()
            return fit
        return _checked(fit)


def _checked(fit: MixedFit) -> MixedFit:
    """The fit, with a warning if it is not identified or did not converge."""
    design, optimum, groupings, parameters = fit._design, fit._optimum, fit._design.groupings, fit._parameters
    # An optimum that is inside the boundary and curved in every direction proves the model identified.
    is_saturated = any(g.count * g.z.shape[1] >= design.n for g in groupings)
    is_flat = (is_saturated or not optimum.deferred) and fit.converged and optimum.flat
    if is_saturated or is_flat or fit.singular or any(g.repeats_an_effect for g in groupings):
        fit = replace(fit, _confounded=confounded_parameters(design, fit._orthonormal(), parameters))
    if is_flat and not fit._confounded and _has_no_errors(fit):
        warn(
            f"sigma is estimated as zero: the random effects of '{design.text}' take up all the variation. The "
            "variances have no standard errors, and intervals in seen groups have no width."
        )
    elif fit._confounded or is_flat:
        _report_unidentified(design, fit._confounded)
    elif not fit.converged:
        warn(f"'{design.text}' did not converge. The model may fit the response exactly; simplify its random terms.")
    return fit


def _has_no_errors(fit: MixedFit) -> bool:
    """Whether the errors are negligible beside what the fixed effects leave."""
    design = fit._design
    left = design.y - design.offset - design.x @ fit._coef
    return bool(fit.sigma**2 < 1e-6 * np.mean(design.weights * left**2))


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
    causes += [f"Two terms of '{g.name}' hold the same effect." for g in design.groupings if g.repeats_an_effect]
    causes.append("A grouping factor may also be a fixed effect, or a slope constant within groups.")
    warn(f"The data do not determine {what}: other values fit equally well. {causes[0]}")
