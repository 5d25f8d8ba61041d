"""Images, animations and stacks come back with everything but their noise."""

import zlib
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms, ImageOps, ImageSequence, PngImagePlugin

from dmpjnet import DmpjnetError
from dmpjnet.formats.video.footage import open_footage
from tests.samples import drifting_video, edits_to, write_animation, write_frames

VIDEO = drifting_video(4)
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def inverted(track):
    return (255 - frame for frame in track.frames())


def copy(source, restore=inverted):
    footage = open_footage(Path(source))
    losses = footage.prepare()
    footage.rewrite(Path(f"out-{source}"), [edits_to(restore(track)) for track in footage.tracks()])
    return losses


def backwards(track):
    return reversed(list(track.frames()))


@pytest.mark.parametrize(
    ("name", "options"), [("x.gif", {}), ("x.png", {}), ("x.webp", {"lossless": True})]
)
def test_an_animation_keeps_frames_times_looping_and_transparency(name, options):
    def shown(path):
        with Image.open(path) as image:
            frames = [
                (np.asarray(frame.convert("RGBA")), frame.info["duration"])
                for frame in ImageSequence.Iterator(image)
            ]
            return (
                [x * (x[..., 3:] > 0) for x, _ in frames],
                [t for _, t in frames],
                image.info["loop"],
            )

    alpha = 255 * (VIDEO[..., :1] > 90).astype(np.uint8)
    video = np.concatenate([VIDEO // 64 * 64, alpha], 3)
    options |= {"disposal": 2} if name == "x.gif" else {}
    write_animation(name, video, duration=[40, 80, 20, 500], loop=3, **options)
    assert copy(name) == []
    assert shown(f"out-{name}")[1:] == ([40, 80, 20, 500], 3)
    expected = np.concatenate([255 - video[..., :3], alpha], 3) * (alpha > 0)
    np.testing.assert_array_equal(shown(f"out-{name}")[0], expected)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("x.gif", {"comment": b"own words"}),
        ("x.png", {}),
        ("x.png", {"default_image": True}),
        ("x.webp", {"xmp": b"own words"}),
    ],
)
def test_frames_that_are_alike_stay_apart_and_unknown_bytes_stay(name, options):
    video = np.repeat(VIDEO[:1], 4, 0)
    video[range(4), 9, range(4)] = 0  # so that only small rectangles are stored
    write_animation(name, video, duration=50, **options)
    Path(name).write_bytes(Path(name).read_bytes() + b"a trailer")
    assert copy(name, lambda track: (np.full_like(x, 99) for x in track.frames())) == []
    with Image.open(f"out-{name}") as new:
        frames = [np.asarray(frame.convert("RGB")) for frame in ImageSequence.Iterator(new)]
        assert new.info["duration"] == 50
    np.testing.assert_allclose(frames, np.full_like(video, 99), atol=1)
    for words in (b"own words", b"a trailer"):
        assert (words in Path(f"out-{name}").read_bytes()) == (words in Path(name).read_bytes())


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
@pytest.mark.parametrize("frames", [1, 3])
def test_a_png_keeps_its_16_bits(frames, channels):
    video = np.random.default_rng(0).integers(1, 2**16, (frames, 9, 8, channels), np.uint16)
    encode = imagecodecs.apng_encode if frames > 1 else imagecodecs.png_encode
    Path("x.png").write_bytes(encode(video.squeeze()))
    assert copy("x.png") == []
    colours_of = np.s_[..., : 3 if channels > 2 else 1]
    video[colours_of] = 65535 - video[colours_of]
    found = imagecodecs.apng_decode(Path("out-x.png").read_bytes())
    np.testing.assert_array_equal(found, video.squeeze(), strict=True)


def test_a_transparent_colour_stays_that_of_the_same_pixels():
    pixels = np.array([[10, 245, 100]], np.uint8)
    Image.fromarray(pixels).save("x.png", transparency=10)
    assert copy("x.png") == []
    with Image.open("out-x.png") as new:
        assert (np.asarray(new).tolist(), new.info["transparency"]) == ([[10, 11, 155]], 10)


@pytest.mark.parametrize("options", [{}, {"progressive": True}, {"restart_marker_blocks": 1}])
def test_all_that_follows_a_jpeg_stays_and_can_be_found(options):
    first, *others = Image.fromarray(VIDEO[0]), *map(Image.fromarray, VIDEO[1:3, ::2, ::2, 0])
    exif = Image.Exif()
    exif[0x927C] = b"\xff\xd8 a thumbnail \xff\xd9"
    first.save("x.jpg", "MPO", save_all=True, append_images=others, exif=exif, **options)
    motion = b"\0\0\0\x18ftypmp42 \xff\xd9 a video"
    Path("x.jpg").write_bytes(Path("x.jpg").read_bytes() + motion)
    assert copy("x.jpg") == []
    with Image.open("x.jpg") as old, Image.open("out-x.jpg") as new:
        assert np.abs(255.0 - np.asarray(old) - new).mean() < 4
        for index in (1, 2):
            old.seek(index), new.seek(index)
            np.testing.assert_array_equal(old, new)
    assert Path("out-x.jpg").read_bytes().endswith(b"\xff\xd9" + motion)


@pytest.mark.parametrize("options", [{"quality": 100, "subsampling": 1}, {"keep_rgb": True}])
def test_a_jpeg_keeps_its_colour_model_and_its_fineness(options):
    Image.fromarray(VIDEO[0]).save("x.jpg", **options)
    assert copy("x.jpg") == []
    with Image.open("x.jpg") as old, Image.open("out-x.jpg") as new:
        assert [x[:3] for x in new.layer] == [x[:3] for x in old.layer] and new.info == old.info
        assert sum(new.quantization[0]) <= sum(old.quantization[0])
        assert np.abs(255.0 - np.asarray(old) - new).mean() < 3


@pytest.mark.parametrize("mode", ["L", "RGB", "RGBA"])
def test_a_bmp_changes_only_in_its_colours(mode):
    pixels = np.dstack([VIDEO[0], VIDEO[1]])[:, :47, : len(mode)]
    Image.fromarray(pixels.squeeze()).save("x.bmp")
    assert copy("x.bmp") == []
    np.testing.assert_array_equal(Image.open("out-x.bmp"), 255 - pixels[..., :3].squeeze())
    old, new = (np.fromfile(name, np.uint8) for name in ("x.bmp", "out-x.bmp"))
    assert (old != new).sum() == pixels[..., :3].size


def test_a_picture_that_is_not_changed_is_not_encoded_again():
    Image.fromarray(VIDEO[0]).save("x.jpg")
    copy("x.jpg", lambda track: track.frames())
    assert Path("out-x.jpg").read_bytes() == Path("x.jpg").read_bytes()


@pytest.mark.parametrize("name", ["x.jpg", "x.png", "x.webp", "x.tif"])
def test_a_photo_keeps_its_profile_exif_and_orientation(name):
    exif, notes = Image.Exif(), PngImagePlugin.PngInfo()
    exif[0x0112], exif[0x010F] = 6, "A camera"
    notes.add_text("Author", "Nobody")
    Image.fromarray(VIDEO[0]).save(name, icc_profile=PROFILE, exif=exif, pnginfo=notes)
    assert copy(name) == []
    with Image.open(name) as old, Image.open(f"out-{name}") as new:
        assert new.info == old.info and new.info["icc_profile"] == PROFILE
        assert dict(new.getexif()) == dict(old.getexif()) and new.size == old.size
    (old,), (new,) = (open_footage(Path(path)).frames() for path in (name, f"out-{name}"))
    assert np.abs(255 - old - new).mean() < 4


@pytest.mark.parametrize("orientation", range(1, 9))
def test_training_sees_a_photo_the_right_way_up(orientation):
    exif = Image.Exif()
    exif[0x0112] = orientation
    for name in ("x.png", "x.tif"):
        Image.fromarray(VIDEO[0]).save(name, exif=exif)
        (frame,) = open_footage(Path(name)).frames()
        np.testing.assert_array_equal(frame, ImageOps.exif_transpose(Image.open("x.png")))


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        ("uint16", {"imagej": True, "metadata": {"axes": "TZCYX", "finterval": 0.5}}),
        ("float32", {"ome": True, "metadata": {"axes": "TZCYX", "PhysicalSizeX": 0.1}}),
        (">i2", {"compression": "lzw", "predictor": True, "rowsperstrip": 5}),
        ("uint8", {"compression": "zlib", "tile": (16, 16), "bigtiff": True}),
        ("float64", {"compression": "zstd"}),
    ],
)
def test_a_stack_keeps_its_tags_and_each_channel_is_a_track(dtype, options):
    stack = np.random.default_rng(0).uniform(0, 250, (4, 2, 2, 20, 24)).astype(dtype)
    stack[0] = 7  # it packs small, so what takes its place must move
    options = {"metadata": {"axes": "TZCYX"}, "extratags": [(65000, "s", 0, "own", True)]} | options
    tifffile.imwrite("x.tif", stack, photometric="minisblack", **options)
    assert copy("x.tif", backwards) == []
    with tifffile.TiffFile("x.tif") as old, tifffile.TiffFile("out-x.tif") as new:
        np.testing.assert_array_equal(new.asarray(), stack[::-1], strict=dtype[0] != ">")
        tags = [
            [
                (t.name, t.value)
                for t in f.pages[0].tags
                if not t.name.endswith(("Offsets", "Counts"))
            ]
            for f in (old, new)
        ]
        assert tags[0] == tags[1]


@pytest.mark.parametrize("planar", ["contig", "separate"])
def test_colour_pages_that_were_appended_are_one_video(planar):
    pages = VIDEO if planar == "contig" else np.moveaxis(VIDEO, 3, 1)
    for page in pages:
        tifffile.imwrite("x.tif", page, append=True, photometric="rgb", planarconfig=planar)
    np.testing.assert_array_equal(list(open_footage(Path("x.tif")).frames()), VIDEO)
    copy("x.tif", backwards)
    np.testing.assert_array_equal(tifffile.imread("out-x.tif", key=range(4)), pages[::-1])


def test_each_band_is_a_track_and_only_alpha_makes_blanks():
    bands = np.random.default_rng(0).integers(1, 255, (32, 48, 3), np.uint8)
    bands[:9, :, 1], bands[-9:, :, 2] = 0, 0
    options = {"photometric": "minisblack", "compression": "zlib", "rowsperstrip": 4}
    tifffile.imwrite("x.tif", bands, extrasamples=["unspecified", "unassalpha"], **options)
    assert copy("x.tif", lambda track: (np.roll(x, 9, 1) for x in track.frames())) == []
    bands[:-9, :, :2] = np.roll(bands[:-9, :, :2], 9, 1)
    np.testing.assert_array_equal(tifffile.imread("out-x.tif"), bands)


@pytest.mark.parametrize("subifds", [None, 1])
def test_a_pyramid_follows_its_picture(subifds):
    picture = np.kron(VIDEO[0, ..., 0] | 1, np.ones((2, 2), np.uint8)).clip(1, 253)
    picture[:8, :8] = 0
    options = {"compression": "zlib", "extratags": [(42113, "s", 0, "0", True)], "metadata": None}
    with tifffile.TiffWriter("x.tif") as file:
        file.write(picture, subifds=subifds, **options)
        file.write(picture[::2, ::2], subfiletype=1, **options)
    assert copy("x.tif") == []
    expected = np.where(picture, 255 - picture, 0)
    np.testing.assert_array_equal(tifffile.imread("out-x.tif"), expected)
    np.testing.assert_array_equal(tifffile.imread("out-x.tif", level=1), expected[::2, ::2])


@pytest.mark.parametrize(
    ("name", "mode", "options", "loss"),
    [
        ("x.png", "P", {}, "palette"),
        ("x.png", "1", {}, "bits become 8"),
        ("x.bmp", "P", {}, "palette"),
        ("x.jpg", "CMYK", {}, "CMYK"),
        ("x.tif", "CMYK", {}, "CMYK"),
        ("x.tif", "RGB", {"compression": "jpeg"}, "compression"),
    ],
)
def test_a_loss_is_refused_unless_it_is_allowed(run, refused, name, mode, options, loss):
    Image.fromarray(VIDEO[0]).convert(mode).save(name, **options)
    message = refused(f"restore {name} -o out-{name}")
    assert name in message and loss in message and "--allow-loss" in message
    assert [path.name for path in Path().iterdir()] == [name]
    assert loss in run(f"restore {name} --dry-run --allow-loss")
    copy(name)
    with Image.open(name) as old, Image.open(f"out-{name}") as new:
        assert np.abs(255.0 - np.asarray(old.convert(new.mode)) - new).mean() < 4


def test_a_cameras_raw_file_is_not_taken_for_its_thumbnail():
    with tifffile.TiffWriter("x.tif") as file:
        file.write(VIDEO[0, ::4, ::4], subfiletype=1, subifds=1)
        file.write(VIDEO[0, ..., 0])
    with pytest.raises(DmpjnetError, match="camera's raw file"):
        copy("x.tif")


def test_all_else_in_a_folder_is_copied_but_for_the_output():
    write_frames("clip", VIDEO)
    for folder in ("clip/notes", "clip/new"):
        Path(folder).mkdir()
    for name in ("times.csv", "notes/lens.txt"):
        Path("clip", name).write_text(name)
    footage = open_footage(Path("clip"))
    assert footage.prepare() == []
    footage.rewrite(Path("clip/new/out"), [edits_to(inverted(footage.tracks()[0]))])
    for name in ("times.csv", "notes/lens.txt"):
        assert Path("clip/new/out", name).read_text() == name
    assert not Path("clip/new/out/new").exists()
    np.testing.assert_array_equal(Image.open("clip/new/out/3.png"), 255 - VIDEO[3])


def test_a_stack_in_a_folder_is_not_cut_to_one_frame():
    Path("clip").mkdir()
    tifffile.imwrite("clip/1.tif", VIDEO)
    with pytest.raises(DmpjnetError, match=r"1\.tif holds 4 pictures"):
        copy("clip")


@pytest.mark.parametrize("name", ["x.png", "x.tif"])
def test_an_absurd_size_is_refused_from_the_header(name):
    Image.fromarray(VIDEO[0]).save(name)
    if name == "x.tif":
        with tifffile.TiffFile(name, mode="r+") as file:
            file.pages[0].tags["ImageWidth"].overwrite(2_000_000, dtype="I")
    else:
        data = bytearray(Path(name).read_bytes())
        data[16:20] = (2_000_000).to_bytes(4)
        data[29:33] = zlib.crc32(data[12:29]).to_bytes(4)
        Path(name).write_bytes(data)
    with pytest.raises(DmpjnetError, match="2000000×32, past the limit"):
        open_footage(Path(name))
