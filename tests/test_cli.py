import subprocess
import sys

import pytest

import lmx
from lmx.cli import main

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
