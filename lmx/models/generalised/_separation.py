"""Separation: a direction of the coefficients along which the likelihood rises for ever."""

from typing import NamedTuple

import numpy as np

from ..._errors import listing
from ...formula._design import Design
from ..core._basis import Basis
from ..families._distribution import Distribution

_ALL_BUT_CERTAIN = 1e-3  # a row's expected count of the outcome that it does not have
# The variance given to a separated direction, against an ordinary one. More would cost the others their digits.
NO_INFORMATION = 1e7
LARGE_SD = 3.0  # of the random effects, on the link's scale: they alone then all but decide an outcome
_NULL = 1e-9  # a singular value of some rows of an orthonormal matrix


class Separation(NamedTuple):
    """The rows that are fitted exactly in the limit, and the directions of the effects that only they inform."""

    rows: np.ndarray
    directions: np.ndarray  # [rank, count], orthonormal
    by_groups: bool = False  # whether the random effects separate, so that their sds grow with the coefficients

    def heading(self, basis: Basis, effects: np.ndarray) -> np.ndarray:
        """How the coefficients go on from these effects; zero for those that have a finite estimate."""
        return np.where(self.coefficients(basis), basis.to_coef @ self.directions @ (effects @ self.directions), 0)

    def coefficients(self, basis: Basis) -> np.ndarray:
        """Which have no finite estimate."""
        return self.bears_on(basis.to_coef)

    def bears_on(self, rows: np.ndarray) -> np.ndarray:
        """The same for any functions of the effects."""
        return np.linalg.norm(rows @ self.directions, axis=1) > 1e-7 * np.linalg.norm(rows, axis=1)

    def message(self, design: Design, basis: Basis) -> str:
        """What happened, and in which terms."""
        if self.by_groups:
            return (
                f"Separation by the groups of {listing(g.name for g in design.groupings)}: given their effects, every "
                "response is predicted exactly. So their variance has no finite estimate, and nor have the "
                "coefficients. Ignore these values and their tests, and analyse one outcome for each group."
            )
        is_lost = self.coefficients(basis)
        terms = [name for name, columns in design.fixed.slices.items() if is_lost[columns].any()] or ["Intercept"]
        cause = f"the response is predicted exactly in row {listing(design.index[self.rows], 5)}"
        cause = cause if self.rows.any() else "the likelihood does not fall however far its coefficients go"
        return (
            f"Separation in {listing(terms)}: {cause}, so {listing(np.array(design.fixed.names)[is_lost])} has no "
            "finite estimate. Ignore its Wald test, and use a likelihood ratio or profile; or merge levels."
        )


def sides_reached(family: Distribution, eta: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """−1 where η is so low that the outcome is all but certainly 0, +1 for all trials a success, else 0."""
    (can_vanish, can_fill), sides = family.separable_limits, np.zeros(eta.shape, np.int8)
    with np.errstate(divide="ignore"):
        margin = np.minimum(_ALL_BUT_CERTAIN / weights, _ALL_BUT_CERTAIN)
    if can_vanish:
        sides -= eta < family.link.predictor(margin)
    if can_fill:
        sides += eta > family.link.predictor(1 - margin)
    return sides


def separation_by_groups(
    family: Distribution, y: np.ndarray, eta: np.ndarray, is_kept: np.ndarray, rank: int
) -> Separation | None:
    """Whether η, with its random effects, puts every row on its own side.

    Scaling all parameters up then loses nothing. Laplace's approximation still shows an optimum, of its own making.
    """
    if not family.separable_limits.all():
        return None
    is_on_its_side = y == (family.mean(eta) > 0.5)
    return Separation(is_kept, np.eye(rank), by_groups=True) if is_on_its_side[is_kept].all() else None


def null_directions(rows: np.ndarray) -> np.ndarray:
    """An orthonormal basis, in columns, of what some rows of an orthonormal matrix leave undetermined."""
    width = rows.shape[1]
    _, values, directions = np.linalg.svd(np.vstack([np.linalg.qr(rows, mode="r"), np.zeros((width, width))]))
    return directions[values < _NULL].T


def find_separation(q: np.ndarray, y: np.ndarray, sides: np.ndarray, effects: np.ndarray) -> Separation | None:
    """`q` is the weighted orthonormal X, and `sides` are those reached by a search that ended at `effects`."""
    sides = sides * np.where(sides < 0, y == 0, y == 1) * q.any(1)
    if not sides.any():
        return None
    unseen, directions = null_directions(q), null_directions(q[sides == 0])
    if directions.shape[1] == unseen.shape[1]:
        return None
    rows = np.flatnonzero(sides)
    pulls = sides[rows, None] * q[rows] @ directions
    is_moved = np.linalg.norm(pulls, axis=1) > _NULL
    rows, pulls = rows[is_moved], pulls[is_moved]
    if not np.all(pulls @ (effects @ directions) > 0):  # the search's own direction is usually proof enough
        rows = rows[_separable(pulls)]
    is_separated = np.isin(np.arange(len(q)), rows)
    return Separation(is_separated, null_directions(q[~is_separated])) if len(rows) else None


def _separable(pulls: np.ndarray) -> np.ndarray:
    """The rows that some direction moves forwards while it moves none back: a linear programme."""
    from scipy import optimize, sparse

    unit = pulls / np.linalg.norm(pulls, axis=1, keepdims=True)
    distinct, position = np.unique(unit.round(10), axis=0, return_inverse=True)
    count, width = distinct.shape
    found = optimize.linprog(
        np.append(np.zeros(width), -np.ones(count)),
        A_ub=sparse.hstack([-distinct, sparse.eye_array(count)]),
        b_ub=np.zeros(count),
        bounds=[(-1e6, 1e6)] * width + [(0, 1)] * count,
    )
    return found.x[width:][position] > 0.5 if found.success else np.zeros(len(pulls), bool)
