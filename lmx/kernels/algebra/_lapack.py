"""The one way in which a kernel applies LAPACK to a stack of matrices.

On the CPU, jaxlib splits a batched LAPACK call over XLA's threads and waits for them. With as many
such calls at once as there are threads, none is left to do the work, and the process hangs. So the
CPU takes the matrices one at a time, and the runtime refuses to compile any other form.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from ._arrays import on_host


def has_only_cpu() -> bool:
    """Whether no program of this process can run on an accelerator."""
    return jax.default_backend() == "cpu"


def each_matrix(function: Callable[..., Any], *stacks: Any) -> Any:
    """`jax.vmap(function)(*stacks)`, as a loop on the CPU. NumPy arrays need no compiling."""
    if on_host(*jax.tree.leaves(stacks)):
        results = [function(*items) for items in zip(*stacks, strict=True)]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *results)
    traced_once = jax.jit(function)

    def in_turn(*stacks: Any) -> Any:
        return lax.map(lambda items: traced_once(*items), stacks)

    if has_only_cpu():  # tracing the other branch would double the wait
        return in_turn(*stacks)
    return lax.platform_dependent(*stacks, cpu=in_turn, default=jax.vmap(traced_once))


def never_batched(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """A function of one matrix that takes leading axes too, and stays a loop under an outer `vmap`.

    The result has no reverse derivative, so it belongs beneath a `custom_jvp`.
    """

    @jax.custom_batching.custom_vmap
    def stacked(matrices: Any) -> Any:
        batch = matrices.shape[:-2]
        flat = matrices.reshape(-1, *matrices.shape[-2:])
        if len(flat) == 1:
            return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape), function(flat[0]))
        return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), each_matrix(function, flat))

    @stacked.def_vmap
    def with_another_axis(size: int, is_batched: Any, matrices: Any) -> tuple[Any, Any]:
        results = stacked(matrices)
        return results, jax.tree.map(lambda _: True, results)

    return stacked
