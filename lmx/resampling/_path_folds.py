"""Cross-validate a path: all penalties of a batch of folds in one solve."""

from collections.abc import Callable

import numpy as np

from ..models.paths._path import Path, predictions
from ..models.paths._spectral import RidgePath
from ..models.paths._standardise import Scatter, from_rows, from_scatters, is_wide, merged, scatter
from ..runtime._threads import on_all_cores
from ._engine import Options
from ._folds import Folds
from ._held_out import HeldOut, complete, in_batches, leave_one_out

_MOST_MERGED = 64


def path_doubles(path: Path) -> float:
    """About the memory that one fold or replicate of a path needs."""
    n, p = path._predictors.x.shape
    return 4.0 * min(n, p) ** 2 + 5.0 * len(path._values) * p + n


def path_held_out(path: Path, folds: Folds, options: Options) -> list[HeldOut]:
    """The out-of-fold predictions of every split."""
    data, free = path._predictors, path._free()
    known = _closed_form(path, folds)
    training_scatter = None if is_wide(data.x) else _training_scatters(path, folds)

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
                problem = from_rows(x, data.y - offset, (data.weights * ~out)[None], free, path.standardize)
                apart[position] = path._solve_folds(problem, options.devices)
        if training_scatter:
            problems = from_scatters(scatters, free, path.standardize)
        else:
            problems = from_rows(data.x, data.y - data.offset, data.weights * ~np.array(held), free, path.standardize)
        coef, short = path._solve_folds(problems, options.devices)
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

    return complete(known, folds, lambda splits: in_batches(solve, splits, path_doubles(path), options))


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
    if folds.count > _MOST_MERGED or folds.splits * data.x.shape[1] ** 2 > 2**27:
        return lambda split: scatter(data.x, y, data.weights * ~folds.held_out(split))
    parts = on_all_cores(lambda split: scatter(data.x, y, data.weights * folds.held_out(split)), range(folds.splits))

    def others(split: int) -> Scatter:
        first = split - split % folds.count
        return merged(parts[first:split] + parts[split + 1 : first + folds.count])

    return others
