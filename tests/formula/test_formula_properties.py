import random
import warnings

import numpy as np
import pandas as pd
import pytest

import lmx
from lmx.formula._build import build_design

ATOMS = [
    "x",
    "z",
    "a",
    "b",
    "`odd name`",
    "ok",
    "when",
    "gappy",
    ".",
    "0",
    "1",
    "2",
    "2.5",
    "1e400",
    "'p'",
    "TRUE",
    "pi",
    "y",
]
OPERATORS = ["+", "+", "+", "-", "*", ":", "/", "^", "%in%", "|", "||", "==", ">", "&", "%%", "~", ","]
FUNCTIONS = [
    "",
    "",
    "I",
    "log",
    "sqrt",
    "poly",
    "bs",
    "ns",
    "tp",
    "scale",
    "factor",
    "C",
    "relevel",
    "c",
    "offset",
    "np.add",
]
KEYWORDS = ["", "", "", "df =", "knots =", "degree =", "ref =", "levels =", "labels =", "base =", "raw =", "center ="]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    numbers = pd.DataFrame(rng.uniform(1, 3, size=(24, 4)), columns=["y", "x", "z", "odd name"])
    labels = {
        "a": list("pqr") * 8,
        "b": list("uv") * 12,
        "ok": numbers.x > 2,
        "when": pd.date_range("2020", periods=24),
    }
    return numbers.assign(**labels, gappy=numbers.z.where(numbers.z < 2.5))


def expression(rng, depth):
    kind = rng.random() if depth else 0
    if kind < 0.35:
        return rng.choice(ATOMS[:4] if rng.random() < 0.5 else ATOMS)
    if kind < 0.65:
        return f"{expression(rng, depth - 1)} {rng.choice(OPERATORS)} {expression(rng, depth - 1)}"
    if kind < 0.7:
        return rng.choice("-+!") + expression(rng, depth - 1)
    further = (
        f", {rng.choice(KEYWORDS)} {expression(rng, rng.randint(0, 1))}" for _ in range(rng.choice([0, 0, 1, 1, 2]))
    )
    return f"{rng.choice(FUNCTIONS)}({expression(rng, depth - 1)}{''.join(further)})"


def test_any_formula_gives_a_design_or_an_lmx_error(data):
    rng, built = random.Random(0), 0
    for _ in range(4000):
        text = f"{expression(rng, 2) if rng.random() < 0.1 else 'y'} ~ {expression(rng, 3)}"
        if rng.random() < 0.1:
            at = rng.randrange(len(text))
            text = text[:at] + rng.choice("()`'\"[$é\n\\=") + text[at + rng.randint(0, 2) :]
        with warnings.catch_warnings(action="ignore", category=lmx.LmxWarning):
            try:
                design = build_design(text, data)
            except lmx.LmxError:
                continue
            built += 1
            # New rows are encoded as the fitted ones were, and the expanded formula means the same.
            assert np.isfinite(design.x).all() and design.x.shape == (design.n, len(design.fixed.names)), text
            np.testing.assert_allclose(
                design.encode(data.loc[design.index[:3]]).x, design.x[:3], 1e-8, 1e-10, strict=True
            )
            assert build_design(design.formula.text(), data).x.shape == design.x.shape, text
    assert built > 800
