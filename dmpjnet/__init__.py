"""Restore time-varying graph signals and video with learnable fractional Fourier transforms."""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

# Users have a models/ folder of their own, so ours and its siblings install inside this package.
# In a checkout they sit beside it, and this makes them importable under the same names.
_root = Path(__file__).resolve().parent.parent
if (_root / "pyproject.toml").is_file() and (_root / "models" / "restorer.py").is_file():
    __path__.append(str(_root))

# Imported on first use, so that the command line starts without torch.
_HOMES = {
    "DFRFT": "transforms",
    "DMPJFRFT": "transforms",
    "GFRFT": "transforms",
    "GFT": "transforms",
    "JFRFT": "transforms",
    "MPDFRFT": "transforms",
    "MPGFRFT": "transforms",
    "DmpjnetError": "errors",
    "Flag": "screening.flags",
    "Network": "networks.base",
    "SeriesDataModule": "datamodules.series",
    "SeriesRestorer": "models.series",
    "VideoDataModule": "datamodules.video",
    "VideoRestorer": "models.video",
    "clean": "restoring.series.clean",
    "create_model": "models.registry",
    "list_models": "models.registry",
    "list_pretrained": "models.zoo",
    "load_pretrained": "models.loading",
    "register_model": "models.registry",
    "restore": "restoring.arrays",
}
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


def __getattr__(name: str) -> Any:
    if name == "graphs":
        return import_module("dmpjnet.graphs")
    if name in _HOMES:
        return getattr(import_module(f"dmpjnet.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'dmpjnet' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
