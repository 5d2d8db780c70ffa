"""Estimated marginal means, and what can be asked of them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from .._errors import LmxError, check_count, check_flag, listing
from ..formula._labels import in_order_of
from ..formula._structure import empty_cells
from ..models.core._distributions import f_p_value, t_table
from ..models.core._fit import Fit
from ..models.core._interface import optional_part, part_of
from ..models.core._linear_part import linear
from ..models.core._uncertainty import Asymptotic, Uncertainty
from ..models.families._part import Generalised
from ..printing._render import Paragraph, Printable
from ..printing._results import NotedTable, noted
from ..runtime._sizes import block_diagonal
from . import _families
from ._adjust import ContrastFamily, Multiplicity
from ._anova import COLUMNS, without_squares
from ._hypothesis import mean_square, wald
from ._letters import compact_letters
from ._linear_text import as_rows
from ._link_scale import LinkScale
from ._log_scale import LogScale
from ._response_scale import ResponseScale, response_scale, transformation_note
from ._spans import independent_rows, orthonormal
from ._studentised import StudentisedDraws
from ._tails import drawn_p_values

_Weights = Callable[[pd.DataFrame], pd.DataFrame]


@dataclass(frozen=True, repr=False, eq=False)
class Means(Printable):
    """What `emmeans` and `emtrends` return. Contrasts, and their adjustments, are within each level of `by`."""

    factors: tuple[str, ...]
    by: tuple[str, ...]
    level: float
    _fit: Fit
    _uncertainty: Uncertainty
    _cells: pd.DataFrame  # the labels of each mean
    _rows: np.ndarray  # its function of the coefficients, then its offset
    _heading: str
    _notes: tuple[str, ...]
    _log: LogScale | LinkScale | ResponseScale | None = None
    _draws: StudentisedDraws | None = None
    _is_one_family: bool = False  # whether an adjustment spans the levels of `by`

    @property
    def table(self) -> NotedTable:
        """The means, with their tests against zero and their intervals; NaN where not estimable."""
        return self.intervals("none")

    def intervals(self, adjust: str = "bonferroni", *, alternative: str = "two-sided") -> NotedTable:
        """Give the means with intervals that hold simultaneously.

        Parameters
        ----------
        adjust : str
            "none", "bonferroni", "holm", "sidak", "fdr", "dunnett", "tukey", "scheffe" or "max-t".
        alternative : str
            "two-sided", "greater" or "less". The side of the tests and intervals.

        Returns
        -------
        NotedTable
            A row for each mean.
        """
        table = self._tabulate(lambda cells: pd.DataFrame(np.eye(len(cells))), Multiplicity(adjust, alternative), False)
        table.index = _index(self._cells)
        return table

    def pairs(self, adjust: str = "tukey", *, alternative: str = "two-sided", reverse: bool = False) -> NotedTable:
        """Compare each level with each later one.

        Parameters
        ----------
        adjust : str
            "none", "bonferroni", "holm", "sidak", "fdr", "dunnett", "tukey", "scheffe" or "max-t".
        alternative : str
            "two-sided", "greater" or "less". The side of the tests and intervals.
        reverse : bool
            Whether each is the later level minus the earlier.

        Returns
        -------
        NotedTable
            The differences; ratios or odds ratios after `back_transform`.
        """
        if not check_flag("reverse", reverse):
            return self.contrast("pairwise", adjust, alternative=alternative)
        multiplicity = Multiplicity(adjust, alternative)
        return self._tabulate(lambda cells: _families.later_less_earlier(_labels(cells), self._joint), multiplicity)

    def letters(self, adjust: str = "tukey") -> NotedTable:
        """Mark the means with letters, so that two share one just where their pair's test does not reject.

        Parameters
        ----------
        adjust : str
            As for `pairs`. The tests are at 1 − `level`.

        Returns
        -------
        NotedTable
            The `table`, with a column `letters`. Within each level of `by`, the lowest mean has "a".

        Raises
        ------
        LmxError
            If two means are estimable and their difference has no test.
        """
        table, pairs = self.table, replace(self, _log=None).pairs(adjust)
        estimates, letters = table["estimate"].to_numpy(), np.full(len(table), "", object)
        p_values = iter(pairs["p_value"])
        for _, cells, _ in self._groups():
            own, tests = estimates[cells.index], {pair: next(p_values) for pair in combinations(range(len(cells)), 2)}
            if any(np.isnan(p) and not np.isnan(own[list(pair)]).any() for pair, p in tests.items()):
                raise LmxError("Some pairs have no test, so letters cannot show which differ. See pairs().")
            letters[cells.index] = compact_letters(own, [pair for pair, p in tests.items() if p < 1 - self.level])
        method = self._multiplicity(Multiplicity(adjust)).description(self._draws is not None)
        note = f"Means that share a letter are not shown to differ at the {100 - 100 * self.level:.3g}% level"
        note += f" ({method}{self._scope})."
        if self.by:
            note += f" Compare letters only within a level of {':'.join(self.by)}."
        return noted(table.assign(letters=letters), table.heading, [*table.notes, note])

    def across_by(self) -> "Means":
        """Make the contrasts at all levels of `by` one family, so that an adjustment covers them together.

        Returns
        -------
        Means
            The same means. Tukey's method is for one set of means, so "max-t" takes its place.

        Raises
        ------
        LmxError
            If the means have no `by`.
        """
        if not self.by:
            raise LmxError("across_by needs means with by=. Without it, all contrasts are one family already.")
        return replace(self, _is_one_family=True)

    def versus(self, control: Any = None, adjust: str = "holm", *, alternative: str = "two-sided") -> NotedTable:
        """Compare each level with a control.

        Parameters
        ----------
        control : level, optional
            By default the first.
        adjust : str
            "none", "bonferroni", "holm", "sidak", "fdr", "dunnett", "tukey", "scheffe" or "max-t".
        alternative : str
            "two-sided", "greater" or "less". The side of the tests and intervals.

        Returns
        -------
        NotedTable
            Each level minus the control; ratios or odds ratios after `back_transform`.

        Raises
        ------
        LmxError
            If there is no such level.
        """
        multiplicity = Multiplicity(adjust, alternative)
        return self._tabulate(lambda cells: _families.against(_labels(cells), control, self._joint), multiplicity)

    def polynomial(
        self, degree: int | None = None, scores: Any = None, adjust: str = "none", *, alternative: str = "two-sided"
    ) -> NotedTable:
        """Test orthogonal trends over the levels.

        Parameters
        ----------
        degree : int, optional
            The highest; by default all, up to 6.
        scores : array or dict, optional
            The levels' positions. By default they are equally spaced, unless they are numbers.
        adjust : str
            "none", "bonferroni", "holm", "sidak", "fdr", "dunnett", "tukey", "scheffe" or "max-t".
        alternative : str
            "two-sided", "greater" or "less". The side of the tests and intervals.

        Returns
        -------
        NotedTable
            A row for each trend.
        """

        def weights(cells: pd.DataFrame) -> pd.DataFrame:
            numeric = cells.shape[1] == 1 and cells.dtypes.iloc[0].kind in "fiu"
            own = cells.iloc[:, 0] if numeric else range(len(cells))
            points = np.asarray(own if scores is None else in_order_of(scores, _labels(cells), "scores"), float)
            most = min(len(cells) - 1, 6) if degree is None else check_count("degree", degree)
            if points.shape != (len(cells),) or not 0 < most < len(np.unique(points)):
                raise LmxError(f"Trends among {len(cells)} means need that many distinct scores, and a lower degree.")
            return _families.polynomials(points, most)

        return self._tabulate(weights, Multiplicity(adjust, alternative))

    def interaction(
        self, kinds: str | Sequence[str] = "pairwise", adjust: str = "none", *, alternative: str = "two-sided"
    ) -> NotedTable:
        """Test contrasts of contrasts.

        Parameters
        ----------
        kinds : str or list of str
            A named family, as for `contrast`; or one for each factor.
        adjust : str
            "none", "bonferroni", "holm", "sidak", "fdr", "dunnett", "tukey", "scheffe" or "max-t".
        alternative : str
            "two-sided", "greater" or "less". The side of the tests and intervals.

        Returns
        -------
        NotedTable
            A row for each product.

        Raises
        ------
        LmxError
            If the means are not those of two or more crossed factors.
        """
        each = (
            [kinds] * len(self.factors) if isinstance(kinds, str) else list(in_order_of(kinds, self.factors, "kinds"))
        )
        if len(self.factors) < 2 or len(each) != len(self.factors):
            raise LmxError("interaction needs the means of two or more factors, and one kind of contrast for each.")
        return self._tabulate(lambda cells: _products(cells, each, self._joint), Multiplicity(adjust, alternative))

    def contrast(self, weights: Any, adjust: str = "none", *, alternative: str = "two-sided") -> NotedTable:
        """Test your own contrasts.

        Parameters
        ----------
        weights : matrix, dict or str
            Rows of weights, or a dict of named rows; labelled weights are matched by level. Or a family:
            "pairwise", "control", "consecutive" or "poly".
        adjust : str
            "none", "bonferroni", "holm", "sidak", "fdr", "dunnett", "tukey", "scheffe" or "max-t".
        alternative : str
            "two-sided", "greater" or "less". The side of the tests and intervals.

        Returns
        -------
        NotedTable
            A row for each contrast.

        Raises
        ------
        LmxError
            If `adjust` is "tukey" and they are not differences, or is "tukey" or "scheffe" and one-sided.
        """
        return self._tabulate(lambda cells: self._given(weights, cells), Multiplicity(adjust, alternative))

    def joint_test(self, weights: Any = "consecutive") -> NotedTable:
        """Test that some contrasts are all zero: by default, that the means are equal.

        Parameters
        ----------
        weights : matrix, dict or str
            As for `contrast`. Where some are not estimable, the rest are tested.

        Returns
        -------
        NotedTable
            One F test; with `by`, one for each level, which are the simple effects.
        """
        rows, notes = [], []
        for _, cells, functions in self._groups():
            contrasts = self._given(weights, cells).to_numpy() @ functions
            contrasts = contrasts[independent_rows(contrasts[:, :-1] / linear(self._fit).basis.scales)]
            if not linear(self._fit).basis.estimable(contrasts[:, :-1]).all():
                null = linear(self._fit).basis.null_space
                size = np.abs(contrasts[:, :-1]) @ np.abs(null)
                leaks = contrasts[:, :-1] @ null
                contrasts = (
                    orthonormal(np.eye(len(leaks)), orthonormal(leaks * (np.abs(leaks) > 1e-7 * size.max(0)))).T
                    @ contrasts
                )
                notes = ["Only the estimable contrasts are tested, so some df are reduced."]
            rows.append(self._f_row(contrasts))
        index = _index(self._cells[list(self.by)].drop_duplicates()) if self.by else [":".join(self.factors)]
        table = pd.DataFrame(rows, index, COLUMNS, float)
        has_squares = not (optional_part(self._fit, Generalised) or isinstance(self._uncertainty, Asymptotic))
        table = table if has_squares else without_squares(table)
        return noted(table, f"Joint tests of {':'.join(self.factors)}", notes + self._note_on_draws())

    def orthogonal(self, weights: Any) -> bool:
        """Say whether some contrasts' estimates are uncorrelated, so that their sums of squares add up.

        Parameters
        ----------
        weights : matrix, dict or str
            As for `contrast`.

        Returns
        -------
        bool
            True if they are, within every level of `by`.
        """
        for _, cells, functions in self._groups():
            rows = linear(self._fit).basis.coordinates(self._given(weights, cells).to_numpy() @ functions[:, :-1])
            covariance = rows @ self._uncertainty.classical.matrix @ rows.T
            size = np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
            if np.any(np.abs(np.triu(covariance, 1)) > 1e-7 * size):
                return False
        return True

    def sums_of_squares(self, weights: Any) -> NotedTable:
        """Give each contrast's one-df sum of squares and F test.

        Parameters
        ----------
        weights : matrix, dict or str
            As for `contrast`.

        Returns
        -------
        NotedTable
            With a note on whether they are orthogonal.

        Raises
        ------
        LmxError
            If the model is a generalised one.
        """
        if optional_part(self._fit, Generalised):
            raise LmxError(f"A fit from {self._fit.maker} has no sums of squares. Use contrast or joint_test.")
        rows, labels = [], []
        for key, cells, functions in self._groups():
            given = self._given(weights, cells)
            rows += [self._f_row(row[None]) for row in given.to_numpy() @ functions]
            labels += [(*key, name) for name in given.index]
        note = "orthogonal, so their sums of squares add up" if self.orthogonal(weights) else "not orthogonal"
        index = _index(pd.DataFrame(labels, columns=[*self.by, "contrast"]))
        return noted(
            pd.DataFrame(rows, index, COLUMNS, float),
            "Contrasts' sums of squares",
            [f"The contrasts are {note}.", *self._note_on_draws()],
        )

    def back_transform(self) -> "Means":
        """Undo the link, or the response's logarithm, root, power, reciprocal, logit or Box-Cox transformation.

        Returns
        -------
        Means
            On the response's scale. After a log or logit, its contrasts are ratios or odds ratios. Tests stay as
            they are.

        Raises
        ------
        LmxError
            If there is nothing to undo, or these are slopes.
        """
        part = optional_part(self._fit, Generalised)
        if part is not None and part.family.is_ordinal:
            raise LmxError("An ordinal response has no mean to go back to. predict gives the chance of each level.")
        design = linear(self._fit).design
        scale = LinkScale.of(part.family, design) if part and part.family.has_link_to_undo else response_scale(design)
        if self._heading.startswith("Slopes"):
            raise LmxError("Slopes cannot be back-transformed.")
        return replace(self, _log=scale, _heading=self._heading.replace("Marginal means", scale.title))

    def _note_on_draws(self) -> list[str]:
        """It is the last of the `_notes`."""
        return [] if self._draws is None else [self._notes[-1]]

    def _through_link(self) -> "Means":
        """On the scale of the fit's own response, even if that is a transformed one."""
        return replace(self, _log=LinkScale(part_of(self._fit, Generalised, "The link").family))

    @property
    def _joint(self) -> str:
        """What stands between two levels in the name of their contrast."""
        return "/" if self._log else "-"

    def _given(self, weights: Any, cells: pd.DataFrame) -> pd.DataFrame:
        if isinstance(weights, str):
            return _families.family(weights, _labels(cells), self._joint)
        rows = as_rows(weights, _labels(cells), "weights", constants=False)
        return pd.DataFrame(rows.matrix, rows.labels)

    def _groups(self) -> Iterator[tuple[tuple[Any, ...], pd.DataFrame, np.ndarray]]:
        groups = self._cells.groupby(list(self.by), sort=False) if self.by else [((), self._cells)]
        for key, cells in groups:
            yield key, cells[list(self.factors)], self._rows[cells.index]

    def _estimates(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        fit, functions = self._fit, rows[:, :-1]
        estimate = np.where(linear(fit).basis.estimable(functions), functions @ linear(fit).coef + rows[:, -1], np.nan)
        return estimate, linear(fit).basis.coordinates(functions)

    def _f_row(self, rows: np.ndarray) -> list[float]:
        estimate, coordinates = self._estimates(rows)
        if not len(rows) or np.isnan(estimate).any():
            return [len(rows), *[np.nan] * 5]
        (statistic, den_df, _), df = wald(self._uncertainty, coordinates, estimate), len(rows)
        mean_sq = mean_square(self._fit, self._uncertainty, coordinates, estimate)
        p_value = f_p_value(statistic, df, den_df)
        if (draws := self._draws) is not None:
            p_value = drawn_p_values(draws.wald(rows[:, :-1]), draws.own_wald(rows[:, :-1], estimate))
        return [df, mean_sq * df, mean_sq, statistic, den_df, p_value]

    @property
    def _scope(self) -> str:
        """What an adjustment covers."""
        extent = "across all levels" if self._is_one_family else "within each level"
        return f", {extent} of {':'.join(self.by)}" if self.by else ""

    def _multiplicity(self, asked: Multiplicity) -> Multiplicity:
        return asked._replace(method="max-t") if self._is_one_family and asked.method == "tukey" else asked

    def _tested(self, weights: np.ndarray, functions: np.ndarray, multiplicity: Multiplicity) -> pd.DataFrame:
        """One family of contrasts."""
        rows = weights @ functions
        # What cancels between means must be exactly zero, or a null contrast would be tested on rounding.
        rows[np.abs(rows) <= 1e-13 * (np.abs(weights) @ np.abs(functions))] = 0
        estimate, coordinates = self._estimates(rows)
        se = np.where(np.isnan(estimate), np.nan, np.sqrt(self._uncertainty.variance(coordinates)))
        table = t_table(estimate, se, self._uncertainty.df(coordinates), self.level, None)
        family = ContrastFamily(weights, rows[:, :-1], coordinates, self._uncertainty.matrix, self._draws)
        return multiplicity.adjusted(table, family, self.level)

    def _tabulate(self, weights_of: _Weights, multiplicity: Multiplicity, ratios: bool = True) -> NotedTable:
        families, labels, multiplicity = [], [], self._multiplicity(multiplicity)
        for key, cells, functions in self._groups():
            weights = weights_of(cells)
            families.append((weights.to_numpy(), functions))
            labels += [(*key, name) for name in weights.index]
        if self._is_one_family:
            all_weights, all_functions = zip(*families, strict=True)
            families = [(block_diagonal(*all_weights), np.vstack(all_functions))]
        table = pd.concat([self._tested(*family, multiplicity) for family in families])
        table = table.set_axis(_index(pd.DataFrame(labels, columns=[*self.by, "contrast"])))
        notes = [*self._notes, *multiplicity.notes(self._scope, self._draws is not None), *self._notes_on_scale(ratios)]
        if table["estimate"].isna().any():
            empty = empty_cells(linear(self._fit).design)
            cause = f"empty cell {empty}" if empty else f"aliased {listing(self._fit.aliased)}"
            notes.append(f"NaN: not estimable, because of the {cause}.")
        if self._log:
            table = self._log.ratios(table) if ratios else self._log.means(table)
        heading = f"Contrasts of {self._heading[0].lower()}{self._heading[1:]}" if ratios else self._heading
        return noted(table, f"{heading}, with {100 * self.level:g}% intervals", notes)

    def _notes_on_scale(self, ratios: bool) -> list[str]:
        design, part = linear(self._fit).design, optional_part(self._fit, Generalised)
        if self._log:
            notes = [self._log.note(ratios)]
            if isinstance(self._log, LinkScale) and design.groupings:
                notes.append("They are for a group whose effects are zero, and not averages over the groups.")
        elif part and part.family.link.name != "identity":
            notes = [f"On the {part.family.link.name} scale, not the response's."]
            notes += [note.replace("On the scale of", "The response is") for note in transformation_note(design)]
        else:
            notes = transformation_note(design)
        return [*notes, part.family.scale_note] if part and part.family.scale_note else notes

    def _parts(self) -> list[Paragraph]:
        return self.table._parts()


def _index(cells: pd.DataFrame) -> pd.Index:
    return pd.MultiIndex.from_frame(cells) if cells.shape[1] > 1 else pd.Index(cells.iloc[:, 0])


def _labels(cells: pd.DataFrame) -> list[Any]:
    return (
        cells.iloc[:, 0].tolist()
        if cells.shape[1] == 1
        else [":".join(map(str, row)) for row in cells.itertuples(index=False)]
    )


def _products(cells: pd.DataFrame, kinds: Sequence[str], joint: str) -> pd.DataFrame:
    weights, names = np.ones((1, len(cells))), [""]
    if np.prod(cells.nunique()) != len(cells):
        raise LmxError("interaction needs crossed factors, and these are nested.")
    for (_, column), kind in zip(cells.items(), kinds, strict=True):
        codes, levels = pd.factorize(column)
        own = _families.family(kind, list(levels), joint)
        weights = (weights[None] * own.to_numpy()[:, None, codes]).reshape(-1, len(cells))
        names = [(f"{before} × " if before else "") + f"({name})" for name in own.index for before in names]
    return pd.DataFrame(weights, names)
