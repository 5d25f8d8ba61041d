"""A run's folder: where it is, who may write to it, and what may be replaced. No torch here."""

import os
from collections.abc import Iterable
from contextlib import AbstractContextManager
from dataclasses import asdict
from itertools import count
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from dmpjnet.config import read_config, write_config
from dmpjnet.errors import DmpjnetError
from dmpjnet.settings import CIRCUMSTANCES, Settings, flag

PLOTS = ("learning_curve.png", "traces.png", "frames.png", "filter.png")
#: What testing writes. The frames of a video are kept as numbers too, for `compare` to draw.
PREDICTIONS, FRAMES = "predictions.npz", "frames.npz"
SCORING = ("metrics.json", PREDICTIONS, FRAMES, *PLOTS)
RESULTS = ("config.yaml", "best.ckpt", "last.ckpt", "metrics.csv", *SCORING)
_SHARED_WITH_RANKS = "DMPJNET_RUN_FOLDER"


def is_first_process() -> bool:
    """Whether this is rank 0, as torchrun, SLURM or Lightning's launcher number them."""
    ranks = ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID")
    return all(os.environ.get(name, "0") == "0" for name in ranks)


def output_folder(out: str | None, name: str, latest: bool = False) -> Path:
    """`out` if given. Else runs/NAME, numbered so that it is new, or the `latest` such folder."""
    if out:
        return Path(out).expanduser()
    previous = Path("runs", name)
    for number in count(1):
        path = Path("runs", name if number == 1 else f"{name}-{number}")
        if not path.exists():
            break
        previous = path
    return previous if latest else path


def run_path(settings: Settings) -> Path:
    """The folder that a run with these settings uses."""
    if not (settings.out or is_first_process()) and _SHARED_WITH_RANKS in os.environ:
        return Path(os.environ[_SHARED_WITH_RANKS])
    model = Path(settings.init).name if settings.init else settings.model
    latest = settings.resume or settings.overwrite
    return output_folder(settings.out, f"{model}-{Path(settings.data).stem}", latest)


def untrained_note(run: Settings) -> str:
    """Say that a run's best weights are those that it began with."""
    start = f"those of {run.init}" if run.init else "the untrained ones"
    return (
        f"no epoch validated better than the start, so the best weights are {start}. Try a lower "
        "--lr, or more --epochs."
    )


def refuse_to_replace(folder: Path, names: Iterable[str], ways_out: str = "--overwrite") -> None:
    """Raise if `folder` has any of the files `names`. `ways_out` are the flags to suggest."""
    if folder.exists() and not folder.is_dir():
        raise DmpjnetError(f"{folder} is a file. Give --out a folder.")
    for name in names:
        if (folder / name).exists():
            raise DmpjnetError(
                f"{folder / name} exists already. Choose another --out, or add {ways_out}."
            )


def check_same(path: Path, stored: dict[str, Any], wanted: dict[str, Any], *ignored: str) -> None:
    """Refuse to continue a stored run if any setting but the `ignored` ones has changed."""
    for name, value in wanted.items():
        if name not in CIRCUMSTANCES + ignored and stored.get(name, value) != value:
            raise DmpjnetError(
                f"The run in {path} has {flag(name)} {stored[name]}, not {value}. Resume it as it "
                "was, or choose another --out."
            )


class RunFolder(AbstractContextManager["RunFolder"]):
    """Guards a run's folder. Nothing in it changes until `begin`, and only rank 0 writes."""

    def __init__(self, settings: Settings) -> None:
        self.path, self.resume = run_path(settings), settings.resume
        self.is_writer = is_first_process()
        os.environ[_SHARED_WITH_RANKS] = str(self.path)
        self._lock = FileLock(self.path / ".lock", timeout=0)
        if self.is_writer:
            replaceable = settings.resume or settings.overwrite
            refuse_to_replace(self.path, () if replaceable else RESULTS, "--resume or --overwrite")

    def __exit__(self, *_: object) -> None:
        self._lock.release()

    def checkpoint_to_resume(self) -> Path | None:
        """last.ckpt, if this run resumes and got as far as writing one."""
        last = self.path / "last.ckpt"
        return last if self.resume and last.is_file() else None

    def check_unchanged(self, settings: Settings) -> None:
        """Refuse to resume under settings that the run did not start with."""
        if self.checkpoint_to_resume() and (self.path / "config.yaml").is_file():
            stored = read_config(self.path / "config.yaml")
            # The network may have gained options since the run began.
            stored["options"] = settings.options | stored.get("options", {})
            check_same(self.path, stored, asdict(settings), "epochs")

    def begin(self, settings: Settings) -> None:
        """Claim the folder, clear what this run supersedes, and record its settings."""
        if not self.is_writer:
            return
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            self._lock.acquire()
        except Timeout:
            raise DmpjnetError(f"Another run is using {self.path}. Choose another --out.") from None
        for name in ("metrics.json",) if self.resume else RESULTS:
            (self.path / name).unlink(missing_ok=True)
        write_config(self.path / "config.yaml", settings)
