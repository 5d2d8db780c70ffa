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
from ..runtime._sizes import padded

_SETTLED = 1e-6
_ROWS = 1024
_MOST_VALUES = 2**22


class _Estimates:
    """One replicate's estimates: by name (`e["Days"]`), by position (`e[1]`), or as `coef`, `sigma` and so on."""

    def __init__(self, values: jax.Array, names: list[str], coefficients: int, effects: "_RanefByFactor") -> None:
        self.values, self.names, self.ranef = values, names, effects
        self.coef, self.varcomp = values[:coefficients], values[coefficients:]

    @property
    def sigma(self) -> jax.Array:
        if "sigma" not in self.names[len(self.coef) :]:
            raise LmxError("statistic asks for sigma, but this family has none.")
        return self.varcomp[self.names[len(self.coef) :].index("sigma")]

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


class _RanefByFactor:
    """`e.ranef[factor]`: an array of levels by effects, in the order of the fit's own `ranef`."""

    def __init__(self, arrays: Mapping[str, jax.Array] | None) -> None:
        self._arrays = arrays

    def __getitem__(self, name: str) -> jax.Array:
        if self._arrays is None:
            raise WantsRandomEffects("The function reads random effects, which only a mixed model's bootstrap has.")
        if name not in self._arrays:
            raise LmxError(f"statistic asks for the effects of '{name}'. {suggestion(name, self._arrays)}")
        return self._arrays[name]


class WantsRandomEffects(LmxError):
    """They cost more than a replicate does, so they are found only for a function that asks."""


class Statistic:
    """Gives the function's values for each row of estimates. A dict names its columns.

    With the `shapes` of some factors' random effects, each row ends with those, flattened.
    """

    def __init__(
        self,
        function: Callable[[Any], Any],
        names: list[str],
        coefficients: int,
        shapes: Mapping[str, tuple[int, int]] | None = None,
    ) -> None:
        self._function, self._names, self._coefficients, self.shapes = function, names, coefficients, shapes
        self._ends = np.cumsum([len(names), *(levels * k for levels, k in (shapes or {}).values())])
        self._shape = int(np.clip(_MOST_VALUES // max(self._ends[-1], 1), 1, _ROWS)), int(self._ends[-1])
        self.columns: list[str] = []
        try:
            self._program = self._compile()
        except (TypeError, AttributeError) as error:
            raise LmxError(
                "statistic must be a JAX function of the estimates, such as lambda e: jnp.exp(e['x']). "
                f"It failed with: {str(error).splitlines()[0]}"
            ) from error
        if clashes := set(self.columns) & set(names):
            raise LmxError(
                f"statistic returns '{clashes.pop()}', which already names an estimate. Choose another name."
            )

    def __call__(self, estimates: pd.DataFrame) -> pd.DataFrame:
        values, (size, _) = estimates.to_numpy(float), self._shape
        # Repeats fill the last chunk: the function may loop for ever on values that no fit gives.
        pieces = [self._program(np.resize(values[at : at + size], self._shape)) for at in range(0, len(values), size)]
        return pd.DataFrame(np.concatenate(pieces)[: len(values)], estimates.index, self.columns)

    def in_the_limit(self, values: np.ndarray, heading: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """The function where each row of values is heading; NaN where it is infinite there, and those signs."""
        result = self(pd.DataFrame(values)).to_numpy(copy=True)
        signs = np.zeros(result.shape, np.int8)
        if heading is None or not (moves := heading.any(1)).any():
            return result, signs
        heading = padded(heading[moves], values[moves].shape)
        near = result[moves]
        (middle, far) = (self(pd.DataFrame(values[moves] + k * heading)).to_numpy() for k in (2, 8))
        far = np.where(np.isnan(far), middle, far)  # a ratio of two overflows
        with np.errstate(invalid="ignore"):
            # Each point is three times as far out as the last, so even a logarithm keeps its pace.
            keeps_pace = np.abs(far - middle) > np.maximum(0.9 * np.abs(middle - near), _SETTLED * (1 + np.abs(near)))
            signs[moves] = np.where(np.isinf(far), np.sign(far), np.where(keeps_pace, np.sign(far - middle), 0))
        result[moves] = np.where(signs[moves] == 0, far, np.nan)
        return result, signs

    def jacobian(self, estimates: np.ndarray) -> np.ndarray:
        """The slopes of each value along each estimate."""
        # Forward mode keeps an estimate that is NaN, and unused, out of the other slopes.
        return np.asarray(users_program(jax.jacfwd(self._flat), estimates)(estimates))

    def _compile(self) -> Callable[[np.ndarray], np.ndarray]:
        rows = np.zeros(self._shape)
        try:
            return users_program(lambda rows: jax.vmap(self._flat)(rows), rows)
        except BatchedLapack:
            return users_program(lambda rows: jax.lax.map(self._flat, rows), rows)

    def _flat(self, row: jax.Array) -> jax.Array:
        values, *pieces = jnp.split(row, self._ends[:-1])
        pairs = zip((self.shapes or {}).items(), pieces, strict=True)
        effects = _RanefByFactor(
            None if self.shapes is None else {name: piece.reshape(shape) for (name, shape), piece in pairs}
        )
        try:
            result = self._function(_Estimates(values, self._names, self._coefficients, effects))
        except TypeError as error:
            # It may want the plain array, as jnp.sum(e) does.
            try:
                result = self._function(values)
            except TypeError:
                raise error from None
        named = result if isinstance(result, Mapping) else {"statistic": result}
        arrays = {str(name): jnp.asarray(value, float) for name, value in named.items()}
        self.columns = [
            f"{name}[{i}]" if array.ndim else name for name, array in arrays.items() for i in range(array.size)
        ]
        return jnp.concatenate([array.ravel() for array in arrays.values()])
