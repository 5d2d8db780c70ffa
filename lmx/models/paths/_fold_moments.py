"""Cross-validation from the moments of each fold, so that a repeat reads the rows once."""

import numpy as np

from ...runtime._memory import spare_doubles
from ...runtime._threads import on_all_cores
from ..core._folds import Folds
from ._predictors import Predictors
from ._standardise import Scatter, merged, scatter

_MOST_MERGED = 64
_MOST_KEPT_DOUBLES = 2**27
_THREADED_DOUBLES = 2**17
_LEAST_SHARE = 1e-5  # of the squares that cancel in an error, below which too few digits are left


class FoldMoments:
    """Those of the training rows and of the held-out ones, for each split."""

    def __init__(self, data: Predictors, folds: Folds) -> None:
        self.data, self.folds, self.y = data, folds, data.y - data.offset
        self.parts: list[Scatter] = []
        capacity = min(_MOST_KEPT_DOUBLES, spare_doubles())
        if folds.count <= _MOST_MERGED and len(folds.labels) * folds.count * data.x.shape[1] ** 2 <= capacity:
            each = on_all_cores if data.x.size > _THREADED_DOUBLES else map
            self.parts = list(each(self._of_rows, folds.members))

    def _of_rows(self, rows: np.ndarray) -> Scatter:
        return scatter(self.data.x, self.y, self.data.weights, rows)

    def training(self, split: int) -> Scatter:
        """The parts that it keeps, merged."""
        if not self.parts:
            return self._of_rows(np.flatnonzero(~self.folds.held_out(split)))
        return merged([self.parts[part] for part in self.folds.parts_kept(split)])


def mean_squared_errors(parts: list[Scatter], coef: np.ndarray, chosen: np.ndarray) -> np.ndarray | None:
    """Those of each row of `coef` on the chosen parts; None if the rows would give them more exactly."""
    part, contrast = merged([parts[each] for each in chosen]), np.column_stack([coef[:, 1:], -np.ones(len(coef))])
    squares = np.einsum("lj,lj->l", contrast @ part.products, contrast)
    cancelled = (np.abs(contrast) @ np.sqrt(np.diag(part.products))) ** 2
    if not np.all(squares > _LEAST_SHARE * cancelled):
        return None
    return squares / part.weight + (coef[:, 0] + contrast @ part.mean) ** 2
