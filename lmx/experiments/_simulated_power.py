"""Power by simulation, on the bootstrap's engine."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import special

from .._errors import LmxError, check_positive, check_probability, listing, suggestion, warn
from ..inference._hypothesis import wald
from ..kernels._replicates import draw_linear, refit_with_curvature
from ..models._distributions import f_p_value
from ..models._optimum import Optimum
from ..models.mixed._lmer import check_groupings
from ..models.mixed._parameters import Parameters, parametrise
from ..models.mixed._plan import plan_elimination
from ..models.mixed._reduce import reduce_design, work_of
from ..report._render import Part, Printable
from ..resampling._engine import Job, Options, collect, replicate_numbers
from ..resampling._iterative import start_at
from ..resampling._mixed import drawn_statistics
from ..runtime._seeds import random_key, resolve_seed
from ._scenario import Scenario, scenario


@dataclass(frozen=True, repr=False, eq=False)
class SimulatedPower(Printable):
    """The share of simulated trials that reject. A trial whose fit failed has a NaN p-value, and is left out."""

    p_values: pd.Series
    singular: int
    alpha: float
    seed: int

    @property
    def failed(self) -> int:
        """The count of trials left out."""
        return int(self.p_values.isna().sum())

    @property
    def power(self) -> float:
        """The estimate."""
        return float((self.p_values.dropna() < self.alpha).mean())

    @property
    def se(self) -> float:
        """Its Monte Carlo standard error."""
        return float(np.sqrt(self.power * (1 - self.power) / max(self.p_values.count(), 1)))

    def confint(self, level: float = 0.95) -> tuple[float, float]:
        """Clopper and Pearson's interval for the power."""
        check_probability("level", level)
        hits, misses, tail = (self.p_values < self.alpha).sum(), (self.p_values >= self.alpha).sum(), (1 - level) / 2
        lower = special.betaincinv(hits, misses + 1, tail) if hits else 0
        return float(lower), float(special.betaincinv(hits + 1, misses, 1 - tail) if misses else 1)

    def _parts(self) -> list[Part]:
        trials = f"{len(self.p_values):,} trials, {self.singular:,} singular, {self.failed:,} failed"
        return [f"Power {self.power:.3f} ± {self.se:.3f} (Monte Carlo se) at level {self.alpha:g}: {trials}"]


def simulate(
    formula: str,
    design: Any,
    test: Any,
    coef: Any = None,
    sigma: float | None = None,
    varcomp: Mapping[str, float] | None = None,
    n: int = 2000,
    seed: int | None = None,
    *,
    mean: Any = None,
    rhs: Any = 0,
    alpha: float = 0.05,
    contrasts: Any = None,
    progress: bool | None = None,
) -> SimulatedPower:
    """The power of the F test (REML, Satterthwaite's df) over `n` simulated trials of `design`.

    `test`, `coef` and `mean` are as for `linear`. `varcomp` gives standard deviations and correlations
    (zero if left out), named as in a fit's `varcomp`; a factor's name stands for its intercept's sd.

    >>> plan = lmx.designs.repeated_measures(2, times=4, subjects=12, seed=0)
    >>> result = lmx.power.simulate(plan.formula, plan, "treatment", {"treatment[T.T2]": 1}, 1, {"subject": 1}, seed=0)
    >>> 0.5 < result.power < 0.6
    True
    """
    check_probability("alpha", alpha)
    truth, assumed = (
        scenario(formula, design, test, coef, mean, rhs, contrasts),
        dict({} if varcomp is None else varcomp),
    )
    listed = assumed.pop("sigma", None)
    if sigma is not None and listed is not None and sigma != listed:
        raise LmxError(f"sigma is given twice: as {sigma:g}, and as {listed:g} in varcomp.")
    sigma = check_positive("sigma", next(value for value in (sigma, listed, 1.0) if value is not None))
    truth = truth._replace(departures=truth.departures / sigma)
    options, numbers, seed = Options(progress), replicate_numbers(n), resolve_seed(seed)
    if truth.design.n <= truth.basis.rank:
        raise LmxError("The design leaves no degrees of freedom for error. Replicate it.")
    if truth.design.groupings:
        job = _mixed_trials(truth, assumed, sigma, random_key(seed), options)
    elif assumed:
        raise LmxError(f"varcomp names {listing(assumed)}, but the formula has no random term.")
    else:
        job = _linear_trials(truth, random_key(seed), options)

    def finish(outcomes: np.ndarray) -> SimulatedPower:
        result = SimulatedPower(pd.Series(outcomes[:, 0], name="p_value"), int(outcomes[:, 1].sum()), alpha, seed)
        if result.failed > 0.01 * len(outcomes):
            warn(f"{result.failed:,} of {len(outcomes):,} simulated fits failed, and are left out of the power.")
        return result

    return collect(job, numbers, n, options, finish, "trials")


def curve(
    formula: str, design: Callable[[Any], Any], sizes: Iterable[Any], test: Any, *arguments: Any, **options: Any
) -> pd.DataFrame:
    """`simulate` for `design(size)` at each size: the power, its Monte Carlo se and its 95% interval.

    `mean` may be a function of the layout, as the rows differ from size to size.
    """
    if not callable(design):
        raise LmxError("design must be a function from a size to a layout.")
    rows = {}
    for size in sizes:
        layout, mean = design(size), options.get("mean")
        own: dict[str, Any] = {"mean": mean(layout)} if callable(mean) else {}
        result = simulate(formula, layout, test, *arguments, **options | own)
        rows[size] = result.power, result.se, *result.confint()
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="size"), ["power", "se", "lower", "upper"])


def _linear_trials(truth: Scenario, key: np.ndarray, options: Options) -> Job:
    q, df = len(truth.rows), truth.design.n - truth.basis.rank
    batched = options.batched(draw_linear, (key, np.ones(q), np.float64(1), np.float64(df)), q + 12)

    def run(items: np.ndarray) -> np.ndarray:
        noise, rss = batched(items)
        return np.column_stack(
            [f_p_value(np.mean((truth.departures + noise) ** 2, axis=1) / (rss / df), q, df), 0 * rss]
        )

    return Job(run, batched)


def _mixed_trials(truth: Scenario, assumed: dict[str, float], sigma: float, key: np.ndarray, options: Options) -> Job:
    design, rank = truth.design, truth.basis.rank
    check_groupings(design)
    parameters, x = _assume(parametrise(design.groupings, design.weights), truth, assumed, sigma)
    plan = plan_elimination(design.groupings, rank)
    reduced = reduce_design(
        design.groupings, truth.basis.coordinates(design.x), design.weights, plan, parameters, reml=True
    )
    source, first = drawn_statistics(reduced, x, key), parameters.lifted(x)
    start = start_at(first, parameters.rough_inverse_hessian(first), design.n, options)
    batched = options.batched(
        refit_with_curvature, (source, start._replace(iterations=4 * start.iterations)), work_of(source.design)
    )

    def run(items: np.ndarray) -> np.ndarray:
        (done, *fields), p_values = batched(items), np.full(len(items), np.nan)
        for trial in np.flatnonzero(done):
            optimum = Optimum(*jax.tree.map(lambda leaf, trial=trial: leaf[trial], fields))
            departures = truth.departures + truth.rows @ optimum.estimates.beta
            statistic, den_df, _ = wald(optimum.uncertainty(rank, 1.0, design.n - rank), truth.rows, departures)
            p_values[trial] = f_p_value(statistic, len(truth.rows), den_df)
        return np.column_stack([p_values, parameters.singular(fields[0]).any(-1) & done])

    return Job(run, batched)


def _assume(
    parameters: Parameters, truth: Scenario, assumed: dict[str, float], sigma: float
) -> tuple[Parameters, np.ndarray]:
    """The optimiser's parameters for the given standard deviations and correlations."""
    names = parameters.names(truth.design.groupings)
    given = {key if key in names else f"sd(Intercept|{key})": (key, value) for key, value in assumed.items()}
    if len(given) < len(assumed):
        raise LmxError("varcomp gives a standard deviation twice: by its factor's name and by its own.")
    for name, (key, _) in given.items():
        if name not in names:
            raise LmxError(f"varcomp names '{key}', which the model does not have. {suggestion(key, names)}")
    if missing := [name for name in names if name.startswith("sd(") and name not in given]:
        raise LmxError(f"varcomp needs a value for {listing(missing)}.")
    values = pd.to_numeric(
        pd.Series([given[name][1] if name in given else 0 for name in names]), errors="coerce"
    ).to_numpy(float)
    blocks, x = [], []
    for block in parameters.blocks:
        k = len(block.columns)
        sd, correlation = values[block.parameters][:k] / sigma, np.eye(k)
        correlation[np.triu_indices(k, 1)] = correlation.T[np.triu_indices(k, 1)] = values[block.parameters][k:]
        if (
            not np.all(np.isfinite(values) & ((values >= 0) | ~parameters.is_sd))
            or np.linalg.eigvalsh(correlation)[0] < -1e-10
        ):
            raise LmxError(
                "varcomp needs standard deviations that are not negative, and correlations that are possible together."
            )
        scaling = np.linalg.inv(parameters.whitening[block.factor][block.span, block.span]) * sd
        variances, axes = np.linalg.eigh(scaling @ correlation @ scaling.T)
        blocks.append(replace(block, rotation=axes[:, ::-1]))
        x.append(np.diag(np.sqrt(np.maximum(variances[::-1], 0)))[block.cells])
    return replace(parameters, blocks=tuple(blocks)), np.concatenate(x)
