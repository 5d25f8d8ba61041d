"""The detector: it gives each reading's odds of being false."""

from torch import Tensor

from dmpjnet.restoring.networks.series import features
from dmpjnet.restoring.networks.series.unet import UNet

_PRIOR = -4.0  # the logit of an untrained detector: false readings are rare


class Detector(UNet):
    """Reads `features.for_detector`."""

    def __init__(self, width: int) -> None:
        super().__init__(features.DETECTOR_TRACKS, features.DETECTOR_TRAITS, 1, width)

    def logits(self, inputs: dict[str, Tensor]) -> Tensor:
        """Return the (sensor, time) log-odds."""
        return self(inputs["detector_tracks"], inputs["detector_traits"])[:, 0] + _PRIOR
