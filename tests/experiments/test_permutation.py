import itertools

import numpy as np
import pandas as pd
import pytest
from conftest import close
from scipy import stats

import lmx
from lmx import designs


def with_noise(layout, seed=0):
    return layout.assign(y=np.random.default_rng(seed).normal(size=len(layout)))


def test_two_samples_match_scipys_enumeration():
    data = with_noise(designs.completely_randomized(2, [5, 6], seed=0))
    test = lmx.permutation_test(lmx.lm(data.formula, data), "treatment")
    samples = [group.y for _, group in data.groupby("treatment")]
    assert test.exact and len(test.draws) == 462
    close(
        test.p_value,
        stats.permutation_test(samples, lambda a, b: abs(a.mean() - b.mean()), alternative="greater").pvalue,
    )


def test_enumeration_within_blocks_equals_refits_even_with_a_covariate():
    data = with_noise(designs.randomized_blocks(3, 3, seed=1)).assign(x=np.arange(9.0) ** 2)
    formula = "y ~ block + x + treatment"
    orders = (np.concatenate(choice) for choice in itertools.product(itertools.permutations("abc"), repeat=3))
    expected = [lmx.anova(lmx.lm(formula, data.assign(treatment=order))).statistic["treatment"] for order in orders]
    fit = lmx.lm(formula, data)
    test = lmx.permutation_test(fit, "treatment", blocks="block")
    close(np.sort(test.draws), np.sort(expected), 1e-7)
    close(
        [test.statistic, test.p_value],
        [f := lmx.anova(fit).statistic["treatment"], np.mean(np.array(expected) >= f - 1e-9)],
    )


def test_sampling_agrees_with_enumeration_and_depends_on_the_seed_alone():
    data = with_noise(designs.randomized_blocks(4, 4, seed=2))
    fit = lmx.lm(data.formula, data)
    everything, sample = (lmx.permutation_test(fit, "treatment", n, 0, "block") for n in (24**4, 20_000))
    assert everything.exact and not sample.exact
    close(sample.p_value, everything.p_value, atol=0.015)
    close(lmx.permutation_test(fit, "treatment", 50, 0, "block").draws, sample.draws[:50])


def test_a_split_plot_is_rerandomised_at_each_level():
    fit = lmx.lmer("yield ~ Variety * nitro + (1 | Block/Variety)", data := lmx.datasets.load("Oats"))
    classical = lmx.ems_anova(fit.formula, data).table
    whole = lmx.permutation_test(fit, "Variety", 50_000)
    assert len(whole.draws) == 6**6
    linear = lmx.lm("yield ~ Block + Variety * nitro", data)
    close(lmx.permutation_test(linear, "Variety", 50_000, blocks="Block", units="Variety").p_value, whole.p_value)
    for term in classical.index[:3]:
        test = lmx.permutation_test(fit, term, 5000, seed=0)
        close(test.statistic, classical.statistic[term])
        close(test.p_value, classical.p_value[term], atol=0.03)


def test_a_latin_square_trades_whole_rows_and_columns():
    data = with_noise(designs.latin_square(4, seed=3))
    fit = lmx.lm(data.formula, data)
    test, table = lmx.permutation_test(fit, "treatment", blocks=["row", "column"]), lmx.anova(fit)
    # Under randomisation, the treatments' expected share of the sum of squares is their share of the df.
    close(np.mean(3 * test.draws / (3 * test.draws + 6)), 3 / 9)
    close(test.statistic, table.statistic["treatment"])
    sample = lmx.permutation_test(fit, "treatment", 500, 0, blocks=["row", "column"])
    assert pd.Series(sample.draws.round(6)).isin(test.draws.round(6)).all()


def test_impossible_randomisations_are_refused():
    data = lmx.datasets.load("Oats")
    fit = lmx.lm("yield ~ Variety + nitro", data)
    cases = {
        "not a term": {"term": "variety"},
        "does not vary": {"blocks": "Variety"},
        "varies within": {"units": "Block"},
    }
    for message, arguments in cases.items():
        with pytest.raises(lmx.LmxError, match=message):
            lmx.permutation_test(fit, **{"term": "Variety"} | arguments)
