"""Kenward and Roger's (1997) covariance, scale and df, from cross-products alone."""

import functools
import itertools
from dataclasses import dataclass, field, replace

import numpy as np

from ...kernels._mixed import MixedDesign
from ...kernels._variance_derivatives import variance_derivatives
from ...runtime._compile import call, on_device
from .._optimum import LIGHT_WORK, Optimum
from .._uncertainty import Uncertainty
from ._parameters import Parameters
from ._plan import Plan
from ._solve import single_work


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


def kenward_roger(
    design: MixedDesign, plan: Plan, parameters: Parameters, optimum: Optimum, rank: int, sigma: float
) -> KenwardRoger:
    """With V linear in its parameters, the adjustment is −Σ W ∂²Φ, and W⁻¹ is half the curvature of −log det."""
    patterns, at = [np.zeros_like(pattern) for pattern in parameters.patterns()], []
    for block in parameters.blocks:
        cells = block.triangle(np.eye(parameters.size))
        symmetric = block.rotation @ np.maximum(cells, cells.mT) @ block.rotation.T
        patterns[block.factor][block.span, block.span] = np.moveaxis(symmetric, 0, -1)
        at.append((block.triangle(optimum.x) @ block.triangle(optimum.x).T)[block.cells])
    quick, point = single_work(design) < LIGHT_WORK, np.append(np.concatenate(at), 1.0)
    design, size = on_device(replace(design, patterns=tuple(patterns[f] for f in plan.order))), len(point)
    slopes, curvatures, information = (
        np.zeros((size, rank, rank)),
        np.zeros((size, size, rank, rank)),
        np.zeros((size, size)),
    )
    for i, j in itertools.combinations_with_replacement(range(size), 2):
        slope, curvature, logdet = call(variance_derivatives, point, *np.eye(size)[[i, j]], design, quick=quick)
        slopes[i] = slope[:rank, :rank]
        curvatures[i, j] = curvatures[j, i] = curvature[:rank, :rank]
        information[i, j] = information[j, i] = -logdet / 2
    unit = 1 / np.sqrt(np.maximum(np.diag(information), 1e-30))
    values, vectors = np.linalg.eigh(information * np.outer(unit, unit))
    spread = unit[:, None] * vectors[:, values > 1e-10] / np.sqrt(values[values > 1e-10])
    unscaled = optimum.estimates.unscaled[:rank, :rank]
    plain = Uncertainty(
        sigma**2 * unscaled, np.inf, functools.partial(np.einsum, "dij,de->eij", sigma**2 * slopes, spread)
    )
    adjusted = unscaled - np.einsum("ab,abij->ij", spread @ spread.T, curvatures)
    return KenwardRoger(sigma**2 * adjusted, np.inf, plain=plain)
