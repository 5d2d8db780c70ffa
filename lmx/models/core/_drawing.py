"""Responses drawn as independent noise plus random effects, in the form that the kernels take."""

import numpy as np
from scipy import sparse

from ..._errors import LmxError
from ...kernels.sampling._rows import DrawnRows, Product, RowSource, SparseMatrix, runs_on_host, simulate_rows
from ...runtime._batches import Batched, Options
from ...runtime._host import on_host_or_device
from ...runtime._jobs import Job
from ...runtime._sizes import bucket, padded, padded_rows
from ._fit import Fit

RANDOM_PASSES = 4  # a random number costs about as much as touching a double this often


def coordinate_form(matrix: sparse.sparray, shape: tuple[int, int]) -> SparseMatrix:
    """A SciPy matrix in the leading corner of `shape`, with its entries padded to a bucket."""
    entries = sparse.coo_array(matrix)
    size = [padded_rows(entries.nnz) if entries.nnz else 0]
    rows, columns = (padded(index.astype(np.int32), size) for index in (entries.row, entries.col))
    return SparseMatrix(rows, columns, padded(entries.data, size), shape)


def drawn_rows(
    fit: Fit,
    key: np.ndarray,
    mean: np.ndarray,
    row_scale: np.ndarray,
    effects: sparse.sparray | None = None,
    mixing: np.ndarray | None = None,
) -> DrawnRows:
    """`effects` takes standard normals to the rows' random effects, relative to σ; after any `mixing` of them."""
    if not np.isfinite(fit.sigma):
        raise LmxError("The fit has no residual degrees of freedom, so there is no noise to simulate.")
    rows, scale = padded_rows(fit.nobs), fit.sigma * row_scale
    scaled = sparse.coo_array((fit.nobs, 0)) if effects is None else sparse.diags_array(scale) @ effects
    columns = bucket(scaled.shape[1], 16, steps=2) if scaled.shape[1] else 0
    placed = coordinate_form(scaled, (rows, columns))
    return DrawnRows(
        key=key,
        mean=padded(mean * row_scale, [rows]),
        sd=padded(scale / np.sqrt(fit._design.weights), [rows]),
        effects=placed if mixing is None else Product(placed, padded(mixing, (columns, mixing.shape[1]))),
        first_effect=np.uint32(fit.nobs),
    )


def drawing(source: RowSource, rows: int, options: Options) -> Job:
    """The job that gives a source's responses `[b, n]`, with their padding."""
    if runs_on_host(source):
        return on_host_or_device(simulate_rows, source, rows, options, RANDOM_PASSES)
    batched = Batched(simulate_rows, source, rows, options, RANDOM_PASSES)
    return Job(batched, batched)


def resampled_counts(key: np.ndarray, numbers: np.ndarray, units: np.ndarray) -> np.ndarray:
    """How often each row is in each replicate, `[b, n]`, when whole `units` are drawn with replacement."""
    count = int(units.max()) + 1
    draws = (np.random.default_rng([*key, number]).integers(count, size=count) for number in numbers)
    return np.array([np.bincount(drawn, minlength=count) for drawn in draws])[:, units]


def resampled_cases(key: np.ndarray, numbers: np.ndarray, cases: np.ndarray) -> np.ndarray:
    """The factor on each row's weight in each replicate, `[b, n]`, when its `cases` are drawn one by one."""
    generators = (np.random.default_rng([*key, number]) for number in numbers)
    return np.array([each.multinomial(int(cases.sum()), cases / cases.sum()) for each in generators]) / cases
