"""The covariance of a fit's effects, and how well that covariance is itself known."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ...kernels.linear._satterthwaite import joint_df, satterthwaite_df
from ...runtime._sizes import padded


@dataclass(frozen=True, eq=False)
class Variance:
    """Estimated variances, and how they move with the parameters other than sigma."""

    value: np.ndarray  # [rows]
    slopes: np.ndarray  # [directions, rows], along independent directions that are one standard error long

    def __add__(self, other: "Variance") -> "Variance":
        shape = max(len(self.slopes), len(other.slopes)), len(self.value)
        return Variance(self.value + other.value, padded(self.slopes, shape) + padded(other.slopes, shape))

    def df(self, scale_df: float) -> np.ndarray:
        """Satterthwaite's df, 2 v² / Var(v), where sigma alone would give `scale_df`."""
        if not len(self.slopes):
            return np.full(len(self.value), scale_df if scale_df > 0 else np.nan, float)
        return satterthwaite_df(self.value, self.slopes, scale_df)


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Rows passed to the methods are linear functions of the effects, as `Basis.coordinates` gives them."""

    matrix: np.ndarray  # [rank, rank]
    scale_df: float  # the df of the residual variance, were the other parameters known
    # Derivatives of `matrix` along independent directions of the other parameters, one standard error each.
    make_slopes: Callable[[], np.ndarray] | None = None

    @property
    def label(self) -> str | None:
        """How a summary names a cluster-robust covariance."""
        return None

    @property
    def df_name(self) -> str:
        """Whose approximation the df are, if they are one."""
        return "" if self.make_slopes is None else "Satterthwaite"

    @property
    def clusters(self) -> np.ndarray | None:
        """Each row's cluster, if the covariance is cluster-robust."""
        return None

    @property
    def classical(self) -> "Uncertainty":
        """The model's own."""
        return self

    @cached_property
    def slopes(self) -> np.ndarray | None:
        """`[directions, rank, rank]`, or None where sigma is the only other parameter."""
        return self.make_slopes() if self.make_slopes else None

    def variance(self, rows: np.ndarray) -> np.ndarray:
        """The variance of each function."""
        return np.maximum(np.einsum("ij,ij->i", rows @ self.matrix, rows), 0)

    def variance_with_slopes(self, rows: np.ndarray) -> Variance:
        """The variance of each function, and how well it is known."""
        matrices = () if self.slopes is None else self.slopes
        slopes = [np.einsum("ij,ij->i", rows @ matrix, rows) for matrix in matrices]
        return Variance(self.variance(rows), np.reshape(slopes, (len(matrices), len(rows))))

    def df(self, rows: np.ndarray) -> np.ndarray:
        """Satterthwaite's df for each function."""
        return self.variance_with_slopes(rows).df(self.scale_df)

    def joint(self, rows: np.ndarray) -> tuple[float, float]:
        """The factor on the Wald F of independent rows, and its denominator df (Fai and Cornelius)."""
        if not np.isfinite(self.matrix).all():
            return 1.0, np.nan
        if self.slopes is None:
            return 1.0, float(self.df(rows[:1])[0])
        return 1.0, float(joint_df(rows @ self.matrix @ rows.T, rows @ self.slopes @ rows.T, self.scale_df))


@dataclass(frozen=True, eq=False)
class Robust(Uncertainty):
    """A covariance estimated from the residuals, in place of the model's own."""

    model: Uncertainty = field(kw_only=True)

    @property
    def classical(self) -> Uncertainty:
        return self.model


@dataclass(frozen=True, eq=False)
class Asymptotic(Uncertainty):
    """Another's covariance, taken as known. Its tests are z and χ²."""

    other: Uncertainty = field(kw_only=True)

    @classmethod
    def of(cls, other: Uncertainty) -> "Asymptotic":
        return cls(other.matrix, np.inf, other=other)

    @property
    def label(self) -> str | None:
        return self.other.label

    @property
    def classical(self) -> Uncertainty:
        return self.other.classical

    def variance(self, rows: np.ndarray) -> np.ndarray:
        return self.other.variance(rows)

    def joint(self, rows: np.ndarray) -> tuple[float, float]:
        return (np.nan if np.isnan(self.variance(rows)).any() else 1.0), np.inf


def covariances_of(functions: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """Those of some functions of the effects, `[b, q, q]`, from the effects' own in each refit."""
    return np.tensordot(np.tensordot(covariances, functions, (1, 1)), functions, (1, 1))
