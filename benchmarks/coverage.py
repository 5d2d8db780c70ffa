"""How often each kind of 95% interval holds the truth, and how wide it is."""

import functools

import numpy as np
from scipy import special

import lmx

from .harness import table
from .simulations import DATA_SETS, DESIGNS, coverage_and_width, over_data_sets

METHODS = ["Wald", "Satterthwaite", "profile", "percentile", "calibrated"]
ENDS = ["lower", "upper"]


def share_of_groups(e: lmx.Bootstrap) -> np.ndarray:
    """The ICC of a model with random intercepts, in each replicate."""
    variances = e.draws.filter(regex="^sd|^sigma") ** 2
    return (1 - variances.sigma / variances.sum(axis=1)).to_numpy()


def intervals(title: str, seed: int) -> np.ndarray:
    """`[names, methods, ends]`"""
    design = DESIGNS[title]
    fit, names = design.fit(np.random.default_rng([24, seed])), list(design.truths)
    tests = fit.table()
    estimate, se = (tests[column].combine_first(fit.varcomp[column]).reindex(names) for column in ("estimate", "se"))
    boot = lmx.bootstrap(fit, 2000, seed)
    percentile = boot.confint().reindex(names)
    if "icc" in names:
        percentile.loc["icc"] = np.nanquantile(share_of_groups(boot), [0.025, 0.975])
    half = special.ndtri(0.975) * se.where(estimate != 0, 0)
    found = [
        np.column_stack([estimate - half, estimate + half]),
        tests.loc[np.isfinite(tests.df), ENDS].reindex(names),
        np.full((1, 2), np.nan) if "icc" in names else lmx.profile(fit).confint().loc[names],
        percentile,
        lmx.bootstrap_confint(fit, names, seed=seed)[ENDS],
    ]
    return np.stack(found, axis=1)


def measure(title: str) -> list[list[str]]:
    ends = over_data_sets(functools.partial(intervals, title))
    return [
        [title, f"`{name}`", *(coverage_and_width(own, truth) for own in ends[:, row].swapaxes(0, 1))]
        for row, (name, truth) in enumerate(DESIGNS[title].truths.items())
    ]


def run() -> None:
    rows = [row for title in DESIGNS for row in measure(title)]
    table(f"Coverage (median width) in {DATA_SETS:,} data sets", ["design", "parameter", *METHODS], rows)
