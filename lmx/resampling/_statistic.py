"""A user's function of each replicate's estimates."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from .._errors import LmxError, suggestion
from ..formula._labels import position_of
from ..runtime._compile import has_batched_lapack, precision

_ROWS = 2**16


class _Estimates:
    """One replicate's estimates: by name (`e["Days"]`), by position (`e[1]`), or as `coef`, `varcomp` and `sigma`."""

    def __init__(self, values: jax.Array, names: list[str], coefficients: int) -> None:
        self.values, self.names = values, names
        self.coef, self.varcomp, self.sigma = values[:coefficients], values[coefficients:], values[-1]

    def __getitem__(self, key: Any) -> jax.Array:
        if not isinstance(key, str):
            # JAX would clamp a position that is out of range to the last.
            if isinstance(key, int) and not -len(self) <= key < len(self):
                raise LmxError(f"statistic asks for position {key}, but there are only {len(self)} estimates.")
            return self.values[key]
        if key not in self.names:
            raise LmxError(f"statistic asks for '{key}', which is not an estimate. {suggestion(key, self.names)}")
        return self.values[position_of(key, self.names, "statistic")]

    def __iter__(self) -> Iterator[jax.Array]:
        return iter(self.values)

    def __len__(self) -> int:
        return len(self.names)


def evaluate_statistic(statistic: Callable[[Any], Any], estimates: pd.DataFrame, coefficients: int) -> pd.DataFrame:
    """The statistic's values for each row. A dict names its columns."""
    names: list[str] = []

    def flat(values: jax.Array) -> jax.Array:
        try:
            result = statistic(_Estimates(values, list(estimates.columns), coefficients))
        except TypeError as error:
            # It may want the plain array, as jnp.sum(e) does.
            try:
                result = statistic(values)
            except TypeError:
                raise error from None
        named = result if isinstance(result, Mapping) else {"statistic": result}
        arrays = {str(name): jnp.asarray(value, float) for name, value in named.items()}
        names[:] = [name + f"[{i}]" * bool(array.ndim) for name, array in arrays.items() for i in range(array.size)]
        return jnp.concatenate([array.ravel() for array in arrays.values()])

    try:
        with precision():
            compiled, values = jax.jit(jax.vmap(flat)), estimates.to_numpy()
            if has_batched_lapack(compiled.lower(values[:_ROWS])):
                compiled = jax.jit(lambda rows: jax.lax.map(flat, rows))
            pieces = [np.asarray(compiled(values[start : start + _ROWS])) for start in range(0, len(values), _ROWS)]
    except (TypeError, AttributeError) as error:
        raise LmxError(
            "statistic must be a JAX function of the estimates, such as lambda e: jnp.exp(e['x']). "
            f"It failed with: {str(error).splitlines()[0]}"
        ) from error
    if clashes := set(names) & set(estimates.columns):
        raise LmxError(f"statistic returns '{clashes.pop()}', which already names an estimate. Choose another name.")
    return pd.DataFrame(np.concatenate(pieces), estimates.index, names)
