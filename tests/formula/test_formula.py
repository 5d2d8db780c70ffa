import pickle
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from conftest import close, reference

import lmx

STEPS = np.arange(1, 19)


@pytest.fixture
def data():
    numbers = {"y": np.sin(STEPS), "x": STEPS**1.3 / 7, "leaf.area": 2 + np.cos(STEPS), "n": [4, 6, 10] * 6}
    return pd.DataFrame(numbers | {"a": np.repeat(["p", "q", "r"], 6), "b": ["u", "v"] * 9, "g": ["k", "k", "l"] * 6})


@pytest.mark.parametrize("side", reference("formula"))
def test_columns_and_predictions_are_those_of_r(side, data):
    fit, expected = lmx.lm(f"y ~ {side}", data), reference("formula")[side]
    close(np.cos(STEPS * 2.5) @ fit.model_matrix, expected["digest"])
    if "predicted" in expected:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            close(fit.predict(data.iloc[[0, 7, 17]].assign(x=[-1, 2, 9])), expected["predicted"], 1e-7)
        assert any("beyond the boundary" in str(item.message) for item in caught) == side.startswith("bs")


def test_names(data):
    fit = lmx.lm("y ~ a * x + poly(`leaf area`,2) + I(n**2)", data.rename(columns={"leaf.area": "leaf area"}))
    assert list(fit.coef.index) == [
        *("Intercept", "a[T.q]", "a[T.r]", "x", "poly(`leaf area`, 2)[1]", "poly(`leaf area`, 2)[2]"),
        *("I(n^2)", "a[T.q]:x", "a[T.r]:x"),
    ]


def test_contrasts_by_name_by_factor_and_by_matrix(data):
    data = data.iloc[2:]
    means = data.groupby("a").y.mean()
    close(lmx.lm("y ~ a", data, contrasts="sum").coef, [means.mean(), *(means - means.mean())[:2]])
    close(lmx.lm("y ~ a", data, contrasts="weighted_sum").coef, [data.y.mean(), *(means - data.y.mean())[:2]])
    close(lmx.lm("y ~ a", data, contrasts={"a": "last"}).coef, [means.r, *(means - means.r)[:2]])
    close(lmx.lm("y ~ a", data, contrasts={"a": [[0, 0], [1, 0], [1, 1]]}).coef, [means.p, *means.diff()[1:]])


def test_truncated_powers_ufuncs_and_own_functions(data):
    fit = lmx.lm("y ~ 0 + tp(x, c(2, 4)) + np.log1p(x) + half(x)", data, functions={"half": lambda v: v / 2})
    x = data.x.to_numpy()
    close(
        fit.model_matrix, np.c_[x, x**2, x**3, np.maximum(x - 2, 0) ** 3, np.maximum(x - 4, 0) ** 3, np.log1p(x), x / 2]
    )


LABELS = ["b", "a", None, "c", "a", "b", "c", "a"]
Y = [1.0, 2.0, 3.0, 5.0, 8.0, 13.0, 21.0, 34.0]


@pytest.mark.parametrize(
    "table",
    [
        *(
            pd.DataFrame({"y": Y, "f": pd.Series(LABELS, dtype=t)})
            for t in (object, "string", pd.ArrowDtype(pa.string()))
        ),
        pd.DataFrame({"y": Y, "f": pd.Series([np.nan if v is None else v for v in LABELS], dtype=object)}),
        pd.DataFrame({"y": pd.array(Y, "Float64"), "f": pd.Categorical(LABELS, ["a", "unused", "b", "c"])}),
        *(
            pl.DataFrame({"y": Y, "f": pl.Series(LABELS, dtype=t)})
            for t in (pl.String, pl.Categorical, pl.Enum(list("abcd")))
        ),
        pa.table({"y": Y, "f": LABELS}),
        pa.Table.from_pandas(pd.DataFrame({"y": Y, "f": pd.Categorical(LABELS)})),
        {"y": np.array(Y), "f": LABELS},
        {"y": pl.Series(Y), "f": pa.array(LABELS)},
    ],
)
def test_every_kind_of_table_gives_one_design(table):
    fit = lmx.lm("y ~ f", table)
    assert list(fit.coef.index) == ["Intercept", "f[T.b]", "f[T.c]"]
    close(fit.coef, [44 / 3, 7 - 44 / 3, 13 - 44 / 3])
    assert np.isnan(fit.predict(table)).tolist() == [value is None for value in LABELS]


def test_a_categorical_keeps_its_order(data):
    data["a"] = pd.Categorical(data.a, ["r", "p", "q"])
    assert list(lmx.lm("y ~ a", data).coef.index) == ["Intercept", "a[T.p]", "a[T.q]"]


def test_one_mask_covers_all_gaps_and_keeps_the_index(sleep):
    sleep = sleep.assign(w=1.0 + sleep.Days % 2).astype(float).set_axis([f"r{i}" for i in range(180)])
    for row, column in enumerate(sleep.columns):
        sleep.iloc[10 * row + 1, sleep.columns.get_loc(column)] = np.nan
    fit, clean = (lmx.lmer("Reaction ~ Days + (1 | Subject)", d, weights="w") for d in (sleep, sleep.dropna()))
    assert fit.fitted.index.equals(sleep.dropna().index)
    assert "4 dropped for missing values" in repr(fit)
    assert fit.loglik == clean.loglik
    assert fit.predict(sleep).isna().sum() == 2
    assert fit.predict(sleep.iloc[[11]], interval="prediction").isna().all(axis=None)


def test_one_row_reuses_levels_codings_and_knots(data):
    fit = lmx.lm("y ~ ns(x, 3) + a + scale(n) + relevel(b, 'v')", data, contrasts="helmert")
    for row in (0, 9, 17):
        close(fit.predict(data.iloc[[row]]), [fit.fitted[row]])


def test_a_fit_is_unaffected_by_later_changes_to_the_data(data):
    fit = lmx.lm("y ~ x", data)
    before = fit.fitted
    data.loc[0, ["y", "x"]] = 99.0
    assert fit.fitted.equals(before) and fit.predict().iloc[0] == pytest.approx(before.iloc[0])
    with pytest.raises(AttributeError):
        fit.sigma = 1


def test_a_pickled_fit_predicts_in_a_new_process(data, tmp_path):
    fits = [lmx.lm("y ~ a + bs(x, 4)", data), lmx.lmer("y ~ b + ns(x, 2) + (1 | a)", data)]
    (tmp_path / "fits").write_bytes(pickle.dumps((fits, data)))
    code = "import pickle,sys; fits, d = pickle.load(open(sys.argv[1], 'rb')); [print(*f.predict(d)) for f in fits]"
    output = subprocess.run([sys.executable, "-c", code, tmp_path / "fits"], capture_output=True, text=True, check=True)
    close([float(word) for word in output.stdout.split()], np.concatenate([fit.fitted for fit in fits]))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ leaf_area", "no column 'leaf_area'.*leaf.area"),
        ("y ~ . - xx", "no column 'xx'"),
        ("y ~ x +", "malformed.*expected a term"),
        ("y ~ (x", "closing parenthesis"),
        ("y ~ leaf area", "backticks"),
        ("y + x", "one '~'"),
        ("~ x", "response"),
        ("y ~ x ~ n", "one '~'"),
        ("y ~ 2 * x", r"I\(\)"),
        ("y ~ x + 1 | a", "parentheses"),
        ("y ~ x:(1 | a)", "can only be added"),
        ("y ~ x + (1 | a)", "Use lmer"),
        ("a ~ x", "response 'a' must be numeric"),
        ("y ~ log(a)", "'a' must be numeric"),
        ("y ~ log(n - 4)", r"log\(n - 4\)' is infinite"),
        ("y ~ I(3)", "one value for each row"),
        ("y ~ I(x > 0)", "only one level"),
        ("y ~ poly(n, 3)", "3 distinct values"),
        ("y ~ ns(x, dof = 3)", "dof"),
        ("y ~ relevel(a, 'z')", "'z' is not among"),
        ("y ~ eval('1')", "eval"),
        ("y ~ np.load('x')", "np.load"),
        ("y ~ np.exp(x, n)", "1 unnamed argument"),
        ("y ~ x.__class__", "no column"),
        ("y ~ x[0]", "unexpected '\\['"),
        ("y ~ STEPS", "no column 'STEPS'"),
        ("y ~ " + "(" * 100 + "x" + ")" * 100, "limit is 40"),
        ("y ~ " + "-" * 5000 + "x", "limit is 40"),
        ("y ~ " + "x + " * 60_000 + "x", "limit is 200,000"),
        ("y ~ " + " * ".join(f"I(x^{i})" for i in range(40)), "limit is 100,000"),
    ],
    ids=lambda value: value[:30],
)
def test_bad_formulas_are_refused(formula, message, data):
    with pytest.raises(lmx.LmxError, match=message):
        lmx.lm(formula, data)


def test_bad_data_are_refused(data):
    cases = {
        "'x' is infinite.*row 3": lambda: lmx.lm("y ~ x", data.assign(x=np.where(data.index == 3, np.inf, 1))),
        "not negative.*row 0": lambda: lmx.lm("y ~ x", data, weights=-data.x),
        "one value for each": lambda: lmx.lm("y ~ x", data, weights=[1, 2]),
        "No rows.*'x' is missing in 18": lambda: lmx.lm("y ~ x", data.assign(x=np.nan)),
        "No rows.*no rows": lambda: lmx.lm("y ~ x", data.iloc[:0]),
        "'a' has only one level": lambda: lmx.lm("y ~ a", data.iloc[:6]),
        "'a' has the level 'z'": lambda: lmx.lm("y ~ a", data).predict({"a": ["z"]}),
        "neither all numbers nor all text": lambda: lmx.lm("y ~ x", data.assign(x=[*data.x[1:], "oops"])),
        "more than one column": lambda: lmx.lm("y ~ x", pd.concat([data, data.x], axis=1)),
        "not a factor": lambda: lmx.lm("y ~ a", data, contrasts={"aa": "sum"}),
        "contrasts must be": lambda: lmx.lm("y ~ a", data, contrasts="summ"),
        "dates": lambda: lmx.lm("y ~ x", data.assign(x=pd.date_range("2020", periods=18))),
        "data must be": lambda: lmx.lm("y ~ x", "table.csv"),
        "equal length": lambda: lmx.lm("y ~ x", {"y": [1, 2], "x": [1]}),
    }
    for message, attempt in cases.items():
        with pytest.raises(lmx.LmxError, match=message):
            attempt()


def test_numbers_held_as_text_are_pointed_out(data):
    with pytest.warns(lmx.LmxWarning, match="'x' is text.*'n/d'"):
        lmx.lm("y ~ x", data.assign(x=[*data.x.astype(str)[1:], "n/d"]))
