"""Where the search of a generalised likelihood begins: at the fit of a stand-in, which Fisher's scoring finds."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._errors import LmxError
from ...formula._design import Design
from ..core._basis import Basis, regress
from ..families._distribution import Distribution, RoughFit, trials_of
from ..families._exponential import ExponentialFamily
from ..families._own_parameter import Guess
from ..linear._lm import regress_design
from ..random._columns import group_sums, whitened
from ..random._space import moment_start
from ..random._terms import RandomTerms
from ._scoring import FisherScoring
from ._separation import Separation

_WILDEST = 1e6  # a Pearson residual that may suggest a variance
_EXACT_FIT = 1e-18  # the residuals' share of the response's squares
_SHRINKAGE = 0.02  # of a stand-in's counts towards their mean, so that it cannot separate where the model does not
_LEAST_WEIGHT = 1e-6  # the share of its weight that a row keeps in any stand-in, which so keeps the rank


class RoughStart(NamedTuple):
    """A first guess at all but the covariances."""

    basis: Basis
    effects: np.ndarray
    guesses: list[Guess]
    weights: np.ndarray  # the rows' information about η
    residuals: np.ndarray  # on the link's scale, times the roots of those
    separation: Separation | None  # where the stand-in's is the model's own


def informative_weights(
    family: ExponentialFamily, weights: np.ndarray, eta: np.ndarray, phi: float, separation: Separation | None
) -> np.ndarray:
    """The rows' information about η. Separated rows get that of an ordinary one, to keep a search's units sane."""
    working = family.working_weights(eta, phi)
    return weights * (working if separation is None else np.where(separation.rows, 0.25, working))


def _rough_fit(design: Design, family: Distribution, eta: np.ndarray, dispersion: float) -> RoughFit:
    trials = trials_of(design)
    trials = np.ones(design.n) if trials is None else trials
    return RoughFit(design.y, design.weights, trials, eta, family.mean(eta), dispersion)


def guesses_at(design: Design, family: ExponentialFamily, eta: np.ndarray, phi: float) -> list[Guess]:
    """Those of a family whose φ is known."""
    return [guess._replace(value=phi) for guess in family.guesses(_rough_fit(design, family, eta, phi))]


def _basis_of(design: Design) -> Basis:
    """Beside thresholds it is that of the centred columns, so that a constant one is aliased."""
    if not design.formula.fixed.has_thresholds:
        return regress_design(design).basis
    whole = regress(np.c_[np.ones(design.n), design.x], design.y, design.weights, intercept=True).basis
    return Basis(whole.kept[1:], whole.r[1:, 1:], np.zeros(design.fixed.width), whole.root[1:, 1:])


def _stand_in_scoring(design: Design, family: Distribution, basis: Basis) -> FisherScoring:
    kind, y, weights = family.stand_in(design.y, design.weights)
    weights = np.maximum(weights, _LEAST_WEIGHT * design.weights)
    if kind.is_discrete and family.is_discrete and not family.is_exponential:
        y = y + _SHRINKAGE * (np.average(y, weights=weights) - y)
    rough = replace(design, y=y, weights=weights)
    if design.formula.fixed.has_thresholds:
        x, offset = (each - np.average(each, 0, weights) for each in (design.x, design.offset))
        rough = replace(rough, x=x, offset=offset)
    return FisherScoring(rough, kind, basis)


def rough_start(design: Design, family: Distribution) -> RoughStart:
    """Any random effects are taken to explain half of what the stand-in leaves."""
    scoring = _stand_in_scoring(design, family, _basis_of(design))
    effects, eta, _, _, separation = scoring.fit()
    kind, y, weights = scoring.family, scoring.design.y, scoring.design.weights
    squares = weights * (y - kind.mean(eta)) ** 2
    if not family.is_discrete and not squares.sum() > _EXACT_FIT * (weights @ y**2):
        raise LmxError(f"The fixed effects of '{design.text}' fit the response exactly, so no variance is left.")
    rough = _rough_fit(design, family, design.x @ scoring.basis.to_coef @ effects + design.offset, 1.0)
    dispersion = float(np.sum(squares / kind.variance_at(eta, 0.0)) / np.sum(weights / rough.trials))
    least = 1.0 * (family.is_discrete and kind.is_discrete)
    dispersion = max(least + (dispersion - least) / (2 if design.groupings else 1), least or np.finfo(float).tiny)
    guesses = family.guesses(rough._replace(dispersion=dispersion))
    if isinstance(family, ExponentialFamily) and not family.has_dispersion:
        information = informative_weights(family, weights, eta, guesses[0].value if guesses else 1.0, separation)
    else:
        information = informative_weights(kind, weights, eta, 0.0, separation) / dispersion
    residuals = np.clip(kind.working_residuals(y, eta) * np.sqrt(information), -_WILDEST, _WILDEST)
    separation = separation if family.is_exponential else None
    return RoughStart(scoring.basis, effects, guesses, information, residuals, separation)


def first_covariances(design: Design, family: Distribution, terms: RandomTerms, rough: RoughStart) -> np.ndarray:
    """From the groups' mean working residuals."""
    moments = []
    for grouping, whitening in zip(design.groupings, terms.whitening, strict=True):
        z = whitened(grouping, whitening, rough.weights)
        moments.append((group_sums(z * z, grouping), group_sums(z * rough.residuals, grouping)))
    start = moment_start(terms, moments, 1.0)
    if family.link.name == "identity" or family.edge:
        return start
    # Working residuals are skewed, and overstate a large variance. It is capped at one on the link's scale.
    pairs = zip(design.groupings, terms.roots(start), strict=True)
    return start / max(np.sqrt(sum(np.sum((g.z @ root) ** 2) for g, root in pairs) / design.n), 1)
