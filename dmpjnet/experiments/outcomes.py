"""Finished runs, read from their folders and checked to belong in one table."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from dmpjnet.config import read_config
from dmpjnet.errors import DmpjnetError
from dmpjnet.models.registry import is_registered, recipe_for
from dmpjnet.reports.tables import Row
from dmpjnet.settings import REPEATING, Settings
from dmpjnet.training import identity
from dmpjnet.training.folder import DRAFT, FRAMES, METRICS, finished_metrics
from dmpjnet.training.identity import Identity

#: The settings that decide, with the data, the seed and --sigma, what a model is tested on.
_OF_THE_TEST = (
    *("task", "protocol", "interference", "blur", "faults", "degrade", "hide"),
    *("size", "test_frames", "whole_test", "trainer.limit_test_batches"),
)
#: The columns that tuning and the table of video checkpoints add to a row.
_ADDED = ("setting", "chosen", "tried", "clip", "frames", "blur", "noise", "seen", "note")
_ROUNDING = 1e-4  # the most that two processors differ by, on the MSE of one degraded input


class Picture(NamedTuple):
    """For each model, one test frame of a video: "clean", "degraded" and "restored"."""

    examples: dict[str, dict[str, np.ndarray]]
    caption: str = "One test frame, with the PSNR of this frame"


@dataclass(frozen=True)
class Outcome:
    """A run with what its metrics.json holds, or with the error that ended it."""

    folder: Path
    run: Settings
    identity: Identity
    metrics: dict[str, Any] = field(default_factory=dict)
    error: str = ""

    @classmethod
    def read(cls, folder: Path) -> Self:
        """The run that a folder holds."""
        run = Settings.pick(read_config(folder / "config.yaml"))
        stored, metrics = Identity.find(folder), finished_metrics(folder)
        if stored and (folder / DRAFT).is_dir():
            return cls(folder, run, stored, error=f"the run in {DRAFT} is still to replace it")
        if stored and metrics:
            return cls(folder, run, stored, metrics)
        unknown = "it has no run.json or checkpoint to tell its data by"
        error = f"its {METRICS} is not from training" if (folder / METRICS).exists() else ""
        error = unknown if metrics else error or "it has not finished"
        return cls(folder, run, stored or cls.failed(run, error).identity, error=error)

    @classmethod
    def failed(cls, run: Settings, error: str) -> Self:
        """A run of which only the settings are known."""
        known = Identity(identity.flattened(run), identity.given(run), {})
        return cls(Path(str(run.out)), run, known, error=error)

    def row(self) -> Row:
        """Its line of results.csv."""
        return make_row(self.run.model, self.run, self.metrics, self.error)


def make_row(model: str, run: Settings, metrics: dict[str, Any], error: str = "") -> Row:
    """One line of results.csv."""
    row: Row = {"model": model, "data": Path(run.data).name, "task": run.task}
    row |= {"protocol": run.protocol, "sigma": run.sigma}
    known = is_registered(run.model)  # a job's own model need not be registered to merge it
    row |= {"gso": run.gso if not known or recipe_for(run.model).uses_gso else ""}
    row |= {"seed": run.seed} | ({"interference": run.interference} if run.interference else {})
    row |= {key: ",".join(kinds) for key in ("faults", "degrade") if (kinds := getattr(run, key))}
    row |= {"hide": run.hide} if run.hide else {}
    facts = metrics.get("run", {}) | {"error": error}
    taken = {*row, *facts, *_ADDED}  # a user's metric may have any label
    for part, prefix in (("test", ""), ("input", "input_"), ("val", "val_")):
        for name, value in metrics.get(part, {}).items():
            row[prefix + name + "_score" * (name in taken)] = value
    return row | facts


def gather(paths: Iterable[Path]) -> list[Outcome]:
    """The runs in these folders, each of which is a run's or a comparison's. Files are skipped."""
    found: dict[Path, Path] = {}
    for path in paths:
        configs = [*path.glob("config.yaml"), *sorted(path.glob("runs/*/config.yaml"))]
        if not (configs or path.is_file()):
            cause = "holds no run" if path.exists() else "does not exist"
            raise DmpjnetError(f"{path} {cause}. Give --runs the --out folders of your jobs.")
        found |= {config.parent.resolve(): config.parent for config in configs}
    if not found:
        raise DmpjnetError("--runs takes the --out folders of your jobs, not their files.")
    return [Outcome.read(folder) for folder in found.values()]


def check_comparable(outcomes: Sequence[Outcome], sigmas: Sequence[float]) -> None:
    """Refuse runs that were not given the same test. Noise levels may be any of `sigmas`."""
    scored = [x for x in outcomes if not x.error]
    alike: dict[object, Outcome] = {}
    for one in scored:
        if sigmas and one.run.sigma not in sigmas:
            raise DmpjnetError(
                f"The run in {one.folder} has --sigma {one.run.sigma}, which --sigma does not "
                "list. List it, or leave the run out."
            )
        first, twin = scored[0], alike.setdefault((one.run.sigma, one.run.seed), one)
        _refuse(one, first, _other_data(one, first) or _other_settings(one, first, _OF_THE_TEST))
        _refuse(one, first, _other_split(one, first))
        level = alike.setdefault(one.run.sigma, one)
        _refuse(one, level, _other_settings(one, level, ["channel_sigmas"]))
        if not sigmas and one.run.sigma != first.run.sigma:
            difference = identity.difference("sigma", one.run.sigma, first.run.sigma)
            _refuse(one, first, difference, ", or list the levels in --sigma to rank each apart")
        _refuse(one, twin, _other_test(one, twin))


def picture_of(outcomes: Sequence[Outcome]) -> Picture:
    """The frames of the runs that share the first one's seed and noise, if they are on video."""
    found: dict[str, dict[str, np.ndarray]] = {}
    for each in outcomes:
        run, first, path = each.run, outcomes[0].run, each.folder / FRAMES
        if (run.seed, run.sigma) == (first.seed, first.sigma) and path.is_file():
            with np.load(path) as arrays:
                found.setdefault(run.model, dict(arrays))
    return Picture(found)


def _refuse(one: Outcome, other: Outcome, difference: str | None, way_out: str = "") -> None:
    if difference:
        raise DmpjnetError(
            f"The runs in {one.folder} and {other.folder} cannot share a table: the first "
            f"{difference}. Leave one out{way_out}."
        )


def _other_data(one: Outcome, other: Outcome) -> str | None:
    both_read = one.identity.reads_graph and other.identity.reads_graph
    ignored = ["stills"] if both_read else ["stills", "graph"]  # stills serve only to train
    return one.identity.other_contents(other.identity.data, ignored)


def _other_split(one: Outcome, other: Outcome) -> str | None:
    """How the splits of two runs differ, if it is by more than the paper's protocol draws anew."""
    drawn = one.run.protocol == "paper"
    if not drawn and one.identity.data["split"] != other.identity.data["split"]:
        return "has another split"
    in_windows = one.run.protocol != "default" or one.run.interference in REPEATING
    return _other_settings(one, other, ["window"] * in_windows + ["fractions"] * drawn)


def _other_settings(one: Outcome, other: Outcome, names: Sequence[str]) -> str | None:
    for name in names:
        values = [x.identity.settings.get(name) or None for x in (one, other)]
        if values[0] != values[1] and not all(identity.names_a_file(name, x) for x in values):
            return identity.difference(name, *values)
    return None


def _other_test(one: Outcome, twin: Outcome) -> str | None:
    """How the tests of two runs with one seed and one noise level differ."""
    if one.identity.data["split"] != twin.identity.data["split"]:
        return "has another split"
    first, second = (x.metrics["input"]["mse"] or 0 for x in (one, twin))
    if not math.isclose(first, second, rel_tol=_ROUNDING):
        return f"was given other noise, with an MSE of {first:.5g} against {second:.5g}"
    return None
