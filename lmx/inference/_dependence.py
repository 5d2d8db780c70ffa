"""The dependence that is left in a fit's residuals, by lag and by distance."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._errors import LmxError, check_count, check_positive, check_probability
from ..models.core._analysis_parts import Residuals
from ..models.core._columns import groups_of
from ..models.core._fit import Fit
from ..models.core._linear_part import linear
from ..models.core._part import part_of
from ..models.correlations._spatial import coordinates_of
from ..models.correlations._times import Times, times_within, whole_steps
from ..printing._results import NotedTable, noted


def _residuals_and_groups(fit: Fit, group: Any, function: str) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """The model's own positions come too, unless other groups are asked for."""
    part = part_of(fit, Residuals, function)
    own, positions = part.series()
    choices = groups_of(linear(fit).design, group), own, np.zeros(fit.nobs, int)
    return part.standardised(), next(codes for codes in choices if codes is not None), positions


def autocorrelation(
    fit: Fit, group: Any = None, time: Any = None, max_lag: int | None = None, level: float = 0.95
) -> NotedTable:
    """The autocorrelation of the normalised residuals within groups, as nlme's `ACF` gives it.

    Parameters
    ----------
    fit : Fit
        From `lm`, `lmer`, `gls` or `mmrm`.
    group : str, list of str or array, optional
        By default the groups of the fit's correlation, or else its innermost random ones.
    time : str or array, optional
        Whole numbers or a factor. By default those of the correlation, or else the order of the rows.
    max_lag : int, optional
        In steps of the times' common spacing; by default 10 log10 of the longest series.
    level : float
        That of the `bound`.

    Returns
    -------
    NotedTable
        By lag: the `autocorrelation`, its `pairs`, and the `bound` that it stays within if errors are independent.

    Examples
    --------
    >>> fit = lmx.lmer("follicles ~ sin(2 * pi * Time) + (1 | Mare)", lmx.datasets.load("Ovary"))
    >>> bool(lmx.autocorrelation(fit).autocorrelation[1] > 0.4)
    True
    """
    check_probability("level", level)
    residuals, groups, positions = _residuals_and_groups(fit, group, "autocorrelation")
    is_own = time is None and group is None and positions is not None and positions.ndim == 1
    if is_own and positions is not None and not np.any(positions % 1):
        times = Times(positions, None)
    else:
        times = times_within(linear(fit).design, groups, group, positions if is_own else time, "autocorrelation")
        if is_own:  # continuous times, of which only the order counts here
            times = Times(pd.Series(times.values).groupby(groups).rank().to_numpy(), None)
    steps = whole_steps(times, groups, "autocorrelation")
    spacing = np.gcd.reduce(steps)
    steps = steps // spacing
    most = int(10 * np.log10(steps.max() + 1)) if max_lag is None else check_count("max_lag", max_lag)
    lags, places = np.arange(min(most, steps.max()) + 1), pd.Index(groups * 2 * (steps.max() + 1) + steps)
    rows = []
    for lag in lags:
        later = places.get_indexer(places + lag)
        products = (residuals * residuals[later])[later >= 0]
        rows.append((products.mean() / np.mean(residuals**2) if len(products) else np.nan, len(products)))
    table = pd.DataFrame(rows, pd.Index(lags * spacing, name="lag"), ["autocorrelation", "pairs"])
    table["bound"] = special.ndtri((1 + level) / 2) / np.sqrt(table["pairs"].where(table["pairs"] > 0))
    return noted(table, "Autocorrelation of the normalised residuals")


def variogram(
    fit: Fit, coordinates: Any = None, group: Any = None, bins: int = 20, max_distance: float | None = None
) -> NotedTable:
    """Half the mean squared difference of the normalised residuals, by distance. It is 1 if they are independent.

    Parameters
    ----------
    fit : Fit
        From `lm`, `lmer`, `gls` or `mmrm`.
    coordinates : str or list of str, optional
        Columns of places, or one of times; by default those of the fit's correlation.
    group : str, list of str or array, optional
        Only rows of one group are paired. The default is as for `autocorrelation`.
    bins : int
        Distances are put into so many classes of equal width, unless there are no more distinct ones than that.
    max_distance : float, optional
        Pairs further apart are left out.

    Returns
    -------
    NotedTable
        For each class: its mean `distance`, the `semivariance` and its `pairs`.
    """
    residuals, groups, positions = _residuals_and_groups(fit, group, "variogram")
    places = positions if coordinates is None else coordinates_of(linear(fit).design, coordinates)
    if places is None:
        raise LmxError("variogram needs coordinates: the name of a column of times, or a list of those of places.")
    points = places.reshape(fit.nobs, -1)
    limit = np.inf if max_distance is None else check_positive("max_distance", max_distance)
    bins = check_count("bins", bins)
    distinct, farthest = np.zeros(0), 0.0
    for distances, _ in _pairs(groups, points, residuals, limit):
        distinct = np.union1d(distinct, np.float32(distances)) if len(distinct) <= bins else distinct
        farthest = max(farthest, distances.max(initial=0))
    if not farthest:
        raise LmxError("variogram found no two rows of one group at different places within max_distance.")
    edges = (distinct[1:] + distinct[:-1]) / 2 if len(distinct) <= bins else np.linspace(0, farthest, bins + 1)[1:-1]
    totals = np.zeros((3, len(edges) + 1))
    for distances, halves in _pairs(groups, points, residuals, limit):
        totals += [
            np.bincount(np.searchsorted(edges, distances), each, len(edges) + 1) for each in (distances, halves, None)
        ]
    distance, semivariance, pairs = totals[:, totals[2] > 0]
    table = pd.DataFrame(
        {"distance": distance / pairs, "semivariance": semivariance / pairs, "pairs": pairs.astype(int)}
    )
    return noted(table, "Variogram of the normalised residuals")


def _pairs(
    groups: np.ndarray, points: np.ndarray, residuals: np.ndarray, limit: float
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The distances and half the squared differences of all pairs within groups, at most n at a time."""
    order = np.argsort(groups, kind="stable")
    groups, points, residuals = groups[order], points[order], residuals[order]
    for shift in range(1, np.bincount(groups).max()):
        distances = np.linalg.norm(points[shift:] - points[:-shift], axis=1)
        is_paired = (groups[shift:] == groups[:-shift]) & (distances <= limit)
        yield distances[is_paired], (residuals[shift:] - residuals[:-shift])[is_paired] ** 2 / 2
