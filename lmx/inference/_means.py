"""Estimated marginal means, and what can be asked of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from .._errors import LmxError, check_count, check_flag
from ..formula._labels import in_order_of
from ..models.core._linear_part import linear
from ..models.core._part import optional_part, part_of
from ..models.core._uncertainty import Asymptotic
from ..models.families._part import Generalised
from ..printing._render import Paragraph
from ..printing._results import NotedTable, noted
from . import _families
from ._adjust import Multiplicity
from ._anova import COLUMNS, without_squares
from ._letters import compact_letters
from ._link_scale import LinkScale
from ._mean_tables import MeanTables, cell_index, cell_labels
from ._response_scale import response_scale
from ._spans import independent_rows, orthonormal


@dataclass(frozen=True, repr=False, eq=False)
class Means(MeanTables):
    """What `emmeans` and `emtrends` return. Contrasts, and their adjustments, are within each level of `by`."""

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
        table.index = cell_index(self._cells)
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
        return self._tabulate(lambda cells: _families.later_less_earlier(cell_labels(cells), self._joint), multiplicity)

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
        return self._tabulate(lambda cells: _families.against(cell_labels(cells), control, self._joint), multiplicity)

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
            points = np.asarray(own if scores is None else in_order_of(scores, cell_labels(cells), "scores"), float)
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
        basis, rows, notes = linear(self._fit).basis, [], []
        for _, cells, functions in self._groups():
            contrasts = self._given(weights, cells).to_numpy() @ functions
            contrasts = contrasts[independent_rows(contrasts[:, :-1] / basis.scales)]
            if not basis.estimable(contrasts[:, :-1]).all():
                contrasts = _estimable_combinations(contrasts, basis.null_space)
                notes = ["Only the estimable contrasts are tested, so some df are reduced."]
            rows.append(self._f_row(contrasts))
        index = cell_index(self._cells[list(self.by)].drop_duplicates()) if self.by else [":".join(self.factors)]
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
        index = cell_index(pd.DataFrame(labels, columns=[*self.by, "contrast"]))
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

    def _through_link(self) -> "Means":
        """On the scale of the fit's own response, even if that is a transformed one."""
        return replace(self, _log=LinkScale(part_of(self._fit, Generalised, "The link").family))

    def _parts(self) -> list[Paragraph]:
        return self.table._parts()


def _estimable_combinations(contrasts: np.ndarray, null_space: np.ndarray) -> np.ndarray:
    """Those of the contrasts that have no share in the null space. The last column is the offset."""
    leaks, size = contrasts[:, :-1] @ null_space, np.abs(contrasts[:, :-1]) @ np.abs(null_space)
    leaking = orthonormal(leaks * (np.abs(leaks) > 1e-7 * size.max(0)))
    return orthonormal(np.eye(len(leaks)), leaking).T @ contrasts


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
