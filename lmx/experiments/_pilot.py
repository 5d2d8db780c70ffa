"""A planned study that is like a pilot, but for its effects or its number of groups."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._errors import LmxError, check_count, suggestion
from ..formula._design import Design
from ..formula._groups import nested_in
from ..formula._labels import positions_of, says_nothing
from ..formula._syntax import label
from ..models.core._columns import groups_of
from ..models.core._fit import Fit
from ..models.core._linear_part import linear
from ..models.core._marginal import Marginal
from ..models.core._part import optional_part
from ._scenario import assumed_coef

_POISSON_SHAPE = 1e12  # stands for an infinite one


def pilot_coef(fit: Fit, coef: Any) -> np.ndarray:
    """The fit's, but for those that are named."""
    design, values = linear(fit).design, linear(fit).coef.copy()
    if coef is None or (isinstance(coef, Mapping) and not coef):
        return values
    is_named = isinstance(coef, Mapping) or (
        isinstance(coef, pd.Series) and not says_nothing(coef.index, design.fixed.names)
    )
    named = positions_of(list(coef.keys()), design.fixed.names, "coef") if is_named else slice(None)
    values[named] = assumed_coef(coef, design)[named]
    return values


def pilot_varcomp(fit: Fit, given: Mapping[str, float], sigma: float | None) -> dict[str, float]:
    """Likewise. A correlation that the fit could not estimate is zero."""
    estimates = linear(fit).estimates().iloc[len(fit.coef) :]
    values = dict(zip(estimates.index, np.nan_to_num(estimates, posinf=_POISSON_SHAPE), strict=True))
    for key in given:
        if (name := key if key in values else f"sd(Intercept|{key})") not in values:
            raise LmxError(f"varcomp names '{key}', which the fit does not have. {suggestion(key, values)}")
        if name != key and name in given:
            raise LmxError(f"varcomp gives {name} twice: by its factor's name and by its own.")
        values[name] = given[key]
    if sigma is not None and "sigma" not in given:
        values.pop("sigma", None)
    return values


def with_groups(fit: Fit, groups: Any) -> Design:
    """The fit's design, with so many groups of each factor named."""
    if not isinstance(groups, Mapping | None):
        raise LmxError("groups must be a dict from factors to their numbers of groups, such as {'Subject': 40}.")
    design, marginal = linear(fit).design, optional_part(fit, Marginal)
    series = marginal.dependent_groups().get("the correlation") if marginal else None
    for name, count in (groups or {}).items():
        if name in map(label, design.fixed.factors):
            raise LmxError(f"'{name}' is a fixed factor, so the fit has no effects for other groups of it.")
        own = {grouping.name: grouping.codes for grouping in design.groupings}
        units = own[name] if name in own else groups_of(design, name, "groups")
        assert units is not None
        if series is not None and nested_in(series, units) is None:
            raise LmxError(f"The groups of '{name}' split rows whose errors are correlated.")
        positions, copies = _repeated(design, units, check_count(f"The groups of '{name}'", count, least=2))
        design = design.resampled(positions, copies, units)
        series = None if series is None else pd.factorize(series[positions] * (copies.max() + 1) + copies)[0]
    return design


def _repeated(design: Design, units: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows of so many units, and which copy of its unit each is in.

    Units are taken evenly along the order of their predictors, factors first, so that arms keep their shares.
    """
    sizes = np.bincount(units)
    means = np.array([np.bincount(units, column) / sizes for column in design.x.T]).reshape(-1, len(sizes))
    is_constant = np.isclose(means[:, units], design.x.T).all(1)
    keys = sorted(means[is_constant].round(10), key=lambda key: -len(np.unique(key)))
    order = np.lexsort([sizes, *keys])
    chosen = order[(2 * np.arange(count) + 1) * len(sizes) // (2 * count)]
    members = np.split(np.argsort(units, kind="stable"), np.cumsum(sizes)[:-1])
    copy = pd.Series(chosen).groupby(chosen).cumcount().to_numpy()
    return np.concatenate([members[unit] for unit in chosen]), np.repeat(copy, sizes[chosen])


def pilot_settings(fit: Fit, sizes: Any, options: dict[str, Any]) -> tuple[pd.Index, list[dict[str, Any]]]:
    """The options of each point of a curve, from those in which some values are lists."""
    if sizes is not None:
        factors = [grouping.name for grouping in linear(fit).design.groupings]
        factor = options.get("groups") or (factors[0] if len(factors) == 1 else None)
        if not isinstance(factor, str):
            raise LmxError("Say whose groups the sizes count, as in groups={'Subject': [20, 40]}, without sizes.")
        options = options | {"groups": {factor: list(sizes)}}
    varied = {
        (argument, name): list(values)
        for argument in ("groups", "coef", "varcomp")
        if isinstance(options.get(argument), Mapping)
        for name, values in options[argument].items()
        if np.ndim(values)
    }
    if not varied or not all(varied.values()):
        raise LmxError("A curve needs a list of values in groups or coef, such as groups={'Subject': [20, 40]}.")
    points, settings = list(itertools.product(*varied.values())), []
    for point in points:
        settings.append(own := dict(options))
        for (argument, name), value in zip(varied, point, strict=True):
            own[argument] = {**own[argument], name: value}
    index = pd.MultiIndex.from_tuples(points, names=[name for _, name in varied])
    return index if len(varied) > 1 else index.get_level_values(0), settings
