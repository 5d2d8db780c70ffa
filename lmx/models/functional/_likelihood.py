"""A log-likelihood whose second derivatives stay exact inside a user's `lax.scan`, `lax.map` or `fori_loop`.

When JAX before 0.12 takes a gradient through one, it drops the `custom_jvp` rules within. A second derivative
would then pass through code that gives only the right value. So there the value and gradient are *sealed* in a
primitive, which JAX cannot open until it differentiates again.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from ...kernels.algebra._settings import kernel_settings
from ...kernels.algebra._types import Array
from ._form import Arrays, Form

_LOOPS_KEEP_RULES = jax.__version_info__ >= (0, 12)

_seal = Primitive("sealed")
_seal.multiple_results = True


def _sealed(function: Callable[..., Any], *arrays: Array) -> list[Array]:
    """The leaves of `function(*arrays)`."""
    return _seal.bind(*arrays, jaxpr=jax.make_jaxpr(function)(*arrays))


def _opened(*arrays: Array, jaxpr: Any) -> list[Array]:
    return jaxpr_as_fun(jaxpr)(*arrays)


def _seal_jvp(arrays: Any, changes: Any, jaxpr: Any) -> tuple[list[Array], list[Array]]:
    moving = [at for at, change in enumerate(changes) if not isinstance(change, ad.Zero)]

    def of_moving(*moved: Array) -> list[Array]:
        given = dict(zip(moving, moved, strict=True))
        return _opened(*(given.get(at, array) for at, array in enumerate(arrays)), jaxpr=jaxpr)

    return jax.jvp(of_moving, [arrays[at] for at in moving], [changes[at] for at in moving])


def _seal_vmap(arrays: Any, axes: Any, jaxpr: Any) -> tuple[list[Array], list[int]]:
    results = _sealed(jax.vmap(jaxpr_as_fun(jaxpr), tuple(axes)), *arrays)
    return results, [0] * len(results)


_seal.def_impl(_opened)
_seal.def_abstract_eval(lambda *_, jaxpr: jaxpr.out_avals)
mlir.register_lowering(_seal, mlir.lower_fun(_opened, multiple_results=True))
ad.primitive_jvps[_seal] = _seal_jvp
batching.primitive_batchers[_seal] = _seal_vmap


def _of_leaves(form: Form, arguments: tuple[Any, ...]) -> tuple[Callable[..., Array], list[Array]]:
    leaves, structure = jax.tree.flatten(arguments)
    return lambda *leaves: form.loglik(*jax.tree.unflatten(structure, leaves)), leaves


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _sealed_likelihood(form: Form, *arguments: Any) -> Array:
    function, leaves = _of_leaves(form, arguments)
    return _sealed(function, *leaves)[0]


@functools.partial(_sealed_likelihood.defjvp, symbolic_zeros=True)
@kernel_settings()
def _by_sealed_gradient(form: Form, arguments: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    (function, leaves), changes = _of_leaves(form, arguments), jax.tree.leaves(tangents)
    moving = [at for at, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
    value, *slopes = _sealed(jax.value_and_grad(function, moving), *leaves)
    return value, sum((slope * changes[at]).sum() for at, slope in zip(moving, slopes, strict=True))


def likelihood(form: Form, arrays: Arrays, y: Array, coef: Array | None, varcomp: Array) -> Array:
    """`form.loglik`."""
    if _LOOPS_KEEP_RULES:
        return form.loglik(arrays, y, coef, varcomp)
    return _sealed_likelihood(form, arrays, y, coef, varcomp)
