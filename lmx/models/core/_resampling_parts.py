"""The parts that refit a model many times, and what they give back."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from ...kernels.sampling._rows import RowSource
from ...runtime._batches import Options
from ...runtime._jobs import Job
from ._folds import Folds, HeldOut
from ._part import Part


class Outcome(NamedTuple):
    """Refits in the data's units, one along the first axis."""

    values: np.ndarray  # the coefficients, then the variance parameters; under separation, where the search ended
    se: np.ndarray  # without columns, unless they come free
    loglik: np.ndarray
    status: np.ndarray  # positions in STATUSES
    amplification: np.ndarray  # about how many times the arithmetic's rounding is in the results
    heading: np.ndarray | None = None  # how the values of a separated refit go on for ever; else zero
    covariance: np.ndarray | None = None  # [b, q, q], of the `Replicates.functions`


class Contrasts(NamedTuple):
    """Some linear functions of the effects in each refit. They are NaN where it cannot estimate them."""

    estimate: np.ndarray  # [b, q]
    covariance: np.ndarray  # [b, q, q]
    df: np.ndarray  # of their joint test's denominator


STATUSES = ("ok", "singular", "failed", "separated")
OK, SINGULAR, FAILED, SEPARATED = range(len(STATUSES))


class EffectRows(NamedTuple):
    """Linear functions of the effects, such as rows of data."""

    z: Sequence[np.ndarray]  # for each factor, `[n, k]`
    codes: Sequence[np.ndarray]  # for each factor, the group; -1 leaves the factor out
    fixed: np.ndarray  # [n, rank], in the coordinates of the basis


class PredictionErrors(NamedTuple):
    """Each replicate's predictions less the means that it drew, on the link's scale. NaN if its refit has none."""

    errors: np.ndarray  # [b, rows]
    variances: np.ndarray  # as the replicate estimates them
    varcomp: np.ndarray


class BothRefits(NamedTuple):
    """Two models' jobs, and what makes the items of both from the replicates' numbers."""

    items: Callable[[np.ndarray], np.ndarray]
    jobs: list[Job]


class Replicates(Part, ABC):
    """Draw responses, and refit to many at once. Each job gives an `Outcome`, and rows are `padded_rows`."""

    methods: tuple[str, ...] = ("parametric",)
    statuses: tuple[str, ...] = STATUSES[:SEPARATED]
    functions: np.ndarray | None = None  # of the effects, whose covariance a bootstrap's `Outcome` is to hold

    @abstractmethod
    def responses(self, key: np.ndarray, held: bool = False) -> RowSource:
        """Draws from the fit, on the scale of its design's y; about its random effects' modes, if `held`."""

    def shown(self, y: np.ndarray) -> np.ndarray:
        """Responses `[b, n]` as the user speaks of them."""
        return y

    @abstractmethod
    def refit_given(self, options: Options) -> Job:
        """Refit to responses `[b, n]`, as the user speaks of them. These are the items. NaN is missing."""

    @abstractmethod
    def contrasts_given(self, rows: np.ndarray, options: Options) -> Job:
        """The same refits, each giving the `Contrasts` of some independent functions of the effects."""

    @abstractmethod
    def refit_drawn(self, truth: "Replicates", key: np.ndarray, options: Options) -> Job:
        """Refit to the responses that a fit of the same family draws. The items are their numbers."""

    def refit_both(self, larger: "Replicates", key: np.ndarray, options: Options) -> BothRefits:
        """Refit this model and a larger one to the responses that this one draws."""
        return BothRefits(lambda numbers: numbers, [model.refit_drawn(self, key, options) for model in (self, larger)])

    @abstractmethod
    def bootstrap(self, key: np.ndarray, method: str, held: bool, options: Options) -> Job:
        """Refit to replicates made by one of the `methods`. The items are their numbers."""

    @abstractmethod
    def by_cluster(self, key: np.ndarray, method: str, codes: np.ndarray, options: Options) -> Job:
        """`bootstrap`, by "case" or "wild", with the clusters that `codes` gives as its units."""

    def with_covariances(self, functions: np.ndarray) -> "Replicates":
        """The same, with these `functions`."""
        other = copy.copy(self)
        other.functions = functions
        return other

    def predict_groups(self, rows: EffectRows, key: np.ndarray, options: Options) -> tuple[np.ndarray, Job]:
        """For rows in groups that were seen: the variance of their predictions' errors, and the job that simulates it.

        That gives the `PredictionErrors` of parametric replicates, whose numbers are the items.
        """
        raise NotImplementedError

    def pivot_se(self) -> np.ndarray:
        """The coefficients' standard errors, of the kind that the replicates report."""
        return np.sqrt(self.fit._uncertainty.classical.variance(self.fit._basis.to_coef_or_nan))


class Deviance(Protocol):
    """A family's loss."""

    @property
    def deviance_name(self) -> str: ...

    def held_out_deviance(self, y: np.ndarray, means: np.ndarray) -> np.ndarray: ...


class Validation(Part, ABC):
    """Predict rows that were held out. A path has many `values`, and a fit counts as one."""

    values: pd.Index | None = None
    family: Deviance | None = None  # whose deviance takes the place of the squared error
    counts_cases = False  # whether each row stands for as many like cases as its weight says

    @property
    @abstractmethod
    def data(self) -> Any:
        """The fitted rows: a `Design`, or a path's `Predictors`."""

    @abstractmethod
    def held_out(self, folds: Folds, splits: np.ndarray, options: Options) -> list[HeldOut]:
        """The out-of-fold predictions of the splits."""

    def whole_groups(self) -> np.ndarray | None:
        """Each row's group, where a fold must not split one."""
        return None

    @property
    def title(self) -> str:
        """What tells it from a rival with the same formula."""
        return self.fit.formula

    def complexity(self) -> np.ndarray:
        """For each value, a number that is larger where the model is freer."""
        return np.array([self.fit.n_parameters])

    def branches(self) -> np.ndarray:
        """For each value, the path that it is on. Only those on one path compare in `complexity`."""
        return np.zeros(len(self.complexity()), int)

    def model(self, position: int, is_chosen: bool) -> Any:
        """The model at one of the values, which may have been chosen among rivals."""
        return self.fit

    def caveats(self, by_row: bool) -> list[str]:
        """Why the held-out error may mislead. `by_row` says whether the folds were drawn over single rows."""
        if not (by_row and self.counts_cases):
            return []
        return ["The weights count cases, and each row's are held out together. To hold out cases, repeat the rows."]


class ManyTargets(Part, ABC):
    """One path for each of many responses, which share their predictors. A response may lack some rows."""

    values: pd.Index
    targets: pd.Index
    data: Any  # the predictors
    y: np.ndarray  # [n, targets]

    @abstractmethod
    def complete_sets(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each set of rows that some targets have, as a mask, with those targets."""

    @abstractmethod
    def smoother(self, train: np.ndarray, test: np.ndarray) -> Any:
        """The `Smoother` from responses in the training rows to predictions in the test rows, at all values."""

    @abstractmethod
    def model(self, positions: np.ndarray) -> Any:
        """Each target's fit at its own value."""


class GroupDeletion(Part, ABC):
    """Refit without each of some groups of rows."""

    @abstractmethod
    def without_each(self, codes: np.ndarray, options: Options) -> np.ndarray:
        """All parameters `[groups, parameters]`; NaN where the model cannot be estimated."""
