"""The trials that a formula's cbind gives, where its successes are not among the data."""

import numpy as np

from .._errors import LmxError
from ._evaluate import Evaluator, callable_names
from ._syntax import Call, Name, parse, split_sides, walk
from ._table import Table


def cbind_totals(formula: str, table: Table) -> np.ndarray | None:
    """Each row's, NaN where missing; None unless the left side is a cbind. They must not depend on an absent column."""
    left = split_sides(formula)[0]
    node = parse(left, callable_names({})) if left.lstrip().startswith("cbind") else None
    if not isinstance(node, Call) or node.function != "cbind":
        return None
    names = list(dict.fromkeys(item.name for item in walk(node) if isinstance(item, Name)))

    def total(absent: list[str], value: float) -> np.ndarray:
        columns = {name: np.full(len(table), value) if name in absent else table[name] for name in names}
        return np.reshape(Evaluator({}).variable(node, columns, len(table)), (len(table), -1)).sum(1)

    absent = [name for name in names if name not in table]
    for unknown in (dict.fromkeys([names[0], *absent]), absent) if names else ():
        if np.allclose(trials := total(list(unknown), 0), total(list(unknown), 1), equal_nan=True):
            return trials
    raise UnknownTrials(f"'{left}' does not say how many trials each row has. Write cbind(s, n - s), with a column n.")


class UnknownTrials(LmxError):
    """Both the successes and the failures are absent."""
