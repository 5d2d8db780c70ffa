"""The case bootstrap of a path: how often each column is selected, and how its coefficient varies."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._errors import Interrupted, check_probability, warn
from ..models.paths._path import Path
from ..models.paths._standardise import standardise
from ..report._render import Part, Printable, Section
from ..runtime._sizes import require_memory
from ._engine import Options
from ._held_out import in_batches
from ._path_folds import path_doubles


@dataclass(frozen=True, repr=False, eq=False)
class PathBootstrap(Printable):
    """What `bootstrap` returns for a path. A replicate is "failed" if its solver stopped short."""

    status: pd.Series
    seed: int
    _path: Path
    _draws: sparse.csr_array  # replicates by (value, coefficient)

    @property
    def frequency(self) -> pd.DataFrame:
        """The share of the replicates that select each column: a row for each value of the path."""
        counts = (self._usable != 0).sum(axis=0).reshape(self._path._coef.shape)[:, 1:]
        return pd.DataFrame(counts / max(self._usable.shape[0], 1), self._path._values, self._path._predictors.names)

    @property
    def draws(self) -> pd.DataFrame:
        """A row for each replicate. Columns are coefficients, under each value if the path has several."""
        require_memory(float(np.prod(self._draws.shape)), "The table of draws", "Bootstrap path.at(value) instead.")
        draws = self._draws.toarray()
        draws[(self.status == "failed").to_numpy()] = np.nan
        return pd.DataFrame(draws, self.status.index, self._labels(), copy=False)

    def confint(self, level: float = 0.95) -> pd.DataFrame:
        """Percentile ranges. They show stability: shrinkage biases them, so they do not cover at `level`."""
        check_probability("level", level)
        width, tails, columns = self._path._coef.shape[1], [(1 - level) / 2, (1 + level) / 2], self._usable.tocsc()
        limits = [
            pd.DataFrame(columns[:, at : at + width].toarray()).quantile(tails).T
            for at in range(0, columns.shape[1], width)
        ]
        return pd.DataFrame(np.vstack(limits), self._labels(), ["lower", "upper"])

    @property
    def _usable(self) -> sparse.csr_array:
        return self._draws[np.flatnonzero(self.status != "failed")]

    def _labels(self) -> pd.Index:
        coef = self._path.coef
        return coef.columns if len(coef) == 1 else pd.MultiIndex.from_product([coef.index, coef.columns])

    def _parts(self) -> list[Part]:
        frequency = self.frequency
        shown = frequency.iloc[np.unique(np.linspace(0, len(frequency) - 1, 7).round().astype(int))]
        table = shown.rename(index="{:.3g}".format).T.loc[
            shown.mean().sort_values(ascending=False, kind="stable").index
        ]
        counts = f"{len(self.status):,} replicates (seed {self.seed}), {np.sum(self.status == 'failed'):,} failed"
        return [Section(f"Selection frequencies, by {frequency.index.name}", table), counts]


def bootstrap_path(path: Path, numbers: np.ndarray, seed: int, options: Options) -> PathBootstrap:
    """Resample rows, with a drawn row's count as its weight, and solve the whole path for each replicate."""
    data = path._predictors

    def solve(replicates: np.ndarray) -> list[Any]:
        drawn = (np.random.default_rng([seed, number]).integers(data.n, size=data.n) for number in replicates)
        weights = np.array([np.bincount(rows, minlength=data.n) for rows in drawn]) * data.weights
        problems = standardise(data.x, data.y - data.offset, weights, path._free(), path.standardize)
        coef, short = path._solve_folds(problems, options.devices)
        return [(sparse.csr_array(one.reshape(1, -1)), stopped.any()) for one, stopped in zip(coef, short, strict=True)]

    results: list[Any] = []
    try:
        in_batches(solve, numbers, path_doubles(path), options, "paths", results)
    except KeyboardInterrupt:
        partial = _gather(path, results, numbers, seed) if results else None
        raise Interrupted(len(results), len(numbers), "paths", partial) from None
    return _gather(path, results, numbers, seed)


def _gather(path: Path, results: list[Any], numbers: np.ndarray, seed: int) -> PathBootstrap:
    draws, failed = zip(*results, strict=True)
    if any(failed):
        warn(f"The solver stopped short in {sum(failed):,} of {len(failed):,} replicates, which are left out.")
    status = pd.Series(np.where(failed, "failed", "ok"), numbers[: len(failed)].astype(int), name="status")
    return PathBootstrap(status, seed, path, sparse.vstack(draws, format="csr"))
