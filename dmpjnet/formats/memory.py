"""Signals and graphs that are handed over in Python."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from dmpjnet import formats
from dmpjnet.errors import DmpjnetError
from dmpjnet.settings import Reading


def is_path(source: object) -> bool:
    """Whether `source` is a path or a name, and not the data itself."""
    return isinstance(source, str | os.PathLike)


def as_floats(array: Any, single: bool = False) -> np.ndarray:
    """Any array with NaN for what is missing: float32 if it is that or `single`, else float64."""
    if hasattr(array, "detach"):
        array = array.detach().cpu()
        array = array.float() if str(array.dtype) == "torch.bfloat16" else array  # NumPy has none
    try:
        values = np.ma.asarray(array)
    except ValueError as error:
        raise DmpjnetError("Expected an array, but its rows differ in length.") from error
    if values.dtype.kind not in "biuf" or not values.size:
        raise DmpjnetError(f"Expected an array of real numbers, got {values.dtype} {values.shape}.")
    floats = values.astype(np.float32 if single or values.dtype == np.float32 else np.float64)
    return np.ascontiguousarray(np.ma.masked_invalid(floats).filled(np.nan))


def as_frames(array: Any) -> np.ndarray:
    """Video as float32 (frame, height, width, 1 or 3)."""
    values = as_floats(array, single=True)
    if values.ndim not in (3, 4) or values.shape[3:] not in ((), (1,), (3,)):
        raise DmpjnetError(
            f"Expected video as (frame, height, width[, 3]), got shape {values.shape}. Put the "
            "colours last, and drop any alpha channel."
        )
    if np.isnan(values).any():
        raise DmpjnetError(
            "This array is taken for video, which has no NaNs. If it is a series with channels, "
            "use dmpjnet.clean or SeriesDataModule."
        )
    return values.reshape(*values.shape[:3], -1)


def opened(graph: Any, reading: Reading) -> Any:
    """A graph with its `nodes`, `weights` and `sequence`, if there is one. A file is read here."""
    if graph is None:
        return None
    if is_path(graph):
        return formats.open_graph(Path(graph).expanduser(), reading)
    # Imported here, as footage has no graph.
    from dmpjnet.changing import GraphSequence
    from dmpjnet.formats.graphs import graph_file, objects, over_time

    def static(one: Any) -> Any:
        if isinstance(source := opened(one, reading), over_time.ChangingGraph) or source is None:
            raise DmpjnetError("Each graph of a list must be a single one, with no times.")
        return source

    if isinstance(graph, GraphSequence):
        return over_time.ready_made(Path("The graph"), graph)
    if objects.is_several(graph):
        return over_time.one_by_one(Path("The graph"), graph, static)
    listed = hasattr(graph, "columns") and graph_file.edges_in(graph, "The graph", reading)
    return listed or objects.GraphObject(graph, reading.graph_kind)
