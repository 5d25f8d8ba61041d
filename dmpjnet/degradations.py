"""What is done to clean data, so that a model can learn to undo it.

A degradation is any callable of `(clean, generator)` that returns a tensor of the same shape.
`clean` is in the data's units, with time first, and `generator` is a `torch.Generator`.

Example:
    >>> from dmpjnet import SeriesDataModule
    >>> from dmpjnet.degradations import GaussianNoise, GraphBlur
    >>> data = SeriesDataModule("weather", degrade=[GraphBlur(1.0), GaussianNoise(0.05)])
    >>> data.settings.degrade, data.settings.sigma
    (['graph-blur:1'], 0.05)
"""

from dmpjnet.datamodules.degradations.blurs import GaussianBlur, GraphBlur
from dmpjnet.datamodules.degradations.noise import GaussianNoise

__all__ = ["GaussianBlur", "GaussianNoise", "GraphBlur"]
