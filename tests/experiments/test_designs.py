import itertools

import numpy as np
import pandas as pd
import pytest
from conftest import close
from scipy import stats

import lmx
from lmx import designs

LAYOUTS = {
    "complete": (lambda seed: designs.completely_randomized(["a", "b", "c"], [2, 3, 4], seed), [2, 6]),
    "factorial": (lambda seed: designs.factorial({"dose": [0, 5, 10], "my diet": 2}, 2, seed), [2, 1, 2, 6]),
    "unreplicated": (lambda seed: designs.factorial({"a": 3, "b": 4}, 1, seed), [2, 3, 6]),
    "blocks": (lambda seed: designs.randomized_blocks(4, 3, seed), [2, 3, 6]),
    "square": (lambda seed: designs.latin_square(4, seed), [3, 3, 3, 6]),
    "incomplete": (lambda seed: designs.balanced_incomplete_blocks(7, 3, seed=seed), [6, 6, 8]),
    "split": (lambda seed: designs.split_plot(3, {"n": 2}, 4, seed), [2, 1, 2, 3, 6, 9]),
    "unblocked": (lambda seed: designs.split_plot(3, 2, 4, seed, blocked=False), [2, 1, 2, 9, 9]),
    "repeated": (lambda seed: designs.repeated_measures(2, 3, 5, seed), [1, 2, 2, 8, 16]),
    "one group": (lambda seed: designs.repeated_measures(None, 3, 5, seed, shuffle=True), [2, 4, 8]),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_layout_is_seeded_and_its_formula_has_the_textbook_df(name):
    make, df = LAYOUTS[name]
    layout = make(1)
    assert layout.equals(make(1)) and not layout.equals(make(2)) and layout.seed == 1
    data = layout.assign(y=np.random.default_rng(0).normal(size=len(layout)))
    assert lmx.ems_anova(data.formula, data).table.df.tolist() == df


def test_every_treatment_is_equally_likely_on_a_plot():
    for name, column in {
        "blocks": "treatment",
        "square": "treatment",
        "incomplete": "treatment",
        "split": "main",
    }.items():
        counts = pd.Series([LAYOUTS[name][0](seed)[column][5] for seed in range(280)]).value_counts()
        assert stats.chisquare(counts).pvalue > 1e-3 and len(counts) >= 3


@pytest.mark.parametrize(
    ("v", "k", "b"),
    [(4, 3, 4), (6, 3, 10), (8, 4, 14), (9, 3, 12), (10, 4, 15), (11, 6, 11), (13, 3, 26), (16, 4, 20), (25, 5, 30)],
)
def test_the_smallest_incomplete_block_designs_are_found(v, k, b):
    layout = designs.balanced_incomplete_blocks(v, k, seed=0)
    incidence = pd.crosstab(layout.treatment, layout.block).to_numpy()
    r = b * k // v
    meetings = r * (k - 1) // (v - 1)
    assert incidence.shape == (v, b) and np.array_equal(incidence @ incidence.T, (r - meetings) * np.eye(v) + meetings)
    found = designs.describe(layout).incomplete_blocks
    close([found[name] for name in ("r", "k", "lambda", "efficiency")], [r, k, meetings, meetings * v / (r * k)])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((7, 3, 10), "r = bk/v.*7 or 14 blocks"),
        ((6, 3, 4), "λ = .*10 blocks"),
        ((16, 6, 8), "Fisher"),
        ((15, 5, 21), "Bruck-Ryser-Chowla.*42"),
        ((5, 5), "from 2 to 4"),
    ],
)
def test_impossible_designs_name_the_condition_and_the_nearest(arguments, message):
    with pytest.raises(lmx.LmxError, match=message):
        designs.balanced_incomplete_blocks(*arguments)


def test_describing_tables():
    oats = lmx.datasets.load("Oats")
    assert designs.describe(oats).balanced and set(designs.describe(oats).relations.relation) == {"crossed"}
    gaps = designs.describe(oats[(oats.Variety != "Victory") | (oats.nitro != "n0.2")], ["Variety", "nitro"])
    assert not gaps.balanced and gaps.empty_cells.to_numpy().tolist() == [["Victory", "n0.2"]]
    pastes = designs.describe(lmx.datasets.load("Pastes"), ["batch", "sample"])
    assert pastes.balanced and pastes.connected and "sample nested in batch" in repr(pastes)
    apart = pd.DataFrame([*itertools.product("ab", "12"), *itertools.product("cd", "34")], columns=["t", "block"])
    assert not designs.describe(apart).connected
    assert designs.describe(LAYOUTS["split"][0](0)).balanced


def test_intra_and_inter_block_estimates_have_their_textbook_forms():
    data = lmx.datasets.load("detergent")
    table = lmx.incomplete_blocks("plates ~ detergent + (1 | block)", data)
    totals = data.groupby("block").plates.transform("sum").groupby(data.detergent).sum()
    close(table.intra, (data.groupby("detergent").plates.sum() - totals / 3) * 3 / 9)
    close(table.intra_se, lmx.lm("plates ~ block + detergent", data).sigma * np.sqrt(3 * 8 / 81))
    close(table.inter, (totals - totals.mean()) / (4 - 1))
    weight = 1 / table.inter_se**2 * table.combined_se**2
    close(table.combined, weight * table.inter + (1 - weight) * table.intra, 1e-6)


def test_tukeys_test_has_its_textbook_form():
    data = lmx.datasets.load("oatvar")
    fit, y = (
        lmx.lm("yield ~ variety + block", data),
        data.pivot(index="variety", columns="block", values="yield").to_numpy(),
    )
    rows, columns = y.mean(1) - y.mean(), y.mean(0) - y.mean()
    ss = (rows @ y @ columns) ** 2 / (rows @ rows * (columns @ columns))
    close(lmx.tukey_additivity(fit).statistic, ss / ((fit.rss - ss) / 27))
