"""Read a graph file, and tell which form it is in."""

import json
from collections.abc import Container, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, Union

import numpy as np

from dmpjnet import formats, graphs
from dmpjnet.errors import DmpjnetError, some
from dmpjnet.formats.containers import cells
from dmpjnet.formats.containers.names import SENSOR_NAMES
from dmpjnet.formats.containers.sheet import Sheet, open_table
from dmpjnet.formats.containers.stamps import looks_like_time
from dmpjnet.formats.containers.tables import Frame, Row
from dmpjnet.formats.graphs.edge_times import read_times, time_columns
from dmpjnet.formats.graphs.forms import (
    DENSE_SHARE,
    LARGEST_WEIGHT,
    LENGTH_NAMES,
    EdgeList,
    NodeTable,
    matrix_kind,
)
from dmpjnet.formats.guards import TABLES, check_file
from dmpjnet.settings import Reading

if TYPE_CHECKING:
    from dmpjnet.formats.graphs.over_time import ChangingGraph

GraphFile = Union[NodeTable, EdgeList, "ChangingGraph"]

_KIND_OF_ARRAY = {
    **dict.fromkeys(("adjacency", "adj", "adj_mx"), "adjacency"),
    "edge_index": "edges",
    "distances": "distances",
    "lat_lon": "lat-lon",
    **dict.fromkeys(("position", "positions", "coordinates", "coords")),
}
GRAPH_ARRAYS = tuple(_KIND_OF_ARRAY)
ID_ARRAYS = ("ids", "sensor_ids", "station_ids", "node_ids")
_SOURCES = {"from", "source", "src", "fromnode", "origin", "u", "i", "start"}
_TARGETS = {"to", "target", "dst", "tonode", "destination", "dest", "v", "j", "end"}
_SOURCES, _TARGETS = ({*ends, *(f"{x}id" for x in ends if x[1:])} for ends in (_SOURCES, _TARGETS))
_WEIGHTS = ("weight", "linkweight", "edgeweight", "w", "similarity", "strength")


def open_graph(path: Path, reading: Reading) -> GraphFile:
    """Read a graph. Of the `reading` flags, those about the signal's shape do not apply."""
    if check_file(path) not in TABLES:
        return graph_in(formats.open_arrays(path), reading)
    return _from_sheet(Sheet(open_table(path, replace(reading, key=None))), reading)


def edges_in(frame: Any, name: str, reading: Reading) -> GraphFile | None:
    """The graph in a DataFrame, if its columns name the two ends of edges."""
    frame = frame.reset_index(drop=not any(frame.index.names) or frame.index.name in frame.columns)
    words = set(map(cells.keyword, frame.columns))
    if not (words & _SOURCES and words & _TARGETS):
        return None
    if frame.empty:
        raise DmpjnetError(f"{name} has no rows. Give it one for each edge.")
    return _from_sheet(Sheet(Frame(frame, name)), reading)


def graph_in(arrays: "formats.Arrays", reading: Reading) -> GraphFile:
    """The graph among a file's arrays."""
    matrices = [name for name in arrays.numeric if len(arrays.shapes[name]) == 2]
    square = [name for name in matrices if len(set(arrays.shapes[name])) == 1]
    stacks = [name for name in arrays.numeric if _is_stack(arrays.shapes[name])]
    name = arrays.find(*GRAPH_ARRAYS)
    if name not in matrices + stacks:
        if len(square or matrices or stacks) != 1:
            raise DmpjnetError(
                f"{arrays.path} holds {some(arrays.shapes) or 'nothing'}, and no one array is "
                f"clearly the graph. Name it one of {', '.join(GRAPH_ARRAYS)}."
            )
        name = (square or matrices or stacks)[0]
    assert name is not None
    named = arrays.find(*ID_ARRAYS)
    ids = [cells.identifier(cell) for cell in arrays.read(named).ravel()] if named else None
    kind = reading.graph_kind or _KIND_OF_ARRAY.get(name.rsplit("/")[-1].lower())
    height, width = arrays.shapes[name][-2:]
    is_matrix = height == width and kind in (None, "adjacency", "distances")
    if is_matrix and (listed := arrays.read_sparse(name)) is not None:
        graphs.check_size(height, arrays.path)
        # SciPy would sum repeated entries; here they count once.
        matrix = graphs.strongest(np.stack(listed.coords), listed.data.astype(float), height)
        kind = kind or matrix_kind(arrays.path, matrix)
        return NodeTable(arrays.path, kind, matrix, ids if ids and len(ids) == height else None)
    graphs.check_dense(min(height, width), source=arrays.path)
    if name in stacks:
        return _from_stack(arrays.path, arrays.read(name), kind, ids)
    values = arrays.read(name).astype(np.float64)
    if len(values) == 2 and (values.shape[1] > 2 or kind == "edges"):
        values = values.T
    if kind is None and name.rsplit("/")[-1].lower() in _KIND_OF_ARRAY:
        kind = _coordinate_kind(values)
    return from_numbers(arrays.path, values, kind, ids if ids and len(ids) == len(values) else None)


def _is_stack(shape: tuple[int, ...]) -> bool:
    return len(shape) == 3 and shape[0] > 0 and shape[1] == shape[2]


def _from_stack(path: Path, stack: Any, kind: str | None, ids: list[str] | None) -> GraphFile:
    """A (time, node, node) array. Its first matrix with any edge says what all of them hold."""
    from dmpjnet.formats.graphs.over_time import one_by_one

    kind = kind or matrix_kind(path, next(filter(np.any, stack), stack[0]).astype(np.float64))
    kind = "distances" if kind.endswith("distances") else "adjacency"
    ids = ids if ids and len(ids) == stack.shape[1] else None
    return one_by_one(path, stack, lambda matrix: NodeTable(path, kind, matrix, ids))


def from_numbers(
    path: Path, values: np.ndarray, kind: str | None, ids: list[str] | None = None
) -> GraphFile:
    """A graph from a matrix that has no column names to go by."""
    rows, columns = values.shape
    pairs = values[:, :2]
    indices = columns in (2, 3) and bool(((pairs == np.round(pairs)) & (pairs >= 0)).all())
    if kind is None and rows == columns:
        kind = matrix_kind(path, values)
    if indices and kind in (None, "edges", "edge-distances"):
        names, ends = _numbered(pairs.astype(np.int64).astype(str).ravel().tolist())
        return _edge_list(path, names, ends, values[:, 2] if columns == 3 else None, kind)
    if kind is None and columns in (2, 3):
        numbered = columns == 3 and (values[:, 0] == np.round(values[:, 0])).all()
        if numbered and len(np.unique(values[:, 0])) == rows:
            ids, values = [cells.identifier(name) for name in values[:, 0]], values[:, 1:]
        kind = _coordinate_kind(values)
    if kind in (None, "edges", "edge-distances"):
        raise DmpjnetError(
            f"{path} is {rows:,} × {columns:,}, which is no square matrix, edge list or list of "
            "coordinates. Name its columns from,to or latitude,longitude."
        )
    assert kind is not None
    return NodeTable(path, kind, values, ids)


def _coordinate_kind(points: np.ndarray) -> str:
    on_earth = points.shape[1] == 2 and (np.abs(points).max(0) <= (90, 360)).all()
    return "lat-lon" if on_earth else "coordinates"


def _numbered(labels: Iterable[str]) -> tuple[list[str], np.ndarray]:
    """The distinct names among the ends of edges, and the edges as (E, 2) places in those."""
    places: dict[str, int] = {}
    ends = np.fromiter((places.setdefault(label, len(places)) for label in labels), np.int64)
    return list(places), ends.reshape(-1, 2)


def _edge_list(
    path: Path, names: list[str], ends: np.ndarray, values: np.ndarray | None, kind: str | None
) -> EdgeList:
    if kind is None and values is not None and values.max() > 1 and np.ptp(values) > 0:
        raise DmpjnetError(
            f"{path}: the third column may be weights (large is close) or distances (large is "
            "far). Add --graph-kind edges for weights, or --graph-kind edge-distances."
        )
    return EdgeList(path, kind or "edges", names, ends, values)


def _from_sheet(sheet: Sheet, reading: Reading) -> GraphFile:
    """Read a table as coordinates, else as an edge list, else as a matrix."""
    if _has_header(sheet):
        sheet.take_header()
    width, kind = len(sheet.columns), reading.graph_kind
    graphs.check_dense(width - 1, source=sheet.path)
    rows = list(sheet.body())
    words = [cells.keyword(name) for name in sheet.names or [""] * width]

    def column(names: Container[str]) -> int | None:
        return next((c for c, word in enumerate(words) if word in names), None)

    def numbers(columns: list[int]) -> np.ndarray:
        return np.stack([sheet.numbers(line, row, columns) for line, row in rows])

    def labels(index: int) -> list[str]:
        return [cells.identifier(row[index]) for _, row in rows]

    textual = [c for c in range(width) if not sheet.is_numeric(sheet.column(c))]
    named = column({"geoid", *SENSOR_NAMES})
    named = textual[0] if named is None and textual else named
    ids = None if named is None else labels(named)
    pair = [column(_SOURCES), column(_TARGETS)]
    timed = time_columns(sheet, words, pair)
    sphere = [column({"lat", "latitude"}), column({"lon", "lng", "long", "longitude"})]
    plane = [column({axis}) for axis in "xyz"]
    for axes, found in ((sphere, "lat-lon"), (plane, "coordinates")):
        if None not in axes[:2] and kind in (None, "lat-lon", "coordinates"):
            points = numbers([axis for axis in axes if axis is not None])
            return NodeTable(sheet.path, kind or found, points, ids, _unused(sheet, timed))
    if None in pair and (place := column({"coordinates"})) in textual:
        assert place is not None
        points = np.stack([_centre(sheet.path, line, row[place]) for line, row in rows])
        return NodeTable(sheet.path, kind or _coordinate_kind(points), points, ids)
    narrow = width <= 3 and len(rows) > 3  # so it is no square matrix
    by_index = narrow and kind is None and all(map(str.isdecimal, labels(0) + labels(width > 1)))
    after_time = timed[:1] == [0] and width in (3, 4) and len(set(labels(0))) < len(rows)
    if None not in pair or textual[:2] == [0, 1] or by_index or after_time:
        if pair[0] is None or pair[1] is None:
            pair = [1, 2] if after_time else [0, 1]
        return _from_edges(sheet, rows, words, textual, pair, reading)
    if textual == [0] or (width == len(rows) + 1 and sheet.names):
        ids, values = labels(0), numbers(list(range(1, width)))
        if sheet.names and sorted(sheet.names[1:]) == sorted(ids):
            values = values[:, [sheet.names[1:].index(name) for name in ids]]
        return from_numbers(sheet.path, values, kind, ids)
    ids = sheet.names if width == len(rows) else None
    return from_numbers(sheet.path, numbers(list(range(width))), kind, ids)


def _from_edges(
    sheet: Sheet,
    rows: list[tuple[int, Row]],
    words: list[str],
    textual: list[int],
    pair: list[Any],
    reading: Reading,
) -> GraphFile:
    """Read a table with an edge in each row, whose two ends are in the columns `pair`."""
    label, kind = cache(cells.identifier), reading.graph_kind
    names, ends = _numbered(label(row[c]) for _, row in rows for c in pair)
    if "" in names and (ends == names.index("")).any(1).all():
        raise DmpjnetError(f"{sheet.path}: no edge has both its ends. Fill in the two columns.")
    timed, instants, used = time_columns(sheet, words, pair), None, list[int]()
    rest = [c for c in range(len(words)) if c not in (*pair, *textual)]
    # The user's word that the list holds lengths settles what its only numbers are.
    if timed and not (kind == "edge-distances" and [c for c in rest if c > pair[1]] == timed[:1]):
        instants, used = read_times(sheet, rows, timed, ends, timed[0] < pair[0], reading.dates)
    rest = [c for c in rest if c not in used]
    lengths = [c for c in rest if words[c].startswith(LENGTH_NAMES)]
    weights = [c for c in rest if words[c] in _WEIGHTS]
    unreadable = [c for c in textual if words[c] in ("cost", "distance", "length", "weight")]
    third = (weights or lengths or unreadable or [c for c in rest if c > pair[1]])[:1]
    values = sheet.plain_numbers([row[third[0]] for _, row in rows]) if third else None
    if third and values is None:
        values = np.concatenate([sheet.numbers(line, row, third) for line, row in rows])
    if kind is None and weights and values is not None and not _may_be_distances(ends, values):
        # LibCity's files call any value of an edge its weight, a road's length too.
        kind = None if "relid" in words and values.max() > LARGEST_WEIGHT else "edges"
    kind = kind or ("edge-distances" if lengths and not weights else None)
    note = _unused(sheet, [c for c in timed if c not in used + third])
    edges = replace(_edge_list(sheet.path, names, ends, values, kind), note=note)
    if instants is None:
        return edges
    from dmpjnet.formats.graphs.over_time import timed_edges

    return timed_edges(edges, instants)


def _unused(sheet: Sheet, columns: list[int]) -> str:
    names = [f"'{sheet.names[c]}'" if sheet.names else c + 1 for c in columns]
    return f", without its column {some(names)}" if names else ""


def _may_be_distances(ends: np.ndarray, values: np.ndarray) -> bool:
    """Whether "weights" are 0 from each node to itself and seldom elsewhere, as distances are."""
    own = ends[:, 0] == ends[:, 1]
    listed = own.any() and not own.all() and not values[own].any()
    return bool(listed and np.mean(values[~own] > 0) >= DENSE_SHARE)


def _centre(path: Path, line: int, cell: object) -> np.ndarray:
    """The latitude and longitude of a GeoJSON point, or the mean of a line's or a polygon's."""
    with suppress(ValueError, TypeError, RecursionError):
        points = np.array(json.loads(cells.text(cell)), float, ndmin=2)
        if points.shape[-1] in (2, 3):  # the third is the altitude
            return points.reshape(-1, points.shape[-1]).mean(0)[1::-1]
    raise DmpjnetError(
        f"{path}, line {line}: '{cells.text(cell)[:40]}' is no [longitude, latitude]. Correct it, "
        "or give a list of edges, such as a .rel file."
    )


def _has_header(sheet: Sheet) -> bool:
    first, *rest = sheet.sample
    width = len(first)
    if sheet.table.named:
        return True
    if not rest:
        return False
    numeric = [c for c in range(width) if sheet.is_numeric([row[c] for row in rest])]
    words, sources = list(map(cells.keyword, first)), _SOURCES - {"u", "i"}
    names_ends = words[0] in sources or (sources & set(words) and _TARGETS & set(words))
    # All the rest of a column, as one id may look like a date.
    over_dates = any(
        not looks_like_time(name) and all(looks_like_time(row[c]) for row in rest)
        for c, name in enumerate(first)
    )
    named = names_ends or over_dates or "coordinates" in words
    if named or any(sheet.number(first[c]) is None for c in numeric):
        return True
    labels = [cells.identifier(cell) for cell in first]
    # Numeric ids above a square matrix: they make one row too many, or repeat down the side.
    beside = [cells.identifier(row[0]) for row in rest]
    if not labels[0] and set(beside) <= set(labels):
        return True
    return width > 3 and len(set(labels)) == width and sum(1 for _ in sheet.body()) == width + 1
