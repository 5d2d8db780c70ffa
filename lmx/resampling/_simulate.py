"""Draw responses from a fit, and refit a model to many responses."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._errors import LmxError, check_choice, warn
from ..formula._encoder import require_finite
from ..formula._table import Table, as_numbers
from ..kernels._gls import GlsSampler
from ..kernels._replicates import GivenRows, SimulatedRows, simulate_rows
from ..kernels._rows import RowSampler
from ..models._fit import Fit, require_fit
from ..models._lm import LinearFit
from ..models.gls._gls import GlsFit
from ..models.mixed._fit import MixedFit
from ..runtime._devices import Devices
from ..runtime._seeds import random_key, resolve_seed
from ..runtime._sizes import require_memory
from ._engine import Job, Options, collect, replicate_numbers
from ._gls import gls_on_rows
from ._linear import linear_on_rows
from ._mixed import coordinate_form, mixed_on_rows
from ._replicates import Refitted, labelled


def holds_effects(fit: object, effects: str) -> bool:
    """Whether the group effects stay at their conditional modes."""
    check_choice("effects", effects, ("redraw", "hold"))
    if effects == "hold" and not isinstance(fit, MixedFit):
        warn("effects='hold' is not used: the model has no group effects.")
    return effects == "hold" and isinstance(fit, MixedFit)


def row_sampler(fit: Fit, mean: np.ndarray, row_scale: np.ndarray, held: bool = False) -> Any:
    """The fit's noise and group effects about `mean`, with each row then multiplied by its scale."""
    if not np.isfinite(fit.sigma):
        raise LmxError("The fit has no residual degrees of freedom, so there is no noise to simulate.")
    if isinstance(fit, GlsFit):
        return GlsSampler(
            mean * row_scale, fit._row_sd() * row_scale, fit._errors.correlation.kernel, fit._optimum.x[:1]
        )
    effects = sparse.csr_array((fit.nobs, 0))
    if isinstance(fit, MixedFit) and not held:
        columns = fit._columns(*fit._own_rows(), fit._design.x)
        effects = sparse.diags_array(fit.sigma * row_scale) @ columns[:, : columns.shape[1] - fit.rank]
    return RowSampler(mean * row_scale, fit.sigma * row_scale / np.sqrt(fit._design.weights), coordinate_form(effects))


def on_rows(fit: Fit, rows: Any, options: Options, base: Any = 0.0) -> Job:
    """Refit to weighted responses, from which the offset and the effects `base` have been taken out."""
    if isinstance(fit, MixedFit):
        return mixed_on_rows(fit, rows, options, base)
    if isinstance(fit, GlsFit):
        return gls_on_rows(fit, rows, options, base)
    assert isinstance(fit, LinearFit)
    return linear_on_rows(fit, rows, options, base)


def simulate(
    fit: Fit,
    n: int = 1,
    seed: int | None = None,
    *,
    effects: str = "redraw",
    start: int = 0,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Draw `n` responses from a fit: a row for each fitted row, a column for each replicate.

    `effects="hold"` keeps a mixed model's group effects at their conditional modes.
    """
    require_fit(fit, "simulate")
    design, held, numbers = fit._design, holds_effects(fit, effects), replicate_numbers(n, start)
    require_memory(2.5 * n * design.n, f"{n:,} responses of {design.n:,} rows", "Draw them in parts with start=.")
    mean = fit.fitted.to_numpy() if held else design.x @ fit._coef + design.offset
    source = SimulatedRows(random_key(resolve_seed(seed)), row_sampler(fit, mean, np.ones(design.n), held))
    options = Options(progress)
    batched = options.batched(simulate_rows, source, design.n)

    def finish(responses: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(responses.T, design.index, pd.RangeIndex(start, start + len(responses)), copy=False)

    return collect(Job(batched, batched), numbers, n, options, finish, "responses")


def refit(
    fit: Fit, responses: Any, *, progress: bool | None = None, devices: Devices = None, dtype: str = "float64"
) -> Refitted:
    """Fit the same model to each column of `responses`.

    They are on the scale of the formula's left-hand side, with a row for each fitted row or for each
    row of the data.

    >>> fit = lmx.lmer("Yield ~ 1 + (1 | Batch)", lmx.datasets.load("Dyestuff"))
    >>> lmx.refit(fit, lmx.simulate(fit, 100, seed=0)).draws.shape
    (100, 3)
    """
    require_fit(fit, "refit")
    design, options = fit._design, Options(progress, devices, dtype)
    y, labels = _response_matrix(fit, responses)
    # Taking out the parent's fit keeps the digits of responses far from zero, in single precision too.
    centre, root_weights = design.x @ fit._coef + design.offset, np.sqrt(design.weights)
    job = on_rows(fit, GivenRows(), options, fit._effects)

    def finish(outcome: Any) -> Refitted:
        return Refitted(*labelled(outcome, labels[: len(outcome.status)], fit._estimates().index))

    return collect(job, lambda first, stop: (y[:, first:stop].T - centre) * root_weights, len(labels), options, finish)


def _response_matrix(fit: Fit, responses: Any) -> tuple[np.ndarray, pd.Index]:
    design = fit._design
    is_labelled = isinstance(responses, pd.Series | pd.DataFrame)
    if isinstance(responses, np.ndarray | list | pd.Series) or hasattr(responses, "__array_namespace__"):
        if np.ndim(responses) not in (1, 2):
            raise LmxError("responses must be a table or a matrix, with one response in each column.")
        if isinstance(responses, np.ma.MaskedArray):
            responses = responses.astype(float).filled(np.nan)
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
    require_finite(y, "responses", design.index)
    return y, labels
