"""The result tables: each is a few `dmpjnet` commands, merged into one CSV."""

import shlex
from pathlib import Path

import numpy as np

from benchmarks.common import SENSOR_SETS, WORK, add_models, jobs_parser, read, save
from dmpjnet.commands.main import main as dmpjnet
from dmpjnet.models.registry import FOR_GAPS, GNNS, PAPER_TRANSFORMS, list_models
from dmpjnet.restoring.registration import UNIVERSAL

_COMPLETE_GRAPH = WORK / "complete-228.npy"
_NOISE = {"pemsd7m": "40,50,60", "pems08": "200,240,280", "sst": "15,20,25"}
_TRANSFORMS = ",".join(PAPER_TRANSFORMS)
_TRAINED = ",".join(name for name in list_models() if name not in (UNIVERSAL, *FOR_GAPS))

#: For each table, its commands by the folder they run in. Tables share runs through folders.
TABLES = {
    "paper_models": {
        f"paper-{data}": f"compare --data {data} --protocol paper --models paper "
        f"--sigma {_NOISE[data]}"
        for data in SENSOR_SETS
    },
    "stand_in": {
        "paper-aqi36": "compare --data aqi36 --protocol paper --models paper --sigma 50,80,100"
    },
    "paper_shifts": {
        f"paper-{data}": f"compare --data {data} --protocol paper --models {_TRANSFORMS} --gso all "
        f"--sigma {_NOISE[data].split(',')[0]}"
        for data in SENSOR_SETS
    },
    "paper_regular": {
        "paper-regular": f"compare --data pemsd7m --protocol paper --models {_TRANSFORMS} "
        f"--gso adj --graph {shlex.quote(str(_COMPLETE_GRAPH))}"
    },
    "paper_oracle": {
        f"oracle-{data}": f"oracle --data {data} --gso all --overwrite" for data in SENSOR_SETS
    },
    "default": {
        f"default-{data}": f"compare --data {data} --steps 1500 --seeds 3 --models {_TRAINED}"
        for data in SENSOR_SETS
    },
    "weather": {"default-weather": f"compare --data weather --models {_TRAINED}"},
    "steadiness": {
        "default-weather": f"compare --data weather --models {','.join(GNNS)} --seeds 6"
    },
    "directed": {
        f"directed-{name}": "compare --data pems08 --steps 1500 --seeds 3 --models dmpjfrft-i-i "
        f"--gso lap,magnetic {flags}"
        for name, flags in (("denoise", ""), ("impute", "--hide point:0.25"))
    },
    "video_oracle": {"oracle-reds": "oracle --data reds --task deblur --size 128 --overwrite"},
}


def _beside_the_paper(rows: list[dict[str, str]], experiment: str) -> list[dict[str, str]]:
    def key(row: dict[str, str]) -> tuple[str, float, str, str]:
        return row["data"], float(row["sigma"]), row["gso"], row["model"]

    figures = read(Path(__file__).with_name("paper_figures.csv"))
    printed = {key(row): row["paper_snr"] for row in figures if row["experiment"] == experiment}
    return [row | {"paper_snr": printed[key(row)]} for row in rows]


def main() -> None:
    parser = jobs_parser(__doc__)
    parser.add_argument("table", choices=TABLES)
    add_models(parser)
    arguments = parser.parse_args()
    WORK.mkdir(parents=True, exist_ok=True)
    np.save(_COMPLETE_GRAPH, 1 - np.eye(228))
    rows = []
    for folder, command in TABLES[arguments.table].items():
        print(f"dmpjnet {command}", flush=True)
        jobs = ["--jobs", str(arguments.jobs)] if command.startswith("compare") else []
        models = ["--models", ",".join(arguments.models)] if arguments.models else []
        if dmpjnet([*shlex.split(command), *jobs, *models, "--out", str(WORK / folder)]):
            raise SystemExit(1)
        rows += read(WORK / folder / "results.csv")
    if arguments.table.startswith("paper"):
        rows = _beside_the_paper(rows, "oracle" if "oracle" in arguments.table else "network")
    save(
        arguments.table,
        [{k: _number(v) for k, v in row.items() if not k.startswith("val_")} for row in rows],
        arguments.models,
    )


def _number(cell: str) -> float | str:
    try:
        return float(cell) if "." in cell else cell
    except ValueError:
        return cell


if __name__ == "__main__":
    main()
