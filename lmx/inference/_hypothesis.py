"""Linear hypotheses, estimability and confidence ellipsoids."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._errors import LmxError, listing
from ..formula._labels import in_order_of
from ..models.core._distributions import f_p_value, f_quantile, t_table
from ..models.core._fit import Fit
from ..models.core._linear_part import Linear, linear
from ..models.core._part import part_of
from ..models.core._uncertainty import Uncertainty
from ..printing._render import Paragraph, Printable, Section, number
from ..printing._results import TestResult
from ._linear_text import Restrictions, as_rows
from ._spans import echelon, independent_rows


@dataclass(frozen=True, repr=False, eq=False)
class HypothesisTest(TestResult):
    """A joint F test, or χ² where the dispersion is known.

    `table` tests each row alone; `scale` is Kenward and Roger's factor on F, else 1.
    """

    table: pd.DataFrame = field(kw_only=True)
    scale: float = field(kw_only=True)


def wald(uncertainty: Uncertainty, rows: np.ndarray, departures: np.ndarray) -> tuple[float, float, float]:
    """F, its denominator df and the scale in it, for independent functions of the effects."""
    q, r = np.linalg.qr(rows.T)
    covariance, rotated = q.T @ uncertainty.matrix @ q, np.linalg.solve(r.T, departures)
    if not np.all(np.diag(covariance) > 0) or np.linalg.cond(covariance) > 1e15:
        return np.nan, float(uncertainty.df(rows)[0]), 1.0
    scale, den_df = uncertainty.joint(rows)
    return float(scale * rotated @ np.linalg.solve(covariance, rotated) / len(rows)), den_df, scale


def mean_square(fit: Fit, uncertainty: Uncertainty, rows: np.ndarray, departures: np.ndarray) -> float:
    """σ² times F. A robust covariance changes the test, but not what the functions explain."""
    return wald(uncertainty.classical, rows, departures)[0] * fit.sigma**2


def _estimable_rows(fit: Fit, given: Any) -> tuple[Restrictions, np.ndarray, list[int]]:
    """The rows, their coordinates, and which of them are independent."""
    rows = as_rows(given, linear(fit).design.fixed.names)
    if not (possible := linear(fit).basis.estimable(rows.matrix)).all():
        raise LmxError(
            f"{listing(repr(name) for name, ok in zip(rows.labels, possible, strict=True) if not ok)} is not "
            "estimable, "
            f"as the fit aliases {listing(fit.aliased)}. estimable_functions(fit) lists what is."
        )
    kept = independent_rows(rows.matrix / linear(fit).basis.scales)
    if not kept:
        raise LmxError("C is all zeros, so it says nothing about the coefficients.")
    return rows, linear(fit).basis.coordinates(rows.matrix), kept


def _null_values(fit: Fit, rows: Restrictions, kept: list[int], rhs: Any) -> np.ndarray:
    rhs = in_order_of(rhs, rows.labels, "rhs")
    try:
        null = rows.constants + np.broadcast_to(np.ravel(np.array(rhs, float)), len(rows.matrix))
    except (TypeError, ValueError):
        raise LmxError(f"rhs must be one number, or one for each of the {len(rows.matrix)} rows of C.") from None
    scaled = rows.matrix / linear(fit).basis.scales
    lengths = np.linalg.norm(scaled[kept], axis=1)
    implied = np.linalg.lstsq(scaled[kept].T / lengths, scaled.T)[0].T @ (null[kept] / lengths)
    if not np.allclose(implied, null, rtol=1e-7, atol=1e-9 * np.abs(null).max()):
        raise LmxError("The rows of the hypothesis contradict each other: no coefficients satisfy them all. Check rhs.")
    return null


def independent_hypothesis(fit: Fit, given: Any, rhs: Any) -> tuple[np.ndarray, np.ndarray]:
    """Independent functions of the effects that say the same, and how far the fit is from satisfying them."""
    rows, coordinates, kept = _estimable_rows(fit, given)
    return coordinates[kept], (rows.matrix @ linear(fit).coef - _null_values(fit, rows, kept, rhs))[kept]


def hypothesis(fit: Fit, C: Any, rhs: Any = 0, ddf: str = "satterthwaite", level: float = 0.95) -> HypothesisTest:
    """Test Cβ = rhs, jointly and row by row. Redundant rows are allowed.

    Parameters
    ----------
    fit : Fit
        Of any kind.
    C : str, matrix, dict or DataFrame
        Text such as "x1 = x2, 2 * x3 = 1"; rows with a column for each coefficient, aliased ones included; or rows
        labelled by the coefficients' names.
    rhs : float or array
        One value, or one for each row of `C`.
    ddf : {"satterthwaite", "kenward-roger", "asymptotic"}
        How the df of a mixed or `gls` model are found. The second needs a fit by REML. The last gives z and χ² tests.
    level : float
        Of each row's interval.

    Returns
    -------
    HypothesisTest
        The joint test, with the single ones in its `table`.

    Raises
    ------
    LmxError
        If a row is not estimable, or the rows contradict each other.

    Examples
    --------
    >>> fit = lmx.lm("log(Volume) ~ log(Girth) + log(Height)", lmx.datasets.load("trees"))
    >>> lmx.hypothesis(fit, "log(Girth) = 2, log(Height) = 1")
    Linear hypothesis: F(2, 28) = 0.1678, p = 0.846
    """
    part_of(fit, Linear, "hypothesis")
    uncertainty, (rows, coordinates, kept) = linear(fit).uncertainty_by(ddf), _estimable_rows(fit, C)
    null = _null_values(fit, rows, kept, rhs)
    estimate = rows.matrix @ linear(fit).coef
    statistic, den_df, scale = wald(uncertainty, coordinates[kept], (estimate - null)[kept])
    table = t_table(
        estimate, np.sqrt(uncertainty.variance(coordinates)), uncertainty.df(coordinates), level, rows.labels, null
    )
    p = float(f_p_value(statistic, len(kept), den_df))
    note = uncertainty.df_name * (uncertainty is not linear(fit).uncertainty)
    if np.isinf(den_df):
        chi_square = statistic * len(kept)
        return HypothesisTest("Linear hypothesis", "χ²", chi_square, len(kept), None, p, note, table=table, scale=scale)
    return HypothesisTest("Linear hypothesis", "F", statistic, len(kept), den_df, p, note, table=table, scale=scale)


def estimable(fit: Fit, C: Any) -> pd.Series:
    """Say which functions of the coefficients the data determine.

    Parameters
    ----------
    fit : Fit
        Of any kind.
    C : str, matrix, dict or DataFrame
        Text such as "x1 = x2, 2 * x3 = 1"; rows with a column for each coefficient, aliased ones included; or rows
        labelled by the coefficients' names.

    Returns
    -------
    Series
        True or False for each row of `C`.
    """
    part_of(fit, Linear, "estimable")
    rows = as_rows(C, linear(fit).design.fixed.names)
    return pd.Series(linear(fit).basis.estimable(rows.matrix), name="estimable")


def estimable_functions(fit: Fit) -> pd.DataFrame:
    """Show what each reported coefficient estimates, when some columns are aliased.

    Parameters
    ----------
    fit : Fit
        Of any kind.

    Returns
    -------
    DataFrame
        A basis of the estimable functions, one in each row.
    """
    part_of(fit, Linear, "estimable_functions")
    return pd.DataFrame(echelon(linear(fit).basis.r, linear(fit).basis.scales), fit.coef.dropna().index, fit.coef.index)


@dataclass(frozen=True, repr=False, eq=False)
class Ellipsoid(Printable):
    """The points θ with (θ − center)' shape⁻¹ (θ − center) ≤ radius²."""

    center: pd.Series
    shape: pd.DataFrame
    radius: float
    level: float

    def contains(self, point: Any) -> bool:
        """Say whether the joint test would accept some values.

        Parameters
        ----------
        point : array, dict or Series
            A value for each dimension. Labels are matched.

        Returns
        -------
        bool
            True inside the region.
        """
        point = in_order_of(point, list(self.center.index), "The point")
        if np.shape(point) != self.center.shape:
            raise LmxError(f"The point needs {len(self.center)} values: {listing(self.center.index)}.")
        apart = np.asarray(point, float) - self.center.to_numpy()
        return bool(apart @ np.linalg.solve(self.shape, apart) <= self.radius**2)

    @property
    def axes(self) -> pd.DataFrame:
        """The semi-axes, one in each row, longest first."""
        values, vectors = np.linalg.eigh(self.shape)
        return pd.DataFrame((vectors * np.sqrt(values) * self.radius).T[::-1], columns=self.center.index)

    def boundary(self, points: int = 200) -> pd.DataFrame:
        """Trace the outline of a region in two dimensions.

        Parameters
        ----------
        points : int
            How many.

        Returns
        -------
        DataFrame
            A row for each point.

        Raises
        ------
        LmxError
            If the region has another count of dimensions.
        """
        if len(self.center) != 2:
            raise LmxError(f"boundary needs a region in two dimensions, not {len(self.center)}.")
        angles = np.linspace(0, 2 * np.pi, points)
        return np.column_stack([np.cos(angles), np.sin(angles)]) @ self.axes + self.center

    def _parts(self) -> list[Paragraph]:
        reach = self.radius * np.sqrt(np.diag(self.shape))
        table = pd.DataFrame({"center": self.center, "lower": self.center - reach, "upper": self.center + reach})
        return [
            Section(
                f"{100 * self.level:g}% confidence ellipsoid of radius {number(self.radius)}, and its shadows", table
            )
        ]


def confidence_ellipsoid(fit: Fit, C: Any, level: float = 0.95, ddf: str = "satterthwaite") -> Ellipsoid:
    """Find the joint confidence region of Cβ.

    Parameters
    ----------
    fit : Fit
        Of any kind.
    C : str, matrix, dict or list of str
        As for `hypothesis`. A list of names picks coefficients.
    level : float
        The confidence level.
    ddf : {"satterthwaite", "kenward-roger", "asymptotic"}
        How the df of a mixed or `gls` model are found. The second needs a fit by REML. The last gives z and χ² tests.

    Returns
    -------
    Ellipsoid
        The values that the joint test would accept.

    Raises
    ------
    LmxError
        If a row is not estimable, or depends on the others.
    """
    part_of(fit, Linear, "confidence_ellipsoid")
    uncertainty, (rows, coordinates, kept) = linear(fit).uncertainty_by(ddf), _estimable_rows(fit, C)
    if len(kept) < len(coordinates):
        raise LmxError("The rows of C depend on each other, so the ellipsoid would be flat. Remove the redundant ones.")
    scale, den_df = uncertainty.joint(coordinates)
    radius = np.sqrt(len(kept) * f_quantile(level, len(kept), den_df) / scale)
    shape = pd.DataFrame(coordinates @ uncertainty.matrix @ coordinates.T, rows.labels, rows.labels)
    return Ellipsoid(
        pd.Series(rows.matrix @ linear(fit).coef - rows.constants, rows.labels), shape, float(radius), level
    )
