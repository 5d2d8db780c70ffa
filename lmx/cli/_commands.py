"""What each command does."""

import contextlib
import functools
import time
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

import lmx

from .._errors import LmxError, check_count, check_probability, listing, suggestion, warn
from ..models.core._part import optional_part
from ..models.families._named import family_named, given_sides
from ..models.families._normal import LEAST_SQUARES
from ..models.families._part import Generalised
from ..models.families._response import family_design
from ..models.linear._lm import LinearModel
from ..models.mixed._model import MixedModel
from ..printing._results import noted
from ..runtime._disk_cache import cache_disabled
from . import _figures, _predict, _responses
from ._arguments import READING_OPTIONS
from ._output import check_destinations, serialise, write_whole

_MODELS_TAKING = {
    "l1_ratio": ["lasso"],
    "lower": ["lasso"],
    "upper": ["lasso"],
    "family": ["lasso", "group_lasso", "glm", "glmer"],
    **dict.fromkeys(["link", "zero", "hurdle", "dispersion"], ["glm", "glmer"]),
}


class _Results(NamedTuple):
    fit: Any
    resampled: Any
    tables: dict[str, pd.DataFrame]
    times: str


def run(options: Namespace) -> None:
    """Carry out the parsed command."""
    if options.command == "datasets":
        print("\n".join(f"{name:<15}{lmx.datasets.credit(name)}" for name in lmx.datasets.names()))
        return
    check_destinations(options)
    with cache_disabled() if options.no_cache else contextlib.nullcontext():
        if options.command == "predict":
            formula, table = _predict.predictions(options, functools.partial(_load, options))
            _write_tables(options.output, formula, {"predictions": table})
        else:
            _analyse(options)


def _analyse(options: Namespace) -> None:
    if options.plot is not None:
        _figures.require_matplotlib()
    check_count("--seed", options.seed, least=0)
    fit, resampled, tables, times = {"fit": _fit, "cv": _cross_validate}[options.command](options, _load(options))
    print(f"\nTime, compilation included: {times}")
    if options.save is not None:
        lmx.save(fit if resampled is None else resampled, options.save)
    _write_tables(options.output, options.formula, tables)
    if options.plot is not None:
        shown = None if getattr(options, "responses", None) else resampled
        write_whole(options.plot, _figures.render(options.plot, fit, shown, getattr(options, "level", 0.95)))


def _write_tables(path: str | None, formula: str, tables: dict[str, pd.DataFrame]) -> None:
    if path is not None:
        notes = [note for table in tables.values() for note in getattr(table, "notes", ())]
        write_whole(path, serialise(path, formula, tables, notes))


def _load(options: Namespace, as_text: Sequence[str] = ()) -> pd.DataFrame:
    names, path = lmx.datasets.names(), Path(options.data)
    reading = {name: getattr(options, name) for name in READING_OPTIONS}
    if options.data in names and not path.is_file():
        if unused := [f"--{name}" for name, value in reading.items() if value not in (None, [])]:
            warn(f"{listing(unused)} is not used, since '{options.data}' is a data set of lmx's.")
        return lmx.datasets.load(options.data)
    if options.data.isidentifier() and not path.exists():
        raise LmxError(f"'{options.data}' is neither a file nor a data set. {suggestion(options.data, names)}")
    reading["text"] = [*reading["text"], *as_text]
    return lmx.read_table(path.absolute() if options.data.startswith("~") else path, **reading)


def _fitted(options: Namespace, data: pd.DataFrame) -> Any:
    """The kind of model that the formula and the family call for."""
    sides = given_sides(options.zero, options.hurdle, options.dispersion)
    needing = ["link"] if options.link is not None else list(sides)
    if needing and options.family is None:
        raise LmxError(f"--{needing[0]} needs --family.")
    family = LEAST_SQUARES if options.family is None else family_named(options.family, options.link)
    design, family = family_design(family, options.formula, data, sides, weights=options.weights)
    if options.nodes is not None and (family.is_least_squares or not design.groupings):
        raise LmxError("--nodes needs --family, and a random term in the formula.")
    if family.is_least_squares:
        return (MixedModel(design, not options.ml) if design.groupings else LinearModel(design)).fit()
    from ..models.generalised._glmer import family_model  # the linear models need none of that

    return family_model(design, family, 1 if options.nodes is None else options.nodes).fit()


def _fit(options: Namespace, data: pd.DataFrame) -> _Results:
    check_probability("--level", options.level)
    if options.bootstrap is not None:
        check_count("--bootstrap", options.bootstrap)
    elif options.method not in (None, "parametric"):
        warn("--method is not used without --bootstrap.")
    if options.checkpoint is not None and options.bootstrap is None and options.responses is None:
        raise LmxError("--checkpoint needs --bootstrap or --responses.")
    began = time.perf_counter()
    if options.responses is not None:
        data, responses = _responses.with_template(options, data, _responses.read_responses(options))
        fit = _fitted(options, data)
        batch = lmx.refit(fit, responses.set_axis(data.index), checkpoint=options.checkpoint)
        tested = _responses.test_responses(fit, batch, options.test)
        return _Results(fit, batch, tested, f"{time.perf_counter() - began:.2f} s")
    if options.test:
        raise LmxError("--test needs --responses. For one response, use --anova.")
    fit = _fitted(options, data)
    further: dict[str, pd.DataFrame] = {}
    if options.anova is not None:
        further["anova"] = lmx.anova(fit, options.anova or None, options.ddf)
    for factor in options.means:
        means = lmx.emmeans(fit, factor, ddf=options.ddf, level=options.level)
        part = optional_part(fit, Generalised)
        shown = means.back_transform() if part and part.family.has_link_to_undo else means
        try:
            pairs = shown.pairs()
        except LmxError:  # its differences are no ratios
            pairs = means.pairs()
        further |= {f"means of {factor}": shown.table, f"pairs of {factor}": pairs}
    print(*map(repr, [fit, *further.values()]), sep="\n\n", flush=True)
    times, boot = f"fit {time.perf_counter() - began:.2f} s", None
    if options.bootstrap is not None:
        began = time.perf_counter()
        try:
            boot = lmx.bootstrap(fit, options.bootstrap, options.seed, options.method, checkpoint=options.checkpoint)
        except lmx.Interrupted as stop:
            if stop.partial is not None:
                print(f"\nInterrupted. From the replicates so far:\n{stop.partial.table(options.level)}")
            raise
        further["bootstrap"] = boot.table(options.level)
        print(f"\n{further['bootstrap']}")
        times += f", bootstrap {time.perf_counter() - began:.2f} s"
    if options.intervals is not None:
        began = time.perf_counter()
        further[f"{options.intervals} intervals"] = intervals = _intervals(options, fit)
        print(f"\n{intervals}")
        times += f", intervals {time.perf_counter() - began:.2f} s"
    facts = [
        name
        for name in ("nobs", "loglik", "aic", "bic", "sigma", "r_squared", "deviance", "converged", "singular")
        if hasattr(fit, name)
    ]
    tables = {
        "fit": pd.DataFrame({"estimate": [getattr(fit, name) for name in facts]}, facts, dtype=float),
        "coefficients": fit.table(options.level, options.ddf),
    }
    if len(getattr(fit, "varcomp", ())):
        tables["varcomp"] = fit.varcomp
    return _Results(fit, boot, tables | further, times)


def _intervals(options: Namespace, fit: Any) -> pd.DataFrame:
    if options.intervals == "calibrated":
        return lmx.bootstrap_confint(fit, level=options.level, seed=options.seed)
    profile = lmx.profile(fit)
    table = profile.confint(options.level)
    table.insert(0, "estimate", profile.estimate.to_numpy())
    return noted(table, f"{100 * options.level:g}% profile-likelihood intervals")


def _cross_validate(options: Namespace, data: pd.DataFrame) -> _Results:
    given = {name: value for name in _MODELS_TAKING if (value := getattr(options, name)) is not None}
    for name in given:
        if options.model not in _MODELS_TAKING[name]:
            *others, last = _MODELS_TAKING[name]
            models = f"{', '.join(others)} or {last}" if others else last
            raise LmxError(f"--{name.replace('_', '-')} needs --model {models}.")
    began = time.perf_counter()
    fit = getattr(lmx, options.model)(options.formula, data, weights=options.weights, **given)
    folds = int(options.folds) if options.folds.lstrip("-").isdecimal() else options.folds
    how = {name: getattr(options, name) for name in ("score", "stratify", "forward", "nested", "checkpoint")}
    result = lmx.cross_validate(fit, folds, options.groups, options.repeats, options.seed, **how)
    print(f"{result}\n\n{result.model}")
    if isinstance(result, lmx.TargetsValidation):
        tables = {"cross-validation": result.scores, "choice": result.table, "coefficients": result.model.coef}
    else:
        errors = result.table
        if errors.index.name != "model":
            errors = errors.reset_index().rename(index=lambda row: f"row {row + 1}")
        chosen = errors.iloc[[result._best, result._simplest]].set_axis(["best", "best_1se"])
        tables = {"cross-validation": errors, "choice": chosen, "coefficients": result.model.coef.to_frame()}
    if nested := result.nested:
        rows = getattr(nested.estimate, "index", ["nested"])
        tables["nested"] = pd.DataFrame({"estimate": nested.estimate, "se": nested.se}, rows)
    return _Results(fit, result, tables, f"{time.perf_counter() - began:.2f} s")
