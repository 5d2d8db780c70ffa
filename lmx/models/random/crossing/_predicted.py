"""Rows to be predicted, in the form that the kernels take."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from ....formula._groups import Grouping
from ....kernels.mixed._prediction import Predicted
from ....kernels.sampling._rows import SparseMatrix
from ....runtime._sizes import bucket, padded, padded_rows
from ...core._drawing import coordinate_form
from ...core._resampling_parts import EffectRows
from .._columns import effect_columns
from .._terms import RandomTerms
from ._layout import CrossingLayout


def predicted_rows(layout: CrossingLayout, terms: RandomTerms, rows: EffectRows, width: int) -> Predicted:
    """X is padded to `width` columns. A group of −1 is a new one."""
    height = padded_rows(len(rows.fixed))
    codes = [padded(rows.codes[factor], [height]) for factor in layout.order]
    z = [rows.z[factor] @ terms.whitening[factor] for factor in layout.order]
    unknowns = [layout.unknowns(position, np.maximum(own, 0)) for position, own in enumerate(codes)]
    is_new = np.concatenate([np.tile(own < 0, (len(at), 1)) for own, at in zip(codes, unknowns, strict=True)])
    first, second = np.broadcast_arrays(np.concatenate(unknowns)[:, None], np.concatenate(unknowns))
    earlier, later = np.minimum(first, second), np.maximum(first, second)  # the later factors have fewer groups
    cells = layout.cells(earlier, later)
    have_not_met = (cells == layout.spare_cell) & ~is_new[:, None] & ~is_new & (np.arange(height) < len(rows.fixed))
    apart, column = np.unique(later[have_not_met], return_inverse=True)
    apart = padded(apart, [bucket(len(apart), 8) if len(apart) else 0])
    cells[have_not_met] = layout.spare_cell + 1 + earlier[have_not_met] * len(apart) + column
    return Predicted(
        fixed=padded(rows.fixed, (height, width)),
        z=tuple(padded(own.T, (own.shape[1], height)) for own in z),
        unknowns=np.concatenate(unknowns),
        is_new=1.0 * is_new,
        cells=cells,
        apart=apart,
    )


def true_parts(
    groupings: Sequence[Grouping], roots: Sequence[np.ndarray], order: Sequence[int], rows: EffectRows, columns: int
) -> SparseMatrix:
    """The map to the rows' random parts from the standard normals that a replicate draws, for factors in this order."""
    blocks = [effect_columns(rows.z[f] @ roots[f], replace(groupings[f], codes=rows.codes[f])) for f in order]
    return coordinate_form(sparse.hstack(blocks), (padded_rows(len(rows.fixed)), columns))


def prediction_work(rows: Predicted, effects: int) -> float:
    """About the doubles that a lane touches."""
    terms, height = rows.unknowns.shape
    width = rows.fixed.shape[1]
    return height * (terms + width) ** 2 + effects * (len(rows.apart) + width**2)
