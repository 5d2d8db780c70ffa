"""Fit with a Python peer in a process of its own, so that one which takes too long can be stopped."""

import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from .harness import best, peer

PATIENCE = 45


def fit_apart(module: str, formula: str, data: pd.DataFrame) -> tuple[float, float]:
    """The peer's time and REML criterion; both infinite if it refuses the model or runs out of time."""
    command, root = [sys.executable, "-m", __spec__.name, module, formula], Path(__file__).parent.parent
    try:
        result = subprocess.run(
            command, input=pickle.dumps(data), cwd=root, capture_output=True, timeout=PATIENCE, check=True
        )
    except (subprocess.TimeoutExpired, subprocess.CalledProcessError):
        return np.inf, np.inf
    seconds, criterion = map(float, result.stdout.split()[-2:])
    return seconds, criterion


def main(module: str, formula: str) -> None:
    data, library = pickle.load(sys.stdin.buffer), peer(module)
    if module == "lme_python":
        data = peer("polars").from_pandas(data)

    def fit() -> float:
        if module == "mixedlm_rs":  # it has statsmodels' interface, and only the model with one slope is asked of it
            return -2 * library.mixedlm("y ~ x", data, groups=data.g, re_formula="~x").fit().llf
        if module == "glmm":
            return -2 * library.fit(data, formula, satterthwaite=False).loglik
        return library.lmer(formula, data).deviance

    first = best(fit, 1)
    print(*(first if first[0] > 5 else min(first, best(fit, 2))))


if __name__ == "__main__":
    main(*sys.argv[1:])
