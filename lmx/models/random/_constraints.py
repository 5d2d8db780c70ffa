"""Fix one standard deviation or correlation of the random effects, and leave the rest free."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...formula._groups import Grouping
from ...runtime._sizes import block_diagonal
from ..core._constraint import Constraint
from ._terms import RandomTerms
from ._unstructured import UnstructuredTerm, require_unstructured


@dataclass(frozen=True, eq=False)
class CovarianceConstrainer:
    """Near the estimates `x`, for a criterion that takes every entry of every whitened Λ as a parameter."""

    parameters: RandomTerms
    x: np.ndarray
    sigma: float

    @cached_property
    def components(self) -> list[tuple[UnstructuredTerm, tuple[int, ...]]]:
        """Each one's term, and its one effect or its two."""
        return [
            (term, fixed)
            for term in require_unstructured(self.parameters.terms, "profile")
            for count in (1, 2)
            for fixed in itertools.combinations(range(len(term.columns)), count)
        ]

    def limits(self, component: int) -> tuple[float, float, float]:
        """A component's least and greatest values, and a step of about a standard error near zero."""
        term, fixed = self.components[component]
        if len(fixed) == 2:
            return -1, 1, 0.5
        return 0, np.inf, self.sigma * float(np.linalg.norm(term.whitening[fixed]))

    def free(self) -> Constraint:
        """Nothing fixed."""
        return _holding(self.parameters, self.x)

    @cached_property
    def _turned(self) -> list[tuple[np.ndarray, Constraint]]:
        return [self._turn(term, fixed) for term, fixed in self.components]

    def _turn(self, term: UnstructuredTerm, fixed: tuple[int, ...]) -> tuple[np.ndarray, Constraint]:
        """Put the fixed component's effects first in their term, so that a constraint is linear in its triangle.

        Gives the R of their whitening, and the turned parameters with nothing fixed.
        """
        axes, r = np.linalg.qr(term.whitening[list(fixed)].T, mode="complete")
        signs = np.append(np.sign(np.diag(r)), np.ones(len(axes) - len(fixed)))
        axes, r, x = axes * signs, r * signs[:, None], self.x.copy()
        upper = np.linalg.qr((axes.T @ term.root(self.parameters.lifted(x, 0.3)[term.parameters])).T).R
        x[term.parameters] = (upper.T * np.sign(np.diag(upper)))[term.cells]
        terms = tuple(replace(term, axes=axes) if other is term else other for other in self.parameters.terms)
        return r, _holding(replace(self.parameters, terms=terms), x)

    def fix(self, component: int, value: float) -> Constraint:
        """One component fixed."""
        (term, fixed), (r, turned) = self.components[component], self._turned[component]
        linear = turned.linear
        positive, start = turned.positive.copy(), turned.starts[0].copy()
        first, change = term.start, np.eye(len(start))
        if len(fixed) == 1:
            change[first, first] = 0
            return turned._replace(linear=linear @ change, constant=linear[:, first] * value / (self.sigma * r[0, 0]))
        # The second effect's row of Λ is its length times (ρ, √(1 − ρ²)).
        lean = r[0, 1] / r[1, 1]
        change[first + 1, first : first + 3] = -lean, 0, value
        change[first + 2, first + 2] = np.sqrt(1 - value**2)
        positive[[first, first + 2]] = True
        start[first + 2] = np.hypot(lean * start[first] + start[first + 1], start[first + 2])
        # Far from its estimate, a correlation is best met by shrinking one of its two effects.
        starts = [start, *(np.where(np.arange(len(start)) == shrunk, 0.5, start) for shrunk in (first, first + 2))]
        return turned._replace(linear=linear @ change, positive=positive, starts=starts)


def _holding(parameters: RandomTerms, x: np.ndarray) -> Constraint:
    linear, x = np.vstack([pattern.reshape(-1, len(x)) for pattern in parameters.patterns]), parameters.lifted(x)
    inverse_curvature = np.diag(parameters.rough_inverse_hessian(x))
    return Constraint(
        linear, np.zeros(len(linear)), np.zeros(len(x), bool), [x], inverse_curvature, 1.0 * parameters.is_scale
    )


def of_entries(parameters: RandomTerms, x: np.ndarray) -> np.ndarray:
    """The terms' own parameters in place of the entries of each Λ, which `x` begins with."""
    sizes = [len(matrix) for matrix in parameters.whitening]
    *entries, others = np.split(x, np.cumsum(np.square(sizes)))
    roots = [own.reshape(k, k) for own, k in zip(entries, sizes, strict=True)]
    terms = require_unstructured(parameters.terms, "profile")
    return np.concatenate([*(term.with_root(roots[term.factor][term.span, term.span]) for term in terms), others])


def entry_moments(parameters: RandomTerms, groupings: Sequence[Grouping]) -> np.ndarray:
    """The quadratic form in those entries that gives the variance which the effects add to a row, on average."""
    whitened = (
        grouping.scaled_z @ whitening for grouping, whitening in zip(groupings, parameters.whitening, strict=True)
    )
    return block_diagonal(*(np.kron(z.T @ z / len(z), np.eye(z.shape[1])) for z in whitened))
