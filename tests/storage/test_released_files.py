"""The files that each version of the format wrote still open, and say what they said.

Running this file writes the folder of a new version. It holds parts of the bundled data sets, which keep their credits.
"""

import json
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import lmx
from lmx.storage._archive import FORMAT_VERSION

HERE = Path(__file__).parent
FOLDERS = [HERE / f"version-{version}" for version in range(1, FORMAT_VERSION + 1)]
SLEEP, CBPP, WINE, CARS = map(lmx.datasets.load, ("sleepstudy", "cbpp", "wine", "mtcars"))
CURVE, SLOPES = "log(mpg) ~ ns(wt, 2) + factor(cyl)", "Reaction ~ Days + (Days | Subject)"
HERDS = "cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)"


def _of_fit(fit):
    return [fit.table()[["estimate", "se"]], fit.loglik, fit.fitted.head(3)]


def _of_path(path):
    return [path.coef, path.predict(CARS.head(3))]


def _of_batch(batch):
    return [batch.draws]


def _resumed(path):
    return lmx.bootstrap(lmx.lm("mpg ~ wt", CARS), 20, seed=0, checkpoint=path)


# How each result was made, and the numbers that it must give.
RESULTS = {
    "lm": (lambda: lmx.robust(lmx.lm(CURVE, CARS, "qsec"), CARS.index, "CR1"), _of_fit),
    "step": (lambda: lmx.step(lmx.lm("mpg ~ wt + hp + drat", CARS)), _of_fit),
    "lmer": (lambda: lmx.lmer(SLOPES, SLEEP), _of_fit),
    "gls": (lambda: lmx.gls("Reaction ~ Days", SLEEP, correlation=lmx.AR1("Subject", time="Days")), _of_fit),
    "mmrm": (lambda: lmx.mmrm("Reaction ~ Days", SLEEP[SLEEP.Days < 3], "Subject", "Days"), _of_fit),
    "glm": (lambda: lmx.glm("incidence ~ size", CBPP, "poisson", zero="~ 1"), _of_fit),
    "glmer": (lambda: lmx.glmer(HERDS, CBPP, "binomial"), _of_fit),
    "ordinal": (lambda: lmx.glm("rating ~ temp + contact", WINE, "ordinal"), _of_fit),
    "lasso": (lambda: lmx.lasso("mpg ~ wt + hp + qsec", CARS, [1, 0.1]), _of_path),
    "ridge": (lambda: lmx.ridge("mpg ~ wt + hp + qsec", CARS, [1, 10]), _of_path),
    "bootstrap": (lambda: lmx.bootstrap(lmx.lm(CURVE, CARS), 5, seed=0), _of_batch),
    "refit": (lambda: lmx.refit(lmx.lm("mpg ~ wt", CARS), np.log(CARS[["hp", "qsec"]])), _of_batch),
    "cross-validation": (lambda: lmx.cross_validate(lmx.lm(CURVE, CARS), 4, seed=0), lambda cv: [cv.predictions]),
    "test": (lambda: lmx.permutation_test(lmx.lm("mpg ~ am", CARS), "am", 9, seed=0), _of_batch),
    "table": (lambda: lmx.anova(lmx.lm(CURVE, CARS)), lambda table: [table.dropna()]),
}


def _numbers(parts):
    return np.concatenate([np.ravel(np.asarray(part, float)) for part in parts])


def _expected(folder, name):
    return json.loads((folder / "expected.json").read_text())[name]


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
@pytest.mark.parametrize("name", RESULTS)
def test_a_saved_result_gives_its_numbers(folder, name):
    with mock.patch("lmx._saving.VERSION", "a later one"):
        loaded = lmx.load(folder / f"{name}.lmx")
    np.testing.assert_allclose(_numbers(RESULTS[name][1](loaded)), _expected(folder, name), 1e-5, 1e-8)
    assert str(loaded)


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_a_checkpoint_gives_its_draws_without_running_any(folder, tmp_path):
    with mock.patch("lmx.runtime._jobs.run_blocks", return_value=iter([])):
        boot = _resumed(shutil.copy(folder / "bootstrap.checkpoint", tmp_path))
    np.testing.assert_array_equal(_numbers(_of_batch(boot)), _expected(folder, "checkpoint"))


def test_a_checkpoint_that_knows_its_responses_by_a_digest_still_tells_them_from_others(tmp_path):
    fit, responses = lmx.lm("mpg ~ wt", CARS), np.log(CARS[["hp", "qsec"]])
    path = shutil.copy(FOLDERS[0] / "refit.checkpoint", tmp_path)
    with mock.patch("lmx.runtime._jobs.run_blocks", return_value=iter([])):
        resumed = lmx.refit(fit, responses, checkpoint=path)
    np.testing.assert_allclose(_numbers(_of_batch(resumed)), _expected(FOLDERS[0], "refit"), 1e-9)
    with pytest.raises(lmx.LmxError, match="differs in the responses"):
        lmx.refit(fit, responses + 1, checkpoint=path)


def test_correlations_that_a_file_lost_to_shared_labels_come_back():
    """Its visits 20240101 to 20240104 are all named 2.02401e+07, and no subject has both the first and the last."""
    data = lmx.datasets.load("Orthodont")
    early = data.Subject.str[-1].astype(int) < 5
    with pytest.warns(lmx.LmxWarning, match="Not estimable"):
        fit = lmx.mmrm("distance ~ age", data[data.age != np.where(early, 8, 14)], "Subject", "age")
    loaded = lmx.load(FOLDERS[0] / "shared-labels.lmx")
    np.testing.assert_allclose(loaded.visit_cov, fit.visit_cov, 1e-5)
    assert loaded.varcomp.estimate.isna().sum() == 1


def write(folder):
    folder.mkdir()  # it fails rather than rewrite a released one
    expected = {"checkpoint": _numbers(_of_batch(_resumed(folder / "bootstrap.checkpoint"))).tolist()}
    for name, (make, parts_of) in RESULTS.items():
        lmx.save(result := make(), folder / f"{name}.lmx")
        expected[name] = _numbers(parts_of(result)).tolist()
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    write(FOLDERS[-1])
