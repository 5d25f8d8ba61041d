from . import graphs as graphs
from .datamodules.series import SeriesDataModule as SeriesDataModule
from .datamodules.video import VideoDataModule as VideoDataModule
from .errors import DmpjnetError as DmpjnetError
from .models.loading import load_pretrained as load_pretrained
from .models.registry import create_model as create_model
from .models.registry import list_models as list_models
from .models.registry import register_model as register_model
from .models.series import SeriesRestorer as SeriesRestorer
from .models.video import VideoRestorer as VideoRestorer
from .models.zoo import list_pretrained as list_pretrained
from .networks.base import Network as Network
from .restoring.arrays import restore as restore
from .restoring.rules.flags import Flag as Flag
from .restoring.series_io.clean import clean as clean
from .training.transform_plot import plot_transform as plot_transform
from .transforms import DFRFT as DFRFT
from .transforms import DMPJFRFT as DMPJFRFT
from .transforms import GFRFT as GFRFT
from .transforms import GFT as GFT
from .transforms import JFRFT as JFRFT
from .transforms import MPDFRFT as MPDFRFT
from .transforms import MPGFRFT as MPGFRFT
from .transforms import SampledFRFT as SampledFRFT

__version__: str
