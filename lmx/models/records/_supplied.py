"""What loading needs beside the file: the user's own code, which no file holds."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from ..._errors import LmxError, listing, warn
from ...formula._design import Design
from ...formula._evaluate import Functions, callable_names
from ...formula._record import FormulaReader, design_from
from ...storage._values import Record
from ..families._distribution import Distribution
from ..families._family import Family


@dataclass(frozen=True)
class Supplied:
    """It notes what is asked of it, so that the rest can be pointed out."""

    functions: Functions
    families: Mapping[str, Any]
    selection: Callable[[Record, FormulaReader], Any]  # `step`'s search, from its record
    is_own_version: bool  # whether this version of lmx wrote the file
    _asked: set[str] = field(default_factory=set)

    def design(self, record: Record) -> Design:
        self._asked.update(record["functions"])
        return design_from(record, self.functions)

    def family(self, name: str) -> Any:
        if name not in self.families:
            raise LmxError(
                f"The fit has your own family '{name}', and a file holds no code. "
                f"Pass family=lmx.Family({name!r}, ...) to load."
            )
        self._asked.add(name)
        return self.families[name]

    def warn_of_unused(self) -> None:
        if unused := [name for name in [*self.functions, *self.families] if name not in self._asked]:
            warn(f"{listing(unused)} is not used: nothing in the file was fitted with it.")


def checked_functions(given: Any) -> Functions:
    """From the argument `functions`."""
    functions = {} if given is None else given
    callable_names(functions)
    return functions


def families_by_name(given: Any) -> dict[str, Any]:
    """From the argument `family`: none, one, or several."""
    several = given.values() if isinstance(given, Mapping) else given if isinstance(given, list | tuple) else [given]
    families: dict[str, Any] = {}
    for family in [] if given is None else several:
        if not (isinstance(family, Family) or (isinstance(family, type) and issubclass(family, Distribution))):
            raise LmxError(f"family must be an lmx.Family of your own, or a list of them, not {family!r:.60}.")
        if families.setdefault(family.name, family) is not family:
            raise LmxError(f"family holds two with the name '{family.name}', and a file knows them by name alone.")
    return families
