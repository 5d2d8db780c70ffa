"""The part that states a prediction, so that a bootstrap can give it an interval."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._errors import LmxError
from ...formula._design import NewRows
from ._part import Part

POINTS = np.linspace(-6, 6, 241)  # normal scores, at which the distribution of a predicted η is stated


class GroupedRows(NamedTuple):
    """One grouping factor's part in some rows."""

    z: np.ndarray
    seen: np.ndarray  # each row's group among the fit's, or −1
    new: np.ndarray  # or else its number among the new groups


class Prediction(NamedTuple):
    """Rows to be predicted. The functions take rows of `varcomp`, `[b, v]`."""

    x: np.ndarray
    factors: list[GroupedRows]
    roots: Callable[[np.ndarray], list[np.ndarray]] | None = None  # of each factor's covariance
    noise: Callable[[np.ndarray], np.ndarray] | None = None  # the variance `[rows, b]` of any normal errors


class Predicting(Part):
    """The arguments are those of the fit's `predict`."""

    def check(self, interval: Any, weights: Any, adjust: str, options: dict[str, Any]) -> None:
        """Refuse what `predict` would."""
        own = inspect.signature(self.fit.predict).parameters
        for name in options.keys() - own.keys():
            raise LmxError(f"The predictions of {self.fit._kind} take no argument {name}.")
        self.fit._check_prediction(interval, weights, adjust, options.get("scale", "response"))

    def of(
        self, data: Any, interval: str, weights: Any, options: dict[str, Any]
    ) -> tuple[NewRows, pd.Series, Prediction]:
        """The encoded rows, their predictions on the link's scale, and what their errors are made of."""
        fit, on_link = self.fit, {"scale": "link"} if self.has_link else {}
        means = fit.predict(data, **options | on_link)
        grouping = {name: value for name, value in options.items() if name != "scale"}
        new, factors = fit._grouped_rows(data, interval == "prediction", **grouping)
        noise = None
        if interval == "prediction" and not self.has_link:
            noise = functools.partial(fit._noise_at, new, data, fit._noise(new, data, weights).value)
        return new, means, Prediction(new.x, factors, fit._model.terms.covariance_roots if factors else None, noise)

    @property
    def has_link(self) -> bool:
        """Whether a new response is drawn about a mean that a link gives, and not by adding an error."""
        return hasattr(self.fit, "_on_scale")

    def on_scale(self, on_link: pd.DataFrame, *arguments: Any) -> pd.DataFrame:
        """Takes such a model's intervals through its link."""
        return self.fit._on_scale(on_link, *arguments)
