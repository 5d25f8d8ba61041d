"""The numbers that the video pipeline decides by, one class for each rule.

A "level" is one step of the 0-255 scale that the networks work on.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Scaling:
    """How the `levels` stage brings other scales to 0-255.

    Attributes:
        outliers: Share of a frame's values, at each end, that may fall outside black and white, so
            that hot and dead pixels do not set the scale.
        least_span: Levels. Data within 0-255 that span more than this are left on their scale.
        headroom: Levels beyond black and white that a network sees. It was trained on nothing
            further out, so the excess passes through unchanged.
        sampled_frames: About how many frames of an array are read to recognise its scale.
        bright_quantile: The quantile of an array's absolute values that counts as its brightness.
        most_fraction: An array darker than this, and not of whole numbers, is on a scale of 0-1.
            It is above 1 to leave room for noise.
        most_display: An array brighter than this is not on a scale of 0-255, even with heavy noise.
    """

    outliers: float = 0.001
    least_span: float = 128
    headroom: float = 255
    sampled_frames: int = 8
    bright_quantile: float = 0.99
    most_fraction: float = 2
    most_display: float = 600


@dataclass(frozen=True)
class Repeats:
    """When a frame is a copy of the one before. Copies share their noise, and would hide it.

    Attributes:
        most_change: A copy's most changed cell changes by at most this share of the usual change.
            It is above 0 because compression makes copies differ slightly.
        usual_quantile: The quantile of nearby frames' changes that counts as usual. It is high
            because half of them may be copies too.
    """

    most_change: float = 0.35
    usual_quantile: float = 0.75


@dataclass(frozen=True)
class Cuts:
    """When a frame starts a new scene, judged by its mismatch with the frame before.

    The mismatch is the RMS difference that motion cannot explain, as a share of the contrast.

    Attributes:
        least_mismatch: A cut mismatches by more than this, so flicker in a still scene is none.
        least_ratio: A cut also mismatches this many times as much as the median of nearby frames,
            so fast motion is none.
        default_mismatch: Stands in for that median where there are no other frames.
        contrast_floor: Levels added to the contrast, so that noise on a flat picture is no cut.
    """

    least_mismatch: float = 0.3
    least_ratio: float = 2.5
    default_mismatch: float = 0.2
    contrast_floor: float = 6


@dataclass(frozen=True)
class Segments:
    """How scenes are divided into segments, each of which is measured and restored by itself.

    Attributes:
        neighbours: Frames on either side that show what is usual, for `Repeats` and `Cuts`.
        frames: The fewest and most frames that a full segment restores. The most is about a second,
            so that the measured damage follows changes of light.
        context: The fewest and most frames on either side that the denoiser reads as well, so that
            a segment's ends are restored as well as its middle.
        most_pixels: Pixels in all the frames of a segment. This bounds memory: larger frames get
            shorter segments and less context.
        context_parts: The context on one side takes at most one in this many of those pixels.
    """

    neighbours: int = 4
    frames: tuple[int, int] = (3, 24)
    context: tuple[int, int] = (2, 4)
    most_pixels: int = 40_000_000
    context_parts: int = 5


@dataclass(frozen=True)
class Bars:
    """Which lines at the edge of a frame are a black bar.

    Attributes:
        most_peak: Levels. No pixel of a bar is brighter, even with compression's ripples.
        most_mean: Levels. No line of a bar is brighter on average.
        ripple: Lines. Compression ripples up to one block into a bar, so the picture's edge is
            sought within this many. A picture must also be at least this wide.
        blended: Lines of the picture that scaling and subsampled colour mix with the bar.
    """

    most_peak: float = 32
    most_mean: float = 6
    ripple: int = 16
    blended: int = 2


@dataclass(frozen=True)
class Damage:
    """Where the damage is measured, and when it is too slight to treat.

    A patch's flatness is the share of its pixels that equal their right-hand neighbour. Bars,
    titles and blown highlights are flat, and show neither noise nor blur.

    Attributes:
        frames: Frames of a segment that are sampled: its start, middle and end.
        patches_across: The most patches along each side of those frames, which bounds the cost.
        flat_margin: Patches flatter than the least flat one by more than this are left out.
        all_flat: If every patch is flatter than this, the segment counts as undamaged.
        least_noise: Levels of deviation. Less is hardly more than rounding to 8 bits leaves, and a
            denoiser could only take detail.
        least_blur: Share of the fine contrast. Footage that has lost less counts as sharp.
    """

    frames: int = 3
    patches_across: int = 7
    flat_margin: float = 0.5
    all_flat: float = 0.9
    least_noise: float = 0.5
    least_blur: float = 0.1


SCALING = Scaling()
REPEATS = Repeats()
CUTS = Cuts()
SEGMENTS = Segments()
BARS = Bars()
DAMAGE = Damage()
