"""Thresholds of the `suspect` stage: which readings are suspects, though they are not odd."""


class Wraps:
    """An integer register that passes its end. Its *period* is a count times two to its bits.

    Attributes:
        min_readings: (readings) Fewer show no usual step.
        bits: (bits) The widths that registers and converters have.
        counts: (values) What one count may be worth: decimal and binary fractions.
        tolerance: (share of a count) The smallest difference between readings may be this near one.
        large_step: (share of changes) A large step is at this quantile.
        max_step: (large steps) But for the period, a jump across is an ordinary step ...
        near: (periods) ... and at most this, or any machine that switches would do ...
        very_near: (periods) ... or this, if the readings come in other steps than a count ...
        min_continued: (share of the jumps across) ... unless a gap or a spike is in the way.
        narrow: (periods) Within this of zero, the high readings of an unsigned one are negative.
        many: (share of readings) More wrapped ones would pass for a habit of the sensor.
    """

    min_readings = 20
    bits = (8, 12, 16, 24, 32)
    counts = (1, 0.1, 0.01, 0.001, 1 / 2, 1 / 4, 1 / 8, 1 / 16, 1 / 32, 1 / 64, 1 / 128, 1 / 256)
    tolerance = 0.05
    large_step = 0.95
    max_step = 3.0
    near = 0.05
    very_near = 0.01
    min_continued = 0.7
    narrow = 0.25
    many = 0.05


class Glitches:
    """Short runs that a smooth sensor leaps to. A *swing* is the range of its middle readings.

    Attributes:
        min_readings: (readings) Fewer show no usual step.
        tail: (share of readings) Left off each end of the swing.
        slope: (changes) The median of so many is its slope, which is taken out of its steps.
        smooth: (swings) Its median move is less, as that of an idle machine between bursts is not.
        steps: (step sizes) The leaps into a run and out of it are at least this ...
        swings: (swings) ... and this, so that they matter ...
        unrivalled: (large steps) ... and this, which the dips of a cloudy day are not ...
        large_step: (share of changes) ... where a large step is at this quantile of the others ...
        nearby: (changes) ... or the largest of so many around.
        max_length: (readings) Within so many, it is back ...
        back: (share of the leap) ... this near where it was.
        max_share: (share of readings) More are the work of a machine that switches.
    """

    min_readings = 40
    tail = 0.1
    slope = 9
    smooth = 0.1
    steps = 8
    swings = 0.1
    unrivalled = 2.5
    large_step = 0.99
    nearby = 13
    max_length = 24
    back = 0.3
    max_share = 0.1


class Dead:
    """Which `Idle` runs are a dead probe's.

    Attributes:
        most: (share of readings) A longer run would pass for the usual, and the rest for odd.
        nightly: (share of days) At night it rests on this many more than at its busiest time ...
        night: (share of the run) ... and a run that lies this much in such times is a night.
        explained: (share of the variance) Any others are suspects where so close a relation ...
        rare: (quantile of its errors) ... lies further from them than this error ...
        errors: (times) ... by this factor ...
        min_share: (share of the run) ... for this much of it, which allows for nights.
    """

    most = 0.5
    nightly = 0.5
    night = 0.75
    explained = 0.5
    rare = 0.95
    errors = 1.5
    min_share = 0.25


class Steps:
    """A sensor that jumps off its relation to the others, and stays off.

    Attributes:
        min_seen: (share of their influence) The others are compared where this much has readings.
        width: (readings) A *jump* is between the means of so many before and after.
        min_widths: (widths) A shorter record shows no usual jump.
        unusual: (times) A step's jump is this much more than ...
        usual: (share of jumps) ... the one at this quantile.
        in_one: (share of the jump) The sensor itself makes this much of it in one step.
        most: (steps) Only so many of the largest are tried.
        explained: (share of the variance) Between them, the relation is this close ...
        explained_unseen: (the same) ... or this, if a gap hides how the jump came about.
        min_errors: (its RMS errors) The levels on the two sides differ by this ...
        min_std: (std between the steps) ... and by this, so that it matters ...
        at_once: (share of that difference) ... and the jump is this near it, as a drift's is not.
        settled: (share of readings) The first part that is this long has the true level.
        min_length: (readings) A shorter step that is undone may be a jam, and is left to `detect`.
    """

    min_seen = 0.8
    width = 12
    min_widths = 8
    unusual = 2.5
    usual = 0.8
    in_one = 0.5
    most = 6
    explained = 0.7
    explained_unseen = 0.95
    min_errors = 3.0
    min_std = 0.3
    at_once = 0.4
    settled = 0.1
    min_length = 100
