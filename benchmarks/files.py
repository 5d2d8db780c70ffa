"""Read a large CSV file."""

import csv
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import lmx

from .harness import agree, best, duration, peak_gigabytes, table


def written(path: Path, rows: int, quoting: int) -> None:
    """Three columns of measurements, a count, a subject's label and an arm's."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(rows, 3)).round(5), columns=["x", "z", "y"]).assign(n=rng.poisson(5, rows))
    data["subject"] = pd.Categorical.from_codes(np.arange(rows) // 100, [f"s{i}" for i in range(rows // 100)])
    data["arm"] = pd.Categorical.from_codes(np.arange(rows) % 2, ["placebo", "active"])
    data.to_csv(path, index=False, quoting=quoting)


def measure(rows: int, quoting: int) -> list[str]:
    with tempfile.TemporaryDirectory() as folder:
        written(path := Path(folder, "table.csv"), rows, quoting)
        (seconds, ours), (theirs, frame) = (
            best(lambda read=read: read(path), 2) for read in (lmx.read_table, pd.read_csv)
        )
        agree("pandas' numbers", ours.y.sum(), frame.y.sum())
        start = "import lmx, pandas; lmx.read_table"
        peaks = [peak_gigabytes(f"{start}; {read}({str(path)!r})") for read in ("lmx.read_table", "pandas.read_csv")]
        memory = np.array(peaks) - peak_gigabytes(start)
        name = f"{rows:,} rows, {path.stat().st_size / 1e6:.0f} MB" + ", labels quoted" * bool(quoting)
    times = [duration(seconds), duration(theirs), f"{seconds / theirs:.2g}"]
    return [name, *times, *(f"{1e3 * each:,.0f} MB" for each in memory), f"{memory[0] / memory[1]:.2g}"]


def run() -> None:
    rows = [measure(10**6, csv.QUOTE_MINIMAL), measure(10**6, csv.QUOTE_NONNUMERIC), measure(10**7, csv.QUOTE_MINIMAL)]
    table(
        "read_table", ["file", "lmx", "pandas", "lmx over pandas", "lmx's memory", "pandas'", "lmx over pandas"], rows
    )
