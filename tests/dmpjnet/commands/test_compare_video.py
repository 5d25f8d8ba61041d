"""`compare --pretrained` on footage."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from dmpjnet import VideoDataModule, load_pretrained
from dmpjnet.datamodules.tasks import task_for
from dmpjnet.experiments import compare_video, known_damage, seen_footage
from dmpjnet.experiments.seen_footage import PERHAPS, SAME_CLIP, SEEN, SeenFootage
from dmpjnet.formats.video.clips import Clip
from dmpjnet.models import checkpoint, zoo
from dmpjnet.models.loading import read_card
from dmpjnet.reports import comparison, plots
from dmpjnet.settings import DataSettings
from tests.samples import drifting_video, rows_in, write_frames, write_video


def video(frames=5, seed=0):
    return drifting_video(frames, 16, 24, seed)


@pytest.fixture
def compare(run, no_plots, monkeypatch):
    """Compare with `jfrft` alone, unless the flags name models. Return the rows of the CSV."""

    def call(flags):
        models = "" if "--models" in flags else "--models jfrft"
        call.printed = run(f"compare --pretrained {flags} {models} --out out --overwrite")
        return rows_in("out/results.csv")

    monkeypatch.setattr(comparison, "draw_frames", lambda _, *x: setattr(call, "picture", x))
    return call


def stored(path, source, old=False, init=None, **flags):
    """Save the zoo's `jfrft` as if it had trained on `source`; if `old`, without any hashes."""
    model, data = load_pretrained("jfrft.video-denoise"), VideoDataModule(source, **flags)
    changes = vars(data.settled()) | {"window": model.card.run.window, "init": init}
    record = {k: x for k, x in data.describe().items() if k in ("split", "fingerprint") or not old}
    model.card = checkpoint.Card.of(replace(model.card.run, **changes), model.medium, None, record)
    checkpoint.save(model.header, model.state_dict(), Path(path))


@pytest.mark.parametrize("task", ["denoise", "deblur"])
def test_the_scores_are_those_of_the_papers_damage_by_scikit_image(task, compare):
    write_frames("clip", clean := video())
    rows = compare(f"--data clip --task {task} --models jfrft,universal")
    if task == "denoise":
        noise = [np.random.RandomState((0, 0, k)).randn(16, 24, 3) for k in range(5)]
        degraded, told = clean + 45 * np.stack(noise), 45
    else:
        blurred = gaussian_filter(clean * 1.0, 2.6, mode="mirror", radius=7, axes=(1, 2))
        degraded, told = blurred.round(), None
    assert {row["model"] for row in rows} == {"jfrft", "universal", "input"}
    for row in rows:
        result = degraded
        if row["model"] != "input":
            with torch.no_grad():
                model = load_pretrained(f"{row['model']}.video-{task}")
                result = model(torch.tensor(degraded).float(), told).double().numpy()
        pairs = list(zip(clean * 1.0, result, strict=True))
        options = {"gaussian_weights": True, "use_sample_covariance": False, "channel_axis": -1}
        ssim = np.mean([structural_similarity(*x, data_range=255, **options) for x in pairs])
        psnr = np.mean([peak_signal_noise_ratio(*x, data_range=255) for x in pairs])
        scores = [float(row[name]) for name in ("mse", "psnr", "ssim")]
        assert scores == pytest.approx([np.mean((result - clean) ** 2), psnr, ssim], rel=5e-4)
        assert row["note"] == ""
    for table in (compare.printed, *(Path(f"out/results.{x}").read_text() for x in ("md", "tex"))):
        assert all(word in table for word in ("MSE", "PSNR", "SSIM", "input"))


def test_every_entry_for_the_task_is_taken_once_under_its_models_name():
    names = [name for name in zoo.entries() if name.endswith(".video-deblur")]
    models = [name.partition(".")[0] for name in names]
    found = compare_video.to_score([*models, "mean"], "deblur", [names[0]])
    assert found == dict(zip(models, names, strict=True))


@pytest.mark.parametrize("frames", [video(3), video(2)[..., 0], video(1)], ids=np.shape)
def test_short_and_grey_clips_and_one_picture(frames, compare):
    write_frames("clip", frames)
    ours, given = compare("--data clip" + "/0.png" * (len(frames) == 1))
    assert ours["frames"] == str(len(frames)) and float(ours["psnr"]) > float(given["psnr"]) + 3


def test_how_much_of_a_long_clip_is_scored(compare):
    write_video("long.mp4", video(120))
    for flags, frames, where in (
        ("", 15, "frames 42–56"),
        ("--steps 20", 20, "frames 0–19"),
        ("--test-frames 4", 4, "frames 58–61"),
    ):
        assert compare(f"--data long.mp4 {flags}")[0]["frames"] == str(frames)
        assert where in compare.printed


def test_a_tree_has_rows_for_each_clip_of_its_test_part(compare):
    for seed, (name, frames) in enumerate({"train/a": 3, "test/b": 2, "test/c": 6}.items()):
        write_frames(f"set/{name}", video(frames, seed))
    rows = compare("--data set")
    mse = {row["clip"]: float(row["mse"]) for row in rows if row["model"] == "jfrft"}
    assert list(mse) == ["", "test/b", "test/c"] and mse["test/b"] != mse["test/c"]
    assert mse[""] == pytest.approx((2 * mse["test/b"] + 6 * mse["test/c"]) / 8)
    assert "| test/c | jfrft |" in Path("out/results.md").read_text()


def test_a_trees_own_copies_are_used_but_not_those_beside_a_clip(compare):
    write_frames("set/sharp", clean := video(3))
    write_frames("set/blur", clean // 2 + 60)
    ours, given = compare("--data set --task deblur")
    assert float(given["mse"]) == pytest.approx(np.mean((clean // 2 + 60.0 - clean) ** 2))
    assert (ours["blur"], ours["note"]) == ("real", "trained on simulated damage")
    assert compare("--data set/sharp --task deblur")[0]["blur"] == "2.6"


def test_a_row_that_trained_on_the_frames_is_named_everywhere_and_does_not_win(compare):
    write_frames("clip", video(10))
    stored("mine.ckpt", "clip", sigma=20)
    Path("other").mkdir()
    for index in range(3):
        shutil.copy(f"clip/{index + 1}.png", f"other/frame{index}.png")
    notes = {row["model"]: row["note"] for row in compare("mine.ckpt --data other --size 12")}
    assert notes == {"jfrft": "", "mine.ckpt": f"{SEEN}; trained at σ = 20", "input": ""}
    assert list(compare.picture[0]) == ["jfrft", "mine.ckpt*"]
    for table in (compare.printed, *(Path(f"out/results.{x}").read_text() for x in ("md", "tex"))):
        (line,) = (line for line in table.splitlines() if "mine.ckpt" in line)
        assert SEEN in line and "best" not in line


def test_the_best_row_is_the_best_that_has_not_seen_the_frames():
    common = {"sigma": 45, "gso": "", "seed": 0, "error": "", "ssim": 0.5, "input_psnr": 15}
    scores = {"crammed": 40, "input": 35, "fair": 30, "weak": 20}
    rows = [common | {"model": k, "psnr": x, "seen": k == "crammed"} for k, x in scores.items()]
    assert comparison._best(comparison.rank(rows, "psnr")[0]).label == "fair"


def test_a_run_keeps_its_own_test_also_if_its_footage_has_moved(compare):
    write_video("clip.mp4", video(10))
    stored("mine.ckpt", "clip.mp4", sigma=20, seed=3)
    shutil.copy("clip.mp4", "moved.mp4")
    for flags in ("", "--data moved.mp4"):
        published, mine, _ = compare(f"mine.ckpt {flags}")
        assert [mine[x] for x in ("sigma", "seed", "frames", "note")] == [
            "20.0",
            "3",
            "2",
            SAME_CLIP,
        ]
        assert published["note"] == "trained at σ = 45"


def test_the_zoos_own_footage_gets_the_papers_noise_and_not_the_mixture(compare, monkeypatch):
    write_frames("clip", video(10))
    stored("jfrft.video-denoise.ckpt", "clip", sigma=25, degrade="mixed")
    monkeypatch.setattr(zoo, "locate", lambda name: Path(f"{name}.ckpt"))
    _, given = compare("--data clip")
    assert given["frames"] == "2" and float(given["mse"]) == pytest.approx(45**2, rel=0.1)


def note(name, path, frames):
    return SeenFootage(name, None).note(Clip(Path(path)), frames)


def test_footage_is_known_by_its_bytes_in_a_tree_in_stills_and_through_init():
    Path("set").mkdir()
    write_video("set/a.mp4", video(10))
    write_frames("set/b", video(10, 1))
    write_frames("stills", video(2, 2))
    write_frames("new", video(10, 3))
    stored("first.ckpt", "set", stills="stills")
    stored("tuned.ckpt", "new", init="first.ckpt")
    for old, new in (("set/a.mp4", "x.mp4"), ("set/b/7.png", "y.png"), ("stills/1.png", "z.png")):
        Path(old).rename(new)
    for name in ("first.ckpt", "tuned.ckpt"):
        assert [note(name, "x.mp4", frames) for frames in ([7], [8, 9])] == [SEEN, SAME_CLIP]
        assert note(name, "y.png", [0]) == note(name, "z.png", [0]) == SEEN
    assert (note("first.ckpt", "new", [0]), note("tuned.ckpt", "new", [0])) == ("", SEEN)


def test_a_checkpoint_without_hashes_goes_by_its_files_and_else_by_name_and_length():
    for seed, name in enumerate(("walk/000", "harbour")):
        write_frames(f"set/{name}", video(10, seed))
    stored("old.ckpt", "set", old=True)
    shutil.copytree("set/harbour", "renamed")
    assert note("old.ckpt", "renamed", [0]) == SEEN
    Path("set").rename("moved")
    shutil.copytree("moved/walk/000", "other/000")
    write_frames("shorter/harbour", video(9))
    expected = {"moved/harbour": PERHAPS, "moved/walk/000": PERHAPS}
    for path in (*expected, "other/000", "shorter/harbour"):
        assert note("old.ckpt", path, [0]) == expected.get(path, "")


def test_a_published_checkpoint_without_hashes_takes_those_of_the_others(monkeypatch):
    write_frames("set/harbour", video(10))
    stored("old.video-denoise", "set", old=True)
    stored("new.video-denoise", "set")
    Path("set/harbour").rename("renamed")
    assert note("old.video-denoise", "renamed", [0]) == ""
    names = "old.video-denoise", "new.video-denoise"
    monkeypatch.setattr(seen_footage, "read_card", {x: read_card(x) for x in names}.get)
    monkeypatch.setattr(zoo, "entries", lambda: names)
    assert note("old.video-denoise", "renamed", [0]) == SEEN


@pytest.mark.parametrize(
    ("name", "now", "expected"),
    [
        ("jfrft.video-denoise", {"sigma": 25}, ["trained at σ = 45"]),
        ("jfrft.video-denoise", {"sigma": 45, "degrade": ["jpeg:50"]}, ["trained without jpeg:50"]),
        ("jfrft.video-deblur", {"blur": 1.5}, ["trained at a blur of 2.6"]),
        ("jfrft.video-deblur", {"sigma": 3}, ["trained at σ = 0"]),
        ("universal.video-denoise", {"sigma": 5, "degrade": ["camera"]}, []),
        ("universal.video-denoise", {"sigma": 70}, ["trained at σ = 2 to 58"]),
        ("universal.video-deblur", {"blur": 4, "sigma": 3}, []),
        ("universal.video-deblur", {"noisy": "copy"}, []),
        ("universal.video-deblur", {"blur": 6}, ["trained at a blur of 0 to 4.6"]),
    ],
)
def test_damage_that_a_checkpoint_does_not_know(name, now, expected):
    card = read_card(name)
    settings, task = DataSettings(task=card.run.task, **now), task_for(card.run.task)[0]
    assert known_damage.notes(card, settings, "noisy" in now, task) == expected


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--data gone.mp4", "no file, folder or dataset 'gone.mp4'"),
        ("--data bad.mp4 --models jfrft", "bad.mp4 cannot be read"),
        ("wiener.weather --data clip --models jfrft", "restores a graph signal, but clip is video"),
        ("jfrft.video-denoise --data clip --task deblur --models jfrft", "trained to denoise"),
        ("--data clip --task impute", "no gaps to fill"),
        ("--data clip --blur 2", "Add --task deblur"),
        ("--data clip --models mean", "none of these models to denoise video"),
    ],
)
def test_bad_input(flags, cause, refused):
    write_frames("clip", video(1))
    Path("bad.mp4").write_bytes(b"junk" * 99)
    assert cause in refused(f"compare --pretrained {flags} --out out")
    assert not Path("out").exists()


@pytest.mark.parametrize(("height", "width", "count"), [(90, 160, 7), (160, 40, 3), (11, 11, 2)])
def test_the_picture_magnifies_the_detail_and_nothing_overlaps(height, width, count):
    frame = np.full((height, width, 1), 99.0)
    frame[-4:, -4:] = np.random.default_rng(0).uniform(0, 255, (4, 4, 1))
    figure = plots.frames({f"{'long/' * 20}{k}": frame for k in range(count)}, 2.0)
    figure.draw_without_rendering()
    whole, zoom = figure.axes[:2]
    box = whole.patches[0].get_bbox()
    assert box.contains(width - 2, height - 2)
    boxed = frame[
        round(box.y0 + 0.5) : round(box.y1 + 0.5), round(box.x0 + 0.5) : round(box.x1 + 0.5)
    ]
    np.testing.assert_allclose(zoom.images[0].get_array()[..., :1], boxed / 255)
    parts = [x.get_window_extent() for x in (*figure.axes, *figure.texts[:count])]
    assert all(part.count_overlaps(parts) == 1 for part in parts)
    assert 0.4 < np.divide(*figure.get_size_inches()) < 3
