"""The built-in tasks, to pass to a data module or to subclass."""

from dmpjnet.datamodules.tasks import Deblur, Denoise, Impute, Task

__all__ = ["Deblur", "Denoise", "Impute", "Task"]
