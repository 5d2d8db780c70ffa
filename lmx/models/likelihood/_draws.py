"""Draw a model's responses at given parameters, which may differ by lane."""

import jax
import numpy as np

from ..._errors import LmxError
from ...kernels.laplace._draws import LaneParameters, ParametricRows
from ...kernels.sampling._rows import simulate_rows
from ...runtime._batches import Batched, Options
from ...runtime._sizes import bucket, padded, padded_rows
from ..core._drawing import RANDOM_PASSES
from ..core._model import Parameters
from ..random._columns import effects_mixing
from ._model import LikelihoodModel


def parametric_rows(model: LikelihoodModel, key: np.ndarray) -> ParametricRows:
    """The source of responses for items that `lane_parameters` makes. They are on the scale of the design's y."""
    design, errors, height = model.design, model.errors(), padded_rows(model.design.n)
    family, slots, effects = model.response_family, [], 0
    for grouping in design.groupings:
        k = grouping.z.shape[1]
        slots.append(padded(effects + k * grouping.codes[:, None] + np.arange(k), (height, k)))
        effects += k * grouping.count
    weights, mixing = model.drawing_weights(), effects_mixing(design.groupings, design.weights)
    effects = bucket(effects, 16, steps=4)
    return ParametricRows(
        key=key,
        x=padded(design.x, (height, design.fixed.width)),
        offset=padded(design.offset[:, None], (height, 1)),
        z=tuple(padded(grouping.z, (height, grouping.z.shape[1])) for grouping in design.groupings),
        slots=tuple(slots),
        weights=None if weights is None else np.resize(weights, (height, 1)),
        own=model.own.rows(lambda rows: np.resize(rows, (height, rows.shape[1]))),
        mixing=None if mixing is None else padded(mixing, (effects, effects)),
        errors=errors.kernel_design(np.zeros((design.n, 0)), False, height, 0) if errors else None,
        rows=np.uint32(design.n),
        effects=effects,
        family=family,
    )


def lane_parameters(model: LikelihoodModel, parameters: Parameters, replicates: np.ndarray) -> LaneParameters:
    """Each replicate's number with its parameters, which may also be one set for all."""
    coef, varcomp = (np.atleast_2d(each) for each in model.checked(parameters))
    if len(coef) not in (1, len(replicates)):
        raise LmxError(f"There are {len(coef):,} sets of parameters for {len(replicates):,} replicates.")
    roots, of_errors = model.terms.covariance_roots(varcomp) if model.terms else [], varcomp[:, :0]
    if errors := model.errors():
        distinct, position = np.unique(varcomp[:, -1 - len(errors.names) : -1], axis=0, return_inverse=True)
        of_errors = np.array([errors.at(values) for values in distinct])[position]
    own = coef, tuple(roots), model.own.of_reported(varcomp), of_errors
    each = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (len(replicates), *leaf.shape[1:])), own)
    return LaneParameters(np.asarray(replicates, np.uint32), *each)


def draw(model: LikelihoodModel, parameters: Parameters, key: np.ndarray, replicates: np.ndarray) -> np.ndarray:
    """Responses `[b, n]`. Each depends on the key, its replicate's number and its own parameters alone."""
    items, options = lane_parameters(model, parameters, replicates), Options(progress=False, count=len(replicates))
    batched = Batched(simulate_rows, parametric_rows(model, key), model.design.n, options, RANDOM_PASSES)
    return batched(items)[:, : model.design.n]
