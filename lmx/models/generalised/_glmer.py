"""Fit a generalised linear mixed model."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._errors import LmxError, check_count, listing, warn
from ...driver._single import Searcher
from ...formula._design import Design
from ...formula._evaluate import Functions
from ..core._model import Parameters
from ..families._distribution import Distribution, trials_of
from ..families._family import Family
from ..families._named import FAMILIES, family_named, given_sides
from ..families._response import family_design
from ..random._identification import check_groupings
from ._glm import GeneralisedModel
from ._mixed_fit import GeneralisedMixedFit
from ._model import FamilyModel
from ._search import searched_fields

_MOST_NODES = 100


def glmer(
    formula: str,
    data: Any,
    family: str | Family | None = None,
    link: str | None = None,
    weights: Any = None,
    nodes: int = 1,
    contrasts: Any = None,
    *,
    zero: str | None = None,
    hurdle: str | None = None,
    dispersion: str | None = None,
    offset: Any = None,
    functions: Functions | None = None,
    subset: Any = None,
) -> GeneralisedMixedFit:
    """Fit a generalised linear mixed model by maximum likelihood, with glmmTMB's conventions.

    Parameters
    ----------
    formula : str
        With random terms as for `lmer`, and a response as for `glm`.
    data : table
        A pandas, polars or pyarrow table, or a dict of arrays. Rows with a missing value are dropped.
    family : str or Family
        Any of `glm`'s but the quasi ones. It must be given.
    link : str, optional
        As for `glm`.
    weights : str or array, optional
        They multiply each row's log-likelihood; for a proportion they are its trials.
    nodes : int
        1 is Laplace's approximation. More are the points of adaptive Gauss-Hermite quadrature, which needs a
        single random term with one effect.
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
    GeneralisedMixedFit
        Its standard errors come from the Hessian over all parameters.

    Raises
    ------
    LmxError
        If a response lies outside the family's range, or `nodes` does not suit the random terms.

    Examples
    --------
    >>> data = lmx.datasets.load("cbpp")
    >>> fit = lmx.glmer("cbind(incidence, size - incidence) ~ period + (1 | herd)", data, "binomial")
    >>> round(fit.loglik, 2), fit.varcomp.estimate.round(3).tolist()
    (-92.03, [0.642])
    """
    if (known := FAMILIES.get(str(family))) and (advice := known.instead_of_glmer()):
        raise LmxError(f"glmer does not take the {family} family. {advice}")
    chosen = family_named(family, link, lambda kind: not kind.instead_of_glmer())
    arguments = {"weights": weights, "contrasts": contrasts, "functions": functions, "offset": offset, "subset": subset}
    design, chosen = family_design(chosen, formula, data, given_sides(zero, hurdle, dispersion), **arguments)
    return GeneralisedMixedModel(design, chosen, check_count("nodes", nodes)).fit()


def family_model(design: Design, family: Distribution, nodes: int) -> FamilyModel:
    """That of `glmer`, or without random terms that of `glm`."""
    if not design.groupings:
        return GeneralisedModel(design, family)
    if advice := family.instead_of_glmer():
        raise LmxError(f"glmer does not take the {family.name} family. {advice}")
    return GeneralisedMixedModel(design, family, check_count("nodes", nodes))


def check_random_terms(design: Design, family: Distribution, nodes: int) -> None:
    """Refuse those that no data could determine, or that quadrature cannot integrate."""
    if not design.groupings:
        raise LmxError(f"The formula '{design.text}' has no random term such as (1 | group). Add one, or use glm.")
    trials = trials_of(design)
    is_binary = family.has_trials and (trials is None or bool(np.all(trials == 1)))
    check_groupings(design, may_be_rows=not (is_binary or family.is_ordinal or family.is_least_squares))
    if nodes > 1 and sum(grouping.z.shape[1] for grouping in design.groupings) > 1:
        raise LmxError("nodes above 1 need a single random term with one effect, such as (1 | group). Use nodes=1.")
    if nodes > _MOST_NODES:
        raise LmxError(f"nodes must be at most {_MOST_NODES}, not {nodes}.")


@dataclass(frozen=True, eq=False)
class GeneralisedMixedModel(FamilyModel):
    """Its random effects are integrated out at so many `nodes`."""

    nodes: int = 1

    def _fit(self, given: Parameters | None, search: Searcher) -> GeneralisedMixedFit:
        check_random_terms(self.design, self.family, self.nodes)
        return GeneralisedMixedFit(**searched_fields(self, self.nodes, given, search))

    def announced(self, fit: GeneralisedMixedFit) -> GeneralisedMixedFit:
        if fit.converged and fit._has_loose_variances:
            warn(
                f"The data do not determine all variance parameters of {listing(g.name for g in fit._design.groupings)}"
                ": other values fit equally well. Simplify the random terms."
            )
        return super().announced(fit)
