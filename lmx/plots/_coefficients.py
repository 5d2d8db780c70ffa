"""The figure of a report."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._errors import LmxError, suggestion
from ..reporting._estimates import COEFFICIENTS, COLUMNS, estimates_of
from ._canvas import GUIDE, legend, single, text, titled

_ROW_SHARE = 0.6  # that the fits' intervals fill
_MOST_INCHES = 30


def coefficients(
    fits: Any,
    names: Sequence[str] | str | None = None,
    level: float = 0.95,
    ddf: str = "satterthwaite",
    ax: Axes | None = None,
    *,
    exponentiate: bool = False,
    labels: Mapping[str, str] | None = None,
) -> Axes:
    """Plot the estimates and intervals that `lmx.report` tabulates, with a colour for each fit.

    Parameters
    ----------
    fits : Fit or Bootstrap, or a dict or list of them
        A dict's keys make the legend.
    names : str or list of str, optional
        The rows to show, from the top, by the names that the report gives them; by default all coefficients.
    level, ddf, exponentiate, labels
        As for `lmx.report`. Exponentiated coefficients get a logarithmic axis.
    ax : Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    Axes
        Those that it drew on.
    """
    table = estimates_of(fits, level, ddf, exponentiate, labels, "plots.coefficients").table.reset_index()
    is_coefficient = table["part"] == COEFFICIENTS
    table = table[is_coefficient if names is None or exponentiate else is_coefficient | table["upper"].notna()]
    known = table["term"].unique().tolist()
    terms = known if names is None else list(dict.fromkeys(np.atleast_1d(names).tolist()))
    for name in terms or [None]:
        if name not in known:
            raise LmxError(f"{name!r} is not among the estimates that have intervals. {suggestion(name, known)}")
    models, handles = table["model"].unique(), []
    ax = single(ax, min(1.4 + len(terms) * (0.12 + 0.12 * len(models)), _MOST_INCHES))
    for position, model in enumerate(models):
        own = table[(table["model"] == model) & table["term"].isin(terms)]
        heights = np.array([terms.index(term) for term in own["term"]])
        heights = heights + _ROW_SHARE * (position - (len(models) - 1) / 2) / len(models)
        estimate, lower, upper = own[COLUMNS].to_numpy().T
        ax.hlines(heights, lower, upper, color=f"C{position}")
        handles += ax.plot(estimate, heights, "o", color=f"C{position}", markersize=4)
    if exponentiate:
        ax.set_xscale("log")
    ax.axvline(1 if exponentiate else 0, **GUIDE)
    ax.set_yticks(range(len(terms)), [text(term) for term in terms])
    ax.set_ylim(len(terms) - 0.5, -0.5)
    if len(models) > 1:
        legend(ax, handles, list(models), loc="upper left", bbox_to_anchor=(1, 1))
    return titled(ax, f"{'Ratio' if exponentiate else 'Estimate'}, with its {100 * level:g}% interval")
