"""What each command does."""

import time
from argparse import Namespace
from pathlib import Path

import pandas as pd

import lmx

from .. import datasets
from .._errors import LmxError, check_count, check_probability, suggestion, warn
from ..formula._design import build_design
from ..models._lm import fit_linear
from ..models.mixed._lmer import fit_mixed
from ..runtime._disk_cache import enable_cache


def run(options: Namespace) -> None:
    """Carry out the parsed command."""
    if options.command == "datasets":
        print("\n".join(f"{name:<12}{datasets.credit(name)}" for name in datasets.names()))
        return
    if not options.no_cache:
        try:
            enable_cache()
        except LmxError as error:
            warn(f"{error} Running without it.")
    {"fit": _fit, "cv": _cross_validate}[options.command](options, _load(options))


def _load(options: Namespace) -> pd.DataFrame:
    if Path(options.data).exists():
        try:
            return pd.read_csv(options.data)
        except (OSError, ValueError) as error:
            raise LmxError(f"{options.data} cannot be read as CSV: {error}") from None
    if options.data not in datasets.names():
        raise LmxError(
            f"'{options.data}' is neither a file nor a data set. {suggestion(options.data, datasets.names())}"
        )
    return datasets.load(options.data)


def _fit(options: Namespace, data: pd.DataFrame) -> None:
    check_probability("--level", options.level)
    if options.bootstrap is not None:
        check_count("--bootstrap", options.bootstrap)
    began = time.perf_counter()
    design = build_design(options.formula, data, options.weights)
    fit = fit_mixed(design, not options.ml) if design.groupings else fit_linear(design)
    results: list[object] = [fit]
    if options.anova is not None:
        results.append(lmx.anova(fit, options.anova or None, options.ddf))
    for factor in options.means:
        means = lmx.emmeans(fit, factor, ddf=options.ddf, level=options.level)
        results += [means.table, means.pairs()]
    print(*map(repr, results), sep="\n\n", flush=True)
    times = f"fit {time.perf_counter() - began:.2f} s"
    if options.bootstrap is not None:
        began = time.perf_counter()
        print(f"\n{lmx.bootstrap(fit, options.bootstrap, options.seed, options.method).table(options.level)}")
        times += f", bootstrap {time.perf_counter() - began:.2f} s"
    print(f"\nTime, compilation included: {times}")


def _cross_validate(options: Namespace, data: pd.DataFrame) -> None:
    if options.l1_ratio is not None and options.model != "lasso":
        raise LmxError("--l1-ratio needs --model lasso.")
    began = time.perf_counter()
    ratio = {} if options.l1_ratio is None else {"l1_ratio": options.l1_ratio}
    fit = getattr(lmx, options.model)(options.formula, data, weights=options.weights, **ratio)
    folds = int(options.folds) if options.folds.lstrip("-").isdecimal() else options.folds
    result = lmx.cross_validate(fit, folds, options.groups, options.repeats, options.seed)
    print(f"{result}\n\n{result.model}\n\nTime, compilation included: {time.perf_counter() - began:.2f} s")
