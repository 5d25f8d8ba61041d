"""How many readings of real, published data are taken for faults, and for suspects."""

import numpy as np
import pandas as pd

import dmpjnet
from benchmarks.common import SENSOR_SETS, save
from dmpjnet import Flag
from dmpjnet.datamodules.catalogue import locate_data
from dmpjnet.datamodules.sources import load_source
from dmpjnet.settings import DataSettings

CORPUS = ("irish_wind", "german_pm10", "hangzhou_metro", "montevideo_bus", "europe_weather")
COUNTED = {
    "dropouts": Flag.DROPOUT,
    "spikes": Flag.SPIKE,
    "stuck": Flag.STUCK,
    "offsets": Flag.OFFSET,
    "suspects": Flag.SUSPECT,
}


def main() -> None:
    frames = {n: pd.DataFrame(load_source(DataSettings(data=n)).values) for n in SENSOR_SETS}
    for name in CORPUS:
        stored = np.load(locate_data(f"corpus/{name}.npz", None))
        frames[name] = pd.DataFrame(stored["data"], columns=stored.get("ids"))
    rows = []
    for name, frame in frames.items():
        result = dmpjnet.clean(frame, only=None if name == "europe_weather" else "faults")
        counts = {key: int((result.flags & bit != 0).sum().sum()) for key, bit in COUNTED.items()}
        rows.append({"data": name, "readings": int(frame.notna().sum().sum())} | counts)
        before, after = (x.filter(like="precipitation").sum() for x in (frame, result.data))
        if len(before):
            rows[-1]["largest_change_of_rain_total"] = float((after / before - 1).abs().max())
    save("screening", rows)


if __name__ == "__main__":
    main()
