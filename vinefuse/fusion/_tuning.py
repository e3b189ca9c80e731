"""The tuning values with which a detector sets thresholds and follows events.

A saved test or monitor repeats its design whenever it meets a new set of missing sensors. So a detector keeps these
values in its record, and a new default changes nothing that has been saved.
"""

from __future__ import annotations

from dataclasses import dataclass

from .._core.tuning import Tuning, tuned
from .distributions.sums._boundary import QUICK, THOROUGH, Effort
from .scorers._score_series import SERIAL_TUNING, SerialTuning


@dataclass(frozen=True, eq=False)
class RateTuning(Tuning, kind="RateTuning"):
    """For estimating a small rate from a sample of scores."""

    fewest_alarms: int = tuned(5, 1, 100)
    """A sample can check a rate if it would hold so many independent alarms. The standard error is then 45%."""
    tolerance: float = tuned(1.25, 1, 10)
    """Two standard errors above a test's rate stay within this multiple of its limit. From 64 alarms on it is free."""
    tail_scores: int = tuned(25, 2, 1000)
    """The independent scores to which an exponential tail is fitted. They give its mean a standard error of 20%."""
    tail_depth: float = tuned(1e-3, 1e-9, 0.5)
    """A fitted tail is followed down to this share of the rate that it serves. What lies beyond cannot change that."""
    tail_step: float = tuned(0.05, 0.005, 1)
    """Between the atoms of a fitted tail, in the logarithm of the rate. It places a rate to 5%."""
    windows_per_recording: int = tuned(5, 1, 100)
    """A recording of fewer windows' length says little about their sums."""
    fewest_sums: int = tuned(20, 2, 1000)
    """However short the window, a tail needs so many sums to be fitted to."""
    cluster_alarms: int = tuned(30, 2, 1000)
    """The fewest of the highest calibration windows from which to see how alarms cluster."""
    thorough_additions: float = tuned(THOROUGH.additions, 1e3, 1e8)
    thorough_lattices: tuple[int, ...] = tuned(THOROUGH.lattices, 2**10, 2**24)
    quick_additions: float = tuned(QUICK.additions, 1e3, 1e8)
    quick_lattices: tuple[int, ...] = tuned(QUICK.lattices, 2**10, 2**24)

    @property
    def thorough(self) -> Effort:
        """The effort of the convolution behind the threshold of a test."""
        return Effort(self.thorough_additions, self.thorough_lattices)

    @property
    def quick(self) -> Effort:
        """The effort of a convolution that is repeated often, or that only serves a standard error."""
        return Effort(self.quick_additions, self.quick_lattices)


@dataclass(frozen=True, eq=False)
class StreamTuning(Tuning, kind="StreamTuning"):
    """For the running sums of the CUSUM and of the sequential probability ratio test."""

    run_length_points: int = tuned(6000, 4000, 20_000)
    """The states of a CUSUM's Markov chain. The work grows with their square, and these give a run length to 0.2%."""
    exit_points: int = tuned(1500, 100, 20_000)
    """The states of a sequential test's chain. They are fewer, since the search for two bounds solves it many times."""
    blur: int = tuned(4, 1, 4)
    """The states by which the rounding of scores can move a short sum."""
    tolerance: float = tuned(1.5, 1, 10)
    """Two standard errors above a monitor's rate of alarms stay within this multiple. From 16 alarms on it is free."""
    clustered_alarms: int = tuned(10, 1, 1000)
    """The fewest alarms to count on dependent rows, where the clusters among fewer are hard to see."""
    caution: float = tuned(1.25, 1, 10)
    """A factor on an extrapolated slope. That is uncertain, and too many false alarms are the worse error."""
    confidence: float = tuned(0.84, 0.5, 0.999)
    """Of the lower bound, one standard error under a counted run length, that is reported if it passes the target."""
    longest_climb: int = tuned(20, 1, 1000)
    """Rows. A longer climb to an alarm means weak evidence, whose run length is no more sensitive to slow changes."""
    short_gap: int = tuned(20, 0, 1000)
    """Rows. Reports that are missing at random seldom leave a longer gap, and an outage does."""
    times_per_recording: int = tuned(8, 1, 100)
    """Autocorrelation times. Joining recordings of this length takes under a tenth from the variance of a long sum."""
    sums_per_recording: int = tuned(4, 1, 100)
    """Or else recordings must hold so many sums, so that three in four lie within one."""
    most_starts: int = tuned(20_000, 100, 10**6)
    """Of walks along recorded scores. Neighbouring starts end alike, so more would add little."""
    most_steps: int = tuned(10**8, 10**7, 10**9)
    """Of all those walks together, which take a fraction of a second."""
    rounds: int = tuned(100, 20, 1000)
    """Of moving the bounds of a sequential test outwards, which usually takes a few."""
    growth: tuple[float, float] = tuned((1.02, 1.5), 1.01, 2)
    """The least and the most by which a bound moves in one round. The least ends the search, the most damps it."""


@dataclass(frozen=True, eq=False)
class MissingTuning(Tuning, kind="MissingTuning"):
    """For thresholds and weights while sensors are missing."""

    sample_rows: int = tuned(4000, 100, 10**6)
    """Without a table a missing report takes an integration, and so many rows take about a second for each pattern."""
    simulated_alarms: int = tuned(30, 1, 1000)
    """A simulation scores more rows than that, if it takes more for so many alarms. They give a rate to a fifth."""
    pilot_sizes: tuple[int, ...] = tuned((128, 512), 16, 10**5)
    """The sizes of pilot samples, which settle most windows for a small part of that cost."""
    pilot_errors: float = tuned(4.0, 1, 10)
    """A pilot sample clears a window whose tail probability lies so many standard errors above the limit."""
    pilot_share: float = tuned(0.02, 1e-4, 0.5)
    """And it fires on one whose tail probability, by a fitted tail, is this share of the limit."""
    starts_per_window: int = tuned(4, 1, 100)
    """For mixed patterns, which seldom come twice. Windows that overlap more add little."""
    few_sensors: int = tuned(5, 0, 20)
    """So many can be missing in 30 ways, each of which may get a design of its own."""
    few_missing: float = tuned(0.25, 0, 1)
    """A share of the sensors. With no more missing, the rest still tell most of what those did."""
    recent_rows: int = tuned(7, 1, 100)
    recurrences: int = tuned(2, 1, 100)
    """Among many sensors, the missing ones count as a set if just that set was missing in so many of the recent rows,
    or if each was missing in all of them. Other gaps are too scattered to add up, and count one by one."""
    noise: float = tuned(1.05, 1, 10)
    """Bounds that differ by a smaller factor are the same, as far as recordings can tell."""
    least_weight: float = tuned(1e-9, 1e-300, 1)
    """Of a score, where no bounds will do. A weight of 0 would turn an infinite score into NaN."""


@dataclass(frozen=True, eq=False)
class TrackingTuning(Tuning, kind="TrackingTuning"):
    """For the threshold of a live test."""

    linear_reach: float = tuned(2.0, 0.1, 100)
    """Excess alarms, beyond which the threshold rises ever faster, so that it catches up with a change of any size."""
    creep: float = tuned(0.1, 0.001, 1)
    """Of a step for each excess alarm, once the threshold has passed all quiet sums. More would blind the test."""


@dataclass(frozen=True, eq=False)
class EventTuning(Tuning, kind="EventTuning"):
    """For the start, the end and the sensors of an event."""

    sudden: float = tuned(0.4, 0, 1)
    """Of the CUSUM at an alarm. An event that has put so much above the higher reference value began with that."""
    faded: float = tuned(0.2, 0, 1)
    """Of an event's mean score. A higher reference value would break a faint event up."""
    least_recovery: tuple[float, float] = tuned((15.0, 10.0), 1, 1e4)
    most_recovery: tuple[float, float] = tuned((100.0, 50.0), 1, 1e4)
    """The evidence that ends an event, in log-odds, or in quiet rows if those give more. With less, chance would break
    a lasting event up. More is beyond chance even for slow sensors, and would merge events."""
    around: int = tuned(64, 1, 10_000)
    """The rows on each side of an alarm whose scores name the sensors. Later a fault has spread to others."""
    run_in: int = tuned(128, 0, 10_000)
    """The rows before those, in which a memory of the usual length settles."""
    named: float = tuned(0.25, 0, 1)
    """A sensor is named from this share of the largest part on, which chance seldom gives to another."""


@dataclass(frozen=True, eq=False)
class ChartTuning(Tuning, kind="ChartTuning"):
    """For the control chart of a learnt monitor, and for events that settle. Signals are in standard deviations."""

    spans: tuple[int, int, int, int] = tuned((1, 4, 16, 64), 1, 10_000)
    """Of the EWMAs, in rows. The first is a Shewhart chart, and a factor of 4 leaves no size of fault uncovered."""
    baseline_span: int = tuned(128, 2, 10**6)
    """Rows. A baseline must be slower than the slowest EWMA, and still keep up with a rig's daily cycle."""
    baseline_clip: float = tuned(3.0, 0.1, 100)
    """A row pulls the baseline by no more, so that the first rows of a fault hardly move it."""
    score_handicap: float = tuned(1.3, 0.1, 10)
    """A factor on the scales of the score. It drifts, so that training rows understate its tails."""
    least_rise: float = tuned(1.5, 0, 100)
    """The least scale of the baseline's rise, of which a short recording shows too little."""
    reference_share: float = tuned(0.42, 0.01, 1)
    """A row under this share of an event's mean speaks for its end.
    It is under half, since an alarm overstates the mean."""
    least_reference: float = tuned(0.25, 0.01, 10)
    most_reference: float = tuned(1.3, 0.01, 10)
    """Bounds on that value. Nine quiet rows in ten lie under the upper."""
    recovery_rows: float = tuned(11.0, 1, 1000)
    """The quiet rows that end a strong event. With fewer an event breaks up, and with more two merge."""
    peak_span: float = tuned(8.0, 1, 1000)
    """Rows, over which the distance from the forecast is smoothed to find an event's peak."""
    settle: int = tuned(200, 1, 10**6)
    """The rows after which an event settles by default. Most passing faults are over by then."""
    growing_rows: int = tuned(64, 1, 10**6)
    """For so many rows after its alarm, a leap of the score is the same fault building up, and no further one."""
    settled_rows: int = tuned(128, 1, 10_000)
    """The latest rows of an event, from which its sensors and their bands are taken when it settles."""
    naming_rounds: int = tuned(3, 1, 100)
    """Of setting aside the sensors that stand out. A strong one hides weaker ones from the round before."""
    few_sensors: int = tuned(2, 1, 1000)
    steady_range: float = tuned(8.0, 0, 1000)
    """An event of more sensors is spreading if one ranges over more standard deviations, which noise alone does not."""
    faint: float = tuned(3.0, 0, 1000)
    """An event whose signals lie less far above their baselines is hardly more than drift, and only moves those."""
    band_reach: float = tuned(2.0, 0, 100)
    """A band includes so many standard deviations around the quiet level, so that a return raises no alarm."""
    band_steps: float = tuned(3.0, 0, 100)
    band_share: float = tuned(0.75, 0, 10)
    """A band's margin: so many of the sensor's usual steps, and this share of the event's range. More is a jump."""
    settled_recovery: float = tuned(3.0, 1, 100)
    """Times the recovery of an event that holds the alarm. A settled one blinds nothing, and so can wait longer."""
    return_odds: float = tuned(10.0, 0, 1000)
    """The log-likelihood ratio that ends a faint settled event. Chance gives it once in some 20,000 tries."""


@dataclass(frozen=True, eq=False)
class DesignTuning(Tuning, kind="DesignTuning"):
    """All groups of values that a rule or a detector keeps."""

    serial: SerialTuning
    rates: RateTuning
    streams: StreamTuning
    missing: MissingTuning
    tracking: TrackingTuning
    events: EventTuning
    chart: ChartTuning


DESIGN_TUNING = DesignTuning(
    SERIAL_TUNING, RateTuning(), StreamTuning(), MissingTuning(), TrackingTuning(), EventTuning(), ChartTuning()
)
"""What a new rule or detector gets."""
