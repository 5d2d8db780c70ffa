"""Checks of a generalised model against its own simulations."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._errors import LmxError, check_choice, check_count
from ..models.core._drawing import drawing
from ..models.core._fit import Fit
from ..models.core._linear_part import linear
from ..models.core._part import optional_part, part_of
from ..models.core._resampling_parts import Replicates
from ..models.families._part import Generalised
from ..runtime._batches import Options
from ..runtime._devices import Devices
from ..runtime._jobs import collect, replicate_numbers
from ..runtime._seeds import generator_for, random_key, resolve_seed
from ._lrt import ResampledTest

_BLOCK_DOUBLES = 2**22
_TIE = 1e-9


def quantile_residuals(fit: Fit, n: int = 1000, seed: int | None = None, *, effects: str = "hold") -> pd.Series:
    """Each response's rank among its own simulations, as a normal score.

    These are standard normal if the model is right, even for binary data, as ties are broken at random.

    Parameters
    ----------
    fit : Fit
        Any fit that can be simulated.
    n : int
        The simulations. No score lies much beyond the normal quantile of 1 / n.
    seed : int, optional
        Repeats the result.
    effects : {"hold", "redraw"}
        Whether a mixed model's random effects stay at their modes. Redrawing also checks their distribution,
        but leaves the residuals of a group correlated.

    Returns
    -------
    Series
        A score for each fitted row.
    """
    model, seed = part_of(fit, Replicates, "quantile_residuals"), resolve_seed(seed)
    design, options = linear(fit).design, Options(count=check_count("n", n))
    check_choice("effects", effects, ("redraw", "hold"))
    _refuse_counted_cases(fit, "quantile_residuals")
    source = model.responses(random_key(seed, "quantile residuals"), held=effects == "hold" and bool(design.groupings))
    draw, (below, tied, drawn) = drawing(source, design.n, options).run, np.zeros((3, design.n))
    for numbers in np.array_split(np.arange(n, dtype=np.uint32), min(n * design.n // _BLOCK_DOUBLES + 1, n)):
        excess = draw(numbers)[:, : design.n] - design.y
        is_tie = np.abs(excess) <= _TIE * np.abs(design.y)
        below, tied = below + np.sum((excess < 0) & ~is_tie, axis=0), tied + is_tie.sum(0)
        drawn = drawn + np.isfinite(excess).sum(0)
    ranks = below + generator_for("ties", seed).uniform(size=design.n) * (tied + 1)
    return pd.Series(special.ndtri(ranks / (drawn + 1)), design.index, name="quantile")


def dispersion_test(
    fit: Fit,
    n: int = 1000,
    seed: int | None = None,
    alternative: str = "greater",
    *,
    progress: bool | None = None,
    devices: Devices = None,
) -> ResampledTest:
    """Test whether counts vary more than their family allows.

    Pearson's statistic is set against its values in refits to simulated responses.

    Parameters
    ----------
    fit : Fit
        From `glm` or `glmer`, with a Poisson or negative binomial family, or a binomial one of several trials.
    n : int
        The simulated responses.
    seed : int, optional
        Repeats the result.
    alternative : str
        "greater", "less" or "two-sided". "greater" is overdispersion.
    progress : bool, optional
        Whether to show a bar; by default, only in a long run.
    devices : optional
        As for `bootstrap`.

    Returns
    -------
    ResampledTest
        Its statistic is Pearson's over the mean of the simulated ones.
    """
    observed, draws, seed = _discrepancies(fit, n, seed, alternative, Options(progress, devices), "dispersion_test")
    typical = np.nanmean(draws[:, 0])
    return _test("Dispersion", observed[0] / typical, draws[:, 0] / typical, alternative, seed, "")


def zero_inflation_test(
    fit: Fit,
    n: int = 1000,
    seed: int | None = None,
    alternative: str = "greater",
    *,
    progress: bool | None = None,
    devices: Devices = None,
) -> ResampledTest:
    """Test whether counts hold more zeros than their model expects.

    The ratio of the zeros seen to those expected is set against its values in refits to simulated responses.

    Parameters
    ----------
    fit, n, seed, alternative, progress, devices
        As for `dispersion_test`. "greater" is an excess of zeros.

    Returns
    -------
    ResampledTest
        Its statistic is that ratio.
    """
    observed, draws, seed = _discrepancies(fit, n, seed, alternative, Options(progress, devices), "zero_inflation_test")
    ratio, *ratios = (seen / max(expected, _TIE) for _, seen, expected in [observed, *draws])
    note = f"{observed[1]:,.0f} zeros where {observed[2]:,.1f} are expected; "
    return _test("Excess zeros", ratio, np.array(ratios), alternative, seed, note)


def _refuse_counted_cases(fit: Fit, function: str) -> None:
    if (part := optional_part(fit, Generalised)) and part.counts_cases:
        raise LmxError(
            f"These weights count cases, and {function} judges each row as one draw. Repeat the rows; "
            "or, if the weights are trials, give the response as cbind(successes, failures)."
        )


def _discrepancies(
    fit: Fit, n: int, seed: Any, alternative: str, options: Options, function: str
) -> tuple[np.ndarray, np.ndarray, int]:
    part, numbers, seed = part_of(fit, Generalised, function), replicate_numbers(n), resolve_seed(seed)
    check_choice("alternative", alternative, ("greater", "less", "two-sided"))
    family = part.family
    if not family.is_discrete or not family.has_likelihood or family.is_ordinal:
        raise LmxError(f"{function} needs counts with a distribution, not the {family.name} family.")
    _refuse_counted_cases(fit, function)
    if family.has_trials and np.all(linear(fit).design.weights == 1):
        raise LmxError(f"{function} can tell nothing from single trials. Add them up by group, with cbind.")
    options = options.of(n)
    draws = collect(part.drawn_discrepancies(random_key(seed), options), numbers, options)
    return part.discrepancies(), draws, seed


def _test(name: str, observed: float, draws: np.ndarray, alternative: str, seed: int, note: str) -> ResampledTest:
    usable = draws[~np.isnan(draws)]
    above, below = ((1 + np.sum(sign * (usable - observed) >= -_TIE)) / (1 + len(usable)) for sign in (1, -1))
    p = {"greater": above, "less": below, "two-sided": min(2 * min(above, below), 1)}[alternative]
    note += f"alternative: {alternative}; {len(draws):,} refits, {len(draws) - len(usable):,} failed"
    series = pd.Series(draws, name="statistic")
    return ResampledTest(name, "ratio", float(observed), None, None, float(p), note, draws=series, seed=seed)
