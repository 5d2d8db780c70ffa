"""Fit a linear mixed model."""

from typing import Any

from ..._errors import check_flag
from ...formula._build import build_design
from ...formula._evaluate import Functions
from ..correlations._bound import Structure
from ..correlations._errors import ErrorRequest
from ._fit import MixedFit
from ._model import MixedModel


def lmer(
    formula: str,
    data: Any,
    reml: bool = True,
    weights: Any = None,
    contrasts: Any = None,
    *,
    correlation: Structure | None = None,
    variance: Any = None,
    relation: Any = None,
    offset: Any = None,
    functions: Functions | None = None,
    subset: Any = None,
) -> MixedFit:
    """Fit a linear mixed model.

    Parameters
    ----------
    formula : str
        As for `lm`, with random terms such as `(x | g)`, nested or crossed, in any number.
    data : table
        A pandas, polars or pyarrow table, or a dict of arrays. Rows with a missing value are dropped.
    reml : bool
        False fits by maximum likelihood.
    weights : str or array, optional
        Precisions of the errors: Var(eᵢ) = σ² / wᵢ. Rows of weight zero are dropped.
    contrasts : str, matrix or dict, optional
        The coding of all factors, or of each by name: "treatment", "last", "sum", "weighted_sum", "helmert" or
        "poly".
    correlation : structure, optional
        Of the errors, such as `AR1()`. Its groups are by default the innermost random ones.
    variance : variance function or list of them, optional
        Of the errors, such as `VarByGroup("sex")`. Several multiply.
    relation : dict, optional
        From a grouping column to a labelled matrix K, such as a pedigree's: its effects have covariance sd² K.
        A group may then have one row, or none.
    offset : str or array, optional
        Added to the fitted values with the coefficient 1, as `offset()` in the formula is.
    functions : dict, optional
        Further functions that the formula may call, by name. Each must treat every row alone.
    subset : str or array, optional
        The rows to use: a condition such as "age > 8 & sex == 'f'", or a mask.

    Returns
    -------
    MixedFit
        A variance of zero is no failure: the fit is then `singular`.

    Raises
    ------
    LmxError
        If there is no random term, or a grouping factor has one level or a level for each row.

    Examples
    --------
    >>> fit = lmx.lmer("Reaction ~ Days + (Days | Subject)", lmx.datasets.load("sleepstudy"))
    >>> fit.varcomp.estimate.round(2).tolist()
    [24.74, 5.92, 0.07, 25.59]
    """
    request = ErrorRequest.of(correlation, variance)
    design = build_design(
        formula, data, weights, contrasts, functions, offset, request.columns, subset=subset, relation=relation
    )
    is_structured = request.correlation or request.variances
    return MixedModel(design, check_flag("reml", reml), request if is_structured else None).fit()
