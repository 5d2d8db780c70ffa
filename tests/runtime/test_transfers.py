"""Batches on virtual devices: nothing crosses to the host inside a chunk, and only estimates after it."""

import json
import os
import subprocess
import sys

import pytest

ROWS = 600
# Each call of a program on both devices is repeated under the guard, with its arguments placed beforehand.
WATCHED = f"""
import json, warnings
import jax, numpy as np, pandas as pd, lmx

warnings.simplefilter("ignore")
call, chunks = jax.stages.Compiled.__call__, []

def guarded(self, *arguments):
    results = call(self, *arguments)
    if len(jax.tree.leaves(results)[0].devices()) > 1:
        with jax.transfer_guard("disallow_explicit"):
            jax.block_until_ready(call(self, *arguments))
        code, leaves = self.as_text(), jax.tree.leaves(results)
        calls_host = any(word in code for word in ("callback", "infeed", "outfeed", "is_host_transfer"))
        chunks.append([calls_host, sum(leaf.size for leaf in leaves) // len(leaves[0])])
    return results

jax.stages.Compiled.__call__ = guarded
rng = np.random.default_rng(0)
group, x = np.arange({ROWS}) % 12, rng.normal(size={ROWS})
eta = 0.5 * x + 0.6 * rng.normal(size=12)[group]
data = pd.DataFrame(dict(g=group, x=x, z=x**2, y=eta + rng.normal(size={ROWS}), count=rng.poisson(np.exp(eta))))
data = data.assign(grade=np.digitize(data.y, [-1, 0, 1]), hurdled=data["count"] * (rng.uniform(size={ROWS}) < 0.7))
normal, counts = lmx.lmer("y ~ x + (1 | g)", data), lmx.glmer("count ~ x + (1 | g)", data, "poisson")
responses = lmx.simulate(counts, 20, 0)
JOBS
seen = {{}}
for name, job in jobs.items():
    chunks.clear()
    job()
    seen[name] = [len(chunks), any(each[0] for each in chunks), max([each[1] for each in chunks], default=0)]
print(json.dumps(seen))
"""
JOBS = """
jobs = {
    "lm": lambda: lmx.bootstrap(lmx.lm("y ~ x", data), 10_000, 0, "wild"),
    "lmer": lambda: lmx.bootstrap(normal, 10_000, 0),
    "gls": lambda: lmx.bootstrap(lmx.gls("y ~ x", data, correlation=lmx.AR1("g")), 40, 0),
    "glmer": lambda: lmx.bootstrap(counts, 40, 0),
    "glmer in single precision": lambda: lmx.bootstrap(counts, 40, 0, dtype="float32"),
    "clusters": lambda: lmx.bootstrap(counts, 40, 0, cluster="g"),
    "given responses": lambda: lmx.refit(counts, responses),
    "calibrated": lambda: lmx.bootstrap_confint(normal, ["x"], n=200, seed=0),
    "means": lambda: lmx.emmeans(lmx.bootstrap(counts, 40, 0)).table,
    "folds": lambda: lmx.cross_validate(normal, 4, seed=0),
    "lasso": lambda: lmx.cross_validate(lmx.lasso("y ~ x + z", data, [0.1, 0.01], [0.5, 1]), 4, seed=0, nested=True),
}
"""


@pytest.mark.slow
def test_a_chunk_stays_on_its_devices_and_returns_only_estimates():
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=2", "JAX_PLATFORMS": "cpu"}
    code = WATCHED.replace("JOBS", JOBS)
    done = subprocess.run([sys.executable, "-c", code], env=os.environ | flags, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for name, (chunks, calls_host, numbers_per_item) in json.loads(done.stdout).items():
        assert chunks and not calls_host, name
        assert numbers_per_item < ROWS / 4, name
