"""A fit as a record: its design, its function's other arguments, and its estimates in the data's units."""

import dataclasses
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._errors import LmxError, quietly
from ...driver._single import SearchEnd
from ...formula._design import Design
from ...formula._evaluate import columns_of
from ...formula._record import FormulaReader, design_record
from ...storage._values import Record
from ..core._columns import names_in
from ..core._fit import Fit
from ..core._model import Model, Parameters
from ..correlations._ar1 import AR1
from ..correlations._arma import ARMA
from ..correlations._compound_symmetry import CompoundSymmetry
from ..correlations._errors import ErrorRequest
from ..correlations._spatial import Exponential, Gaussian, Matern, Spherical
from ..correlations._toeplitz import Toeplitz
from ..correlations._unstructured import Unstructured
from ..correlations._variances import VarByGroup, VarExp, VarPower
from ..families._named import FAMILIES, extended, family_named
from ..generalised._glmer import family_model
from ..gls._gls import GlsModel
from ..gls._mmrm import MmrmModel, repeated_request
from ..linear._estimated_weights import EstimatedWeights
from ..linear._lm import LinearModel
from ..mixed._model import MixedModel
from ..robust._robust import robust
from ..robust._sandwich import Sandwich
from ._supplied import Supplied

_CORRELATIONS = AR1, ARMA, CompoundSymmetry, Exponential, Gaussian, Matern, Spherical, Toeplitz, Unstructured
_STRUCTURES: dict[str, Any] = {kind.__name__: kind for kind in (*_CORRELATIONS, VarByGroup, VarExp, VarPower)}
_SAME_ESTIMATES, _SAME_LOGLIK = 1e-7, 1e-3


def _structure_record(structure: Any) -> Record:
    if _STRUCTURES.get(name := type(structure).__name__) is not type(structure):
        raise LmxError(f"The error structure {name} is your own, and a file holds no code.")
    return {"name": name} | {own.name: getattr(structure, own.name) for own in dataclasses.fields(structure)}


def _structure_from(record: Record) -> Any:
    return _STRUCTURES[record["name"]](**{name: value for name, value in record.items() if name != "name"})


def _options_record(fit: Fit) -> Record:
    """The design keeps the further formulas and the relations."""
    options = {name: value for name, value in fit._options().items() if name not in (*fit._design.sides, "relation")}
    if (family := options.get("family")) is not None:
        options |= {"family": family.name, "own_family": FAMILIES.get(family.name) is not family}
    if options.get("correlation") is not None:
        options["correlation"] = _structure_record(options["correlation"])
    if "variance" in options:
        options["variance"] = [_structure_record(each) for each in options["variance"]]
    return options


def _model_from(maker: str, design: Design, options: Record, supplied: Supplied) -> Model:
    if maker == "lm":
        return LinearModel(design, options["cov"])
    if maker == "mmrm":
        visits = repeated_request(options["subject"], options["visit"], options["structure"])
        return MmrmModel(design, options["reml"], visits)
    if maker in ("glm", "glmer"):
        given = supplied.family(options["family"]) if options["own_family"] else options["family"]
        family = extended(family_named(given, options["link"]), dict(design.formula.sides))
        return family_model(design, family.on(design), options.get("nodes", 1))
    correlation = options.get("correlation") and _structure_from(options["correlation"])
    request = ErrorRequest(options.get("v"), correlation, tuple(map(_structure_from, options.get("variance", ()))))
    if maker == "gls":
        return GlsModel(design, options["reml"], request)
    return MixedModel(design, options["reml"], request if correlation or request.variances else None)


def _further_columns(fit: Fit) -> list[str]:
    """Those that it reads beyond its formula's."""
    request, sandwich = getattr(fit._model, "request", None), fit._uncertainty
    names = [
        *(request.columns if request else []),
        *(names_in(sandwich.cluster) if isinstance(sandwich, Sandwich) else []),
    ]
    terms = fit._selection.universe if fit._selection else []
    return names + [name for term in terms for node in term for name in columns_of(node, fit._design.table)]


def _weights_record(weights: Any) -> Record | None:
    return weights and vars(weights) | {"design": design_record(weights.design)}


def fit_record(fit: Fit, columns: Sequence[str]) -> Record:
    """With these further columns of the data."""
    design, sandwich, end = fit._design, fit._uncertainty, fit._search_end()
    return {
        "kind": fit.maker,
        "design": design_record(design, [*_further_columns(fit), *columns]),
        "options": _options_record(fit),
        "robust": {"cluster": sandwich.cluster, "kind": sandwich.kind} if isinstance(sandwich, Sandwich) else None,
        "selection": fit._selection and fit._selection.record(),
        "computed": {
            "coef": fit.coef,
            "varcomp": fit._variance_estimates,
            "loglik": fit.loglik,
            "steps": fit.steps,
            "estimated_weights": _weights_record(design.weights_of),
            "search_end": end and end._asdict(),
        },
    }


def fit_from(record: Record, supplied: Supplied) -> Fit:
    """With no search."""
    design, computed = supplied.design(record["design"]), record["computed"]
    if weights := computed["estimated_weights"]:
        design = replace(
            design, weights_of=EstimatedWeights(**weights | {"design": supplied.design(weights["design"])})
        )
    with quietly():
        model = _model_from(record["kind"], design, record["options"], supplied)
        fit = _as_it_was(model, computed, supplied.is_own_version)
        _require_same_likelihood(fit, computed["loglik"], record["options"])
        fit = robust(fit, **record["robust"]) if record["robust"] else fit
    reader = FormulaReader(record["design"]["functions"])
    selection = record["selection"] and supplied.selection(record["selection"], reader)
    return replace(fit, steps=computed["steps"], _selection=selection)


def _as_it_was(model: Model, computed: Record, is_own_version: bool) -> Fit:
    """The search's own coordinates give back every digit, but only the version that wrote them knows their meaning."""
    parameters = Parameters(computed["coef"].to_numpy(), computed["varcomp"].to_numpy())
    if isinstance(model, LinearModel):
        return model.fit()  # least squares is no search
    if computed["varcomp"].hasnans and not computed["varcomp"].index.is_unique:
        return model.fit()  # in files whose visits share a label, one unseen pair blanked all their correlations
    if is_own_version and computed["search_end"]:
        fit = model.fit_where(SearchEnd(**computed["search_end"]))
        if np.allclose(fit._estimates(), np.concatenate(parameters), _SAME_ESTIMATES, 0, equal_nan=True):
            return fit
    return model.announced(model.fit_at(parameters))


def _require_same_likelihood(fit: Fit, saved: float, options: Record) -> None:
    is_exact = isinstance(fit._model, LinearModel)  # where a perfect fit's likelihood is all rounding
    if is_exact or np.isclose(fit.loglik, saved, 1e-8, _SAME_LOGLIK, equal_nan=True):
        return
    cause = "The file is damaged"
    if options.get("own_family"):
        cause = f"The family '{options['family']}' is not the one that was fitted"
    raise LmxError(f"{cause}: the log-likelihood of '{fit.formula}' is now {fit.loglik:.3f}, and was {saved:.3f}.")
