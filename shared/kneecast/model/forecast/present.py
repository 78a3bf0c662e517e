"""The part of a forecast that needs no prediction: health, condition, use so far, and the events already seen."""

from typing import Any, TypeVar

import numpy as np

from kneecast.arrays import evenly_spaced
from kneecast.findings import Diagnosis
from kneecast.health.assessment import Health, assess
from kneecast.health.curve import Curve
from kneecast.health.estimate import Fused
from kneecast.health.inputs import Observations
from kneecast.health.observation import observe_curve
from kneecast.health.resistance import Resistance
from kneecast.health.swaps import sign_of_swap
from kneecast.health.wording import NO_START_DATE
from kneecast.history import CellHistory
from kneecast.life.habits import Habits
from kneecast.messages import Event, Forecast, Knee, Trajectory
from kneecast.messages.outputs import Cycles
from kneecast.settings import CohortSettings
from kneecast.telemetry.positions import OWN
from kneecast.telemetry.samples import HIGHEST_CELL_V
from kneecast.units import DAY_S, YEAR_S, Z_90

E = TypeVar("E", bound=Event)

_NEARLY_PROVEN_SOH = 0.02
"""An estimate shows end of life once it is below the threshold, and its interval reaches no further above than this."""
_MANY_READINGS = 12
_PAST_POINTS = 32
"""The estimated past health is published at this many points."""


def shows_end_of_life(soh: float | None, upper: float | None, eol_soh: float) -> bool:
    """Whether an estimate of health is evidence enough for an end-of-life alert."""
    return soh is not None and upper is not None and soh <= eol_soh and upper <= eol_soh + _NEARLY_PROVEN_SOH


def present_fields(seen: Observations, health: Health) -> dict[str, Any]:
    """The fields of `Forecast` that describe the cell as it is."""
    history, cell = seen.history, seen.history.cell
    resistance, is_age_unknown = Resistance.of(seen), seen.began_worn(health.curve)
    figures = {"soh": health.soh, "soh_lower": health.lower, "soh_upper": health.upper}
    return {
        "cell_id": cell.cell_id,
        "cohort": cell.cohort,
        "as_of_s": history.last_s,
        "simulated": cell.simulated,
        "started_at_s": None if history.last_s is None or is_age_unknown else history.start_s,
        "cycle_s": cell.cycle_s,
        **{name: None if value is None else round(value, 4) for name, value in figures.items()},
        "health_sources": health.sources,
        "health_reason": health.reason + NO_START_DATE * is_age_unknown,
        "usable_kwh": _usable_kwh(seen, health),
        "health_history": health.fused and _past(health.fused, history.start_s),
        "resistance_ohm": resistance.ohm,
        "resistance_rise": resistance.rise,
        **_findings(history),
        "cycles": cycles_so_far(seen),
        "reference_capacity_ah": health.curve.reference_ah,
        "eol_soh": seen.settings.eol_soh,
    }


def _usable_kwh(seen: Observations, health: Health) -> float | None:
    """What the cell's whole pack delivers, by its nominal energy or else at the mean voltage at which it has worked."""
    cell, blocks, offsets = seen.history.cell, seen.blocks, seen.history.log.offsets
    if health.usable is None or not seen.reference_ah:
        return None
    if cell.nominal_energy_kwh and cell.nominal_capacity_ah:
        kwh_per_ah = cell.nominal_energy_kwh / cell.nominal_capacity_ah
    elif offsets and offsets.series_voltage_v:
        kwh_per_ah = offsets.series_voltage_v / 1000
    elif blocks and (weight := blocks["slope_weight"].sum()):
        voltage_v = blocks["slope_voltage_sum"].sum() / weight
        has_mates = offsets or cell.pack_id not in (None, cell.cell_id)
        if voltage_v < HIGHEST_CELL_V and has_mates and seen.history.position == OWN:
            return None  # that is one cell's voltage, and nothing says how many are in series
        kwh_per_ah = voltage_v / 1000
    else:
        return None
    return float(f"{max(health.usable, 0) * seen.reference_ah * kwh_per_ah:.4g}")


def _findings(history: CellHistory) -> dict[str, Any]:
    """What the cell's voltage shows beside those of its pack-mates."""
    cell, offsets = history.cell, history.log.offsets
    if offsets is None:
        return {}
    nominal_ah = None if cell.has_stand_in_nominal else cell.nominal_capacity_ah
    diagnosis = history.log.once((Diagnosis, nominal_ah), lambda: Diagnosis(offsets, nominal_ah))
    return diagnosis.fields(cell, history.position)


def _past(fused: Fused, start_s: float) -> Trajectory:
    """The estimated health so far, with its 90% band."""
    shown = evenly_spaced(len(fused.age_s), _PAST_POINTS)
    band = np.array([fused.soh, fused.soh - Z_90 * fused.error_below, fused.soh + Z_90 * fused.error_above])
    soh, lower, upper = band[:, shown].round(3).tolist()
    return Trajectory(time_s=(start_s + fused.age_s[shown]).round().tolist(), soh=soh, lower=lower, upper=upper)


def cycles_so_far(seen: Observations) -> Cycles | None:
    if cycle_s := seen.history.cell.cycle_s:
        return Cycles(so_far=round(seen.age_s / cycle_s, 1))
    if (habits := Habits.of(seen)) and habits.cycles_per_year.any():
        so_far = float(seen.cycles_at(np.array([seen.age_s]))[0])
        return Cycles(so_far=round(so_far, 1), per_day=round(habits.coming_cycles_per_year * DAY_S / YEAR_S, 4))
    return None


def has_ended(health: Health, level: float) -> bool:
    """Whether the evidence shows that the cell has fallen to a level."""
    if health.doubt:
        return False
    if health.fused:
        return shows_end_of_life(health.soh, health.upper, level)
    # A cell that is measured often regains a little after each rest, and its first crossing stands.
    is_disproved = len(health.curve) < _MANY_READINGS and health.lower is not None and health.lower > level
    return health.curve.has_reached(level) and not is_disproved


def seen_events(seen: Observations, health: Health) -> tuple[Knee, Event]:
    """The knee and the end of life, as far as they have already happened."""
    settings, start_s = seen.settings, seen.history.start_s
    ended, bent = (has_ended(health, level) for level in (settings.eol_soh, settings.knee_soh or settings.eol_soh))
    if not (ended or bent):
        return Knee(), Event()
    observed = observe_curve(health.curve, start_s, settings)
    knee = _settled(observed.knee) if bent and observed.knee.observed else Knee()
    eol = _settled(observed.eol) if ended and observed.eol.observed else Event()
    if not health.fused:
        return knee, _between_readings(eol, health.curve, start_s)
    is_measured = seen.checkups.has_reached(settings.eol_soh)
    if ended:
        eol = _estimated_end(health.fused, start_s, settings.eol_soh).model_copy(update={"observed": is_measured})
    return knee.model_copy(update={"observed": knee.observed and is_measured}), eol


def _between_readings(eol: Event, curve: Curve, start_s: float) -> Event:
    """An end of life is known only to lie between the readings on either side of it, or before the first."""
    if eol.time_s is None:
        return eol
    times_s = np.concatenate([[start_s], start_s + curve.age_s, [eol.time_s]]).round()
    after = 1 + int(np.searchsorted(times_s[1:-1], eol.time_s))
    return eol.model_copy(update={"lower_s": float(times_s[after - 1]), "upper_s": float(times_s[after])})


def _estimated_end(fused: Fused, start_s: float, level: float) -> Event:
    """When the estimate fell to the level, between the times at which the two edges of its band did."""

    def crossing_s(margin: Any) -> float:
        lowest_yet = np.minimum.accumulate(fused.soh + margin)
        return round(start_s + (Curve(fused.age_s, lowest_yet).crossing_s(level) or float(fused.age_s[-1])), 0)

    time_s, lower_s, upper_s = (crossing_s(one) for one in (0, -Z_90 * fused.error_below, Z_90 * fused.error_above))
    upper_s = min(upper_s, round(start_s + float(fused.age_s[-1]), 0))
    return Event(state="passed", time_s=min(time_s, upper_s), lower_s=min(lower_s, upper_s), upper_s=upper_s)


def _settled(event: E) -> E:
    """An observed event in whole seconds, as its own interval."""
    if event.time_s is None:
        return event
    return event.model_copy(update=dict.fromkeys(["time_s", "lower_s", "upper_s"], round(event.time_s, 0)))


def doubt_of_data(seen: Observations, health: Health) -> str | None:
    """The first reason not to take the cell's readings at their word, whatever the model."""
    return health.doubt or seen.misread or sign_of_swap(seen, health)


def forecast_without_model(history: CellHistory, settings: CohortSettings, reason: str) -> Forecast:
    """A forecast of status `no_model` that holds only what the cell's own data shows."""
    seen = Observations(history, settings)
    health = assess(seen)
    knee, eol = seen_events(seen, health)
    fields = present_fields(seen, health)
    reason = doubt_of_data(seen, health) or reason
    return Forecast(**fields, status="no_model", reason=reason, knee=knee, eol=eol)
