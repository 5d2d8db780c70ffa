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


def random_key(seed: int) -> np.ndarray:
    """The Threefry key for a seed of any size."""
    return np.random.SeedSequence(seed).generate_state(2, np.uint32)
