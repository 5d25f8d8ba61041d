"""The restorer that a checkpoint or a kind of data calls for."""

import os
from typing import Any

from dmpjnet.media import SERIES, VIDEO, Medium
from dmpjnet.models import checkpoint, zoo
from dmpjnet.models.card import Card
from dmpjnet.models.restorer import Restorer
from dmpjnet.models.series import SeriesRestorer
from dmpjnet.models.video import VideoRestorer

RESTORERS: dict[Medium, type[Restorer]] = {SERIES: SeriesRestorer, VIDEO: VideoRestorer}


def load_pretrained(name_or_path: str | os.PathLike[str], **changes: Any) -> Restorer:
    """Load a zoo entry or a checkpoint, as a `SeriesRestorer` or a `VideoRestorer` in eval mode.

    `changes` are as for `load_from_checkpoint`, such as the `lr` to fine-tune at.

    >>> import torch
    >>> load_pretrained("dmpjfrft-i-i.weather")(torch.full((30, 144), 15.0)).shape
    torch.Size([30, 144])
    """
    path = zoo.locate(name_or_path)
    contents = checkpoint.read(path)
    with checkpoint.rebuilding(path):
        restorer = RESTORERS[Card(**contents[checkpoint.KEY]["card"]).medium]
    return restorer.from_contents(contents, name_or_path, **changes)
