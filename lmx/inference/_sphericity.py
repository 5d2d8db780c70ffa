"""Mauchly's test, and the corrections of a repeated-measures analysis of variance."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._errors import LmxError
from ..formula._structure import centred_columns
from ..formula._table import as_factor
from ..models.core._distributions import f_p_value
from ..models.core._fit import Fit
from ..models.core._linear_part import Linear
from ..models.core._normal_replicates import NormalReplicates
from ..models.core._part import part_of
from ..models.correlations._times import times_within
from ..printing._render import Paragraph, Section, number
from ..printing._results import TestResult
from ._spans import orthonormal


@dataclass(frozen=True, repr=False, eq=False)
class Sphericity(TestResult):
    """Mauchly's test, and the two estimates of ε. `table` has the F tests within subjects, plain and corrected."""

    greenhouse_geisser: float = field(kw_only=True)
    huynh_feldt: float = field(kw_only=True)
    table: pd.DataFrame = field(kw_only=True)

    def _parts(self) -> list[Paragraph]:
        epsilons = f"ε: Greenhouse-Geisser {number(self.greenhouse_geisser)}, Huynh-Feldt {number(self.huynh_feldt)}"
        return [*super()._parts(), epsilons, Section("Type 3 tests within subjects", self.table)]


def sphericity(fit: Fit, subject: Any, within: Any) -> Sphericity:
    """Test whether all differences between a subject's visits have one variance, and correct the F tests for it.

    Parameters
    ----------
    fit : Fit
        It supplies the response, and its terms that are constant within subjects. Each of those is crossed with
        `within`. Subjects who miss a visit are left out; `mmrm` can use them.
    subject, within : str or array
        Each row's subject and visit.

    Returns
    -------
    Sphericity
        Its statistic is Mauchly's W. Huynh and Feldt's ε has Lecoutre's correction, as in R.

    Examples
    --------
    >>> fit = lmx.lm("distance ~ Sex * factor(age)", lmx.datasets.load("Orthodont"))
    >>> result = lmx.sphericity(fit, subject="Subject", within="age")
    >>> round(result.statistic, 3), round(result.greenhouse_geisser, 3)
    (0.735, 0.867)
    """
    part_of(fit, NormalReplicates, "sphericity")
    design = part_of(fit, Linear, "sphericity").design
    if design.weighted:
        raise LmxError("sphericity needs a fit without weights.")
    subjects = as_factor(design.column(subject, "subject"), "subject").codes.astype(int)
    visits = np.unique(
        times_within(design, subjects, subject, within, "sphericity", False).values, return_inverse=True
    )[1]
    rows = np.full((subjects.max() + 1, visits.max() + 1), -1)
    rows[subjects, visits] = np.arange(design.n)
    complete, size = rows[(rows >= 0).all(1)], rows.shape[1] - 1
    if size < 2:
        raise LmxError("sphericity needs three visits at least. With two it always holds.")
    x, slices = centred_columns(design)
    is_between = np.all(x[complete] == x[complete[:, :1]], axis=(0, 1))
    name = within if isinstance(within, str) else "within"
    terms = {name: np.ones((len(complete), 1))}
    terms |= {f"{term}:{name}": x[complete[:, 0], own] for term, own in slices.items() if is_between[own].all()}
    y = (design.y - design.offset)[complete] @ orthonormal(np.eye(size + 1) - 1 / (size + 1))
    basis = orthonormal(np.hstack(list(terms.values())))
    residuals, df = y - basis @ (basis.T @ y), len(complete) - basis.shape[1]
    if df < size:
        raise LmxError(
            f"sphericity needs {size + basis.shape[1]} subjects with every visit, and there are {len(complete)}."
        )
    eigenvalues = np.linalg.svdvals(residuals) ** 2
    lower = eigenvalues.sum() ** 2 / (size * eigenvalues @ eigenvalues)
    upper = ((df + 1) * size * lower - 2) / (size * (df - size * lower))
    table = {}
    for term, columns in terms.items():
        others = orthonormal(np.hstack([columns[:, :0], *(own for other, own in terms.items() if other != term)]))
        added = orthonormal(columns, others)
        counts = np.array([added.shape[1], df]) * size
        statistic = np.sum((added.T @ y) ** 2) / counts[0] / (eigenvalues.sum() / counts[1]) if added.size else np.nan
        table[term] = [*counts, statistic, *(f_p_value(statistic, *counts * min(e, 1)) for e in (1, lower, upper))]
    log_w = np.sum(np.log(eigenvalues / eigenvalues.mean()))
    left_out = f"{len(rows) - len(complete):,} incomplete subjects left out" if len(complete) < len(rows) else ""
    return Sphericity(
        "Mauchly's test",
        "W",
        float(np.exp(log_w)),
        None,
        None,
        _mauchly_p_value(log_w, size, df),
        left_out,
        greenhouse_geisser=float(lower),
        huynh_feldt=float(upper),
        table=pd.DataFrame.from_dict(table, "index", float, ["df", "den_df", "statistic", "p_value", "p_gg", "p_hf"]),
    )


def _mauchly_p_value(log_w: float, size: int, df: int) -> float:
    """Box's expansion, to its second term."""
    shrink, count = 1 - (2 * size**2 + size + 2) / (6 * size * df), size * (size + 1) / 2 - 1
    second = (size + 2) * (size - 1) * (size - 2) * (2 * size**3 + 6 * size**2 + 3 * size + 2)
    plain, further = special.chdtrc([count, count + 4], -df * shrink * log_w)
    return float(np.clip(plain + second / (288 * (df * size * shrink) ** 2) * (further - plain), 0, 1))
