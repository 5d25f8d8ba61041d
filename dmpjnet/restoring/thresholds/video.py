"""Thresholds of the video pipeline. A *level* is one step of the networks' 0-255 scale."""


class Scaling:
    """How the `levels` stage brings other scales to 0-255.

    Attributes:
        outliers: (share of a frame's values, at each end) These may fall outside black and white,
            so that hot and dead pixels do not set the scale.
        min_span: (levels) Data within 0-255 that span more than this are left on their scale.
        headroom: (levels beyond black and white) A network was trained on nothing further out, so
            the excess passes through unchanged.
        wide_headroom: (levels beyond black and white) The same for the denoiser on a stabilised
            scale, as it was also trained on bright objects far above their noise.
        sampled_frames: (frames) About so many of an array are read to recognise its scale.
        bright_quantile: (quantile of absolute values) This counts as an array's brightness.
        max_fraction: (brightness) A darker array, if not of whole numbers, is on a scale of 0-1.
            It is above 1 to leave room for noise.
        max_display: (brightness) A brighter array is not on a scale of 0-255, however noisy.
    """

    outliers = 0.001
    min_span = 128
    headroom = 255
    wide_headroom = 16_000
    sampled_frames = 8
    bright_quantile = 0.99
    max_fraction = 2
    max_display = 600


class Stabilising:
    """How the `stabilise` stage fits an instrument's noise, and chooses a scale for it.

    Attributes:
        frames: (frames) The first so many are fitted, since a detector's noise does not change.
        block: (pixels) The side of the blocks whose mean and variance are compared. They are small,
            so that the light within one is nearly even.
        groups: (groups of blocks) From dark to bright; each is one point of the fit.
        least_blocks: (blocks) The brightest group has so many, and a smaller picture is not fitted.
        edge_ratio: (times its group's median) A block with more variance holds an edge or a speck.
        linear_photons: (photons) The scale is nearly linear below this, where a square root would
            lose over 1% of the light.
        fine_noise: (levels) Less is poorly seen on a screen's scale, being so near to its rounding.
        least_noise: (levels) The scale is stretched until the noise is this strong, which is well
            within what the denoiser was trained on.
        most_stretch: (times the range of 0-255) It is stretched no further, for the same reason.
        most_noise: (levels) Neither one photon nor the noise in the dark is stronger, likewise.
        most_change: (deviations of the noise) No pixel changes by more, as noise never does.
    """

    frames = 8
    block = 8
    groups = 10
    least_blocks = 8
    edge_ratio = 3
    linear_photons = 25
    fine_noise = 1.5
    least_noise = 6
    most_stretch = 30
    most_noise = 20
    most_change = 6


class Light:
    """How the `light` stage keeps a measurement's brightness. Widths are Gaussian deviations.

    Attributes:
        region_width: (pixels) The mean of every such region is kept. That brings back a sixtieth
            of the noise.
        rounds: (rounds) Keeping the means and keeping counts above zero disturb each other, so
            they take turns.
        object_width: (pixels) Compact objects are sought at this size, which is a typical star's.
        detection: (deviations of the noise at that size) An object stands out by more, which noise
            alone hardly ever does.
        aperture_width: (pixels) The light that an object lost is put back as smoothly as this.
        halo: (factor) Widens a detection to take in the object's wings. A few pixels that are
            detected then reach about two `aperture_width`s.
    """

    region_width = 16
    rounds = 4
    object_width = 1.5
    detection = 4
    aperture_width = 2.0
    halo = 30


class Repeats:
    """When a frame is a copy of the one before. Copies share their noise, and would hide it.

    Attributes:
        max_change: (share of the usual change) A copy's most changed cell changes at most so much.
            It is above 0 because compression makes copies differ slightly.
        usual_quantile: (quantile of nearby frames' changes) This counts as usual. It is high
            because half of them may be copies too.
        max_median: (levels) A copy's median cell changes at most so much. Noise of its own changes
            a frame by more, even where the picture pauses.
    """

    max_change = 0.35
    usual_quantile = 0.75
    max_median = 0.6


class Cuts:
    """When a frame starts a new scene, judged by its *mismatch* with the frame before.

    That is the RMS difference that motion cannot explain, as a share of the contrast.

    Attributes:
        min_mismatch: (mismatch) A cut has more, so flicker in a still scene is none.
        min_ratio: (times the median of nearby frames) A cut has more, so fast motion is none.
        default_mismatch: (mismatch) Stands in for that median where there are no other frames.
        contrast_floor: (levels) Added to the contrast, so that noise on a flat picture is no cut.
    """

    min_mismatch = 0.3
    min_ratio = 2.5
    default_mismatch = 0.2
    contrast_floor = 6


class Segments:
    """How scenes are divided into segments, each of which is measured and restored by itself.

    Attributes:
        neighbours: (frames on each side) They show what is usual, for `Repeats` and `Cuts`.
        frames: (frames) The fewest and most that a full segment restores. The most is about a
            second, so that the measured damage follows changes of light.
        context: (frames on each side) The fewest and most that the denoiser reads as well, so that
            a segment's ends are restored as well as its middle.
        max_pixels: (pixels in all of a segment's frames) This bounds memory: larger frames get
            shorter segments and less context.
        context_parts: (parts of those pixels) The context on one side takes at most one.
    """

    neighbours = 4
    frames = (3, 24)
    context = (2, 4)
    max_pixels = 40_000_000
    context_parts = 5


class Bars:
    """Which lines at the edge of a frame are a black bar.

    Attributes:
        max_peak: (levels) No pixel of a bar is brighter, even with compression's ripples.
        max_mean: (levels) No line of a bar is brighter on average.
        ripple: (lines) Compression ripples up to one block into a bar, so the picture's edge is
            sought within this many. A picture must also be at least this wide.
        blended: (lines) Those of the picture that scaling and subsampled colour mix with the bar.
    """

    max_peak = 32
    max_mean = 6
    ripple = 16
    blended = 2


class Measuring:
    """Where the damage is measured, and when it is too slight to treat.

    A patch's *flatness* is the share of its pixels that equal their right-hand neighbour. Bars,
    titles and blown highlights are flat, and show neither noise nor blur.

    Attributes:
        frames: (frames) Those of a segment that are sampled: its start, middle and end.
        patches_across: (patches) The most along each side of a frame, which bounds the cost.
        flat_cell: (pixels) In a measurement, only a whole cell of this side counts as flat, since
            most pixels of a dark field may have no photon.
        flat_margin: (flatness) Patches that exceed the least flat one by more are left out.
        all_flat: (flatness) If every patch has more, the segment counts as undamaged.
        least_unclipped: (share of the patches) A blown highlight or a black bar has no noise, and
            makes its whole patch look clean. Such patches are left out if this many others remain.
        min_noise: (levels) Less is hardly more than rounding to 8 bits leaves, and a denoiser
            could only take detail.
        min_blur: (share of the fine contrast) Footage that has lost less counts as sharp.
        min_certainty: (probability) What is less likely to be noise is left wholly alone. Above
            this, that share of the change is made.
        sure: (probability) Below this the user is told that less was removed.
        notable_light: (share of the mean) A larger change is reported for any footage.
        least_span: (deviations) Noise spans more than this, even if half of it is clipped. A given
            σ that the values have no room for is in the wrong units.
    """

    frames = 3
    patches_across = 7
    flat_cell = 8
    flat_margin = 0.5
    all_flat = 0.9
    least_unclipped = 0.25
    min_noise = 0.5
    min_blur = 0.1
    min_certainty = 0.2
    sure = 0.9
    notable_light = 0.01
    least_span = 3


class Pooling:
    """How the denoiser's readings of a scene's patches become one estimate of its noise.

    These were chosen on validation pictures: Kodak, McMaster, PolyU, RNI15, DAVIS and Vid4.

    Attributes:
        usual_error: (log deviation) The estimator's error on plain noise. No patch is trusted
            more than this.
        margin: (errors) Where it expects a larger error, as on noise that a camera has processed,
            it reads too low. So much of the excess is added.
        most_margin: (log deviation) A reading that is higher still costs detail.
        smoothness: (weight) Ties neighbouring brightnesses, which fills in those that no patch has.
        photo_evidence: (log odds) The mean evidence at which faint noise in a colour photograph is
            as likely as not. Cameras leave noise that looks much like texture.
        evidence: (log odds) The same for footage and for grey pictures.
        faint_noise: (levels) Removing this much from a clean picture by mistake is hardly seen.
        evidence_growth: (log odds) Stronger noise is plainer, and a mistake costs more. So much
            more evidence is needed for each factor of e above faint noise.
        witnesses: (patches) Those of one scene err together, and are worth about so many
            independent ones.
    """

    usual_error = 0.1
    margin = 2.5
    most_margin = 0.25
    smoothness = 0.3
    photo_evidence = -0.9
    evidence = -0.2
    faint_noise = 3.0
    evidence_growth = 1.0
    witnesses = 3.0


class Mosaics:
    """When grey frames are a raw colour mosaic, judged by the spectra of blocks.

    Attributes:
        frames: (frames) It is sought among the first so many, as a leader may hide it.
        frame_step: (frames) One in so many of those is looked at.
        block: (pixels) The side of a block. A scene's colour is nearly even across one, and the
            noise averages out.
        least_block: (pixels) A smaller frame has too few frequencies to compare.
        blocks_across: (blocks) The most along each side of a frame, which bounds the cost.
        most_colour: (levels) A mosaic may be stored as colour, with channels that differ by no
            more than rounding makes them.
        least_peak: (times the power of the frequencies beside it) Noise alone gives a block such
            a peak about once in a thousand times.
        least_broad_peak: (times the power half-way to the next peak) For the mean of a band of
            frequencies. Sharpening raises that of noise by a factor of 2 at most.
        least_contrast: (share of the frame's deviation) A fainter pattern is a trace of rounding
            or of demosaicing.
        least_share: (share of the blocks that are not flat) So many must have the peak. It is low
            because grey and dark parts of a scene have none.
        least_found: (blocks) And so many, or all of a smaller frame. The noise of one bright spot
            can make a peak by chance.
        colour_width: (periods) The deviation of the Gaussian that finds a filter's local colour.
            A narrower one would take noise with it, and a wider one miss edges between colours.
        most_gain: (times) The contrast of no filter is changed by more, since its noise is too.
    """

    frames = 100
    frame_step = 10
    block = 48
    least_block = 24
    blocks_across = 10
    most_colour = 2
    least_peak = 16
    least_broad_peak = 5
    least_contrast = 0.01
    least_share = 0.15
    least_found = 3
    colour_width = 1.25
    most_gain = 1.5


class Blanks:
    """How pixels that hold no picture are filled, and kept out of the measurement.

    Attributes:
        smoothing: (pixels) The deviation of the Gaussian that parts a picture from its detail.
        narrow: (pixels) A gap up to this wide is only interpolated.
        interpolation: (pixels) The deviation of the Gaussian that does so.
        lean: (share of the nearby pixels) Where fewer are known, the mean leans on a wider one.
        shifts: (pixels) Detail is copied from these longest and shortest distances. From nearer,
            the copy would make white noise look coarse.
        least_known: (share of the known pixels in the fullest patch) Emptier patches are not
            measured, since they show more of the filling than of the picture.
    """

    smoothing = 3.0
    narrow = 4
    interpolation = 0.6
    lean = 0.01
    shifts = 24, 5
    least_known = 0.7
