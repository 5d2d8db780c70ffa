"""The figure that `--plot` saves."""

import importlib.util
import io
from pathlib import Path
from typing import Any

import lmx

from .._errors import LmxError

FORMATS = (".png", ".pdf", ".svg")


def require_matplotlib() -> None:
    """Before the work, not after it."""
    if importlib.util.find_spec("matplotlib") is None:
        raise LmxError("--plot needs matplotlib: pip install matplotlib")


def render(path: str, fit: Any, resampled: Any, level: float) -> bytes:
    """The cross-validation curve and path; or the residual check, and below it any bootstrap distributions."""
    from matplotlib.figure import Figure  # not pyplot, which may look for a screen

    from .. import plots
    from ..models.core._part import optional_part
    from ..models.paths._parts import Tuned

    figure, result = Figure(figsize=(10, 4), layout="constrained"), io.BytesIO()
    if isinstance(resampled, lmx.CrossValidation | lmx.TargetsValidation):
        fit = fit[resampled.best[0]] if isinstance(resampled.best, tuple) else fit  # a grid's best ratio
        is_path = optional_part(fit, Tuned) is not None
        axes = figure.subplots(1, 1 + is_path, squeeze=False)[0]
        plots.cross_validation(resampled, ax=axes[0])
        if is_path:
            plots.path(fit, ax=axes[1])
    else:
        names = [] if resampled is None else list(resampled.draws.dropna(axis=1, how="all").columns[:12])
        rows = 2 + -(-len(names) // 2)
        figure.set_figheight(3.0 * rows)
        axes = figure.subplots(rows, 2).ravel()
        plots.residuals(fit, ax=axes[:4])
        if names:
            plots.bootstrap(resampled, names, level, ax=axes[4 : 4 + len(names)])
        for unused in axes[4 + len(names) :]:
            unused.remove()
    figure.savefig(result, format=Path(path).suffix[1:].lower(), dpi=120)
    return result.getvalue()
