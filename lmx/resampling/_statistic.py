"""A user's function of each replicate's estimates."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from .._errors import LmxError, suggestion
from ..formula._labels import position_of
from ..runtime._compile import BatchedLapack, users_program

_ROWS = 1024


class _Estimates:
    """One replicate's estimates: by name (`e["Days"]`), by position (`e[1]`), or as `coef`, `varcomp` and `sigma`."""

    def __init__(self, values: jax.Array, names: list[str], coefficients: int) -> None:
        self.values, self.names = values, names
        self.coef, self.varcomp = values[:coefficients], values[coefficients:]

    @property
    def sigma(self) -> jax.Array:
        if "sigma" not in self.names[len(self.coef) :]:
            raise LmxError("statistic asks for sigma, but this family has none.")
        return self.values[-1]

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


class Statistic:
    """Gives the function's values for each row of estimates. A dict names its columns."""

    def __init__(self, function: Callable[[Any], Any], names: list[str], coefficients: int) -> None:
        self._function, self._names, self._coefficients = function, names, coefficients
        self._columns: list[str] = []
        try:
            self._program = self._compile()
        except (TypeError, AttributeError) as error:
            raise LmxError(
                "statistic must be a JAX function of the estimates, such as lambda e: jnp.exp(e['x']). "
                f"It failed with: {str(error).splitlines()[0]}"
            ) from error
        if clashes := set(self._columns) & set(names):
            raise LmxError(
                f"statistic returns '{clashes.pop()}', which already names an estimate. Choose another name."
            )

    def __call__(self, estimates: pd.DataFrame) -> pd.DataFrame:
        values, shape = estimates.to_numpy(float), (_ROWS, len(self._names))
        # Repeats fill the last chunk: the function may loop for ever on values that no fit gives.
        pieces = [self._program(np.resize(values[at : at + _ROWS], shape)) for at in range(0, len(values), _ROWS)]
        return pd.DataFrame(np.concatenate(pieces)[: len(values)], estimates.index, self._columns)

    def _compile(self) -> Callable[[np.ndarray], np.ndarray]:
        rows = np.zeros((_ROWS, len(self._names)))
        try:
            return users_program(lambda rows: jax.vmap(self._flat)(rows), rows)
        except BatchedLapack:
            return users_program(lambda rows: jax.lax.map(self._flat, rows), rows)

    def _flat(self, values: jax.Array) -> jax.Array:
        try:
            result = self._function(_Estimates(values, self._names, self._coefficients))
        except TypeError as error:
            # It may want the plain array, as jnp.sum(e) does.
            try:
                result = self._function(values)
            except TypeError:
                raise error from None
        named = result if isinstance(result, Mapping) else {"statistic": result}
        arrays = {str(name): jnp.asarray(value, float) for name, value in named.items()}
        self._columns = [
            f"{name}[{i}]" if array.ndim else name for name, array in arrays.items() for i in range(array.size)
        ]
        return jnp.concatenate([array.ravel() for array in arrays.values()])
