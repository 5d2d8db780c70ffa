"""Refit a mixed model to many responses."""

import functools
from typing import Any

import numpy as np
from scipy import sparse

from ..kernels._mixed_sampling import MixedSampler
from ..kernels._replicates import DrawnStatistics, ReducedRows, Refits, Start
from ..kernels._rows import Projection, SparseMatrix
from ..models.mixed._fit import MixedFit
from ..models.mixed._parameters import Parameters
from ..models.mixed._reduce import Reduced, work_of
from ..models.mixed._solve import solve_mixed
from ..models.mixed._starts import further_starts
from ._engine import Job, Options
from ._iterative import iterative_job, start_at
from ._pooling import pooled, unpooled


def coordinate_form(matrix: Any) -> SparseMatrix:
    """A SciPy matrix as the kernels take it."""
    entries = sparse.coo_array(matrix)
    return SparseMatrix(entries.row, entries.col, entries.data, entries.shape)


def first_point(fit: MixedFit) -> tuple[np.ndarray, np.ndarray]:
    """Where refits start, and the inverse Hessian they assume: the parent's, unless it is near a boundary."""
    x = fit._parameters.lifted(fit._optimum.x)
    trusted = np.array_equal(x, fit._optimum.x) and fit.converged and not fit._optimum.flat
    return x, fit._optimum.inverse_hessian if trusted else fit._parameters.rough_inverse_hessian(x)


def other_starts(fit: MixedFit, options: Options) -> list[Start]:
    """The further starts that an uneven design needs."""
    points = further_starts(fit._parameters, fit._optimum.x, uneven=True) if fit._uneven else []
    return [start_at(x, fit._parameters.rough_inverse_hessian(x), fit.nobs, options) for x in points]


def mixed_on_rows(fit: MixedFit, rows: Any, options: Options, base: Any = 0.0) -> Job:
    """Refit to weighted responses, from which the effects `base` have been taken out."""
    reduced = fit._reduced()
    fixed, groups, crossed = reduced.projection
    source = ReducedRows(reduced.design, Projection(fixed, coordinate_form(groups), coordinate_form(crossed)), rows)
    return _job(fit, source, work_of(reduced.design) + fit.nobs / 2, base, 1.0, options)


def mixed_parametric(fit: MixedFit, key: np.ndarray, held: bool, options: Options) -> Job:
    """Refit to draws from the fitted model, with the group effects redrawn or held at their modes."""
    whitening = fit._parameters.whitening
    modes = [np.linalg.solve(whitening[f], fit._modes[f].T) / fit.sigma for f in fit._plan.order] if held else None
    source = drawn_statistics(fit._reduced(), fit._optimum.x, key, modes)
    # The estimates are equivariant, so replicates are drawn at β = 0 and σ = 1 and moved afterwards.
    return _job(fit, source, work_of(source.design), fit._effects, fit.sigma, options)


def drawn_statistics(
    reduced: Reduced, x: np.ndarray, key: np.ndarray, modes: list[np.ndarray] | None = None
) -> DrawnStatistics:
    """Draws at the parameters `x`; or, with the whitened effects `[k, groups]` of each factor, given those."""
    held = modes is not None
    design, present, normal, chi_df = (unpooled if held else pooled)(reduced.design, reduced.present)
    roots = [np.asarray(pattern) @ x * (not held) for pattern in design.patterns]
    means = modes or [np.zeros((len(root), count)) for root, count in zip(roots, (0, *design.levels), strict=True)]
    root = np.asarray(design.root)
    scaled = np.einsum("abg,bc->gac", root, roots[0])
    spread = np.linalg.cholesky(scaled @ scaled.transpose(0, 2, 1) + np.eye(reduced.k)).transpose(1, 2, 0)

    within_df = len(reduced.projection.fixed) - int(reduced.present.sum())
    real = len(design.within) - (
        not reduced.projection.fixed.any()
    )  # a model with no fixed effects has one padded column
    values, vectors = np.linalg.eigh(np.asarray(design.within)[:real, :real])
    kept = np.flatnonzero(values > 1e-13)[::-1][:within_df]
    within_root = np.zeros((len(kept), len(design.within)))
    within_root[:, :real] = (vectors[:, kept] * np.sqrt(values[kept])).T
    mean = np.zeros(present.shape)
    if held:
        mean[:, : means[0].shape[1]] = np.einsum("abg,bg->ag", root[..., : means[0].shape[1]], means[0])
    sampler = MixedSampler(
        mean=mean,
        spread=spread * present[:, None],
        normal=normal,
        chi=(np.cumsum(chi_df > 0).reshape(chi_df.shape) * (chi_df > 0)).astype(np.int32),
        df=np.append(float(within_df - len(kept)), chi_df[chi_df > 0]),
        effect_means=tuple(means[1:]),
        effect_roots=tuple(roots[1:]),
        within_root=within_root,
    )
    return DrawnStatistics(design, key, sampler)


def _components(parameters: Parameters, refits: Refits, sigma: np.ndarray) -> tuple[np.ndarray, Any]:
    return parameters.components(parameters.snapped(refits.x), sigma), parameters.singular(refits.x).any(-1)


def _job(fit: MixedFit, source: Any, work: float, base: Any, unit: float, options: Options) -> Job:
    start = start_at(*first_point(fit), fit.nobs, options)

    def solve(design: Any, response: Any) -> tuple[Any, Any]:
        parameters, optimum = solve_mixed(design, response, fit._plan, fit._parameters, start.x, fit._uneven)
        return functools.partial(_components, parameters), optimum

    components = functools.partial(_components, fit._parameters)
    return iterative_job(fit, source, start, components, solve, work, options, base, unit, other_starts(fit, options))
