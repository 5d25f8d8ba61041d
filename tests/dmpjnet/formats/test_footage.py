import zlib
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

from dmpjnet import DmpjnetError
from dmpjnet.formats.video.footage import find_videos, open_footage
from dmpjnet.formats.video.pairs import blurred_twin
from tests.samples import drifting_video, edits_to, write_animation, write_frames, write_video

VIDEO = drifting_video()


def read(path):
    return np.stack(list(open_footage(Path(path)).frames()))


def copy(source, target, change=lambda frame: frame):
    footage = open_footage(Path(source))
    footage.prepare()
    footage.rewrite(
        Path(target), [edits_to(map(change, track.frames())) for track in footage.tracks()]
    )


def write_deep_png(path, samples):
    def chunk(kind, body):
        return len(body).to_bytes(4) + kind + body + zlib.crc32(kind + body).to_bytes(4)

    height, width = samples.shape[:2]
    header = width.to_bytes(4) + height.to_bytes(4) + bytes([16, 2, 0, 0, 0])
    rows = b"".join(b"\0" + row.astype(">u2").tobytes() for row in samples)
    body = chunk(b"IHDR", header) + chunk(b"IDAT", zlib.compress(rows)) + chunk(b"IEND", b"")
    Path(path).write_bytes(b"\x89PNG\r\n\x1a\n" + body)


def test_frames_come_in_numeric_order_past_stray_files():
    folder = write_frames("clip", VIDEO)
    for stray in ("Thumbs.db", "._1.png", "notes.txt", "cover.jpg"):
        (folder / stray).write_text("x")
    np.testing.assert_array_equal(read(folder), VIDEO)


@pytest.mark.parametrize("channels", [1, 2, 4])
def test_grey_and_alpha_survive_a_round_trip(channels):
    pixels = np.dstack([VIDEO[0], VIDEO[1]])[..., :channels].squeeze()
    Image.fromarray(pixels).save("in.png")
    assert read("in.png").shape == (1, 32, 48, 3 if channels == 4 else 1)
    copy("in.png", "out.png", lambda frame: 255 - frame)
    copy("out.png", "back.png", lambda frame: 255 - frame)
    np.testing.assert_array_equal(Image.open("back.png"), pixels)


def test_16_bit_frames_keep_all_their_bits():
    samples = np.random.default_rng(0).integers(2**16, size=(12, 14, 3), dtype=np.uint16)
    write_deep_png("colour.png", samples)
    Image.fromarray(samples[..., 0]).save("grey.png")
    for name, expected in (("colour.png", samples), ("grey.png", samples[..., :1])):
        copy(name, f"out-{name}", lambda frame: 255 - frame)
        np.testing.assert_allclose(read(f"out-{name}")[0], 255 - expected / 257, atol=1e-4)


@pytest.mark.parametrize("degrees", [90, -90, 180])
def test_a_phones_rotation_is_applied(degrees):
    write_video("flat.mp4", VIDEO)
    write_video("phone.mp4", VIDEO, rotation=degrees)
    expected = np.rot90(read("flat.mp4"), degrees // 90, (1, 2))
    np.testing.assert_array_equal(read("phone.mp4"), expected)
    copy("phone.mp4", "out.mp4")
    assert np.abs(read("out.mp4") - expected).mean() < 4


def test_a_frame_of_another_size_is_named():
    folder = write_frames("clip", VIDEO)
    Image.fromarray(VIDEO[0, :20]).save(folder / "7.png")
    with pytest.raises(DmpjnetError, match=r"7\.png is 48×20 colour.*48×32"):
        read(folder)


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("x.png", Image.fromarray(VIDEO[0]).save),
        ("x.tif", lambda path: tifffile.imwrite(path, VIDEO)),
        ("x.gif", lambda path: write_animation(path, VIDEO)),
        ("x.avi", lambda path: write_video(path, drifting_video(60), "ffv1")),
        ("x.jpg", Image.fromarray(VIDEO[0]).save),
        ("x.mp4", lambda path: write_video(path, drifting_video(60))),
        ("streaming.mp4", lambda path: write_video(path, drifting_video(60), movflags="faststart")),
        ("x.webm", lambda path: write_video(path, drifting_video(60), "libvpx-vp9")),
    ],
)
def test_a_truncated_file_is_named(name, save):
    save(name)
    whole = Path(name).read_bytes()
    Path(name).write_bytes(whole[: len(whole) * 3 // 4])
    with pytest.raises(DmpjnetError, match=f"{name}.*truncated"):
        read(name)


@pytest.mark.parametrize(
    ("sharp", "blurred", "others"),
    [
        (
            "train/GOPR0372_07_00/sharp",
            "train/GOPR0372_07_00/blur",
            ["train/GOPR0372_07_00/blur_gamma"],
        ),
        ("test/GOPR0384_11_00", None, []),
        ("val/val_sharp/000", "val/val_blur/000", []),
        ("train_sharp_bicubic/X4/000", "train_blur_bicubic/X4/000", []),
    ],
)
def test_the_official_layouts(tmp_path, sharp, blurred, others):
    for folder in filter(None, [sharp, blurred, *others]):
        write_frames(tmp_path / folder, VIDEO[:1], first=4001)
    assert find_videos(tmp_path) == [tmp_path / sharp]
    assert blurred_twin(tmp_path / sharp) == (blurred and tmp_path / blurred)
