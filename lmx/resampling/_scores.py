"""What held-out predictions are judged by."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .._errors import LmxError, check_choice, check_flag, listing, warn
from ..kernels.lasso._losses import absolute_error, brier_loss, misclassified, squared_error
from ..models.core._resampling_parts import Deviance
from ..runtime._compile import calling_settings, users_program

_LOSSES = {"mse": squared_error, "mae": absolute_error, "brier": brier_loss, "error": misclassified}
_OF_CLASSES = ("brier", "error", "auc")
NAMES = ("mse", "mae", "deviance", *_OF_CLASSES)


class Score(NamedTuple):
    """A fold's score is the weighted mean of its rows' `loss`, or else what `of_fold` makes of them all."""

    name: str
    loss: Callable[[Any, Any], Any] | None = None
    of_fold: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray] | None = None
    sign: int = 1  # −1 where larger is better

    def __call__(self, y: np.ndarray, predicted: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """For predictions `[rows, ...]`, and responses that broadcast against them."""
        if self.loss is not None:
            return np.tensordot(weights, self.loss(y, predicted), 1) / weights.sum()
        assert self.of_fold is not None
        responses, columns = (np.broadcast_to(each, predicted.shape).reshape(len(y), -1) for each in (y, predicted))
        return self.of_fold(responses, columns, weights).reshape(predicted.shape[1:])

    def __reduce__(self) -> Any:
        """A result keeps only what it shows, so a user's function need not pickle."""
        return Score, (self.name, None, None, self.sign)


def score_for(score: Any, maximize: Any, families: Sequence[Deviance | None], y: np.ndarray) -> Score:
    """From the user's arguments. The `families` are the rivals', with None for normal errors."""
    if callable(score):
        name = getattr(score, "__name__", "score")
        is_larger = check_flag("maximize", getattr(score, "greater_is_better", False) if maximize is None else maximize)
        return Score("score" if name in ("<lambda>", "se") else name, None, _UsersScore(score), -1 if is_larger else 1)
    if maximize is not None:
        raise LmxError("maximize is for a function of your own. A named score has its direction.")
    check_choice("score", score, (None, *NAMES))
    if score in _OF_CLASSES and not _is_binary(y, families):
        raise LmxError(f"score='{score}' needs a binary response: 0 and 1, or a binomial model's.")
    if score == "auc":
        return Score(score, of_fold=area_under_the_curve, sign=-1)
    if score in _LOSSES:
        return Score(score, _LOSSES[score])
    measures = dict.fromkeys(f"{family.deviance_name} deviance" if family else "squared error" for family in families)
    if len(measures) > 1:
        raise LmxError(
            f"These fits are scored by different measures ({listing(measures)}), so they cannot be rivals. "
            "Give one score for all, such as score='mse'."
        )
    if families[0] is None:
        return Score(score or "mse", squared_error)
    return Score("deviance", families[0].held_out_deviance)


def _is_binary(y: np.ndarray, families: Sequence[Deviance | None]) -> bool:
    has_trials = any(family and family.deviance_name == "binomial" for family in families)
    return has_trials or bool(np.all((y == 0) | (y == 1) | np.isnan(y)))


def area_under_the_curve(y: np.ndarray, predicted: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The chance that a success is ranked above a failure, with a tie as a half. NaN where there is one class."""
    order = np.argsort(predicted, axis=0)
    y, predicted = (np.take_along_axis(each, order, 0) for each in (y, predicted))
    successes, failures = weights[order] * y, weights[order] * (1 - y)
    up_to, rises = np.cumsum(failures, axis=0), np.diff(predicted, axis=0) > 0
    is_first, is_last = (np.pad(rises, (margin, (0, 0)), constant_values=True) for margin in ((1, 0), (0, 1)))
    below = np.maximum.accumulate(np.where(is_first, up_to - failures, 0))
    not_above = np.minimum.accumulate(np.where(is_last, up_to, np.inf)[::-1])[::-1]
    pairs = successes.sum(0) * up_to[-1]
    is_defined = (pairs > 0) & ~np.isnan(predicted[-1])
    return np.sum(successes * (below + not_above) / 2, axis=0) / np.where(is_defined, pairs, np.nan)


class _UsersScore:
    """`function(y, predicted)` gives a fold's score, or each row's. JAX maps it over the columns if it can."""

    def __init__(self, function: Callable[[Any, Any], Any]) -> None:
        self.function, self.has_warned = function, False
        self.program_for = functools.cache(self._program)

    def _program(self, shape: tuple[int, ...]) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        try:
            return users_program(lambda *both: jax.vmap(self.function, 1)(*both), np.zeros(shape), np.zeros(shape))
        except (TypeError, ValueError, IndexError):  # as NumPy's functions and scikit-learn's metrics raise
            return self._in_a_loop

    def _in_a_loop(self, y: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        with calling_settings():
            return np.array([self.function(*pair) for pair in zip(y.T, predicted.T, strict=True)])

    def __call__(self, y: np.ndarray, predicted: np.ndarray, weights: np.ndarray) -> np.ndarray:
        found = self.program_for(y.shape)(y, predicted)
        if (
            not isinstance(found, np.ndarray)
            or found.shape[1:] not in ((), (len(y),))
            or found.dtype.kind not in "biuf"
        ):
            raise LmxError("score must give one number for a fold, or one for each of its rows.")
        if found.ndim == 2:
            return found @ weights / weights.sum()
        if np.ptp(weights) and not self.has_warned:
            self.has_warned = True
            warn("score gives one number for a fold, so the rows' weights do not enter it. Give one for each row.")
        return found.astype(float)


class Averaged(NamedTuple):
    """A score over some folds."""

    mean: np.ndarray
    variance: np.ndarray  # of that mean


@np.errstate(invalid="ignore", divide="ignore")
def averaged(scores: np.ndarray, sizes: np.ndarray, independent: float) -> Averaged:
    """Those of `[folds, ...]`, by the folds' sizes. A fold that has no score at all is left out."""
    has_score = ~np.isnan(scores).all(1, keepdims=True) if scores.ndim > 1 else ~np.isnan(scores)
    shares = has_score * sizes.reshape(sizes.shape[0], *[1] * (scores.ndim - sizes.ndim), *sizes.shape[1:])
    shares, scores = shares / shares.sum(0), np.where(has_score, scores, 0)
    mean, count = np.sum(shares * scores, axis=0), independent * has_score.mean(0)
    return Averaged(mean, np.sum(shares * (scores - mean) ** 2, axis=0) / np.where(count > 1, count - 1, np.nan))


def best_of(scores: np.ndarray, sign: int) -> np.ndarray:
    """Its position along the first axis. NaN is the worst."""
    return np.argmin(np.where(np.isnan(scores), np.inf, sign * scores), axis=0)
