"""The settings, limits and processes around lmx."""

import gc
import tracemalloc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import close, python

import lmx
from lmx._collector import importing
from lmx.runtime import _container


def test_looking_up_a_name_leaves_the_users_garbage_young():
    class Cycle:
        pass

    assert lmx.lm
    gc.collect()
    cycle = Cycle()
    cycle.itself, alive = cycle, weakref.ref(cycle)
    del cycle
    assert lmx.lm
    gc.collect(0)
    assert alive() is None


def test_an_import_thaws_nothing_that_the_user_froze():
    gc.freeze()
    try:
        with importing():
            made = [[] for _ in range(60_000)]
        assert gc.get_freeze_count() > 0 and any(each is made for each in gc.get_objects())
    finally:
        gc.unfreeze()


def test_strict_promotion_changes_nothing(slopes):
    def results():
        cars = lmx.datasets.load("mtcars")
        fit = lmx.gls("mpg ~ wt", cars, correlation=lmx.CompoundSymmetry("cyl"))
        boot = lmx.bootstrap(fit, 10, seed=0, statistic=lambda e: e[0] * (e[1] < 0))
        return [boot.draws, lmx.lasso("mpg ~ . + (wt + hp + qsec + drat + disp)^2", cars, [1.0]).coef]

    theta, design, response, _ = slopes.kernel_arguments()
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        strict = results()
        gradient = jax.grad(jax.jit(lambda t: lmx.kernels.mixed_criterion(t[:, None], design, response)[0][0]))(theta)
        line = lmx.kernels.least_squares(jnp.array([[1.0, 0], [1, 1], [1, 2]]), jnp.array([1.0, 3, 5]))
    close(gradient, 0, atol=1e-3)
    close(line.coef, [1, 2], 1e-5)
    for actual, expected in zip(strict, results(), strict=True):
        close(actual, expected, missing=True)


def test_the_default_device_gets_all_the_work():
    code = """
import jax, lmx
used, call = set(), jax.stages.Compiled.__call__
def recording(self, *arguments):
    results = call(self, *arguments)
    used.update(device.id for leaf in jax.tree.leaves(results) for device in leaf.devices())
    return results
jax.stages.Compiled.__call__ = recording
with jax.default_device(jax.devices()[1]):
    fit = lmx.lmer("Yield ~ (1 | Batch)", lmx.datasets.load("Dyestuff"))
    lmx.bootstrap(fit, 10), lmx.cross_validate(fit, 3), lmx.simulate(fit)
print(used)
"""
    assert python(code, XLA_FLAGS="--xla_force_host_platform_device_count=3").strip() == "{1}"


@pytest.mark.parametrize("start", ["import lmx; lmx.simulate(lmx.lm('y ~ 1', data))", "import jax; jax.numpy.ones(2)"])
def test_a_child_forked_after_jax_started_is_told_to_spawn(start):
    code = f"""
import os, signal
data = {{"y": [1, 2, 4, 7.0], "g": [0, 0, 1, 1]}}
{start}
if os.fork() == 0:
    signal.alarm(60)
    import lmx
    try:
        lmx.lmer("y ~ (1 | g)", data)
    except lmx.LmxError as error:
        print(error, flush=True)
    os._exit(0)
os.wait()
"""
    assert "spawn" in python(code)


@pytest.mark.parametrize(
    ("groups", "mounts", "files"),
    [
        (
            "0::/jobs/7",
            ["/ {}/all rw - cgroup2 cgroup2 rw"],
            {
                "all/jobs/cpu.max": "150000 100000",
                "all/jobs/7/cpu.max": "max 100000",
                "all/jobs/7/memory.max": "2000000",
            },
        ),
        (
            "4:memory:/docker/ab\n2:cpu,cpuacct:/docker/ab",
            ["/docker/ab {}/m rw - cgroup cgroup rw,memory", "/docker/ab {}/c rw - cgroup cgroup rw,cpu,cpuacct"],
            {"c/cpu.cfs_quota_us": "75000", "c/cpu.cfs_period_us": "50000", "m/memory.limit_in_bytes": "2000000"},
        ),
    ],
    ids=["version 2", "version 1"],
)
def test_a_containers_limits_are_found(groups, mounts, files, tmp_path, monkeypatch):
    listed = {"cgroup": groups, "mountinfo": "\n".join("1 2 0:3 " + mount.format(tmp_path) for mount in mounts)}
    monkeypatch.setattr(_container, "_PROCESS", tmp_path)
    assert (_container.cpu_quota(), _container.memory_quota()) == (np.inf, np.inf)
    for name, contents in (listed | files).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(contents + "\n")
    assert (_container.cpu_quota(), _container.memory_quota()) == (1.5, 2e6)


def test_paths_repeats_and_text_obey_the_memory_limit(read, monkeypatch):
    x = np.random.default_rng(0).normal(size=(300, 150))
    path = lmx.ridge(x, x[:, 0])
    monkeypatch.setenv("LMX_MEMORY_GB", "0.03")
    attempts = [
        lambda: lmx.bootstrap(path, 1000),
        lambda: lmx.cross_validate(path, repeats=10**7),
        lambda: read("x,y\n" + "1.5,2.5\n" * 1_000_000),
    ]
    for attempt in attempts:
        with pytest.raises(lmx.LmxError, match="the limit here is 0.03 GB"):
            attempt()
    lmx.bootstrap(point := path.at(1.0), 100, seed=0)
    tracemalloc.start()
    lmx.bootstrap(point, 100, seed=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.03e9
