"""Restore time-varying graph signals and video with learnable fractional Fourier transforms."""

from pathlib import Path

import lazy_loader

from dmpjnet.parts import PLUGINS

__version__ = "0.2.0"

# Users have a models/ folder of their own, so ours and its siblings install inside this package.
# In a checkout they sit beside it, and this makes them importable under the same names.
_root = Path(__file__).resolve().parent.parent
if (_root / "pyproject.toml").is_file() and (_root / "models" / "restorer.py").is_file():
    __path__.append(str(_root))

PLUGINS.append("dmpjnet.restoring.registration")

# __init__.pyi lists the public names. Each is imported on first use, so commands start quickly.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
