"""The errors of predictions in some groups of a model with one grouping factor, from its drawn statistics alone.

A replicate never draws the groups' effects. But given its Q'y they are normal, and so can be drawn afterwards.
"""

from typing import NamedTuple

from ..algebra._stacks import identity_like, invert, matmul, matvec, transpose
from ..algebra._types import Array, Float, Int
from ..linear._gaussian import Estimates
from ..sampling._random import first_slots, to_normal, uniforms
from ._dense import MixedDesign, roots_at
from ._sampling import DrawnStatistics


class GroupPosterior(NamedTuple):
    """That of some groups' whitened effects, given β. Their mean is `gain` times what β leaves of Q'y."""

    gain: Float[Array, "k k g b"]
    covariance: Float[Array, "k k g b"]

    @classmethod
    def at(cls, x: Float[Array, "d b"], design: MixedDesign, groups: Int[Array, " g"]) -> "GroupPosterior":
        """On NumPy arrays too."""
        root = roots_at(x, design)[0].value[:, :, None]
        loadings = matmul(design.root[:, :, groups, None], root)
        gram = matmul(transpose(loadings), loadings)
        spread = matmul(root, invert(gram + identity_like(gram))[0])
        return cls(matmul(spread, transpose(loadings)), matmul(spread, transpose(root)))


class GroupRows(NamedTuple):
    """Rows in some of a design's groups, and the truth about those groups' effects."""

    key: Array
    groups: Int[Array, " g"]
    gain: Float[Array, "k k g 1"]
    covariance_root: Float[Array, "k k g 1"]
    group: Int[Array, " n"]  # among the `groups`
    z: Float[Array, "k n 1"]
    fixed: Float[Array, "p n 1"]


def one_factor_errors(
    shared: tuple[DrawnStatistics, MixedDesign, GroupRows], items: tuple[Array, Array, Estimates]
) -> tuple[Array, Array]:
    """For replicates' numbers, optima and estimates: the errors `[b, n]` over σ, and their variances over σ²."""
    (source, design, rows), (numbers, x, estimates) = shared, items
    between, beta = source.data(design, numbers)[0].between[:, rows.groups], estimates.beta.T
    slots = first_slots(between[..., 0].size, numbers)
    noise = to_normal(uniforms(rows.key, numbers, slots, float)).reshape(between.shape)
    truth = matvec(rows.gain, between) + matvec(rows.covariance_root, noise)

    gain, covariance = GroupPosterior.at(x.T, design, rows.groups)
    pulls = matmul(gain, design.tail.of_groups(rows.groups, len(beta))[..., None])
    on_fixed = rows.fixed - matvec(transpose(pulls)[:, :, rows.group], rows.z)
    errors = (on_fixed * beta[:, None]).sum(0) + (rows.z * (matvec(gain, between) - truth)[:, rows.group]).sum(0)
    of_fixed = (on_fixed * matvec(estimates.unscaled.T[:, :, None], on_fixed)).sum(0)
    return errors.T, (of_fixed + (rows.z * matvec(covariance[:, :, rows.group], rows.z)).sum(0)).T
