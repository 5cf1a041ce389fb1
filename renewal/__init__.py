"""Solve Markov renewal equations, with error estimates and gradients.

The public names are listed in `__init__.pyi`. They load on first use, so that the command line
starts without importing JAX.
"""

from pathlib import Path

import lazy_loader

__version__ = "0.1.0"

# In a checkout, models/ and validation/ lie beside this package rather than inside it.
if not (Path(__file__).parent / "models").is_dir():
    __path__.append(str(Path(__file__).parent.parent))

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
