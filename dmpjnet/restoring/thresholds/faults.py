"""Thresholds of the `screen` and `detect` stages: which readings are odd."""


class Dropouts:
    """Runs of zeros. A run's *jump* is the smaller of those into and out of it.

    Attributes:
        min_readings: (readings that are not zero) Fewer show no usual level.
        max_zeros: (share of readings) With more, zero is a normal state ...
        few_runs: (runs) ... unless they come in so few runs, as one long outage does.
        context: (readings on each side) They give the step size near the run.
        min_edge: (share of the median size) From a lower level, zero is within normal reach.
        min_jump: (step sizes) For a run of two or more, which chance seldom makes.
        min_jump_single: (step sizes) For a single zero.
        gentle_jump: (step sizes) If most runs are entered more gently, zeros are normal ...
        min_jump_if_normal: (step sizes) ... and only so sudden a run is certain ...
        min_length_if_normal: (readings) ... if it is also this long.
        max_length: (readings) A run that is longer than this, a day of 5-minute readings ...
        max_share: (share of readings) ... and than this, may be a real shutdown.
        periodic_zeros: (share of readings) Nights and weekends make at least so many zeros ...
        periodic_runs: (runs) ... in at least so many runs ...
        periodic_correlation: (autocorrelation) ... that line up this well at some lag ...
        periodic_cycles: (cycles) ... which fits into the record this often.
    """

    min_readings = 10
    max_zeros = 0.25
    few_runs = 3
    context = 10
    min_edge = 0.25
    min_jump = 3.5
    min_jump_single = 5.0
    gentle_jump = 2.5
    min_jump_if_normal = 6.0
    min_length_if_normal = 6
    max_length = 288
    max_share = 0.2
    periodic_zeros = 0.02
    periodic_runs = 4
    periodic_correlation = 0.55
    periodic_cycles = 3


class Stuck:
    """Runs of one value.

    Attributes:
        min_repeats: (readings after the first) Calm weather makes shorter runs.
        min_moving: (readings outside such runs) Fewer do not show how the sensor moves.
        min_moving_share: (share of readings) A sensor that moves less is a switch or a setting.
        tail: (share of readings) A run beyond this quantile is at a floor or a ceiling.
        set_point_runs: (runs) A value that comes back so often is a set point.
        min_edge: (step sizes) A machine slows before it rests. A stuck sensor stops or resumes
            with a jump.
        context: (readings on each side) They show how often readings repeat near the run.
        min_context: (readings) A shorter side gives no rate.
        min_repeat_rate: (share of readings) Assumed even where none was seen to repeat.
        max_chance: (probability) It is tiny, as calm spells make repeats far from independent.
    """

    min_repeats = 12
    min_moving = 20
    min_moving_share = 0.3
    tail = 0.002
    set_point_runs = 3
    min_edge = 0.25
    context = 30
    min_context = 6
    min_repeat_rate = 0.01
    max_chance = 1e-12


class Ruled:
    """Straight lines, with which someone has filled a gap. A *digit* is the last that is written.

    Attributes:
        min_readings: (readings) Fewer do not show that the sensor is rough.
        precision: (share of the largest reading) A digit is worth at least what float32 holds.
        rounding: (digits) Rounding moves a reading, or the bend of three, this far from the line.
        min_length: (readings) Shorter lines come by chance, and do little harm.
        min_rise: (digits) A flatter line is a sensor at rest.
        context: (readings on each side) They show how often three readings line up nearby.
        min_rate: (share of readings) Assumed even where none did.
        max_chance: (probability) As for stuck runs.
    """

    min_readings = 40
    precision = 2e-7
    rounding = 1.5
    min_length = 12
    min_rise = 5
    context = 30
    min_rate = 0.01
    max_chance = 1e-12


class Excursions:
    """Stays far outside the range. The *spread* is the range of the sensor's middle readings.

    Attributes:
        min_readings: (readings) Fewer show no range.
        most: (share of readings) Up to so many at either end may be cut off from the rest ...
        apart: (times the spread below it) ... by an empty interval this wide, and set no range.
        tail: (share of the other readings) Left off each end of the spread.
        resting_zeros: (share of readings) With more, as in rain, the spread says nothing.
        reach: (spreads) An excursion lies this far beyond it, which Gaussian readings never do.
        min_leap: (large steps) It holds a jump of this size, and of that reach ...
        large_step: (share of changes) ... where a large step is at this quantile.
    """

    min_readings = 40
    most = 0.35
    apart = 6
    tail = 0.1
    resting_zeros = 0.1
    reach = 1.0
    min_leap = 4
    large_step = 0.99


class Chatter:
    """A loose contact. The *band* is the narrowest range that holds half of the readings.

    Attributes:
        smooth: (bands) The median step within it is less, as that of an idle machine is not.
        reach: (bands) The sensor leaps this far in one step, and stays this far outside it ...
        min_returns: (leaps) ... and is back within it in one leap this often ...
        return_share: (share of its stays) ... and after so many of them. A flood recedes.
    """

    smooth = 0.05
    reach = 2.5
    min_returns = 10
    return_share = 0.3


class Spikes:
    """Wild readings. A *swing* is the range of the sensor's middle readings.

    Attributes:
        min_readings: (readings) Fewer show nothing usual.
        max_length: (readings) A longer run is an offset or an event.
        resting_zeros: (share of readings) With more, the range is that of the other readings.
        skew: (ratio) As `Amounts.skew`, but lower, since a mild tail already holds real peaks.
        showery: (ratio of variances) Changes of rank over ranks. Above it, as in rain, no reading
            announces the next.
        swing_tail: (share of readings) Left off each end of the swing.
        median_width: (readings) A median of this width ignores a burst of three.
        local_width: (readings) Those that give the median step nearby.
        far_local_steps: (median steps nearby) Within the range, a spike lies this far out ...
        far_large_steps: (large steps) ... and this far beyond the sensor's large steps ...
        large_step: (share of changes) ... which are those at this quantile ...
        far_swings: (swings) ... and is not trivial beside its swing.
        jump_steps: (step sizes) A smaller jump counts if it also exceeds the swing ...
        rival_steps: (step sizes) ... and the sensor's other steps stay below this ...
        rival_step: (share of changes) ... up to this quantile.
        disturbed_swings: (swings) From here a sensor counts as sharing another's spike.
        absurd_ranges: (ranges) This far out, it is a fault even if other sensors share it ...
        max_absurd_share: (share of readings) ... and may last this long.
    """

    min_readings = 12
    max_length = 24
    resting_zeros = 0.1
    skew = 1.4
    showery = 0.5
    swing_tail = 0.1
    median_width = 7
    local_width = 15
    far_local_steps = 8
    far_large_steps = 10
    large_step = 0.97
    far_swings = 0.3
    jump_steps = 3
    rival_steps = 2.4
    rival_step = 0.99
    disturbed_swings = 0.5
    absurd_ranges = 8
    max_absurd_share = 0.1


class Fences:
    """Where a sensor's range ends. A *reach* is a reading's distance from the median.

    Attributes:
        min_readings: (readings) Fewer set no fence.
        usual: (reaches) An empty interval this wide cuts off the readings beyond it.
        skewed: (reaches) The same in a long tail, whose readings lie further apart.
        showery: (reaches) The next shower may be this many times the heaviest so far.
        search_from: (quantile) Readings below it are never cut off.
        min_reach: (share of the lower spread) So that a tight top does not make a tight fence.
        lower_spread: (quantile) That spread runs from here to the median.
        min_reach_showery: (share of the median) The same floor, for showers.
        tail: (quantiles) With no empty interval, the fence is extrapolated from between these ...
        tail_growth: (times their distance) ... generously, as tails thin out slowly.
    """

    min_readings = 10
    usual = 0.75
    skewed = 2.0
    showery = 12.0
    search_from = 0.85
    min_reach = 0.25
    lower_spread = 0.1
    min_reach_showery = 0.5
    tail = (0.8, 0.98)
    tail_growth = 4


class Edges:
    """A spike is entered and left in one jump each. A real event builds up or dies away.

    Attributes:
        context: (readings on each side) They give the level there.
        min_context: (readings) A second spike could upset the level of a shorter side.
        min_jump: (step sizes) A smaller one is ordinary movement.
        max_lead_in: (share of the jump) The reading beside a spike is at that level, to this ...
        max_lead_in_steps: (step sizes) ... or to this, whichever is more.
        max_shift: (share of the jump) If the level differs more afterwards, the rise lasted.
    """

    context = 6
    min_context = 4
    min_jump = 2
    max_lead_in = 0.4
    max_lead_in_steps = 2.5
    max_shift = 0.7


class RealSpikes:
    """Spikes that other sensors share, which are suspects, or that come every day, which are true.

    Attributes:
        shared_width: (readings) Another sensor may see it one reading earlier or later.
        shared_by: (share of the other sensors) So many settle it, however lively they are.
        shared_chance: (probability) Fewer do if chance would gather them this rarely.
        usual_days: (steps) The periods to try in a file without dates: a week of days, and a day
            at the common logging rates.
        min_period: (steps) In a shorter one, spikes line up by chance.
        min_cycles: (periods) A habit needs this many in the record, and as many spikes.
        min_cycle_share: (share of periods) It comes on most days, such as the workdays.
        jitter: (share of the period) It may come this much early or late, plus a step ...
        jitter_from: (steps) ... in a period this long, where one step is little.
        habit_chance: (probability) Spikes at random times must line up more rarely than this.
    """

    shared_width = 3
    shared_by = 0.5
    shared_chance = 1e-4
    usual_days = (7, 24, 48, 96, 144, 288, 1440)
    min_period = 4
    min_cycles = 4
    min_cycle_share = 0.6
    jitter = 0.01
    jitter_from = 24
    habit_chance = 1e-3


class Detection:
    """The learned detector. It flags runs in which each reading is more likely false than true.

    Attributes:
        min_readings: (readings) Fewer show nothing usual.
        margin: (steps) Each end of a window only gives context, as the detector is weak there.
        single_logit: (mean log-odds) One reading is a fault at odds of 9 to 1.
        long_logit: (mean log-odds) A long run needs 33 to 1: it is likelier to be a real event,
            and more would be lost with it.
        long_run: (readings) The length from which that holds. Shorter runs lie in between.
        min_stuck: (readings) A flagged run is called stuck if it is this long ...
        stuck_repeats: (share of its readings) ... and more than these repeat the one before.
    """

    min_readings = 40
    margin = 250
    single_logit = 2.2
    long_logit = 3.5
    long_run = 18
    min_stuck = 4
    stuck_repeats = 0.9
