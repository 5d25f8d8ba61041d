"""From the --data flag to a data module."""

from dmpjnet.datamodules.base import RestorationData
from dmpjnet.datamodules.catalogue import locate_data
from dmpjnet.datamodules.series import SeriesDataModule
from dmpjnet.datamodules.sources import load_source
from dmpjnet.errors import DmpjnetError
from dmpjnet.formats.guards import is_footage
from dmpjnet.formats.sensors import Sensors
from dmpjnet.settings import DataSettings


def load_data(settings: DataSettings, like: Sensors | None = None) -> RestorationData:
    """Read and split the data. With `like`, take a checkpoint's graph and order of sensors."""
    path = locate_data(settings.data, settings.data_dir)
    if not is_footage(path):
        return SeriesDataModule(load_source(settings, like), settings)
    if settings.graph:
        raise DmpjnetError(f"{path} is footage, whose graph is the pixel grid. Drop --graph.")
    from dmpjnet.datamodules.video import VideoDataModule

    return VideoDataModule(path, settings)
