"""The result of many refits."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._errors import LmxError
from ..models.core._linear_part import linear
from ..models.core._resampling_parts import SEPARATED, STATUSES, Outcome, Replicates
from ..printing._render import Paragraph, Printable, Section
from ..printing._results import NotedTable
from ..runtime._devices import Devices
from ._response_tests import Given


def status_counts(
    status: pd.Series, if_failed: str = "left out", if_separated: str = "NaN where a coefficient is infinite"
) -> str:
    """The counts of singular, failed and separated refits, and what became of them."""
    singular, failed, separated = (int((status == kind).sum()) for kind in STATUSES[1:])
    text = f"{len(status):,} refits: {singular:,} singular (kept), {failed:,} failed"
    if failed:
        text += f" ({if_failed})"
    return f"{text}, {separated:,} separated ({if_separated})" if separated else text


@dataclass(frozen=True, repr=False, eq=False)
class Refitted(Printable):
    """What `refit` returns. A failed refit has NaN in `draws` and `loglik`."""

    draws: pd.DataFrame
    loglik: pd.Series
    status: pd.Series
    _given: Given | None = field(default=None, kw_only=True)

    def tests(self, term: Any, *, devices: Devices = None) -> NotedTable:
        """Test one term in each response, on the rows that it has.

        Parameters
        ----------
        term : str
            A term, which gets its type 3 hypothesis; or anything that `hypothesis` takes as C, such as a
            coefficient's name.
        devices : optional
            As for `bootstrap`.

        Returns
        -------
        NotedTable
            A row for each response: `estimate se df statistic p_value q_value`. The df are Satterthwaite's, and the
            q-values Benjamini and Hochberg's. A term of several df gets F, with no estimate. A response that
            failed, or cannot estimate the term, has NaN and does not count towards the q-values.
        """
        if self._given is None:
            raise LmxError("tests is for the result of refit. A bootstrap has confint and table.")
        return self._given.tests(term, self.status.index, devices)

    def _parts(self) -> list[Paragraph]:
        summary = pd.DataFrame({"mean": self.draws.mean(), "sd": sd_of(self.draws)})
        return [Section("Refits", summary), status_counts(self.status)]


def finite_values(outcome: Outcome) -> np.ndarray:
    """With NaN for those that separation made infinite."""
    if outcome.heading is None or not (outcome.status == SEPARATED).any():
        return outcome.values
    return np.where(outcome.heading == 0, outcome.values, np.nan)


def labelled(outcome: Outcome, index: pd.Index, model: Replicates) -> tuple[pd.DataFrame, pd.Series, pd.Series]:
    """`draws`, `loglik` and `status`."""
    return (
        pd.DataFrame(finite_values(outcome), index, linear(model.fit).estimates().index, copy=False),
        pd.Series(outcome.loglik, index, name="loglik"),
        pd.Series(pd.Categorical.from_codes(outcome.status, model.statuses), index, name="status"),
    )


def sd_of(draws: pd.DataFrame) -> pd.Series:
    """That of each column."""
    with np.errstate(invalid="ignore"):  # a shape may be infinite
        return draws.std()
