"""Arguments that name columns, and the groups that those form."""

from typing import Any

import numpy as np

from ...formula._design import Design
from ...formula._groups import cell_codes
from ...formula._table import as_factor

_MOST_NAMES = 4


def names_in(argument: Any) -> list[str]:
    """The columns that an argument names: one, or a tuple or short list of them. A long list holds rows' values."""
    is_list = isinstance(argument, list | tuple) and 0 < len(argument) <= _MOST_NAMES
    names = list(argument) if is_list else [argument]
    return names if all(isinstance(name, str) for name in names) else []


def groups_of(design: Design, group: Any, argument: str = "group") -> np.ndarray | None:
    """Each row's group, by a column or a list of them; None if none is given."""
    if group is None:
        return None
    codes = [as_factor(design.column(name, argument), argument).codes for name in names_in(group) or [group]]
    return cell_codes(codes if design.copies is None else [design.copies, *codes])
