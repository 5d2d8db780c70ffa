"""Refit a linear model to many responses. Each kernel takes `(shared, items)`, and X is orthonormal."""

from typing import NamedTuple

import jax.numpy as jnp

from ..algebra._lapack import each_matrix
from ..algebra._types import Array, Float
from ..sampling._random import CHI_SQUARE_SLOTS, first_slots, random_rows, to_chi_square, to_normal, uniforms
from ..sampling._rows import RowSource


class LinearRefits(NamedTuple):
    """One refit along the first axis."""

    effects: Float[Array, "b r"]
    rss: Float[Array, " b"]


def refit_linear(shared: tuple[RowSource, Float[Array, "n r"]], items: Array) -> LinearRefits:
    """For whole responses. It runs on NumPy arrays too, if the source does."""
    source, q = shared
    y = source.responses(items)
    effects = q.T @ y
    return LinearRefits(effects.T, ((y - q @ effects) ** 2).sum(0))


class NormalNoise(NamedTuple):
    """Responses that are standard normal noise, and a model with `df` residual degrees of freedom."""

    key: Array
    columns: Float[Array, " r"]  # only the length matters
    df: Float[Array, ""]


def draw_linear(noise: NormalNoise, items: Array) -> LinearRefits:
    """Drawn directly, since the effects and the residuals are independent."""
    u = uniforms(noise.key, items, first_slots(CHI_SQUARE_SLOTS + len(noise.columns), items), noise.columns.dtype)
    return LinearRefits(to_normal(u[CHI_SQUARE_SLOTS:]).T, to_chi_square(u[:CHI_SQUARE_SLOTS], noise.df))


class Cases(NamedTuple):
    """The first `count` rows are real."""

    key: Array
    q: Float[Array, "n r"]
    residuals: Float[Array, " n"]
    log_weights: Float[Array, " n"]
    to_coef: Float[Array, "p r"]
    count: Array
    functions: Float[Array, "q r"] | None


class CaseRefits(NamedTuple):
    """Refits whose design changed too."""

    effects: Float[Array, "b r"]
    rss: Float[Array, " b"]
    unscaled: Float[Array, "b p"]  # each coefficient's variance over σ²; NaN where the resample cannot estimate it
    rank: Array
    log_weights: Float[Array, " b"]  # their sum
    of_functions: Float[Array, "b q q"] | None  # their covariance over σ²


def refit_cases(cases: Cases, items: Array) -> CaseRefits:
    """Resample whole rows."""
    rounding = jnp.finfo(cases.q.dtype).eps
    is_real = jnp.arange(len(cases.q)) < cases.count

    def refit(rows: Array) -> CaseRefits:
        x, y = cases.q[rows] * is_real[:, None], cases.residuals[rows] * is_real
        values, vectors = jnp.linalg.eigh(x.T @ x)
        kept = values > 1e4 * rounding
        inverse = jnp.where(kept, 1 / values, 0)
        effects = vectors @ (inverse * ((y @ x) @ vectors))
        shares = (cases.to_coef @ vectors) ** 2
        estimable = shares @ ~kept <= rounding**0.8 * shares.sum(1)
        unscaled = jnp.where(estimable, shares @ inverse, jnp.nan)
        rss = ((y - x @ effects) ** 2).sum()
        turned = None if cases.functions is None else cases.functions @ vectors
        of_functions = None if turned is None else turned * inverse @ turned.T
        return CaseRefits(effects, rss, unscaled, kept.sum(), cases.log_weights[rows] @ is_real, of_functions)

    return each_matrix(refit, random_rows(cases.key, items, len(cases.q), cases.count).T)
