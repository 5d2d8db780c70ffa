"""A model that states a distribution: a family, and perhaps random terms and an error structure."""

from abc import ABC
from functools import cached_property

import jax
import numpy as np

from ..._errors import LmxError
from ...kernels.laplace._draws import LaneParameters, ParametricRows
from ...kernels.sampling._rows import simulate_rows
from ...runtime._batches import Batched, Options
from ...runtime._sizes import bucket, padded, padded_rows
from ..core._drawing import RANDOM_PASSES
from ..core._model import Model, Parameters
from ..correlations._errors import ErrorModel
from ..families._family import Family
from ..families._normal import LEAST_SQUARES
from ..families._response import drawing_weights
from ..random._terms import RandomTerms, parametrise


class LikelihoodModel(Model, ABC):
    """`varcomp` has the random terms' components, then the errors', then the family's own parameter."""

    @property
    def response_family(self) -> Family:
        """The distribution of a row, given any random effects."""
        return LEAST_SQUARES

    def _errors(self) -> ErrorModel | None:
        """Any error structure, on the design's rows."""
        return None

    @cached_property
    def _terms(self) -> RandomTerms | None:
        return parametrise(self.design.groupings, self.design.weights) if self.design.groupings else None

    @cached_property
    def varcomp_names(self) -> list[str]:
        errors, own = self._errors(), self.response_family.parameter
        names = self._terms.names(self.design.groupings) if self._terms else []
        return names + (errors.names if errors else []) + ([own.name] if own else [])

    def phi_of(self, varcomp: np.ndarray) -> np.ndarray:
        """The family's own parameter; one if it has none."""
        if (own := self.response_family.parameter) is None:
            return np.ones(varcomp.shape[:-1])
        if not np.all(varcomp[..., -1] > 0):
            raise LmxError(f"{own.name} must be positive.")
        return own.phi(varcomp[..., -1])

    def rows(self, key: np.ndarray) -> ParametricRows:
        """The source of responses for items that `lanes` makes. They are on the scale of the design's y."""
        design, errors, height = self.design, self._errors(), padded_rows(self.design.n)
        family, slots, effects = self.response_family, [], 0
        for grouping in design.groupings:
            k = grouping.z.shape[1]
            slots.append(padded(effects + k * grouping.codes[:, None] + np.arange(k), (height, k)))
            effects += k * grouping.count
        weights = design.weights if family.is_least_squares else drawing_weights(family, design)
        return ParametricRows(
            key=key,
            x=padded(design.x, (height, design.fixed.width)),
            offset=padded(design.offset[:, None], (height, 1)),
            z=tuple(padded(grouping.z, (height, grouping.z.shape[1])) for grouping in design.groupings),
            slots=tuple(slots),
            weights=None if weights is None else np.resize(weights, (height, 1)),
            errors=errors.kernel_design(np.zeros((design.n, 0)), False, height, 0) if errors else None,
            rows=np.uint32(design.n),
            effects=bucket(effects, 16, steps=4),
            family=family,
        )

    def lanes(self, parameters: Parameters, replicates: np.ndarray) -> LaneParameters:
        """Each replicate's number with its parameters, which may also be one set for all."""
        coef, varcomp = (np.atleast_2d(each) for each in self.checked(parameters))
        if len(coef) not in (1, len(replicates)):
            raise LmxError(f"There are {len(coef):,} sets of parameters for {len(replicates):,} replicates.")
        roots, of_errors = self._terms.covariance_roots(varcomp) if self._terms else [], varcomp[:, :0]
        if errors := self._errors():
            distinct, position = np.unique(varcomp[:, -1 - len(errors.names) : -1], axis=0, return_inverse=True)
            of_errors = np.array([errors.at(values) for values in distinct])[position]
        own = coef, tuple(roots), self.phi_of(varcomp), of_errors
        each = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (len(replicates), *leaf.shape[1:])), own)
        return LaneParameters(np.asarray(replicates, np.uint32), *each)

    def draw(self, parameters: Parameters, key: np.ndarray, replicates: np.ndarray) -> np.ndarray:
        """Responses `[b, n]`. Each depends on the key, its replicate's number and its own parameters alone."""
        items, options = self.lanes(parameters, replicates), Options(progress=False, count=len(replicates))
        batched = Batched(simulate_rows, self.rows(key), self.design.n, options, RANDOM_PASSES)
        return batched(items)[:, : self.design.n]
