"""Trees of footage: their own split, their pairs, and what a checkpoint records of them."""

import hashlib
import os
import re
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from scipy.ndimage import gaussian_filter

from dmpjnet import DmpjnetError, VideoDataModule, VideoRestorer, load_pretrained
from dmpjnet.datamodules.base import Batching
from dmpjnet.datamodules.loading import load_data
from dmpjnet.models import checkpoint
from dmpjnet.settings import DataSettings
from dmpjnet.training import evaluate
from tests.samples import drifting_video, rows_in, write_frames, write_video


def sharp(seed, frames=4):
    return drifting_video(frames, 24, 24, seed)


def blurred(seed):
    return gaussian_filter(sharp(seed), (0, 1.5, 1.5, 0))


def noisy(seed):
    noise = np.random.default_rng(99).normal(0, 10, sharp(seed).shape)
    return (sharp(seed) + noise).clip(0, 255).round().astype(np.uint8)


def masks(seed):
    return 255 * (drifting_video(4, 24, 24, 50 + seed)[..., 0] > 128).astype(np.uint8)


def halved(seed):
    return np.stack([Image.fromarray(frame).resize((12, 12)) for frame in sharp(seed)])


def shorter(seed):
    return blurred(seed)[:-1]


def sparse_masks(seed):
    return masks(seed)[::2]


def write(name, video):
    path = Path("set", name)
    path.parent.mkdir(parents=True, exist_ok=True)
    return write_video(path, video) if path.suffix else write_frames(path, video)


def distinct(names):
    for seed, name in enumerate(names.split()):
        write(name, sharp(seed))


def copies(count=3, **patterns):
    """Write each kind of copy of some clips, at its patterns."""
    for kind, listed in patterns.items():
        for seed in range(count):
            for pattern in listed.split():
                write(pattern.format(seed), globals()[kind](seed))


def load(data="set", **settings):
    return load_data(DataSettings(data=data, **settings))


def names(data, *parts):
    split = data.describe()["split"]
    return sorted({name for part in parts or split for name, _, _ in split[part]})


def scored(data, key):
    return np.concatenate([make()[key] for make in data.items("test")])


@pytest.mark.parametrize(
    ("train", "val", "test"),
    [
        ("train/0 train/1", "val/0 val/1", "test/0 test/1"),
        ("x/Training/a.mp4", "x/Validation/a.mp4", "x/Testing/a.mp4 x/Testing/b.mp4"),
        ("train/train_sharp/0", "", "val/val_sharp/0 val/val_sharp/1"),
        ("train_sharp/0 train_sharp/1 train_sharp/2", "", "val_sharp/0 val_sharp/1"),
        ("GT/Train/a GT/Train/b", "GT/valid/a", "GT/Test/train"),
        ("Foo_train/a Foo_train/b", "", "Foo_test/a Foo_test/b"),
        ("train_1.mp4 train_2.mp4", "", "test_1.mp4 test_2.mp4"),
        ("test_data/train/a", "test_data/val/a", "test_data/test/a"),
        ("a b", "", "test/a test/b"),
    ],
)
def test_a_trees_own_folders_are_the_split(train, val, test):
    distinct(f"{train} {val} {test}")
    data = load()
    assert data.describe()["split"]["test"] == [[name, 0, 4] for name in test.split()]
    assert names(data, "train") == train.split()
    assert names(data, "val") == (val or train).split()
    assert f"test: {', '.join(test.split())}" in data.summary


def test_a_video_without_a_blurred_copy_is_blurred_when_a_run_on_stills_is_scored():
    copies(sharp="train/{}/sharp", blurred="train/{}/blur")
    write("test/a/sharp", sharp(7))
    write_frames("stills", sharp(8))
    trained = load(task="deblur", stills="stills")
    data = load_data(replace(trained.settled(), stills=None), None, trained.describe())
    expected = gaussian_filter(sharp(7) * 1.0, 2.6, mode="mirror", radius=7, axes=(1, 2))
    np.testing.assert_allclose(scored(data, "noisy"), expected, atol=0.51)


@pytest.mark.parametrize(
    "settings",
    [{}, {"split": "time"}, {"split": "video"}, {"protocol": "paper"}, {"degrade": "jpeg"}],
)
def test_nothing_but_testing_depends_on_the_test_folder(settings):
    distinct("train/a train/b train/c train/d test/a test/b test/c")

    def learned():
        data = load(size=16, **settings)
        batches = [data.training_batch(Batching(2, 4, 16), epoch, 0)["noisy"] for epoch in range(5)]
        examples = data.examples(1)
        batches += [next(examples)[0] for _ in range(30)]
        return data, batches + [make()["noisy"] for make in data.items("val")]

    data, before = learned()
    assert names(data, "test") == ["test/a", "test/b", "test/c"]
    assert len(scored(data, "clean")) == 12
    shutil.rmtree("set/test")
    for seed, name in enumerate("abc", 20):
        write(f"test/{name}", sharp(seed))
    assert all(map(torch.equal, before, learned()[1]))


@pytest.mark.parametrize(
    "videos",
    [
        "train/a train/b train/c",
        "bear train zebra",
        "a.mp4 test.mp4 train_station.mp4",
        "test1 test2 test3",
        "00001/0001 00001/0002 00002/0001 00002/0002",
        "cats/0 cats/1 dogs/0 dogs/1",
        "1080p/a 720p/a 720p/b",
        "face face_off input_1 target_practice",
    ],
)
def test_videos_that_only_share_names_or_words_stay_videos(videos):
    distinct(videos)
    data = load()
    assert names(data) == videos.split() and "split by time" in data.summary


def test_videos_of_a_fixed_camera_are_distinct():
    for seed, day in enumerate(["monday", "tuesday", "friday"], 1):
        write(day, (0.8 * sharp(0)[:1] + 0.2 * sharp(seed)).astype(np.uint8))
    assert len(names(load())) == 3


def test_the_advised_exclusion_leaves_out_only_the_copies():
    copies(sharp="train/c{}/gt", noisy="train/c{}/rain")
    with pytest.raises(DmpjnetError) as refusal:
        load()
    advised = re.search(r"--exclude (\S+)\.", str(refusal.value))[1]
    assert names(load(exclude=[advised])) == [f"train/c{seed}/gt" for seed in range(3)]


def test_an_empty_scene_in_two_parts_is_no_copy():
    distinct("train/a train/b test/c")
    for name in ("train/night", "test/dawn"):
        write(name, sharp(9)[[0] * 4])
    assert len(names(load())) == 5


def test_clips_that_look_alike_can_be_declared_distinct():
    copies(sharp="day/c{}", noisy="dusk/c{}")
    with pytest.raises(DmpjnetError, match="--distinct"):
        load()
    assert len(names(load(distinct=True))) == 6


def test_all_frames_are_taken_before_a_selection_of_them():
    copies(sharp="train_all_frames/c{}", shorter="train/c{}")
    assert names(load()) == [f"train_all_frames/c{seed}" for seed in range(3)]


def test_numbered_cuts_of_a_still_shot_are_distinct():
    for shot in range(2):
        for cut in range(6):
            write(f"{shot}/{cut}", sharp(shot)[[0, 0]])
    assert len(names(load())) == 12


def test_a_tree_with_nothing_to_train_on_can_only_be_tested():
    distinct("test/a test/b test/c")
    assert len(scored(load(), "clean")) == 12
    with pytest.raises(DmpjnetError, match="none to train on"):
        VideoRestorer("wiener").prepare(load())
    assert len(names(load("set/test"), "train")) == 3


def test_videos_outside_the_split_are_asked_about_unless_it_is_one_dataset_of_many():
    distinct("x/train/a x/test/a x/demo other")
    with pytest.raises(DmpjnetError, match=r"outside them: demo\. .*--exclude"):
        load("set/x", split="time")
    with pytest.raises(DmpjnetError, match=r"outside them.*--split"):
        load()
    assert len(names(load(split="time"), "train")) == 4


@pytest.mark.parametrize(
    ("clean", "degraded", "others"),
    [
        ("GT/c{}", "LQ/c{}", {}),
        ("c{}/target", "c{}/input", {"masks": "c{}/mask"}),
        ("c{}_hr", "c{}_lr", {}),
        ("label/c{}", "input/c{}", {}),
        ("clean/c{}", "blur_25/c{}", {"halved": "low_resolution/c{} BIx4/c{}"}),
        ("c{}/truth", "c{}/blur4", {}),
        ("GroundTruth/input_devices{}", "Blurry/input_devices{}", {}),
        ("c{}/sharp", "c{}/blur", {"noisy": "c{}/blur_gamma"}),
        ("train/train_sharp/{}", "train_blur/{}", {"halved": "train_sharp_bicubic/X4/{}"}),
    ],
)
def test_the_usual_names_make_pairs(clean, degraded, others):
    copies(sharp=clean, blurred=degraded, **others)
    data = load(task="deblur", split="video")
    assert names(data) == [clean.format(seed) for seed in range(3)]
    np.testing.assert_array_equal(scored(data, "clean"), sharp(2))
    np.testing.assert_array_equal(scored(data, "noisy"), blurred(2))
    assert ("left out" in data.summary) == bool(others)


@pytest.mark.parametrize(
    "others",
    [
        {"masks": "Annotations/480p/c{} Annotations/Full-Resolution/c{}"},
        {"halved": "JPEGImages/480p/c{}"},
        {"halved": "LR/X2/c{}"},
        {"halved": "JPEGImages_sub/c{}_s001"},
        {"masks": "labels/c{}"},
        {"noisy": "depth_maps/c{} optical_flow/c{}"},
        {"sparse_masks": "SegmentationClass/c{}"},
        {"blurred": "blur/c{}"},
    ],
)
def test_masks_and_copies_that_the_task_cannot_use_are_left_out(others):
    copies(sharp="JPEGImages/Full-Resolution/c{}", **others)
    data = load()
    assert names(data) == [f"JPEGImages/Full-Resolution/c{seed}" for seed in range(3)]
    assert data.noise.sigma == 45 and "left out" in data.summary


@pytest.mark.parametrize(
    ("patterns", "message"),
    [
        ({"sharp": "day/c{}", "blurred": "fog/c{}"}, "--data set/day --noisy set/fog.*--exclude"),
        ({"sharp": "c{}/one", "noisy": "c{}/two"}, "one and two.*same clips"),
        ({"sharp": "c{}.mp4", "noisy": "c{}_iso.mkv"}, "same clips.*--exclude /c._iso"),
        ({"sharp": "c{}/iso100", "noisy": "c{}/iso800"}, "iso100 and iso800.*same clips"),
        ({"sharp": "train/{}", "noisy": "test/{}"}, "same clips, in two parts"),
        ({"sharp": "truth/c{}", "noisy": "rain/c{}"}, "--data set/truth .*--exclude /rain/"),
        ({"sharp": "zoom/c{}", "halved": "far/c{}"}, "--data set/zoom .*--exclude /far/"),
        ({"sharp": "label/c{}", "noisy": "data/c{}"}, "--data set/label --noisy set/data"),
        ({"sharp": "day/c{}", "shorter": "fog/c{}"}, "same clips"),
        ({"sharp": "frames/c{}", "noisy": "films/c{}.mkv"}, "--exclude /(frames|films)/\\."),
        ({"sharp": "pics/c{}", "sparse_masks": "objects/c{}"}, "masks.*--exclude /objects"),
        ({"sharp": "pics/c{}", "masks": "objects/c{}"}, "masks.*--exclude /objects"),
        ({"sharp": "input/c{}", "masks": "groundtruth/c{}"}, "masks.*--exclude /groundtruth"),
        ({"sharp": "gt/c{}", "noisy": "lq/c{} noisy/c{}"}, "several degraded copies"),
        ({"sharp": "gt/c{}", "noisy": "lq/take{}"}, "no clean partner"),
    ],
)
def test_other_copies_are_asked_about(patterns, message):
    copies(**patterns)
    with pytest.raises(DmpjnetError, match=message):
        load()


def test_a_missing_partner_and_copies_among_the_frames_are_named():
    copies(sharp="GT/c{}", blurred="LQ/c{}")
    write("demo", sharp(8))
    with pytest.raises(DmpjnetError, match="demo has no degraded partner"):
        load(task="deblur")
    assert "Gaussian blur" in load(task="deblur", split="time").summary
    shutil.rmtree("set/LQ/c1")
    with pytest.raises(DmpjnetError, match="GT/c1 has no degraded partner"):
        load(task="deblur", split="time")
    shutil.copy("set/GT/c1/0.png", "set/GT/c1/0_mask.png")
    with pytest.raises(DmpjnetError, match="c1 mixes frames with their copies"):
        load()


def test_a_trees_noisy_copies_are_denoised_unless_a_level_is_given():
    copies(sharp="clean/c{}", noisy="noisy/c{}")
    data = load(split="video")
    assert data.level == pytest.approx(10, rel=0.05)
    for same in (data, load_data(data.settled())):
        np.testing.assert_array_equal(scored(same, "noisy"), noisy(2))
    added = scored(load(split="video", sigma=30), "noisy") - sharp(2)
    assert added.std() == pytest.approx(30, rel=0.05)


@pytest.mark.parametrize("data", ["set/day", "set"])
def test_noisy_pairs_clips_and_frames_whose_names_differ_by_a_suffix(data):
    copies(sharp="day/c{}", blurred="fog/c{}_thick")
    for path in list(Path("set/fog").rglob("*.png")):
        path.rename(path.with_stem(f"{path.stem}x1"))
    found = scored(load(data, noisy="set/fog", split="video"), "noisy")
    np.testing.assert_array_equal(found, blurred(2))
    Path("set/fog/c1_thick/3x1.png").rename("set/fog/c1_thick/4x1.png")
    with pytest.raises(DmpjnetError, match=r"3\.png has no partner"):
        load(data, noisy="set/fog")


def test_the_summary_of_many_videos_is_short():
    distinct(" ".join(f"{part}/{k}" for part in ("train", "test") for k in range(8)))
    assert "test/5 and 2 more" in load().summary


def test_the_contents_follow_the_files_and_not_their_place_or_time():
    copies(sharp="GT/c{}", blurred="LQ/c{}")

    def contents(data="set"):
        return load(data, task="deblur", stills="stills").describe()["contents"]

    write_frames("stills", sharp(9))
    first = contents()
    shutil.copytree("set", "moved", copy_function=shutil.copyfile)
    assert contents("moved") == first and first.keys() == {"data", "noisy", "stills"}
    for key, folder in (("noisy", "set/LQ/c0"), ("data", "set/GT/c0"), ("stills", "stills")):
        shutil.copyfile(f"{folder}/1.png", f"{folder}/0.png")
        before, first = first, contents()
        assert [name for name in first if first[name] != before[name]] == [key]
    arrays = [VideoDataModule(x).describe() for x in (sharp(0), sharp(0) * 1.0, sharp(1))]
    assert arrays[0]["contents"] == arrays[1]["contents"] != arrays[2]["contents"]


def test_a_file_of_the_same_size_and_mtime_is_not_served_from_the_cache():
    Path("set").mkdir()
    for index, frame in enumerate(sharp(0)):
        Image.fromarray(frame).save(f"set/{index}.bmp")
    load()
    stat = Path("set/3.bmp").stat()
    while Path("set/3.bmp").stat().st_mtime_ns == stat.st_mtime_ns:  # until the disk's clock ticks
        Image.fromarray(sharp(1)[3]).save("set/3.bmp")
    os.utime("set/3.bmp", ns=(stat.st_atime_ns, stat.st_mtime_ns))
    np.testing.assert_array_equal(scored(load(), "clean"), sharp(1)[3:])


def test_unchanged_footage_is_not_opened_again(monkeypatch):
    copies(sharp="GT/c{}.mkv", blurred="LQ/c{}")
    first, opened, real = load().describe(), [], Path.open
    monkeypatch.setattr(Path, "open", lambda p, *a, **k: opened.append(p) or real(p, *a, **k))
    assert load().describe() == first
    assert opened and not [path for path in opened if "set" in path.parts]


def format_4(train, val, test):
    """The record of whole videos, as checkpoints had it before they had "contents"."""
    parts = {"train": train.split(), "val": val.split(), "test": test.split()}
    shapes = repr([(name, (4, 24, 24, 3)) for part in parts.values() for name in part])
    split = {part: [[name, 0, 4] for name in listed] for part, listed in parts.items()}
    return {"split": split, "fingerprint": hashlib.sha256(shapes.encode()).hexdigest()[:16]}


def stored(path, record=None, **settings):
    """Save a model of the data, as if it had been trained on the split of `record`."""
    model, data = load_pretrained("jfrft.video-denoise"), load(**settings)
    run = replace(model.card.run, **vars(data.settled()) | {"window": model.card.run.window})
    model.card = checkpoint.Card.of(run, model.medium, None, record or data.describe())
    checkpoint.save(model.header, model.state_dict(), Path(path))
    return model


def test_a_record_keeps_its_videos_and_their_noise_though_it_misread_the_tree():
    copies(2, sharp="GT/c{}", blurred="LQ/c{}")
    write("GT/added", sharp(7))
    record, settings = format_4("GT/c0 GT/c1", "LQ/c0", "LQ/c1"), DataSettings(data="set")
    data = load_data(settings, None, record)
    assert record.items() <= data.describe().items()
    noise = [np.random.RandomState((0, 3, frame)).randn(24, 24, 3) for frame in range(4)]
    np.testing.assert_allclose(scored(data, "noisy"), blurred(1) + 45 * np.stack(noise), atol=1e-3)
    Path("set/LQ/c1/3.png").unlink()
    with pytest.raises(DmpjnetError, match="4 frames of LQ/c1"):
        load_data(settings, None, record)
    shutil.rmtree("set/LQ/c0")
    with pytest.raises(DmpjnetError, match="LQ/c0 is gone"):
        load_data(settings, None, record)


def test_a_checkpoint_keeps_its_pairs_and_knows_its_footage_at_another_path():
    copies(sharp="clean/c{}", noisy="noisy/c{}")
    model = stored("a.ckpt", split="video")
    shutil.copytree("set", "moved")
    write("clean/added", sharp(7))
    for overrides in ({}, {"data": "moved"}):
        data = evaluate.data_for(model, "a", overrides)
        np.testing.assert_array_equal(scored(data, "noisy"), noisy(2))
        assert evaluate.is_same_data(model.card.data, data.describe())
    data = evaluate.data_for(model, "a", {"sigma": 30.0})
    assert (scored(data, "noisy") - sharp(2)).std() == pytest.approx(30, rel=0.05)


def test_evaluate_notes_other_contents_of_the_same_shape(run, monkeypatch):
    monkeypatch.setattr(evaluate.results, "publish", lambda *_: None)  # its plots are slow
    write("a", sharp(0))
    stored("a.ckpt")
    shutil.copyfile("set/a/0.png", "set/a/3.png")
    assert "this is not the data" in run("evaluate --checkpoint a.ckpt --out out")


def test_checkpoints_are_compared_on_one_split_that_none_has_seen(run, no_plots):
    distinct("train/a train/b test/a test/b")
    old = stored("old.ckpt", format_4("train/a train/b", "test/a", "test/b"))
    stored("new.ckpt")
    whole = evaluate.data_for(old, "old", {"data": "set/test"})
    assert len(scored(whole, "clean")) == 8 and evaluate.has_seen_test(old, whole)
    run("compare --pretrained old.ckpt new.ckpt --models mean --out out")
    rows = rows_in("out/results.csv")[:2]
    alone = evaluate.rescore(old, evaluate.data_for(old, "old", {}), {})
    assert [float(row["psnr"]) for row in rows] == pytest.approx([alone["test"]["psnr"]] * 2)
    assert [(row["model"], row["note"]) for row in rows] == [("old.ckpt", ""), ("new.ckpt", "")]
