"""The two kinds of data. A file, a data module and a model each say which one they are."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Medium:
    """Series or video.

    Attributes:
        noun: What a message calls it.
    """

    noun: str


SERIES = Medium("a graph signal")
VIDEO = Medium("video")
