"""What compiles, what the disk keeps, and how batches are planned for devices that are not here."""

import contextlib
import os
import subprocess
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from conftest import close, python
from dense import structured_data

import lmx
from lmx.kernels.lasso._penalty import soft_threshold
from lmx.runtime import _batches, _blocks, _chunks, _compile, _disk_cache


@pytest.fixture
def programs(monkeypatch):
    """The programs that have run. Each is traced once in a new process with no disk cache."""
    seen, made = set(), _compile.Program.executable
    monkeypatch.setattr(_compile.Program, "executable", lambda self, *a, **k: seen.add(self) or made(self, *a, **k))
    return seen


@contextlib.contextmanager
def compilations():
    events = []

    def count(event, seconds, **details):
        events.extend([details] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(count)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(count)


def test_a_familiar_structure_compiles_nothing(programs):
    def fit_all(rows, side):
        data = structured_data(rows, rows)
        for terms in ("(x | a)", "(1 | a) + (1 | b)", "(1 | mid/a)"):
            repr(lmx.lmer(f"y ~ {side} + {terms}", data))
        lmx.lm(f"y ~ {side}", data).table()
        lmx.gls(f"y ~ {side}", data, correlation=lmx.AR1("a")).table()

    fit_all(200, "x")
    first = len(programs)
    with compilations() as events:
        fit_all(240, "x + z")
        fit_all(150, "f + z + w")
    assert 0 < first == len(programs) and not events


def test_batches_share_programs_after_dropping_a_column_a_subject_or_some_rows(programs, sleep):
    cars = lmx.datasets.load("mtcars")

    def batches(sleep, cars):
        mixed, linear = lmx.lmer("Reaction ~ Days + (Days | Subject)", sleep), lmx.lm("mpg ~ .", cars)
        lmx.bootstrap(mixed, 1000), lmx.simulate(mixed, 10), lmx.profile(mixed).confint()
        lmx.bootstrap(linear, 1000), lmx.bootstrap(linear, 1000, method="wild")
        lmx.cross_validate([linear, lmx.lasso("mpg ~ .", cars), lmx.ridge("mpg ~ .", cars)], seed=0)

    batches(sleep, cars)
    first = len(programs)
    with compilations() as events:
        batches(sleep[sleep.Subject != 308], cars.drop(columns="carb"))
        batches(sleep.drop([9, 19]), cars[2:])
    assert 0 < first == len(programs) and not events


def test_a_small_bootstrap_a_ratio_test_and_refits_share_one_program(programs, sleep, slopes):
    null = lmx.lmer("Reaction ~ 1 + (1 | Subject)", sleep)
    programs.clear()
    lmx.bootstrap(slopes, 1000), lmx.bootstrap_lrt(null, slopes, 1000), lmx.refit(slopes, lmx.simulate(slopes, 1000))
    lmx.bootstrap(lmx.lm("Reaction ~ Days", sleep), 1000, method="residual")
    assert [program._functions[0].__name__ for program in programs if not program._quick] == ["minimise_items"]
    assert len(programs) == 2  # the other fits by maximum likelihood


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("LMX_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(_disk_cache, "_chosen", [])
    return tmp_path / "cache"


def compiles(size=3):
    """Whether a process that has not met the program must compile it."""
    x = np.arange(float(size))
    jax.clear_caches()
    with compilations() as events:
        close(_compile.Program((soft_threshold,), (jax.devices()[0],), True, size)(x, x / 4), 0.75 * x)
    return bool(events)


def test_a_damaged_swapped_or_foreign_entry_only_costs_time(cache, monkeypatch):
    assert [compiles(), compiles(), compiles(4)] == [True, False, True]
    one, other = cache.iterdir()
    whole = one.read_bytes()
    for contents in (whole[:500], whole[:-9] + b"\0" * 9, b"", other.read_bytes()):
        one.write_bytes(contents)
        assert sorted([compiles(), compiles(4)]) == [False, True]
    monkeypatch.setattr(_disk_cache, "_installation", lambda: "another processor")
    assert compiles()


def test_a_shared_unwritable_or_full_home_only_costs_time(cache, monkeypatch):
    compiles()
    cache.chmod(0o777)
    assert compiles()
    with pytest.raises(lmx.LmxError, match="Other users can write"):
        lmx.enable_cache(cache)
    cache.chmod(0o700)

    def full(*arguments):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(_disk_cache.os, "replace", full)
    assert compiles(5) and compiles(5) and len(list(cache.iterdir())) == 1
    monkeypatch.setenv("LMX_CACHE_DIR", str(next(cache.iterdir()) / "beneath a file"))
    assert compiles() and compiles()


def test_the_cache_has_a_cap_and_an_off_switch(cache, monkeypatch):
    compiles()
    (oldest,) = cache.iterdir()
    os.utime(oldest, (0, 0))
    monkeypatch.setenv("LMX_CACHE_MB", str(2.5e-6 * oldest.stat().st_size))
    compiles(4), compiles(5)
    assert len(list(cache.iterdir())) == 2 and not oldest.exists()
    monkeypatch.setenv("LMX_CACHE", "off")
    assert compiles(5)
    assert lmx.enable_cache() == cache and not compiles(5)
    lmx.disable_cache()
    assert compiles(5)


FIT = """
import jax, lmx
traced = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: traced.append(event))
print(lmx.lmer("Reaction ~ Days + (Days | Subject)", lmx.datasets.load("sleepstudy")).loglik, bool(traced))
"""


def test_simultaneous_processes_fill_the_cache_and_a_later_one_traces_nothing(cache, slopes):
    together = [subprocess.Popen([sys.executable, "-c", FIT], stdout=subprocess.PIPE, text=True) for _ in range(2)]
    assert {process.communicate(timeout=200)[0].split()[0] for process in together} == {str(slopes.loglik)}
    assert python(FIT).split() == [str(slopes.loglik), "False"]


def test_a_long_compilation_shows_in_the_progress_bar(dyestuff, capsys, monkeypatch):
    monkeypatch.setattr(_blocks, "is_compiling", lambda: True)
    run = _batches.Batched.__call__

    def waiting(self, items):
        while "compiling" not in shown:
            shown.extend(capsys.readouterr().err.replace(",", " ").replace("]", " ").replace(":", " ").split())
        return run(self, items)

    shown = []
    monkeypatch.setattr(_batches.Batched, "__call__", waiting)
    assert len(lmx.bootstrap(dyestuff, 10, progress=True).draws) == 10 and "compiling" in shown


def card(gigabytes):
    return SimpleNamespace(platform="gpu", process_index=0, memory_stats=lambda: {"bytes_limit": gigabytes * 1e9})


def analysis(gigabytes):
    return SimpleNamespace(temp_size_in_bytes=gigabytes * 1e9, output_size_in_bytes=0, argument_size_in_bytes=0)


@pytest.mark.parametrize("total", [1, 100, 10_000, 10**7])
@pytest.mark.parametrize("doubles", [50, 1e4, 3e6])
def test_a_cards_chunk_suits_the_job_and_the_smallest_card(total, doubles):
    lanes = _chunks.plan_lanes(doubles, [card(12)], total, quick=False)
    assert 1 <= lanes < 2 * total and 2 * 8 * lanes * doubles < 12e9
    assert total < 10_000 or total / lanes > 3  # so that stragglers are repacked
    assert _chunks.plan_lanes(doubles, [card(80), card(12)], 2 * total, quick=False) == lanes


def test_the_compiled_programs_needs_shrink_a_chunk():
    assert _chunks.lanes_that_fit(4096, analysis(20), [card(12)]) == 512
    assert _chunks.lanes_that_fit(4096, analysis(1), [card(12)]) == 4096


def test_an_emulated_card_replans_recovers_and_repacks(slopes, monkeypatch):
    expected, sizes = lmx.bootstrap(slopes, 3000, seed=0), []
    start, run = _batches.Batched.__init__, _compile.Program.__call__

    def as_accelerator(self, *arguments, **options):
        start(self, *arguments, **options)
        self.on_accelerator, self._chunking.lanes = True, 512

    def short_of_memory(self, shared, items):
        sizes.append(len(jax.tree.leaves(items)[0]))
        if sizes[-1] > 128:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return run(self, shared, items)

    monkeypatch.setattr(_batches.Batched, "__init__", as_accelerator)
    monkeypatch.setattr(_batches, "lanes_that_fit", lambda lanes, analysis, devices: min(lanes, 256))
    monkeypatch.setattr(_compile.Program, "__call__", short_of_memory)
    close(lmx.bootstrap(slopes, 3000, seed=0).draws, expected.draws, 1e-6, 1e-6, missing=True)
    assert set(sizes) == {256, 128} and sizes.count(128) > -(-3000 // 128)


@pytest.mark.parametrize("fitter", [lmx.lasso, lmx.ridge])
def test_on_an_emulated_card_a_paths_resamples_are_reduced_there(fitter, programs, monkeypatch):
    data = structured_data(0).assign(far=lambda data: 1e8 + data.z**2, constant=3.3)
    path = fitter("y ~ x + z + f + far + constant", data, [0.3, 0.01], weights="w")
    expected = lmx.bootstrap(path, 9, seed=0).draws
    monkeypatch.setattr(_batches.Options, "has_accelerator", True)
    close(lmx.bootstrap(path, 9, seed=0).draws, expected, 1e-6, 1e-9, missing=True)
    assert "weighted_scatters" in {program._functions[0].__name__ for program in programs}
