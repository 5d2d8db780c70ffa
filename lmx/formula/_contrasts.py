"""How a factor's levels become columns."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import LmxError, check_choice

NAMES = ("treatment", "last", "sum", "weighted_sum", "helmert", "poly")
_R_NAMES = {"sas": "last"}


class Coding(NamedTuple):
    """A matrix of levels by columns, and what follows the factor's name in each column's."""

    matrix: np.ndarray
    suffixes: list[str]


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
    return levels - 1 if isinstance(choice, str | int) or np.ndim(choice) != 2 else np.shape(choice)[1]


def contrast_coding(choice: Any, name: str, levels: pd.Index, counts: np.ndarray) -> Coding:
    """The coding chosen by name, by a matrix, or by the position of the treatment coding's base level."""
    if not isinstance(choice, str | int):
        return _from_matrix(choice, name, levels)
    from formulaic.transforms import contrasts

    kind = "treatment" if isinstance(choice, int) else contrast_name(choice)
    if kind == "poly" and len(levels) > 95:
        raise LmxError(f"'{name}' has {len(levels)} levels, too many for accurate polynomial contrasts (95).")
    positions = list(range(len(levels)))
    coding = {
        "treatment": contrasts.TreatmentContrasts(base=choice if isinstance(choice, int) else 0),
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


def _from_matrix(choice: Any, name: str, levels: pd.Index) -> Coding:
    names = None
    if isinstance(choice, pd.DataFrame):
        names = list(choice.columns)
        choice = choice.loc[levels] if levels.isin(choice.index).all() else choice
    try:
        matrix = np.array(choice, float)
    except (TypeError, ValueError):
        raise LmxError(f"The contrasts of '{name}' must be a matrix of numbers or one of {', '.join(NAMES)}.") from None
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    if matrix.ndim != 2 or len(matrix) != len(levels) or not matrix.size or not np.isfinite(matrix).all():
        raise LmxError(f"The contrast matrix of '{name}' needs a finite row for each of its {len(levels)} levels.")
    return Coding(matrix, [f"[{column}]" for column in names or range(1, matrix.shape[1] + 1)])
