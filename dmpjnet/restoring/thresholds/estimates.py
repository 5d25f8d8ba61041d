"""Thresholds of the stages that estimate new values, and of `constrain`."""


class Windows:
    """How much of a series is estimated at once. These bound memory and time.

    Attributes:
        steps: (steps) A week of 5-minute readings, so that daily habits show.
        overlap: (share of a window) Windows are blended over at least this, so that no seam shows.
        streamed: (steps) `stream` gathers at least so many, to judge the sensors by.
        max_ungrouped: (sensors) Cost grows with the cube of their number, so more go in groups.
        group: (sensors) The most that one group restores.
        context: (sensors) Related ones from other groups that it also reads.
        long_outage: (share of the steps with readings) In a longer gap of all sensors, the error
            grows to their standard deviation.
    """

    steps = 2000
    overlap = 0.2
    streamed = 4000
    max_ungrouped = 400
    group = 320
    context = 40
    long_outage = 0.5


class Denoising:
    """How far readings are moved.

    Attributes:
        min_steps: (steps) Fewer cannot tell signal from noise.
        min_refined: (steps) The refiner was trained on no shorter series.
        min_noise: (std) Fainter noise is rounding.
        max_move: (noise levels) Noise is never larger, so what stands out further is real.
        same_level: (share) Within this of the refiner's noise level, the classical one is finer.
        negligible: (std) Noise so far below that is not worth removing before the refiner runs.
        max_angle_noise: (radians) Past this, a direction really changes that fast.
    """

    min_steps = 8
    min_refined = 24
    min_noise = 1e-6
    max_move = 4.0
    same_level = 0.25
    negligible = 0.005
    max_angle_noise = 0.35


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
        min_variance: (share of the refiner's) Kriging's own is no less, in case it fits badly.
    """

    min_readings = 200
    min_gaps = 8
    min_error = 0.75
    weight = 0.75
    max_move = 3.0
    noise_discount = 0.25
    min_variance = 0.4


class Competing:
    """The trials on hidden readings, by which fillings are weighed.

    Attributes:
        cells: (cells) The trials of a group look at about so many, which bounds their time ...
        max_rounds: (passes) ... and pass over a short series at most this often.
        min_steps: (steps) A shorter segment is not tried.
        hidden: (share of steps) Hidden in each pass. With more, the rest would fill them worse.
        max_run: (share of a window) Longer gaps are tried at this length.
        class_ratio: (factor) Depths in a gap that differ by this much get weights of their own ...
        other_depths: (share of a vote) ... for which a cell of the next class counts this much.
        min_hidden: (readings) Fewer decide nothing.
        picks: (fillings) A blend is the mean of at most so many, of which some may be the same.
        min_gain: (share of the error) With other sensors to fill from, the model is only replaced
            for this gain, which kriging would bring too ...
        chance_gain: (share) ... and for this on top, times the root of the other sensors over the
            runs tried. The more sensors there are, the likelier a simple fill wins by luck alone.
        outage: (share of the sensors) With more of them down, the rest say little.
        large_network: (sensors) Among more, trials are costly and the model is seldom beaten, so a
            sensor is only tried if ...
        min_variance: (share of its variance) ... `fill` measured this error on hidden readings.
    """

    cells = 40_000
    max_rounds = 4
    min_steps = 40
    hidden = 0.2
    max_run = 0.2
    class_ratio = 3
    other_depths = 0.2
    min_hidden = 20
    picks = 10
    min_gain = 0.05
    chance_gain = 0.16
    outage = 0.9
    large_network = 40
    min_variance = 0.3


class Profiles:
    """The simple fillings. A *profile* is the median at one time of day, of week or of year.

    Attributes:
        max_curved: (steps) A spline would swing wildly across a longer gap.
        searched: (steps) In a file without dates, the period is looked for in the first so many.
        min_period: (steps) A shorter cycle has no shape.
        min_cycles: (cycles) With fewer, no other cycle covers most gaps.
        reaches: (cycles on each side) A near profile follows the season, and a far one is steadier.
        calm: (std) At a time whose readings scatter less, the profile is weighed apart ...
        tail: (share of those readings) ... leaving these off each end ...
        min_calm: (readings) ... of which there must be so many, or all cycles are asked.
        fading: (readings, steps) The width of a local mean, and how soon a filling fades to it.
        lit: (readings) So many around a gap say how high the profile stands there ...
        prior: (share of its mean height) ... unless they are as low as this, as at dawn.
    """

    max_curved = 4
    searched = 20_000
    min_period = 3
    min_cycles = 2
    reaches = (3, 12)
    calm = 0.02
    tail = 0.1
    min_calm = 3
    fading = ((9, 1.0), (49, 4.0), (301, 20.0))
    lit = 5
    prior = 0.3


class UsualDay:
    """The shape of a day, which fills an outage of all the sensors.

    Attributes:
        min_steps: (steps) A shorter day has no shape.
        min_days: (days of readings) Fewer show only the weather.
        days: (days) So many around give it, so that it follows the season.
        share: (share of that shape) The filling has at least this, as some of it is chance.
    """

    min_steps = 6
    min_days = 14
    days = 61
    share = 0.75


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
        reset: (ranges) A meter's estimate that falls by less than this was only rounded.
        min_readings: (readings) Fewer do not show a floor or a ceiling.
        heap_share: (share of readings) So many at the very end of the range show a limit ...
        heap_count: (readings) ... if they are at least these ...
        heap_ratio: (times the next value's count) ... and not just coarse readings, which repeat
            everywhere.
        long_gap: (steps) Past a day of hourly readings, a filling is a guess.
        vague: (std) So is one with this error, which is little better than the mean.
        lasting: (readings) Fewer suspects may be glitches, with true values in the gaps between.
        usual_gaps: (gaps) A long gap at an end of the record is left empty, unless so many inside
            it are as long, as the nights of a solar logger are ...
        end_waits: (median waits) ... or its readings are so sparse that it spans only these ...
        end_explained: (share of the variance) ... or other sensors explain this ...
        end_influence: (share of their influence) ... and one with this part in it has readings.
    """

    overshoot = 0.25
    reset = 0.01
    min_readings = 20
    heap_share = 0.01
    heap_count = 3
    heap_ratio = 2
    long_gap = 24
    vague = 0.8
    lasting = 4
    usual_gaps = 3
    end_waits = 10
    end_explained = 0.5
    end_influence = 0.1


class Digits:
    """How many digits a new value has in a table. Whole digits always stay.

    Attributes:
        of_error: (standard errors) The last digit is worth at most this, which adds under 0.5% to
            the error.
        of_quantum: (quanta) A sensor that counts in steps, such as 0.25, keeps to them.
        finest: (ranges) The least that a digit is worth, as some values have no error at all.
    """

    of_error = 0.33
    of_quantum = 0.01
    finest = 1e-7
