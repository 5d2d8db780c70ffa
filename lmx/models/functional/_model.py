"""A model as a pytree, from a formula or from a fit."""

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
import pandas as pd

from ..._errors import LmxError, listing
from ...kernels.algebra._types import Array
from ..core._linear_part import Linear
from ..core._part import part_of
from ..correlations._errors import ErrorRequest
from ..families._distribution import Distribution
from ..families._response import family_design
from ..generalised._glmer import family_model
from ..generalised._model import FamilyModel
from ..gls._gls import GlsModel
from ..linear._lm import LinearModel
from ..mixed._model import MixedModel
from ._form import Arrays, Form
from ._gaussian import GaussianForm
from ._generalised import GeneralisedForm


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class FunctionalModel:
    """What `lmx.functional.model` returns: a pytree. `y` is the response; of a cbind, its successes."""

    y: Array
    arrays: Arrays
    form: Form = field(metadata={"static": True})

    @property
    def coef_names(self) -> list[str]:
        """The order of `coef`."""
        return list(self.form.coef_names)

    @property
    def varcomp_names(self) -> list[str]:
        """The order of `varcomp`."""
        return list(self.form.varcomp_names)

    @property
    def index(self) -> pd.Index:
        """The rows of the data that `y` holds: those without a missing value."""
        return self.form.index

    def __repr__(self) -> str:
        names = listing([*self.coef_names, *self.varcomp_names])
        return f"A model of {self.form.maker}'s on {len(self.index):,} rows, with the parameters {names}"


def of_model(model: Any, fit: Any = None) -> FunctionalModel:
    """Its searches begin at the `fit`; or without one, where the model's own would."""
    is_fitted, is_least_squares = fit is not None, isinstance(model, LinearModel)
    own = GlsModel(model.design, True, ErrorRequest(None, None, ())) if is_least_squares else model
    fit = fit if is_fitted and not is_least_squares else own.at_start()
    form = GeneralisedForm(fit, is_fitted) if isinstance(own, FamilyModel) else GaussianForm(fit, is_least_squares)
    arrays, y = form.arrays(own), model.design.y
    return FunctionalModel(y.copy() if model.design.trials is None else np.round(y * arrays.trials), arrays, form)


def of_fit(fit: Any) -> FunctionalModel:
    """With all the options that made it."""
    if kind := part_of(fit, Linear, "lmx.functional.model").robust:
        raise LmxError(f"lmx.functional has no {kind} covariance. Use the fit without it.")
    return of_model(fit._model, fit)


def model_for(
    formula: str,
    data: Any,
    family: Distribution,
    sides: dict[str, Any],
    reml: bool,
    request: ErrorRequest,
    nodes: int,
    **options: Any,
) -> Any:
    """The kind that the formula and the arguments call for."""
    is_structured = bool(request.correlation or request.variances)
    if (sides or not family.is_least_squares) and is_structured:
        raise LmxError(f"correlation and variance are for normal errors, not for this {family.name} model.")
    design, family = family_design(family, formula, data, sides, also=request.columns, **options)
    if nodes > 1 and (family.is_least_squares or not design.groupings):
        raise LmxError("nodes needs a family, and a random term in the formula.")
    if family.is_least_squares and design.groupings:
        return MixedModel(design, reml, request if is_structured else None)
    if family.is_least_squares:
        return GlsModel(design, reml, request) if is_structured or not reml else LinearModel(design)
    return family_model(design, family, nodes)
