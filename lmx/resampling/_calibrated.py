"""Intervals that hold their level with few groups."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import Interrupted, LmxError, check_count, check_probability, listing, suggestion, warn
from ..inference._linear_text import as_rows
from ..inference._profile_curves import require_profile
from ..inference._tails import warn_if_few
from ..models.core._fit import Fit
from ..models.core._linear_part import linear
from ..models.core._profiling import ICC, Quantities
from ..printing._results import NotedTable
from ..runtime._batches import Options
from ..runtime._blocks import run_blocks
from ..runtime._devices import Devices
from ..runtime._seeds import random_key, resolve_seed
from ._inversion import Interval, Inversion

_ENDS = ["lower", "upper"]


class CalibratedIntervals(NotedTable):
    """What `bootstrap_confint` returns: a table of `estimate lower upper`.

    `errors` is a table of each end's Monte Carlo standard error. `replicates` counts those drawn, each of which was
    refitted twice, and `failed` those whose refit did. `seed` repeats the run.
    """

    _metadata = [*NotedTable._metadata, "errors", "replicates", "failed", "seed"]
    errors: pd.DataFrame
    replicates: int
    failed: int
    seed: int


def bootstrap_confint(
    fit: Fit,
    names: Any = None,
    level: float = 0.95,
    n: int = 2000,
    seed: int | None = None,
    *,
    progress: bool | None = None,
    devices: Devices = None,
) -> CalibratedIntervals:
    """Give intervals that hold their level even with few groups, by inverting a parametric bootstrap test.

    A value is kept if the likelihood ratio against it is usual among replicates of the best fit that has that
    value. With normal errors the likelihood is the restricted one, whichever the fit used.

    Parameters
    ----------
    fit : Fit
        Of any kind that has a likelihood.
    names : str, list of str or dict, optional
        Labels of `coef` or `varcomp`, "icc", or linear combinations of coefficients such as "Intercept + 9 * Days".
        A dict's keys label the rows. By default, all of `coef` and `varcomp`.
    level : float
        The confidence level.
    n : int
        The replicates of each test. An end takes about two tests.
    seed : int, optional
        Repeats the result.
    progress : bool, optional
        Whether to show a bar; by default, only in a long run.
    devices : list, int or "local", optional
        The JAX devices to share the work; by default all.

    Returns
    -------
    CalibratedIntervals
        A row for each name. An end is a boundary, or infinite, if no value on its side is rejected.

    Raises
    ------
    LmxError
        If a name is unknown, or the fit describes no distribution to draw from.
    Interrupted
        On Ctrl-C, with the finished rows.

    Examples
    --------
    >>> fit = lmx.lmer("Yield ~ 1 + (1 | Batch)", lmx.datasets.load("Dyestuff"))
    >>> lmx.bootstrap_confint(fit, "icc", seed=0).round(1).loc["icc"].tolist()
    [0.4, 0.1, 0.8]
    """
    model = require_profile(fit, "bootstrap_confint")
    check_probability("level", level)
    options, seed = Options(False, devices, count=check_count("n", n)), resolve_seed(seed)
    wanted = _wanted(fit, names)
    warn_if_few(options.count, level)
    quantities, positions = _quantities(fit, wanted)
    inversion = Inversion(model.for_tests(quantities), level, random_key(seed), options)
    others = [*linear(fit).estimates().iloc[len(fit.coef) :], getattr(fit, ICC, np.nan)]
    estimates = np.append(quantities.functions @ linear(fit).coef, others)[positions]
    found: list[Interval] = []

    def table() -> CalibratedIntervals:
        return _table(wanted[: len(found)], estimates[: len(found)], found, level, options.count, seed)

    try:
        for interval in run_blocks(
            lambda at, _: inversion.interval(positions[at]), len(wanted), 1, 0, progress, "rows"
        ):
            found.append(interval)
    except KeyboardInterrupt:
        raise Interrupted(len(found), len(wanted), "intervals", table() if found else None) from None
    return table()


class _Wanted(NamedTuple):
    """A function of the coefficients plus a constant; or else a position among the rows of `varcomp` and the ICC."""

    label: Any
    function: np.ndarray | None = None
    constant: float = 0.0
    component: int = 0


def _wanted(fit: Fit, names: Any) -> list[_Wanted]:
    basis, coefficients = linear(fit).basis, list(fit.coef.index)
    units = np.where(basis.kept[:, None], np.eye(len(coefficients)), np.nan)
    others = [*linear(fit).estimates().index[len(coefficients) :], ICC]
    known = [_Wanted(*pair) for pair in zip(coefficients, units, strict=True)]
    known += [_Wanted(name, component=position) for position, name in enumerate(others)]

    def named(name: Any) -> list[_Wanted]:
        if not isinstance(name, str):
            raise LmxError(f"names must hold labels, or combinations such as 'a - b', not {name!r}.")
        if name == ICC and name not in coefficients and not linear(fit).design.groupings:
            raise LmxError(f"'icc' needs a fit with random terms, not one from {fit.maker}.")
        if found := [each for each in known if each.label == name]:
            return found[:1]
        try:
            matrix, constants, labels = as_rows(name, coefficients, "names")
        except LmxError:
            if not (any(other in name for other in others[:-1]) or name.startswith(("sd(", "cor("))):
                raise
            hint = suggestion(name, others)
            raise LmxError(f"'{name}' is no parameter, and only coefficients can be combined. {hint}") from None
        if not matrix.any(1).all():
            raise LmxError(f"'{name}' says nothing about the coefficients.")
        matrix = np.where(basis.estimable(matrix)[:, None], matrix, np.nan)
        return list(map(_Wanted, [name] if len(labels) == 1 else labels, matrix, -constants))

    if names is None:
        return known[:-1]
    if isinstance(names, Mapping):
        return [
            each._replace(label=label if len(rows) == 1 else f"{label}: {each.label}")
            for label, rows in ((label, named(name)) for label, name in names.items())
            for each in rows
        ]
    if not len(listed := [names] if np.ndim(names) == 0 else list(names)):
        raise LmxError("names is empty. Leave it out for all parameters.")
    return [each for name in listed for each in named(name)]


def _quantities(fit: Fit, wanted: list[_Wanted]) -> tuple[Quantities, list[int]]:
    """They, and the position of each that is wanted."""
    linear_ones = [each for each in wanted if each.function is not None]
    matrix = np.reshape([each.function for each in linear_ones], (len(linear_ones), len(fit.coef)))
    counted, last = iter(range(len(matrix))), len(linear(fit).estimates()) - len(fit.coef)
    positions = [len(matrix) + each.component if each.function is None else next(counted) for each in wanted]
    functions = pd.DataFrame(matrix, [each.label for each in linear_ones])
    return Quantities(functions, len(matrix) + last in positions), positions


def _table(
    wanted: list[_Wanted], estimates: np.ndarray, found: list[Interval], level: float, n: int, seed: int
) -> CalibratedIntervals:
    labels, (lower, upper) = pd.Index([each.label for each in wanted]), np.array([each.ends for each in found]).T
    # The interval surrounds the restricted likelihood's estimate, which an ML fit's may miss by a little.
    values = np.column_stack([estimates, np.fmin(lower, estimates), np.fmax(upper, estimates)])
    values += np.array([each.constant for each in wanted])[:, None]
    table, tests = CalibratedIntervals(values, labels, ["estimate", *_ENDS]), [t for each in found for t in each.tests]
    errors = np.where(np.isnan(values[:, 1:]), np.nan, [each.errors for each in found])
    table.errors, table.seed = pd.DataFrame(errors, labels, _ENDS), seed
    table.replicates, table.failed = n * len(tests), sum(test.failed for test in tests)
    table.heading = f"{100 * level:g}% calibrated intervals, by inverting parametric bootstrap tests (seed {seed})"
    table.notes = tuple(_notes(table, sum(test.separated for test in tests)))
    if any(test.failed > n * (1 - level) / 10 for test in tests):
        warn(f"{table.failed:,} of {table.replicates:,} replicates failed, which makes the intervals too wide.")
    return table


def _notes(table: CalibratedIntervals, separated: int) -> list[str]:
    counts = f"{table.replicates:,} replicates, each refitted twice: {table.failed:,} failed"
    if table.failed:
        counts += " (counted in favour of the value tested)"
    notes = [f"{counts}, {separated:,} separated (kept)" if separated else counts]
    widths = (table["upper"] - table["lower"]).to_numpy()
    if (is_usual := np.isfinite(widths) & (widths > 0)).any():
        share = np.max(table.errors.to_numpy()[is_usual] / widths[is_usual, None])
        notes.append(f"The ends' Monte Carlo errors (.errors) are at most {share:.1%} of their intervals' widths.")
    if (is_open := np.isinf(table[_ENDS]).any(axis=1).to_numpy()).any():
        notes.append(f"An end is infinite, as no value on that side is rejected: {listing(table.index[is_open])}")
    if (is_lost := table["lower"].isna().to_numpy()).any():
        notes.append(f"NaN: not estimable: {listing(table.index[is_lost])}")
    return notes
