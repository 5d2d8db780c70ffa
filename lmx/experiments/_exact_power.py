"""Exact power and sample size, from the noncentral t and F."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from .._errors import LmxError, check_choice, check_count, check_positive, check_probability
from ..models.core._distributions import f_critical
from ..models.linear._lm import refuse_random_terms
from ..printing._render import Paragraph, Printable, number
from ._scenario import scenario

_SMALL_POWER = 1e-4  # below this, one less the chance of missing has lost digits


@dataclass(frozen=True, repr=False)
class Power(Printable):
    """An exact power. `n` is the size it holds for, in the `unit` named.

    For F, the noncentrality is λ = SSH / σ², with SSH computed from the true means: R's `ncp`, and twice
    the λ of texts that halve it. For t it is δ, with δ² = λ.
    """

    power: float
    n: int | None
    unit: str
    df: float | None  # None for t
    den_df: float
    noncentrality: float
    alpha: float

    def _parts(self) -> list[Paragraph]:
        test = f"t({number(self.den_df)})" if self.df is None else f"F({number(self.df)}, {number(self.den_df)})"
        size, symbol = f" with {self.n:,} {self.unit}" if self.n else "", "δ" if self.df is None else "λ = SSH/σ²"
        return [
            f"Power {self.power:.4f}{size}: {test} at level {self.alpha:g}, noncentrality {symbol} = "
            f"{number(self.noncentrality)}"
        ]


def _sized(at: Callable[[int], Power], n: Any, power: float | None, least: int, argument: str = "n") -> Power:
    """The power at `n`, or the smallest size that reaches `power`."""
    if (n is None) == (power is None):
        raise LmxError(f"Give either {argument} (to get the power) or power (to get the size).")
    if power is None:
        return at(check_count(argument, n, least))
    check_probability("power", power)
    low, high = least - 1, least
    while not at(high).power >= power:
        if high > 1e10:
            raise LmxError(f"No size reaches a power of {power:g}: the effect is zero, or against the alternative.")
        low, high = high, 2 * high
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if at(middle).power >= power else (middle, high)
    return at(high)


def f_test(df: float, den_df: float, noncentrality: float, alpha: float = 0.05) -> Power:
    """Find the exact power of any F test.

    Parameters
    ----------
    df, den_df : float
        Of its numerator and its denominator.
    noncentrality : float
        λ = SSH / σ², as in R.
    alpha : float
        The test's level.

    Returns
    -------
    Power
        With no size.
    """
    check_probability("alpha", alpha)
    check_positive("df", df)
    check_positive("den_df", den_df)
    if not isinstance(noncentrality, numbers.Real) or not 0 <= float(noncentrality) < np.inf:
        raise LmxError(f"noncentrality must be a number that is not negative, not {noncentrality!r}.")
    critical = f_critical(alpha, df, den_df)
    # SciPy gives NaN where the chance of missing the effect underflows.
    power = 1 - np.nan_to_num(special.ncfdtr(df, den_df, noncentrality, critical))
    if power < _SMALL_POWER:
        from scipy import stats

        power = stats.ncf.sf(critical, df, den_df, noncentrality) if noncentrality else alpha
    return Power(float(power), None, "", df, den_df, float(noncentrality), alpha)


def t_test(
    difference: float,
    sd: float = 1.0,
    n: int | None = None,
    power: float | None = None,
    alpha: float = 0.05,
    kind: str = "two-sample",
    alternative: str = "two-sided",
) -> Power:
    """Find the exact power of a t test, or the size that reaches a power.

    Parameters
    ----------
    difference : float
        Of the true means.
    sd : float
        Within groups; for "paired", that of the differences.
    n : int, optional
        The size of each group. Give this or `power`.
    power : float, optional
        The power to reach.
    alpha : float
        The test's level.
    kind : str
        "two-sample", "one-sample" or "paired". The test.
    alternative : str
        "two-sided", "greater" or "less". Its side.

    Returns
    -------
    Power
        With both the power and the size.

    Raises
    ------
    LmxError
        If both or neither of `n` and `power` are given, or no size reaches the power.

    Examples
    --------
    >>> lmx.power.t_test(difference=1, sd=1, power=0.9).n
    23
    """
    check_choice("kind", kind, ("two-sample", "one-sample", "paired"))
    check_choice("alternative", alternative, ("two-sided", "greater", "less"))
    check_probability("alpha", alpha)
    if not isinstance(difference, numbers.Real) or not np.isfinite(float(difference)):
        raise LmxError(f"difference must be a finite number, not {difference!r}.")
    groups, effect = 2 if kind == "two-sample" else 1, float(difference) / check_positive("sd", sd)

    def at(size: int) -> Power:
        df, delta = groups * (size - 1), effect * np.sqrt(size / groups)
        if alternative == "two-sided":
            chance = f_test(1, df, delta**2, alpha).power
        else:
            toward = delta if alternative == "greater" else -delta
            chance = float(np.nan_to_num(special.nctdtr(df, -toward, special.stdtrit(df, alpha)), nan=toward > 0))
        return Power(
            chance,
            size,
            {"two-sample": "in each group", "paired": "pairs"}.get(kind, "observations"),
            None,
            df,
            float(delta),
            alpha,
        )

    return _sized(at, n, power, 2)


def anova(means: Any, sd: float = 1.0, n: int | None = None, power: float | None = None, alpha: float = 0.05) -> Power:
    """Find the exact power of the one-way F test, or the size that reaches a power.

    Parameters
    ----------
    means : array
        Each group's true mean.
    sd : float
        Within groups.
    n : int, optional
        The size of each group. Give this or `power`.
    power : float, optional
        The power to reach.
    alpha : float
        The test's level.

    Returns
    -------
    Power
        With both the power and the size.

    Raises
    ------
    LmxError
        If both or neither of `n` and `power` are given, or no size reaches the power.
    """
    values = np.asarray(means)
    if values.ndim != 1 or len(values) < 2 or values.dtype.kind not in "fiu" or not np.isfinite(values).all():
        raise LmxError("means must be two or more finite numbers, one for each group.")
    groups, noncentrality = len(values), np.sum((values - values.mean()) ** 2) / check_positive("sd", sd) ** 2

    def at(size: int) -> Power:
        return replace(
            f_test(groups - 1, groups * (size - 1), size * noncentrality, alpha), n=size, unit="in each group"
        )

    return _sized(at, n, power, 2)


def linear(
    formula: str,
    design: Any,
    test: Any,
    coef: Any = None,
    sigma: float = 1.0,
    *,
    mean: Any = None,
    rhs: Any = 0,
    copies: int | None = None,
    power: float | None = None,
    alpha: float = 0.05,
    contrasts: Any = None,
) -> Power:
    """Find the exact power for a hypothesis of a linear model, or the size that reaches a power.

    Parameters
    ----------
    formula : str
        As for `lm`.
    design : table
        The planned rows, with no response yet.
    test : str, matrix or dict
        A term, for its type 3 test; or a C as for `lmx.hypothesis`.
    coef : dict or array, optional
        The true coefficients; those that a dict leaves out are zero.
    sigma : float
        The errors' standard deviation.
    mean : array, optional
        Each row's true mean, in place of `coef`.
    rhs : float or array
        The values of Cβ under the null.
    copies : int, optional
        Of the whole design: 1, unless `power` asks for the count.
    power : float, optional
        The power to reach.
    alpha : float
        The test's level.
    contrasts : str, matrix or dict, optional
        The coding of all factors, or of each by name: "treatment", "last", "sum", "weighted_sum", "helmert" or
        "poly".

    Returns
    -------
    Power
        With its size in copies.

    Raises
    ------
    LmxError
        If the design cannot test the hypothesis, or the model cannot produce `mean`.
    """
    truth = scenario(formula, design, test, coef, mean, rhs, contrasts)
    refuse_random_terms(truth.design, "Exact power")
    rows, rank = truth.design.n, truth.basis.rank
    each = float(truth.departures @ truth.departures) / check_positive("sigma", sigma) ** 2

    def at(count: int) -> Power:
        return replace(
            f_test(len(truth.rows), count * rows - rank, count * each, alpha), n=count, unit=f"× {rows:,} rows"
        )

    return _sized(at, 1 if copies is None and power is None else copies, power, rank // rows + 1, "copies")
