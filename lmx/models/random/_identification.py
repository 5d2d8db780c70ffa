"""Which variance parameters no data on these rows could tell apart."""

import itertools
from collections.abc import Iterator

import numpy as np

from ..._errors import LmxError
from ...formula._design import Design
from ...formula._groups import nested_in
from ...runtime._seeds import generator_for
from ._columns import group_sums
from ._terms import RandomTerms

_DEPENDENT = 1e-7  # the length left of a combination of unit columns
_INVOLVED = 1e-5  # a parameter's share in such a combination


def confounded_parameters(design: Design, fixed: np.ndarray, parameters: RandomTerms) -> tuple[str, ...]:
    """The names of those that can change without changing the residuals' covariance. `fixed` is X, orthonormal.

    That covariance is a sum of n × n matrices, one for each variance, covariance and σ². They are
    linearly dependent just when their products with a few generic vectors are.
    """
    probes = 1 + max(2 * g.z.shape[1] // g.count for g in design.groupings)
    generator = generator_for("probes", 0)

    def residual(vector: np.ndarray) -> np.ndarray:
        return vector - fixed @ (vector @ fixed)

    blocks, lengths = [], 0.0
    for _ in range(probes):
        products = list(_products(design, parameters, residual(generator.normal(size=design.n))))
        lengths += np.array([product @ product for product in products])
        blocks.append(np.linalg.qr(np.column_stack([residual(product) for product in products]), mode="r"))
    _, singular_values, directions = np.linalg.svd(np.vstack(blocks) / np.sqrt(np.where(lengths > 0, lengths, 1)))
    null_space = directions[np.count_nonzero(singular_values > _DEPENDENT) :]
    names = [*parameters.names(design.groupings), "sigma"]
    return tuple(itertools.compress(names, np.linalg.norm(null_space, axis=0) > _INVOLVED))


def _products(design: Design, parameters: RandomTerms, vector: np.ndarray) -> Iterator[np.ndarray]:
    """Each parameter's matrix times the vector, in the order of the components, with σ² last."""
    for term in parameters.terms:
        grouping = design.groupings[term.factor]
        z = grouping.z[:, term.span].T * np.sqrt(design.weights)
        sums = group_sums(z * vector, grouping)
        sums = (sums if grouping.relation is None else sums @ grouping.relation.matrix)[:, grouping.codes]
        for direction in term.directions():
            left, right = direction.nonzero()
            yield direction[left, right] @ (z[left] * sums[right])
    yield vector


def check_groupings(design: Design, may_be_rows: bool = False) -> None:
    """Refuse grouping factors whose variances no data could determine. Counts can tell even a row's own."""
    if not design.groupings:
        raise LmxError(f"The formula '{design.text}' has no random term such as (1 | group). Add one, or use lm.")
    for grouping in design.groupings:
        if grouping.count < 2 and not all(grouping.kinds):
            raise LmxError(f"The grouping factor '{grouping.name}' has only one level. It needs at least two.")
        if grouping.count >= design.n and not may_be_rows and grouping.relation is None:
            raise LmxError(
                f"The grouping factor '{grouping.name}' has as many groups as there are rows ({design.n}), so its "
                "variance cannot be told from the residual's. Remove its term."
            )
    for a, b in itertools.combinations(design.groupings, 2):
        are_independent = a.relation is None and b.relation is None
        if (
            are_independent
            and a.count == b.count
            and set(a.names) & set(b.names)
            and nested_in(a.codes, b.codes) is not None
        ):
            raise LmxError(f"The grouping factors '{a.name}' and '{b.name}' form the same groups. Remove one of them.")
