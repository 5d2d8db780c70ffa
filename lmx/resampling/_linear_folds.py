"""Cross-validate a linear model: the rows are reduced once, and a batch of folds is solved at a time."""

from typing import Any

import numpy as np

from ..kernels._lapack import each_matrix
from ..kernels._least_squares import least_squares
from ..models._basis import shifted_triangle
from ..models._lm import LinearFit
from ..runtime._batches import across_devices
from ..runtime._sizes import bucket, padded, spare_doubles
from ._engine import Options
from ._folds import Folds
from ._held_out import HeldOut, complete, in_batches, leave_one_out


def _solve_each(shared: Any, rows: Any) -> Any:
    return each_matrix(lambda block: least_squares(block[:, :-1], block[:, -1]), rows)


def linear_held_out(fit: LinearFit, folds: Folds, splits: np.ndarray, options: Options) -> list[HeldOut]:
    """The out-of-fold predictions of the splits."""
    design, (n, p) = fit._design, fit._design.x.shape
    known, width = {}, bucket(p, 8, steps=4)
    if folds.count == n and not design.learns:
        room = 1 - fit._leverage
        known = leave_one_out(folds, (design.y - fit._residuals() / np.maximum(room, 1e-6))[:, None], room > 1e-6)
    shift = np.zeros(p + 1)
    if design.formula.fixed.intercept:
        sample = slice(None, None, max(n // 100, 1))
        shift[1:] = np.median(np.column_stack([design.x[sample, 1:], (design.y - design.offset)[sample]]), axis=0)

    def reduced(source: Any, rows: np.ndarray) -> np.ndarray:
        return shifted_triangle(source.x[rows], (source.y - source.offset)[rows], source.weights[rows], shift, width)

    few = folds.count <= 64 and not design.learns and folds.splits * width**2 < spare_doubles()
    parts = np.array([reduced(design, folds.held_out(split)) for split in range(folds.splits if few else 0)])
    height = (folds.count - 1 if few else 1) * (width + 1)

    def solve(splits: np.ndarray) -> list[HeldOut]:
        stacks, tests = [], []
        for split in splits:
            out, first = folds.held_out(split), split - split % folds.count
            trained = design.trained_on(~out)
            if few and trained is design:
                stacks.append(np.delete(parts[first : first + folds.count], split - first, axis=0).reshape(height, -1))
            else:
                stacks.append(padded(reduced(trained, ~out), (height, width + 1)))
            tests.append((trained.x[out] - shift[:p], trained.offset[out], design.unseen_levels(~out)[out]))
        fits, results = across_devices(_solve_each, (), np.array(stacks), options.devices), []
        for stack, (x, offset, unseen), coef, root, kept in zip(
            stacks, tests, fits.coef, fits.root, fits.kept, strict=True
        ):
            if kept.sum() < fit.rank:
                null = (np.eye(width) - root @ (stack[:, :-1] @ root).T @ stack[:, :-1])[:p, :p][:, ~kept[:p]]
                unseen = unseen | np.any(np.abs(x @ null) > 1e-7 * (np.abs(x) @ np.abs(null) + 1e-6), axis=1)
            results.append(HeldOut((x @ coef[:p] + shift[p] + offset)[:, None], int(unseen.sum())))
        return results

    return complete(known, splits, lambda rest: in_batches(solve, rest, 4.0 * height * width + n, options))
