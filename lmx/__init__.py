"""Linear, generalised and mixed models from R's formulas, on JAX."""

import importlib

import lazy_loader

from ._collector import importing
from ._version import VERSION

__version__ = VERSION

# The public names are listed in __init__.pyi and load on first use, so `import lmx` is instant.
_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    # Kept out of __all__, so that `from lmx import *` needs no optional library.
    with importing():
        return importlib.import_module(f".{name}", __name__) if name in ("plots", "sklearn") else _load(name)
