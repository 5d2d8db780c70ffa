"""What a checkpoint adds to a batch, and the time to save and load."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import lmx

from .bootstrap import MODELS
from .generalised import MODELS as GENERALISED
from .generalised import load
from .harness import best, duration, table
from .lasso import simulated

_ROUNDS = 21


def cost(name: str, batch: Callable[..., Any], folder: Path) -> list[str]:
    """The two take turns. Neighbouring runs meet the same load, so the cost is the median of their ratios."""
    checkpoint, saved, rounds = folder / "checkpoint", folder / "result.lmx", []
    for _ in range(_ROUNDS):
        checkpoint.unlink(missing_ok=True)
        plain, result = best(lambda: batch(progress=False), 1)
        rounds.append((plain, best(lambda: batch(progress=False, checkpoint=checkpoint), 1)[0]))
    plain, kept = np.transpose(rounds)
    extra = 100 * (np.median(kept / plain) - 1)
    saving, loading = best(lambda: lmx.save(result, saved), 2)[0], best(lambda: lmx.load(saved), 2)[0]
    size = f"{saved.stat().st_size / 1e6:.1f} MB"
    return [name, duration(plain.min()), f"{extra:+.1f}%", duration(saving), duration(loading), size]


def run() -> None:
    sleep = lmx.lmer(MODELS[0][1], lmx.datasets.load("sleepstudy"))
    herds = lmx.glmer(GENERALISED[0][1], load("cbpp"), "binomial")
    responses, path = lmx.simulate(sleep, 50_000, seed=0), lmx.lasso(*simulated(5000, 200))
    batches = {
        "500,000 replicates of sleepstudy": lambda **options: lmx.bootstrap(sleep, 500_000, 0, **options),
        "50,000 replicates of cbpp": lambda **options: lmx.bootstrap(herds, 50_000, 0, **options),
        "50,000 responses of sleepstudy": lambda **options: lmx.refit(sleep, responses, **options),
        "a lasso on 5,000 × 200, 30 repeats": lambda **options: lmx.cross_validate(path, 10, None, 30, 0, **options),
    }
    with tempfile.TemporaryDirectory() as folder:
        rows = [cost(name, batch, Path(folder)) for name, batch in batches.items()]
    table("Checkpoints and saved results", ["batch", "time", "with a checkpoint", "save", "load", "file"], rows)
