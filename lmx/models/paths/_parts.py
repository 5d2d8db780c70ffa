"""What a path offers to the analyses. All penalties of a batch of folds or resamples take one solve."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...runtime._batches import Options
from ...runtime._jobs import in_batches
from ..core._folds import Folds, HeldOut, complete, leave_one_out
from ..core._part import Part
from ..core._resampling_parts import Validation
from ..families._response import case_counts
from ._fold_moments import FoldMoments, mean_squared_errors
from ._lost_levels import lost_coefficients
from ._path import Path, PathPoint, predictions
from ._predictors import Predictors
from ._spectral import RidgePath
from ._standardise import from_scatters, is_wide, scatter


class Tuned(Part):
    """Coefficients at many values of a tuning parameter. A point counts as a path of one value."""

    def __init__(self, fit: Path | PathPoint) -> None:
        super().__init__(fit)
        self.path = fit.path if isinstance(fit, PathPoint) else fit
        self.data, self.values = self.path._predictors, self.path._values
        self.coef = self.path._coef  # [values, 1 + p]

    @property
    def title(self) -> str:
        """The method."""
        return self.path._title()

    @property
    def doubles(self) -> float:
        """About the memory that one fold or replicate needs."""
        return self.path._fold_doubles

    @property
    def suits_threads(self) -> bool:
        """Whether its solver spends its time outside Python."""
        return self.path._suits_threads

    @property
    def case_counts(self) -> np.ndarray | None:
        """The weights, if they count like cases."""
        data, family = self.data, self.path._family
        trials = data.design.trials if data.design else None
        return case_counts(family, data.y, data.weights, trials) if family else None

    def resampler(self, options: Options) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
        """A function from the rows' counts `[f, n]` to the coefficients, NaN where lost, and which stopped short."""
        data, lost_in = self.data, lost_coefficients(self.data)

        def solve(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            coef, short = self.path._solve_weighted(data.x, data.offset, counts * data.weights, options)
            return np.where(lost_in(counts > 0)[:, None], np.nan, coef), short

        return solve


class PathValidation(Validation):
    def __init__(self, fit: Path | PathPoint) -> None:
        super().__init__(fit)
        self.path = Tuned(fit).path
        self.values, self.family = self.path._values, self.path._family
        self.counts_cases = Tuned(fit).case_counts is not None

    @property
    def data(self) -> Predictors:
        return self.path._predictors

    @property
    def title(self) -> str:
        return self.path._title()

    def held_out(self, folds: Folds, splits: np.ndarray, options: Options) -> list[HeldOut]:
        return _held_out(self.path, folds, splits, options.of(len(splits)))

    def complexity(self) -> np.ndarray:
        return self.path._complexity()

    def branches(self) -> np.ndarray:
        return pd.factorize(self.path._values.get_level_values(0))[0] * (self.path._values.nlevels > 1)

    def model(self, position: int, is_chosen: bool) -> PathPoint:
        return replace(self.path.at(self.path._values[position]), _chosen=is_chosen)

    def caveats(self, by_row: bool) -> list[str]:
        caveats = super().caveats(by_row)
        if isinstance(self.fit, PathPoint) and self.fit._chosen:
            caveats.append("This model's tuning value was chosen on these same rows, so its error here is too small.")
        return caveats


def _held_out(path: Path, folds: Folds, splits: np.ndarray, options: Options) -> list[HeldOut]:
    """The out-of-fold predictions of the splits."""
    data = path._predictors
    known = _closed_form(path, folds)
    moments = None if is_wide(data.x) or path._needs_rows else FoldMoments(data, folds)

    def solve(splits: np.ndarray) -> list[HeldOut]:
        held = [folds.held_out(split) for split in splits]
        tests, scatters, apart = [], [], {}
        for position, (split, out) in enumerate(zip(splits, held, strict=True)):
            x, offset = data.trained_on(~out)
            tests.append((None if x is data.x else x[out], offset[out]))
            if moments:
                scatters.append(
                    moments.training(split) if x is data.x else scatter(x, data.y - offset, data.weights * ~out)
                )
            elif x is not data.x:  # its columns differ, so it cannot share X with the others
                apart[position] = path._solve_weighted(x, offset, (data.weights * ~out)[None], options)
        if moments:
            coef, short = path._solve_folds(from_scatters(scatters, path._scaling), options)
        else:
            coef, short = path._solve_weighted(data.x, data.offset, data.weights * ~np.array(held), options)
        for position, (own_coef, own_short) in apart.items():
            coef[position], short[position] = own_coef[0], own_short[0]
        return [judged(split, *test, *own) for split, test, *own in zip(splits, tests, coef, short, strict=True)]

    def judged(split: int, x: Any, offset: np.ndarray, coef: np.ndarray, short: np.ndarray) -> HeldOut:
        out = folds.held_out(split)
        counts = data.design.unseen_levels(~out)[out] if data.design else None, int(short.sum())
        if moments and moments.parts and x is None and len(offset) > coef.shape[1]:
            return HeldOut(None, *counts, coef=coef)
        return HeldOut(path._mean(predictions(data.x[out] if x is None else x, offset, coef)), *counts)

    def by_coefficients(split: int, result: HeldOut) -> HeldOut:
        if result.coef is None or not moments:
            return result
        predicted = functools.partial(_predicted, data, np.flatnonzero(folds.held_out(split)), result.coef)
        return result._replace(
            predicted=predicted, mse=functools.partial(mean_squared_errors, moments.parts, result.coef)
        )

    doubles, threaded = Tuned(path).doubles, path._suits_threads
    results = complete(known, splits, lambda rest: in_batches(solve, rest, doubles, options, threaded=threaded))
    return list(map(by_coefficients, splits, results))


def _predicted(data: Predictors, rows: np.ndarray, coef: np.ndarray) -> np.ndarray:
    return predictions(data.x[rows], data.offset[rows], coef)


def _closed_form(path: Path, folds: Folds) -> dict[int, HeldOut]:
    """Ridge has one, provided that nothing is learned from the rows but the means."""
    data = path._predictors
    if (
        not isinstance(path, RidgePath)
        or path.standardize
        or not folds.are_single_rows
        or (data.design and data.design.learns)
    ):
        return {}
    residuals, residual_variance = path._loo_residuals()
    alone = data.design.sole_levels() if data.design else False
    return leave_one_out(folds, data.y[:, None] - residuals, (residual_variance.min(1) > 1e-6) & ~np.asarray(alone))


PARTS = [Tuned, PathValidation]
