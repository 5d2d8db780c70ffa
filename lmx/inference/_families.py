"""The usual families of contrasts among means."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._errors import LmxError, check_choice, listing
from ..formula._contrasts import contrast_coding
from ..formula._labels import position_of

KINDS = ("pairwise", "control", "consecutive", "poly")
_DEGREES = ("linear", "quadratic", "cubic", "quartic")


def differences(labels: Sequence[Any], pairs: Sequence[tuple[int, int]], joint: str) -> pd.DataFrame:
    """The first of each pair minus the second, named with `joint` between them."""
    weights = np.zeros((len(pairs), len(labels)))
    for row, pair in zip(weights, pairs, strict=True):
        row[list(pair)] = 1, -1
    return pd.DataFrame(weights, [f"{labels[i]} {joint} {labels[j]}" for i, j in pairs])


def later_less_earlier(labels: Sequence[Any], joint: str) -> pd.DataFrame:
    """All pairs, in the order of R's revpairwise."""
    _require_two(labels)
    return differences(labels, [(later, earlier) for later in range(len(labels)) for earlier in range(later)], joint)


def _require_two(labels: Sequence[Any]) -> None:
    if len(labels) < 2:
        raise LmxError("Contrasts need at least two means.")


def against(labels: Sequence[Any], control: Any, joint: str) -> pd.DataFrame:
    """Each other level minus the control."""
    if control is not None and control not in labels and str(control) not in map(str, labels):
        raise LmxError(f"The control {control!r} is not among the levels {listing(labels)}.")
    base = 0 if control is None else position_of(control, labels, "control")
    return differences(labels, [(i, base) for i in range(len(labels)) if i != base], joint)


def polynomials(scores: np.ndarray, degree: int) -> pd.DataFrame:
    """Orthogonal polynomials in the scores: in whole numbers where those are equally spaced, else of length one."""
    count = len(scores)
    if np.allclose(np.diff(scores), scores[1] - scores[0]) and scores[1] > scores[0]:
        columns = contrast_coding("poly", "the factor", pd.RangeIndex(count), np.ones(count)).matrix[:, :degree].T
        columns = np.array([_in_whole_numbers(column) for column in columns])
    else:
        q, r = np.linalg.qr(np.vander((scores - scores.mean()) / scores.std(), degree + 1, increasing=True))
        columns = (q * np.sign(np.diag(r))).T[1:]
    return pd.DataFrame(columns, [_DEGREES[d] if d < 4 else f"degree {d + 1}" for d in range(len(columns))])


def _in_whole_numbers(column: np.ndarray) -> np.ndarray:
    multiples = np.arange(1, 1000)[:, None] * column / np.abs(column[np.abs(column) > 1e-9]).min()
    whole = np.flatnonzero(np.abs(multiples - multiples.round()).max(1) < 1e-6)
    return multiples[whole[0]].round() if len(whole) else column


def family(kind: str, labels: Sequence[Any], joint: str) -> pd.DataFrame:
    """A family by its name."""
    check_choice("The kind of contrast", kind, KINDS)
    _require_two(labels)
    count = len(labels)
    if kind == "poly":
        return polynomials(np.arange(count, dtype=float), min(count - 1, 6))
    if kind == "control":
        return against(labels, None, joint)
    pairs = itertools.combinations(range(count), 2) if kind == "pairwise" else ((i + 1, i) for i in range(count - 1))
    return differences(labels, list(pairs), joint)
