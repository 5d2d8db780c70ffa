"""The delta method: what the bootstrap of a statistic gives, to first order and without refits."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._errors import listing
from ..models.core._distributions import t_table
from ..models.core._fit import Fit
from ..models.core._linear_part import Linear
from ..models.core._part import part_of
from ..printing._results import NotedTable, noted
from ._statistic import Statistic


def delta_method(fit: Fit, statistic: Callable[[Any], Any], level: float = 0.95) -> NotedTable:
    """Give any function of a fit's estimates a standard error, by autodiff.

    Parameters
    ----------
    fit : Fit
        Its own covariance is used, and so a robust one if it has that.
    statistic : callable
        A JAX function of the coefficients and variance parameters, as for `bootstrap`. It returns a number, an
        array, or a dict of them.
    level : float
        The intervals' coverage.

    Returns
    -------
    NotedTable
        A row for each value: `estimate se df statistic p_value lower upper`. A function of the coefficients alone has
        the df of its linear approximation, and any other is taken as normal. One that depends on an estimate without
        a standard error, such as a variance of zero, gets NaN.

    Raises
    ------
    LmxError
        If JAX cannot trace `statistic`, or it asks for an unknown name.

    Examples
    --------
    >>> fit = lmx.lm("dist ~ speed", lmx.datasets.load("cars"))
    >>> table = lmx.delta_method(fit, lambda e: {"root": -e["Intercept"] / e["speed"]})
    >>> table.loc["root", ["estimate", "se"]].round(3).tolist()
    [4.47, 1.28]
    """
    part = part_of(fit, Linear, "delta_method")
    estimates, count = part.estimates(), len(part.coef)
    function = Statistic(statistic, list(estimates.index), count)
    values, slopes = function(estimates.to_frame().T).iloc[0], function.jacobian(estimates.to_numpy())
    root = part.estimates_root()
    is_unknown = np.isnan(root).any(1)
    if part.robust:
        is_unknown[count:] = True
    is_lost = (slopes[:, is_unknown] != 0).any(1)
    se = np.where(is_lost, np.nan, np.linalg.norm(slopes[:, ~is_unknown] @ root[~is_unknown], axis=1))
    on_effects = np.nan_to_num(slopes[:, :count]) @ part.basis.to_coef
    df = np.where(slopes[:, count:].any(1), np.inf, part.uncertainty.df(on_effects))
    se[np.isnan(part.uncertainty.variance(on_effects))] = np.nan
    notes = [f"NaN: there is no standard error for {listing(estimates.index[is_unknown])}."] if is_lost.any() else []
    table = t_table(values.to_numpy(), se, df, level, values.index)
    return noted(table, f"Delta method, with {100 * level:g}% intervals", notes)
