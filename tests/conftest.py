import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import lmx


@cache
def reference(topic):
    """Values from R, written by the script of the same name in tests/reference."""
    return json.loads((Path(__file__).parent / "reference" / f"{topic}.json").read_text())


def close(actual, expected, rtol=1e-8, atol=1e-10):
    actual, expected = (np.asarray(values, float) for values in (actual, expected))
    if expected.ndim:
        assert actual.size == expected.size, (actual.shape, expected.shape)
        actual = actual.reshape(expected.shape)
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=atol)


@pytest.fixture(autouse=True)
def private_cache(monkeypatch, tmp_path):
    monkeypatch.setenv("LMX_CACHE_DIR", str(tmp_path / "cache"))


@pytest.fixture
def sleep():
    return lmx.datasets.load("sleepstudy")


@pytest.fixture(scope="session")
def slopes():
    return lmx.lmer("Reaction ~ Days + (Days | Subject)", lmx.datasets.load("sleepstudy"))


@pytest.fixture(scope="session")
def dyestuff():
    return lmx.lmer("Yield ~ 1 + (1 | Batch)", lmx.datasets.load("Dyestuff"))
