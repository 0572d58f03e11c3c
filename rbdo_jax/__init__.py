"""Structural reliability and reliability-based design optimisation in JAX.

Importing the package turns on JAX's 64-bit mode, unless ``JAX_ENABLE_X64`` says otherwise.
The public names are listed in ``__init__.pyi``.
"""

import os as _os

import jax as _jax
import lazy_loader as _lazy_loader

if "JAX_ENABLE_X64" not in _os.environ:
    _jax.config.update("jax_enable_x64", True)

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
