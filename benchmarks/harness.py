"""Timing, peers, child processes and tables."""

import functools
import importlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

DISAGREEMENTS: list[str] = []
_R_PRELUDE = """
invisible(Sys.setlocale("LC_COLLATE", "C"))
best <- function(f, times = 3) {
  seconds <- Inf
  for (i in seq_len(times)) {
    began <- Sys.time(); value <- f(); seconds <- min(seconds, as.numeric(Sys.time() - began, units = "secs"))
  }
  list(seconds = seconds, value = value)
}
report <- function(...) cat("\\nRESULT", sprintf("%.15g", c(...)), "\\n")
"""


def best(work: Callable[[], Any], times: int = 3) -> tuple[float, Any]:
    """The least time of several runs, and the result."""
    seconds = []
    for _ in range(times):
        began = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            result = work()
        seconds.append(time.perf_counter() - began)
    return min(seconds), result


def compiled(work: Callable[[], Any], times: int = 3) -> tuple[float, float, Any]:
    """The time once compiled, the extra time of the first call, and the result."""
    first, _ = best(work, 1)
    seconds, result = best(work, times)
    return seconds, max(first - seconds, 0), result


@functools.cache
def peer(module: str) -> Any:
    """A Python peer, or None after saying that it is skipped."""
    try:
        return importlib.import_module(module)
    except ImportError:
        print(f"Skipped: {module} is not installed.")
        return None


@functools.cache
def has_r(package: str) -> bool:
    """Whether an R peer is there. Says so if not."""
    found = (
        shutil.which("Rscript")
        and not subprocess.run(["Rscript", "-e", f"library({package})"], capture_output=True).returncode
    )
    if not found:
        print(f"Skipped: the R package {package} is not installed.")
    return bool(found)


def in_r(package: str, code: str, data: pd.DataFrame | None = None) -> list[float] | None:
    """The numbers that R `code` passes to `report`, with `data` as `d`. None if the package is missing."""
    if not has_r(package):
        return None
    with tempfile.TemporaryDirectory() as folder:
        load = ""
        if data is not None and all(dtype.kind == "f" for dtype in data.dtypes):
            data.to_numpy().T.tofile(Path(folder, "d"))
            load = f'd <- as.data.frame(matrix(readBin("d", "double", {data.size}), {len(data)}))\n'
            load += f"names(d) <- c({json.dumps(list(data.columns))[1:-1].replace(',', ',' + chr(10))})"
        elif data is not None:
            data.to_csv(Path(folder, "d"), index=False)
            load = 'd <- read.csv("d", stringsAsFactors = TRUE)'
        Path(folder, "run.R").write_text(f"suppressMessages(library({package}))\n{_R_PRELUDE}\n{load}\n{code}")
        result = subprocess.run(["Rscript", "run.R"], cwd=folder, capture_output=True, text=True)
    if result.returncode:
        raise RuntimeError(result.stderr)
    return [float(word) for word in result.stdout.split("RESULT")[1].split()]


def process(arguments: Sequence[str], **environment: str) -> tuple[float, str]:
    """The wall time and output of a new Python process."""
    root, began = Path(__file__).parent.parent, time.perf_counter()
    result = subprocess.run(
        [sys.executable, *arguments], env=os.environ | environment, cwd=root, capture_output=True, text=True
    )
    if result.returncode:
        raise RuntimeError(result.stderr)
    return time.perf_counter() - began, result.stdout


def peak_gigabytes(code: str) -> float:
    """The peak resident memory of a new process that runs `code`. Linux only."""
    # Unlike getrusage, this does not inherit the peak of the process that started it.
    report = "\nprint([line for line in open('/proc/self/status') if 'VmHWM' in line][0].split()[1])"
    return float(process(["-c", code + report])[1].split()[-1]) * 1024 / 1e9 if sys.platform == "linux" else np.nan


def agree(what: str, ours: Any, theirs: Any, rtol: float = 1e-6, atol: Any = 0.0) -> None:
    """Record a disagreement, which fails the run."""
    if not np.all(np.abs(np.asarray(ours) - theirs) <= atol + rtol * np.abs(theirs)):
        DISAGREEMENTS.append(f"{what}: lmx gives {np.asarray(ours)}, against {np.asarray(theirs)}")


def duration(seconds: float | None) -> str:
    """Three digits in a fitting unit."""
    if seconds is None:
        return "skipped"
    unit, size = ("s", 1) if seconds >= 0.9995 else ("ms", 1e-3) if seconds >= 0.9995e-3 else ("µs", 1e-6)
    return f"{float(f'{seconds / size:.3g}'):,g} {unit}"


def ratio(ours: float, *peers: float | None) -> str:
    """Our speed as a multiple of the fastest peer's."""
    known = [seconds for seconds in peers if seconds is not None]
    return f"{float(f'{min(known) / ours:.3g}'):,g}×" if known else "no peer"


def table(title: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """Print a Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    print(f"\n{title}\n")
    print(
        "\n".join("| " + " | ".join(str(cell).replace("|", "\\|") for cell in line) + " |" for line in lines),
        flush=True,
    )


def versus(name: str, seconds: float, compiling: float, peer: str, theirs: list[float] | None) -> list[str]:
    """A table's row. A peer's results begin with its time."""
    other = theirs[0] if theirs else None
    return [
        name,
        duration(seconds),
        duration(compiling),
        f"{peer}: {duration(other)}" if other else "not run",
        ratio(seconds, other),
    ]
