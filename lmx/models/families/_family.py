"""A family as the user names it: which responses it takes, and its deviance and likelihood on the host."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import LmxError, check_choice, listing
from ...formula._build import build_design
from ...formula._design import Design
from ...formula._evaluate import Functions
from ...formula._syntax import label
from ...kernels.laplace._criterion import RowResponses, observed_curvatures
from ...kernels.laplace._density import Binomial, Family, Gamma, Gaussian, NegativeBinomial, Poisson
from ...kernels.laplace._links import LINKS, Link
from ...runtime._compile import call
from ...runtime._sizes import padded_rows

FAMILIES: dict[str, type[Family]] = {
    "binomial": Binomial,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "gamma": Gamma,
    "gaussian": Gaussian,
    "quasibinomial": Binomial,
    "quasipoisson": Poisson,
}
_NEAREST_PROBABILITY = 1e-5  # to 0 or 1, in a held-out deviance, as in glmnet
_NO_INFORMATION = 1e-300  # a row's, once it has underflowed
_WHOLE = 1e-6  # a count may be this far from a whole number, as a share times its trials is


def is_whole(values: np.ndarray) -> np.ndarray:
    """Which are whole numbers, but for rounding."""
    return np.abs(values - np.round(values)) <= _WHOLE * np.maximum(1, np.abs(values) * 1e-6)


@dataclass(frozen=True)
class Distribution:
    """A quasi family has the variance of the family that it is named for, times a dispersion."""

    name: str
    family: Family

    @classmethod
    def named(cls, family: Any, link: Any, choices: Any = FAMILIES) -> "Distribution":
        """From the arguments `family` and `link`."""
        name = family.lower() if isinstance(family, str) else family  # R writes Gamma
        check_choice("family", name, choices)
        kind = FAMILIES[name]
        check_choice(f"For the {name} family, link", kind.links[0] if link is None else link, kind.links)
        return cls(name, kind(LINKS[kind.links[0] if link is None else link]))

    @property
    def link(self) -> Link:
        return self.family.link

    @property
    def is_quasi(self) -> bool:
        return self.name != self.family.name

    @property
    def is_binomial(self) -> bool:
        return self.family.name == "binomial"

    @property
    def has_shape(self) -> bool:
        return self.name == "negative_binomial"

    @property
    def has_dispersion(self) -> bool:
        """Whether the dispersion is estimated, and not one."""
        return self.is_quasi or self.name in ("gamma", "gaussian")

    def design(
        self,
        formula: str,
        data: Any,
        weights: Any,
        contrasts: Any,
        functions: Functions | None,
        offset: Any,
        subset: Any,
    ) -> Design:
        """A formula on data, with a response that this family can have."""
        design = build_design(
            formula, data, weights, contrasts, functions, offset, is_binomial=self.is_binomial, subset=subset
        )
        self.require_possible(design.y, design.weights, design.index, label(design.formula.response), design.trials)
        return design

    def trials(self, design: Design) -> np.ndarray | None:
        """Each row's trials, where a binomial row has more than one."""
        if not self.is_binomial or (design.trials is None and not design.weighted):
            return None
        return design.weights if design.trials is None else design.trials

    def faults(self, y: np.ndarray, trials: np.ndarray) -> list[tuple[np.ndarray, str]]:
        """For each way in which a value can be impossible: where it is, and what it should be."""
        if self.name == "gamma":
            return [(y <= 0, "must be positive")]
        if self.is_binomial:
            ways = "Give counts as cbind(successes, failures), or a proportion with its trials as weights="
            found = [((y < 0) | (y > 1), f"must lie between 0 and 1. {ways}")]
            is_split = (y > 0) & (y < 1) & ~(is_whole(y * trials) & is_whole(trials))
            found.append((is_split, f"must be whole successes of whole trials. {ways}; or use family='quasibinomial'"))
        else:
            found = [(y < 0, "must not be negative")]
            found.append((~is_whole(y) & (y > 0), "must be a whole number. For rates, use an offset or 'quasipoisson'"))
        return [] if self.name == "gaussian" else found[:1] if self.is_quasi else found

    def require_possible(
        self, y: np.ndarray, weights: np.ndarray, index: pd.Index, name: str, trials: np.ndarray | None = None
    ) -> None:
        """Refuse a response outside the family's range, and name its rows."""
        for is_bad, rule in self.faults(y, weights if trials is None else trials):
            if is_bad.any():
                raise LmxError(
                    f"The response '{name}' is {y[is_bad][0]:g} in row {listing(index[is_bad], 5)}, "
                    f"but a {self.name} response {rule}."
                )

    def is_possible(self, eta: np.ndarray) -> np.ndarray:
        """Where η gives a mean that the family can have."""
        if not self.family.edge:
            return np.isfinite(eta)
        return (self.family.edge * eta > 0) & (self.link.mean(eta) < self.family.limits[1])

    def mean(self, eta: np.ndarray) -> np.ndarray:
        """μ."""
        with np.errstate(over="ignore"):
            return self.link.mean(eta)

    def working_residuals(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """The residuals on the link's scale, to first order."""
        slope = self.link.slope(eta)
        return (y - self.mean(eta)) / np.where(slope == 0, _NO_INFORMATION, slope)

    def observed_curvatures(self, y: np.ndarray, eta: np.ndarray, spread: float) -> np.ndarray:
        """Minus the log density's second derivative along η, by autodiff."""
        height = padded_rows(len(y))
        rows = RowResponses(np.resize(y, height), np.resize(eta, height), np.array(float(spread)))
        return call(observed_curvatures, self.family, rows, static=1, quick=True)[: len(y)]

    def case_counts(self, y: np.ndarray, weights: np.ndarray, trials: np.ndarray | None) -> np.ndarray | None:
        """The weights, if they count like cases. Beside a dispersion they are precisions, and of a share its trials."""
        counts = weights if trials is None else weights / trials
        are_trials = self.is_binomial and trials is None and np.any((y > 0) & (y < 1))
        if self.has_dispersion or are_trials or np.all(counts == 1) or not is_whole(counts).all():
            return None
        return counts.round()

    def variance(self, mean: np.ndarray, spread: float) -> np.ndarray:
        """At a weight and a dispersion of one."""
        return self.family.variance(mean, spread)

    def working_weights(self, eta: np.ndarray, spread: float) -> np.ndarray:
        """The expected information about η, at a weight and a dispersion of one."""
        return np.maximum(self.family.information(eta, spread), _NO_INFORMATION)

    def unit_deviance(self, y: np.ndarray, eta: np.ndarray, spread: float = 0.0) -> np.ndarray:
        """Each row's deviance, at a weight of one. `spread` is a negative binomial's."""
        spread = spread if self.has_shape else 1.0
        return np.maximum(2 * (self.family.saturated(y, spread) - self.family.kernel(y, eta, spread)), 0)

    @property
    def loss_name(self) -> str:
        """What `held_out_deviance` is."""
        return f"{'poisson' if self.has_shape else self.family.name} deviance"

    def held_out_deviance(self, y: np.ndarray, means: np.ndarray) -> np.ndarray:
        """That of predicted means. A negative binomial's is Poisson's, so that shapes can be rivals."""
        if self.is_binomial:
            means = np.clip(means, _NEAREST_PROBABILITY, 1 - _NEAREST_PROBABILITY)
        plain = Distribution.named("poisson" if self.has_shape else self.family.name, "identity")
        with np.errstate(all="ignore"):
            return np.where(means >= self.family.limits[0], plain.unit_deviance(y, means), np.inf)

    def loglik(self, design: Design, eta: np.ndarray, spread: float) -> float:
        """With every constant."""
        family, y = self.family, design.y
        terms = family.kernel(y, eta, spread) + family.spread_term(y, spread) + family.constant(y, self.trials(design))
        return float(design.weights @ terms)

    def loglik_of_deviance(self, deviance: Any, constants: Any, weights: np.ndarray) -> Any:
        """R's rule where a glm has a dispersion: it is put at the mean deviance. `weights` is `[..., n]`."""
        if self.is_quasi:
            return np.nan * deviance
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.name == "gaussian":
                rows, logs = np.sum(weights > 0, -1), np.log(np.where(weights > 0, weights, 1)).sum(-1)
                return (logs - rows * (np.log(2 * np.pi * deviance / rows) + 1)) / 2
            total = weights.sum(-1)
            return constants + total * (self.family.spread_term(0.0, deviance / total) - 0.5)
