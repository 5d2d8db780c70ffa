"""Randomisation tests."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._errors import LmxError, suggestion
from ..formula._design import Design
from ..formula._groups import cell_codes, nested_in
from ..formula._structure import factor_codes, is_margin
from ..formula._table import as_factor
from ..formula._terms import Term
from ..inference._spans import orthonormal
from ..kernels._permutation import Rearranged, Shuffle, SquareShuffle, rearranged_f, shuffled_f
from ..models._fit import Fit, require_fit
from ..models._lm import LinearFit
from ..models.mixed._fit import MixedFit
from ..resampling._engine import Job, Options, collect, replicate_numbers
from ..resampling._lrt import ResampledTest
from ..runtime._compile import call
from ..runtime._seeds import random_key, resolve_seed
from ._arrangements import count_within, listed_square, listed_within


def _codes(design: Design, given: Any, argument: str) -> list[np.ndarray]:
    """A column, a list of columns' names, or `a:b`."""
    if isinstance(given, str) and given not in design.table:
        return (
            [cell_codes(_codes(design, given.split(":"), argument))]
            if ":" in given
            else _codes(design, [given], argument)
        )
    named = isinstance(given, list | tuple) and len(given) < design.n and all(isinstance(name, str) for name in given)
    columns = [] if given is None else given if named else [given]
    return [as_factor(design.column(column, argument), argument).codes.astype(int) for column in columns]


def _group_means(columns: np.ndarray, codes: np.ndarray) -> np.ndarray:
    return pd.DataFrame(columns).groupby(codes).mean().to_numpy()


def _randomisation(design: Design, labels: np.ndarray, blocks: Any, units: Any) -> tuple[list[np.ndarray], np.ndarray]:
    """The blockings, and the unit of each row. A mixed model's groups supply whichever is not given."""
    groups = sorted((grouping.codes for grouping in design.groupings), key=np.max)
    constant = [codes for codes in groups if nested_in(codes, labels) is not None]
    unit = (
        cell_codes(_codes(design, units, "units"))
        if units is not None
        else constant[0]
        if constant
        else np.arange(design.n)
    )
    if blocks is not None:
        blocking = _codes(design, blocks, "blocks")
        return blocking, cell_codes([unit, *blocking]) if units is not None else unit
    around = [codes for codes in groups if nested_in(codes, labels) is None and nested_in(unit, codes) is not None]
    return [
        codes for codes in around if not any(o is not codes and nested_in(o, codes) is not None for o in around)
    ], unit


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
    """Refer a term's F to its values under re-randomisation; over all arrangements if there are at most `n`.

    Treatments trade places within `blocks`. Two crossed blockings (a Latin square) trade whole rows and
    columns. `units` names whole plots, which trade places whole and are analysed by their means. A mixed
    model's groups supply both by default. Factors that the term interacts with are held where they are.
    An interaction has no exact test, so the residuals of the model without it are permuted instead.

    >>> fit = lmx.lm("gain ~ litter + diet", lmx.datasets.load("piglets"))
    >>> len(lmx.permutation_test(fit, "diet", blocks="litter").draws) > 100
    True
    """
    require_fit(fit, "permutation_test", LinearFit, MixedFit)
    design, numbers, seed, options = fit._design, replicate_numbers(n), resolve_seed(seed), Options(progress)
    terms = dict(zip(design.fixed.slices, design.formula.fixed.terms, strict=True))
    if term not in terms:
        raise LmxError(f"'{term}' is not a term of the model. {suggestion(term, terms)}")
    if np.ptp(design.weights):
        raise LmxError("Rows with unequal weights cannot trade places. Fit without weights, or use bootstrap_lrt.")
    own, codes = design.x[:, design.fixed.slices[term]], factor_codes(design)
    labels = np.unique(own, axis=0, return_inverse=True)[1]
    partners = {node for other in terms.values() if is_margin(terms[term], other) for node in other} - set(terms[term])
    relabel = len(terms[term]) == 1 and partners <= set(codes)
    blocking, unit = _randomisation(design, labels, blocks, units)
    if nested_in(unit, labels) is None:
        raise LmxError(
            f"'{term}' varies within the units, so it was not assigned to them. Give them as blocks= instead."
        )
    # From here a row is a unit, and rows are sorted by stratum.
    held = [codes[node] for node in codes if node in partners and nested_in(unit, codes[node]) is not None]
    first = np.unique(unit, return_index=True)[1]
    strata = cell_codes([np.zeros(design.n, int), *blocking, *held])[first]
    order = np.argsort(strata, kind="stable")
    strata, labels, blocking = strata[order], labels[first][order], [block[first][order] for block in blocking]
    model = _regression(design, terms, term, unit, order, blocking * isinstance(fit, MixedFit), relabel)
    shuffle, size, listed = _arrangements(
        strata, labels if relabel else np.arange(len(labels)), blocking, random_key(seed)
    )
    if size < 0.5:
        raise LmxError(
            f"'{term}' does not vary within any block, so nothing can trade places. Check blocks= and units=."
        )

    exact, work = size <= math.log(n) + 1e-9, len(labels) * (len(model.columns) + 1.0)
    observed = float(call(rearranged_f, model, np.arange(len(labels))[None], quick=True)[0])
    if exact:
        batched, donors = options.batched(rearranged_f, model, work), listed()
        job = Job(lambda items: batched(donors(items)), batched)
    else:
        job = Job(batched := options.batched(shuffled_f, (model, shuffle), work), batched)

    def finish(draws: np.ndarray) -> ResampledTest:
        # The observed arrangement is among all of them, but must be added to a sample.
        p = (np.sum(draws >= observed * (1 - 1e-9) - 1e-12) + (not exact)) / (len(draws) + (not exact))
        note = f"{'all ' * exact}{len(draws):,} arrangements" + " of residuals, so approximate" * (not relabel)
        series = pd.Series(draws, name="statistic")
        return ResampledTest(
            f"Permutation test of {term}",
            "F",
            observed,
            None,
            None,
            float(p),
            note,
            draws=series,
            seed=seed,
            exact=exact,
        )

    return collect(job, numbers, round(math.exp(size)) if exact else n, options, finish, "arrangements")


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
