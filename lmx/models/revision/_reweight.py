"""Weights estimated from a linear model's own residuals."""

from dataclasses import replace

import numpy as np

from ..._errors import LmxError, check_choice, check_count, listing, warn
from ...formula._design import Design
from ..core._analysis_parts import SumsOfSquares
from ..core._basis import regress
from ..core._part import part_of
from ..linear._estimated_weights import EstimatedWeights
from ..linear._lm import LinearFit, LinearModel
from ..robust._robust import as_robust_as

_MOST_ITERATIONS = 200


def reweight(fit: LinearFit, on: str | None = None, method: str = "absolute", iterations: int | None = 1) -> LinearFit:
    """Refit a linear model with weights estimated from its residuals.

    Parameters
    ----------
    fit : LinearFit
        From `lm`.
    on : str, optional
        A right-hand side such as "x + z" to regress the residuals on; by default, the fitted values.
    method : {"absolute", "squared"}
        Whether that regression estimates the standard deviation or the variance.
    iterations : int or None
        How often to reweight. None repeats until the weights settle.

    Returns
    -------
    LinearFit
        Its tests treat the weights as known. Its prediction intervals estimate the weights of new rows.

    Raises
    ------
    LmxError
        If the regression is not positive in some row.

    Examples
    --------
    >>> fit = lmx.reweight(lmx.lm("dist ~ speed", lmx.datasets.load("cars")), on="speed")
    >>> bool(fit.weights.iloc[0] > fit.weights.iloc[-1])
    True
    """
    part_of(fit, SumsOfSquares, "reweight")
    check_choice("method", method, ("absolute", "squared"))
    power = 1 if method == "absolute" else 2
    columns = None if on is None else fit._design.further_design(on, "on")
    original = fit
    for _ in range(_MOST_ITERATIONS if iterations is None else check_count("iterations", iterations)):
        before = fit._design.weights
        fit = _reweighted(fit, columns, power, method)
        if np.allclose(before, fit._design.weights, rtol=1e-9, atol=0):
            return as_robust_as(fit, original)
    if iterations is None:
        warn(f"The weights had not settled after {_MOST_ITERATIONS} iterations.")
    return as_robust_as(fit, original)


def _reweighted(fit: LinearFit, columns: Design | None, power: int, method: str) -> LinearFit:
    design, ones = fit._design, np.ones(fit.nobs)
    sizes = np.abs(fit._residuals()) ** power
    regression = regress(np.column_stack([ones, fit.fitted if columns is None else columns.x]), sizes, ones, True)
    expected = sizes - regression.residuals
    if np.any(expected <= 0):
        raise LmxError(
            f"The regression of the {method} residuals is not positive at row "
            f"{listing(design.index[expected <= 0], 5)}, so it gives no weight there. "
            "Try the other method, other terms, or gls with VarPower."
        )
    constant, slopes = regression.coef[0], regression.coef[1:]
    if columns is None:
        weights_of = EstimatedWeights(
            replace(design, weights_of=None), constant, slopes[0] * fit._coef, slopes[0], power
        )
    else:
        weights_of = EstimatedWeights(columns, constant, slopes, 0.0, power)
    return LinearModel(
        replace(design, weights=expected ** (-2 / power), weighted=True, weights_of=weights_of), fit.cov
    ).fit()
