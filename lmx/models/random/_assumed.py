"""Variance components that a user assumes, by name."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..._errors import LmxError, listing, suggestion
from ...formula._design import Design
from ._term import IMPOSSIBLE
from ._terms import RandomTerms


def assumed_values(parameters: RandomTerms, design: Design, assumed: Mapping[str, float]) -> np.ndarray:
    """The components in order. A factor's name stands for its intercept's sd, and a correlation may be left out."""
    names, given = parameters.names(design.groupings), {}
    for key, value in assumed.items():
        name = key if key in names else f"sd(Intercept|{key})"
        if name not in names:
            raise LmxError(f"varcomp names '{key}', which the model does not have. {suggestion(key, names)}")
        if name in given:
            raise LmxError(f"varcomp gives {name} twice: by its factor's name and by its own.")
        given[name] = value
    if missing := [name for name in names if name.startswith("sd(") and name not in given]:
        raise LmxError(f"varcomp needs a value for {listing(missing)}.")
    values = pd.to_numeric(pd.Series([given.get(name, 0) for name in names]), errors="coerce").to_numpy(float)
    if not np.isfinite(values).all():
        raise LmxError(IMPOSSIBLE)
    return values
