"""How to draw each public figure of any kind of fit, and some numbers that it must show."""

import numpy as np
import pandas as pd
from analyses import FOLDS, marginal_mean, rows_of
from kinds import DATA

import lmx
from lmx import plots


def shown(axes):
    """Every coordinate of the lines, points and bars."""
    numbers = []
    for ax in np.ravel(axes):
        numbers += [line.get_xydata() for line in ax.lines] + [each.get_offsets() for each in ax.collections]
        numbers += [path.vertices for each in ax.collections for path in each.get_paths()]
    return np.concatenate([np.ravel(np.ma.filled(each, np.nan)) for each in numbers])


def _at_mean(kind, fit, x):
    return marginal_mean(kind, fit, pd.DataFrame({"f": list("pqr"), "x": x}))


def _of(make, draw, numbers):
    def figure(kind, fit):
        result = make(fit)
        return draw(result), numbers(result)

    return figure


def _interaction(kind, fit):
    other = kind.fit(DATA.assign(late=DATA.t > 2), fixed="f * late")
    return plots.interaction(other, "f", "late"), marginal_mean(kind, other, DATA[:9].assign(late=True))


def _residuals(kind, fit):
    if kind.is_further:
        return plots.residuals(fit), lmx.quantile_residuals(fit, seed=0)
    return plots.residuals(fit), getattr(fit, "deviance_residuals", fit.residuals)


FIGURES = {
    "residuals": _residuals,
    "coefficients": lambda kind, fit: (plots.coefficients({"a": fit, "b": fit}), fit.table()[["lower", "upper"]]),
    "quantile_residuals": lambda kind, fit: (plots.quantile_residuals(fit, "x"), lmx.quantile_residuals(fit, seed=0)),
    "influence": lambda kind, fit: (plots.influence(fit), lmx.influence(fit).studentized),
    "added_variable": lambda kind, fit: (plots.added_variable(fit, "x"), lmx.added_variable(fit, "x")),
    "partial_residuals": lambda kind, fit: (plots.partial_residuals(fit, "x"), lmx.partial_residuals(fit, "x")),
    "autocorrelation": lambda kind, fit: (plots.autocorrelation(fit), lmx.autocorrelation(fit).autocorrelation),
    "variogram": lambda kind, fit: (plots.variogram(fit, "t"), lmx.variogram(fit, "t").semivariance),
    "fitted_curve": lambda kind, fit: (plots.fitted_curve(fit, "x", "f"), _at_mean(kind, fit, rows_of(fit).x.max())),
    "interaction": _interaction,
    "caterpillar": lambda kind, fit: (plots.caterpillar(fit), fit.ranef["g"]),
    "shrinkage": lambda kind, fit: (plots.shrinkage(fit), fit.group_coef["g"][fit.ranef["g"].columns[0]]),
    "path": lambda kind, fit: (plots.path(fit), fit.coef["x"] * rows_of(fit).x.std(ddof=0)),
    "scree": lambda kind, fit: (plots.scree(fit), fit.explained.cumsum()),
    "means": _of(lambda fit: lmx.emmeans(fit, "f"), plots.means, lambda means: means.table.upper),
    "pairs": _of(lambda fit: lmx.emmeans(fit, "f"), plots.pairs, lambda means: means.pairs().upper),
    "boxcox": _of(lmx.boxcox, plots.boxcox, lambda result: result.interval),
    "subsets": _of(lmx.best_subsets, plots.subsets, lambda table: table.bic),
    "profile": _of(lmx.profile, lambda result: plots.profile(result, ["x"]), lambda result: result.confint().loc["x"]),
    "bootstrap": _of(lambda fit: lmx.bootstrap(fit, 20, seed=0), plots.bootstrap, lambda boot: boot.confint().loc["x"]),
    "cross_validation": _of(
        lambda fit: lmx.cross_validate(fit, FOLDS), plots.cross_validation, lambda result: result.table.iloc[:, 0]
    ),
}
OF_NO_FIT = {"layout", "power"}
