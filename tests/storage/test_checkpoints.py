"""A batch that was stopped goes on, and ends as one that never was."""

import subprocess
import sys
import time
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from conftest import close
from kinds import DATA

import lmx
from lmx.runtime import _jobs
from lmx.storage._checkpoint import SIGNATURE

SMALL, LARGE = lmx.lm("y ~ x", DATA), lmx.lm("y ~ x + f", DATA)
RESPONSES = DATA.y.to_numpy()[:, None] + np.random.default_rng(0).normal(size=(180, 700))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "batch.checkpoint"


def _sweep(fit, **arguments):
    def run(**options):
        result = lmx.cross_validate(fit(), seed=1, **arguments, **options)
        scores = result.scores if hasattr(result, "scores") else result.table
        return np.r_[np.ravel(scores), np.ravel(result.predictions), np.ravel(result.nested.se if result.nested else 0)]

    return run


BATCHES = {
    "bootstrap": lambda **options: lmx.bootstrap(LARGE, 900, 1, "case", start=5, **options).draws,
    "mixed": lambda **options: lmx.bootstrap(lmx.lmer("y ~ x + (1 | g)", DATA), 3000, 1, **options).draws,
    "path": lambda **options: lmx.bootstrap(lmx.ridge("y ~ x + f", DATA, [1, 9]), 300, 1, **options).draws,
    "ratio": lambda **options: lmx.bootstrap_lrt(SMALL, LARGE, 900, 1, **options).draws,
    "refit": lambda **options: lmx.refit(LARGE, RESPONSES, **options).draws,
    "rivals": _sweep(lambda: [SMALL, lmx.glm("y ~ ns(x, 2)", DATA)], folds=4, score="mae", nested=True),
    "lasso": _sweep(lambda: lmx.lasso("y ~ x + f", DATA, [0.3, 0.01]), folds=3, repeats=2, nested=True),
    "targets": _sweep(lambda: lmx.ridge(DATA[["x", "w"]], RESPONSES[:, :3], [0.01, 9, 1e5]), folds=3, nested=True),
}


def _counting(stop_after=None):
    """Counts the blocks that are really run, and presses Ctrl-C after so many."""
    run_blocks, finished = _jobs.run_blocks, []

    def counted(*arguments):
        for block in run_blocks(*arguments):
            finished.append(block)
            yield block
            if len(finished) == stop_after:
                raise KeyboardInterrupt

    return mock.patch.object(_jobs, "run_blocks", counted), finished


@pytest.mark.filterwarnings("ignore:The best penalty is at the edge")
@pytest.mark.parametrize("name", BATCHES)
def test_no_block_is_run_twice_and_the_digits_are_the_same(name, path):
    whole, all_blocks = _counting()
    with whole:
        expected = BATCHES[name]()
    with _counting(stop_after=1)[0], pytest.raises(KeyboardInterrupt):
        BATCHES[name](checkpoint=path)
    for blocks_left in (len(all_blocks) - 1, 0):
        resumed, blocks = _counting()
        with resumed:
            np.testing.assert_array_equal(BATCHES[name](checkpoint=path), expected)
        assert len(blocks) == blocks_left


def test_a_torn_end_is_run_again(path):
    with mock.patch("lmx.storage._checkpoint._SECONDS_BETWEEN_FRAMES", 0):
        expected = BATCHES["refit"](checkpoint=path)
    whole = path.read_bytes()
    header = len(SIGNATURE) + 8 + int.from_bytes(whole[len(SIGNATURE) :][:8], "little")
    for end in (header, header + 3, header + 200, len(whole) // 2, len(whole) - 1):
        for tail in (b"", bytes(len(whole) - end)):  # after a power cut, a file can have its length but not its bytes
            path.write_bytes(whole[:end] + tail)
            pd.testing.assert_frame_equal(BATCHES["refit"](checkpoint=path), expected, check_exact=True)


def test_it_keeps_a_drawn_seed_and_serves_any_count(path):
    first = lmx.bootstrap(LARGE, 300, checkpoint=path)
    for count in (100, 700):
        again = lmx.bootstrap(LARGE, count, checkpoint=path)
        assert again.seed == first.seed
        close(again.draws, lmx.bootstrap(LARGE, count, first.seed).draws)


def _with(function):
    return lmx.lm("y ~ own(x)", DATA, functions={"own": function})


OTHERS = {
    r"seed \(1, not 2\)": lambda path: lmx.bootstrap(_with(np.tanh), 50, 2, checkpoint=path),
    "start": lambda path: lmx.bootstrap(_with(np.tanh), 50, 1, start=50, checkpoint=path),
    "method": lambda path: lmx.bootstrap(_with(np.tanh), 50, 1, "wild", checkpoint=path),
    "dtype": lambda path: lmx.bootstrap(_with(np.tanh), 50, 1, dtype="float32", checkpoint=path),
    "estimates": lambda path: lmx.bootstrap(_with(np.arctan), 50, 1, checkpoint=path),
    "model or data": lambda path: lmx.bootstrap(lmx.update(_with(np.tanh), data=DATA[::-1]), 50, 1, checkpoint=path),
    "function": lambda path: lmx.cross_validate(_with(np.tanh), seed=1, checkpoint=path),
}


@pytest.mark.parametrize("cause", OTHERS)
def test_that_of_another_batch_is_refused_and_left_alone(cause, path):
    lmx.bootstrap(_with(np.tanh), 50, 1, checkpoint=path)
    path.write_bytes(before := path.read_bytes() + b"torn")
    with pytest.raises(lmx.LmxError, match=f"another batch: it differs in the {cause}"):
        OTHERS[cause](path)
    assert path.read_bytes() == before


def test_other_responses_other_files_and_a_second_run_are_refused(path):
    BATCHES["refit"](checkpoint=path)
    with pytest.raises(lmx.LmxError, match="differs in the responses"):
        lmx.refit(LARGE, RESPONSES[:, ::-1], checkpoint=path)
    with path.open("rb") as file, pytest.raises(lmx.LmxError, match="Another run is using"):
        pytest.importorskip("fcntl").flock(file, 2)
        BATCHES["refit"](checkpoint=path)
    path.write_text("my thesis")
    with pytest.raises(lmx.LmxError, match="is not a checkpoint"):
        BATCHES["refit"](checkpoint=path)
    assert path.read_text() == "my thesis"


def test_a_fault_in_the_writing_thread_reaches_the_caller_and_spoils_nothing(path):
    with pytest.raises(lmx.LmxError, match="Cannot write .* No such file"):
        BATCHES["bootstrap"](checkpoint=path / "in no folder")
    expected = BATCHES["bootstrap"]()
    lmx.bootstrap(LARGE, 300, 1, "case", start=5, checkpoint=path)
    full = mock.patch("numpy.lib.format.write_array_header_1_0", side_effect=OSError(28, "No space left on device"))
    with full, pytest.raises(lmx.LmxError, match="Cannot write to the checkpoint .* No space left"):
        BATCHES["bootstrap"](checkpoint=path)
    pd.testing.assert_frame_equal(BATCHES["bootstrap"](checkpoint=path), expected)


@pytest.mark.slow
def test_a_child_that_is_killed_at_several_moments_ends_with_the_same_draws(path, slopes):
    count, sizes = 400_000, [0]
    command = [sys.executable, "-m", "lmx", "fit", "sleepstudy", slopes.formula, "--bootstrap", str(count)]
    command += ["--checkpoint", str(path), "--save", str(path.with_suffix(".lmx"))]
    for delay in (0, 0.003, 0.1, 0.21):
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as child:
            while child.poll() is None and not (path.exists() and path.stat().st_size > sizes[-1]):
                time.sleep(0.001)
            time.sleep(delay)
            child.kill()
        sizes.append(path.stat().st_size)
    subprocess.run(command, stdout=subprocess.DEVNULL, check=True)
    assert sizes[1] < sizes[2] < path.stat().st_size
    np.testing.assert_array_equal(lmx.load(path.with_suffix(".lmx")).draws, lmx.bootstrap(slopes, count, 0).draws)
