import gc
import json
import os
import subprocess
import sys
from functools import cache
from pathlib import Path

import jaxlib
import numpy as np
import pytest

import lmx
from lmx.runtime._recent import share_of_mappings

# Tracing makes many short-lived objects, and collecting them as often as Python does takes a tenth of the run.
gc.set_threshold(100_000)
# Nothing here reads the source locations in a compiled program, and recording them is slow.
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
# What the tests compile themselves runs once, and compiles three times as fast like this. lmx's own programs
# set all three options for themselves. A newer XLA, which stops at a flag that it has dropped, keeps its defaults.
if jaxlib.__version__.startswith("0.10."):
    os.environ.setdefault(
        "XLA_FLAGS",
        "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false "
        "--xla_cpu_parallel_codegen_split_count=1",
    )


@cache
def reference(topic):
    """Values from R, written by the script of the same name in tests/reference."""
    return json.loads((Path(__file__).parent / "reference" / f"{topic}.json").read_text())


def close(actual, expected, rtol=1e-8, atol=1e-10, missing=False):
    """Equal in shape and value. One expected number stands for all. Some NaN pass with `missing`, if in both."""
    actual, expected = (np.asarray(values, float) for values in (actual, expected))
    assert actual.size and (actual.shape == expected.shape or not expected.ndim), (actual.shape, expected.shape)
    assert not np.isnan(expected).all(), "nothing but NaN is compared"
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=atol, equal_nan=missing)


def python(code, *arguments, **environment):
    """The output of a new process."""
    command = [sys.executable, "-c", code, *map(str, arguments)]
    result = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True, timeout=200)
    assert result.returncode == 0, result.stderr
    return result.stdout


def noise(n):
    return np.sin(np.arange(n) ** 2 * 0.37)


@pytest.fixture
def read(tmp_path):
    def from_contents(contents, **options):
        (tmp_path / "table").write_bytes(contents if isinstance(contents, bytes) else contents.encode())
        return lmx.read_table(tmp_path / "table", **options)

    return from_contents


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(autouse=True)
def within_the_limit_on_mappings(request):
    """JAX's own caches keep every program of the pure functions: in all, more than Linux lets one process map."""
    yield
    if "functional" in request.path.parts and share_of_mappings() > 0.6:
        sys.modules["jax"].clear_caches()
        gc.collect()


@pytest.fixture(autouse=True, scope="session")
def private_cache(tmp_path_factory):
    """The workers of one run share a disk cache, which starts empty."""
    run = tmp_path_factory.getbasetemp()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("LMX_CACHE_DIR", str((run.parent if "PYTEST_XDIST_WORKER" in os.environ else run) / "cache"))
        yield


@pytest.fixture
def sleep():
    return lmx.datasets.load("sleepstudy")


@pytest.fixture(scope="session")
def slopes():
    return lmx.lmer("Reaction ~ Days + (Days | Subject)", lmx.datasets.load("sleepstudy"))


@pytest.fixture(scope="session")
def dyestuff():
    return lmx.lmer("Yield ~ 1 + (1 | Batch)", lmx.datasets.load("Dyestuff"))
