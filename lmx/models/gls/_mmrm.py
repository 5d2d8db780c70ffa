"""The mixed model for repeated measures."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ..._errors import LmxError, check_choice, check_flag, listing, warn
from ...formula._build import build_design
from ...formula._evaluate import Functions
from ...formula._table import as_factor
from ...printing._render import Paragraph, Section
from ..core._columns import groups_of
from ..correlations._ar1 import AR1
from ..correlations._compound_symmetry import CompoundSymmetry
from ..correlations._errors import ErrorRequest
from ..correlations._times import read_times, times_within
from ..correlations._toeplitz import Toeplitz
from ..correlations._unstructured import Unstructured
from ..correlations._variances import VarByGroup, levels_without_variance
from ..linear._lm import refuse_random_terms
from ._gls import GlsFit, GlsModel

STRUCTURES = ("us", "ar1", "ar1h", "toep", "toeph", "cs", "csh")


@dataclass(frozen=True, eq=False)
class RepeatedRequest(ErrorRequest):
    """It also remembers the design of the trial."""

    subject: str
    visit: str
    structure: str


def repeated_request(subject: str, visit: str, structure: str) -> RepeatedRequest:
    """The correlation and variances that one of the `STRUCTURES` stands for."""
    serial = {"us": Unstructured, "ar": AR1, "to": Toeplitz}.get(structure[:2])
    correlation = CompoundSymmetry(subject) if serial is None else serial(subject, visit)
    variances = (VarByGroup(visit),) if structure == "us" or structure.endswith("h") else ()
    return RepeatedRequest(None, correlation, variances, subject, visit, structure)


@dataclass(frozen=True, repr=False, eq=False)
class MmrmFit(GlsFit):
    """What `mmrm` returns."""

    maker: ClassVar[str] = "mmrm"
    _title: ClassVar[str] = "Mixed model for repeated measures"

    @property
    def visit_cov(self) -> pd.DataFrame:
        """The covariance of a subject's errors, by visit; NaN where the data do not determine it."""
        request, errors = self._request, self._errors
        times = read_times(self._design, request.visit, needs_order=False)
        distinct, row = np.unique(times.values, return_index=True)
        values, lags = self._variance_estimates, np.abs(np.subtract.outer(distinct, distinct))
        if request.structure == "us":
            upper = np.zeros(lags.shape)
            upper[np.triu_indices(len(lags), 1)] = values.iloc[: errors.first]
            correlation = upper + upper.T
        elif request.structure.startswith("toep"):
            correlation = values.reindex([f"rho({round(lag)})" for lag in lags.ravel()]).to_numpy().reshape(lags.shape)
        else:
            correlation = values.iloc[0] ** (lags if request.structure.startswith("ar1") else lags > 0)
        sd = self.sigma * errors.relative_sd(self._optimum.x)[row]
        labels = pd.Index(np.asarray(self._design.column(request.visit, "visit"))[row], name=request.visit)
        return pd.DataFrame(np.where(lags > 0, correlation, 1) * np.outer(sd, sd), labels, labels)

    @property
    def visit_cor(self) -> pd.DataFrame:
        """The same as correlations."""
        covariance = self.visit_cov
        return covariance / np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))

    @property
    def _request(self) -> RepeatedRequest:
        assert isinstance(self._errors.request, RepeatedRequest)
        return self._errors.request

    def _options(self) -> dict[str, Any]:
        request = self._request
        return {"subject": request.subject, "visit": request.visit, "structure": request.structure, "reml": self.reml}

    def _covariance_changes(self, covariance_root: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Under the observed information, as in SAS. σ² moves with the other parameters, and also by itself."""
        with_others = np.vstack([self._optimum.covariance_root, self._log_variance_slopes()])
        alone = np.sqrt(2 / self._likelihood_df) * np.eye(len(with_others))[-1]
        return super()._covariance_changes(np.column_stack([with_others, alone]))

    def _error_parts(self) -> list[Paragraph]:
        request, groups = self._request, self._errors.correlation.groups
        assert groups is not None
        heading = f"Covariance by visit ({request.structure}, {groups.max() + 1:,} subjects)"
        return [Section(heading, self.visit_cov.rename(columns=str).rename_axis(columns=None))]


class MmrmModel(GlsModel):
    """It follows SAS, where `GlsModel` follows nlme."""

    fit_class = MmrmFit

    def _covariance_df(self, rank: int) -> int:
        return self.design.n - self.reml * rank


def mmrm(
    formula: str,
    data: Any,
    subject: str,
    visit: str,
    structure: str = "us",
    reml: bool = True,
    *,
    weights: Any = None,
    contrasts: Any = None,
    offset: Any = None,
    functions: Functions | None = None,
    subset: Any = None,
) -> MmrmFit:
    """Fit the mixed model for repeated measures: fixed effects, and a covariance of each subject's visits.

    It is valid when visits are missing at random, so keep every subject in the data.

    Parameters
    ----------
    formula : str
        The fixed effects, such as "y ~ baseline + arm * visit".
    data : table
        A row for each subject and visit, in any order. Rows with a missing value are dropped.
    subject, visit : str
        Those columns' names. For the structures that have lags, a factor's levels are one step apart, and
        numbers are times.
    structure : {"us", "ar1", "ar1h", "toep", "toeph", "cs", "csh"}
        Unstructured, autoregressive, Toeplitz or compound symmetry. A final h gives each visit its own variance,
        as "us" does.
    reml : bool
        False fits by maximum likelihood.
    weights, contrasts, offset, functions, subset
        As for `lm`.

    Returns
    -------
    MmrmFit
        Its tests take `ddf="kenward-roger"`, which is the linear form: SAS's `ddfm=kr(linear)`.

    Raises
    ------
    LmxError
        If a subject has one visit twice.

    Examples
    --------
    >>> fit = lmx.mmrm("FEV1 ~ ARMCD", lmx.datasets.load("fev"), subject="USUBJID", visit="AVISIT")
    >>> fit.table(ddf="kenward-roger").iloc[1][["estimate", "se", "df"]].round(1).tolist()
    [3.8, 0.7, 160.7]
    """
    check_choice("structure", structure, STRUCTURES)
    if not isinstance(subject, str) or not isinstance(visit, str):
        raise LmxError("subject and visit must be the names of columns.")
    request = repeated_request(subject, visit, structure)
    design = build_design(formula, data, weights, contrasts, functions, offset, [subject, visit], subset=subset)
    refuse_random_terms(design, "mmrm")
    groups = groups_of(design, subject)
    assert groups is not None
    times_within(design, groups, subject, visit, "mmrm", needs_order=False)
    if not request.variances and (
        exact := levels_without_variance(design, as_factor(design.column(visit, "visit"), visit))
    ):
        warn(f"The response has no variance at {visit} = {listing(exact)}, but '{structure}' gives all visits one.")
    return MmrmModel(design, check_flag("reml", reml), request).fit()
