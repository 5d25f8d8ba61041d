"""Thresholds of the stages that estimate new values, and of `constrain`."""


class Windows:
    """How much of a series is estimated at once. These bound memory and time.

    Attributes:
        steps: (steps) A week of 5-minute readings, so that daily habits show.
        overlap: (share of a window) Windows are blended over this, so that no seam shows.
        streamed: (steps) `stream` gathers at least so many, to judge the sensors by.
        max_ungrouped: (sensors) Cost grows with the cube of their number, so more go in groups.
        group: (sensors) The most that one group restores.
        context: (sensors) Related ones from other groups that it also reads.
    """

    steps = 2000
    overlap = 0.2
    streamed = 4000
    max_ungrouped = 400
    group = 320
    context = 40


class Denoising:
    """How far readings are moved.

    Attributes:
        min_steps: (steps) Fewer cannot tell signal from noise.
        min_noise: (std) Fainter noise is rounding.
        max_move: (noise levels) Noise is never larger, so what stands out further is real.
        min_move: (std, as RMS) A sensor that the refiner would move less is left as it is.
        negligible: (std) Noise so far below that is not worth removing before the refiner runs.
        max_angle_noise: (radians) Past this, a direction really changes that fast.
    """

    min_steps = 8
    min_noise = 1e-6
    max_move = 4.0
    min_move = 0.02
    negligible = 0.005
    max_angle_noise = 0.35


class Refining:
    """Where the learned refiner is faded out, as its training has nothing like it.

    Attributes:
        noise_fade: (share of the variance) From full trust to none, as noise drowns the signal.
        depth_fade: (steps from a reading) From full trust to none, deep in a gap.
        max_move: (standard errors) The most that it moves a filling. That error was measured on
            the file's hidden readings. Larger moves gain nothing on real validation networks, and
            harm a smooth sensor that stands alone.
        white_removed: (noise levels, as RMS) `denoise` removes this much only if the signal stands
            well apart from the noise ...
        white_kept: (share of that) ... and then the refiner may not bring the removal below this.
        same_level: (share) Within this of the refiner's noise level, the classical one is finer.
        widening: (factor on the standard error) Real networks surprise more than training ones.
    """

    noise_fade = (0.9 - 1 / 3, 0.9)
    depth_fade = (100, 150)
    max_move = 2.0
    white_removed = 0.85
    white_kept = 0.7
    same_level = 0.25
    widening = 1.06


class Kriging:
    """Filling gaps from the times at which the neighbours looked alike.

    Attributes:
        min_readings: (readings) With fewer, no such times are found.
        min_gaps: (missing cells) Fewer are not worth a sensor's time.
        min_error: (noise levels) A filling with a smaller standard error is not improved by noisy
            neighbours, so it is left as it is.
        weight: (share) How far a filling moves to the kriged one. The two err in different ways.
        max_move: (standard errors) The most that it moves, in case the kernel fits badly.
        noise_discount: (share of the noise variance) Lowers that weight, as `denoise` cleans the
            neighbours better than kriging can.
    """

    min_readings = 200
    min_gaps = 8
    min_error = 0.75
    weight = 0.75
    max_move = 3.0
    noise_discount = 0.25


class Fitting:
    """`--fit`, which trains the refiner further on the file's own readings.

    Attributes:
        validation: (share of readings) Set aside to judge the result.
        min_validation: (readings) Fewer cannot tell which filling is better.
        hidden: (share of readings) Hidden in each draw, to be predicted.
        min_gain: (share of the error) A smaller gain may be chance, and the result is dropped.
        weights: (shares) Those that are tried for the new filling, in a blend with the usual one.
        min_variance: (share) The least of the new filling's variance that is not the noise's.
    """

    validation = 0.05
    min_validation = 200
    hidden = 0.12
    min_gain = 0.01
    weights = (0.25, 0.4, 0.55, 0.7, 1.0)
    min_variance = 0.1


class Constraints:
    """What new values must respect, and when a filling is flagged as a guess.

    Attributes:
        overshoot: (ranges) How far beyond the readings a value may go. A gap can hide a peak.
        min_readings: (readings) Fewer do not show a floor or a ceiling.
        heap_share: (share of readings) So many at the very end of the range show a limit ...
        heap_count: (readings) ... if they are at least these ...
        heap_ratio: (times the next value's count) ... and not just coarse readings, which repeat
            everywhere.
        long_gap: (steps) Past a day of hourly readings, a filling is a guess.
        vague: (std) So is one with this error, which is little better than the mean.
    """

    overshoot = 0.25
    min_readings = 20
    heap_share = 0.01
    heap_count = 3
    heap_ratio = 2
    long_gap = 24
    vague = 0.8
