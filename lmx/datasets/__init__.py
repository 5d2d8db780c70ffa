"""Small classic tables, with their credits."""

from importlib import resources

import pandas as pd

from .._errors import LmxError, suggestion

__all__ = ["credit", "load", "names"]


def _read(name: str) -> pd.DataFrame:
    with (resources.files(__name__) / "tables" / f"{name}.csv").open(encoding="utf-8") as file:
        has_row_names = file.readline().startswith(",")
        file.seek(0)
        return pd.read_csv(file, index_col=0 if has_row_names else None)


def names() -> list[str]:
    """List the bundled tables.

    Returns
    -------
    list of str
        The names that `load` accepts.
    """
    return _read("CREDITS")["name"].tolist()


def _require(name: str) -> None:
    if name not in names():
        raise LmxError(f"There is no data set named {name!r}. {suggestion(name, names())}")


def load(name: str) -> pd.DataFrame:
    """Load one of the bundled tables.

    Parameters
    ----------
    name : str
        One of `names()`.

    Returns
    -------
    DataFrame
        A fresh copy.

    Raises
    ------
    LmxError
        If there is no such table.

    Examples
    --------
    >>> lmx.datasets.load("sleepstudy").shape
    (180, 3)
    """
    _require(name)
    return _read(name)


def credit(name: str) -> str:
    """Say what a table holds, who published it, and under what licence.

    Parameters
    ----------
    name : str
        One of `names()`.

    Returns
    -------
    str
        A short paragraph.

    Raises
    ------
    LmxError
        If there is no such table.
    """
    _require(name)
    row = _read("CREDITS").set_index("name").loc[name]
    return f"{row['contents']}. Source: {row['source']}. Licence: {row['licence']}."
