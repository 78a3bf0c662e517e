"""One cell's health at its latest datum, with an interval, from every source that shows it.

A cell that is measured often needs no estimate. Any other is an offset from its pack, whose filter runs once for all its
cells. Where nothing shows the capacity, health is unknown, and the reason says what would settle it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from kneecast.arrays import Floats
from kneecast.health import parameters as given
from kneecast.health import wording
from kneecast.health.cohort import LearntHealth
from kneecast.health.curve import Curve
from kneecast.health.estimate import Fused, Source, mixture_quantiles
from kneecast.health.filter import OF_A_CELL, Posterior, Series, Start, State, Step, run_filter
from kneecast.health.inputs import Observations
from kneecast.health.mates import USUAL_WEIGHTS, Mates
from kneecast.health.parameters import Normal
from kneecast.health.sources import cell_tests, pack_sources
from kneecast.history import SOURCES
from kneecast.units import YEAR_S, Z_90

_BAND = np.array([0.05, 0.5, 0.95])
_VAGUEST, _VAGUEST_UNSEEN = 0.3, 0.15
"""A health whose interval is wider than the first is not given, nor than the second if nothing has followed its fade."""
_LIKELY, _POSSIBLE, _PROBABLY_NEW = 0.5, 0.2, 0.65
_LATELY = 0.25
"""A source is still speaking if its last measurement lies within this share of the record from its end."""
_SETTLED_S = YEAR_S / 3
"""An estimate that has been followed for this long shows a trend, even if it has not clearly fallen."""
_TESTS: tuple[Source, ...] = ("checkup", "pack_test")
_OF_CHANGE: tuple[Source, ...] = ("charge_curve", "cohort_checkups")
"""These sources show how far health has fallen, and not from what."""


@dataclass(frozen=True, eq=False)
class Health:
    """A cell's state of health. The three figures are None where nothing shows it."""

    curve: Curve
    """The curve that its dates are forecast from: its readings, or the filter's estimate."""
    reason: str
    soh: float | None = None
    lower: float | None = None
    upper: float | None = None
    sources: list[Source] = field(default_factory=list)
    fused: Fused | None = None
    """The filter's estimate, if more than the cell's own tests has followed its fade."""
    doubt: str | None = None
    """The reason why no date or alert may rest on this health, if there is one."""
    steps: Sequence[Step] = ()
    """For each source that stepped and has not come back, its last step, with the size of them all."""
    usable: float | None = None
    """What its whole pack delivers, as a share of the reference capacity."""

    @property
    def shows_a_trend(self) -> bool:
        """Whether the curve's fall is more than the wander of an estimate that has been followed only briefly."""
        if not self.fused:
            return len(self.curve) >= 2
        fallen = self.curve.soh[0] - self.curve.soh[-1] > Z_90 * self.fused.error_above[-1]
        return len(self.curve) >= 2 and bool(fallen or np.ptp(self.curve.age_s) >= _SETTLED_S)


def assess(seen: Observations, learnt: LearntHealth | None = None, *, by_shape: bool = True) -> Health:
    """The cell's health at its latest datum.

    Args:
        seen: The cell.
        learnt: What its cohort's tests have taught.
        by_shape: Whether the shape of its charges may be read without that.
    """
    if doubt := seen.doubt_of_units:
        return Health(Curve.empty(seen.reference_ah), doubt, doubt=doubt)
    if seen.is_read_often or _was_only_tested(seen):
        return _from_readings(seen)
    if not seen.reference_ah or not (filtered := _filtered(seen, seen.reference_ah, learnt, by_shape)):
        return Health(seen.measured, wording.unknown(seen, None))
    return _from_filter(seen, *filtered)


def _was_only_tested(seen: Observations) -> bool:
    """Whether all that is known of the cell is its own check-ups, the last of which is its latest datum."""
    history = seen.history
    if len(history.log.periods) or history.readings["source"].any() or not len(seen.measured):
        return False
    return bool(seen.measured.unconfirmed_soh or seen.age_s - seen.measured.age_s[-1] < 1)


def _from_readings(seen: Observations) -> Health:
    curve = seen.measured
    latest = np.abs(seen.readings["time_s"] - seen.history.start_s - curve.age_s[-1]).argmin()
    is_checkup = SOURCES[seen.readings["source"][latest]] == "checkup"
    source: Source = "checkup" if is_checkup else "full_discharge"
    soh, error = (
        float(curve.smooth[-1]),
        max(given.CELL_TEST_NOISE if is_checkup else given.DISCHARGE_BIAS.sd, curve.noise),
    )
    since_s = max(seen.age_s - float(curve.age_s[-1]), 0)
    unseen = (curve.smooth.max() - soh) * since_s / max(seen.age_s, 1)
    lower, reason = max(soh - Z_90 * (error + unseen), 0), wording.measured(source, since_s, bool(unseen > error))
    return Health(
        curve, reason + wording.contradicted(seen, soh), soh, float(lower), soh + Z_90 * error, [source], usable=soh
    )


def _filtered(
    seen: Observations, reference_ah: float, learnt: LearntHealth | None, by_shape: bool
) -> tuple[list[Series], Mates, Posterior] | None:
    """The pack's filter. Pack-mates share one run, but for a cell with check-ups of its own, which are added to it."""
    history, settings = seen.history, seen.settings
    starts = _starts(seen, learnt)

    def gather() -> tuple[list[Series], Mates]:
        mates = Mates.of(history, reference_ah, learnt.sign_weights if learnt else USUAL_WEIGHTS)
        return pack_sources(seen, mates, learnt, by_shape), mates

    def run(sources: list[Series]) -> Posterior:
        age_s = np.unique(np.concatenate([[seen.age_s], *(series.age_s for series in sources)]))
        expected = learnt.expected_at(seen, age_s) if learnt and seen.shows_wear else None
        return run_filter(sources, starts, age_s, seen.wear_at(age_s), expected)

    of_pack = history.readings[history.readings["source"] != SOURCES.index("checkup")].tobytes()
    limits = settings.empty_voltage_v, settings.full_voltage_v, history.cell.nominal_capacity_ah, reference_ah
    shared = (of_pack, *limits, history.start_s, by_shape, learnt and (learnt.weights.tobytes(), learnt.wander))
    sources, mates = history.log.once(("sources", *shared), gather)
    if own := cell_tests(seen, mates):
        return [own, *sources], mates, run([own, *sources])
    if not sources:
        return None
    return sources, mates, history.log.once(("filter", *shared, *starts, seen.age_s), lambda: run(sources))


def _starts(seen: Observations, learnt: LearntHealth | None) -> list[Start]:
    if not seen.is_rated:
        return [Start(1, given.NEW)]
    new = Normal(learnt.new_soh, learnt.new_soh_error) if learnt else given.NEW
    if seen.history.cell.started_at_s is not None:
        return [Start(1 - given.OFF_RATING_CHANCE, new), Start(given.OFF_RATING_CHANCE, given.OFF_RATING)]
    return [Start(1 - given.USED_CHANCE, new), Start(given.USED_CHANCE, given.USED, given.USED_WEAR)]


def _from_filter(seen: Observations, sources: list[Series], mates: Mates, found: Posterior) -> Health:
    believed = _believed(seen, sources, found)
    steps = _standing_steps(found)
    following = [series for series in believed if series.bias is not None and _still_speaks(seen, series, sources)]
    tested = next((series for series in believed if series.bias is None), None)
    unexplained = [step.size for step in steps if all(one.source in {s.source for s in steps} for one in following)]
    unexplained = [] if tested and steps and tested.age_s[-1] > steps[-1].age_s else unexplained
    fused = _cell_health(found, mates.cell_rows(found.age_s, seen.history.position), min(unexplained, default=0))
    soh = float(fused.soh[-1])
    lower, upper = max(soh - Z_90 * float(fused.error_below[-1]), 0), soh + Z_90 * float(fused.error_above[-1])

    is_estimate = bool(following) or any(
        series.source != "checkup"
        for series in believed
        if series.age_s[-1] > (seen.checkups.age_s[-1] if len(seen.checkups) else -1)
    )
    curve = Curve(fused.age_s, fused.soh, 0.0, seen.reference_ah) if is_estimate else seen.checkups
    has_ended = upper < seen.settings.eol_soh
    if not _shows_a_level(seen, believed, found) or (
        upper - lower > (_VAGUEST if following else _VAGUEST_UNSEEN) and not has_ended
    ):
        readings = seen.checkups if len(seen.checkups) else seen.pack_tests
        return Health(readings, wording.unknown(seen, found, steps), steps=steps)

    named = [series.source for series in following] + (
        [tested.source] if tested and _is_recent(tested, following) else []
    )
    named = named or [believed[0].source]
    since_s = seen.age_s - float((tested or believed[0]).age_s[-1])
    reason = wording.filtered(seen, named, since_s, found, steps)
    doubt = None
    if all(series.roles or series.source in _OF_CHANGE for series in believed) and curve.starts_below(
        seen.settings.eol_soh
    ):
        doubt = wording.LOW_FROM_THE_START
    now = found.age_s[-1:]
    weakest = (
        found.chances
        @ found.means[-1]
        @ (mates.cell_rows(now, None) - mates.cell_rows(now, seen.history.position))[0, OF_A_CELL]
    )
    usable = soh + float(weakest - mates.hidden_at(now)[0][0])
    return Health(curve, reason, soh, lower, upper, named, fused if is_estimate else None, doubt, steps, usable)


def _believed(seen: Observations, sources: list[Series], found: Posterior) -> list[Series]:
    """The sources that may well follow the pack. Where its age is known, a figure need not have proved itself yet."""
    is_dated = seen.history.cell.started_at_s is not None or not seen.is_rated
    return [
        series
        for series in sources
        if not series.roles
        or found.chances @ found.follows(series.source)
        > (_POSSIBLE if len(sources) == 1 and (is_dated or series.source == "bms") else _LIKELY)
    ]


def _still_speaks(seen: Observations, series: Series, sources: list[Series]) -> bool:
    first_s = min(float(one.age_s[0]) for one in sources)
    return bool(seen.age_s - series.age_s[-1] <= max(_LATELY * (seen.age_s - first_s), 7 * 86_400))


def _is_recent(tested: Series, following: list[Series]) -> bool:
    """Whether a test lies near enough to what followed the pack to have set its level."""
    return all(tested.age_s[-1] >= series.age_s[0] - given.FACTORY_TEST_S for series in following)


def _shows_a_level(seen: Observations, believed: list[Series], found: Posterior) -> bool:
    """Whether anything says what the health is, beyond how it has changed. A pack that was new at the start does."""
    if any(series.source not in _OF_CHANGE for series in believed):
        return True
    return bool(believed) and 1 - found.chances @ found.used > _PROBABLY_NEW


def _standing_steps(found: Posterior) -> list[Step]:
    totals: dict[Source, Step] = {}
    for step in found.steps:
        before = totals.pop(step.source, None)
        totals[step.source] = step._replace(size=step.size + (before.size if before else 0))
    return [step for step in totals.values() if abs(step.size) > given.LEAST_STANDING_STEP]


def _cell_health(found: Posterior, rows: Floats, unexplained: float) -> Fused:
    """One cell's health under all the hypotheses together (6).

    A fall that was put down to a source's bias, and that nothing else has contradicted, may after all be real.
    """
    rows = rows[:, OF_A_CELL]
    means = np.einsum("tks,ts->tk", found.means, rows)
    variances = np.einsum("tksr,tsr->tk", found.covariances, rows[:, :, None] * rows[:, None]) + 1e-8
    lower, soh, upper = mixture_quantiles(found.chances, means[-1], np.sqrt(variances[-1]), _BAND)
    mean = means @ found.chances
    error = np.sqrt((variances + (means - mean[:, None]) ** 2) @ found.chances)
    below, above = (error * side / Z_90 / error[-1] for side in (soh - lower, upper - soh))
    below[-1] = max(below[-1], -unexplained / Z_90)
    return Fused(found.age_s, mean + soh - mean[-1], below, above)
