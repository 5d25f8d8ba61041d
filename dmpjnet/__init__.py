"""Restore time-varying graph signals and video with learnable fractional Fourier transforms."""

import ast
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

# Users have a models/ folder of their own, so ours and its siblings install inside this package.
# In a checkout they sit beside it, and this makes them importable under the same names.
_root = Path(__file__).resolve().parent.parent
if (_root / "pyproject.toml").is_file() and (_root / "models" / "restorer.py").is_file():
    __path__.append(str(_root))

__all__ = [
    "DFRFT",
    "DMPJFRFT",
    "GFRFT",
    "GFT",
    "JFRFT",
    "MPDFRFT",
    "MPGFRFT",
    "DmpjnetError",
    "Flag",
    "Network",
    "SeriesDataModule",
    "SeriesRestorer",
    "VideoDataModule",
    "VideoRestorer",
    "clean",
    "create_model",
    "graphs",
    "list_models",
    "list_pretrained",
    "load_pretrained",
    "register_model",
    "restore",
]

# `__getattr__` carries out each of these on first use, so that commands start without torch.
if TYPE_CHECKING:
    from dmpjnet import graphs
    from dmpjnet.datamodules.series import SeriesDataModule
    from dmpjnet.datamodules.video import VideoDataModule
    from dmpjnet.errors import DmpjnetError
    from dmpjnet.models.loading import load_pretrained
    from dmpjnet.models.registry import create_model, list_models, register_model
    from dmpjnet.models.series import SeriesRestorer
    from dmpjnet.models.video import VideoRestorer
    from dmpjnet.models.zoo import list_pretrained
    from dmpjnet.networks.base import Network
    from dmpjnet.restoring.arrays import restore
    from dmpjnet.restoring.series.clean import clean
    from dmpjnet.screening.flags import Flag
    from dmpjnet.transforms import DFRFT, DMPJFRFT, GFRFT, GFT, JFRFT, MPDFRFT, MPGFRFT


@cache
def __getattr__(name: str) -> Any:
    """Import a public name from the module that the import statements above give for it."""
    if name == "graphs":
        return import_module("dmpjnet.graphs")
    if name in __all__:
        for node in ast.walk(ast.parse(Path(__file__).read_bytes())):
            if isinstance(node, ast.ImportFrom) and name in (alias.name for alias in node.names):
                return getattr(import_module(str(node.module)), name)
    raise AttributeError(f"module 'dmpjnet' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
