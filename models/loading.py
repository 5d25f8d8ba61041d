"""Load a checkpoint as the restorer of its medium."""

import os
from typing import Any

from dmpjnet.media import SERIES, VIDEO, Medium
from dmpjnet.models import building, checkpoint, zoo
from dmpjnet.models.checkpoint import Card
from dmpjnet.models.restorer import Restorer
from dmpjnet.models.series import SeriesRestorer
from dmpjnet.models.video import VideoRestorer

RESTORERS: dict[Medium, type[Restorer]] = {SERIES: SeriesRestorer, VIDEO: VideoRestorer}


def load_pretrained(name_or_path: str | os.PathLike[str], **changes: Any) -> Restorer:
    """Load a trained model from the zoo or from a file. No code in the file is run.

    Args:
        name_or_path: One of `list_pretrained()`, a checkpoint file, or the folder of a run.
        **changes: Constructor arguments of the restorer that replace the stored ones: `lr` and
            `sigma_range` for fine-tuning, `loss`, `metrics`, the network's options, or `model`, a
            network of your own that is not registered. `window` and `gso` cannot change.

    Returns:
        A `SeriesRestorer` or a `VideoRestorer`, on the CPU and in eval mode. Call it on a signal in
        the data's units.

    Raises:
        DmpjnetError: If there is no such checkpoint, or it is damaged or from a newer release.

    Example:
        >>> import torch
        >>> from dmpjnet import load_pretrained
        >>> model = load_pretrained("dmpjfrft-i-i.weather")
        >>> model(torch.full((30, 144), 15.0)).shape  # (time, node)
        torch.Size([30, 144])
    """
    path = zoo.locate(name_or_path)
    contents = checkpoint.read(path)
    with checkpoint.rebuilding(path):
        restorer = RESTORERS[Card(**contents[checkpoint.KEY]["card"]).medium]
    return building.load(restorer, contents, name_or_path, True, **changes)


def read_card(name_or_path: str) -> Card:
    """What a checkpoint says of itself, without building its network."""
    path = zoo.locate(name_or_path)
    contents = checkpoint.read(path)
    with checkpoint.rebuilding(path):
        return Card(**contents[checkpoint.KEY]["card"])
