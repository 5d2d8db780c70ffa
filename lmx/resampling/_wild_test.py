"""The wild cluster bootstrap test, with the null imposed."""

from typing import Any

import numpy as np
import pandas as pd

from .._errors import LmxError, check_choice, check_count, warn
from ..inference._hypothesis import independent_hypothesis
from ..models.core._cluster_resampling import RADEMACHER, WEBB
from ..models.core._clusters import cluster_codes, cluster_products, cluster_sums, lone_directions
from ..models.core._fit import Fit
from ..models.core._marginal import Marginal
from ..models.core._normal_replicates import NormalReplicates
from ..models.core._part import part_of
from ..models.robust._robust import estimating_columns
from ..runtime._seeds import generator_for, resolve_seed
from ._lrt import ResampledTest

_BLOCK_DOUBLES = 2**21
_TIE = 1e-9


def wild_cluster_test(
    fit: Fit,
    C: Any,
    cluster: Any = None,
    n: int = 9999,
    seed: int | None = None,
    *,
    rhs: Any = 0,
    weights: str = "rademacher",
) -> ResampledTest:
    """Test Cβ = rhs by the wild cluster bootstrap, which holds its level with few or unequal clusters.

    Each cluster's residuals from the fit under the null get one random multiplier. The statistic is Wald's F with
    the CR1 covariance. A mixed or `gls` model keeps its fitted covariance as a working one.

    Parameters
    ----------
    fit : Fit
        From `lm`, `gls`, `mmrm` or `lmer`.
    C, rhs
        As for `hypothesis`.
    cluster : str, list of str or array, optional
        As for `robust`.
    n : int
        The replicates. If there are no more patterns of multipliers than this, all are listed instead.
    seed : int, optional
        Repeats the result.
    weights : {"rademacher", "webb"}
        Random signs; or Webb's six points, which give a finer p-value with a dozen clusters or fewer.

    Returns
    -------
    ResampledTest
        Its `exact` says whether the patterns were listed.

    Examples
    --------
    >>> fit = lmx.lm("yield ~ nitro", lmx.datasets.load("Oats"))
    >>> test = lmx.wild_cluster_test(fit, "nitro[T.n0.2] = 0", cluster="Block")
    >>> test.exact, len(test.draws), test.p_value
    (True, 64, 0.03125)
    """
    part_of(fit, NormalReplicates, "wild_cluster_test")
    check_choice("weights", weights, ("rademacher", "webb"))
    marginal, codes, seed = part_of(fit, Marginal, "wild_cluster_test"), cluster_codes(fit, cluster), resolve_seed(seed)
    (rows, departures), clusters = independent_hypothesis(fit, C, rhs), int(codes.max()) + 1
    if len(rows) >= clusters:
        raise LmxError(f"{clusters} clusters cannot test {len(rows)} restrictions at once.")
    if (lone := lone_directions(fit, codes)).bear_on(rows).any():
        cause = "The hypothesis rests on coefficients that a single cluster decides, whose variation cannot be seen"
        if lone.in_every_cluster:
            raise LmxError(f"{cause}. It takes several clusters for each comparison.")
        warn(f"{cause}: do not trust the p-value.")
    x, u = estimating_columns(marginal)
    unscaled = np.linalg.inv(x.T @ marginal.precise_columns())
    restricted = marginal.residuals() + x @ unscaled @ rows.T @ np.linalg.solve(rows @ unscaled @ rows.T, departures)
    scores, pulls = cluster_sums(codes, u * restricted[:, None]), cluster_products(codes, u @ rows.T, x)

    def statistics(multipliers: np.ndarray) -> np.ndarray:
        changes = multipliers @ scores
        own = multipliers[..., None] * (scores @ rows.T) - (pulls @ changes.T).transpose(2, 0, 1)
        precision = np.linalg.pinv(own.mT @ own * clusters / (clusters - 1), 1e-14, hermitian=True)
        return np.einsum("bi,bij,bj->b", changes @ rows.T, precision, changes @ rows.T) / len(rows)

    points = WEBB if weights == "webb" else RADEMACHER
    is_exact = len(points) ** clusters <= check_count("n", n)
    count, generator, blocks = len(points) ** clusters if is_exact else int(n), generator_for("wild test", seed), []
    for numbers in np.array_split(np.arange(count), count * clusters * len(rows) // _BLOCK_DOUBLES + 1):
        if is_exact:
            chosen = numbers[:, None] // len(points) ** np.arange(clusters) % len(points)
        else:
            chosen = (generator.random((len(numbers), clusters)) * len(points)).astype(int)
        blocks.append(statistics(points[chosen]))
    draws, observed = np.concatenate(blocks), float(statistics(np.ones((1, clusters)))[0])
    p = (np.sum(draws >= observed * (1 - _TIE)) + (not is_exact)) / (count + (not is_exact))
    if is_exact and count < 40:
        warn(f"{clusters} clusters have {count} patterns, so p is at least {2 / count:.2g}. Use weights='webb'.")
    note = f"{clusters:,} clusters, {'all ' if is_exact else ''}{count:,} {'patterns' if is_exact else 'replicates'}"
    series = pd.Series(draws, name="statistic")
    return ResampledTest(
        "Wild cluster bootstrap",
        "F",
        observed,
        len(rows),
        None,
        float(p),
        note,
        draws=series,
        seed=seed,
        exact=is_exact,
    )
