"""Draw responses from a fit, and refit a model to many responses."""

from typing import Any

import numpy as np
import pandas as pd

from .._errors import LmxError, check_choice, warn
from ..formula._table import Table, as_numbers
from ..models._drawing import drawing
from ..models._fit import Fit
from ..models._interface import (
    GroupEffects,
    Replicates,
    optional_part,
    part_of,
)
from ..models._linear_part import linear
from ..runtime._batches import Options
from ..runtime._devices import Devices
from ..runtime._jobs import collect, replicate_numbers
from ..runtime._memory import require_memory
from ..runtime._seeds import random_key, resolve_seed
from ._precision import in_enough_precision
from ._replicates import Refitted, labelled
from ._response_tests import Given


def holds_effects(fit: object, effects: str) -> bool:
    """Whether the group effects stay at their conditional modes."""
    check_choice("effects", effects, ("redraw", "hold"))
    has_effects = optional_part(fit, GroupEffects) is not None
    if effects == "hold" and not has_effects:
        warn("effects='hold' is not used: the model has no group effects.")
    return effects == "hold" and has_effects


def simulate(
    fit: Fit,
    n: int = 1,
    seed: int | None = None,
    *,
    effects: str = "redraw",
    start: int = 0,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Draw new responses from a fit.

    Parameters
    ----------
    fit : Fit
        Of any kind.
    n : int
        How many.
    seed : int, optional
        Repeats the result.
    effects : {"redraw", "hold"}
        "hold" keeps a mixed model's group effects at their conditional modes.
    start : int
        The first replicate's number. Replicate i depends on `seed` and i alone, so this resumes or splits a run.
    progress : bool, optional
        Whether to show a bar; by default, only in a long run.

    Returns
    -------
    DataFrame
        A row for each fitted row, and a column for each replicate. A `cbind` response gives counts of successes.

    Raises
    ------
    LmxError
        If the fit has no residual df, or a family with no distribution.

    Examples
    --------
    >>> lmx.simulate(lmx.lm("dist ~ speed", lmx.datasets.load("cars")), n=3, seed=0).shape
    (50, 3)
    """
    model = part_of(fit, Replicates, "simulate")
    design, held, numbers = linear(fit).design, holds_effects(fit, effects), replicate_numbers(n, start)
    require_memory(2.5 * n * design.n, f"{n:,} responses of {design.n:,} rows", "Draw them in parts with start=.")
    source = model.responses(random_key(resolve_seed(seed)), held)
    options = Options(progress, count=int(n))

    def finish(responses: np.ndarray) -> pd.DataFrame:
        replicates = pd.RangeIndex(start, start + len(responses))
        responses = responses[:, : design.n]
        if impossible := int(np.isnan(responses).sum()):
            warn(f"{impossible:,} values are NaN: the drawn group effects took their means out of the family's range.")
        return pd.DataFrame(model.shown(responses).T, design.index, replicates, copy=False)

    return collect(drawing(source, design.n, options), numbers, options, finish, "responses")


def refit(
    fit: Fit, responses: Any, *, progress: bool | None = None, devices: Devices = None, dtype: str = "float64"
) -> Refitted:
    """Fit the same model to each of many responses.

    Parameters
    ----------
    fit : Fit
        Of any kind.
    responses : table or matrix
        One in each column, on the scale of the formula's left-hand side, with a row for each fitted row or for each
        row of the data. Each drops its own gaps.
    progress : bool, optional
        Whether to show a bar; by default, only in a long run.
    devices : list, int or "local", optional
        The JAX devices to share the work; by default all.
    dtype : {"float64", "float32"}
        Single precision is for GPUs with slow doubles.

    Returns
    -------
    Refitted
        Their estimates, and `tests` of a term. A response that cannot be fitted gets a status, and spoils no other.

    Raises
    ------
    LmxError
        If the rows do not match the fit's.

    Examples
    --------
    >>> fit = lmx.lmer("Yield ~ 1 + (1 | Batch)", lmx.datasets.load("Dyestuff"))
    >>> lmx.refit(fit, lmx.simulate(fit, 100, seed=0)).draws.shape
    (100, 3)
    """
    model = part_of(fit, Replicates, "refit")
    y, labels = _response_matrix(fit, responses)
    options = Options(progress, devices, dtype, len(labels))
    job = in_enough_precision(model.refit_given, options)

    def finish(outcome: Any) -> Refitted:
        done = len(outcome.status)
        return Refitted(*labelled(outcome, labels[:done], model), _given=Given(fit, y[:, :done], progress))

    return collect(job, lambda first, stop: y[:, first:stop].T, options, finish)


def _response_matrix(fit: Fit, responses: Any) -> tuple[np.ndarray, pd.Index]:
    design = linear(fit).design
    is_labelled = isinstance(responses, pd.Series | pd.DataFrame)
    if isinstance(responses, np.ndarray | list | pd.Series) or hasattr(responses, "__array_namespace__"):
        if np.ndim(responses) not in (1, 2):
            raise LmxError("responses must be a table or a matrix, with one response in each column.")
        if isinstance(responses, np.ma.MaskedArray):
            responses = np.ma.filled(responses.astype(float), np.nan)
        responses = pd.DataFrame(responses if is_labelled else np.asarray(responses), copy=False)
    if isinstance(responses, pd.DataFrame) and all(dtype.kind in "fiu" for dtype in responses.dtypes):
        y, labels, index = responses.to_numpy(float, na_value=np.nan), responses.columns, responses.index
    else:
        table = Table(responses)
        columns = [as_numbers(table[name], name) for name in table.names]
        y, labels, index = np.reshape(columns, (len(columns), len(table))).T, pd.Index(table.names), table.index
        is_labelled = table.labelled
    if not y.size or (not is_labelled and len(y) not in (design.n, len(design.table))):
        raise LmxError(f"responses has {len(y)} rows and {y.shape[1]} columns, but the fit has {design.n} rows.")
    rows = design.table.locate_rows(index, design.rows, "responses") if is_labelled else design.rows
    if (is_labelled or len(y) != design.n) and not np.array_equal(rows, np.arange(len(y))):
        y = y[rows]
    # `tests` reads them again, by when the caller may have changed an array of their own.
    return y.copy() if y.base is not None else y, labels
