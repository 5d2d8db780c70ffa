"""The path kernels in the form of a batch: what all folds share, apart from what each has."""

from collections.abc import Callable
from typing import Any

import jax

from ..algebra._lapack import each_matrix
from ..algebra._types import Array
from ._homotopy import whole_path
from ._moments import Moments, RowMoments
from ._penalty import Penalty
from ._screened_path import CANDIDATES, SparsePath, screened_path
from ._solvers import duality_gap
from ._spectral import spectral_paths


def slots_for(moments: Moments) -> int:
    """The most columns that the lasso can have active."""
    return min(moments.x.shape) if isinstance(moments, RowMoments) else moments.cross.shape[1]


def exact_lasso(moments: Moments, penalty: Penalty) -> tuple[Array, Array] | SparsePath:
    """The exact path and its gaps. Columns are screened where they far outnumber those that can be active."""
    width = slots_for(moments) + CANDIDATES
    if isinstance(moments, RowMoments) and len(penalty.factors) > 2 * width:

        def of_fold(own: RowMoments, lambdas: Array) -> SparsePath:
            fold = jax.tree.map(lambda part: part[None], own)._replace(x=moments.x)
            return screened_path(fold, lambdas, penalty.factors, width)

        return each_matrix(of_fold, moments._replace(x=None), penalty.lambdas)
    beta = whole_path(moments, penalty)
    return beta, duality_gap(moments, penalty._replace(ratio=1.0), beta)


def lasso_folds(kernel: Callable[..., Any], shared: Any, items: Any) -> Any:
    """`kernel(moments, penalty, *arrays, *limits)`."""
    (x, factors, ratio, limits), (moments, lambdas, arrays) = shared, items
    return kernel(moments._replace(x=x), Penalty(lambdas, factors, ratio), *arrays, *limits)


def spectral_folds(shared: Any, items: Any) -> Array:
    """`spectral_paths`."""
    (x, components), (moments, ridge) = shared, items
    return spectral_paths(moments._replace(x=x), ridge, components)
