"""One of a family's own parameters: how it is reported, and how a search sees it."""

from typing import Literal, NamedTuple


class OwnParameter(NamedTuple):
    """`varcomp` reports the parameter to this `power`, under this `name`; or the coefficients of its `side`.

    Its `scale` is "log" if it is positive; "square" if it may also be zero, where the family is a simpler one;
    "plain" if it is unbounded; and "rising" for thresholds, which are unbounded but keep their order.
    """

    name: str
    scale: Literal["log", "square", "plain", "rising"]
    power: float = 1.0
    is_dispersion: bool = False  # whether it multiplies the variance of an exponential family
    side: str | None = None  # the further formula that predicts it, or the logarithm of what is reported


class Guess(NamedTuple):
    """Where a parameter's search begins."""

    value: float
    se: float | None = None  # about its standard error near zero, if that is far from √(2 / n)


DISPERSION = OwnParameter("sigma", "log", 0.5, is_dispersion=True)
SHAPE = OwnParameter("shape", "square", -1.0)
