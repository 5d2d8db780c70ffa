"""Power by simulation, on the bootstrap's engine."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._errors import LmxError, check_probability, listing, warn
from ..models.core._linear_part import Linear
from ..models.core._part import part_of
from ..models.families._named import family_named
from ..printing._render import Paragraph, Printable
from ..runtime._batches import Options
from ..runtime._jobs import collect, replicate_numbers
from ..runtime._seeds import random_key, resolve_seed
from ._pilot import pilot_settings
from ._scenario import scenario
from ._trials import pilot_trials, trials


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

    def _parts(self) -> list[Paragraph]:
        trials = f"{len(self.p_values):,} trials, {self.singular:,} singular, {self.failed:,} failed"
        return [f"Power {self.power:.3f} ± {self.se:.3f} (Monte Carlo se) at level {self.alpha:g}: {trials}"]


def simulate(
    formula: Any,
    design: Any = None,
    test: Any = None,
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
    groups: Mapping[str, int] | None = None,
    progress: bool | None = None,
) -> SimulatedPower:
    """Estimate a test's power from simulated trials.

    The test is F, by REML with Satterthwaite's df. With a `family` it is Wald's.

    Parameters
    ----------
    formula : str or Fit
        With or without random terms. The fit of a pilot gives the design too, and every value that is not named.
    design : table
        The planned rows, with no response yet. Leave it out with a fit.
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
    groups : dict, optional
        With a fit, the number of groups of some factors. Whole groups are repeated or dropped, evenly over the arms.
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
    numbers, seed = replicate_numbers(n), resolve_seed(seed)
    key, options, assumed = random_key(seed), Options(progress, count=int(n)), dict({} if varcomp is None else varcomp)
    if hasattr(formula, "maker"):
        part_of(formula, Linear, "power.simulate")
        test, design = (design, None) if test is None else (test, design)
        given = {"design": design, "link": link, "weights": weights, "mean": mean, "contrasts": contrasts}
        given["family"] = None if family == "gaussian" else family
        if unused := [name for name, value in given.items() if value is not None]:
            raise LmxError(f"The fit gives the model and its design. Leave {listing(unused)} out, or pass a formula.")
        job = pilot_trials(formula, _required(test), rhs, coef, sigma, assumed, groups, key, options)
    elif groups is not None:
        raise LmxError("groups repeats those of a fit. With a formula, give a design of the size that you plan.")
    else:
        chosen = family_named(family, link)
        truth = scenario(formula, design, _required(test), coef, mean, rhs, contrasts, weights, chosen)
        job = trials(truth, chosen, assumed, sigma, key, options)

    def finish(outcomes: tuple[np.ndarray, np.ndarray]) -> SimulatedPower:
        p_values, is_singular = outcomes
        result = SimulatedPower(pd.Series(p_values, name="p_value"), int(is_singular.sum()), alpha, seed)
        if result.failed > 0.01 * len(p_values):
            warn(f"{result.failed:,} of {len(p_values):,} simulated fits failed, and are left out of the power.")
        return result

    return collect(job, numbers, options, finish, "trials")


def _required(test: Any) -> Any:
    if test is None:
        raise LmxError("Say what to test: a term or a hypothesis, as test=.")
    return test


def curve(
    formula: Any,
    design: Callable[[Any], Any] | None = None,
    sizes: Iterable[Any] | None = None,
    test: Any = None,
    *arguments: Any,
    **options: Any,
) -> pd.DataFrame:
    """Estimate the power at each of several sizes, or effects.

    Parameters
    ----------
    formula : str or Fit
        As for `simulate`. With a fit, give lists of values in `groups` or `coef`, such as
        `groups={"Subject": [20, 40]}`. Several lists are crossed.
    design : function
        From a size to a layout. Leave it out with a fit.
    sizes : list
        The sizes to try. With a fit, the numbers of groups of its one grouping factor, or of that which `groups` names.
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
        If `design` is not a function, or nothing varies.

    Examples
    --------
    >>> pilot = lmx.lmer("Reaction ~ Days + (Days | Subject)", lmx.datasets.load("sleepstudy"))
    >>> curve = lmx.power.curve(pilot, test="Days", coef={"Days": 3}, groups={"Subject": [20, 40]}, seed=0)
    >>> curve.power.round(1).to_dict()
    {20: 0.5, 40: 0.8}
    """
    if hasattr(formula, "maker"):
        part_of(formula, Linear, "power.curve")
        index, settings = pilot_settings(formula, sizes, options)
        results = [simulate(formula, design, test, *arguments, **own) for own in settings]
    elif not callable(design) or sizes is None:
        raise LmxError("design must be a function from a size to a layout, and sizes a list.")
    else:
        index, mean, results = pd.Index(sizes := list(dict.fromkeys(sizes)), name="size"), options.get("mean"), []
        for layout in map(design, sizes):
            own: dict[str, Any] = {"mean": mean(layout)} if callable(mean) else {}
            results.append(simulate(formula, layout, test, *arguments, **options | own))
    rows = [(result.power, result.se, *result.confint()) for result in results]
    return pd.DataFrame(rows, index, ["power", "se", "lower", "upper"])
