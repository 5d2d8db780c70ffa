"""The case bootstrap of a path: how often each column is selected, and how its coefficient varies."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .._errors import Interrupted, check_probability, warn
from ..models.core._drawing import resampled_cases, resampled_counts
from ..models.paths._parts import Tuned
from ..printing._render import Paragraph, Printable, Section
from ..runtime._batches import Options
from ..runtime._jobs import in_batches
from ..runtime._memory import require_memory
from ..runtime._seeds import random_key
from ..storage._checkpoint import Packing
from ..storage._values import Record
from ._replicates import status_counts

_DOUBLES_PER_NONZERO = 3  # a value and its position, held twice while the replicates are joined
_RECORD_DOUBLES = 100  # what Python's objects add to one replicate


class _Replicate(NamedTuple):
    coef: sparse.csr_array
    status: str


def _pack(blocks: Sequence[Sequence[_Replicate]]) -> Record:
    coef, status = zip(*(replicate for block in blocks for replicate in block), strict=True)
    return {"coef": sparse.vstack(coef, format="csr"), "status": np.array(status)}


def _unpack(record: Record) -> list[_Replicate]:
    return [_Replicate(record["coef"][row : row + 1], status) for row, status in enumerate(record["status"])]


PATHS = Packing(_pack, _unpack)


@dataclass(frozen=True, repr=False, eq=False)
class PathBootstrap(Printable):
    """What `bootstrap` returns for a path.

    A replicate is "failed" if its solver stopped short. It is "singular" if it lost a level, and the
    coefficients that depend on that level are then NaN.
    """

    status: pd.Series
    seed: int
    _path: Tuned
    _draws: sparse.csr_array  # replicates by (value, coefficient)

    @property
    def frequency(self) -> pd.DataFrame:
        """The share of the replicates that select each column: a row for each value of the path."""
        usable, shape = self._usable, self._path.coef.shape
        undefined = np.bincount(usable.indices[np.isnan(usable.data)], minlength=usable.shape[1])
        selected = np.bincount(usable.indices, minlength=usable.shape[1]) - undefined
        shares = selected / np.maximum(usable.shape[0] - undefined, 1)
        return pd.DataFrame(shares.reshape(shape)[:, 1:], self._path.values, self._path.data.names)

    @property
    def draws(self) -> pd.DataFrame:
        """A row for each replicate. Columns are coefficients, under each value if the path has several."""
        require_memory(float(np.prod(self._draws.shape)), "The table of draws", "Bootstrap path.at(value) instead.")
        draws = self._draws.toarray()
        draws[(self.status == "failed").to_numpy()] = np.nan
        return pd.DataFrame(draws, self.status.index, self._labels(), copy=False)

    def confint(self, level: float = 0.95) -> pd.DataFrame:
        """Give percentile ranges. They show stability: shrinkage biases them, so they do not cover at `level`.

        Parameters
        ----------
        level : float
            The share of the replicates within each range.

        Returns
        -------
        DataFrame
            The limits of each coefficient at each value of the path.
        """
        check_probability("level", level)
        width, tails, columns = self._path.coef.shape[1], [(1 - level) / 2, (1 + level) / 2], self._usable.tocsc()
        limits = [
            pd.DataFrame(columns[:, at : at + width].toarray()).quantile(tails).T
            for at in range(0, columns.shape[1], width)
        ]
        return pd.DataFrame(np.vstack(limits), self._labels(), ["lower", "upper"])

    @property
    def _usable(self) -> sparse.csr_array:
        return self._draws[np.flatnonzero(self.status != "failed")]

    def _labels(self) -> pd.Index:
        coef = self._path.path.coef
        return coef.columns if len(coef) == 1 else coef.stack(future_stack=True).index

    def _parts(self) -> list[Paragraph]:
        frequency = self.frequency
        shown = frequency.iloc[np.unique(np.linspace(0, len(frequency) - 1, 7).round().astype(int))]
        labels = [", ".join(map("{:.3g}".format, np.ravel(value))) for value in shown.index]
        table = shown.set_axis(labels).T.iloc[np.argsort(-shown.mean().to_numpy(), kind="stable")]
        counts = f"{status_counts(self.status)} (seed {self.seed})"
        return [Section(f"Selection frequencies, by {' and '.join(frequency.index.names)}", table), counts]


def bootstrap_path(path: Tuned, numbers: np.ndarray, seed: int, options: Options, kept: Options) -> PathBootstrap:
    """Resample rows, with a drawn row's count as its weight, and solve the whole path for each replicate.

    `kept` are the options with any journal.
    """
    data, refit, key = path.data, path.resampler(options), random_key(seed)

    def require_room(nonzeros: float) -> None:
        doubles = len(numbers) * (_DOUBLES_PER_NONZERO * nonzeros + _RECORD_DOUBLES)
        require_memory(doubles, f"Keeping {len(numbers):,} paths", "Bootstrap path.at(value), or use start=.")

    def solve(replicates: np.ndarray) -> list[_Replicate]:
        if (cases := path.case_counts) is None:
            coef, short = refit(resampled_counts(key, replicates, np.arange(data.n)))
        else:
            coef, short = refit(resampled_cases(key, replicates, cases))
        require_room(np.count_nonzero(coef) / len(coef))
        status = np.where(short.any(1), "failed", np.where(np.isnan(coef[:, 0]).any(1), "singular", "ok"))
        return [_Replicate(sparse.csr_array(one.reshape(1, -1)), own) for one, own in zip(coef, status, strict=True)]

    require_room(int(np.count_nonzero(path.coef)))
    results: list[_Replicate] = []
    try:
        in_batches(solve, numbers, path.doubles, kept, "paths", results, path.suits_threads)
    except KeyboardInterrupt:
        partial = _gather(path, results, numbers, seed) if results else None
        raise Interrupted(len(results), len(numbers), "paths", partial) from None
    return _gather(path, results, numbers, seed)


def _gather(path: Tuned, results: list[_Replicate], numbers: np.ndarray, seed: int) -> PathBootstrap:
    status = pd.Series([str(each.status) for each in results], numbers[: len(results)].astype(int), name="status")
    if failed := int(np.sum(status == "failed")):
        warn(f"The solver stopped short in {failed:,} of {len(status):,} replicates, which are left out.")
    return PathBootstrap(status, seed, path, sparse.vstack([each.coef for each in results], format="csr"))
