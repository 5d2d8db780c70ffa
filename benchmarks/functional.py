"""A user's own bootstrap, from `lmx.functional`, against `lmx.bootstrap`."""

import jax
import numpy as np

import lmx
from lmx import functional as F

from .harness import agree, compiled, duration, table

REPLICATES = 10_000
MODELS = {
    "sleepstudy": ("Reaction ~ Days + (Days | Subject)", None),
    "cbpp": ("cbind(incidence, size - incidence) ~ period + (1 | herd)", "binomial"),
}


def own_bootstrap(model: F.FunctionalModel) -> tuple[float, float, tuple[np.ndarray, ...]]:
    best = F.fit(model, model.y)

    @jax.jit
    @jax.vmap
    def replicates(key: jax.Array) -> tuple[jax.Array, ...]:
        found = F.fit(model, F.sample(model, key, best.coef, best.varcomp))
        return found.coef, found.varcomp, found.converged

    keys = jax.random.split(jax.random.key(0), REPLICATES)
    return compiled(lambda: tuple(map(np.asarray, replicates(keys))))


def measure(name: str) -> list[list[str]]:
    (formula, family), data = MODELS[name], lmx.datasets.load(name)
    fit = lmx.glmer(formula, data, family) if family else lmx.lmer(formula, data)
    theirs, _, boot = compiled(lambda: lmx.bootstrap(fit, REPLICATES, seed=0, progress=False))
    rows = []
    for origin, model in ("a fit", F.model(fit)), ("a formula", F.model(formula, data, family)):
        with jax.enable_x64():
            seconds, compiling, (coef, varcomp, converged) = own_bootstrap(model)
        quartiles = (np.nanquantile(each, [0.25, 0.75], axis=0) for each in (np.hstack([coef, varcomp]), boot.draws))
        ours, expected = quartiles
        agree(f"{name}, quartiles", ours, expected, 0, np.diff(expected, axis=0) / 10)
        times = map(duration, (seconds, compiling, theirs))
        rows.append([name, origin, *times, f"{seconds / theirs:.2g}", f"{np.sum(~converged)}"])
    return rows


def run() -> None:
    header = ["data", "model from", "jit(vmap(fit ∘ sample))", "compile", "bootstrap", "times as long", "not converged"]
    table(f"{REPLICATES:,} replicates", header, [row for name in MODELS for row in measure(name)])
