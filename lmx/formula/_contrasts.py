"""How a factor's levels become columns."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import LmxError, check_choice, listing
from ._labels import says_nothing
from ._table import level_codes

NAMES = ("treatment", "last", "sum", "weighted_sum", "helmert", "poly")
_R_NAMES = {"sas": "last"}


class Coding(NamedTuple):
    """A matrix of levels by columns, and what follows the factor's name in each column's."""

    matrix: np.ndarray
    suffixes: list[str]


class Leading(NamedTuple):
    """The first `width` columns of a coding, by default as many as the levels allow."""

    choice: Any
    width: int | None


def contrast_name(name: str) -> str:
    """Our name for a coding, also from R's `contr.sum` or patsy's `Sum`."""
    plain = name.lower().removeprefix("contr.")
    plain = _R_NAMES.get(plain, plain)
    check_choice("contrasts", plain if plain in NAMES else name, NAMES)
    return plain


def indicators(levels: pd.Index) -> Coding:
    """One column for each level."""
    return Coding(np.eye(len(levels)), [f"[{level}]" for level in levels])


def contrast_width(choice: Any, levels: int) -> int:
    """The columns that `contrast_coding` will give, without building them."""
    if isinstance(choice, Leading):
        return min(choice.width or levels, levels - 1)
    return levels - 1 if isinstance(choice, str | int) else np.shape(choice)[1] if np.ndim(choice) == 2 else 1


def contrast_coding(choice: Any, name: str, levels: pd.Index, counts: np.ndarray) -> Coding:
    """The coding chosen by name, by a matrix, or by the position of the treatment coding's base level."""
    if isinstance(choice, Leading):
        matrix, suffixes = _filled_up(contrast_coding(choice.choice, name, levels, counts))
        return Coding(matrix[:, : choice.width], suffixes[: choice.width])
    if not isinstance(choice, str | int):
        return _from_matrix(choice, name, levels)
    kind = "treatment" if isinstance(choice, int) else contrast_name(choice)
    if kind == "treatment":  # the default should not wait for formulaic's import
        others = np.delete(np.arange(len(levels)), choice if isinstance(choice, int) else 0)
        return Coding(np.eye(len(levels))[:, others], [f"[T.{level}]" for level in levels[others]])
    from formulaic.transforms import contrasts

    if kind == "poly" and len(levels) > 95:
        raise LmxError(f"'{name}' has {len(levels)} levels, too many for accurate polynomial contrasts (95).")
    positions = list(range(len(levels)))
    coding = {
        "last": contrasts.SASContrasts(),
        "sum": contrasts.SumContrasts(),
        "weighted_sum": contrasts.SumContrasts(),
        "helmert": contrasts.HelmertContrasts(),
        "poly": contrasts.PolyContrasts(),
    }[kind]
    frame = coding.get_coding_matrix(positions)
    matrix = frame.to_numpy(float, copy=True)
    if kind == "weighted_sum":
        matrix[-1] = -counts[:-1] / counts[-1]
    fields = frame.columns if kind == "poly" else levels[list(frame.columns)]
    return Coding(matrix, [coding.get_factor_format(positions).format(name="", field=field) for field in fields])


def _filled_up(coding: Coding) -> Coding:
    """With further columns, orthogonal to the given ones and to the constant, up to one less than the levels."""
    levels, given = coding.matrix.shape
    if given >= levels - 1:
        return coding
    rest = np.linalg.qr(np.column_stack([np.ones(levels), coding.matrix]), mode="complete").Q[:, given + 1 :]
    return Coding(np.hstack([coding.matrix, rest]), [*coding.suffixes, *(f"[{j}]" for j in range(given + 1, levels))])


def _from_matrix(choice: Any, name: str, levels: pd.Index) -> Coding:
    names = list(choice.columns) if isinstance(choice, pd.DataFrame) else None
    if isinstance(choice, pd.DataFrame | pd.Series) and not says_nothing(choice.index, levels):
        rows = level_codes(pd.Categorical(levels, levels), choice.index) if choice.index.is_unique else np.array([-1])
        if (rows < 0).any():
            raise LmxError(f"The rows of the contrast matrix of '{name}' must be labelled {listing(levels)}.")
        choice = choice.iloc[rows]
    try:
        matrix = np.array(choice, float)
    except (TypeError, ValueError):
        raise LmxError(f"The contrasts of '{name}' must be a matrix of numbers or one of {', '.join(NAMES)}.") from None
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    if matrix.ndim != 2 or len(matrix) != len(levels) or not matrix.size or not np.isfinite(matrix).all():
        raise LmxError(f"The contrast matrix of '{name}' needs a finite row for each of its {len(levels)} levels.")
    return Coding(matrix, [f"[{column}]" for column in names or range(1, matrix.shape[1] + 1)])
