"""Which devices a computation runs on."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax

from .._errors import LmxError
from ._fork import refuse_after_fork

Devices = Sequence[Any] | int | str | None
T = TypeVar("T")


def _chosen_by_user() -> Any:
    """The device of an enclosing `jax.default_device`, or None."""
    refuse_after_fork()
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=default)[0] if isinstance(default, str) else default


def home_device() -> Any:
    """Where work that is not spread over devices runs."""
    return _chosen_by_user() or jax.local_devices()[0]


def resolve_devices(devices: Devices) -> tuple[Any, ...]:
    """All devices (None), this process's ("local"), the first so many, or those given.

    A `jax.default_device` narrows the first two to itself.
    """
    default = _chosen_by_user()
    is_local = isinstance(devices, str) and devices == "local"
    if default is not None and (devices is None or is_local):
        return (default,)
    if is_local:
        return tuple(jax.local_devices())
    known = jax.devices()
    if devices is None:
        return tuple(known)
    if isinstance(devices, int) and not isinstance(devices, bool) and 1 <= devices <= len(known):
        return tuple(known[:devices])
    chosen = (devices,) if isinstance(devices, jax.Device) else devices
    if not isinstance(chosen, Sequence) or not chosen or not all(isinstance(item, jax.Device) for item in chosen):
        raise LmxError(
            f"devices must be a list from jax.devices(), or a count from 1 to {len(known)}, not {devices!r}."
        )
    return tuple(dict.fromkeys(chosen))


def on_first_of(devices: Devices) -> Any:
    """A context in which single programs run on the first of these devices that this process has."""
    own = [device for device in resolve_devices(devices) if device.process_index == jax.process_index()]
    return jax.default_device(own[0] if own else home_device())


def with_callers_device(function: Callable[..., T]) -> Callable[..., T]:
    """The function, for another thread, which would not see this thread's `jax.default_device`."""
    default = jax.config.jax_default_device  # type: ignore[attr-defined]

    def run(*arguments: Any) -> T:
        with jax.default_device(default):
            return function(*arguments)

    return run
