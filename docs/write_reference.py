"""Print the reference page from the package's signatures and docstrings."""

import functools
import inspect
import re
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import lmx

MODULES = (lmx, lmx.datasets, lmx.designs, lmx.power, lmx.plots, lmx.sklearn, lmx.kernels)


def _signature(name: str, value: Any) -> str:
    parameters = [
        p.replace(annotation=p.empty) for p in inspect.signature(value).parameters.values() if p.name != "self"
    ]
    return f"{name}{inspect.Signature(parameters)}"


def _prose(value: Any) -> str:
    return (inspect.getdoc(value) or "").split(">>>")[0].strip()


def _members(cls: type) -> Iterator[str]:
    """Its own members, and those of its bases that have no entry here."""
    public = {getattr(module, name) for module in MODULES for name in module.__all__ if name[0].isupper()}
    shown = [base for base in cls.__mro__ if base.__module__.startswith("lmx") and (base is cls or base not in public)]
    fields = [
        name for base in reversed(shown) for name in inspect.get_annotations(base) if name[0] != "_" and name != "maker"
    ]
    if bases := [base.__name__ for base in cls.__mro__[1:] if base in public]:
        yield f"- all of `{bases[0]}`"
    if fields:
        yield "- " + ", ".join(f"`{name}`" for name in fields)
    for name, member in {name: member for base in reversed(shown) for name, member in vars(base).items()}.items():
        described = inspect.isfunction(member) or isinstance(member, property | functools.cached_property)
        if described and name[0] != "_" and member.__doc__:
            head = _signature(name, member) if inspect.isfunction(member) else name
            yield f"- `{head}`: " + re.sub(r"\s+", " ", _prose(member))


def page() -> str:
    """The Markdown."""
    parts = ["# Reference", "Every public name. `make reference` writes this page from the docstrings."]
    for module in MODULES:
        parts += [f"## {module.__name__}", _prose(module)]
        for name in sorted(module.__all__, key=lambda name: (name[0].isupper(), name)):
            if isinstance(value := getattr(module, name), ModuleType):
                continue
            made_by_users = name in ("AR1", "CompoundSymmetry", "VarByGroup", "VarPower", "LassoCV", "RidgeCV")
            call = [f"`{_signature(name, value)}`"] if made_by_users or not inspect.isclass(value) else []
            parts += [f"### {name}", *call, _prose(value), "\n".join(_members(value)) if inspect.isclass(value) else ""]
    return "\n\n".join(filter(None, parts))


if __name__ == "__main__":
    print(page())
