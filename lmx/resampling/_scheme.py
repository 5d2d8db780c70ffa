"""How the replicates of a bootstrap are made."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import LmxError, check_choice, listing, warn
from ..inference._spans import orthonormal
from ..inference._studentised import StudentisedDraws
from ..models.core._clusters import cluster_codes, lone_directions
from ..models.core._linear_part import linear
from ..models.core._part import part_of
from ..models.core._resampling_parts import Outcome, Replicates
from ..runtime._batches import Options
from ..runtime._jobs import Job, collect, replicate_numbers
from ..runtime._memory import require_memory
from ..runtime._seeds import random_key
from ._replicates import finite_values
from ._simulate import simulate

_MOST_KEPT = 2**23  # doubles: so many covariances serve every later question


class Scheme(NamedTuple):
    """It and their numbers determine them."""

    method: str
    clusters: np.ndarray | None
    held: bool
    seed: int

    @classmethod
    def of(cls, model: Replicates, method: str | None, cluster: Any, held: bool, seed: int) -> "Scheme":
        part = linear(model.fit)
        has_clusters = part.uncertainty.clusters is not None and method in (None, "case", "wild") and not held
        if cluster is None and not has_clusters:
            usual = "wild" if part.robust and "wild" in model.methods else model.methods[0]
            chosen = usual if method is None else method
            is_plain = len(model.methods) > 1
            check_choice(
                "method" if is_plain else "For a fit with correlated rows and no cluster=, method",
                chosen,
                model.methods,
            )
            if chosen in ("parametric", "residual"):
                part.warn_if_robust(f"the {chosen} bootstrap")
            return cls(chosen, None, held, seed)
        check_choice("With cluster, method", method, (None, "case", "wild"))
        if held:
            raise LmxError("effects='hold' is for the parametric bootstrap. Leave it out with cluster.")
        codes = cluster_codes(model.fit, cluster)
        if (is_alone := lone_directions(model.fit, codes).bear_on(part.basis.to_coef)).any():
            warn(
                f"{listing(model.fit.coef.index[is_alone])} rests on a single cluster, whose own variation no "
                "resampling of clusters can see: its interval is too narrow."
            )
        return cls(method or "case", codes, held, seed)

    @property
    def name(self) -> str:
        return self.method if self.clusters is None else f"cluster {self.method}"

    def job(self, model: Replicates, options: Options) -> Job:
        if self.clusters is None:
            return model.bootstrap(random_key(self.seed), self.method, self.held, options)
        return model.by_cluster(random_key(self.seed), self.method, self.clusters, options)


@dataclass(frozen=True, eq=False)
class Rerun:
    """A bootstrap keeps its replicates' estimates alone. It makes the replicates again when more is asked of them."""

    fit: Any
    scheme: Scheme
    numbers: pd.Index
    progress: bool | None
    devices: Any = "local"
    by_rows: bool = False  # whether its responses were simulated and then refitted, as random effects need

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("fit", "scheme", "numbers", "progress", "by_rows")}

    @property
    def options(self) -> Options:
        """For a job on all of them."""
        return Options(self.progress, self.devices, count=len(self.numbers))

    @property
    def model(self) -> Replicates:
        """The fit's part, or a refusal if the replicates do not vary as new data would."""
        if self.scheme.held:
            raise LmxError("With effects='hold', the replicates lack the groups' variation. Bootstrap without it.")
        return part_of(self.fit, Replicates, "bootstrap")

    def collected(self, job: Job) -> Any:
        """What the job gives for all of them."""
        return collect(job, replicate_numbers(len(self.numbers), self.numbers[0]), self.options)

    def coef_and_se(self) -> tuple[np.ndarray, np.ndarray]:
        """Each replicate's coefficients, NaN where infinite, and their standard errors."""
        to_coef = linear(self.fit).basis.to_coef_or_nan
        model = part_of(self.fit, Replicates, "bootstrap").with_covariances(to_coef)

        def of(outcome: Outcome) -> tuple[np.ndarray, np.ndarray]:
            assert outcome.covariance is not None
            return finite_values(outcome)[:, : len(to_coef)], np.sqrt(np.einsum("bii->bi", outcome.covariance))

        if not self.by_rows:
            return self.collected(self.scheme.job(model, self.options).then(of))
        drawing = {"effects": "hold" if self.scheme.held else "redraw", "start": self.numbers[0], "progress": False}
        y = simulate(self.fit, len(self.numbers), self.scheme.seed, **drawing).to_numpy().T
        return collect(model.refit_given(self.options).then(of), lambda first, stop: y[first:stop], self.options)

    def studentised(self, functions: np.ndarray) -> StudentisedDraws:
        """The draws that serve these functions of the coefficients."""
        basis = linear(self.fit).basis
        if len(self.numbers) * basis.rank**2 <= _MOST_KEPT:
            return self._of_all
        return self._within(orthonormal(basis.coordinates(functions).T).T)

    @cached_property
    def _of_all(self) -> StudentisedDraws:
        return self._within(np.eye(linear(self.fit).basis.rank))

    def _within(self, span: np.ndarray) -> StudentisedDraws:
        part, count = linear(self.fit), len(self.numbers)
        require_memory(2.0 * count * len(span) ** 2, f"The covariances of {count:,} replicates", "Use fewer of them.")
        outcome: Outcome = self.collected(self.scheme.job(self.model.with_covariances(span), self.options))
        coef, varcomp = np.split(outcome.values, [len(part.coef)], axis=1)
        changes = np.where(part.basis.kept, coef - part.coef, 0)
        heading = np.zeros_like(coef) if outcome.heading is None else outcome.heading[:, : len(part.coef)]
        assert outcome.covariance is not None
        return StudentisedDraws(self.fit, span, changes, heading, outcome.covariance, varcomp)
