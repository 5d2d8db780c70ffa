"""Turn Markdown that reads well in the repository into what the site needs."""

import importlib
import inspect
import re
from collections.abc import Iterator
from typing import Any

import lmx


def expanded(markdown: str) -> str:
    """Give each public name an entry, and unescape the bars in tables, which the builder reads rightly as they are."""
    markdown = re.sub(r"^\|.*", lambda row: row[0].replace(r"\|", "|"), markdown, flags=re.MULTILINE)
    return re.sub(r"^::: (.*)", lambda line: "\n\n".join(_entries(line[1])), markdown, flags=re.MULTILINE)


def _entries(module_name: str) -> Iterator[str]:
    """Names load lazily, where mkdocstrings cannot see them, so each is looked up here. Functions come first."""
    module = importlib.import_module(module_name)
    yield (inspect.getdoc(module) or "").split(">>>")[0]
    for name in sorted(module.__all__, key=lambda name: (name[0].isupper(), name)):
        value = getattr(module, name)
        if not inspect.ismodule(value):
            yield f"::: {value.__module__}.{name}\n    options: {{inherited_members: {_inherited(value)}}}"
            yield from (f"It also has all that `{base.__name__}` has." for base in _public_bases(value)[:1])


def _public_bases(value: Any) -> list[type]:
    return [base for base in getattr(value, "__mro__", ())[1:] if base.__name__ in lmx.__all__]


def _inherited(value: Any) -> list[str]:
    """The members that come from bases with no entry of their own."""
    covered = {ancestor for base in _public_bases(value) for ancestor in base.__mro__}
    bases = [base for base in getattr(value, "__mro__", ())[1:] if base.__module__.startswith("lmx.")]
    names = {name for base in bases if base not in covered for name in [*vars(base), *inspect.get_annotations(base)]}
    return sorted(name for name in names if not name.startswith("_"))
