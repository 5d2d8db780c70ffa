"""Groups whose effects are related by a known matrix, as animals are by a pedigree."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import LmxError, listing

_ASYMMETRY = 1e-6  # of the largest entry
_ROUNDED = 1e-5  # of the largest eigenvalue: how far below zero a matrix written with few digits can have one
_NO_VARIANCE = 1e-11


class Spectrum(NamedTuple):
    """R K R = V D V', where R is the lengths of the groups' columns. Effects that are rotated so are independent."""

    rotation: np.ndarray  # V', `[groups with rows, groups]`
    roots: np.ndarray  # of D
    loadings: np.ndarray  # `[groups, groups with rows]`: each group's effect on the rotated ones
    left: np.ndarray  # the variance of each group's effect that those leave; zero if it has rows


@dataclass(frozen=True, eq=False)
class Relation:
    """The effects' covariance is sd² × `matrix`."""

    name: str
    labels: pd.Index
    matrix: np.ndarray
    _last: dict[bytes, Spectrum] = field(default_factory=dict, init=False, repr=False)

    def __reduce__(self) -> Any:
        return Relation, (self.name, self.labels, self.matrix)

    def spectrum(self, lengths: np.ndarray) -> Spectrum:
        """The last one is kept, since every refit of the same rows needs it."""
        if (found := self._last.get(key := lengths.tobytes())) is None:
            self._last.clear()
            found = self._last[key] = self._decomposed(lengths)
        return found

    def _decomposed(self, lengths: np.ndarray) -> Spectrum:
        seen, unseen = np.flatnonzero(lengths), np.flatnonzero(lengths == 0)
        values, vectors = np.linalg.eigh(self.matrix[np.ix_(seen, seen)] * np.outer(lengths[seen], lengths[seen]))
        is_varying = values > _NO_VARIANCE * values[-1]
        roots, rotation = np.sqrt(values * is_varying), np.zeros((len(seen), len(lengths)))
        # A sign that LAPACK is free to choose must not change what a seed draws.
        vectors *= np.copysign(1, np.sqrt(1 + np.arange(len(seen))) @ vectors)
        rotation[:, seen], loadings = vectors.T, np.zeros((len(lengths), len(seen)))
        loadings[seen] = vectors * roots / lengths[seen, None]
        if len(unseen):
            inverse = vectors * (is_varying / np.where(is_varying, roots, 1))
            loadings[unseen] = self.matrix[np.ix_(unseen, seen)] * lengths[seen] @ inverse
        left = (np.diag(self.matrix) - np.einsum("ij,ij->i", loadings, loadings)) * (lengths == 0)
        if values[0] < -_ROUNDED * values[-1] or not values[-1] > 0 or left.min() < -100 * _ROUNDED * self.matrix.max():
            raise LmxError(
                f"The relation of '{self.name}' is no covariance matrix: it gives some sum a negative variance."
            )
        return Spectrum(rotation, roots, loadings, np.maximum(left, 0))

    def frame(self) -> pd.DataFrame:
        """As the user gave it."""
        return pd.DataFrame(self.matrix, self.labels, self.labels, copy=False)


def relations_from(given: Any) -> dict[str, Relation]:
    """From the argument `relation`."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise LmxError("relation must be a dict from a grouping column to its matrix, as in {'animal': K}.")
    return {str(name): _checked(str(name), matrix) for name, matrix in given.items()}


def _checked(name: str, given: Any) -> Relation:
    if not isinstance(given, pd.DataFrame) or given.shape[0] != given.shape[1]:
        raise LmxError(
            f"The relation of '{name}' must be a square DataFrame whose index and columns are the groups' labels."
        )
    rows, columns = given.index.astype(str), given.columns.astype(str)
    if not rows.is_unique:
        raise LmxError(f"The relation of '{name}' has the label {rows[rows.duplicated()][0]!r} twice.")
    if len(unmatched := rows.symmetric_difference(columns)):
        raise LmxError(
            f"The rows and columns of the relation of '{name}' differ in their labels: {listing(unmatched, 5)}."
        )
    try:
        matrix = given.to_numpy(float)[:, columns.get_indexer(rows)]
    except (TypeError, ValueError):
        raise LmxError(f"The relation of '{name}' must hold numbers only.") from None
    asymmetry = np.nan_to_num(np.abs(matrix - matrix.T), nan=np.inf)
    i, j = np.unravel_index(asymmetry.argmax(), asymmetry.shape)
    if not asymmetry[i, j] <= _ASYMMETRY * np.abs(np.nan_to_num(matrix, posinf=0, neginf=0)).max():
        raise LmxError(
            f"The relation of '{name}' must be finite and symmetric, but it has {matrix[i, j]:g} for "
            f"({rows[i]}, {rows[j]}) and {matrix[j, i]:g} for ({rows[j]}, {rows[i]})."
        )
    if (is_negative := np.diag(matrix) < 0).any():
        raise LmxError(
            f"The relation of '{name}' is no covariance matrix: {rows[is_negative][0]} has a negative variance."
        )
    return Relation(name, given.index.rename(None), (matrix + matrix.T) / 2)
