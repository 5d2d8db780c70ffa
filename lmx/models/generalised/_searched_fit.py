"""A generalised fit whose parameters were all found by one search."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..._errors import LmxError, listing
from ...driver._optimum import Optimum
from ...driver._single import SearchEnd
from ...formula._design import NewRows
from ...kernels.laplace._own_parameters import SideRows
from ...printing._render import Paragraph, Section
from ..core._distributions import t_table
from ._by_row import row_mean_slopes
from ._fit import GeneralisedFit
from ._problem import LaplaceProblem

_HEADINGS = {"zero": "Extra zeros (logit scale)", "hurdle": "Zeros (logit scale)", "dispersion": "Dispersion (log {})"}
_NO_CHANCE = -12.0  # a logit that is on its way to −∞
_IN_VARIANCES = 1e-3  # their share in a flat direction


@dataclass(frozen=True, repr=False, eq=False)
class SearchedFit(GeneralisedFit):
    """What `glm` returns where Fisher's scoring does not serve. Standard errors come from the whole Hessian."""

    _problem: LaplaceProblem
    _optimum: Optimum
    _is_infinite: np.ndarray  # which of the family's own values have no finite estimate

    @property
    def _has_loose_variances(self) -> bool:
        """Whether other values of the covariances fit equally well."""
        if any(grouping.repeats_an_effect for grouping in self._design.groupings):
            return True
        flat = self._optimum.flat_directions
        return bool(np.any(np.abs(flat[: self._problem.variances]) > _IN_VARIANCES * np.linalg.norm(flat, axis=0)))

    def _search_end(self) -> SearchEnd:
        return SearchEnd.of(self._optimum, self._problem)

    def _predictor_slopes(self, x: np.ndarray) -> np.ndarray:
        effects = self._problem.to_effects @ self._optimum.covariance_root[self._problem.first_effect :]
        return self._basis.coordinates(x) @ effects

    def _own_root(self) -> np.ndarray:
        """How the family's own values move along independent directions of one standard error."""
        space, first, root = self._problem.own_space, self._problem.variances, self._optimum.covariance_root
        return space.slopes(self._optimum.x[first:]) @ root[first:] if space else root[:0]

    def _estimates_root(self) -> np.ndarray:
        """Here the coefficients and the other parameters are correlated."""
        if self._separation:
            return super()._estimates_root()
        coef = np.where(self._basis.kept[:, None], self._predictor_slopes(np.eye(len(self._coef))), np.nan)
        return np.vstack([coef, self._variance_root()])

    def _variance_root(self) -> np.ndarray:
        problem, own, first = self._problem, self._model.own, self._problem.variances
        is_at_limit = self._is_infinite | ~own.is_kept | (own.is_positive & (self._own == 0))
        slopes = np.where(is_at_limit, np.nan, own.powers * np.where(is_at_limit, 1, self._own) ** (own.powers - 1))
        root = slopes[:, None] * self._own_root()
        if first:
            jacobian = problem.parameters.jacobian(self._optimum.x[:first], 1.0)
            root = np.vstack([jacobian @ self._optimum.covariance_root[:first], root])
        return np.nan * root if self._has_loose_variances else root

    def _whole_means(
        self, on_link: pd.DataFrame, new: NewRows, own: SideRows, slopes: np.ndarray | None
    ) -> pd.DataFrame:
        """By the delta method, since the errors of η and of the zeros' chance are correlated."""
        if slopes is None:
            raise LmxError(
                f"A bootstrap's confidence intervals are for scale='link' only, in {self._kind}. "
                "For the whole mean use the fit's own predict, or a statistic."
            )
        family, (eta, se, _, upper) = self._family, on_link.to_numpy()[new.complete].T
        along_eta, along_own = row_mean_slopes(family, own, eta, self._own)
        of_own = (along_own * ~self._is_infinite) @ self._own_root()
        variance = (along_eta * se) ** 2 + np.sum(of_own * (of_own + 2 * along_eta[:, None] * slopes), axis=1)
        centre = family.link.predictor(family.expected(eta, self._model.own.phi(self._own, own)))
        whole_se = np.sqrt(variance) / np.abs(family.link.slope(centre))
        half = whole_se * np.nanmax((upper - eta) / se, initial=0)
        table = np.column_stack([centre, whole_se, centre - half, centre + half])
        return pd.DataFrame(new.with_missing(table), on_link.index, on_link.columns)

    @cached_property
    def _variance_estimates(self) -> pd.Series:
        return pd.Series(self._problem.components(self._optimum.x), self._problem.names)

    @cached_property
    def _search_point(self) -> tuple[LaplaceProblem, np.ndarray]:
        """Refits begin at the optimum that this fit chose, and look for no other."""
        problem = self._problem
        if problem.covariances is not None:
            problem = replace(problem, covariances=replace(problem.covariances, uneven=False))
        return problem, self._optimum.x

    def _heading(self) -> np.ndarray:
        heading = super()._heading()
        heading[len(heading) - len(self._own) :] = self._is_infinite * self._own * self._model.own.powers
        return heading

    def _start(self) -> tuple[np.ndarray, np.ndarray]:
        optimum, lifted = self._optimum, self._problem.lifted(self._optimum.x)
        if self.converged and not optimum.open_directions.size and np.array_equal(lifted, optimum.x):
            return optimum.x, optimum.inverse_hessian
        return super()._start()

    def _own_parts(self) -> list[Paragraph]:
        if self._family.is_exponential:
            return super()._own_parts()
        own, parts = self._model.own, list[Paragraph]()
        table = self.varcomp.iloc[self._problem.variances :]
        for parameter in (each for each in self._family.parameters if each.side):
            estimate, se = table[[each is parameter for each in own.owners]].to_numpy().T
            tests = t_table(estimate, se, np.inf, 0.95, self._design.sides[str(parameter.side)].encoder.names)
            heading = _HEADINGS[str(parameter.side)].format(parameter.name)
            parts.append(Section(heading, tests[["estimate", "se", "statistic", "p_value"]]))
        if (is_plain := own.where(lambda each: each.side is None)).any():
            parts.append(
                Section("Thresholds" if self._family.is_ordinal else "The family's parameters", table[is_plain])
            )
        return parts + self._limit_notes()

    def _limit_notes(self) -> list[Paragraph]:
        own, notes, names = self._model.own, list[Paragraph](), np.array(self._model.own.names, object)
        if (is_simpler := own.is_positive & (self._own == 0)).any():
            notes.append(f"{listing(names[is_simpler])} is at its limit: the data vary no more than without it.")
        is_zero = own.where(lambda each: each.side == "zero")
        if self._is_infinite[is_zero].any() and np.all(self._design.sides["zero"].x @ self._own[is_zero] < _NO_CHANCE):
            notes.append("The probability of an extra zero goes to 0: the data have no excess of zeros.")
        elif self._is_infinite.any():
            notes.append(f"{listing(names[self._is_infinite])} has no finite estimate: in some rows it is at a limit.")
        if not own.is_kept.all():
            notes.append(f"Aliased, so not estimated: {listing(names[~own.is_kept])}")
        return notes

    def _parts(self) -> list[Paragraph]:
        title = "Generalised linear model fit by maximum likelihood"
        return [*self._opening(title), self._design.size_text(), *self._closing("Coefficients")]
