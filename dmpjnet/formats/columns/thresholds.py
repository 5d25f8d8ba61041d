"""Thresholds of the `codes` and `roles` stages: what a number stands for, and a column holds."""


class Codes:
    """Numbers that stand for "no reading". A *range* is that of the sensor's other readings.

    Attributes:
        candidates: (values at each end) Codes are chosen to lie outside all real readings.
        huge: (size) NetCDF fills with 9.97e36 and climate models with 1e20. Nothing measures that.
        min_repeats: (readings) A value that comes less often may be a spike.
        min_readings: (readings) With fewer there is no range, so only certain codes count.
        certain_below: (value) A customary code at or below this is one without further evidence.
        certain_above: (value) The same at or above.
        tail: (share of readings) Left off each end of the range, so that spikes do not stretch it.
        distance_uncustomary: (ranges) Any other negative value may be true, as a price's floor is,
            unless it lies this far out ...
        common_readings: (readings) ... and comes this often ...
        common_runs: (runs) ... or on so many occasions.
        distance_negative: (ranges) A customary negative value is seldom anything but a code.
        distance_large: (ranges) For a repeated customary value of at least `large`.
        distance_small: (ranges) 99 and 255 are also real readings, so they must lie far out.
        large: (value) Percentages, bytes and directions all stay below this.
        shared_below: (ranges) How far below its readings another sensor's code is one here too.
        shared_above: (ranges) The same above, where real peaks are more common.
        tolerance: (share of the code) A file of float32 holds −999.9 only this exactly.
    """

    candidates = 3
    huge = 1e19
    min_repeats = 3
    min_readings = 3
    certain_below = -99
    certain_above = 9999
    tail = 0.005
    distance_uncustomary = 3.0
    common_readings = 50
    common_runs = 10
    distance_negative = 0.25
    distance_large = 0.5
    distance_small = 3.0
    large = 360
    shared_below = 0.25
    shared_above = 0.5
    tolerance = 1e-7


class NegativeCodes:
    """A code such as −1 just below amounts that cannot be negative.

    Attributes:
        min_readings: (readings) With fewer, it may be chance that no other is negative.
        min_levels: (distinct values) Among fewer, −1 may be one more state.
        heap: (times the next value's count) So many zeros show that zero is the floor.
        customary: (values) Without such a floor, only the customary codes count, and these if they
            are common or among whole numbers ...
        min_jump: (median steps) ... after such a jump. A thermometer comes to −1 by way of 0.
    """

    min_readings = 30
    min_levels = 4
    heap = 3
    customary = (-1, -9)
    min_jump = 3


class Labels:
    """Whole numbers that are quality codes, states or a clock, and no measurement.

    Attributes:
        max_named_levels: (distinct values) The most in a column that is named as a flag is.
        max_levels: (distinct values) The most in a column whose name says nothing.
        certain_levels: (distinct values) So few are states, however they are spaced.
        min_repeats: (readings for each value) In a shorter file any column has few values.
        max_coverage: (share of the values in their range) Counts use them all, and codes do not.
        min_ticks: (rises) Fewer do not show a clock's rhythm.
        tick_jitter: (share of the usual wait) A month counter waits 28 to 31 days.
        regular_ticks: (share of ticks) Those of the usual size and wait. Absent rows upset a few.
        restarts: (share of falls) Those that go back to the lowest value, as hours do.
    """

    max_named_levels = 40
    max_levels = 10
    certain_levels = 3
    min_repeats = 10
    max_coverage = 0.6
    min_ticks = 4
    tick_jitter = 0.12
    regular_ticks = 0.9
    restarts = 0.8


class Angles:
    """Directions, in degrees or radians.

    Attributes:
        tail: (share of readings) Left off each end of the range, as they may be faults.
        rounding: (factor on a turn) A turn may be written as 6.284, just beyond 2π.
        crossing: (turns) A jump of about this size is a small move across north.
        jump_width: (turns) How near a jump must be to count as a crossing or as a half turn.
        min_crossings: (jumps) Fewer may be spikes.
        end_zone: (turns) To cross north, readings must come this near both ends of the scale.
        min_range: (turns) For the same reason they cover most of it.
        smooth: (turns) If it moves no more than this in a step, one crossing is enough ...
        smooth_jump: (large steps) ... of at most this size on the circle. A meter's reset is more.
    """

    tail = 0.01
    rounding = 1.001
    crossing = 0.9
    jump_width = 0.1
    min_crossings = 3
    end_zone = 0.06
    min_range = 0.8
    smooth = 0.02
    smooth_jump = 2.0


class Order:
    """Whether rows without times are a series. A column's *memory* is the factor by which its
    ranks differ more, or less, at some lag than from one row to the next.

    Attributes:
        min_rows: (rows) Fewer show neither order nor its lack.
        rows: (rows) No more are looked at ...
        columns: (columns) ... in so many.
        lags: (lags) So many are tried, in equal ratios ...
        short: (share of the rows) ... up to this one, which stays within a group of a sorted table.
        min_lag: (rows) In a short table they still reach this far.
        long: (share of the rows) A slow signal under strong noise shows only up to this one.
        memory: (factor) A series has more in some column ...
        chance: (the same, times the root of the rows) ... and this on top, which comes by chance.
        trend: (degree) A polynomial of this degree takes out what a sorting key explains.
        alike: (correlation) Sensors' noise is independent. Traits of one case change together.
    """

    min_rows = 20
    rows = 20_000
    columns = 200
    lags = 12
    short = 0.03
    min_lag = 4
    long = 0.25
    memory = 1.1
    chance = 4.0
    trend = 3
    alike = 0.3


class Meters:
    """Cumulative readings, and their faults.

    Attributes:
        min_rises: (steps) Any short series may rise by chance.
        max_raw_falls: (share of rises) Falls of any kind, faults included.
        smoothing: (readings) A median of this width removes single faults.
        max_falls: (share of rises) The falls that are left then, which are resets.
        max_gradual_falls: (share of falls) A tank drains over several steps. A reset takes one.
        max_peak: (readings) A longer stay above the line is a fault only if it began in one jump.
        max_dip: (readings) A longer stay below it is a reset, unless it is at zero.
        min_recovery: (share of the fall) A dip ends in one jump. After a reset it counts back up.
        daily_resets: (resets) With so many, a fall to zero is one more ...
        leap: (large rises) ... unless it ends in a jump of this size ...
        large_rise: (share of rises) ... which are those at this quantile.
        punctual: (share of resets) If so many come a whole period after the last, gaps hide some.
    """

    min_rises = 8
    max_raw_falls = 0.1
    smoothing = 3
    max_falls = 0.05
    max_gradual_falls = 0.2
    max_peak = 5
    max_dip = 50
    min_recovery = 0.8
    daily_resets = 3
    leap = 4
    large_rise = 0.98
    punctual = 0.7


class Amounts:
    """Counts, intermittent amounts and continuous readings. A *quantum* divides every reading.

    Attributes:
        max_quanta: (quanta) Among more, rounding makes any reading look like a multiple.
        quantum_tolerance: (quanta) Readings are written with few digits.
        tail: (share of readings) "Low" and "high" readings are this far from the ends.
        count_low: (quanta) The low readings of a count are at most 5.
        count_median: (quanta) Its median is at most 300. Beyond that it is as good as continuous.
        zeros: (share of readings) So many exact zeros are rest, as in rain and sunshine.
        zeros_if_signed: (share of readings) A signed sensor also passes through zero.
        zeros_if_skewed: (share of readings) Fewer suffice where the rest looks like rain.
        skew: (ratio) Skewed readings reach this much further above their median than below it.
        step_quantile: (share of changes) Defines the step size. It is high, as many sensors rest.
    """

    max_quanta = 1e5
    quantum_tolerance = 0.02
    tail = 0.05
    count_low = 5.5
    count_median = 300.5
    zeros = 0.1
    zeros_if_signed = 0.3
    zeros_if_skewed = 0.02
    skew = 2.0
    step_quantile = 0.8


class Idle:
    """Long runs of one value, at a floor or a ceiling too: a dead probe, or a machine at rest.

    Attributes:
        min_length: (readings) Shorter runs are left to `Stuck` and `Dropouts`.
        jitter: (share of a high reading) A dead probe may jitter this much around zero ...
        high: (share of readings) ... where a high reading is at this quantile.
        min_moving: (readings outside such runs) Fewer do not show what the sensor does.
        few_runs: (runs) At most so many have no precedent ...
        longer: (times) ... if they are this much longer than all others, nights included.
        gentle: (step sizes) A floor or a ceiling that is reached and left so gently is a season.
    """

    min_length = 24
    jitter = 0.005
    high = 0.995
    min_moving = 10
    few_runs = 6
    longer = 5
    gentle = 3.0
