"""The rules of arithmetic that the kernels assume, whatever the caller has set."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def kernel_settings() -> Iterator[None]:
    """NumPy's promotion rules, and products at full precision: a GPU would round float32 to TF32.

    They hold for the current thread only. As a decorator, it serves a public kernel, and a derivative
    rule, which JAX may trace after the kernel has returned.
    """
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield
