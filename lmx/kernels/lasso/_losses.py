"""The losses of held-out rows. A binary response may be a share of trials. They run on NumPy arrays too."""

from ..algebra._arrays import namespace
from ..algebra._types import Array


def squared_error(y: Array, predicted: Array) -> Array:
    """(y − prediction)²."""
    errors = predicted - y
    errors *= errors
    return errors


def absolute_error(y: Array, predicted: Array) -> Array:
    """|y − prediction|."""
    return abs(predicted - y)


def brier_loss(y: Array, predicted: Array) -> Array:
    """The mean squared error of the single outcomes."""
    return (y - predicted) ** 2 + y * (1 - y)


def misclassified(y: Array, predicted: Array) -> Array:
    """The share of the outcomes that are not the likelier class. A tie predicts a failure."""
    return namespace(predicted).where(predicted > 0.5, 1 - y, y)
