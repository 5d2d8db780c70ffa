"""Stepwise selection of whole terms."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from .._errors import LmxError, check_choice, check_flag, check_probability, listing, warn
from ..formula._design import Design
from ..formula._evaluate import columns_of
from ..formula._structure import is_lower_order
from ..formula._terms import Term, term_label
from ..models.core._analysis_parts import Refitting
from ..models.core._fit import Fit
from ..models.core._linear_part import linear
from ..models.core._part import part_of
from ._random_steps import drop_random_terms
from ._scope import among, named_terms, united
from ._stepwise import Stepwise

F = TypeVar("F", bound=Fit)


def step(
    fit: F,
    direction: str = "both",
    criterion: str = "aic",
    *,
    scope: Any = None,
    forced: Any = None,
    alpha: float = 0.05,
    alpha_remove: float | None = None,
    random: bool = False,
) -> F:
    """Add or drop one term at a time, until none improves the model.

    A term never leaves before those above it (its interactions and higher powers), nor enters before those below
    it.

    Parameters
    ----------
    fit : Fit
        The start. Mixed and `gls` models are scored by maximum likelihood.
    direction : {"both", "forward", "backward"}
        Without a `scope`, "forward" starts from the `forced` terms, and may add the fit's own.
    criterion : {"aic", "bic", "p"}
        What decides each move.
    scope : str or list of str, optional
        Further terms that may enter, such as "a + a:b".
    forced : str or list of str, optional
        Terms that never leave.
    alpha : float
        By "p", a term enters below this.
    alpha_remove : float, optional
        By "p", a term leaves above this; by default `alpha`.
    random : bool
        First drop random terms, by the same criterion. A slope goes before its intercept.

    Returns
    -------
    Fit
        The chosen one, with the moves in `steps`. Its p-values ignore the search, and so are too small.

    Raises
    ------
    LmxError
        If `alpha_remove` is below `alpha`, or a quasi family is asked for its AIC or BIC.

    Examples
    --------
    >>> lmx.step(lmx.lm("mpg ~ .", lmx.datasets.load("mtcars"))).formula
    'mpg ~ wt + qsec + am'
    """
    part_of(fit, Refitting, "step")
    check_choice("direction", direction, ("both", "forward", "backward"))
    check_choice("criterion", criterion, ("aic", "bic", "p"))
    if criterion != "p" and np.isnan(fit.loglik):
        raise LmxError(f"A quasi family has no likelihood, and so no {criterion.upper()}. Use criterion='p'.")
    if linear(fit).uncertainty.label:
        warn("The cluster-robust covariance is not used, and the chosen fit has the model's own. Apply robust to it.")
    elif criterion == "p":
        linear(fit).warn_if_robust("step")
    thresholds = {"+": alpha, "-": alpha if alpha_remove is None else alpha_remove}
    for threshold in thresholds.values():
        check_probability("alpha", threshold)
    if thresholds["-"] < alpha and direction == "both":
        raise LmxError("alpha_remove must be at least alpha, or a term could enter and leave for ever.")
    if criterion != "p" and (alpha != 0.05 or alpha_remove is not None):
        warn("alpha and alpha_remove are not used: they are for criterion='p'.")
    own, kept = list(linear(fit).design.formula.fixed.terms), named_terms(linear(fit).design, forced, "forced")
    further = [term for term in named_terms(linear(fit).design, scope, "scope") if not among(term, [*own, *kept])]
    if further and direction == "backward":
        warn(f"scope's {listing(map(term_label, further))} cannot enter: direction='backward' only drops terms.")
    universe = united([*own, *kept, *further])
    kept = [term for term in universe if among(term, kept) or any(is_lower_order(term, other) for other in kept)]
    first = kept if direction == "forward" and scope is None else [t for t in universe if t in own or t in kept]
    rows = _complete_rows(linear(fit).design, universe)
    start: Fit = fit
    earlier: list[dict[str, Any]] = []
    if check_flag("random", random):
        if direction == "forward":
            raise LmxError("random=True drops random terms, so it needs direction='backward' or 'both'.")
        start = fit if rows is linear(fit).design else part_of(fit, Refitting, "step").in_silence(rows)
        start, earlier = drop_random_terms(start, criterion, thresholds["-"])
        rows = linear(start).design
    search = Stepwise(universe, kept, first, direction, criterion, thresholds)
    formula, history = search.run(start, rows)
    history = earlier + history[1:] if earlier else history
    chosen = part_of(start, Refitting, "step").refit(rows.with_formula(formula))
    return linear(chosen).as_chosen(pd.DataFrame(history), search)  # type: ignore[return-value]


def _complete_rows(design: Design, terms: Sequence[Term]) -> Design:
    """Every candidate must be fitted to the same rows."""
    names = {name for term in terms for node in term for name in columns_of(node, design.table)}
    complete = ~np.any(
        [np.zeros(design.n, bool), *(pd.isna(design.table[name][design.rows]) for name in names)], axis=0
    )
    if complete.all():
        return design
    if not complete.any():
        raise LmxError("No fitted row is complete in all the variables of the scope.")
    warn(f"{np.sum(~complete)} rows have missing values in the scope's variables, and are left out of every model.")
    return design.on_rows(complete)
