"""Columns that number the rows, headers that start with "#", and LibCity's files."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist

from dmpjnet import DmpjnetError, SeriesDataModule, graphs
from dmpjnet.datamodules import sources
from dmpjnet.formats.containers.arrays import changes_of
from dmpjnet.formats.graphs.graph_file import open_graph
from dmpjnet.formats.series.in_memory import wrap
from dmpjnet.formats.series.opening import open_signal
from dmpjnet.formats.series.sensors import Sensors
from dmpjnet.settings import DataSettings, Reading
from tests.samples import sensor_series

STEPS, IDS = 60, [str(7000 + 13 * node) for node in range(14)]
VALUES = sensor_series(STEPS, len(IDS)).round(2)
TIMES = pd.date_range("2025-01-30", periods=STEPS, freq="h", name="time")
WIDE = pd.DataFrame(VALUES, TIMES, IDS).reset_index()
LONG = WIDE.melt("time", var_name="entity_id", value_name="speed")
LAYOUTS = {
    "wide": WIDE,
    "wide, no time": WIDE[IDS],
    "wide, newest first": WIDE[::-1],
    "long": LONG,
    "long by time": LONG.sort_values("time", kind="stable"),
    "long, no time": LONG[["entity_id", "speed"]],
}


def read(frame, **saving):
    frame.to_csv("x.csv", index=False, **saving)
    return open_signal(Path("x.csv"), Reading())


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    ("name", "place", "first"), [("#", 0, 1), ("dyna_id", 0, 0), ("Zeile", 1, 1), ("n2", None, 0)]
)
def test_a_row_counter_is_no_sensor(layout, name, place, first):
    frame = LAYOUTS[layout].copy()
    frame.insert(frame.shape[1] if place is None else place, name, first + np.arange(len(frame)))
    for signal in (read(frame), wrap(frame, "the frame", Reading()).signal):
        assert signal.ids == IDS
        np.testing.assert_array_equal(signal.values(), VALUES)


COUNTED = LONG.assign(k=np.arange(len(LONG)))


@pytest.mark.parametrize(
    "frame",
    [
        COUNTED.sample(frac=1, random_state=0),
        COUNTED.assign(k=COUNTED.k + 5000),
        COUNTED.assign(k=COUNTED.k % STEPS).sort_values("time", kind="stable"),
        LONG.assign(dyna_id=900 + 3 * COUNTED.k),
    ],
    ids=["shuffled", "cut from a longer file", "for each station", "thinned"],
)
def test_nor_is_it_once_the_rows_were_sorted_or_picked(frame):
    np.testing.assert_array_equal(read(frame).values(), VALUES)


def test_a_counter_needs_no_header():
    signal = read(WIDE.assign(k=range(STEPS)), header=False)
    np.testing.assert_array_equal(signal.values(), VALUES)


@pytest.mark.parametrize(
    "meter",
    [2.5 * np.arange(STEPS), 5230 + np.arange(STEPS), np.cumsum(np.arange(STEPS) ** 2 % 3 + 1)],
    ids=["even", "of hours", "of pulses"],
)
def test_a_meter_stays_a_sensor(meter):
    wide = SeriesDataModule(WIDE.assign(energy=meter), graphs.grid(len(IDS) + 1))
    long = SeriesDataModule(LONG.assign(energy=np.tile(meter, len(IDS))), graphs.grid(len(IDS)))
    assert wide.ids == [*IDS, "energy"] and long.channels == ["speed", "energy"]


def test_stations_that_are_numbered_in_turn_are_no_counter():
    frame = LAYOUTS["long by time"].assign(entity_id=np.tile(range(len(IDS)), STEPS))
    np.testing.assert_array_equal(read(frame.rename(columns={"entity_id": "k"})).values(), VALUES)


def test_a_stored_model_keeps_a_counter_that_it_has_as_a_channel():
    COUNTED.to_csv("x.csv", index=False)
    np.save("g.npy", path := graphs.grid(len(IDS)))
    settings = DataSettings(data="x.csv", graph="g.npy")
    for channels in (None, ["speed", "k"]):
        assert (
            sources.source_for(settings, Sensors(csr_array(path), IDS, channels), None).channels
            == channels
        )


ROWS = "".join(f"{k + 1},{a},{b}\n" for k, (a, b) in enumerate(VALUES[:, :2]))


@pytest.mark.parametrize(
    ("text", "ids"),
    [
        ("#,temp,p\n" + ROWS, ["temp", "p"]),
        ('"Plot Title: A"\n"#","temp","p"\n' + ROWS, ["temp", "p"]),
        ("# a remark\n#\n#,temp,p\n,C,hPa\n" + ROWS, ["temp", "p"]),
        (("#,temp,p\n" + ROWS).replace(",", " "), ["temp", "p"]),
        ("#,701,702\n" + ROWS, ["701", "702"]),
        ("#,saved,today\nk,temp,p\n" + ROWS, ["temp", "p"]),
        ("k,temp,p\n#,saved,today\n" + ROWS, ["temp", "p"]),
        ("#,1.5,2.5\n" + ROWS, None),
    ],
    ids=["plain", "quoted", "units", "spaces", "numbers", "above", "below", "struck out"],
)
def test_a_header_may_begin_with_a_hash_and_a_comment_still_does(text, ids):
    Path("x.csv").write_text(text)
    signal = open_signal(Path("x.csv"), Reading())
    assert signal.ids == ids
    np.testing.assert_array_equal(signal.values(), VALUES[:, :2])
    signal.write(Path("y.csv"), (changes_of(x == x, x + 1) for x in signal.chunks()))
    top = len(text) - len(ROWS)
    assert Path("y.csv").read_text()[: top + 2] == text[: top + 2]
    np.testing.assert_allclose(open_signal(Path("y.csv"), Reading()).values(), VALUES[:, :2] + 1)


POINTS = np.random.default_rng(0).uniform((-118.5, 60), (-117, 60.5), (len(IDS), 2))
LENGTHS = 1000 * cdist(POINTS, POINTS)


def write_atomic(name, frame):
    """Save a table as LibCity does, with an id and a type before its own columns."""
    frame.insert(0, "type", {"dyna": "state", "rel": "geo", "geo": "Point"}[name])
    frame.to_csv(f"x.{name}", index_label=f"{name}_id")
    return Path(f"x.{name}")


def relations(pairs, **values):
    ends = np.array(IDS)[pairs]
    frame = pd.DataFrame({"origin_id": ends[:, 0], "destination_id": ends[:, 1]} | values)
    return write_atomic("rel", frame)


def test_libcitys_measures_are_the_channels_of_its_places():
    dyna = write_atomic("dyna", LONG.assign(flow=LONG.speed**2))
    geo = write_atomic("geo", pd.DataFrame({"coordinates": map(str, POINTS.tolist())}, IDS)[::-1])
    data = SeriesDataModule(dyna, geo)
    assert (data.ids, data.channels) == (IDS, ["speed", "flow"])
    wanted = graphs.from_coordinates(POINTS[:, ::-1], geographic=True)
    np.testing.assert_array_equal(data.adjacency, wanted)


@pytest.mark.parametrize("nodes", [8, len(IDS)])
def test_the_distances_of_all_pairs_give_the_nearest(nodes):
    lengths = LENGTHS[:nodes, :nodes]
    rel = relations(np.argwhere(lengths >= 0), cost=lengths.ravel())
    weights = open_graph(rel, Reading()).weights(nodes, IDS[:nodes])[0].toarray()
    np.testing.assert_array_equal(weights, graphs.from_distances(lengths))


def test_libcitys_weights_are_weights_unless_they_look_like_distances():
    pairs, weights = np.argwhere(LENGTHS >= 0), np.where(LENGTHS < 500, 3.0, 0)
    graph = open_graph(relations(pairs, link_weight=weights.ravel()), Reading())
    np.testing.assert_array_equal(
        graph.weights(len(IDS), IDS)[0].toarray(), graphs.from_adjacency(weights)
    )
    with pytest.raises(DmpjnetError, match="--graph-kind edge-distances"):
        open_graph(relations(pairs, weight=LENGTHS.ravel()), Reading())


def test_the_lengths_of_some_roads_are_not_taken_for_weights_or_passed_over():
    pairs = np.argwhere((LENGTHS > 0) & (LENGTHS < 500))
    lengths = LENGTHS[tuple(pairs.T)]
    with pytest.raises(DmpjnetError, match="--graph-kind edge-distances"):
        open_graph(relations(pairs, weight=lengths), Reading())
    with pytest.raises(DmpjnetError, match="line 2"):
        open_graph(relations(pairs, cost=[f"{x:.1f} m" for x in lengths]), Reading())


def test_a_place_without_coordinates_is_refused():
    geo = write_atomic("geo", pd.DataFrame({"coordinates": "[]"}, IDS))
    with pytest.raises(DmpjnetError, match=r"x\.geo, line 2.*\.rel"):
        open_graph(geo, Reading())
