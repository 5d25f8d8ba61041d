"""A video comes back with everything but its noise."""

from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pytest

from dmpjnet import DmpjnetError
from dmpjnet.formats.video.footage import open_footage
from dmpjnet.formats.video.frames import unchanged
from dmpjnet.formats.video.planes import Planes
from tests.samples import drifting_video, edits_to, write_video

X265 = "log-level=none"
# Container, encoder, pixel format, options, and whether that is without loss.
FORMS = [
    ("mp4", "libx264", "yuv420p", {}, False),
    ("mp4", "libx264", "yuv444p10le", {"qp": "0"}, True),
    ("mp4", "libx264rgb", "rgb24", {"qp": "0"}, True),
    ("mp4", "libsvtav1", "yuv420p", {}, False),
    ("mkv", "libx265", "yuv420p", {"x265-params": f"{X265}:lossless=1:info=0"}, True),
    ("mkv", "ffv1", "gray16le", {}, True),
    ("mkv", "ffv1", "yuva420p", {}, True),
    ("mkv", "libsvtav1", "yuv420p", {"svtav1-params": "lossless=1"}, True),
    ("webm", "libvpx-vp9", "yuv420p", {"lossless": "1"}, True),
    ("mov", "prores_ks", "yuv422p10le", {"profile": "3"}, False),
    ("mov", "png", "rgba", {}, True),
    ("mov", "qtrle", "rgb24", {}, True),
    ("avi", "libx264", "yuv420p", {"bf": "3"}, False),
    ("avi", "huffyuv", "yuv422p", {}, True),
    ("avi", "rawvideo", "uyvy422", {}, True),
    ("avi", "mjpeg", "yuvj422p", {}, False),
    ("mts", "libx264", "yuv420p", {}, False),
    ("mpg", "mpeg2video", "yuv420p", {}, False),
    ("flv", "flv", "yuv420p", {}, False),
]
EVEN_ONLY = ("libx264", "libx265", "huffyuv", "rawvideo")


def make(path, codec="libx264", layout="yuv420p", options=None, size=(64, 64), **extra):
    """Five frames. `before` may add to the file, and `frames` replaces their pixels."""
    with av.open(path, "w") as file:
        stream = file.add_stream(codec, rate=25, options=dict(options or {}))
        (stream.height, stream.width), stream.pix_fmt = size, layout
        later = extra.get("before", lambda *_: None)(file, stream)
        pixels = np.concatenate([drifting_video(5, *size), drifting_video(5, *size, 1)], 3)[..., :4]
        frames = extra.get("frames") or [av.VideoFrame.from_ndarray(x, "rgba") for x in pixels]
        for frame, time in zip(frames, extra.get("times", range(5)), strict=True):
            frame.pts, frame.time_base = time, Fraction(1, 25)
            file.mux(stream.encode(frame))
        file.mux([*stream.encode(None), *(later or ())])


def copy(source, change=lambda frame: frame, **choices):
    footage = open_footage(Path(source))
    losses = footage.prepare(**choices)
    footage.rewrite(
        Path(f"out-{source}"), [edits_to(map(change, track.frames())) for track in footage.tracks()]
    )
    return losses


def decoded(path):
    with av.open(path) as file:
        return list(file.decode(video=0))


def samples(frame):
    layout = "gbrap16le" if frame.format.is_rgb else "yuva444p16le"
    return np.stack([np.frombuffer(p, "<u2").reshape(p.height, -1)[:, : p.width]
                     for p in frame.reformat(format=layout).planes]) / 257  # fmt: skip


def facts(path):
    def tags(owner):
        own = ("encoder", "duration", "compatible_brands", "software", "vendor_id")
        return {key: text for key, text in owner.metadata.items() if key.lower() not in own}

    frames = decoded(path)
    with av.open(path) as file:
        video = file.streams.video[0]
        return {
            "picture": (video.codec.canonical_name, video.codec_tag, video.pix_fmt),
            "shape": (video.width, video.height, video.sample_aspect_ratio or 1),
            "colour": (video.colorspace, video.color_primaries, video.color_trc),
            "times": sorted(frame.time for frame in frames),
            "tags": [tags(owner) for owner in (file, *file.streams)],
            "chapters": file.chapters(),
            "others": [(p.stream.type, bytes(p)) for p in file.demux() if p.stream is not video],
        }


def sound(file, codec="aac"):
    stream = file.add_stream(codec, rate=48000, layout="mono")
    stream.metadata["language"] = "jpn"
    tone = av.AudioFrame.from_ndarray(np.sin(np.arange(9600, dtype="f")[None] / 9), "fltp", "mono")
    tone.sample_rate, tone.pts = 48000, 0
    return stream, tone


@pytest.mark.parametrize(("suffix", "codec", "layout", "options", "lossless"), FORMS)
def test_a_round_trip_changes_nothing_but_lossy_pixels(suffix, codec, layout, options, lossless):
    random = np.random.default_rng(list(f"{suffix}{codec}{layout}".encode()))
    size = 2 * random.integers(32, 40, 2) + (codec not in EVEN_ONLY)
    times = np.cumsum(random.integers(1, 4, 5)) if suffix in ("mkv", "webm") else range(5)

    def before(file, stream):
        file.metadata["title"] = "Ærø"

    name = f"x.{suffix}"
    make(name, codec, layout, options, size.tolist(), before=before, times=list(map(int, times)))
    assert copy(name) == []
    assert facts(f"out-{name}") == facts(name)
    for old, new in zip(decoded(name), decoded(f"out-{name}"), strict=True):
        assert np.abs(samples(old) - samples(new)).mean() <= (0 if lossless else 2)


def test_other_streams_chapters_and_the_shape_of_pixels_stay():
    def before(file, stream):
        file.add_attachment("font.txt", "text/plain", b"letters")
        chapter = {"id": 1, "start": 0, "end": 9, "time_base": Fraction(1, 100)}
        file.set_chapters([chapter | {"metadata": {"title": "One"}}])
        stream.metadata["title"], stream.sample_aspect_ratio = "Camera", Fraction(4, 3)
        tracks = [sound(file), sound(file)]
        return (p for track, tone in tracks for p in track.encode(tone) + track.encode(None))

    make("x.mkv", before=before)
    assert copy("x.mkv") == []
    assert facts("out-x.mkv") == facts("x.mkv") and len(facts("x.mkv")["tags"]) == 5
    # VP9 has no place for that shape, so only the container can have kept it.
    assert copy("x.mkv", codec="vp9") == []
    assert facts("out-x.mkv")["shape"] == (64, 64, Fraction(4, 3))


def test_a_phones_time_place_and_rotation_stay():
    def before(file, stream):
        file.metadata.update(creation_time="2020-01-02T03:04:05Z", location="+48.85+002.35/")
        stream.metadata["timecode"] = "01:00:00:00"
        stream.set_display_rotation(90)

    make("x.mov", before=before)
    for codec in (None, "prores"):
        copy("x.mov", codec=codec)
        assert facts("out-x.mov")["tags"][0] == facts("x.mov")["tags"][0]
        assert facts("out-x.mov")["tags"][1]["timecode"] == "01:00:00:00"
        assert decoded("out-x.mov")[0].rotation == 90


def test_hdr10_stays_and_its_loss_is_named():
    def before(file, stream):
        stream.codec_tag, stream.colorspace, stream.color_trc = "hvc1", 9, 16

    display = "G(13250,34500)B(7500,3000)R(34000,16000)WP(15635,16450)L(10000000,50)"
    options = {"x265-params": f"{X265}:master-display={display}:max-cll=1000,400"}
    make("x.mp4", "libx265", "yuv420p10le", options, before=before)
    assert copy("x.mp4") == [] and facts("out-x.mp4") == facts("x.mp4")
    for kind in ("MASTERING_DISPLAY_METADATA", "CONTENT_LIGHT_LEVEL"):
        old, new = (decoded(name)[0].side_data[kind] for name in ("x.mp4", "out-x.mp4"))
        assert bytes(old) == bytes(new)
    assert "its content light level is dropped" in copy("x.mp4", codec="vp9")


def test_a_palette_stays_in_avi_and_its_loss_is_refused_elsewhere(refused):
    palette = np.insert(np.random.default_rng(0).integers(0, 200, (256, 3), np.uint8), 0, 255, 1)
    indices = drifting_video(5, 64, 64)[..., 0] // 8 + np.arange(5, dtype=np.uint8)[:, None, None]
    for name, codec in (("x.avi", "rawvideo"), ("x.mov", "png")):
        frames = [av.VideoFrame.from_ndarray((x, palette), "pal8") for x in indices]
        make(name, codec, "pal8", frames=frames)
    assert copy("x.avi", lambda frame: frame + 20) == []
    for frame, old in zip(decoded("out-x.avi"), indices, strict=True):
        assert frame.format.name == "pal8"
        np.testing.assert_array_equal(frame.to_ndarray(format="rgb24"), palette[old, 1:] + 20)
    assert "from pal8. Add --allow-loss" in refused("restore x.mov -o out.mov")


def test_another_codec_is_no_loss_unless_it_has_no_alpha(run, refused):
    make("master.mov", "prores_ks", "yuv422p10le")
    assert "the codec becomes h264" in run("restore master.mov --dry-run --codec h264 --crf 20")
    make("x.mov", "png", "rgba")
    assert "its alpha is dropped" in refused("restore x.mov -o out.mov --codec h264")


def test_a_video_that_is_left_alone_is_not_encoded_again():
    make("x.mp4")
    footage = open_footage(Path("x.mp4"))
    footage.prepare()
    footage.rewrite(Path("out.mp4"), [iter([unchanged] * 5)])
    assert Path("out.mp4").read_bytes() == Path("x.mp4").read_bytes()


def test_fields_are_restored_apart_and_stay_marked():
    planes = np.full((96, 64), 128, np.uint8)
    planes[:64:2], planes[1:64:2] = 60, 200
    frames = [av.VideoFrame.from_ndarray(planes, "yuv420p") for _ in range(5)]
    make("x.mp4", options={"flags": "+ildct"}, frames=frames)
    copy("x.mp4", lambda frame: np.full_like(frame, frame.mean()))
    frame = decoded("out-x.mp4")[2]
    assert frame.interlaced_frame
    np.testing.assert_allclose(frame.to_ndarray(), planes, atol=2)


@pytest.mark.parametrize(("matrix", "name"), [(1, "ITU709"), (6, "ITU601"), (7, "SMPTE240M")])
@pytest.mark.parametrize("levels", [1, 2])
def test_colours_are_those_of_ffmpeg(matrix, name, levels):
    pixels = drifting_video(1)[0]
    frame = av.VideoFrame.from_ndarray(pixels).reformat(
        format="yuv444p", dst_colorspace=name, dst_color_range=levels
    )
    frame.colorspace, frame.color_range = matrix, levels
    np.testing.assert_allclose(Planes(frame).read(slice(None)), pixels, atol=2.5)


def test_a_change_arrives_beyond_white_and_leaves_alpha():
    planes = np.full((3, 64, 64), 128, np.uint8)
    planes[0] = np.arange(64) * 3 + 55
    frames = [av.VideoFrame.from_ndarray(planes, "yuv444p") for _ in range(5)]
    make("x.mkv", "ffv1", "yuv444p", frames=frames)
    copy("x.mkv", lambda frame: frame + 10 * 255 / 219)
    np.testing.assert_array_equal(decoded("out-x.mkv")[0].to_ndarray()[0], planes[0] + 10)
    make("x.mov", "png", "rgba")
    copy("x.mov", np.zeros_like)
    old, new = (decoded(name)[0].to_ndarray() for name in ("x.mov", "out-x.mov"))
    clear = old[..., 3] == 0
    assert (new[..., 3] == old[..., 3]).all() and old[..., 3].std() > 9 and clear.any()
    assert not new[~clear, :3].any() and (new[clear] == old[clear]).all()


def test_a_name_with_a_colon_is_no_protocol():
    make("in.mp4")
    footage = open_footage(Path("in.mp4"))
    footage.prepare()
    footage.rewrite(Path("12:00.mp4"), [edits_to(footage.tracks()[0].frames())])
    assert len(list(open_footage(Path("12:00.mp4")).frames())) == footage.work


def test_crf_sets_the_size_and_bad_choices_are_refused():
    write_video("x.mp4", drifting_video())
    sizes = []
    for crf in (10, 35):
        copy("x.mp4", crf=crf)
        sizes.append(Path("out-x.mp4").stat().st_size)
    assert sizes[1] < 0.7 * sizes[0]
    for choices, cause in (
        ({"codec": "aac"}, "no video encoder 'aac'"),
        ({"codec": "ffv1", "crf": 3}, "no --crf"),
        ({"codec": "huffyuv"}, "cannot be written back"),
    ):
        with pytest.raises(DmpjnetError, match=cause):
            copy("x.mp4", **choices)


@pytest.mark.parametrize("name", ["clip.dat", "clip.png", "clip"])
def test_a_video_is_known_by_its_content(name):
    write_video("x.mp4", drifting_video()).rename(name)
    copy(name)
    assert facts(f"out-{name}") == facts(name)
