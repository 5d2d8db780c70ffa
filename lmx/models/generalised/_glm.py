"""Fit a generalised linear model."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._errors import LmxError
from ...driver._single import Searcher
from ...formula._evaluate import Functions
from ..core._model import Parameters
from ..core._uncertainty import Uncertainty
from ..families._exponential import ExponentialFamily
from ..families._family import Family
from ..families._named import family_named, given_sides
from ..families._response import family_design
from ..linear._lm import regress_design
from ._fit import GeneralisedFit
from ._model import FamilyModel
from ._scoring import FisherScoring
from ._search import searched_fields
from ._searched_fit import SearchedFit
from ._separation import NO_INFORMATION


def glm(
    formula: str,
    data: Any,
    family: str | Family = "gaussian",
    link: str | None = None,
    weights: Any = None,
    contrasts: Any = None,
    *,
    zero: str | None = None,
    hurdle: str | None = None,
    dispersion: str | None = None,
    offset: Any = None,
    functions: Functions | None = None,
    subset: Any = None,
) -> GeneralisedFit:
    """Fit a generalised linear model by maximum likelihood, as R's `glm` and `glm.nb` do.

    Parameters
    ----------
    formula : str
        As in R. A binomial response is 0 or 1, a truth value, a factor whose second level is a success,
        `cbind(successes, failures)`, or a proportion with its trials as `weights`.
    data : table
        A pandas, polars or pyarrow table, or a dict of arrays. Rows with a missing value are dropped.
    family : str or Family
        "binomial", "poisson", "negative_binomial", "gamma", "gaussian", "quasibinomial" or "quasipoisson"; or
        "negative_binomial_1", "beta", "beta_binomial", "student_t" or "ordinal"; or your own.
    link : str, optional
        "logit", "probit", "cloglog", "log", "inverse", "identity" or "sqrt"; by default as in R.
    weights : str or array, optional
        Prior weights, which multiply each row's deviance. Rows of weight zero are dropped.
    contrasts : str or dict, optional
        The coding of all factors, or of each by name.
    zero, hurdle : str, optional
        A formula such as "~ x" for the logit of an extra zero; or of any zero, beside a truncated count or a
        positive response. The fit then has `zero_coef`.
    dispersion : str, optional
        A formula for the logarithm of the family's own parameter. The fit then has `dispersion_coef`.
    offset : str or array, optional
        Added to the linear predictor, as `offset()` in the formula is.
    functions : dict, optional
        Further functions that the formula may call.
    subset : str or array, optional
        The rows to use: a condition such as "age > 8 & sex == 'f'", or a mask.

    Returns
    -------
    GeneralisedFit
        Under separation it comes with a warning that names the term, and `converged` is False.

    Raises
    ------
    LmxError
        If a response lies outside the family's range, or the family does not take the link.

    Examples
    --------
    >>> fit = lmx.glm("am ~ wt", lmx.datasets.load("mtcars"), family="binomial")
    >>> fit.coef.round(2).to_dict()
    {'Intercept': 12.04, 'wt': -4.02}
    """
    chosen = family_named(family, link)
    arguments = {"weights": weights, "contrasts": contrasts, "functions": functions, "offset": offset, "subset": subset}
    design, chosen = family_design(chosen, formula, data, given_sides(zero, hurdle, dispersion), **arguments)
    if design.formula.random:
        raise LmxError(f"glm cannot fit the random term {design.formula.random[0].text()}. Use glmer.")
    return GeneralisedModel(design, chosen).fit()


@dataclass(frozen=True, eq=False)
class GeneralisedModel(FamilyModel):
    """A family, a link and fixed effects."""

    def _fit(self, given: Parameters | None, search: Searcher) -> GeneralisedFit:
        design, family = self.design, self.family
        if not isinstance(family, ExponentialFamily):
            return SearchedFit(**searched_fields(self, 1, given, search))
        basis = regress_design(design).basis
        scoring = FisherScoring(design, family, basis)
        scored = scoring.at(given.coef, self.own.phi(self.own.of_reported(given.varcomp))) if given else scoring.fit()
        effects, eta, phi, converged, separation = scored
        dispersion, df = 1.0, np.inf
        if family.has_dispersion:
            df = int(np.count_nonzero(design.weights)) - basis.rank
            pearson = design.weights @ ((design.y - family.mean(eta)) ** 2 / family.variance_at(eta, phi))
            if given is None:
                phi = pearson / df if df else np.nan
            dispersion = phi
            deviance = design.weights @ family.unit_deviance(design.y, eta)
            constants = design.weights @ family.constant(design.y, None)
            loglik = family.loglik_of_deviance(deviance, constants, design.weights)
        else:
            loglik = family.loglik(design, eta, phi)
        working = family.working_weights(eta, phi)
        if separation:
            working = np.where(separation.rows, 1 / NO_INFORMATION, working)
        values, vectors = np.linalg.eigh(scoring.information(design.weights * working))
        unscaled = (vectors / np.maximum(values, 1e-15 * values.max(initial=0))) @ vectors.T
        return GeneralisedFit(
            _model=self,
            _basis=basis,
            _coef=basis.to_coef @ effects,
            _effects=effects,
            _uncertainty=Uncertainty(dispersion * unscaled, df),
            sigma=float(np.sqrt(dispersion)),
            loglik=float(loglik),
            converged=converged,
            _eta=eta,
            _own=np.full(len(family.parameters), phi),
            _separation=separation,
        )
