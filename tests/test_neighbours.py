"""Where lmx meets JAX's switches, the operating system, scikit-learn, spreadsheets and terminals."""

import csv
import ctypes
import re
import sys
import tomllib
import types
from pathlib import Path

import jax
import numpy as np
import optax
import pandas as pd
import pytest
from conftest import close, noise, python
from kinds import PLAIN, fitted
from scipy import sparse

import lmx
from lmx.cli import main
from lmx.runtime import _batches, _disk_cache, _memory, _recent
from lmx.sklearn import GroupLassoCV, LassoCV, LogisticLassoCV, RidgeCV


def test_a_program_is_stored_under_the_compilers_settings():
    def entry(**environment):
        return python(
            "import jax; from lmx.runtime._disk_cache import *; print(entry_for('', jax.devices()))", **environment
        )

    assert entry() == entry() != entry(JAX_DISABLE_MOST_OPTIMIZATIONS="1")
    assert optax.__version__ in _disk_cache._installation()


@pytest.mark.parametrize("switch", [jax.disable_jit, lambda: jax.transfer_guard("disallow"), jax.debug_nans])
def test_jaxs_debugging_switches_change_nothing(switch, dyestuff):
    def work():
        fit = lmx.update(dyestuff)
        return lmx.bootstrap(fit, 20, seed=0, statistic=lambda e: e[0] / e[1]).draws, lmx.profile(fit).confint()

    with switch():
        draws, intervals = work()
    close(draws, work()[0], missing=True)
    close(intervals, work()[1])


@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
def test_programs_go_when_the_mappings_run_short_and_give_them_back():
    code = """
import numpy as np
from lmx.kernels.lasso._penalty import soft_threshold
from lmx.runtime import _compile, _recent
def run(sizes):
    for size in sizes:
        assert _compile.call(soft_threshold, np.ones(size), np.zeros(size), quick=True).sum() == size
    return _recent.share_of_mappings()
start, full = run([1]), run(range(2, 34))
_recent._MOST_OF_THE_LIMIT = full
print((run(range(34, 162)) - start) / (full - start))
"""
    assert float(python(code, LMX_CACHE="off")) < 2.5 and _recent.share_of_mappings() > 0


@pytest.mark.parametrize("message", ["INTERNAL: cuSolver allocation failed", "cuBlas allocation failure"])
def test_cudas_own_words_for_a_lack_of_memory_are_known(message):
    assert _batches._is_out_of_memory(RuntimeError(message)) and not _batches._is_out_of_memory(RuntimeError("failed"))


def test_windows_is_asked_for_its_memory(monkeypatch):
    def status(words):
        words[1] = 8 * 2**30 * (words[0] == ctypes.sizeof(words) == 64)
        return 1

    kernel = types.SimpleNamespace(kernel32=types.SimpleNamespace(GlobalMemoryStatusEx=status))
    monkeypatch.setattr(ctypes, "windll", kernel, raising=False)
    assert _memory._memory_of_windows() == 8 * 2**30


def test_results_print_in_a_code_page():
    assert all(repr(fitted(name)).encode("cp1252") for name in PLAIN)
    assert "lambda = 0.431" in python(
        "import lmx; print(lmx.boxcox(lmx.lm('dist ~ speed', lmx.datasets.load('cars'))))", PYTHONIOENCODING="cp1252"
    )


@pytest.mark.parametrize("estimator", [LassoCV, LogisticLassoCV, GroupLassoCV, RidgeCV])
def test_estimators_take_a_sparse_x_and_ask_what_a_third_argument_is(estimator):
    x = noise(240).reshape(60, 4) * (noise(243)[3:].reshape(60, 4) > 0)
    y = 1 * (x[:, 0] + noise(61)[1:] > 0)
    close(estimator().fit(sparse.csc_matrix(x), y).coef_, estimator().fit(x, y).coef_, 1e-4, 1e-7)
    with pytest.warns(lmx.LmxWarning, match="groups, not weights"):
        estimator().fit(x, y, np.arange(60) % 6 + 1)


def test_a_label_runs_neither_in_a_spreadsheet_nor_in_a_terminal(tmp_path, capsys):
    table = pd.DataFrame({"g": ["a", "b;=1+1;", "c\x1b[2J"] * 3, "y": noise(9)})
    table.to_csv(data := tmp_path / "data.csv", index=False)
    assert main(["fit", str(data), "y ~ g", "--means", "g", "--output", str(tmp_path / "out.csv")]) == 0
    for separator in ",;":
        with open(tmp_path / "out.csv", encoding="utf-8-sig") as file:
            assert not any(cell.startswith("=") for row in csv.reader(file, delimiter=separator) for cell in row)
    assert main(["fit", str(data), "y ~ relevel(g, 'z')"]) == 1
    assert "\x1b" not in "".join(capsys.readouterr())


def test_the_licence_expression_covers_every_table():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    licences = {re.search(r"Licence: (.*)\.", lmx.datasets.credit(name))[1] for name in lmx.datasets.names()}
    assert licences | {"MIT"} == {part.strip("()") for part in project["license"].split(" AND ")}
