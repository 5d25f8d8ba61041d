"""Copy finished runs into checkpoints/, and write the manifest from what the runs recorded.

It needs the `default` and `weather` tables. The other entries are trained here, if need be.
--models takes the names of models, or of single entries.
With --rescore it trains and copies nothing, and only measures the named entries' scores again.
"""

import argparse
import io
import json
import shlex
import shutil
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

from benchmarks import video_models
from benchmarks.common import SENSOR_SETS, WORK, add_models
from dmpjnet.commands.main import main as dmpjnet
from dmpjnet.config import read_config
from dmpjnet.datamodules.catalogue import data_root, find_dataset, list_datasets
from dmpjnet.media import Medium
from dmpjnet.models import checkpoint, zoo
from dmpjnet.models.loading import load_pretrained
from dmpjnet.models.registry import FOR_GAPS, list_models, recipe_for
from dmpjnet.restoring.registration import UNIVERSAL
from dmpjnet.settings import Settings, flag
from dmpjnet.storage import atomic, write_text
from dmpjnet.training import evaluate

_VIDEOS = "--data video --exclude reds_x4 flower tears reds/ gopro stills --size 288 --split time"
FOOTAGE = f"{_VIDEOS} --degrade mixed --test-frames 32"
_SCENES = f"{_VIDEOS} --test-frames 16 --stills photos"
#: What `dmpjfrft-adaptive` learns for each task.
ADAPTIVE = {
    "denoise": f"{_SCENES} --sigma 45 --sigma-range 5 70 --lr 0.002",
    "deblur": f"{_SCENES} --task deblur --degrade mixed:0.6 --loss psnr --window 2 --batch-size 4 "
    "--options.blind true --options.crop 72 --lr 0.002",
}
_WIDE = "--options.hidden 48 --trainer.check_val_every_n_epoch 6"
ON_A_CPU = "--trainer.precision bf16-mixed"
_ON_A_GPU = "--batch-size 16 --options.crop 64 --workers 7"  # on a CPU this takes many hours
DENOISER = f"{FOOTAGE} --stills photos --sigma 25 --sigma-range 2 58 --batch-size 8"
DEBLURRER = f"{FOOTAGE} --stills video/stills --task deblur --window 3"
#: The entries that are in no table. Each has one or two runs, with their folders, flags and epochs,
#: and a second run starts from the first. A run takes up to three hours on two cores.
PRETRAINED = {
    zoo.SERIES_MODEL: [("universal-corpus", "--data corpus", 56)],
    zoo.VIDEO_MODEL: [
        ("video/universal-denoise-1", f"{DENOISER} --lr 0.0015", 200),
        ("video/universal-denoise-2", f"{DENOISER} --seed 1 --lr 0.0008", 125),
    ],
    zoo.DEBLUR_MODEL: [
        ("video/universal-deblur-start", f"{DEBLURRER} --batch-size 6", 34),
        ("video/universal-deblur", f"{DEBLURRER} --seed 1 --lr 0.0012 --batch-size 8", 16),
    ],
    "dmpjfrft-adaptive.video-denoise": [
        ("video/adaptive-denoise", f"{ADAPTIVE['denoise']} {_WIDE} {_ON_A_GPU}", 54)
    ],
    "dmpjfrft-adaptive.video-deblur": [
        ("video/adaptive-deblur", f"{ADAPTIVE['deblur']} {_WIDE} {ON_A_CPU}", 42)
    ],
}
_START = "start"
_CLIPS = (
    "REDS (Nah et al. 2019, CC BY 4.0); car-detection (intel-iot-devkit/sample-videos, CC BY 4.0); "
    "four clips of facebookresearch/sam2 (Apache-2.0)"
)
CREDITS = {name: find_dataset(name).credit for name in list_datasets()} | {
    "video": _CLIPS,
    "stills": f"{_CLIPS}; gianni-rosato/gb82-image-set (CC0)",
    "photos": f"{_CLIPS}; {find_dataset('photos').credit}",
    "corpus": "NOAA GHCN-Daily; COVID-19 cases via koc-lab/gfrft-unified (MIT); Hangzhou metro and "
    "Birmingham parking via xinychen/transdim (MIT); Montevideo buses via "
    "pytorch_geometric_temporal (MIT); Molène (Météo-France, Licence Ouverte; Girault 2015); ECA&D "
    "(Klein Tank et al. 2002); EEG eye state (PDDL); solar via pvanalytics (MIT); electricity and "
    f"motion via ImputeGAP (MIT); {find_dataset('corpus').credit}",
}


def trained(
    folder: str, flags: str, epochs: int, init: Path | None = None, model: str = UNIVERSAL
) -> Path:
    """The folder of a run, which is started or resumed if it is not finished."""
    out = WORK / folder
    # The last weights are wanted: on so few scenes, a lucky epoch would validate better.
    length = f"--epochs {epochs} --trainer.check_val_every_n_epoch {epochs}"
    words = f"train --model {model} {length} {flags} --resume --out".split()
    words += [str(out), *(["--init", str(init)] if init else [])]
    if not (out / "metrics.json").is_file() and dmpjnet(words):
        raise SystemExit(1)
    return out


def _runs(models: list[str]) -> Iterator[tuple[str, Path]]:
    def run_of(table: str, model: str) -> Path:
        (folder,) = (WORK / table / "runs").glob(f"{model}_*seed0")
        return folder

    def wanted(name: str) -> bool:
        return name in models or name.partition(".")[0] in models

    for data in ("weather", *SENSOR_SETS):
        for model in (m for m in list_models() if m not in (UNIVERSAL, *FOR_GAPS)):
            if wanted(name := f"{model}.{data}"):
                yield name, run_of(f"default-{data}", model)
    for task in video_models.TASKS:
        for model in video_models.MODELS:
            if wanted(name := f"{model}.video-{task}"):
                yield name, video_models.trained(model, task)
    for name in filter(wanted, PRETRAINED):
        folder = None
        for run in PRETRAINED[name]:
            folder = trained(*run, folder, name.partition(".")[0])
        yield name, folder


def _portable(settings: dict[str, Any]) -> dict[str, Any]:
    """A run's settings, with folders of the data root by their names and not their full paths."""
    paths = {key: Path(settings[key]) for key in ("data", "stills") if settings.get(key)}
    root = data_root(None)
    return settings | {key: x.name for key, x in paths.items() if (root / x.name).resolve() == x}


def _command(config: dict[str, Any], medium: Medium) -> str:
    """The run's flags, with what it left to defaults spelled out."""
    blank, words, config = vars(Settings()), ["dmpjnet", "train"], _portable(config)
    if config["init"]:
        first = _command(read_config(Path(config["init"], "config.yaml")), medium)
        return (
            f"{first} --out {_START} && {_command(config | {'init': None}, medium)} --init {_START}"
        )
    model = config["model"]
    usual = {"options": recipe_for(model).on(medium).complete(model, {}), "trainer": {}}
    for name, value in config.items():
        if name in usual:
            for key in (key for key in value if value[key] != usual[name].get(key)):
                text = json.dumps if isinstance(value[key], list) else str
                words += [f"{flag(name)}.{key}", text(value[key])]
        elif name in ("data", "model", "seed") or value != blank[name]:
            words += [flag(name), *map(str, value if isinstance(value, list) else [value])]
    return shlex.join(words)


def _credit(config: dict[str, Any]) -> str:
    source = Path(config.get("stills") or config["data"]).name
    if source == "photos" and config["model"] != UNIVERSAL:  # it had only this part of them
        return f"{_CLIPS}; CID22 (Cloudinary, CC BY-SA 4.0), via imazen/codec-corpus"
    return CREDITS[source]


def _entry(run: Path, published: Path, metrics: dict[str, Any]) -> dict[str, Any]:
    config, card = _portable(read_config(run / "config.yaml")), load_pretrained(published).card
    return {
        **{
            key: config[key]
            for key in ("model", "data", "task", "protocol", "sigma", "sigma_range", "seed")
        },
        "sha256": zoo.sha256(published),
        "parameters": metrics["run"]["parameters"],
        "credit": _credit(config),
        "split": card.data["split"],
        "command": _command(config, card.medium),
        "scores": {part: metrics[part] for part in ("test", "input")},
    }


def _pack(source: Path, target: Path) -> None:
    """Copy a checkpoint deflated, with its basis rounded to the float32 that it runs in."""
    contents = checkpoint.read(source)
    for key, bits in contents["state_dict"].items():
        if key.endswith("graph.vectors.bits"):
            bits.copy_(bits.view(torch.float64).float().double().view(torch.int64))
    torch.save(contents, plain := io.BytesIO())
    with zipfile.ZipFile(plain) as parts, zipfile.ZipFile(target, "w") as packed:
        for name in parts.namelist():
            packed.writestr(zipfile.ZipInfo(name), parts.read(name), zipfile.ZIP_DEFLATED, 9)


def _publish(name: str, run: Path, published: Path) -> dict[str, Any]:
    """Put a run's weights in the zoo, and return their metrics."""
    video = ".video-" in name
    if not (video and name in PRETRAINED):
        with atomic(published) as draft:
            (_pack if video else shutil.copyfile)(run / "best.ckpt", draft)
        return json.loads((run / "metrics.json").read_text(encoding="utf-8"))
    # A second run's best.ckpt may be the weights that it began with, by the luck of a few scenes.
    model = load_pretrained(run / "last.ckpt")
    model.card.settings = _portable(model.card.settings)
    model.card.settings["init"] = _START if PRETRAINED[name][1:] else None
    checkpoint.save(model.header, model.state_dict(), published)
    return _score(str(published))


def _score(name_or_path: str) -> dict[str, Any]:
    """Score a checkpoint as `dmpjnet evaluate` does."""
    model = load_pretrained(name_or_path)
    return evaluate.rescore(model, evaluate.data_for(model, name_or_path, {}), {})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_models(parser)
    entries = zoo.entries()
    parser.add_argument("--rescore", nargs="+", default=[], choices=entries, metavar="ENTRY")
    arguments = parser.parse_args()
    for name in arguments.rescore:
        metrics = _score(name)
        entries[name]["scores"] = {part: metrics[part] for part in ("test", "input")}
    for name, run in () if arguments.rescore else _runs(arguments.models or list_models()):
        published = zoo.FOLDER / f"{name}.ckpt"
        entries[name] = _entry(run, published, _publish(name, run, published))
    # One entry a line, so that a diff shows which entries changed.
    lines = ",\n".join(
        f"  {json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries.items()
    )
    write_text(
        zoo.FOLDER / "manifest.json",
        f'{{"version": {zoo.MANIFEST_VERSION}, "entries": {{\n{lines}\n}}}}\n',
    )
    size = sum(path.stat().st_size for path in zoo.FOLDER.glob("*.ckpt"))
    print(f"{len(entries)} entries, {size / 1e6:.1f} MB")


if __name__ == "__main__":
    main()
