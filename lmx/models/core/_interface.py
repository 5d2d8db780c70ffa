"""The model interface: all that the layers above may know of a fit, beyond its public face.

A fit offers *parts*. An analysis asks for the part that it needs with `part_of`, and a kind of model
that does not offer that part is refused by name. docs/new-models.md shows how to add a kind.
"""

import copy
import functools
import importlib
import pkgutil
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
import pandas as pd

from ..._errors import LmxError, quietly
from ...formula._design import Design
from ...formula._encoder import Encoder
from ...formula._terms import Formula, Term
from ...kernels.sampling._rows import RowSource
from ...runtime._batches import Options
from ...runtime._jobs import Job
from ._folds import Folds, HeldOut


class Part:
    """One aspect of a fit. `fit` is for the part's own use, and for handing back to the user."""

    def __init__(self, fit: Any) -> None:
        self.fit = fit

    @classmethod
    def suits(cls, fit: Any) -> bool:
        """Whether this fit has it, where only some of its class do."""
        return True


class CandidateFit(NamedTuple):
    """A candidate's maximised log-likelihood and rank."""

    loglik: float
    rank: int
    deviance: float = np.nan  # these two where the dispersion is Pearson's
    dispersion: float = np.nan


class Refitting(Part, ABC):
    """The same kind of model, with the same options, on another design. Comparisons and searches need it."""

    @property
    def reml(self) -> bool:
        """Whether `loglik` is a restricted likelihood."""
        return False

    def refit(self, design: Design) -> Any:
        """The fit of another design."""
        return replace(self.fit._model, design=design).fit()

    def in_silence(self, design: Design) -> Any:
        """`refit`, for a fit that the user will not see, and so needs no warning about."""
        with quietly():
            return self.refit(design)

    @property
    def maximum(self) -> float:
        """The log-likelihood that ratios compare."""
        return self.fit.loglik

    @abstractmethod
    def by_likelihood(self, reml: bool) -> Any:
        """The fit whose `loglik` is the restricted likelihood, or the full one. Itself, if that is so already."""

    def errors_within(self, other: "Refitting") -> bool:
        """Whether its errors' covariance, apart from weights and random terms, is a special case of the other's."""
        return other.allows_plain_errors

    @property
    def allows_plain_errors(self) -> bool:
        """Whether σ²I is a special case of its errors' covariance."""
        return True

    def scorer(self, largest: Design) -> Callable[[Sequence[Encoder]], list[CandidateFit]]:
        """A function that scores candidates whose fixed terms are among those of `largest`."""

        def scores(candidates: Sequence[Encoder]) -> list[CandidateFit]:
            fits = (self.refit(largest.with_fixed_terms(candidate.terms)) for candidate in candidates)
            return [CandidateFit(fit.loglik, fit.rank) for fit in fits]

        return scores


class Selection(Protocol):
    """The rules by which `step` chose a fit's terms."""

    @property
    def universe(self) -> list[Term]:
        """The terms that it could choose from."""

    def formula_on(self, fit: Any, train: np.ndarray) -> Formula:
        """What it chooses on some of the fit's rows."""

    def record(self) -> dict[str, Any]:
        """As plain data."""


class SumsOfSquares(Part, ABC):
    """One variance, and so exact F tests on sums of squares."""

    @property
    @abstractmethod
    def rss(self) -> float:
        """The weighted residual sum of squares."""

    @property
    @abstractmethod
    def robust(self) -> str | None:
        """The name of the covariance that replaces the classical one in Wald tests, if any."""


class Residuals(Part, ABC):
    """Residuals that are about normal with one variance if the model is right."""

    @abstractmethod
    def scaled(self) -> np.ndarray:
        """The residuals, weighted or decorrelated."""

    def standardised(self) -> np.ndarray:
        """The same, with variance one."""
        return self.scaled() / self.fit.sigma

    def series(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        """Each row's group and its time or place, as far as the model knows them."""
        groupings = self.fit._design.groupings
        return max(groupings, key=lambda grouping: grouping.count).codes if groupings else None, None


class IndependentErrors(Part):
    """Given any random effects, the rows are independent. They can trade places, and be left out singly."""


class RandomEffects(Part, ABC):
    """Random terms. The fit then has `ranef` and `ranef_se`."""

    @abstractmethod
    def with_random_terms(self, design: Design) -> Any:
        """The fit of a design with other random terms, or with none, scored by the same kind of likelihood."""

    @abstractmethod
    def modes_of(self, responses: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The flattened `ranef` of refits, from their responses `[b, n]` as the user speaks of them, and `values`."""


class RowDeletion(NamedTuple):
    """For each row, with all variance parameters but σ fixed at their estimates."""

    leverage: np.ndarray
    residual_variance: np.ndarray  # the variance of its residual over σ²: 1 − leverage, for independent rows
    residuals: np.ndarray
    own_fit_change: np.ndarray  # the root of the leverage, for independent rows


class Sensitivity(NamedTuple):
    """Deleting row i lowers the effects by `rows[i]` × its residual / its `residual_variance`."""

    rows: np.ndarray  # [n, rank]
    unscaled: np.ndarray  # the effects' covariance over σ²


class Deletion(Part, ABC):
    """What deleting single rows would change, with no refits."""

    @abstractmethod
    def rows(self) -> RowDeletion:
        """Each row's own statistics."""

    def scale(self) -> tuple[float, float]:
        """The root mean square of the residuals, and its df."""
        return self.fit.sigma, self.fit._uncertainty.scale_df

    def own_statistics(self, sigma_without: np.ndarray, residual_variance: np.ndarray) -> tuple[np.ndarray, ...] | None:
        """Standardised, studentised and Pearson's residuals, where they are not those of normal errors."""
        return None

    def row_weights(self) -> np.ndarray:
        """The weights of the `hat_matrix`."""
        return self.fit._design.weights

    @abstractmethod
    def sensitivity(self) -> Sensitivity:
        """How each row moves the effects."""

    def leverage_on_effects(self) -> np.ndarray:
        """The squared length of each row's sensitivity, in the effects' standard errors."""
        rows, unscaled = self.sensitivity()
        return np.einsum("ij,ji->i", rows, np.linalg.solve(unscaled, rows.T))

    @abstractmethod
    def hat_matrix(self) -> np.ndarray:
        """H, with weighted fitted values = H × weighted responses."""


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


P = TypeVar("P", bound=Part)


@functools.cache
def _offered(kind: type, listed: str = "PARTS") -> list[type[Part]]:
    """A kind of model names a module whose `PARTS` lists them. It loads when an analysis first asks.

    Its `WITHOUT` lists those of its base classes that do not hold for it.
    """
    module = vars(kind).get("_parts_module")
    return list(getattr(importlib.import_module(module), listed, ())) if module else []


def _part_class(kind: type, wanted: type[P]) -> type[P] | None:
    for base in kind.__mro__:
        if wanted in _offered(base, "WITHOUT"):
            return None
        for part in _offered(base):
            if issubclass(part, wanted):
                return part
    return None


def optional_part(fit: object, wanted: type[P]) -> P | None:
    """That part of the fit, or None if its kind of model has none."""
    part = _part_class(type(fit), wanted)
    return None if part is None or not part.suits(fit) else part(fit)


def part_of(fit: object, wanted: type[P], function: str) -> P:
    """That part of the fit, or a refusal that names the `function` and the models that it takes."""
    if (part := optional_part(fit, wanted)) is not None:
        return part
    *others, last = _makers(wanted)
    makers = f"{', '.join(others)} or {last}" if others else last
    name = getattr(fit, "maker", type(fit).__name__)
    raise LmxError(
        f"{function} needs a fit from {makers}, not {getattr(fit, '_kind', name) if name in [*others, last] else name}."
    )


def _makers(wanted: type[Part]) -> list[str]:
    """The functions whose models offer a part, the simplest first."""
    package = importlib.import_module("..", __package__)
    makers = set()
    for found in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
        for kind in vars(importlib.import_module(found.name)).values():
            is_model = isinstance(kind, type) and isinstance(vars(kind).get("maker"), str)
            if is_model and _part_class(kind, wanted):
                makers.add(kind.maker)
    return sorted(makers, key=lambda maker: (not maker.startswith("lm"), maker))
