"""Linear and linear mixed models from R's formulas, on JAX."""

import lazy_loader

# The public names are listed in __init__.pyi and load on first use, so `import lmx` is instant.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__version__ = "0.1.0"
