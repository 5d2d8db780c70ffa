"""The model interface: all that the layers above may know of a fit, beyond its public face.

A fit offers *parts*. An analysis asks for the part that it needs with `part_of`, and a kind of model
that does not offer that part is refused by name. docs/new-models.md shows how to add a kind.
"""

import functools
import importlib
import pkgutil
from typing import Any, TypeVar

from ..._errors import LmxError


class Part:
    """One aspect of a fit. `fit` is for the part's own use, and for handing back to the user."""

    def __init__(self, fit: Any) -> None:
        self.fit = fit

    @classmethod
    def suits(cls, fit: Any) -> bool:
        """Whether this fit has it, where only some of its class do."""
        return True


P = TypeVar("P", bound=Part)


@functools.cache
def _offered(kind: type, listed: str = "PARTS") -> list[type[Part]]:
    """A kind of model names a module whose `PARTS` lists them. It loads when an analysis first asks.

    Its `WITHOUT` lists those of its base classes that do not hold for it.
    """
    module = vars(kind).get("_parts_module")
    return list(getattr(importlib.import_module(module), listed, ())) if module else []


def _part_class(kind: type, wanted: type[P]) -> type[P] | None:
    for base in kind.__mro__:
        if wanted in _offered(base, "WITHOUT"):
            return None
        for part in _offered(base):
            if issubclass(part, wanted):
                return part
    return None


def optional_part(fit: object, wanted: type[P]) -> P | None:
    """That part of the fit, or None if its kind of model has none."""
    part = _part_class(type(fit), wanted)
    return None if part is None or not part.suits(fit) else part(fit)


def part_of(fit: object, wanted: type[P], function: str) -> P:
    """That part of the fit, or a refusal that names the `function` and the models that it takes."""
    if (part := optional_part(fit, wanted)) is not None:
        return part
    *others, last = _makers(wanted)
    makers = f"{', '.join(others)} or {last}" if others else last
    name = getattr(fit, "maker", type(fit).__name__)
    raise LmxError(
        f"{function} needs a fit from {makers}, not {getattr(fit, '_kind', name) if name in [*others, last] else name}."
    )


def _makers(wanted: type[Part]) -> list[str]:
    """The functions whose models offer a part, the simplest first."""
    package = importlib.import_module("..", __package__)
    makers = set()
    for found in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
        for kind in vars(importlib.import_module(found.name)).values():
            is_model = isinstance(kind, type) and isinstance(vars(kind).get("maker"), str)
            if is_model and _part_class(kind, wanted):
                makers.add(kind.maker)
    return sorted(makers, key=lambda maker: (not maker.startswith("lm"), maker))
