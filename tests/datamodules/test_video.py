import numpy as np
import pytest
import torch
from PIL import Image

from dmpjnet import DmpjnetError, VideoDataModule
from dmpjnet.datamodules.base import Batching
from dmpjnet.datamodules.loading import load_data
from dmpjnet.formats.video.pictures import Pictures
from dmpjnet.settings import DataSettings
from tests.samples import drifting_video, write_frames

SINGLE_CLIPS = Batching(window=5, size=1)


def test_frames_are_shrunk_as_pillow_does_it():
    clip = drifting_video(5, 45, 75).astype(np.float32)
    found = VideoDataModule(clip, size=18).items("test")[0]()["clean"][-1, ..., 1]
    expected = Image.fromarray(clip[-1, ..., 1]).resize((30, 18), Image.Resampling.BICUBIC)
    np.testing.assert_allclose(found, expected, atol=0.01)


def load(data="clip", **settings):
    return load_data(DataSettings(data=data, **settings))


def numbered(frames):
    """Each frame's pixels hold its number."""
    return np.broadcast_to(
        np.arange(frames, dtype=np.uint8)[:, None, None, None], (frames, 20, 40, 3)
    )


def frames_of(data, part):
    return [int(frame[0, 0, 0]) for make in data.items(part) for frame in make()["clean"]]


def test_one_video_is_split_by_time_and_crops_stay_in_the_training_part():
    write_frames("clip", numbered(50))
    data = load()
    assert frames_of(data, "val") == list(range(32, 40)) and frames_of(data, "test") == list(
        range(40, 50)
    )
    seen = torch.cat([data.training_batch(SINGLE_CLIPS, 0, index)["clean"] for index in range(200)])
    assert seen.unique().tolist() == list(range(32))


def test_the_paper_protocol_cuts_128_pixel_clips_of_five_and_keeps_the_last_short_one():
    write_frames("clip", numbered(23))
    data = load(protocol="paper")
    clips = sorted(clip[1:] for part in data.describe()["split"].values() for clip in part)
    assert clips == [[0, 5], [5, 10], [10, 15], [15, 20], [20, 23]]
    batch = data.training_batch(SINGLE_CLIPS, 0, 0)
    assert batch["noisy"].shape == (1, 3, 5, 128, 128)
    assert (batch["noisy"] - batch["clean"]).std() == pytest.approx(45, rel=0.02)


def test_real_pairs_are_used_and_an_unpaired_frame_is_named():
    write_frames("set/sharp", drifting_video())
    blurred = write_frames("set/blur", drifting_video(seed=1))
    item = load("set", task="deblur").items("test")[0]()
    np.testing.assert_array_equal(item["noisy"], drifting_video(seed=1)[10:])
    (blurred / "4.png").unlink()
    with pytest.raises(DmpjnetError, match=r"4\.png has no partner"):
        load("set", task="deblur")


def test_frames_are_decoded_once_until_a_file_changes(monkeypatch):
    folder = write_frames("clip", numbered(10))
    load()
    with monkeypatch.context() as patch:
        patch.delattr(Pictures, "_decode")
        assert frames_of(load(), "test") == [8, 9]
    (folder / "9.png").write_bytes((folder / "0.png").read_bytes())
    assert frames_of(load(), "test") == [8, 0]


@pytest.mark.slow
def test_worker_processes_give_the_same_batches():
    write_frames("clip", drifting_video())
    alone, helped = (next(iter(load(workers=count).train_dataloader())) for count in (0, 2))
    assert torch.equal(helped["noisy"], alone["noisy"])


def test_too_few_frames_are_refused():
    write_frames("clip", numbered(2))
    with pytest.raises(DmpjnetError, match="clip is too short"):
        load()


def test_gopros_frames_without_a_partner_are_named(real_data):
    with pytest.raises(DmpjnetError, match=r"blur/000002\.png has no partner"):
        load("gopro", task="deblur")
