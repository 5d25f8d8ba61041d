"""The zoo's denoiser and deblurrer, and how long footage is divided among runs and processes."""

import errno
import gc
import sys
import threading
import tracemalloc
from concurrent.futures import Executor, Future
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image
from scipy.ndimage import gaussian_filter, uniform_filter1d
from skimage import data
from skimage.metrics import peak_signal_noise_ratio

import dmpjnet
from benchmarks.footage import through
from dmpjnet.datamodules.degradations.camera import Camera
from dmpjnet.datamodules.degradations.codecs import through_h264
from dmpjnet.restoring import parallel
from dmpjnet.restoring.networks.video import network
from dmpjnet.restoring.pipeline.video import scenes
from dmpjnet.restoring.pipeline.video.stages import UniversalPipeline
from dmpjnet.restoring.thresholds.video import Segments
from dmpjnet.restoring.video_io.store import Store
from tests.samples import ROOT, loopback, peak_memory, python

DEBLURRER = "universal.video-deblur"
PHOTOGRAPH = np.asarray(Image.fromarray(data.astronaut()).resize((256, 256)), np.float32)


def pan(frames=8, top=10, left=60, side=96, speed=1):
    return np.stack(
        [PHOTOGRAPH[top : top + side, left + speed * t :][:, :side] for t in range(frames)]
    )


def noisy(clip, sigma=20, seed=0):
    return (clip + np.random.default_rng(seed).normal(0, sigma, clip.shape)).astype(np.float32)


def psnr(restored, clean):
    return peak_signal_noise_ratio(clean, restored, data_range=255)


def save(clip, name="in.tif"):
    tifffile.imwrite(name, clip.clip(0, 255).round().astype(np.uint8), photometric="rgb")


def sigma_in(printed):
    return [float(x) for x in printed.split("σ = ")[1].split(" (")[0].split(", ")]


CLIP = pan()


def test_neighbouring_frames_help_and_the_noise_level_need_not_be_given():
    frames = noisy(CLIP, 25)
    given, measured = (psnr(dmpjnet.restore(frames, sigma=sigma), CLIP) for sigma in (25, None))
    alone = psnr(dmpjnet.restore(frames[:1], sigma=25), CLIP[:1])
    assert given > alone + 2 > 30 and measured > given - 0.3


def test_noise_from_a_camera_or_through_a_codec_is_removed():
    camera = through(lambda x: Camera().record(x, 10, torch.Generator().manual_seed(0)), CLIP)
    coded = through(lambda x: through_h264(x, 28), noisy(CLIP, 25))
    for frames, gain in ((camera, 5), (coded, 2.5)):
        assert psnr(dmpjnet.restore(frames), CLIP) > psnr(frames, CLIP) + gain


def test_clean_footage_passes_almost_unchanged():
    assert np.sqrt(np.mean((dmpjnet.restore(CLIP) - CLIP) ** 2)) < 1.2


def test_a_leader_and_repeated_frames_do_not_hide_the_noise(run):
    frames = noisy(CLIP, 15)
    for clip in (frames, np.concatenate([0 * frames[:4], frames]), frames.repeat(2, 0)):
        save(clip)
        assert sigma_in(run("restore in.tif -o out.tif --overwrite")) == pytest.approx(
            [15], rel=0.15
        )
        restored = tifffile.imread("out.tif")
        assert psnr(restored[-1].astype(np.float32), CLIP[-1]) > 31
        assert clip[0].any() or not restored[:4].any()


def test_scenes_are_restored_apart_each_at_its_own_noise(run):
    first, second = noisy(pan(5), 8), noisy(pan(6, 150, 10), 30)
    apart = np.concatenate([dmpjnet.restore(first), dmpjnet.restore(second)])
    np.testing.assert_array_equal(dmpjnet.restore(np.concatenate([first, second])), apart)
    save(np.concatenate([first, second]))
    assert sigma_in(run("restore in.tif -o out.tif")) == pytest.approx([8, 30], rel=0.2)


@pytest.mark.parametrize("clip", [pan(12, speed=8), np.full((12, 24, 24, 3), 128)])
def test_fast_motion_and_pure_noise_have_no_cuts_and_no_repeats(clip):
    (segment,) = scenes.divide(torch.from_numpy(noisy(clip, 40)), context=True)
    assert segment.repeats == (1,) * 12


def test_a_scale_of_0_to_1_gives_the_same_picture():
    frames = noisy(CLIP[:3])
    for sigma in (None, 20):
        fractions = dmpjnet.restore(frames / 255, sigma=sigma and sigma / 255)
        assert np.abs(255 * fractions - dmpjnet.restore(frames, sigma=sigma)).mean() < 0.3


def test_strength_does_less_or_more():
    frames = noisy(CLIP[:3], 10).clip(0, 255)
    none, half, whole = (dmpjnet.restore(frames, strength=s) for s in (0, 0.5, 1))
    np.testing.assert_array_equal(none, frames)
    assert np.abs(half - (frames + whole) / 2).mean() < 0.1
    # Where the noise is understated, more strength takes what was left.
    once, twice, most = (dmpjnet.restore(frames, sigma=5, strength=s) for s in (1, 2, 9))
    assert np.std(twice - CLIP[:3]) < 0.8 * np.std(once - CLIP[:3])
    np.testing.assert_array_equal(most, twice)


def test_tiles_and_jobs_hardly_show(monkeypatch):
    frames = noisy(pan(4, side=160))
    whole = dmpjnet.restore(frames)
    monkeypatch.setattr(network, "_TILE", 64)
    one, two = (dmpjnet.restore(frames, jobs=jobs) for jobs in (1, 2))
    assert psnr(one, whole) > 42 and np.abs(one - two).mean() < 0.1


@pytest.mark.parametrize(("width", "gain"), [(0, -0.5), (1.2, 1), (2.6, 1)])
def test_the_deblurrer_finds_the_blur_and_does_no_harm(width, gain):
    sharp = pan(4, side=160)
    frames = through(lambda x: through_h264(x, 23), gaussian_filter(sharp, width, axes=(1, 2)))
    assert psnr(dmpjnet.restore(frames, DEBLURRER), sharp) > psnr(frames, sharp) + gain


@pytest.mark.parametrize("axis", [1, 2])
def test_the_deblurrer_finds_the_direction_of_a_shake(axis):
    sharp = pan(2, side=160)
    frames = uniform_filter1d(sharp, 7, axis).round()
    assert psnr(dmpjnet.restore(frames, DEBLURRER), sharp) > psnr(frames, sharp) + 2


def test_black_bars_neither_hide_a_blur_nor_ring():
    sharp = pan(2)
    frames = gaussian_filter(sharp, 2, axes=(1, 2))
    boxed = np.pad(frames, ((0, 0), (21, 18), (0, 0), (0, 0)))
    boxed[:, 117] = 15  # a ripple, as compression leaves
    restored = dmpjnet.restore(boxed, DEBLURRER)
    assert (restored == boxed)[:, :21].all() and (restored == boxed)[:, 117:].all()
    assert psnr(restored[:, 21:117], sharp) > psnr(frames, sharp) + 1.5


@pytest.mark.parametrize("name", [DEBLURRER, "universal.video-denoise"])
def test_a_loaded_model_gives_what_restore_does_and_has_gradients(name, monkeypatch):
    monkeypatch.setattr(network, "_TILE", 64)
    frames = noisy(gaussian_filter(pan(2, side=140), 2, axes=(1, 2)), 2)
    model = dmpjnet.load_pretrained(name)
    restored = model(torch.from_numpy(frames))
    assert np.abs(restored.detach().numpy() - dmpjnet.restore(frames, name)).mean() < 0.2
    restored.std().backward()
    assert model.network.core.unet.read.weight.grad.abs().max() > 0


def test_the_papers_deblurrer_comes_with_a_warning(run):
    save(pan(2, side=16))
    assert "one exact kernel" in run("restore in.tif -o a.tif --checkpoint jfrft.video-deblur")
    assert "warning" not in run(f"restore in.tif -o b.tif --checkpoint {DEBLURRER}")
    with pytest.warns(UserWarning, match="one exact kernel"):
        dmpjnet.restore(pan(2, side=16), "jfrft.video-deblur")


def test_a_preview_writes_only_a_picture(run, refused):
    save(noisy(CLIP))
    assert "Saved in_preview.png" in run("restore in.tif --preview")
    run("restore in.tif --preview -o look.png")
    assert sorted(path.name for path in Path().iterdir()) == [
        "in.tif",
        "in_preview.png",
        "look.png",
    ]
    left, right = np.array_split(np.asarray(Image.open("look.png").convert("L"), float), 2, 1)
    assert np.abs(np.diff(right)).mean() < 0.8 * np.abs(np.diff(left)).mean()
    assert "exists already" in refused("restore in.tif --preview")


@pytest.fixture
def long_clip(run):
    """Three segments, and what one unbroken run makes of them."""
    save(noisy(pan(60, side=32)))
    run("restore in.tif -o whole.tif")
    return Path("whole.tif").read_bytes()


def test_a_killed_job_resumes_from_the_segments_that_are_whole(long_clip, run, monkeypatch, capsys):
    work, worked = UniversalPipeline.correct, []

    def killed_at_the_third(*arguments):
        worked.append(arguments)
        if len(worked) == 3:
            raise KeyboardInterrupt
        return work(*arguments)

    monkeypatch.setattr(UniversalPipeline, "correct", killed_at_the_third)
    assert dmpjnet.commands.main.main(["restore", "in.tif", "-o", "out.tif"]) != 0
    first, _ = Path(".out.tif.segments").iterdir()
    assert not Path("out.tif").exists()
    first.write_bytes(first.read_bytes()[:-100])
    assert "1 segments were done already" in run("restore in.tif -o out.tif")
    assert len(worked) == 5 and Path("out.tif").read_bytes() == long_clip
    assert not list(Path().glob(".*"))


def test_a_failing_writer_stops_the_work_that_runs_ahead_of_it(long_clip, refused, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("dmpjnet.formats.video.pictures._with_colours", full)
    threads = threading.active_count()
    assert "No space left" in refused("restore in.tif -o out.tif")
    assert threading.active_count() == threads and not Path("out.tif").exists()


def test_work_ahead_comes_in_order_and_no_further_than_asked():
    made = []
    items = parallel.ahead((made.append(k) or k for k in range(9)), 2)
    assert [next(items), next(items)] == [0, 1]
    items.close()
    assert len(made) <= 4 and list(parallel.ahead(range(5))) == [0, 1, 2, 3, 4]


def test_what_may_be_texture_is_removed_in_part_and_the_user_is_told(run, monkeypatch):
    save(frames := noisy(pan(2)).clip(0, 255).round())
    whole, estimate = dmpjnet.restore(frames), network.UniversalVideo.estimate
    assert "may be texture" not in run("restore in.tif -o sure.tif")
    monkeypatch.setattr(network.UniversalVideo, "estimate", lambda *x: (estimate(*x)[0], 0.5))
    assert "only 50% of it is removed" in run("restore in.tif -o half.tif")
    assert np.abs(tifffile.imread("half.tif") - (frames + whole) / 2).mean() < 0.4
    assert "may be texture" not in run("restore in.tif -o all.tif --strength 2")
    monkeypatch.setattr(network.UniversalVideo, "estimate", lambda *x: (estimate(*x)[0], 0.01))
    assert "none that can be told from texture" in run("restore in.tif -o none.tif")


def test_without_room_to_resume_it_goes_on_and_says_so(long_clip, run, monkeypatch):
    monkeypatch.setattr(Store, "room", lambda _: 0)
    assert "resuming would need" in run("restore in.tif -o out.tif")
    assert Path("out.tif").read_bytes() == long_clip


@pytest.mark.slow
def test_two_ranks_share_the_segments_and_write_what_one_does(long_clip):
    environment = loopback()
    launch = (
        f"-m torch.distributed.run --nproc-per-node 2 --master-port {environment['MASTER_PORT']}"
    )
    launch += " --master-addr 127.0.0.1 --local-addr 127.0.0.1 -m dmpjnet restore in.tif -o out.tif"
    printed = python(*launch.split(), **environment)
    assert printed.count("Saved") == 1 and "done already" not in printed
    assert Path("out.tif").read_bytes() == long_clip


class AtOnce(Executor):
    """Works as soon as it is asked to, so that reading is always as far ahead as it may be."""

    def submit(self, work, *arguments):
        (future := Future()).set_result(work(*arguments))
        return future


def bytes_held():
    """The bytes of the live tensors and NumPy arrays that were made since tracing began."""
    gc.collect()
    storages = [x.untyped_storage() for x in gc.get_objects() if type(x) is torch.Tensor]
    arrays = [
        x for x in tracemalloc.take_snapshot().traces if x.domain == np.lib.tracemalloc_domain
    ]
    return sum({x.data_ptr(): x.nbytes() for x in storages}.values()) + sum(x.size for x in arrays)


def test_memory_does_not_grow_with_the_length(run, monkeypatch):
    """A peak would depend on how threads overlap, so this counts as each segment begins."""
    work, held = UniversalPipeline.correct, {20: [], 40: []}  # both reach the steady state

    def counted(*arguments):
        held[frames].append(bytes_held())
        return work(*arguments)

    monkeypatch.setattr(Segments, "frames", (3, 4))
    monkeypatch.setattr(parallel, "ThreadPoolExecutor", lambda *_: AtOnce())
    monkeypatch.setattr(UniversalPipeline, "correct", counted)
    gc.collect()
    gc.freeze()  # which hides other tests' tensors, of which the sparse ones have no storage
    tracemalloc.start()
    try:
        for frames in held:
            save(noisy(pan(frames, left=0, side=64)))
            run("restore in.tif -o out.tif --overwrite --jobs 1")
    finally:
        tracemalloc.stop()
    assert max(held[40]) - max(held[20]) < 64 * 64 * 3  # one frame, of 20 more


# The network sees one tile at a time, and would take most of the time. Reading ahead, and freed
# memory that is kept for reuse, would move the peak by a segment or more from run to run.
QUICK_AND_IN_TURN = """
from dmpjnet.restoring import parallel
from dmpjnet.restoring.networks.video.network import UniversalVideo
from dmpjnet.restoring.thresholds.video import Segments
UniversalVideo.changes = lambda _, x, profile, keep, tile: (x[i, *tile.place] / 99 for i in keep)
parallel.ahead = lambda items, *_, **__: iter(items)
parallel.keep_freed_memory = lambda: None
Segments.frames = 3, 12
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_the_processes_memory_does_not_grow_with_the_length():
    """This also sees what libraries hold, and the passes before the first segment."""
    peaks = []
    for frames in (36, 156):  # whole segments, and both reach the steady state
        save(noisy(np.broadcast_to(PHOTOGRAPH, (frames, 256, 256, 3))))
        peaks.append(peak_memory("restore in.tif -o out.tif --overwrite", QUICK_AND_IN_TURN))
    assert peaks[1] - peaks[0] < 120 * 256 * 256 * 3 / 2  # half of the further frames, as bytes


def test_a_checkpoint_of_0_1_0_gives_what_it_gave():
    frames, expected = np.load(ROOT / "tests/fixtures/video-0.1.0.npy").astype(np.float32)
    sigma = 20.93  # as that release measured it
    restored = dmpjnet.restore(frames, ROOT / "tests/fixtures/video-0.1.0.ckpt", sigma=sigma)
    assert np.abs(restored - expected).mean() < 0.1 < np.abs(frames - expected).mean() / 50
