"""From the --data flag to a data module."""

from pkgutil import resolve_name

from dmpjnet.datamodules.base import Record, RestorationData
from dmpjnet.datamodules.catalogue import dataset_named, locate_data
from dmpjnet.formats.series.sensors import Sensors
from dmpjnet.formats.video.sniffing import medium_of
from dmpjnet.media import SERIES, VIDEO
from dmpjnet.settings import DataSettings

# By name, as reading footage takes some thirty modules that a series has no use for.
_MODULES = {
    SERIES: "dmpjnet.datamodules.series:SeriesDataModule",
    VIDEO: "dmpjnet.datamodules.video:VideoDataModule",
}


def module_for(settings: DataSettings) -> type[RestorationData]:
    """The class of data module that --data calls for."""
    if (dataset := dataset_named(settings.data)) and dataset.module:
        return resolve_name(dataset.module)
    return resolve_name(_MODULES[medium_of(locate_data(settings.data, settings.data_dir))])


def load_data(
    settings: DataSettings, like: Sensors | None = None, record: Record | None = None
) -> RestorationData:
    """Read and split the data. `like` is a checkpoint's sensors, and `record` its split."""
    return module_for(settings).from_settings(settings, like, record)
