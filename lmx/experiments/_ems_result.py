"""What follows from a table of expected mean squares: tests, moment estimates and intervals."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import optimize, special

from .._errors import LmxError, check_probability, listing
from ..formula._design import Design
from ..inference._anova import COLUMNS
from ..models.core._distributions import f_p_value
from ..printing._render import Paragraph, Printable, Section
from ..printing._results import NotedTable, noted


@dataclass(frozen=True, repr=False, eq=False)
class ExpectedMeanSquares(Printable):
    """What `ems_anova` returns. `ems` has a row for each term and a column for each variance."""

    ems: pd.DataFrame
    restricted: bool
    _design: Design
    _fixed: list[str]
    _df: np.ndarray
    _mean_squares: np.ndarray

    @property
    def _inverse(self) -> np.ndarray:
        """From the mean squares of the random terms and the residual to the components."""
        return np.linalg.inv(self.ems.to_numpy()[len(self._fixed) :])

    @property
    def denominators(self) -> pd.DataFrame:
        """The mix of mean squares whose expectation is each term's own when that term has no effect."""
        null = self.ems.to_numpy() * (1 - np.eye(len(self.ems), len(self.ems.columns), k=-len(self._fixed)))
        return pd.DataFrame((null @ self._inverse).round(10) + 0.0, self.ems.index, self.ems.columns)[:-1]

    @property
    def table(self) -> NotedTable:
        """The tests. A mix of mean squares has Cochran and Satterthwaite's df."""
        random = slice(len(self._fixed), None)
        parts = self.denominators.to_numpy() * self._mean_squares[random]
        error = np.append(np.where(parts.sum(1) > 0, parts.sum(1), np.nan), np.nan)
        statistic = self._mean_squares / error
        den_df = error**2 / np.append(np.sum(parts**2 / self._df[random], axis=1), 1)
        columns = [
            self._df,
            self._df * self._mean_squares,
            self._mean_squares,
            statistic,
            den_df,
            f_p_value(statistic, self._df, den_df),
        ]
        lost = self.ems.index[:-1][np.isnan(error[:-1])]
        notes = [f"NaN: the denominator of {listing(lost)} is not positive. lmer can test it."] if len(lost) else []
        if np.any(self.ems.to_numpy() % 1):
            notes.append("The data are unbalanced: sums of squares are sequential, and the tests approximate.")
        model = "restricted" if self.restricted else "unrestricted"
        return noted(
            pd.DataFrame(np.transpose(columns), self.ems.index, COLUMNS), f"Analysis of variance ({model} model)", notes
        )

    @property
    def components(self) -> pd.Series:
        """The moment estimates of the variances. They can be negative."""
        return pd.Series(self._inverse @ self._mean_squares[len(self._fixed) :], self.ems.columns, name="variance")

    @property
    def negative(self) -> list[str]:
        """The components whose estimates are negative."""
        return list(self.ems.columns[self.components < 0])

    def confint(self, level: float = 0.95) -> pd.DataFrame:
        """Give intervals for the variances: exact for the residual, else by the modified large-sample method.

        Parameters
        ----------
        level : float
            The confidence level.

        Returns
        -------
        DataFrame
            A row for each variance, with its limits cut at zero.
        """
        check_probability("level", level)
        tail, df = (1 - level) / 2, self._df[len(self._fixed) :]
        parts = self._inverse * self._mean_squares[len(self._fixed) :]
        plus, minus = np.maximum(parts, 0), np.maximum(-parts, 0)
        shrink, stretch = 1 - df / special.chdtri(df, tail), df / special.chdtri(df, 1 - tail) - 1
        limits = {}
        for name, sign, up, down in (("lower", -1, shrink, stretch), ("upper", 1, stretch, shrink)):
            f = special.fdtri(df[:, None], df, 0.5 - sign * (0.5 - tail))
            between = ((f - 1) ** 2 - (up[:, None] * f) ** 2 - down**2) / f
            variance = plus**2 @ up**2 + minus**2 @ down**2 + np.einsum("ci,ij,cj->c", plus, between, minus)
            limits[name] = np.maximum(parts.sum(1) + sign * np.sqrt(np.maximum(variance, 0)), 0)
        return pd.DataFrame(limits, self.ems.columns)

    def icc(self, level: float = 0.95) -> pd.Series:
        """Give the intraclass correlation of a one-way layout, with Wald's exact interval, for unequal groups too.

        Parameters
        ----------
        level : float
            The confidence level.

        Returns
        -------
        Series
            The estimate and its limits.

        Raises
        ------
        LmxError
            If the model is not y ~ 1 + (1 | group).
        """
        check_probability("level", level)
        design = self._design
        if (
            self._fixed
            or self.ems.shape[1] != 2
            or not design.formula.fixed.intercept
            or design.groupings[0].names != ["Intercept"]
        ):
            raise LmxError("The exact interval for the ICC is for the one-way model, y ~ 1 + (1 | group).")
        sizes = np.bincount(codes := design.groupings[0].codes)
        means = np.bincount(codes, design.y - design.offset) / sizes

        def pivot(icc: float, target: float) -> float:
            weights = sizes * (1 - icc) / (1 + (sizes - 1) * icc)
            between = weights @ (means - weights @ means / weights.sum()) ** 2 / self._df[0]
            return between - target * self._mean_squares[1]

        bounds, limits = (-(1 - 1e-12) / (sizes.max() - 1), 1 - 1e-15), []
        for target in special.fdtri(*self._df, np.array([1 + level, 1 - level]) / 2):
            signs = [pivot(bound, target) > 0 for bound in bounds]
            limits.append(
                optimize.brentq(pivot, *bounds, args=(target,)) if signs[0] != signs[1] else bounds[int(signs[0])]
            )
        return pd.Series(
            [self.components.iloc[0] / self.components.sum(), *limits], ["estimate", "lower", "upper"], name="icc"
        )

    def _parts(self) -> list[Paragraph]:
        def written(row: pd.Series, term: str = "{}") -> str:
            terms = []
            for name, weight in row[row != 0].items():
                factor = "" if abs(weight) == 1 else f"{abs(weight):.4g} "
                terms.append(f"{'-' if weight < 0 else '+'} {factor}{term.format(name)}")
            return " ".join(terms).removeprefix("+ ")

        expected = [
            written(row[::-1], "Var({})") + (f" + Q({name})" if position < len(self._fixed) else "")
            for position, (name, row) in enumerate(self.ems.iterrows())
        ]
        against = [*(written(row) for _, row in self.denominators.iterrows()), ""]
        negative = f"Negative estimate for {listing(self.negative)}: the variance is probably near zero."
        return [
            f"Formula: {self._design.text}",
            self._design.size_text(),
            *self.table._parts(),
            Section(
                "Expected mean squares",
                pd.DataFrame({"expectation": expected, "tested against": against}, self.ems.index),
            ),
            Section("Variance components, with 95% intervals", pd.concat([self.components, self.confint()], axis=1)),
            *([negative] if self.negative else []),
        ]
