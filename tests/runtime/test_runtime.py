import os
import re
import socket
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from conftest import close, python
from dense import structured_data

import lmx
from lmx.driver import _single
from lmx.kernels.algebra import _lapack
from lmx.models.mixed.dense import _plan
from lmx.runtime import _batches, _compile


def test_importing_and_help_load_nothing_heavy():
    code = """
import contextlib, sys, lmx.cli
with contextlib.suppress(SystemExit):
    lmx.cli.main(["--help"])
assert not {"jax", "pandas", "numpy"} & set(sys.modules)
lmx.read_table
assert "jax" not in sys.modules
from lmx import *
assert not {"matplotlib", "sklearn", "polars", "openpyxl", "scipy.stats"} & set(sys.modules)
"""
    assert "usage: lmx" in python(code)


def test_what_cannot_fit_in_memory_is_refused_with_its_size(monkeypatch):
    monkeypatch.setenv("LMX_MEMORY_GB", "8")
    data = pd.DataFrame(np.random.default_rng(0).integers(30_000, size=(90_000, 3)), columns=list("yab"))
    with pytest.raises(lmx.LmxError, match=r"crossed factors needs about \d+ GB, and the limit here is 8 GB"):
        lmx.lmer("y ~ (1 | a) + (1 | b)", data)
    with pytest.raises(lmx.LmxError, match="design matrix of 90,000 rows by 28,"):
        lmx.lm("y ~ factor(a)", data)


@pytest.fixture
def exported(monkeypatch):
    """Lower each kernel for CUDA in place of its first run here, and keep the program's text."""
    programs, made = {}, _compile.Program.executable

    def recording(self, arguments, **options):
        first, *others = self._functions
        if (self, first.__name__) not in programs:
            plain = jax.jit(lambda *arrays: jax.tree.leaves(first(*others, *arrays)))
            leaves, structure = jax.tree.flatten(arguments)
            with _compile.precision():
                flat = jax.jit(lambda *leaves: plain(*jax.tree.unflatten(structure, leaves)))
                programs[self, first.__name__] = jax.export.export(flat, platforms=["cuda"])(*leaves).mlir_module()
        return made(self, arguments, **options)

    jax.clear_caches()  # of traces that were made for the CPU alone
    monkeypatch.setattr(_lapack, "has_only_cpu", lambda: False)
    monkeypatch.setattr(_compile.Program, "executable", recording)
    monkeypatch.setattr(_single, "_CACHED_WORK", 0)  # a card interprets nothing
    monkeypatch.setattr(_batches.Options, "suits_host", lambda self, work: False)
    return programs


@pytest.mark.slow
def test_every_hot_kernel_lowers_for_cuda_with_no_host_callback(exported, monkeypatch):
    data, wide = structured_data(0), np.random.default_rng(0).normal(size=(20, 90))
    mixed, linear = lmx.lmer("y ~ x + (x | a) + (1 | mid) + (1 | b)", data), lmx.lm("y ~ x + f + I(2 * x)", data)
    simple, serial = (
        lmx.lmer("y ~ x + (1 | a)", data),
        lmx.gls("y ~ x", data, correlation=lmx.AR1("a"), variance=lmx.VarPower("w")),
    )
    for fit in (mixed, linear, serial):
        lmx.bootstrap(fit, 3)
    for method in ("residual", "wild", "case"):
        lmx.bootstrap(linear, 3, method=method)
    lmx.refit(simple, lmx.simulate(simple, 2))
    lmx.cross_validate([simple, linear, lmx.lasso("y ~ x + z", data), lmx.ridge("y ~ x + z", data)], 2)
    for solver in ("auto", "coordinate", "proximal"):
        lmx.lasso(wide[:, 1:], wide[:, 0], [0.3], solver=solver)
    lmx.lasso(wide[:, 1:19], wide[:, 0], [0.3])  # too many columns for the host
    lmx.anova(simple, ddf="kenward-roger"), lmx.profile(simple).confint(), lmx.step(linear)
    lmx.permutation_test(linear, "f", 10), lmx.power.simulate("y ~ x + (1 | a)", data, "x", {"x": 1}, 1, {"a": 1}, 3)
    lmx.lm("y ~ .", pd.DataFrame(np.random.default_rng(0).normal(size=(30_000, 190))).rename(columns={0: "y"}))
    monkeypatch.setattr(_batches.Options, "has_accelerator", True)
    lmx.bootstrap(lmx.lasso("y ~ x + z", data), 3)
    monkeypatch.setattr(_plan, "_PAIR_COST", 0)
    lmx.lmer("y ~ (1 | a) + (1 | b)", structured_data(0, 600).assign(a=np.arange(600) % 101, b=np.arange(600) // 8))

    hot = "with_gradient with_curvature minimise_items draw_linear refit_linear refit_cases simulate_rows triangle"
    hot += " mixed_variance_derivatives shuffled_f trial_statistics solve_each lasso_folds spectral_folds"
    hot += " weighted_scatters"
    assert set(hot.split()) <= {key[1] for key in exported}
    assert any("custom_call @cu" in text for text in exported.values())
    assert_stays_on_the_card(exported)


def assert_stays_on_the_card(exported):
    targets = {target for text in exported.values() for target in re.findall(r"custom_call @([\w.]+)", text)}
    assert all(target.startswith(("cu", "Sharding")) for target in targets), targets


@pytest.mark.slow
def test_generalised_structured_and_screened_kernels_lower_for_cuda(exported, monkeypatch):
    data = structured_data(0).assign(hit=lambda data: 1 * (data.y > data.y.median()))
    fits = [
        lmx.glm("hit ~ x", data, family="binomial"),
        lmx.glmer("hit ~ x + (1 | a)", data, family="binomial", nodes=3),
        lmx.glmer("hit ~ x + (1 | a) + (1 | b)", data, family="binomial"),
        lmx.lmer("y ~ x + (1 | a)", data, correlation=lmx.AR1()),
    ]
    for fit in fits:
        lmx.bootstrap(fit, 3, seed=0)
    wide = np.random.default_rng(0).normal(size=(20, 300))
    lmx.lasso(wide[:, 1:], wide[:, 0], [0.3])
    monkeypatch.setattr("lmx.models.paths._newton_solver._MOST_ACTIVE", -1)  # active sets are for a CPU alone
    lmx.lasso("hit ~ x + z", data, [0.01], family="binomial", lower=0)
    lmx.group_lasso("y ~ x + z", data, lambdas=[0.01])
    assert {"minimise_items", "lasso_folds", "proximal_newton", "minimise_on_gram"} <= {key[1] for key in exported}
    assert_stays_on_the_card(exported)


def test_single_precision_is_single_throughout_and_close(exported, slopes):
    single = lmx.bootstrap(slopes, 3000, seed=0, dtype="float32")
    first, *_ = (text for key, text in exported.items() if key[1] == "minimise_items")
    assert "xf32>" in first and "xf64>" not in first
    double = lmx.bootstrap(slopes, 3000, seed=0)
    assert (single.status != "failed").all() and (single.draws.dtypes == "float64").all()
    close((single.confint() - double.confint()).div(double.draws.std(), axis=0), 0, atol=0.02)
    close(single.loglik, double.loglik, 0, 0.01)


SPREAD = """
import sys, jax, numpy as np
if len(sys.argv) > 1:
    import functools, jaxlib._jax as xla
    # JAX has no setting for this address, and would take the one behind the host's name.
    xla.make_gloo_tcp_collectives = functools.partial(xla.make_gloo_tcp_collectives, hostname="127.0.0.1")
    address = f"127.0.0.1:{sys.argv[1]}"
    jax.distributed.initialize(
        address, 2, int(sys.argv[2]), coordinator_bind_address=address, cluster_detection_method="deactivate",
        heartbeat_timeout_seconds=10, shutdown_timeout_seconds=10
    )
import lmx
fit = lmx.lmer("Reaction ~ Days + (Days | Subject)", lmx.datasets.load("sleepstudy"))
"""
COMPARE = """
path, responses = lmx.lasso("mpg ~ .", lmx.datasets.load("mtcars")), lmx.simulate(fit, 30, seed=0)
jobs = [
    lambda devices: lmx.bootstrap(fit, 3001, seed=1, devices=devices).draws,
    lambda devices: lmx.refit(fit, responses, devices=devices).draws,
    lambda devices: lmx.cross_validate(path, 5, repeats=20, seed=2, devices=devices).table,
    lambda devices: lmx.cross_validate(fit, 3, seed=3, devices=devices).table,
]
for job in jobs:
    np.testing.assert_allclose(job(None), job(jax.local_devices()[-1:]), rtol=1e-7, atol=1e-7)
print(jax.device_count())
"""


@pytest.mark.slow
def test_four_devices_give_the_results_of_one():
    assert python(SPREAD + COMPARE, XLA_FLAGS="--xla_force_host_platform_device_count=4").split() == ["4"]


@pytest.mark.slow
def test_generalised_and_screened_batches_on_two_devices_give_the_results_of_one():
    code = """
import jax, lmx, numpy as np
herds = lmx.glmer("cbind(incidence, size - incidence) ~ period + (1 | herd)", lmx.datasets.load("cbpp"), "binomial")
wide = np.random.default_rng(0).normal(size=(30, 300))
path = lmx.lasso(wide[:, 1:], wide[:, 0])
grid = lmx.lasso(wide[:, 1:9], wide[:, 0], [0.3, 0.1], [0.5, 1])
grouped = lmx.group_lasso(wide[:, 1:9], wide[:, 0], np.arange(8) // 2, [0.3, 0.1])
targets = lmx.ridge(wide[:, :40], wide[:, 40:], [1, 100])
jobs = [
    lambda devices: lmx.cross_validate(grid, 4, seed=2, nested=True, devices=devices).nested.estimate,
    lambda devices: lmx.cross_validate(grouped, 3, seed=2, devices=devices).table,
    lambda devices: lmx.cross_validate(targets, 3, seed=2, score="mae", devices=devices).scores,
    lambda devices: lmx.bootstrap(herds, 50, seed=1, devices=devices).draws,
    lambda devices: lmx.cross_validate(path, 5, repeats=20, seed=2, devices=devices).table,
]
for job in jobs:
    np.testing.assert_allclose(job(None), job(1), rtol=1e-6, atol=1e-6)
print(jax.device_count())
"""
    assert python(code, XLA_FLAGS="--xla_force_host_platform_device_count=2").split() == ["2"]


def two_processes(code):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    environment |= {"JAX_PLATFORMS": "cpu", "no_grpc_proxy": "127.0.0.1"}
    commands = ([sys.executable, "-c", SPREAD + code, str(port), str(rank)] for rank in range(2))
    processes = [
        subprocess.Popen(c, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
        for c in commands
    ]
    try:
        return [(*process.communicate(timeout=150), process.returncode) for process in processes]
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
def test_two_processes_give_the_results_of_one():
    for out, err, status in two_processes(COMPARE):
        assert status == 0 and out.split()[-1] == "2", err


@pytest.mark.slow
def test_a_lost_process_ends_the_run_with_an_error():
    code = """
import os
lmx.bootstrap(fit, 3000, seed=0)
if jax.process_index() == 1:
    os._exit(9)
lmx.bootstrap(fit, 3000, seed=1)
"""
    (_, err, status), _ = two_processes(code)
    assert status != 0 and "one of them may be lost" in err
