"""A run's folder: where it is, who may write to it, and what may be replaced. No torch here."""

import json
import os
import shutil
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from itertools import count, takewhile
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from dmpjnet.config import write_config
from dmpjnet.errors import DmpjnetError, first_line
from dmpjnet.settings import Settings
from dmpjnet.storage import atomic
from dmpjnet.training import identity, slurm
from dmpjnet.training.identity import Identity
from dmpjnet.training.signals import Stopped, requests

PLOTS = ("learning_curve.png", "traces.png", "forecast.png", "frames.png", "filter.png")
#: What testing writes. The frames of a video are kept as numbers too, for `compare` to draw.
METRICS, PREDICTIONS, FRAMES = "metrics.json", "predictions.npz", "frames.npz"
SCORING = (METRICS, PREDICTIONS, FRAMES, *PLOTS)
LAST, ERROR_LOG, LOCK = "last.ckpt", "error.log", ".lock"
RESULTS = ("config.yaml", identity.FILE, "best.ckpt", LAST, "metrics.csv", *SCORING)
#: What `compare` writes.
TABLES = ("results.csv", "results.md", "results.tex", "results.png", "frames.png")
#: The subfolder in which a run works until it has succeeded, if it is to replace another.
DRAFT = ".unfinished"
#: Under SLURM, a Trainer loads such a file in its root folder unasked, even to test.
AUTOMATIC_CHECKPOINTS = "hpc_ckpt_*"
#: What may change when a run is resumed.
_LENGTH = ("epochs", "patience", "trainer")


def is_first_process() -> bool:
    """Whether this is rank 0, as torchrun, SLURM or Lightning's launcher number them."""
    ranks = ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID")
    return all(os.environ.get(name, "0") == "0" for name in ranks)


def output_folder(
    out: str | None, name: str, latest: bool = False, ours: Callable[[Path], bool] | None = None
) -> Path:
    """`out` if given. Else runs/NAME, numbered: one that is `ours`, the `latest`, or a new one."""
    if out:
        return Path(out).expanduser()

    def numbered(number: int) -> Path:
        return Path("runs", name if number == 1 else f"{name}-{number}")

    taken = list(takewhile(Path.exists, map(numbered, count(1))))
    if ours and (found := next(filter(ours, taken), None)):
        return found
    return taken[-1] if latest and taken else numbered(len(taken) + 1)


def run_path(settings: Settings) -> Path:
    """The folder that a run with these settings uses."""
    model = Path(settings.init).name if settings.init else settings.model.replace(":", "-")
    name, latest = f"{model}-{Path(settings.data).stem}", settings.resume or settings.overwrite
    return output_folder(settings.out, name, latest, lambda path: is_requeued(path, settings))


def newest(folder: Path) -> Path:
    """Where the run lies that was last begun in `folder`."""
    return folder / DRAFT if (folder / DRAFT).is_dir() else folder


def is_requeued(folder: Path, settings: Settings | None = None) -> bool:
    """Whether this job began the folder's run, with any given settings, before it was requeued."""
    stored = slurm.job() and Identity.read(newest(folder))
    if not (stored and slurm.is_restart_of(stored.job)):
        return False
    return not (settings and stored.other_settings(settings))


def finished_metrics(folder: Path) -> dict[str, Any] | None:
    """The scores of the run that finished in `folder`. Those that `evaluate` wrote do not count."""
    if not (path := folder / METRICS).is_file():
        return None
    try:
        metrics: dict[str, Any] = json.loads(path.read_text(encoding="utf-8"))
        return metrics if "train_seconds" in metrics["run"] else None
    except (ValueError, LookupError, TypeError) as error:
        raise DmpjnetError(
            f"{path} cannot be read ({first_line(error)}). Delete it, and resume the run."
        ) from error


def supersede(folder: Path) -> None:
    """Have the next run in `folder` start anew. What is there stays until that has succeeded."""
    shutil.rmtree(folder / DRAFT, ignore_errors=True)
    (folder / DRAFT).mkdir()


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


def refuse_difference(folder: Path, difference: str | None) -> None:
    """Refuse to reuse the run in `folder`, if it has a `difference` from the one asked for."""
    if difference:
        raise DmpjnetError(
            f"The run in {newest(folder)} {difference}. Go on with it as it was, choose another "
            "--out, or start anew with --overwrite."
        )


class RunFolder(AbstractContextManager["RunFolder"]):
    """Guards a run's folder. Only rank 0 writes, and a finished run stays until `finish`.

    Attributes:
        work: Where the run writes: `path`, or its `DRAFT`.
        stored: The run that this one continues, if any.
        checkpoint: The last.ckpt that it continues from, if that run got as far.
    """

    def __init__(self, settings: Settings) -> None:
        self.settings, self.is_writer = settings, is_first_process()
        self._made: list[Path] = []
        self._identity: Identity | None = None
        self.path = self._claim()
        self._lock = FileLock(self.path / LOCK, timeout=0)
        resumes = settings.resume or is_requeued(self.path, settings)
        self._may_replace = resumes or settings.overwrite
        refuse_to_replace(
            self.path, () if self._may_replace else RESULTS, "--resume or --overwrite"
        )
        latest = newest(self.path)
        has_weights = resumes and any((latest / name).is_file() for name in (LAST, "best.ckpt"))
        self.stored = Identity.find(latest) if has_weights else None
        self.checkpoint = latest / LAST if resumes and (latest / LAST).is_file() else None
        kept = SCORING if self.checkpoint else RESULTS[2:]
        aside = latest != self.path or any((self.path / name).exists() for name in kept)
        self.work = self.path / DRAFT if aside else self.path

    def __enter__(self) -> "RunFolder":
        try:
            if self.is_writer:
                self._lock.acquire()
        except Timeout:
            raise DmpjnetError(f"Another run is using {self.path}. Choose another --out.") from None
        return self

    def __exit__(self, _: object, error: BaseException | None, *rest: object) -> None:
        if isinstance(error, Stopped):
            self._note_stop(error)
        elif self._identity and self.work != self.path and isinstance(error, DmpjnetError):
            shutil.rmtree(self.work)  # it would fail in the same way again
        self._lock.release()
        if self._made and not self._identity:
            (self.path / LOCK).unlink(missing_ok=True)
            with suppress(OSError):  # another run has put something there
                for folder in self._made:
                    folder.rmdir()

    def check(self, settings: Settings, data: dict[str, Any] | None = None) -> None:
        """Refuse to continue a run with other settings or other data than it began with."""
        if self.stored:
            refuse_difference(self.path, self.stored.other_settings(settings, _LENGTH))
            refuse_difference(self.path, self.stored.other_data(data) if data else None)

    def remove_automatic_checkpoints(self) -> None:
        """Remove those that an earlier run has left. Its last.ckpt serves in their place."""
        for path in self.path.glob(AUTOMATIC_CHECKPOINTS) if self._may_replace else ():
            path.unlink(missing_ok=True)

    def begin(self, run: Settings, identity: Identity) -> None:
        """Record a run, once. All its processes must have looked at the folder by then."""
        if self._identity:
            return
        if self.work != self.path and self.checkpoint != self.work / LAST:
            with atomic(self.work) as draft:
                draft.mkdir()
                if self.checkpoint:
                    shutil.copyfile(self.checkpoint, draft / LAST)
                shutil.rmtree(self.work, ignore_errors=True)
        self._identity = replace(identity, job=slurm.job())
        self._identity.write(self.work)
        write_config(self.work / "config.yaml", run)

    def finish(self) -> None:
        """Put the run in the place of the earlier one. metrics.json marks it as whole."""
        (self.path / ERROR_LOG).unlink(missing_ok=True)
        if self.work == self.path:
            return
        requests.deferred = True
        (self.path / METRICS).unlink(missing_ok=True)
        for name in sorted(RESULTS, key=lambda name: name == METRICS):
            if (self.work / name).exists():
                (self.work / name).replace(self.path / name)
            else:
                (self.path / name).unlink(missing_ok=True)
        shutil.rmtree(self.work)
        self.work, requests.deferred = self.path, False

    def _claim(self) -> Path:
        """Make the folder. Of jobs that start together and pick one new name, only one gets it."""
        while True:
            path = run_path(self.settings)
            refuse_to_replace(path, ())
            shared = self.settings.out or self.settings.resume or self.settings.overwrite
            if not self.is_writer or is_requeued(path, self.settings):
                return path
            self._made = list(takewhile(lambda folder: not folder.exists(), (path, *path.parents)))
            with suppress(FileExistsError):
                path.mkdir(parents=True, exist_ok=bool(shared))
                return path

    def _note_stop(self, stop: Stopped) -> None:
        begun = self._identity
        if begun and begun.job and stop.number == requests.requeue_signal:
            replace(begun, job=begun.job | {"stopped": True}).write(self.work)
        if self.checkpoint or (begun and (self.work / LAST).is_file()):
            stop.advice = f"The run is saved in {self.path}, and --resume carries it on."
        else:
            stop.advice = "It had not begun to train, so nothing is saved."
