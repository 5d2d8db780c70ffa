"""A `gls` likelihood from each pattern's cross-products of visits, at a cost that does not grow with the groups.

It needs one response, and variances that depend on the visit alone, as in a model for repeated measures.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..algebra._arrays import fixed_product, take
from ..algebra._stacks import invert, matmul
from ..algebra._types import Array, Float, Int
from ..linear._gaussian import CrossProducts, Estimates, Scoring, profile_out
from ._patterned import Patterned


class TabledDesign(NamedTuple):
    """v visits, s patterns, c columns with the response last; and e pairs of visits that some pattern has."""

    products: Float[Array, "pairs e"]  # for each pair of columns, summed over a pattern's groups and both orders
    entry: Int[Array, " e"]  # each one's place in `[v, v, s]`
    log_sd: Float[Array, "v s parameters"]
    correlation: Patterned
    scoring: Scoring

    def scales(self, x: Float[Array, "d b"]) -> Float[Array, "v s b"]:
        """The logarithm of each visit's standard deviation."""
        return self.log_sd @ x[self.correlation.size :]

    def precisions(self, x: Float[Array, "d b"]) -> tuple[Float[Array, "v v s b"], Array]:
        """Each pattern's V⁻¹, and log det V over all groups."""
        t, log_sd = x[: self.correlation.size], self.scales(x)
        inverse, logdets = invert(self.correlation.matrices(t))
        logdet = self.correlation.visits.counts @ (logdets + 2 * log_sd.sum(0)) + self.correlation.tie_break(t)
        return inverse * jnp.exp(-log_sd)[:, None] * jnp.exp(-log_sd), logdet

    def weighed(self, matrices: Float[Array, "v v s b"]) -> Float[Array, "c c b"]:
        """The columns' cross-products under a symmetric matrix for each pattern."""
        pairs = fixed_product(self.products, take(matrices.reshape(-1, matrices.shape[-1]), self.entry))
        size = int(np.sqrt(2 * len(self.products)))
        pair = np.zeros((size, size), np.int32)
        pair[np.triu_indices(size)] = np.arange(len(self.products))
        return take(pairs, np.maximum(pair, pair.T))


def tabled_criterion(x: Float[Array, "d b"], design: TabledDesign, _: tuple[()]) -> tuple[Array, Estimates]:
    """What `gls_criterion` gives."""
    precisions, logdet = design.precisions(x)
    products = design.weighed(precisions)
    return profile_out(CrossProducts(products[:-1, :-1], products[:-1, -1], products[-1, -1], logdet), design.scoring)


def tabled_slopes(x: Float[Array, " d"], direction: Float[Array, " d+1"], design: TabledDesign) -> tuple[Array, Array]:
    """With K = V⁻¹, and K' its slope along the parameters and log σ²: X'K'X and X'K'VK'X."""
    precisions, change = jax.jvp(lambda x: design.precisions(x)[0], (x[:, None],), (direction[:-1, None],))
    change, sd = change - direction[-1] * precisions, jnp.exp(design.scales(x[:, None]))
    covariances = design.correlation.matrices(x[: design.correlation.size, None]) * sd[:, None] * sd
    both = design.weighed(jnp.concatenate([change, matmul(change, matmul(covariances, change))], axis=-1))
    return both[:-1, :-1, 0], both[:-1, :-1, 1]
