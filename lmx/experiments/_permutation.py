"""Randomisation tests."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import LmxError, suggestion, warn
from ..formula._design import Design
from ..formula._groups import cell_codes, nested_in
from ..formula._structure import factor_codes, is_margin
from ..formula._terms import Term
from ..inference._spans import orthonormal
from ..kernels.linear._permutation import (
    Rearranged,
    Shuffle,
    SquareShuffle,
    flipped_f,
    randomly_flipped_f,
    rearranged_f,
    shuffled_f,
)
from ..models.core._analysis_parts import IndependentErrors
from ..models.core._fit import Fit
from ..models.core._linear_part import linear
from ..models.core._part import part_of
from ..resampling._lrt import ResampledTest
from ..runtime._batches import Batched, Options
from ..runtime._compile import call
from ..runtime._jobs import Job, collect, replicate_numbers
from ..runtime._seeds import random_key, resolve_seed
from ._arrangements import count_within, listed_square, listed_within
from ._randomisation import Randomisation, randomisation

_TIE = 1e-12


def _group_means(columns: np.ndarray, codes: np.ndarray) -> np.ndarray:
    return pd.DataFrame(columns).groupby(codes).mean().to_numpy()


def permutation_test(
    fit: Fit,
    term: str,
    n: int = 10_000,
    seed: int | None = None,
    blocks: Any = None,
    *,
    units: Any = None,
    progress: bool | None = None,
) -> ResampledTest:
    """Refer a term's F to its values under re-randomisation.

    Factors that the term interacts with are held where they are. An interaction has no exact test, so the residuals
    of the model without it are permuted instead. Under random slopes rows cannot trade places, and the residuals of
    whole groups change sign.

    Parameters
    ----------
    fit : Fit
        From `lm` or `lmer`. A mixed model's groups supply `blocks` and `units` by default.
    term : str
        As the formula writes it, such as "a" or "a:b".
    n : int
        The arrangements to draw. If there are no more than this, all are listed, and the test is exact.
    seed : int, optional
        Repeats the result.
    blocks : str, list of str or array, optional
        Treatments trade places within these. Two crossed blockings, as in a Latin square, trade whole rows and
        columns.
    units : str or array, optional
        Whole plots, which trade places whole and are analysed by their means.
    progress : bool, optional
        Whether to show a bar; by default, only in a long run.

    Returns
    -------
    ResampledTest
        With the statistics in `draws`.

    Raises
    ------
    LmxError
        If the weights are unequal, or no rearrangement keeps the design.

    Examples
    --------
    >>> fit = lmx.lm("gain ~ litter + diet", lmx.datasets.load("piglets"))
    >>> len(lmx.permutation_test(fit, "diet", blocks="litter").draws) > 100
    True
    """
    part_of(fit, IndependentErrors, "permutation_test")
    design, numbers, seed = linear(fit).design, replicate_numbers(n), resolve_seed(seed)
    terms = dict(zip(design.fixed.slices, design.formula.fixed.terms, strict=True))
    if term not in terms:
        raise LmxError(f"'{term}' is not a term of the model. {suggestion(term, terms)}")
    if np.ptp(design.weights):
        raise LmxError("Rows with unequal weights cannot trade places. Fit without weights, or use bootstrap_lrt.")
    if linear(fit).robust:
        warn("The robust covariance is not used: a permutation test takes the rows to be exchangeable.")
    labels = np.unique(design.x[:, design.fixed.slices[term]], axis=0, return_inverse=True)[1]
    plan = randomisation(design, term, labels, blocks, units)
    prepare = _trades if plan.flipped is None else _flips
    scheme = prepare(design, terms, term, labels, plan, random_key(seed, "permutations"))
    exact = scheme.log_count <= math.log(n) + 1e-9
    options = Options(progress, count=round(math.exp(scheme.log_count)) if exact else int(n))
    work = scheme.model.columns.shape[1] * (len(scheme.model.columns) + 1.0)
    if exact:
        batched, listed = Batched(scheme.of_listed, scheme.model, work, options), scheme.prepare_list()
        job = Job(lambda items: batched(listed(items)), batched)
    else:
        batched = Batched(scheme.of_random, scheme.random_arguments, work, options, passes=4)
        job = Job(batched, batched)
    observed = float(call(rearranged_f, scheme.model, np.arange(scheme.model.columns.shape[1])[None], quick=True)[0])

    def finish(draws: np.ndarray) -> ResampledTest:
        extreme = _count_as_large(draws, observed, float(scheme.model.df), _rounding(fit))
        # The observed arrangement is among all of them, but must be added to a sample.
        p = max(extreme, 1) / len(draws) if exact else (extreme + 1) / (len(draws) + 1)
        note = f"{'all ' if exact else ''}{len(draws):,} {scheme.description}"
        series = pd.Series(draws, name="statistic")
        name = f"Permutation test of {term}"
        return ResampledTest(name, "F", observed, None, None, p, note, draws=series, seed=seed, exact=exact)

    return collect(job, numbers, options, finish, "arrangements")


def _rounding(fit: Fit) -> float:
    """The relative error that the data's own rounding leaves in the sums of squares."""
    y = linear(fit).design.y - linear(fit).design.offset
    return float(np.finfo(float).eps * np.abs(y).max() / (y.std() or 1))


def _count_as_large(draws: np.ndarray, observed: float, df: float, rounding: float) -> int:
    """Ties count. They are judged on the share of the variation explained, since a huge F has few good digits."""
    shares, observed_share = (f / (f + df) for f in (draws, observed))
    return int(np.sum(shares >= observed_share - _TIE - 8 * rounding))


class _Exchanges(NamedTuple):
    """A regression, and the means to rearrange it: in every way by number, or at random."""

    model: Rearranged
    description: str
    log_count: float
    of_listed: Callable[[Any, Any], Any]
    prepare_list: Callable[[], Callable[[np.ndarray], np.ndarray]]
    of_random: Callable[[Any, Any], Any]
    random_arguments: Any


def _flips(
    design: Design, terms: dict[str, Term], term: str, labels: np.ndarray, plan: Randomisation, key: np.ndarray
) -> _Exchanges:
    group = plan.flipped
    assert group is not None
    model = _regression(design, terms, term, plan.unit, plan.unit, plan.blocking, relabel=False)
    groups = np.arange(group.max() + 1)

    def signs(numbers: np.ndarray) -> np.ndarray:
        return 1.0 - 2 * (numbers.astype(np.int64)[:, None] >> group & 1)

    description, log_count = f"sign flips of {len(groups):,} whole groups", len(groups) * math.log(2)
    random_arguments = model, key, group, groups
    return _Exchanges(model, description, log_count, flipped_f, lambda: signs, randomly_flipped_f, random_arguments)


def _trades(
    design: Design, terms: dict[str, Term], term: str, labels: np.ndarray, plan: Randomisation, key: np.ndarray
) -> _Exchanges:
    codes, unit = factor_codes(design), plan.unit
    partners = {node for other in terms.values() if is_margin(terms[term], other) for node in other} - set(terms[term])
    relabel = len(terms[term]) == 1 and partners <= set(codes)
    # From here a row is a unit, and rows are sorted by stratum.
    held = [codes[node] for node in codes if node in partners and nested_in(unit, codes[node]) is not None]
    first = np.unique(unit, return_index=True)[1]
    strata = cell_codes([np.zeros(design.n, int), *plan.blocking, *held])[first]
    order = np.argsort(strata, kind="stable")
    strata, blocking = strata[order], [block[first][order] for block in plan.blocking]
    model = _regression(design, terms, term, unit, order, blocking if design.groupings else [], relabel)
    shuffle, log_count, prepare_list = _arrangements(
        strata, labels[first][order] if relabel else np.arange(len(first)), blocking, key
    )
    if log_count < 0.5:
        raise LmxError(
            f"'{term}' does not vary within any block, so nothing can trade places. Check blocks= and units=."
        )
    description = "arrangements" if relabel else "arrangements of residuals, so approximate"
    return _Exchanges(model, description, log_count, rearranged_f, prepare_list, shuffled_f, (model, shuffle))


def _arrangements(
    strata: np.ndarray, labels: np.ndarray, blocking: Sequence[np.ndarray], key: np.ndarray
) -> tuple[Any, float, Any]:
    """A source of random arrangements, the log of the count of all, and a function that prepares to list them."""
    shape = tuple(int(codes.max()) + 1 for codes in blocking)
    if len(shape) == 2 and math.prod(shape) == len(strata) == len(np.unique(cell_codes(blocking))):
        cells = np.arange(len(strata)).reshape(shape)
        return SquareShuffle(key, cells), sum(math.lgamma(size + 1) for size in shape), lambda: listed_square(cells)
    return Shuffle(key, strata.astype(float)), count_within(strata, labels), lambda: listed_within(strata, labels)


def _regression(
    design: Design,
    terms: dict[str, Term],
    term: str,
    unit: np.ndarray,
    order: np.ndarray,
    absorbed: Sequence[np.ndarray],
    relabel: bool,
) -> Rearranged:
    """The type 2 test of the term, on the units' means, less the means of the `absorbed` blocks."""
    rows = _group_means(np.column_stack([design.x, design.y - design.offset]), unit)[order]
    rows[:, 1:] -= rows[:, 1:].mean(0) * design.formula.fixed.intercept
    lengths, blocks = np.linalg.norm(rows, axis=0), np.zeros((len(rows), 0))
    if len(absorbed) == 1:  # sweeping out their means commutes with trading places within them
        rows -= _group_means(rows, absorbed[0])[absorbed[0]]
    else:
        blocks = np.hstack([blocks, *(np.eye(codes.max() + 1)[codes] for codes in absorbed)])
    rows[:, np.linalg.norm(rows, axis=0) <= 1e-10 * lengths] = 0
    role = np.zeros(design.x.shape[1], int)
    for name, other in terms.items():
        role[design.fixed.slices[name]] = 1 if name == term else 2 if is_margin(terms[term], other) else 0
    still = orthonormal(np.hstack([rows[:, :-1][:, role == 0], blocks]))
    tested, above = (orthonormal(rows[:, :-1][:, role == kind]) for kind in (1, 2))
    residuals = rows[:, -1] - still @ (still.T @ rows[:, -1])
    df = len(rows) - still.shape[1] - (int(absorbed[0].max()) + 1 if len(absorbed) == 1 else 0)
    if (
        not orthonormal(tested, still).size
        or df <= orthonormal(np.hstack([tested, above]), still).shape[1]
        or not residuals.any()
    ):
        raise LmxError(
            f"The model leaves no df for '{term}' or none for error among these units. Check blocks= and units=."
        )
    columns = np.column_stack([tested, above, residuals / np.linalg.norm(residuals)]).T
    moves = (np.arange(len(columns)) < len(columns) - 1) == relabel
    return Rearranged(columns, moves, 1.0 * (np.arange(len(columns) - 1) < tested.shape[1]), still, np.float64(df))
