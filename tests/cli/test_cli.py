import json
import os
import subprocess
import sys

import pandas as pd
import pytest
from conftest import close

import lmx
from lmx.cli import main

pytestmark = pytest.mark.filterwarnings("default::lmx.LmxWarning")
SLOPES = "Reaction ~ Days + (Days | Subject)"


@pytest.fixture
def run(capsys):
    def invoke(*arguments):
        status = main([*map(str, arguments), "--no-cache"])
        return status, *capsys.readouterr()

    return invoke


def test_the_main_job_in_a_new_process():
    command = [sys.executable, "-m", "lmx", "fit", "sleepstudy", SLOPES, "--bootstrap", "10000"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    for expected in ("REML criterion: 1743.6", "24.74", "percentile intervals", "singular", " 0 failed", "Time"):
        assert expected in result.stdout
    assert result.stderr == ""


def test_a_file_gives_the_data_sets_result(run, tmp_path):
    lmx.datasets.load("cars").to_csv(tmp_path / "cars.csv", index=False)
    outputs = [run("fit", source, "dist ~ speed")[1].split("Time")[0] for source in ("cars", tmp_path / "cars.csv")]
    assert outputs[0] == outputs[1] and "3.932" in outputs[0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("sleepstud", SLOPES), "Did you mean 'sleepstudy'"),
        (("cars", "dist ~ sped"), "Did you mean 'speed'"),
        (("cars", "dist ~ (speed"), "malformed"),
        (("cars", "dist ~ speed", "--bootstrap", "0"), "--bootstrap must be"),
        (("cars", "dist ~ speed", "--level", "95"), "--level must"),
    ],
)
def test_a_refusal_is_one_message(run, arguments, message):
    status, out, err = run("fit", *arguments)
    assert (status, out, err.count("\n")) == (1, "", 1) and message in err


def test_every_data_set_loads_and_has_its_credit(capsys):
    assert main(["datasets"]) == 0
    assert capsys.readouterr().out.count("Licence") == len(lmx.datasets.names())
    assert all(len(lmx.datasets.load(name)) >= 10 for name in lmx.datasets.names())


@pytest.mark.parametrize("model", ["lasso", "ridge", "pcr", "lm"])
def test_cross_validation_prints_the_librarys_result(run, model):
    expected = lmx.cross_validate(getattr(lmx, model)("mpg ~ .", lmx.datasets.load("mtcars")), 4, seed=0)
    status, out, _ = run("cv", "mtcars", "mpg ~ .", "--model", model, "--folds", 4)
    assert status == 0 and repr(expected) in out and "Coefficients" in out


def test_anova_and_means(run):
    status, out, _ = run("fit", "detergent", "plates ~ detergent + (1 | block)", "--anova", "--means", "detergent")
    assert status == 0 and "220.6" in out and "A - B" in out and "Tukey" in out


def test_output_holds_the_results_as_json_and_as_csv(run, tmp_path, slopes):
    for name in ("out.json", "out.csv"):
        assert run("fit", "sleepstudy", SLOPES, "--bootstrap", 50, "--output", tmp_path / name)[0] == 0
    tables = json.loads((tmp_path / "out.json").read_text(encoding="utf-8"))["tables"]
    close(pd.DataFrame(tables["coefficients"]).set_index("term"), slopes.table(), 1e-12)
    rows = pd.read_csv(tmp_path / "out.csv").set_index(["table", "term"])
    close(rows.loc["bootstrap"][["lower", "upper"]], lmx.bootstrap(slopes, 50, 0).confint(), 1e-12)


def test_labels_stay_text_in_a_spreadsheet(run, tmp_path):
    data = pd.DataFrame({"y": [1, 2, 4, 3, 7, 9], "f": ["=1+1", "@SUM(A1)", "1-2"] * 2})
    data.to_csv(tmp_path / "in.csv", index=False, sep=";")
    assert run("fit", tmp_path / "in.csv", "y ~ f", "--means", "f", "--output", tmp_path / "out.csv")[0] == 0
    assert pd.read_csv(tmp_path / "out.csv").query("table == 'means of f'").term.tolist() == [
        "'1-2",
        "'=1+1",
        "'@SUM(A1)",
    ]


def test_a_failed_write_leaves_what_was_there(run, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    lmx.datasets.load("cars").to_csv(source := tmp_path / "cars.csv", index=False)
    (earlier := tmp_path / "out.json").write_text("earlier")
    for target, message in {
        source: "overwrite the data",
        tmp_path / "no" / "a.csv": "folder",
        tmp_path / "a.txt": ".json",
    }.items():
        status, out, err = run("fit", source, "dist ~ speed", "--output", target)
        assert (status, out) == (1, "") and message in err
    monkeypatch.setattr(os, "fsync", full)
    assert "No space left" in run("fit", source, "dist ~ speed", "--output", earlier)[2]
    assert earlier.read_text() == "earlier" and sorted(tmp_path.iterdir()) == [source, earlier]


@pytest.mark.parametrize(
    "arguments", [("fit", "--bootstrap", 50), ("cv",), ("cv", "--model", "lm"), ("cv", "--model", "glm")]
)
def test_plot_and_output_for_each_command(run, tmp_path, arguments):
    command, *flags = arguments
    figure, output = tmp_path / "a.png", tmp_path / "a.json"
    assert run(command, "mtcars", "mpg ~ wt + hp", *flags, "--plot", figure, "--output", output)[0] == 0
    assert figure.read_bytes().startswith(b"\x89PNG") and "coefficients" in output.read_text()


def test_a_bootstraps_figure_marks_the_level_that_was_asked_for(run, tmp_path):
    for name, level in {"narrow": 0.5, "again": 0.5, "wide": 0.99}.items():
        run("fit", "cars", "dist ~ speed", "--bootstrap", 200, "--level", level, "--plot", tmp_path / f"{name}.png")
    narrow, again, wide = ((tmp_path / f"{name}.png").read_bytes() for name in ("narrow", "again", "wide"))
    assert narrow == again != wide


def test_the_flag_that_a_message_names_settles_the_file(run, tmp_path):
    (path := tmp_path / "a.csv").write_text("y;x\n1,500;1\n2,250;2\n-999;3\n3,500;4\n")
    assert "--decimal ','" in run("fit", path, "y ~ x")[2]
    assert "--na='-999'" in run("fit", path, "y ~ x", "--decimal", ",")[2]
    assert "1 dropped" in run("fit", path, "y ~ x", "--decimal", ",", "--na=-999")[1]


def test_intervals_are_the_librarys(run, tmp_path, dyestuff):
    arguments = "fit", "Dyestuff", dyestuff.formula, "--level", 0.9, "--seed", 3, "--output", tmp_path / "out.json"
    assert str(lmx.bootstrap_confint(dyestuff, level=0.9, seed=3)) in run(*arguments, "--intervals", "calibrated")[1]
    assert "calibrated intervals" in (tmp_path / "out.json").read_text()
    assert f"{lmx.profile(dyestuff).confint(0.9).upper['sigma']:.2f}" in run(*arguments, "--intervals", "profile")[1]


@pytest.mark.parametrize(
    ("formula", "flags", "make", "how"),
    [
        (
            "vs ~ mpg + wt",
            "--family binomial --l1-ratio 0.5,1 --lower 0 --score brier --stratify",
            lambda *both: lmx.lasso(*both, l1_ratio=[0.5, 1], family="binomial", lower=0),
            {"score": "brier", "stratify": True},
        ),
        ("mpg ~ factor(cyl) + wt", "--model group_lasso --forward qsec", lmx.group_lasso, {"forward": "qsec"}),
        ("cbind(mpg, qsec) ~ wt + hp + disp", "--model ridge", lmx.ridge, {}),
    ],
)
def test_a_sweep_is_written_and_drawn_whole(run, tmp_path, formula, flags, make, how):
    files = "--output", tmp_path / "a.json", "--plot", tmp_path / "a.png"
    status, out, _ = run("cv", "mtcars", formula, *flags.split(), "--folds", 3, "--nested", *files)
    expected = lmx.cross_validate(make(formula, lmx.datasets.load("mtcars")), 3, seed=0, nested=True, **how)
    assert status == 0 and repr(expected) in out
    nested = json.loads((tmp_path / "a.json").read_text(encoding="utf-8"))["tables"]["nested"]
    close([row["estimate"] for row in nested], pd.Series(expected.nested.estimate), 1e-12)
