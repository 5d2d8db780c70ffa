"""Power and sample size: exact for linear models, simulated for mixed ones.

The noncentrality of F is λ = SSH / σ², as in R and SciPy. Some texts use half of that.
"""

from .experiments._exact_power import Power, anova, f_test, linear, t_test
from .experiments._simulated_power import SimulatedPower, curve, simulate

__all__ = ["Power", "SimulatedPower", "anova", "curve", "f_test", "linear", "simulate", "t_test"]
