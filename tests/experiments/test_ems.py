import itertools

import numpy as np
import pandas as pd
import pytest
from conftest import close
from dense import structured_data
from scipy import stats

import lmx

SERUM = "y ~ drug * time + (1 | subject) + (1 | subject:drug) + (1 | subject:time)"


def test_serum():
    result = lmx.ems_anova(SERUM, lmx.datasets.load("serum"))
    assert result.ems.loc["subject"].to_dict() == {"Residual": 1, "subject:time": 2, "subject:drug": 4, "subject": 8}
    close(result.table.loc[["drug", "time"], ["statistic", "df", "den_df"]], [[0.0816, 1, 4], [10.73, 3, 12]], 5e-4)
    assert result.denominators.loc["subject"].to_dict() == {
        "subject": 0,
        "subject:drug": 1,
        "subject:time": 1,
        "Residual": -1,
    }
    parts = result.table.mean_sq[["subject:drug", "subject:time", "Residual"]] * [1, 1, -1]
    close(result.table.den_df["subject"], parts.sum() ** 2 / np.sum(parts**2 / [4, 12, 12]))
    assert ("Negative estimate" in repr(result)) == bool((result.components < 0).any())


def test_the_restricted_model_tests_the_random_factor_against_the_residual():
    result = lmx.ems_anova(
        "score ~ Machine + (1 | Worker:Machine) + (1 | Worker)", lmx.datasets.load("Machines"), restricted=True
    )
    close(result.ems, [[0, 3, 1], [9, 0, 1], [0, 3, 1], [0, 0, 1]])
    assert result.table.den_df[:3].round().tolist() == [10, 36, 36]


@pytest.mark.parametrize(
    "terms",
    ["a * b + (1 | s/a)", "a + (1 | s) + (1 | b) + (1 | s:b)", "a * b + (1 | a:s) + (1 | a:s:b)", "a + (1 | s/b/a)"],
)
def test_balanced_designs_agree_with_reml_and_kenward_roger(terms):
    rng = np.random.default_rng(len(terms))
    data = pd.DataFrame(
        itertools.product(*(map(str, range(size)) for size in rng.integers([2, 3, 5, 2], [4, 6, 9, 4]))),
        columns=list("absr"),
    )
    data["y"] = rng.normal(size=len(data))
    for grouping in lmx.lmer(f"y ~ {terms}", data)._design.groupings:
        data["y"] += 40 / np.sqrt(grouping.count) * rng.normal(size=grouping.count)[grouping.codes]
    result, fit = lmx.ems_anova(f"y ~ {terms}", data), lmx.lmer(f"y ~ {terms}", data)
    assert not result.negative
    close(result.components, fit.varcomp.estimate**2, 1e-6)
    expected = lmx.anova(fit, ddf="kenward-roger")[["statistic", "den_df", "p_value"]]
    close(result.table.loc[expected.index, expected.columns], expected, 1e-5)


def test_unbalanced_traces_equal_those_of_dense_projections():
    data = structured_data(0, 150)
    result = lmx.ems_anova("y ~ f + x + (1 | b) + (1 | mid/a) + (0 + z | c)", data)
    z = [pd.get_dummies(data[name]).to_numpy(float) for name in ("b", "mid", "a", "c")]
    z[-1] = z[-1] * data[["z"]].to_numpy()
    spans = [np.ones(150), data.f == "p", data.x, *z, np.eye(150)]
    hats = [(x := np.column_stack(spans[: i + 1]).astype(float)) @ np.linalg.pinv(x, 1e-10) for i in range(len(spans))]
    steps = np.diff(hats, axis=0)
    close(result.table[["df", "sum_sq"]], [[np.trace(p), data.y @ p @ data.y] for p in steps])
    close(result.ems, [[np.trace(c.T @ p @ c) / np.trace(p) for c in [*z, np.eye(150)]] for p in steps], atol=1e-8)


def test_intervals():
    result = lmx.ems_anova("Yield ~ (1 | Batch)", lmx.datasets.load("Dyestuff"))
    ratios = result.table.statistic["Batch"] / stats.f.ppf([0.975, 0.025], 5, 24)
    close(result.icc()[1:], (ratios - 1) / (ratios + 4))
    close(result.confint().loc["Residual"], result.table.sum_sq["Residual"] / stats.chi2.ppf([0.975, 0.025], 24))
    rng, groups, covered = np.random.default_rng(0), np.repeat(np.arange(8), [2, 3, 3, 4, 5, 5, 6, 8]), []
    for _ in range(300):
        result = lmx.ems_anova("y ~ (1 | g)", {"g": groups, "y": rng.normal(size=8)[groups] + rng.normal(size=36)})
        icc, variance = result.icc(0.8), result.confint(0.8).iloc[0]
        covered.append([icc.lower < 0.5 < icc.upper, variance.lower < 1 < variance.upper])
    close(np.mean(covered, axis=0), [0.8, 0.8], atol=0.07)


def test_models_without_mean_squares_are_refused(sleep):
    cases = {
        "correlations": "(Days | Subject)",
        "no degrees of freedom for the random": "factor(Subject) + (1 | Subject)",
    }
    for message, side in cases.items():
        with pytest.raises(lmx.LmxError, match=message):
            lmx.ems_anova(f"Reaction ~ {side}", sleep)
