"""Kenward and Roger's (1997) covariance, scale and df, from cross-products alone."""

import functools
from dataclasses import dataclass, field

import numpy as np

from ..kernels._variance_derivatives import VarianceDerivatives
from ._uncertainty import Uncertainty

_NO_INFORMATION = 1e-10  # an eigenvalue of the information, scaled to a unit diagonal


@dataclass(frozen=True, eq=False)
class KenwardRoger(Uncertainty):
    """`matrix` is inflated for the uncertainty of the variances; the df come from the `plain` one."""

    plain: Uncertainty = field(kw_only=True)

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


def kenward_roger(derivatives: VarianceDerivatives, unscaled: np.ndarray, sigma: float) -> KenwardRoger:
    """With W the inverse of the information, the adjusted covariance is Φ − Σ W ∂²Φ."""
    unit = 1 / np.sqrt(np.maximum(np.diag(derivatives.information), 1e-30))
    values, vectors = np.linalg.eigh(derivatives.information * np.outer(unit, unit))
    informed = values > _NO_INFORMATION
    spread = unit[:, None] * vectors[:, informed] / np.sqrt(values[informed])
    slopes = functools.partial(np.einsum, "dij,de->eij", sigma**2 * derivatives.slopes, spread)
    adjusted = unscaled - np.einsum("ab,abij->ij", spread @ spread.T, derivatives.curvatures)
    return KenwardRoger(sigma**2 * adjusted, np.inf, plain=Uncertainty(sigma**2 * unscaled, np.inf, slopes))
