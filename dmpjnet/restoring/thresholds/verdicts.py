"""Thresholds of `judge` and `check`: what in a file is evidence of a fault, or of noise."""


class Related:
    """The sensors that predict a sensor's held-out readings.

    Attributes:
        sampled: (steps) The most that a relation is fitted on.
        count: (sensors) So many of the most alike are used.
        min_readings: (readings) Fewer show no relation.
        min_explained: (share of the variance) Less comes from little more than a shared day.
        twins: (sensors) So many of the same quantity are witnesses, however loose the relation ...
        alike: (factor, std) ... as they seem to be if their std and their mean differ by less.
        min_seen: (share of their influence) They say nothing at a step where less has readings.
    """

    sampled = 4000
    count = 6
    min_readings = 40
    min_explained = 0.25
    twins = 3
    alike = 2.5
    min_seen = 0.5


class Disagreement:
    """When related sensors contradict a run.

    Attributes:
        max_unseen: (share of the run) With more of it missing from them, they are no witnesses.
        rare: (quantile of their errors) The run lies further than this from what they predict ...
        short_factor: (times) ... and a short one this much further, as chance makes many of those.
        shared_factor: (times) A spike that others seem to share must be abrupt, and further again.
        edge: (readings) So many on each side of the run's start and end give the step there ...
        at_once: (share of that step) ... of which a fault makes this much in one jump ...
        of_whole: (share of the run's distance) ... and this much.
        same_shift: (share of its distance) Or a long run stays this near where one jump has put it.
        min_frozen: (readings) Or it holds one value for so long ...
        moved: (median errors) ... while their prediction moves this far.
        close: (share of the variance) Floods, showers and machines can be local, so only a relation
            this close speaks against a peak of theirs, or against several readings in a row.
    """

    max_unseen = 0.5
    rare = 0.95
    short_factor = 2.0
    shared_factor = 2.0
    edge = 4
    at_once = 0.75
    of_whole = 0.4
    same_shift = 0.15
    min_frozen = 12
    moved = 2.0
    close = 0.8


class Leaps:
    """When a sensor's own history rules a run out. Its *range* and steps leave out odd runs.

    Attributes:
        min_readings: (readings) Fewer are no history.
        margin: (readings on each side of a run) These are left out of it too.
        tail: (share of readings) Left off each end of the range.
        large_step: (share of changes) A large step is at this quantile.
        smooth: (ranges) A sensor whose large step is longer switches, or is mostly jitter.
        steady: (step sizes) Such jitter is still like noise if its large step is within this. That
            rules out a dropout to zero ...
        both_ways: (runs) ... and spikes, if so many go each way. Real bursts go one way.
        glitchy_sensors: (sensors) If so many do, and most of the file's, that holds for the rest.
            And if so many have proven faults of one kind, the others' need no witness.
        skew: (ratio) As `Amounts.skew`. A leap along so long a tail may be a burst or a flood ...
        max_burst: (ranges) ... but not this far out ...
        narrow: (share of its level) ... if the range is as narrow as that of a position.
        max_length: (readings) A longer run may be a real state, such as a shutdown.
        max_gap: (steps) Across a longer gap, a real event may have built up unseen.
        min_leap: (large steps) The least jump into a run and out of it.
        min_share: (share of the run's size) Each jump is this much of it, so it did not build up.
        context: (readings on each side) They give the level there.
        rest: (large steps) The reading beside a run is this near that level. After a flood it is
            still falling.
        rest_share: (share of the run's size) Or this near, as so little is no recession.
    """

    min_readings = 10
    margin = 3
    tail = 0.01
    large_step = 0.995
    smooth = 0.5
    steady = 3.0
    both_ways = 2
    glitchy_sensors = 6
    skew = 2.0
    max_burst = 100
    narrow = 0.01
    max_length = 24
    max_gap = 2
    min_leap = 2.0
    min_share = 0.6
    context = 7
    rest = 3.0
    rest_share = 0.01


class Impossible:
    """Readings that no state of the sensor gives.

    Attributes:
        negative: (ranges) So far below zero, in a sensor that is never negative otherwise. For
            several readings in a row, its range must also end at zero ...
        floor: (ranges) ... or this near it, if any related sensors saw nothing.
        huge: (times its largest reading) Real bursts stay below this, and overflows do not.
        error_ranges: (ranges) An error value, such as a thermometer's 85, lies this far out ...
        error_repeats: (readings) ... comes this often to the last digit ...
        error_share: (share of its odd readings) ... is no chance repeat among many bursts ...
        min_moving: (share of changes) ... and stands in a sensor that otherwise moves this often.
    """

    negative = 0.5
    floor = 0.2
    huge = 1e4
    error_ranges = 3.0
    error_repeats = 5
    error_share = 0.2
    min_moving = 0.2


class States:
    """Odd runs that are a real state of what is measured.

    Attributes:
        zeros: (share of readings) With more, zeros are not even suspects.
        share: (share of readings) Nor are runs that go one way, if they make up more than this ...
        parts: (parts of the record) ... and come in most of so many. A loose contact is an episode.
        max_run: (share of readings) A longer run is no habit, and makes none.
        sensors: (sensors) If so many have runs that build up the same way, within the range of the
            whole network, those are what it measures.
        on_ratio: (times the median) A machine at work draws this much more than at rest ...
        on_tolerance: (share of the level) ... and comes back to about the same level ...
        on_runs: (runs) ... at least this often. Such runs are never more than suspects.
        round_from: (value) From here up, one or two digits may be a limit or a setting ...
        round_chance: (share of its values) ... unless more than these are as round.
    """

    zeros = 0.25
    share = 0.05
    parts = 10
    max_run = 0.25
    sensors = 6
    on_ratio = 4.0
    on_tolerance = 0.1
    on_runs = 3
    round_from = 10
    round_chance = 0.03


class Support:
    """Runs that start and end together on one station's probes, of which one is a fault.

    Attributes:
        max_sensors: (sensors) More are a network, in which runs coincide by chance.
        slack: (steps) Probes are read in turn, so one may fail a step before another.
        outage: (share of the sensors) With more at zero or absent at once, the logger is down ...
        min_outage: (sensors) ... if they are so many. A few may well rest together.
    """

    max_sensors = 40
    slack = 1
    outage = 0.9
    min_outage = 6


class Checking:
    """Whether a sensor is denoised, and how far.

    Attributes:
        max_suspect: (share of the steps) With more suspects, only plain white noise is removed.
        network: (sensors) So many vouch for each other's noise ...
        network_explained: (share of the variance) ... if the others explain this of most of them.
        all_white: (share of those sensors) Or so many have plainly white noise.
        max_white: (share of the variance) A sensor with more may be measuring that jitter ...
        max_lone_white: (the same) ... and so may one with this, if no other sensor predicts it.
        chance_white: (the same, times the root of the readings) Taken off that, as a short record
            looks white by chance.
        faint: (share of the variance) The refiner is told of plainly white noise up to this. It has
            learnt that real quantities may jitter as much, but is surer of stronger noise.
        min_move: (std, as RMS) A sensor that would move less is left as it is ...
        min_share: (share of what cannot be predicted) ... or less than this, as then the refiner
            takes most of its jitter for real.
        max_excess: (times what cannot be predicted) Up to here a removal is scaled back to that
            size. A larger one is a mistake, and is dropped.
        jitter: (std) Real quantities jitter too, and nothing tells that from noise. So this, times
            the size of what is taken out, is added to the error's variance ...
        max_jitter: (share of the variance taken out) ... up to this, or faint noise would be none.
    """

    max_suspect = 0.03
    network = 6
    network_explained = 0.1
    all_white = 0.7
    max_white = 0.75
    max_lone_white = 0.6
    chance_white = 2.0
    faint = 0.04
    min_move = 0.02
    min_share = 0.25
    max_excess = 1.5
    jitter = 0.044
    max_jitter = 0.25


class Noisiness:
    """What noise looks like. *Unevenness* is the std of its local size, over its mean size.

    Attributes:
        min_readings: (readings) Fewer have no spectrum to speak of.
        slow: (share of the frequencies) These are left to the signal.
        bands: (bands) The rest is cut into so many ...
        max_slope: (log of a ratio) ... whose power differs at most this much in white noise ...
        chance_slope: (the same, times the root of a band's frequencies) ... and this by chance.
        max_kurtosis: (excess) With heavier tails, the changes are bursts.
        max_uneven_floor: (unevenness) Noise is as strong at one time as at another.
        max_uneven: (unevenness) What is taken out is less even, as it holds some signal too.
        max_skew: (skewness) Taking out more on one side shaves peaks ...
        chance_skew: (the same, times the root of the readings) ... but this much comes by chance.
        outliers: (quantile) Sizes beyond it are capped, as noise may have outliers.
        level: (readings) A mean of this width gives the level.
        block: (readings) So many give a local size.
        alike: (readings) Neighbouring values are alike, so that this many count as one.
        lags: (readings on each side) A reading is predicted from so many ...
        readings_a_lag: (readings) ... or from fewer, so that each weight has this many to fit ...
        rows: (readings) ... and at most so many are fitted.
    """

    min_readings = 8
    slow = 0.25
    bands = 3
    max_slope = 0.15
    chance_slope = 5.5
    max_kurtosis = 1.5
    max_uneven_floor = 0.15
    max_uneven = 0.33
    max_skew = 0.5
    chance_skew = 5.0
    outliers = 0.98
    level = 9
    block = 24
    alike = 2.5
    lags = 12
    readings_a_lag = 10
    rows = 10_000
