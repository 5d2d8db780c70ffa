"""Give a fit a cluster-robust covariance."""

import copy
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ..._errors import check_choice, listing, warn
from ...runtime._memory import require_memory
from ...runtime._threads import blas_threads_for
from ..core._clusters import cluster_codes, cluster_products, cluster_sums, lone_directions
from ..core._fit import Fit
from ..core._marginal import Marginal
from ..core._part import part_of
from ._adjustment import adjusted_columns
from ._sandwich import Sandwich, SandwichMoments

F = TypeVar("F", bound=Fit)
_FEW_DF = 4


def robust(fit: F, cluster: Any = None, kind: str = "CR2") -> F:
    """The same fit with a covariance that stays valid when rows are dependent within clusters.

    `table`, `hypothesis`, `anova` and `emmeans` then use it. The kinds are those of clubSandwich.

    Parameters
    ----------
    fit : Fit
        From `lm`, `gls`, `mmrm`, `lmer` or `glm`.
    cluster : str, list of str or array, optional
        Each row's cluster; by default the model's own widest groups.
    kind : {"CR2", "CR0", "CR1", "CR1S"}
        CR2 is unbiased under the fit's own model, with Satterthwaite's df for one contrast and the approximate
        Hotelling test for several. The others have df of the clusters less one: CR0 is the plain sandwich, CR1
        scales it by m / (m − 1) for m clusters, and CR1S, as Stata does, also by (n − 1) / (n − p).

    Returns
    -------
    Fit
        Of the same class. A warning names any coefficient that rests on too few clusters.

    Raises
    ------
    LmxError
        If the clusters cut across the groups of a random term or of a correlation.

    Examples
    --------
    >>> fit = lmx.lm("distance ~ age + Sex", lmx.datasets.load("Orthodont"))
    >>> lmx.robust(fit, cluster="Subject").table().df.round(1).tolist()
    [25.7, 26.0, 21.7]
    """
    marginal = part_of(fit, Marginal, "robust")
    check_choice("kind", kind, ("CR0", "CR1", "CR1S", "CR2"))
    codes = cluster_codes(fit, cluster)
    with blas_threads_for((fit.nobs, fit.rank)):
        result = replace(fit, _uncertainty=_sandwich(marginal, codes, kind, copy.copy(cluster)))
        _warn_of_few_clusters(result)
    return result


def estimating_columns(marginal: Marginal) -> tuple[np.ndarray, np.ndarray]:
    """X, and the U for which the error of the effects is U' times the rows' errors."""
    x, u = marginal.columns(), marginal.precise_columns()
    return x, u @ np.linalg.inv(x.T @ u)


def _sandwich(marginal: Marginal, codes: np.ndarray, kind: str, cluster: Any) -> Sandwich:
    fit, count, moments = marginal.fit, int(codes.max()) + 1, None
    x, u = estimating_columns(marginal)
    if kind == "CR2":
        require_memory(4.0 * count * fit.rank**2, f"CR2 for {count:,} clusters and {fit.rank:,} columns", "Use CR1.")
        covariance_u, adjusted = marginal.covariance_times(u), adjusted_columns(codes, x, u, marginal)
        sides = marginal.covariance_times(adjusted), x, covariance_u
        own, on_x, on_u = (cluster_products(codes, side, adjusted) for side in sides)
        moments, u = SandwichMoments(own, on_x, on_u, u.T @ covariance_u), adjusted
    scores = cluster_sums(codes, u * marginal.residuals()[:, None])
    factor = count / (count - 1) if kind.startswith("CR1") else 1.0
    if kind == "CR1S":
        factor *= (fit.nobs - 1) / fit.df_resid if fit.df_resid else np.nan
    model = fit._uncertainty.classical
    return Sandwich(
        factor * scores.T @ scores,
        model.scale_df,
        kind=kind,
        codes=codes,
        lone=lone_directions(fit, codes),
        cluster=cluster,
        model=model,
        moments=moments,
    )


def _warn_of_few_clusters(fit: Fit) -> None:
    sandwich, to_coef, names = fit._uncertainty, fit._basis.to_coef, np.array(fit._design.fixed.names)
    assert isinstance(sandwich, Sandwich)
    is_alone, df = sandwich.lone.bear_on(to_coef), sandwich.df(to_coef)
    if is_alone.sum() == fit.rank > 0 and sandwich.lone.in_every_cluster:
        warn(
            f"Each cluster has coefficients of its own ({listing(names[is_alone])}), so none is left to show how "
            "clusters vary, and all robust standard errors are NaN. It takes several clusters for each comparison."
        )
    elif is_alone.any() and not sandwich.lone.in_every_cluster:
        warn(
            f"{listing(names[is_alone])} rests on a single cluster, whose own variation no robust method can see: "
            f"the standard error is too small, and the df ({listing(df[is_alone].round(1))}) mislead."
        )
    if (is_shaky := (df < _FEW_DF) & ~is_alone & fit._basis.kept).any():
        warn(
            f"{listing(names[is_shaky])} has only {listing(df[is_shaky].round(1))} df: few clusters inform it, "
            "so do not trust a p-value near its threshold."
        )


def as_robust_as(fit: F, original: Fit) -> F:
    """A fit of the same rows, with any cluster-robust covariance that the original has."""
    sandwich = original._uncertainty
    return robust(fit, sandwich.cluster, sandwich.kind) if isinstance(sandwich, Sandwich) else fit
