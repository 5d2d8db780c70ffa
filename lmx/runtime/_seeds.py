"""Seeds."""

import secrets

import jax
import numpy as np

from .._errors import LmxError, check_count


def resolve_seed(seed: int | None) -> int:
    """The seed given, or a fresh one that the result can report."""
    if seed is None and jax.process_count() > 1:
        raise LmxError("With several processes, each would draw its own seed. Pass the same seed= in all of them.")
    return secrets.randbits(32) if seed is None else check_count("seed", seed, least=0)


def random_key(seed: int, use: str | None = None) -> np.ndarray:
    """The Threefry key for a seed of any size. Replicates of a fit share one; any other `use` has its own."""
    return _sequence(seed, use).generate_state(2, np.uint32)


def generator_for(use: str, seed: int) -> np.random.Generator:
    """A stream apart from every other use of this seed, and from the user's own `default_rng(seed)`."""
    return np.random.default_rng(_sequence(seed, use))


def _sequence(seed: int, use: str | None) -> np.random.SeedSequence:
    return np.random.SeedSequence(seed, spawn_key=() if use is None else tuple(f"lmx {use}".encode()))
