"""Kenward and Roger's (1997) covariance, scale and df, from cross-products alone."""

import functools
from dataclasses import dataclass, field

import numpy as np

from ...kernels.mixed._variance_derivatives import VarianceDerivatives
from ..core._uncertainty import Uncertainty

_NO_INFORMATION = 1e-10  # an eigenvalue of the information, scaled to a unit diagonal


@dataclass(frozen=True, eq=False)
class KenwardRoger(Uncertainty):
    """`matrix` is inflated for the uncertainty of the variances; the df come from the `plain` one."""

    plain: Uncertainty = field(kw_only=True)

    @property
    def df_name(self) -> str:
        return "Kenward-Roger"

    def df(self, rows: np.ndarray) -> np.ndarray:
        """For one function, the method is Satterthwaite's with the expected information."""
        return self.plain.df(rows)

    def joint(self, rows: np.ndarray) -> tuple[float, float]:
        """The factor on the Wald F, and its denominator df."""
        q = len(rows)
        assert self.plain.slopes is not None
        changes = np.linalg.solve(rows @ self.plain.matrix @ rows.T, rows @ self.plain.slopes @ rows.T)
        a1, a2 = np.sum(np.trace(changes, axis1=1, axis2=2) ** 2), np.sum(changes * changes.mT)
        if a1 > q * a2 * (1 - 1e-9):  # an exact F test, where the general formula can be 0 / 0
            return 1.0, float(2 * q / a2)
        b, g = (a1 + 6 * a2) / (2 * q), ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
        c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g))
        rho = ((1 - a2 / q) / (1 - c2 * b)) ** 2 * (1 + c1 * b) / (1 - c3 * b) / q
        df = 4 + (q + 2) / (q * rho - 1)
        scale = df * (1 - a2 / q) / (df - 2)
        return (float(scale), float(df)) if df > 0 and scale > 0 else (np.nan, np.nan)


def standard_errors_of(information: np.ndarray) -> np.ndarray:
    """Independent directions of the parameters, each one standard error long, in columns."""
    unit = 1 / np.sqrt(np.maximum(np.diag(information), 1e-30))
    values, vectors = np.linalg.eigh(information * np.outer(unit, unit))
    informed = values > _NO_INFORMATION
    return unit[:, None] * vectors[:, informed] / np.sqrt(values[informed])


def along_standard_errors(derivatives: VarianceDerivatives) -> tuple[np.ndarray, np.ndarray]:
    """What `kenward_roger` takes, under the expected information."""
    covariance_root = standard_errors_of(derivatives.information)
    slopes = np.einsum("dij,de->eij", derivatives.slopes, covariance_root)
    return slopes, np.einsum("ab,abij->ij", covariance_root @ covariance_root.T, derivatives.curvatures)


def kenward_roger(slopes: np.ndarray, curvature: np.ndarray, unscaled: np.ndarray, sigma: float) -> KenwardRoger:
    """From Φ's slopes along independent standard errors, and the sum of its curvatures along them."""
    plain = Uncertainty(sigma**2 * unscaled, np.inf, functools.partial(np.multiply, sigma**2, slopes))
    return KenwardRoger(sigma**2 * (unscaled - curvature), np.inf, plain=plain)
