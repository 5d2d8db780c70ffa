"""Slopes of a formula's columns, which are functions of the host's and so beyond autodiff."""

from collections.abc import Callable

import numpy as np

from .._errors import LmxError

_FIRST_STEP = 2.0**-14  # of the covariate's range
_SHRINKAGE = 16
_MOST_STEPS = 10
_SETTLED = 1e-9
_ACCEPTABLE = 1e-4


def derivative(function: Callable[[float], np.ndarray], span: float, name: str) -> np.ndarray:
    """The derivative at zero of a function of a shift in the covariate `name`, whose values cover `span`.

    No one step suits both log(x) near zero and x far from it. So central differences are taken at
    ever smaller steps, and each entry keeps the one whose error, with its rounding, is least.
    """
    step = 2.0 ** np.floor(np.log2(_FIRST_STEP * (span or 1)))
    values = function(0.0)
    best, least_error = np.zeros_like(values), np.full_like(values, np.inf)
    previous = np.full_like(values, np.inf)
    for _ in range(_MOST_STEPS):
        try:
            slope = (function(step) - function(-step)) / (2 * step)
        except LmxError:  # the step left the domain of a transformation
            step /= _SHRINKAGE
            continue
        error = np.abs(slope - previous) / _SHRINKAGE**2 + np.finfo(float).eps * np.abs(values) / step * (slope != 0)
        best = np.where(error < least_error, slope, best)
        least_error = np.minimum(error, least_error)
        size = np.abs(best) + np.abs(values) / (span or 1)
        if np.all(least_error <= _SETTLED * size):
            break
        previous, step = slope, step / _SHRINKAGE
    else:
        if not np.all(least_error <= _ACCEPTABLE * (np.abs(best) + np.abs(values) / (span or 1))):
            raise LmxError(f"The model has no slope along '{name}' at this value. Choose another with at=.")
    return best
