"""What a generalised mixed model offers to the analyses, beyond what it shares with a `glm`."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ...formula._design import Design
from ...kernels.linear._least_squares import hat_matrix, leverages
from ...runtime._batches import Options
from ..core._analysis_parts import RandomEffects
from ..core._fit import Fit
from ..core._marginal import Marginal
from ..random._columns import by_row
from ..random.crossing._conditional import Conditional
from ._glm import GeneralisedModel
from ._mixed_fit import GeneralisedMixedFit
from ._parts import GeneralisedDeletion
from ._replicates import GeneralisedReplicates, refits_of


class GeneralisedRandomEffects(RandomEffects):
    fit: GeneralisedMixedFit

    def with_random_terms(self, design: Design) -> Fit:
        if design.groupings:
            return replace(self.fit._model, design=design).fit()
        return GeneralisedModel(design, self.fit._family).fit()

    def modes_of(self, responses: np.ndarray, values: np.ndarray) -> np.ndarray:
        """By the same searches again, which keep their modes."""
        refits = refits_of(self.fit, None, Options(progress=False, count=len(responses)))
        optima = refits.optima(GeneralisedReplicates(self.fit).as_items(refits, responses, is_quiet=True)[0])
        each = (
            refits.problem.random_effects(x, u, is_batch=True)
            for x, u in zip(optima.x, optima.estimates.u, strict=True)
        )
        return np.array([np.concatenate([table.ravel() for table in modes]) for modes in each])


class GeneralisedMixedDeletion(GeneralisedDeletion):
    """That of the working linear mixed model, with the covariances fixed."""

    fit: GeneralisedMixedFit

    @cached_property
    def _conditional(self) -> Conditional:
        return self.fit._problem.conditional(self.fit._optimum.x, self.row_weights() / self.fit.dispersion)

    @cached_property
    def _loadings(self) -> tuple[np.ndarray, np.ndarray]:
        groupings, scale = self.fit._design.groupings, np.sqrt(self.row_weights() / self.fit.dispersion)[:, None]
        return self.fit._loadings(self._conditional, [g.z * scale for g in groupings], [g.codes for g in groupings])

    def _by_groups(self, columns: np.ndarray) -> np.ndarray:
        """What the random effects alone would fit of weighted columns."""
        unknowns, weights = self._loadings
        scale = np.sqrt(self.row_weights() / self.fit.dispersion)[:, None]
        solved = self._conditional.solve(self._conditional.onto_effects(columns * scale))
        return by_row(weights, unknowns, len(solved)) @ solved

    @cached_property
    def _whitened(self) -> tuple[np.ndarray, np.ndarray]:
        left = self._weighted - self._by_groups(self._weighted)
        root = np.linalg.inv(np.linalg.cholesky(self._weighted.T @ left)).T
        return left @ root, root

    def leverage(self) -> np.ndarray:
        return leverages(self._whitened[0], is_root=True) + self._conditional.variance(*self._loadings)

    def hat_matrix(self) -> np.ndarray:
        return hat_matrix(self._whitened[0], is_root=True) + self._by_groups(np.eye(self.fit.nobs))


PARTS = [GeneralisedRandomEffects, GeneralisedMixedDeletion]
WITHOUT = [Marginal]
