"""Read a large CSV file."""

import csv
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import lmx

from .harness import agree, best, duration, peak_gigabytes, table


def written(path: Path, rows: int, each: int = 100, **dialect: Any) -> None:
    """Three columns of measurements, a count, an arm's label, and a subject's for `each` rows."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(rows, 3)).round(5), columns=["x", "z", "y"]).assign(n=rng.poisson(5, rows))
    data["subject"] = pd.Categorical.from_codes(np.arange(rows) // each, [f"s{i}" for i in range(rows // each)])
    data["arm"] = pd.Categorical.from_codes(np.arange(rows) % 2, ["placebo", "active"])
    data.to_csv(path, index=False, **dialect)


def measure(rows: int, remark: str = "", **options: Any) -> list[str]:
    with tempfile.TemporaryDirectory() as folder:
        written(path := Path(folder, "table.csv"), rows, **options)
        (seconds, ours), (theirs, frame) = (
            best(lambda read=read: read(path), 5) for read in (lmx.read_table, pd.read_csv)
        )
        agree("pandas' numbers", ours.y.sum(), frame.y.sum())
        start = "import lmx, pandas; lmx.read_table"
        peaks = [peak_gigabytes(f"{start}; {read}({str(path)!r})") for read in ("lmx.read_table", "pandas.read_csv")]
        memory = np.array(peaks) - peak_gigabytes(start)
        name = f"{rows:,} rows, {path.stat().st_size / 1e6:.0f} MB{remark}"
    times = [duration(seconds), duration(theirs), f"{seconds / theirs:.2g}"]
    return [name, *times, *(f"{1e3 * each:,.0f} MB" for each in memory), f"{memory[0] / memory[1]:.2g}"]


def run() -> None:
    rows = [
        measure(10**6),
        measure(10**6, ", labels quoted", quoting=csv.QUOTE_NONNUMERIC),
        measure(10**6, ", as Excel writes UTF-8", encoding="utf-8-sig", lineterminator="\r\n"),
        measure(10**6, ", each with its own label", each=1),
        measure(10**7),
    ]
    table(
        "read_table", ["file", "lmx", "pandas", "lmx over pandas", "lmx's memory", "pandas'", "lmx over pandas"], rows
    )
