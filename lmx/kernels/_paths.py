"""The path kernels in the form of a batch: what all folds share, apart from what each has."""

from collections.abc import Callable
from typing import Any

from ._homotopy import lasso_homotopy
from ._lasso import Penalty
from ._moments import Moments, Rows
from ._spectral import spectral_paths
from ._types import Array


def slots_for(moments: Moments) -> int:
    """The most columns that the lasso can have active."""
    return min(moments.x.shape) if isinstance(moments, Rows) else moments.cross.shape[1]


def exact_lasso(moments: Moments, penalty: Penalty) -> tuple[Array, Array]:
    """`lasso_homotopy`, with room for every column that can be active."""
    return lasso_homotopy(moments, penalty, slots_for(moments))


def lasso_folds(kernel: Callable[..., Any], shared: Any, items: Any) -> Any:
    """`kernel(moments, penalty, *arrays, *limits)`."""
    (x, factors, ratio, limits), (moments, lambdas, arrays) = shared, items
    return kernel(moments._replace(x=x), Penalty(lambdas, factors, ratio), *arrays, *limits)


def spectral_folds(shared: Any, items: Any) -> Array:
    """`spectral_paths`."""
    (x, components), (moments, ridge) = shared, items
    return spectral_paths(moments._replace(x=x), ridge, components)
