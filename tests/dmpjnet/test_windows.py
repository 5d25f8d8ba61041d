import numpy as np
import torch
from hypothesis import given
from hypothesis.strategies import integers, sampled_from

from dmpjnet.windows import blend, blend_patches, blend_stream, interpolate_gaps, mirror


@given(integers(1, 60), integers(1, 12), integers(1, 12), integers(1, 20))
def test_blending_is_a_tapered_mean_however_the_signal_arrives(length, window, hop, chunk):
    hop, x = min(hop, window), torch.randn(length, 3, dtype=torch.float64)
    span = min(window, length)
    weights = np.sin(np.pi * (np.arange(span) + 0.5) / span)[:, None] ** 2
    total, weight = np.zeros((length, 3)), np.zeros((length, 1))
    for start in {*range(0, length - span, hop), length - span}:
        total[start : start + span] += weights * x[start : start + span].cumsum(0).numpy()
        weight[start : start + span] += weights
    streamed = blend_stream(lambda w: w.cumsum(1), x.split(chunk), window, hop)
    np.testing.assert_allclose(torch.cat(list(streamed)), total / weight, atol=1e-12)


@given(
    integers(1, 9), integers(1, 50), integers(1, 50), sampled_from([1, 3]), sampled_from([8, 16])
)
def test_cutting_and_reassembling_video_is_the_identity(frames, height, width, channels, hop):
    video = torch.rand(frames, channels, height, width)

    def through_patches(clips):
        return blend_patches(lambda patches: patches, clips.transpose(1, 2), hop).transpose(1, 2)

    torch.testing.assert_close(blend(through_patches, video, 5, 2), video)


def test_a_patch_is_its_pixels_row_by_row():
    clip, seen = torch.rand(1, 1, 2, 16, 32), []
    blend_patches(lambda patches: seen.append(patches) or patches, clip)
    assert torch.equal(seen[0][1, :, 1], clip[0, 0, 1, :, 16:].flatten())


def test_overlap_hides_seams():
    ramp = torch.arange(64.0).expand(1, 1, 1, 16, 64)

    def largest_jump(hop):
        flat = blend_patches(lambda p: p.mean(1, keepdim=True).expand_as(p), ramp, hop)
        return flat.diff().abs().max()

    assert largest_jump(16) == 16 and largest_jump(8) < 2


def test_mirror_matches_numpy():
    assert (
        mirror(torch.arange(3), 11).tolist() == np.pad(np.arange(3), (0, 8), "symmetric").tolist()
    )


@given(integers(0, 1000))
def test_interpolation_matches_numpy(seed):
    random = np.random.default_rng(seed)
    x, seen = random.normal(size=20), random.random(20) < 0.3
    expected = np.interp(np.arange(20), np.flatnonzero(seen), x[seen]) if seen.any() else 0 * x
    np.testing.assert_allclose(interpolate_gaps(torch.tensor(np.where(seen, x, np.nan))), expected)
