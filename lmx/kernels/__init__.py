"""The mathematics: pure functions of arrays, to `jit`, `vmap` and `grad` in your own programs.

They compute in the precision of their inputs, so enter `jax.enable_x64()` for doubles.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
