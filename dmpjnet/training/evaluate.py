"""Score a stored model again."""

from contextlib import suppress
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

from dmpjnet import parts
from dmpjnet.datamodules.base import Record, RestorationData
from dmpjnet.datamodules.catalogue import dataset_named, locate_data
from dmpjnet.datamodules.loading import load_data, module_for
from dmpjnet.datamodules.problem import IN_MEMORY
from dmpjnet.datamodules.tasks import Impute, task_for
from dmpjnet.datamodules.video import VideoDataModule
from dmpjnet.errors import DmpjnetError
from dmpjnet.formats.video.trees import read_tree
from dmpjnet.models import forecasting
from dmpjnet.models.loading import load_pretrained
from dmpjnet.models.restorer import Restorer
from dmpjnet.models.series import SeriesRestorer
from dmpjnet.protocols import PROTOCOLS
from dmpjnet.reports.console import make_console
from dmpjnet.settings import BENCHMARKS, REPEATING, Settings, listed
from dmpjnet.training import engine, results
from dmpjnet.training.folder import is_first_process

SEEN_TEST = "{} was trained or validated on some of these test steps, so its scores are too good"


def is_same_data(then: Record, now: Record) -> bool:
    """Whether two records are of the same data. The graph and the stills are not scored on."""
    if "contents" not in then:
        return then["fingerprint"] == now["fingerprint"]
    scored = then["contents"].keys() & now["contents"].keys() - {"graph", "stills"}
    return all(then["contents"][name] == now["contents"][name] for name in scored)


def shares_frames(then: Record, now: Record, roots: tuple[Path, Path] = (Path(), Path())) -> bool:
    """Whether a video that one record trains or validates on has frames that the other tests."""
    seen: dict[Path, list[range]] = {}
    for name, start, stop in then["split"]["train"] + then["split"]["val"]:
        seen.setdefault(roots[0] / name, []).append(range(start, stop))
    return any(
        max(start, frames.start) < min(stop, frames.stop)
        for name, start, stop in now["split"]["test"]
        for frames in seen.get(roots[1] / name, ())
    )


def has_seen_test(model: Restorer, data: RestorationData) -> bool:
    """Whether a model learned from steps or frames that another split of its data now tests."""
    run, now, then = model.card.run, data.describe(), model.card.data
    same = is_same_data(then, now) or data.settings.data == run.data
    if model.card.video:
        if same:
            return shares_frames(then, now)
        with suppress(DmpjnetError):  # one tree may lie inside the other, if both are still there
            old, new = (locate_data(x.data, data.settings.data_dir) for x in (run, data.settings))
            return shares_frames(then, now, (old.resolve(), new.resolve()))
        return False
    same = same or now["fingerprint"] == then["fingerprint"]
    if not same or "steps" not in then or "paper" in (run.protocol, data.settings.protocol):
        return False
    seen, tested = then["split"]["train"] + then["split"]["val"], now["split"]["test"]
    spans = product(*(zip(ends[::2], ends[1::2], strict=True) for ends in (seen, tested)))
    return any(max(a[0], b[0]) < min(a[1], b[1]) for a, b in spans)


def data_for(model: Restorer, name: object, overrides: dict[str, Any]) -> RestorationData:
    """The data, split and noise that a model was tested on, but for `overrides`."""
    stored, given = model.card.run, {k: x for k, x in overrides.items() if x is not None}
    same = given.get("data", stored.data) == stored.data
    if same and model.card.video and "data" in given:
        # A folder that has none of the recorded videos only shares its name with theirs.
        root = locate_data(stored.data, given.get("data_dir"))
        same = any((root / name).exists() for name in _videos_of(model.card.data))
    settings = replace(stored, **_outdated(model, given, same) | given)
    if IN_MEMORY in (settings.data, settings.noisy):
        raise DmpjnetError(f"{name} was trained on an array. Name a file to score with --data.")
    if settings.hide == IN_MEMORY:
        raise DmpjnetError(f"{name} was scored on a mask in memory. Name its file with --hide.")
    for own in filter(parts.is_reference, settings.degrade or ()):
        # The flag stands for the whole list, so the advice must name the others too.
        before, _, after = ",".join(settings.degrade or ()).partition(own)
        parts.imported(own, "--degrade", f"{before}{{}}{after}")
    module = module_for(settings)
    model.check_medium(module.medium, name, settings.data)
    if same and not given.keys() & {"steps", "exclude"}:
        return load_data(settings, model.sensors, model.card.data)
    if model.card.video and not same:
        return _other_footage(model, settings, overrides)
    data = load_data(settings, model.sensors)
    if isinstance(model, SeriesRestorer):
        forecasting.check_start(model, data)
    return data


def _outdated(model: Restorer, given: dict[str, Any], same_data: bool) -> dict[str, Any]:
    """New values for the stored settings that would not suit the `given` ones."""
    stored = model.card.run
    protocol = given.get("protocol", stored.protocol)
    hides = "hide" in given or protocol in BENCHMARKS
    task = given.get("task", "impute" if hides and not stored.hide else stored.task)
    new_task = parts.short_name(task) != parts.short_name(stored.task)  # its module may differ
    found: dict[str, Any] = {"graph": None, "stills": None}  # stills serve only to train
    if same_data and model.card.form.changes:  # the checkpoint has only their mean
        found["graph"] = stored.graph
    if new_task:
        found["horizon"] = None
    if not same_data:
        found |= dict.fromkeys(("steps", "test_frames", "noisy", "channel_sigmas"))
        found |= {"exclude": [], "distinct": False}
        if (dataset := dataset_named(stored.data)) and dataset.module:  # it had noise of its own
            found["sigma"] = None
    if protocol != stored.protocol:
        found |= {"hide": None, "fractions": None, "whole_test": False}
    if stored.hide and new_task and not isinstance(task_for(task)[0], Impute):
        found |= {"protocol": "default", "hide": None}
    # Other degradations take the place of the stored noise, which would also rescale new levels.
    if new_task or given.get("faults") or given.get("channel_sigmas"):
        found |= {"sigma": None, "channel_sigmas": None}
    if model.card.video and stored.noisy == stored.data:  # the tree held its own noisy copies
        simulated = new_task or given.get("blur") or given.get("degrade")
        simulated = simulated or given.get("sigma", stored.sigma) != stored.sigma
        found["noisy"] = None if simulated else given.get("data", stored.data)
    if protocol in BENCHMARKS:
        found["window"] = stored.window if protocol == stored.protocol else None
    elif PROTOCOLS[protocol].overlap and stored.interference not in REPEATING:
        found["window"] = 1  # the split does not depend on it, and a model fits any length
    return found


def _other_footage(
    model: Restorer, settings: Settings, overrides: dict[str, Any]
) -> RestorationData:
    """Footage at another path than the stored one. If it was only moved, it keeps its split."""
    stored, record = model.card.run, model.card.data
    known = _videos_of(record)
    root = locate_data(settings.data, settings.data_dir)
    with suppress(DmpjnetError):  # such as a recorded video that is not there
        found = read_tree(root, stored.exclude, distinct=True).videos
        if overrides.get("steps") is None and known >= set(found):
            frames = overrides.get("test_frames") or stored.test_frames
            moved = replace(settings, steps=stored.steps, test_frames=frames)
            data = load_data(moved, model.sensors, record)
            if is_same_data(record, data.describe()):
                return data
    return VideoDataModule.for_testing(settings)


def _videos_of(record: Record) -> set[str]:
    return {name for part in record["split"].values() for name, _, _ in part}


def rescore(
    model: Restorer, data: RestorationData, trainer_options: dict[str, Any]
) -> results.Metrics:
    """What metrics.json holds of a model on the test part of `data`."""
    began = engine.clock()
    metrics = engine.score(engine.make_trainer(trainer_options), model, data)
    return metrics | {"run": results.run_facts(model, test=engine.clock() - began)}


def evaluate(
    checkpoint: str,
    out: Path,
    overrides: dict[str, Any],
    trainer: dict[str, Any],
    predictions: bool = False,
    **loading: Any,
) -> results.Metrics:
    """Rescore a checkpoint, and write metrics.json and the plots to `out`.

    `loading` are keywords of `load_pretrained`.
    """
    trainer_options = engine.parse_trainer_options(trainer)
    console = make_console(not is_first_process())
    model = load_pretrained(checkpoint, **loading)
    data = data_for(model, checkpoint, overrides)
    console.print(data.summary)
    for name, now in (("model", model.choices.settings), ("degrade", data.settings)):
        was, given = (listed(getattr(x, name) or "") for x in (model.card.run, now))
        if was and [*map(parts.short_name, was)] != [*map(parts.short_name, given)]:
            console.print(f"note: the checkpoint was trained with --{name} {','.join(was)} instead")
    if "unseen_nodes" in data.describe() and not model.card.form.kriges:
        console.print("note: the checkpoint was not trained to estimate unseen nodes")
    if has_seen_test(model, data):
        console.print(f"note: {SEEN_TEST.format(checkpoint)}")
    if not is_same_data(model.card.data, data.describe()):
        console.print(
            "note: this is not the data the checkpoint was made with, so scores will differ"
        )
    results.keep_predictions(model, predictions)
    metrics = rescore(model, data, trainer_options)
    if model.trainer.is_global_zero:
        results.publish(out, model, metrics, [], console)
        console.print(f"Saved in {out}")
    return metrics
