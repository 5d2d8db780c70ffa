"""Weights estimated from a linear model's own residuals."""

from dataclasses import replace

import numpy as np

from .._errors import LmxError, check_choice, check_count, listing, warn
from ._basis import regress
from ._fit import require_fit
from ._lm import LinearFit, fit_linear

_MOST_ITERATIONS = 200


def reweight(fit: LinearFit, on: str | None = None, method: str = "absolute", iterations: int | None = 1) -> LinearFit:
    """Refit with weights from a regression of the "absolute" or "squared" residuals.

    That regression is `on` a right-hand side such as "x + z", or by default on the fitted values.
    `iterations=None` repeats until the weights settle. The result's tests treat the weights as known.

    >>> fit = lmx.reweight(lmx.lm("dist ~ speed", lmx.datasets.load("cars")), on="speed")
    >>> bool(fit.weights.iloc[0] > fit.weights.iloc[-1])
    True
    """
    require_fit(fit, "reweight", LinearFit)
    check_choice("method", method, ("absolute", "squared"))
    power, ones = 1 if method == "absolute" else 2, np.ones(fit.nobs)
    columns = None if on is None else fit._design.further_columns(on)
    for _ in range(_MOST_ITERATIONS if iterations is None else check_count("iterations", iterations)):
        x, sizes = (
            np.column_stack([ones, fit.fitted if columns is None else columns]),
            np.abs(fit._residuals()) ** power,
        )
        expected = sizes - regress(x, sizes, ones, intercept=True).residuals
        if np.any(expected <= 0):
            raise LmxError(
                f"The regression of the {method} residuals is not positive at row "
                f"{listing(fit._design.index[expected <= 0], 5)}, "
                "so it gives no weight there. Try the other method, other terms, or gls with VarPower."
            )
        before, fit = (
            fit._design.weights,
            fit_linear(replace(fit._design, weights=expected ** (-2 / power), weighted=True), fit.cov),
        )
        if np.allclose(before, fit._design.weights, rtol=1e-9, atol=0):
            return fit
    if iterations is None:
        warn(f"The weights had not settled after {_MOST_ITERATIONS} iterations.")
    return fit
