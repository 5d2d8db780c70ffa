"""A fit as a function of its response: the search of a batch of refits, differentiated implicitly.

At an optimum the gradient g stays zero, so the parameters move by −H⁻¹ dg, along the directions that are not flat.
By symmetry that leaves a parameter on its boundary there.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from ..._errors import LmxError
from ...driver._single import DISTINCT_OPTIMA
from ...kernels.algebra._arrays import in_both_modes, items_first, lanes_last
from ...kernels.algebra._lapack import has_only_cpu, never_batched
from ...kernels.algebra._settings import kernel_settings
from ...kernels.algebra._types import Array, Float
from ...kernels.linear._satterthwaite import curvatures, standard_directions
from ...kernels.optimise._bfgs import Search, minimise, resumed
from ._form import Arrays, Fitted, Form

_TOLERANCE = 1e-10
_ITERATIONS = 300  # and as many again for every three parameters
_CHUNK_WORK = 2**17  # doubles that the lanes of a chunk touch, on a CPU: they then stay in its cache
_LEAST_LANES, _MOST_LANES, _ACCELERATOR_WORK = 8, 64, 2**27


class _Found(NamedTuple):
    estimates: Fitted
    x: Array
    extras: Any  # the criterion's by-products


def _search(form: Form, arrays: Arrays, y: Float[Array, "b n"]) -> _Found:
    data, notes = form.data(arrays, y)

    def descend(start: tuple[Array, Array]) -> tuple[Search, Any]:
        x, inverse_hessian = start
        return minimise(
            form.criterion,
            x[:, None] + jnp.zeros_like(y[:, 0]),
            inverse_hessian[..., None],
            arrays.design,
            data,
            tolerance=_TOLERANCE,
            noise=form.noise,
            iterations=_ITERATIONS * (1 + len(x) // 3),
        )

    ends = lax.map(descend, jax.tree.map(lambda *leaves: np.stack(leaves), *form.starts))
    search, extras = _lowest(ends)
    x = form.snapped(search.x)
    values = form.estimates(arrays, x, search.value, extras, data, notes)
    # A quasi family has no likelihood, and any other is finite unless its fit failed.
    converged = form.is_optimum(search) & (jnp.isfinite(values[-1]) | (not form.family.has_likelihood))
    values = tuple(jnp.where(jnp.isfinite(search.value), each, jnp.nan) for each in values)
    return items_first(_Found(Fitted._make([*values, converged]), x, extras))


def _lowest(ends: tuple[Search, Any]) -> tuple[Search, Any]:
    """Of the searches along the first axis, each lane's first that no other clearly beats."""
    values = ends[0].value
    chosen = jnp.argmax(values <= values.min(0) + DISTINCT_OPTIMA / 10, axis=0)
    return jax.tree.map(
        lambda leaf: lax.select_n(jnp.broadcast_to(chosen, leaf.shape[1:]).astype("int32"), *leaf), ends
    )


def _in_chunks(form: Form, arrays: Arrays, y: Float[Array, "b n"]) -> _Found:
    work = form.lane_work + y.shape[1]
    lanes = np.clip(_CHUNK_WORK // work, _LEAST_LANES, _MOST_LANES) if has_only_cpu() else _ACCELERATOR_WORK // work
    lanes = 2 ** int(np.log2(max(lanes, 1)))
    if len(y) <= lanes:
        return _search(form, arrays, y)
    chunks = jnp.pad(y, ((0, -len(y) % lanes), (0, 0)), mode="edge").reshape(-1, lanes, y.shape[1])
    found = lax.map(functools.partial(_search, form, arrays), chunks)
    return jax.tree.map(lambda leaf: leaf.reshape(len(chunks) * lanes, *leaf.shape[2:])[: len(y)], found)


def _in_lanes(form: Form) -> Callable[[Arrays, Array], _Found]:
    """`_in_chunks`, such that an outer `vmap` over responses adds to its lanes."""

    @jax.custom_batching.custom_vmap
    def search(arrays: Arrays, y: Array) -> _Found:
        return _in_chunks(form, arrays, y)

    @search.def_vmap
    def with_more_lanes(size: int, is_batched: list[Any], arrays: Arrays, y: Array) -> tuple[_Found, _Found]:
        if any(jax.tree.leaves(is_batched[0])):
            raise LmxError("fit cannot be mapped over a model's own arrays. Map it over y, and share the model.")
        found = search(arrays, y.reshape(-1, y.shape[-1]))
        found = jax.tree.map(lambda leaf: leaf.reshape(*y.shape[:2], *leaf.shape[1:]), found)
        return found, jax.tree.map(lambda _: True, found)

    return search


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def fitted(form: Form, arrays: Arrays, y: Float[Array, " n"]) -> Fitted:
    """The estimates for one response."""
    return jax.tree.map(lambda leaf: leaf[0], _in_lanes(form)(arrays, y[None]).estimates)


@jax.custom_jvp
def _constant(tree: Any) -> Any:
    """A search's input. The rule for `fitted` holds for first derivatives, so any others are refused."""
    return tree


@_constant.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise LmxError("fit has first derivatives only. Take a Hessian of loglik or restricted_loglik.")


@never_batched
def _inverse_root(hessian_and_x: Float[Array, "d+1 d"]) -> Float[Array, "d d"]:
    return standard_directions(*curvatures(hessian_and_x[-1], hessian_and_x[:-1]))


@functools.partial(fitted.defjvp, symbolic_zeros=True)
@kernel_settings()
def _implicitly(form: Form, primals: tuple[Arrays, Array], tangents: tuple[Any, Array]) -> tuple[Fitted, Fitted]:
    (arrays, y), (of_arrays, change) = primals, tangents
    if not all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(of_arrays)):
        raise LmxError("fit has derivatives with respect to y only, not to the model's own arrays.")
    found = _in_lanes(form)(arrays, _constant(y)[None])
    x, extras = lanes_last((found.x, found.extras))
    exact = arrays._replace(design=form.differentiable(arrays.design, 2))

    def evaluated(x: Array, y: Array) -> tuple[Array, Any]:
        data, notes = form.data(arrays, y[None])
        data = resumed(data, extras)
        value, fresh = form.criterion(x, exact.design, data)
        return value.sum(), (value, fresh, data, notes)

    def gradient(x: Array, y: Array) -> Array:
        return jax.grad(evaluated, (0, 1), has_aux=True)(x, y)[0][0][:, 0]

    def estimates(x: Array, y: Array) -> tuple[Array, ...]:
        value, fresh, data, notes = evaluated(x, y)[1]
        return tuple(each[..., 0] for each in form.estimates(exact, x, value, fresh, data, notes))

    hessian = lax.map(lambda along: jax.jvp(lambda x: gradient(x, y), (x,), (along[:, None],))[1], jnp.eye(len(x)))
    root = _inverse_root(jnp.vstack([hessian, x.T]))
    _, pull = jax.jvp(functools.partial(gradient, x), (y,), (change,))
    step = jnp.where(x == 0, 0, -(root @ (pull @ root))[:, None] / 2)
    _, changes = jax.jvp(functools.partial(in_both_modes, estimates), (x, y), (step, change))
    result = jax.tree.map(lambda leaf: leaf[0], found.estimates)
    return result, Fitted._make([*changes, zero_from_primal(result.converged, symbolic_zeros=True)])
