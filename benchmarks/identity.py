"""What a run's identity costs: hashing its data, and writing, reading and checking run.json.

It is set against a default run on the same data, without the seconds that Python takes to start.
"""

import tempfile
from pathlib import Path
from statistics import median

from benchmarks.common import race, save, timed
from dmpjnet.datamodules.loading import load_data
from dmpjnet.datamodules.sources import load_source
from dmpjnet.settings import Settings
from dmpjnet.training.identity import Identity
from dmpjnet.training.run import train


def measure(data: str, folder: Path) -> dict[str, object]:
    settings = Settings(data=data, out=str(folder))
    _, seconds = timed(lambda: train(settings, quiet=True))
    source, record = load_source(settings), load_data(settings).describe()

    def check() -> None:
        source.digests(len(source.values))
        Identity.of(settings, settings, record).write(folder)
        stored = Identity.read(folder)
        assert not (stored.other_settings(settings) or stored.other_data(record))

    cost = median(race(10, check=check)["check"])
    return {"data": data, "run_seconds": seconds, "seconds": cost, "share": cost / seconds}


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        save("identity", [measure(data, Path(folder, data)) for data in ("weather", "pemsd7m")])


if __name__ == "__main__":
    main()
