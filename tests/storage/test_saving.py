"""A loaded result equals the original, and a file that cannot be trusted is refused with its cause."""

import datetime
import decimal
import io
import json
import pickle
import zipfile
from unittest import mock

import numpy as np
import pandas as pd
import polars as pl
import pytest
from conftest import close, noise
from kinds import DATA, LOGISTIC, RELATION
from scipy import sparse

import lmx
from lmx.cli import main

X, Y = DATA[["x", "w", "o", "t"]], DATA[["y", "time", "wild"]].mask(DATA[["y", "time", "wild"]] > 15)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "result.lmx"


@pytest.fixture
def reloaded(path):
    def through_a_file(result, **options):
        lmx.save(result, path)
        with mock.patch("lmx.driver._single._Problem.descend", side_effect=AssertionError("a search")):
            loaded = lmx.load(path, **options)
        assert type(loaded) is type(result) and str(loaded) == str(result)
        return loaded

    return through_a_file


def same(found, expected):
    (pd.testing.assert_series_equal if found.ndim == 1 else pd.testing.assert_frame_equal)(found, expected, rtol=1e-7)


GAPPY = DATA.assign(y=DATA.y.mask(DATA.index % 7 == 0), twice=2 * DATA.x).set_axis([f"r{i}" for i in range(180)])
FITS = {
    "knots from dropped rows": lambda: lmx.lm(
        "y ~ ns(x, 3) + poly(w, 2) + scale(o)", GAPPY, subset="!is.na(y) & t > 0"
    ),
    "recoded": lambda: lmx.lm("y ~ cut(w, 3) + relevel(f, 'q') + I(x > mean(x)) + C(t, c(1, 1, 0, 0, -1, -1))", DATA),
    "order of an interaction": lambda: lmx.lm("y ~ f:x + x + twice", GAPPY, contrasts={"f": "sum"}),
    "a contrast matrix": lambda: lmx.lm(
        "y ~ f + x", DATA, contrasts={"f": pd.DataFrame({"a": [1, 0, -1]}, list("rqp"))}
    ),
    "arrays": lambda: lmx.lm("y ~ x", DATA, DATA.w.to_numpy() * DATA.keep, cov="HC3", subset=DATA.t.to_numpy() < 5),
    "chosen": lambda: lmx.step(lmx.lm("y ~ w + o", GAPPY), scope="x + ns(t, 2) + f"),
    "reweighted": lambda: lmx.reweight(lmx.lm("time ~ x", DATA)),
    "clusters as an array": lambda: lmx.robust(lmx.lm("y ~ x", DATA), DATA.g // 2),
    "polars": lambda: lmx.lm("y ~ x + f", pl.from_pandas(DATA)),
    "a known covariance": lambda: lmx.gls("y ~ x", DATA[:32], v=RELATION),
    "a factor's outcomes": lambda: lmx.glm("yes ~ x", DATA.assign(yes=DATA.hit.map({0: "no", 1: "yes"})), "binomial"),
}


@pytest.mark.parametrize("name", FITS)
def test_a_fit_keeps_what_it_learned(name, reloaded):
    loaded = reloaded(fit := FITS[name]())
    rows, is_known = GAPPY.iloc[::-9], name == "a known covariance"
    same(loaded.table(), fit.table())
    options = {"interval": "confidence" if is_known or name == "arrays" else "prediction"}
    same(loaded.predict(rows, **options), fit.predict(rows, **options))
    if name in ("chosen", "knots from dropped rows"):
        same(*(lmx.cross_validate(each, 3, seed=0).table for each in (loaded, fit)))
    if name != "reweighted":
        same(*(lmx.update(each, ". ~ . + I(x^3)").table() for each in (loaded, fit)))


DAYS = pd.date_range("2020-03-27", periods=3, tz="Europe/Paris")
LABELS = {
    "zoned times": DAYS,
    "fixed offset": DAYS.tz_convert(datetime.timezone(datetime.timedelta(hours=5.5))),
    "times": DAYS.tz_localize(None),
    "dates": pd.Index(DAYS.date),
    "times of day": pd.Index([datetime.time(hour) for hour in (8, 12, 18)]),
    "durations": pd.to_timedelta([1, 2, 3], "D"),
    "periods": pd.period_range("2020Q1", periods=3, freq="Q"),
    "intervals": pd.interval_range(0, 3),
    "long integers": pd.Index([2**63 + step for step in range(3)], dtype=np.uint64),
    "nullable": pd.Index([1, 2, 3], dtype="Int64"),
    "odd text": pd.Index(["$", "`\né", ""], dtype=object),
    "mixed": pd.Index([1, "2a", 2.5]),
    "bytes": pd.Index([b"a", b"\xff", b"c"]),
    "decimals": pd.Index([decimal.Decimal(text) for text in ("0.1", "0.2", "3")]),
    "ordered": pd.CategoricalIndex(["low", "mid", "high"], ["low", "mid", "high", "unused"], ordered=True),
}


@pytest.mark.parametrize("name", LABELS)
def test_labels_of_any_type_come_back(name, reloaded):
    labels = LABELS[name][np.arange(12) % 3]
    for index in (labels.rename("row"), pd.MultiIndex.from_arrays([labels, range(12)])):
        data = pd.DataFrame({"y": noise(12), "f": labels}).set_axis(index)
        loaded = reloaded(fit := lmx.lm("y ~ factor(f)", data))
        same(loaded.fitted, fit.fitted)
        close(loaded.predict(data), fit.fitted)


def test_a_singular_and_a_separated_fit_say_so_again(reloaded):
    singular = lmx.lmer("Yield ~ 1 + (1 | Batch)", lmx.datasets.load("Dyestuff").assign(Yield=noise(30) ** 9))
    with pytest.warns(lmx.LmxWarning, match="Separation"):
        separated = lmx.glm("hit ~ f", DATA.assign(hit=DATA.hit * (DATA.f != "r")), "binomial")
    for version in (lmx.__version__, "another"):
        with mock.patch("lmx._saving.VERSION", version):
            assert reloaded(singular).singular == singular.singular and not reloaded(separated).converged


PATHS = {
    "free columns": lambda: lmx.lasso("y ~ f + ns(x, 2)", DATA, [0.3, 0.1], penalty_factor={"f": 0}, weights="w"),
    "bounds": lambda: lmx.lasso(X, DATA.y, bounds=[0.2, 0.5], intercept=False, standardize=False),
    "sparse with limits": lambda: lmx.lasso(sparse.csr_array(X), DATA.hit, [0.05, 0.01], family="binomial", lower=0),
    "grid": lambda: lmx.lasso(X.to_numpy(), DATA.y, [0.3, 0.1], [0.5, 1]),
    "groups": lambda: lmx.group_lasso(X, DATA.y, ["a", "a", 2, 2], [0.3, 0.1]),
    "components": lambda: lmx.pcr("y ~ x + f + w", DATA),
    "point": lambda: lmx.ridge("y ~ x + f", DATA).at(3),
    "one target": lambda: lmx.ridge("cbind(y, wild) ~ x + f", GAPPY, [1, 30])["y"],
}


@pytest.mark.parametrize("name", PATHS)
def test_a_path_and_its_resamples_come_back(name, reloaded):
    loaded = reloaded(fit := PATHS[name]())
    same(loaded.coef, fit.coef)
    rows = X.to_numpy() if name in ("grid", "sparse with limits") else DATA.iloc[:, ::-1]
    same(loaded.predict(rows), fit.predict(rows))
    swept = lmx.cross_validate(fit, 3, seed=0, nested=True)
    same(lmx.cross_validate(loaded, 3, seed=0).table, swept.table)
    again = reloaded(swept)
    for part in ("predictions", "folds"):
        same(getattr(again, part), getattr(swept, part))
    same(again.model.coef, swept.model.coef)
    same(again.nested.chosen, swept.nested.chosen)
    boot = lmx.bootstrap(fit, 3, seed=0)
    same(reloaded(boot).draws, boot.draws)


@pytest.mark.filterwarnings("ignore:The best penalty is at the edge")
def test_several_targets_and_components_come_back(reloaded):
    targets = lmx.ridge(X, Y, [1, 30, 900])
    same(reloaded(targets).coef, targets.coef)
    swept = lmx.cross_validate(targets, 3, seed=0, score=lambda y, mean: abs(y - mean))
    same(reloaded(swept).predictions, swept.predictions)
    same(reloaded(swept.model).predict(DATA), swept.model.predict(DATA))
    same(reloaded(lmx.pca(X)).transform(DATA), lmx.pca(X).scores)


def test_a_bootstrap_answers_new_questions(reloaded, slopes):
    boot = lmx.bootstrap(slopes, 200, seed=3, start=10, statistic=lambda e: {"ratio": e["Days"] / e.sigma})
    loaded = reloaded(boot)
    same(loaded.draws, boot.draws)
    same(loaded.status, boot.status)
    close(loaded.confint(method="studentized"), boot.confint(method="studentized"))
    close(*(lmx.emtrends(each, None, "Days", level=0.8).table for each in (loaded, boot)))


def test_collections_tests_and_tables_come_back(reloaded):
    small, large = lmx.lm("y ~ x", DATA), lmx.lm("y ~ x + f", DATA)
    results = {
        "test": lmx.bootstrap_lrt(small, large, 50, seed=0),
        ("anova", 2): lmx.anova(large),
        "rivals": [lmx.cross_validate({1: small, 2: large}, 4, seed=0), lmx.emmeans(large, "f").letters()],
        "refits": lmx.refit(large, Y),
    }
    loaded = reloaded(results)
    same(loaded["test"].draws, results["test"].draws)
    same(pd.DataFrame(loaded["refits"].tests("f")), pd.DataFrame(results["refits"].tests("f")))
    with pytest.raises(lmx.LmxError, match="not Means"):
        reloaded(lmx.emmeans(large, "f"))


def test_only_the_columns_in_use_are_kept_unless_more_are_asked_for(path):
    fit = lmx.lm("y ~ x", DATA.assign(patient="a secret name"))
    lmx.levene(fit, "f")
    lmx.save(fit, path)
    assert b"secret" not in path.read_bytes()
    with pytest.raises(lmx.LmxError, match="no column 'f'"):
        lmx.update(lmx.load(path), ". ~ . + f")
    for columns in (["g"], True):
        lmx.save(fit, path, columns=columns)
        close(lmx.robust(lmx.load(path), "g").se, lmx.robust(fit, "g").se)


def test_own_code_is_asked_for_by_name_and_checked(path):
    functions = {"soft": np.tanh, "lift": np.log1p}
    fit = lmx.glm("lift(y) ~ soft(x)", DATA, LOGISTIC, functions=functions)
    lmx.save(fit, path)
    other = lmx.Family("logistic", lambda y, mean, scale: -(((y - mean) / scale) ** 2), parameters={"scale": 1.0})
    for options, message in [
        ({"family": LOGISTIC}, "calls your own lift, soft"),
        ({"functions": functions}, "your own family 'logistic'"),
        ({"functions": functions | {"soft": np.arctan}, "family": LOGISTIC}, "is not the one that was fitted"),
        ({"functions": functions | {"lift": np.log}, "family": LOGISTIC}, "is not the one that was fitted"),
        ({"functions": functions, "family": other}, "family 'logistic' is not the one"),
    ]:
        with pytest.raises(lmx.LmxError, match=message):
            lmx.load(path, **options)
    with pytest.warns(lmx.LmxWarning, match="exp is not used"):
        assert str(lmx.load(path, functions=functions | {"exp": np.exp}, family=[LOGISTIC])) == str(fit)


def _repacked(contents, compression=zipfile.ZIP_STORED, **members):
    packed = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(contents)) as old, zipfile.ZipFile(packed, "w", compression) as new:
        for name in old.namelist():
            new.writestr(name, members.get(name, old.read(name)))
    return packed.getvalue()


def _npy(array, **header):
    file = io.BytesIO()
    np.lib.format.write_array_header_1_0(file, np.lib.format.header_data_from_array_1_0(array) | header)
    return file.getvalue() + pickle.dumps(print)


SPOILED = {
    "is cut short": lambda whole: whole[: len(whole) // 2],
    "is cut short: it is incomplete after 0 bytes": lambda whole: b"",
    "not a file that lmx.save wrote": lambda whole: pickle.dumps(print),
    "is a zip, but not": lambda whole: _repacked(whole, **{"format.json": "{}"}),
    r"newer lmx \(9.0\)": lambda whole: _repacked(
        whole, **{"format.json": json.dumps({"format": "lmx", "version": 2, "written_by": "9.0"})}
    ),
    "damaged: BadZipFile: Bad CRC": lambda whole: whole.replace(b'"lm"', b'"lx"'),
    "damaged: KeyError: 'eval'": lambda whole: _repacked(whole, **{"record.json": '{"$": "eval", "value": "1"}'}),
    "damaged: RecursionError": lambda whole: _repacked(whole, **{"record.json": "[" * 100_000}),
    "not an array of numbers": lambda whole: _repacked(whole, **{"0.npy": _npy(np.zeros(1, object))}),
    "of the size that it states": lambda whole: _repacked(whole, **{"0.npy": _npy(np.zeros(1), shape=(10**12,))}),
    "would unpack to": lambda whole: _repacked(whole, zipfile.ZIP_DEFLATED, **{"0.npy": bytes(2**27)}),
}


@pytest.mark.parametrize("message", SPOILED)
def test_a_spoiled_file_is_refused_with_its_cause(message, path):
    lmx.save(lmx.lm("y ~ x", DATA), path)
    path.write_bytes(SPOILED[message](path.read_bytes()))
    with pytest.raises(lmx.LmxError, match=message):
        lmx.load(path)


def test_a_failed_write_leaves_the_earlier_file(path):
    lmx.save(fit := lmx.lm("y ~ x", DATA), path)
    full = mock.patch("numpy.lib.format.write_array_header_1_0", side_effect=OSError(28, "No space left on device"))
    with full, pytest.raises(lmx.LmxError, match="No space left"):
        lmx.save(lmx.lm("y ~ f", DATA), path)
    assert str(lmx.load(path)) == str(fit) and list(path.parent.iterdir()) == [path]


def test_the_command_saves_and_predicts(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data = DATA.assign(f=DATA.f.map({"p": "1.0", "q": "1.10", "r": "other"}))
    data.to_csv("data.csv", index=False)
    new = data[data.f != "other"].assign(g=lambda rows: rows.g + 5)
    new[["x", "f", "g"]].to_csv("new.csv", index=False)
    assert main(["fit", "data.csv", "y ~ x + f + (1 | g)", "--save", "fit.lmx", "--text", "f"]) == 0
    command = "predict fit.lmx new.csv --interval prediction --level 0.8 --new-groups --output out.csv"
    assert main(command.split()) == 0
    expected = lmx.lmer("y ~ x + f + (1 | g)", data).predict(new, "prediction", 0.8, new_groups="population")
    close(pd.read_csv("out.csv")[expected.columns], expected, 1e-6)
    command = "cv data.csv y~x+w --model ridge --text f --save cv.lmx --checkpoint cv.part"
    assert main(command.split()) == 0
    assert main(["predict", "cv.lmx", "data.csv", "--text", "f"]) == 0
    assert "row 180" in capsys.readouterr().out
    for command, message in {
        "predict fit.lmx new.csv": "has not seen",
        "predict cv.lmx new.csv --interval confidence": "--interval is not for",
        "predict cv.part data.csv": "is a checkpoint",
        "predict fit.lmx new.csv --output new.csv": "would overwrite the data",
        "fit data.csv y~x --save data.csv": "would overwrite the data",
        "fit data.csv y~x --bootstrap 9 --save a --checkpoint a": "would overwrite what --checkpoint keeps",
        "fit data.csv y~x --text f --checkpoint a": "needs --bootstrap",
    }.items():
        assert main(command.split()) == 1 and message in capsys.readouterr().err
