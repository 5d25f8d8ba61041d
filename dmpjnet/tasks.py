"""The built-in tasks, to pass to a data module or to subclass.

Example:
    >>> from dmpjnet import SeriesDataModule, tasks
    >>> SeriesDataModule("weather", task=tasks.Impute()).settings.task
    'impute'
"""

from dmpjnet.datamodules.tasks import Deblur, Denoise, Forecast, Impute

__all__ = ["Deblur", "Denoise", "Forecast", "Impute"]
