"""Power by simulation, on the bootstrap's engine."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._errors import LmxError, check_probability, listing, warn
from ..kernels.linear._refits import LinearRefits
from ..kernels.linear._satterthwaite import Hypothesis
from ..models.core._distributions import f_p_value
from ..models.families._named import family_named
from ..models.generalised._trials import assumed_phi, generalised_trials
from ..models.linear._replicates import normal_noise
from ..models.mixed._trials import mixed_trials
from ..report._render import Part, Printable
from ..runtime._batches import Options
from ..runtime._jobs import Job, collect, replicate_numbers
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
        """Give Clopper and Pearson's interval for the power.

        Parameters
        ----------
        level : float
            The confidence level.

        Returns
        -------
        tuple of float
            Its limits.
        """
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
    family: str = "gaussian",
    link: str | None = None,
    weights: Any = None,
    mean: Any = None,
    rhs: Any = 0,
    alpha: float = 0.05,
    contrasts: Any = None,
    progress: bool | None = None,
) -> SimulatedPower:
    """Estimate a test's power from simulated trials.

    The test is F, by REML with Satterthwaite's df. With a `family` it is Wald's.

    Parameters
    ----------
    formula : str
        With or without random terms.
    design : table
        The planned rows, with no response yet.
    test : str, matrix or dict
        A term, for its type 3 test; or a C as for `lmx.hypothesis`.
    coef : dict or array, optional
        The true coefficients; those that a dict leaves out are zero.
    sigma : float, optional
        The errors' standard deviation.
    varcomp : dict, optional
        Standard deviations and correlations, named as in a fit's `varcomp`; those left out are zero. A factor's
        name stands for its intercept's sd. A negative binomial needs its "shape".
    n : int
        How many trials.
    seed : int, optional
        Repeats the result.
    family, link : str
        As for `glm` and `glmer`. `coef` is then on the link's scale.
    weights : str or array, optional
        A binomial row's trials.
    mean : array, optional
        Each row's true mean, in place of `coef`.
    rhs : float or array
        The values of Cβ under the null.
    alpha : float
        The test's level.
    contrasts : str, matrix or dict, optional
        The coding of all factors, or of each by name: "treatment", "last", "sum", "weighted_sum", "helmert" or
        "poly".
    progress : bool, optional
        Whether to show a bar; by default, only in a long run.

    Returns
    -------
    SimulatedPower
        The power, and its Monte Carlo error.

    Raises
    ------
    LmxError
        If the design cannot test the hypothesis, or leaves no df for error.

    Examples
    --------
    >>> plan = lmx.designs.repeated_measures(2, times=4, subjects=12, seed=0)
    >>> result = lmx.power.simulate(plan.formula, plan, "treatment", {"treatment[T.T2]": 1}, 1, {"subject": 1}, seed=0)
    >>> 0.5 < result.power < 0.6
    True
    """
    check_probability("alpha", alpha)
    chosen = family_named(family, link)
    is_normal = chosen.is_least_squares
    truth = scenario(formula, design, test, coef, mean, rhs, contrasts, weights, chosen)
    assumed = dict({} if varcomp is None else varcomp)
    listed = assumed.pop("sigma", None)
    if sigma is not None and listed is not None and sigma != listed:
        raise LmxError(f"sigma is given twice: as {sigma:g}, and as {listed:g} in varcomp.")
    phi = assumed_phi(chosen, assumed, listed if sigma is None else sigma)
    numbers, seed = replicate_numbers(n), resolve_seed(seed)
    options = Options(progress, count=int(n))
    if truth.design.n <= truth.basis.rank:
        raise LmxError("The design leaves no degrees of freedom for error. Replicate it.")
    sigma = float(np.sqrt(phi))
    truth = truth._replace(departures=truth.departures / sigma) if is_normal else truth
    hypothesis = Hypothesis(truth.rows, truth.departures, np.float64(truth.design.n - truth.basis.rank))
    if not is_normal:
        arguments = truth.design, chosen, truth.basis, hypothesis, assumed, phi
        job = generalised_trials(*arguments, random_key(seed), options)
    elif truth.design.groupings:
        job = mixed_trials(truth.design, truth.basis, hypothesis, assumed, sigma, random_key(seed), options)
    elif assumed:
        raise LmxError(f"varcomp names {listing(assumed)}, but the formula has no random term.")
    else:
        job = _linear_trials(truth, random_key(seed), options)

    def finish(outcomes: tuple[np.ndarray, np.ndarray]) -> SimulatedPower:
        p_values, is_singular = outcomes
        result = SimulatedPower(pd.Series(p_values, name="p_value"), int(is_singular.sum()), alpha, seed)
        if result.failed > 0.01 * len(p_values):
            warn(f"{result.failed:,} of {len(p_values):,} simulated fits failed, and are left out of the power.")
        return result

    return collect(job, numbers, options, finish, "trials")


def curve(
    formula: str, design: Callable[[Any], Any], sizes: Iterable[Any], test: Any, *arguments: Any, **options: Any
) -> pd.DataFrame:
    """Estimate the power at each of several sizes.

    Parameters
    ----------
    formula : str
        As for `simulate`.
    design : function
        From a size to a layout.
    sizes : list
        The sizes to try.
    test : str, matrix or dict
        A term, for its type 3 test; or a C as for `lmx.hypothesis`.
    *arguments, **options
        The others of `simulate`. `mean` may be a function of the layout, as the rows differ from size to size.

    Returns
    -------
    DataFrame
        For each size: the power, its Monte Carlo se and its 95% interval.

    Raises
    ------
    LmxError
        If `design` is not a function.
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

    def test(refits: LinearRefits) -> tuple[np.ndarray, np.ndarray]:
        noise, rss = refits
        statistic = np.mean((truth.departures + noise[:, :q]) ** 2, axis=1) / (rss / df)
        return f_p_value(statistic, q, df), np.zeros(len(rss), bool)

    return normal_noise(key, q, df, options).then(test)
