"""A replicate in double and single precision, and its share of the arithmetic limit. It needs no peers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import lmx
from lmx.driver._batch import Lanes
from lmx.kernels.optimise._bfgs import with_gradient
from lmx.models.mixed._parts import MixedLikelihood
from lmx.models.mixed.dense._drawn import drawn_statistics
from lmx.runtime._batches import Options
from lmx.runtime._compile import precision

from .bootstrap import MODELS, REPLICATES
from .harness import compiled, duration, table


def peak_rate() -> float:
    """Double-precision operations a second, in a large matrix product."""
    with precision():
        square, a = jax.jit(lambda a: a @ a), jnp.ones((3000, 3000))
        return 2 * 3000**3 / compiled(lambda: square(a).block_until_ready())[0]


def operations(fit: lmx.MixedFit) -> float:
    """XLA's count for one value and gradient, times the iterations that an average replicate takes."""
    model, options, items = MixedLikelihood(fit), Options(count=REPLICATES), np.arange(256, dtype=np.uint32)
    design, source = drawn_statistics(fit._reduced(), fit._optimum.x, np.zeros(2, np.uint32), options)
    task, (x, inverse_hessian) = model.task(design), model.start()
    with precision():
        response, _ = jax.eval_shape(source.data, design, items)
        evaluation = jax.jit(functools.partial(with_gradient, task.criterion))
        each = evaluation.lower(np.ones((len(x), 256)), design, response).compile().cost_analysis()["flops"] / 256
    # XLA counts a loop's body once, and the sweep that inverts the shared columns runs once for each of them.
    each += 2.0 * len(design.within) ** 3
    pace = Lanes(task, source, x, inverse_hessian, options).pace
    *shared, limits = pace.shared
    capped = (pace.sharing((*shared, limits._replace(iterations=np.int32(cap)))) for cap in range(40))
    return each * sum(np.mean(~search((items, None)).done) for search in capped)


def measure(name: str, formula: str, rate: float) -> list[str]:
    fit, count = lmx.lmer(formula, lmx.datasets.load(name)), REPLICATES * (1 if jax.default_backend() == "cpu" else 10)
    (slow, _, double), (fast, _, single) = (
        compiled(functools.partial(lmx.bootstrap, fit, count, 1, progress=False, dtype=dtype), 2)
        for dtype in ("float64", "float32")
    )
    spread, work = double.draws.std(), operations(fit)
    draws, limits = (
        (a - b).abs().div(spread, axis=axis)
        for a, b, axis in [(single.draws, double.draws, 1), (single.confint(), double.confint(), 0)]
    )
    errors = np.nanmedian(draws.max(axis=1)), np.nanquantile(draws.max(axis=1), 0.999), limits.max(axis=None)
    share = f"{100 * work / rate / (slow / count):.1f}%"
    return [
        name,
        duration(slow / count),
        f"{work:,.0f}",
        share,
        duration(fast / count),
        *(f"{error:.1g}" for error in errors),
        str((single.status == "failed").sum()),
    ]


def run() -> None:
    rate = peak_rate()
    header = [
        "model",
        "float64",
        "operations",
        "share of the peak",
        "float32",
        "median error",
        "99.9% error",
        "interval error",
        "failed",
    ]
    rows = [measure(name, formula, rate) for name, formula, _ in MODELS]
    table(
        f"A replicate on {jax.device_count()} × {jax.devices()[0].device_kind}, whose peak is {rate / 1e9:.0f} GFLOP/s",
        header,
        rows,
    )
