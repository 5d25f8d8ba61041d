"""Score video checkpoints side by side on any footage, as the paper's last two tables do."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import torch
from rich.console import Console

from dmpjnet.datamodules.batch import Batch
from dmpjnet.datamodules.catalogue import locate_data
from dmpjnet.datamodules.degradations.blurs import BLUR_WIDTH
from dmpjnet.datamodules.tasks import task_for
from dmpjnet.datamodules.video import SIGMA, VideoDataModule
from dmpjnet.datamodules.video_samplers import PAPER_WINDOW
from dmpjnet.datamodules.video_splits import Segment, spread
from dmpjnet.errors import DmpjnetError, counted, printable
from dmpjnet.experiments import known_damage
from dmpjnet.experiments.outcomes import Picture, make_row
from dmpjnet.experiments.seen_footage import PERHAPS, SAME_CLIP, SEEN, SeenFootage, lengths_in
from dmpjnet.formats.video.clips import Clip
from dmpjnet.media import VIDEO
from dmpjnet.metrics import FrameScores
from dmpjnet.models import zoo
from dmpjnet.models.checkpoint import Card
from dmpjnet.models.loading import load_pretrained
from dmpjnet.models.restorer import Restorer
from dmpjnet.models.scoring import Scores, labelled
from dmpjnet.reports.comparison import INPUT
from dmpjnet.reports.console import make_progress
from dmpjnet.reports.plots import detail
from dmpjnet.reports.tables import Row
from dmpjnet.settings import DataSettings
from dmpjnet.training import engine, evaluate, results

#: The frames that are scored of each video, unless a flag says otherwise: three of the paper's
#: clips, which take the whole zoo a minute or two. Past `_VIDEOS` videos, each gets fewer.
_STRETCH, _VIDEOS = 3 * PAPER_WINDOW, 5
_OPENING = 100  # frames from which they are taken, so that a long film is not decoded
_ALL = ""  # in place of a clip's name


def to_score(models: Sequence[str], task: str, given: list[str]) -> dict[str, str]:
    """The zoo's entries of these models for a task, and the `given` checkpoints, by label."""
    entries = {name: x for name, x in zoo.entries().items() if zoo.is_video(name)}
    suitable = {x["model"]: name for name, x in entries.items() if x["task"] == task}
    found = {model: name for model, name in suitable.items() if model in models}
    for name in given:
        path = zoo.locate(name)
        if path.parent == zoo.FOLDER and path.stem in suitable.values():
            found[entries[path.stem]["model"]] = path.stem
        else:  # a run's folder may be called as a model is
            found[f"./{name}" if name in (*suitable, INPUT) else name] = name
    if not found:
        offered = f"It has {', '.join(suitable)}. " * bool(suitable)
        raise DmpjnetError(
            f"The zoo has none of these models to {task} video. {offered}Drop --pretrained to "
            "train them, or follow it with a checkpoint."
        )
    return found


def score(
    names: dict[str, str],
    overrides: dict[str, Any],
    sigmas: Sequence[float],
    seeds: int,
    own_metrics: list[str] | None,
    console: Console,
) -> tuple[list[Row], Picture]:
    """Give every checkpoint the same frames under the same damage."""
    given = {key: value for key, value in overrides.items() if value is not None}
    models = {label: _load(name, given, own_metrics) for label, name in names.items()}
    leader = _leader(models, given)
    first_seed = given.get("seed", models[leader].card.run.seed if leader else 0)
    seen = {label: SeenFootage(name, given.get("data_dir")) for label, name in names.items()}
    rows: list[Row] = []
    picture = Picture({})
    levels: Sequence[float | None] = sigmas
    for sigma, seed in product(levels or [None], range(first_seed, first_seed + seeds)):
        chosen = given | {"seed": seed} | ({} if sigma is None else {"sigma": sigma})
        data = _own_test(models[leader], names[leader], chosen) if leader else _sample(chosen)
        if not rows:
            console.print(data.summary)
            console.print(_extent(data, len(models), leader, given))
        test = _Test(data, models, seen, own=bool(leader) and names[leader] not in zoo.entries())
        test.run(console)
        rows += test.rows()
        picture = picture if picture.examples else test.picture()
    return rows, picture


def _load(name: str, given: dict[str, Any], own_metrics: list[str] | None) -> Restorer:
    model = load_pretrained(name, metrics=own_metrics)
    model.check_medium(VIDEO, name, given.get("data", "what the first checkpoint restores"))
    task = model.card.run.task
    blurs = model.card.data.get("task", {}).get("blurs", task == "deblur")
    if blurs != task_for(given["task"])[0].blurs:
        raise DmpjnetError(
            f"{name} was trained to {task}, and this table is for --task {given['task']}. Leave "
            f"it out, or give --task {task}."
        )
    return model.to("cuda" if torch.cuda.is_available() else "cpu")


def _leader(models: dict[str, Restorer], given: dict[str, Any]) -> str:
    """Of the checkpoints made on this footage, the one whose test part the fewest have seen."""
    cards = {label: model.card for label, model in models.items()}
    if "data" in given:
        root = locate_data(given["data"], given.get("data_dir"))
        own = {label: card for label, card in cards.items() if _was_made_on(card, root, given)}
    else:
        last = cards[next(reversed(cards))]
        own = {label: card for label, card in cards.items() if card.run.data == last.run.data}

    def seen_by(label: str) -> int:
        return sum(evaluate.shares_frames(other.data, own[label].data) for other in own.values())

    return min(reversed(own), key=seen_by, default="")  # among equals the last: the user's


def _was_made_on(card: Card, root: Path, given: dict[str, Any]) -> bool:
    lengths, files = lengths_in(card), card.data.get("files")
    if not all((root / name).exists() for name in lengths):
        return False
    if files:  # of an array, there are none
        now = {name: Clip(root / name, length).file_digests for name, length in lengths.items()}
        return all(files.values()) and now == files
    return "." not in lengths or given["data"] == card.run.data


def _own_test(model: Restorer, name: str, chosen: dict[str, Any]) -> VideoDataModule:
    """The test that a checkpoint had. Of one from the zoo, only the frames are kept."""
    chosen = chosen | {"protocol": None}
    if name in zoo.entries():
        usual = {"blur": BLUR_WIDTH} if task_for(chosen["task"])[0].blurs else {"sigma": SIGMA}
        chosen = {"degrade": []} | ({} if "noisy" in chosen else usual) | chosen
    data = evaluate.data_for(model, name, chosen)
    assert isinstance(data, VideoDataModule)
    return data


def _sample(chosen: dict[str, Any]) -> VideoDataModule:
    """Footage that is no checkpoint's own, of which any frame may be scored."""
    settings = DataSettings.pick(chosen)
    frames, steps = settings.test_frames, settings.steps

    def sample(lengths: list[int]) -> list[Segment]:
        total = frames or (sum(lengths) if steps else _STRETCH * min(len(lengths), _VIDEOS))
        each = max(min(total, PAPER_WINDOW), round(total / len(lengths)))
        each = max(lengths) if total >= sum(lengths) else each
        return [x for video, n in enumerate(lengths) for x in spread(video, n, each, _STRETCH)]

    limit = steps if steps or frames else _OPENING
    return VideoDataModule.sampled(replace(settings, steps=limit, test_frames=None), sample)


def _extent(data: VideoDataModule, models: int, leader: str, given: dict[str, Any]) -> str:
    """Say how much is scored, and how to change that."""
    tested = [frames for _, frames in data.tested()]
    text = f"Scoring {counted(models, 'model')} on {counted(sum(map(len, tested)), 'frame')}"
    if leader:
        return f"{text} of the test part of {printable(leader)}"
    if not given.keys() & {"steps", "test_frames"} and any(frames.start for frames in tested):
        text += f", from the first {_OPENING} of a video. For more, see --test-frames and --steps"
    if "noisy" not in given and any(data.describe()["pairs"].values()):
        paper = f"--blur {BLUR_WIDTH}" if data.task.blurs else f"--sigma {SIGMA:g}"
        text += f"\nnote: the damage is the tree's own. For the paper's test, add {paper}"
    return text


class _Test:
    """One draw of the damage. Each stretch is made once, and every model restores that."""

    def __init__(
        self,
        data: VideoDataModule,
        models: dict[str, Restorer],
        seen: dict[str, SeenFootage],
        own: bool,
    ) -> None:
        self.data, self.models, self.settings = data, models, data.settled()
        self.real = known_damage.is_real(self.settings, data.describe())
        # A run's own test is left as `evaluate` has it, where `universal` measures the noise.
        self.told = data.task.denoises and not (own or self.real or self.settings.degrade)
        self.frames: dict[str, list[int]] = defaultdict(list)
        for clip, frames in data.tested():
            self.frames[clip] += frames
        root = locate_data(self.settings.data, self.settings.data_dir)
        clips = {name: Clip(root / name, self.settings.steps) for name in self.frames}
        self.seen = {
            label: {name: footage.note(clips[name], self.frames[name]) for name in clips}
            for label, footage in seen.items()
        }
        self.blocks = [_ALL, *clips] if len(clips) > 1 else [_ALL]
        self.scores = {key: self._scores(key[1]) for key in product(self.blocks, [*models, INPUT])}
        self.seconds: dict[tuple[str, str], float] = defaultdict(float)
        self.shown, self.most_detail = Picture({}), -1.0

    @torch.no_grad()
    def run(self, console: Console) -> None:
        """Restore and score everything."""
        with make_progress(console) as progress:
            total = sum(map(len, self.frames.values())) * len(self.models)
            update = partial(progress.update, progress.add_task("", total=total))
            for (clip, frames), make in zip(
                self.data.tested(), self.data.items("test"), strict=True
            ):
                item = make()
                shown = self._offer(clip, frames, item)
                self._add(clip, INPUT, item.get("baseline", item["noisy"]), item)
                for label, model in self.models.items():
                    update(description=printable(label))
                    began = engine.clock()
                    restored = self._restored(model, item)
                    self._add(clip, label, restored, item, engine.clock() - began)
                    if shown:
                        middle = restored[len(frames) // 2].clone().numpy()
                        self.shown.examples[label] = shown | {"restored": middle}
                    update(advance=len(frames))

    def rows(self) -> list[Row]:
        """A row for each model and for the input: over all clips, and then for each of several."""
        return [self._row(block, label) for block, label in self.scores]

    def picture(self) -> Picture:
        """The most detailed of the frames that lie in the middle of a stretch, best model first."""
        rows = [row for row in self.rows() if not row.get("clip") and row["model"] != INPUT]
        examples = {
            row["model"] + "*" * bool(row["note"]): self.shown.examples[row["model"]]
            for row in sorted(rows, key=lambda row: -row["psnr"])
        }
        marks = "\n* see its note in the table" * any(row["note"] for row in rows)
        return Picture(examples, self.shown.caption + marks)

    def _scores(self, label: str) -> Scores:
        model = self.models.get(label) or next(iter(self.models.values()))
        metrics = labelled(self.data.task.metrics) | model.own_metrics
        return Scores(FrameScores(), metrics, model.network.window, video=True)

    def _restored(self, model: Restorer, item: Batch) -> torch.Tensor:
        overlap = self.data.protocol.overlap
        if self.told:
            return model(item["noisy"], item["sigma"], overlap).cpu()
        return model.estimate(item, overlap)

    def _add(
        self, clip: str, label: str, estimate: torch.Tensor, item: Batch, seconds: float = 0.0
    ) -> None:
        for block in {_ALL, clip}.intersection(self.blocks):
            self.scores[block, label].update(estimate, item["clean"], item)
            self.seconds[block, label] += seconds

    def _offer(self, clip: str, frames: range, item: Batch) -> dict[str, Any]:
        """A stretch's middle frame, clean and degraded, if that is the one to show so far."""
        middle = len(frames) // 2
        clean, degraded = (item[key][middle].clone().numpy() for key in ("clean", "noisy"))
        if (amount := float(detail(clean).mean())) <= self.most_detail:
            return {}
        name = printable(Path(self.settings.data, clip).name if clip == "." else clip)
        caption = f"{name}, frame {frames[middle]}, with the PSNR of this frame"
        self.shown, self.most_detail = Picture({}, caption), amount
        return {"clean": clean, "degraded": degraded}

    def _row(self, block: str, label: str) -> Row:
        clips, task = [block] if block else list(self.frames), self.data.task
        model = self.models.get(label) or next(iter(self.models.values()))
        run = replace(model.card.run, **self.settings.keywords(), data=self.settings.data)
        parts = {"test": label, "input": INPUT}
        metrics = {part: self.scores[block, key].as_floats() for part, key in parts.items()}
        more: Row = {"clip": block} if self.blocks[1:] else {}
        more["frames"] = sum(len(self.frames[clip]) for clip in clips)
        if task.blurs:
            usual = "" if self.settings.degrade else BLUR_WIDTH  # that may bring a blur of its own
            more["blur"] = "real" if self.real else self.settings.blur or usual
        elif self.real:
            more["noise"] = "real"
        if label == INPUT:
            return make_row(label, run, metrics) | more | {"gso": "", "seen": False, "note": ""}
        metrics["run"] = results.run_facts(model, test=self.seconds[block, label])
        found = [self.seen[label][clip] for clip in clips]
        worst = next((note for note in (SEEN, PERHAPS, SAME_CLIP) if note in found), "")
        share = f" in {found.count(worst)} of {len(found)} clips" * (len(set(found)) > 1)
        notes = [worst + share, *known_damage.notes(model.card, self.settings, self.real, task)]
        more |= {"seen": worst in (SEEN, PERHAPS), "note": "; ".join(filter(None, notes))}
        return make_row(label, run, metrics) | more
