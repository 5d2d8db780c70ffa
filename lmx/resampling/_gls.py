"""Refit a `gls` model to many responses."""

from typing import Any

import numpy as np

from ..kernels._gls import GlsRows
from ..kernels._replicates import Refits
from ..models.gls._gls import GlsFit, solve_gls
from ._engine import Job, Options
from ._iterative import iterative_job, start_at


def gls_on_rows(fit: GlsFit, rows: Any, options: Options, base: Any = 0.0) -> Job:
    """Refit to weighted responses, from which the effects `base` have been taken out."""
    errors, optimum, design = fit._errors, fit._optimum, fit._kernel_design()
    trusted = fit.converged and not optimum.flat
    x = optimum.x if trusted else np.append(errors.correlation.start, np.zeros(len(optimum.x) - 1))
    start = start_at(x, optimum.inverse_hessian if trusted else errors.rough_inverse_hessian(), fit.nobs, options)

    def components(refits: Refits, sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return errors.values(refits.x), np.zeros(len(sigma), bool)

    def solve(design: Any, y: np.ndarray) -> tuple[Any, Any]:
        return components, solve_gls(errors, design, y, x)

    return iterative_job(fit, GlsRows(design, rows), start, components, solve, 3.0 * design.fixed.size, options, base)
