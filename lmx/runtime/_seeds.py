"""Seeds."""

import secrets

import numpy as np

from .._errors import check_count


def resolve_seed(seed: int | None) -> int:
    """The seed given, or a fresh one that the result can report."""
    return secrets.randbits(32) if seed is None else check_count("seed", seed, least=0)


def random_key(seed: int) -> np.ndarray:
    """The Threefry key for a seed of any size."""
    return np.random.SeedSequence(seed).generate_state(2, np.uint32)
