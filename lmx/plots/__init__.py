"""Figures, on matplotlib. Each takes `ax=` and returns the axes it drew on: an array of them, for panels."""

import importlib.util

if importlib.util.find_spec("matplotlib") is None:
    raise ImportError("lmx.plots needs matplotlib: pip install matplotlib")

from ._checks import added_variable, influence, partial_residuals, quantile_residuals, residuals
from ._coefficients import coefficients
from ._dependence import autocorrelation, variogram
from ._effects import caterpillar, fitted_curve, interaction, means, pairs, shrinkage
from ._planning import layout, power
from ._tuning import cross_validation, path, scree, subsets
from ._uncertainty import bootstrap, boxcox, profile

__all__ = [
    "added_variable",
    "autocorrelation",
    "bootstrap",
    "boxcox",
    "caterpillar",
    "coefficients",
    "cross_validation",
    "fitted_curve",
    "influence",
    "interaction",
    "layout",
    "means",
    "pairs",
    "partial_residuals",
    "path",
    "power",
    "profile",
    "quantile_residuals",
    "residuals",
    "scree",
    "shrinkage",
    "subsets",
    "variogram",
]
