"""What gives one of JAX's primitives its meaning on NumPy.

A rule reads an equation's shapes and parameters once, and returns the function of its arrays. It raises
`Unsupported` for any case that it does not state exactly. The functions are pickled, so none is a closure.
"""

from collections.abc import Callable, Sequence
from typing import Any

Equation = Any  # JAX's `JaxprEqn`, whose public module takes 30 ms to import
Function = Callable[..., Any]
Rule = Callable[[Equation], Function]
Shape = tuple[int, ...]


class Unsupported(Exception):
    """XLA must compile this program."""


def require(condition: Any) -> None:
    """Give the program up unless this holds."""
    if not condition:
        raise Unsupported


def shapes(variables: Sequence[Any]) -> list[Shape]:
    """Those of an equation's operands or results."""
    return [each.aval.shape for each in variables]
