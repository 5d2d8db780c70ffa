"""The exact lasso path: follow its straight pieces from one change of the active set to the next."""

import functools

import jax
import jax.numpy as jnp

from ..algebra._arrays import namespace, repeat_while
from ..algebra._lapack import each_matrix
from ..algebra._settings import kernel_settings
from ..algebra._types import Array, Float
from ._moments import Moments, RowMoments
from ._penalty import Penalty
from ._solvers import require_one_problem, rounding_of
from ._tableau import STEPS, Entrants, Knot, walk


@functools.partial(jax.jit, static_argnames="slots")
@kernel_settings()
def lasso_homotopy(moments: Moments, penalty: Penalty, slots: int) -> tuple[Array, Array]:
    """Follow the lasso's exact path, at a cost that does not depend on how badly X is conditioned.

    Check the result with `duality_gap`: ties and rounding can leave work for a solver.

    Parameters
    ----------
    moments : Gram
        The problems of f folds.
    penalty : Penalty
        With ratio 1, and falling penalties.
    slots : int
        The most columns that can be active. The rank of X is enough.

    Returns
    -------
    tuple
        Column numbers and their coefficients, each `[f, l, slots]`.
    """
    require_one_problem(moments, penalty)
    beta = whole_path(moments, penalty)
    columns = jnp.argsort(beta == 0, axis=-1, stable=True)[..., :slots].astype(jnp.int32)
    spare = ((0, 0), (0, 0), (0, slots - columns.shape[-1]))
    return jnp.pad(columns, spare), jnp.pad(jnp.take_along_axis(beta, columns, -1), spare)


def whole_path(moments: Moments, penalty: Penalty) -> Float[Array, "f l p"]:
    """β, by a walk on all columns at once. Runs on NumPy arrays too."""
    gram = moments.images() @ moments.images().mT if isinstance(moments, RowMoments) else moments.gram
    one = functools.partial(_walk_to_the_end, penalty.factors)
    # On a CPU folds take turns: one stays in the cache, and XLA's batched products are three times slower.
    return each_matrix(one, gram, moments.diagonal, rounding_of(moments)[:, 0], moments.cross, penalty.lambdas)


def _walk_to_the_end(
    factors: Array, gram: Array, squares: Array, rounding: Array, cross: Array, lambdas: Array
) -> Float[Array, "l p"]:
    xp = namespace(cross)
    most = 3 + 12 * len(factors) // STEPS

    def is_unfinished(carry: tuple[Array, Array, Knot, Array]) -> Array:
        count, _, point, _ = carry
        return (count < most) & (point.level > lambdas[-1])

    def advance(carry: tuple[Array, Array, Knot, Array]) -> tuple[Array, Array, Knot, Array]:
        count, tableau, point, beta = carry
        stretch = walk(Entrants(tableau, squares, factors, rounding), point, lambdas[-1])
        is_passed = (lambdas < point.level) & (lambdas >= stretch.end.level)
        beta = xp.where(is_passed[:, None], stretch.corners.at(lambdas), beta)
        return count + 1, stretch.sweeps.applied_to(tableau), stretch.end, beta

    zeros = xp.zeros_like(cross)
    start = Knot((xp.abs(cross) / factors).max(), zeros, cross, zeros, zeros != 0)
    beta = xp.zeros((len(lambdas), len(factors)), cross.dtype)
    return repeat_while(is_unfinished, advance, (xp.int32(0), gram, start, beta))[-1]
