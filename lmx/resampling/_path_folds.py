"""Cross-validate a path: all penalties of a batch of folds in one solve."""

from collections.abc import Callable

import numpy as np

from ..models.paths._path import Path, predictions
from ..models.paths._spectral import RidgePath
from ..models.paths._standardise import Scatter, from_scatters, is_wide, merged, scatter
from ..runtime._sizes import spare_doubles
from ..runtime._threads import on_all_cores
from ._engine import Options
from ._folds import Folds
from ._held_out import HeldOut, complete, in_batches, leave_one_out

_MOST_MERGED = 64
_MOST_KEPT_DOUBLES = 2**27


def path_doubles(path: Path) -> float:
    """About the memory that one fold or replicate of a path needs."""
    n, p = path._predictors.x.shape
    return 4.0 * min(n, p) ** 2 + 5.0 * len(path._values) * p + 3.0 * n


def path_held_out(path: Path, folds: Folds, splits: np.ndarray, options: Options) -> list[HeldOut]:
    """The out-of-fold predictions of the splits."""
    data, free = path._predictors, path._free()
    known = _closed_form(path, folds)
    training_scatter = None if is_wide(data.x) or path._needs_rows else _training_scatters(path, folds)

    def solve(splits: np.ndarray) -> list[HeldOut]:
        held = [folds.held_out(split) for split in splits]
        tests, scatters, apart = [], [], {}
        for position, (split, out) in enumerate(zip(splits, held, strict=True)):
            x, offset = data.trained_on(~out)
            tests.append((None if x is data.x else x[out], offset[out]))
            if training_scatter:
                scatters.append(
                    training_scatter(split) if x is data.x else scatter(x, data.y - offset, data.weights * ~out)
                )
            elif x is not data.x:  # its columns differ, so it cannot share X with the others
                apart[position] = path._solve_weighted(x, offset, (data.weights * ~out)[None], options.devices)
        if training_scatter:
            coef, short = path._solve_folds(from_scatters(scatters, free, path.standardize), options.devices)
        else:
            coef, short = path._solve_weighted(data.x, data.offset, data.weights * ~np.array(held), options.devices)
        for position, (own_coef, own_short) in apart.items():
            coef[position], short[position] = own_coef[0], own_short[0]
        return [
            HeldOut(
                predictions(data.x[out] if x is None else x, offset, coef[position]),
                int(data.design.unseen_levels(~out).sum()) if data.design else 0,
                int(short[position].sum()),
            )
            for position, (out, (x, offset)) in enumerate(zip(held, tests, strict=True))
        ]

    return complete(known, splits, lambda rest: in_batches(solve, rest, path_doubles(path), options))


def _closed_form(path: Path, folds: Folds) -> dict[int, HeldOut]:
    """Ridge has one, provided that nothing is learned from the rows but the means."""
    data = path._predictors
    if (
        not isinstance(path, RidgePath)
        or path.standardize
        or folds.count < data.n
        or (data.design and data.design.learns)
    ):
        return {}
    residuals, room = path._loo_residuals()
    alone = data.design.sole_levels() if data.design else False
    return leave_one_out(folds, data.y[:, None] - residuals, (room.min(1) > 1e-6) & ~np.asarray(alone))


def _training_scatters(path: Path, folds: Folds) -> Callable[[int], Scatter]:
    """Each repeat reads the rows once, a fold at a time; a split then merges the other folds."""
    data = path._predictors
    y = data.y - data.offset
    if folds.count > _MOST_MERGED or folds.splits * data.x.shape[1] ** 2 > min(_MOST_KEPT_DOUBLES, spare_doubles()):
        return lambda split: scatter(data.x, y, data.weights * ~folds.held_out(split))
    parts = on_all_cores(lambda split: scatter(data.x, y, data.weights * folds.held_out(split)), range(folds.splits))

    def others(split: int) -> Scatter:
        first = split - split % folds.count
        return merged(parts[first:split] + parts[split + 1 : first + folds.count])

    return others
