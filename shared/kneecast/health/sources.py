"""Each source of health as a series of measurements for the filter: what it shows, and what else moves it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.ndimage import median_filter

from kneecast.arrays import Floats
from kneecast.evidence.evidence import ROOM_C
from kneecast.health.blocks import MOST_BLOCKS, Blocks, steadied
from kneecast.health.cohort import LearntHealth
from kneecast.health.curve import Curve
from kneecast.health.estimate import Source
from kneecast.health.filter import Series, State
from kneecast.health.inputs import Observations
from kneecast.health.lag import share_in_jumps, speed_of_fall
from kneecast.health.mates import Mates
from kneecast.health.plateaus import kept_by_both_steps
from kneecast.parameters import Normal
from kneecast.parameters import health as given
from kneecast.parameters.health import Role
from kneecast.telemetry.positions import OWN

FEWEST_CHARGES = 3
"""No health is estimated from the SOC until this many charges have been seen."""
_ENOUGH_RISE = 2.0
"""One measurement of charge over SOC takes in charges worth about so many whole ones."""
_PLAUSIBLE = (0.3, 1.3)
"""Shares of the nominal capacity. Outside them a unit or the nominal capacity is wrong."""
_FEWEST_FOR_SCATTER = 6
_SPIKE_IN_NOISES = 4
_LATEST = 8
_SLOW_LAG = 3
"""A BMS holds each of its errors for a while, so measurements this far apart are compared too."""
_FEWEST_SHAPES = 3


def pack_sources(seen: Observations, mates: Mates, learnt: LearntHealth | None, by_shape: bool) -> list[Series]:
    """Every source that speaks of the pack as a whole, the most trusted first."""
    emptied = None if len(seen.discharges) and not seen.headroom else _drops_at_empty(seen, mates)
    sources = [_pack_tests(seen, mates), emptied or _full_discharges(seen, mates), _bms_figure(seen, mates)]
    if seen.blocks:
        # Charge over SOC would show those same drops again, diluted by the charges that followed none.
        sources.append(None if emptied else _charge_over_soc(seen, mates, is_taught=bool(learnt)))
        sources.append(_taught(seen, learnt) if learnt else None)
        # What a cohort has taught already holds the shape of a sloping curve.
        if by_shape and seen.has_flat_curve:
            sources.append(_flat_shape(seen, learnt))
        elif by_shape and not learnt and (shown := shape_shown(seen.blocks)):
            sources.append(_shape(seen, *shown, given.SHAPE_GAIN))
    return [series for series in sources if series]


def cell_tests(seen: Observations, mates: Mates) -> Series | None:
    if not len(tests := seen.checkups):
        return None
    age_s, soh = _thinned(tests)
    noise = np.hypot(max(given.CELL_TEST_NOISE, tests.noise), given.COLD_TEST_NOISE * seen.cold_at(age_s))
    if seen.history.position == OWN:  # it may be a whole pack that sends only its lowest and highest cell
        return _of_pack("checkup", mates, age_s, soh, noise)
    return Series("checkup", age_s, soh, noise, mates.cell_rows(age_s, seen.history.position))


def _of_pack(source: Source, mates: Mates, age_s: Floats, soh: Floats, noise: Floats | float) -> Series:
    """A pack delivers what its weakest cell holds, less what imbalance hides (2)."""
    rows, (hidden, hidden_error) = mates.cell_rows(age_s, None), mates.hidden_at(age_s)
    rows[:, State.HIDDEN_ERROR] = hidden_error
    return Series(source, age_s, soh + hidden, np.hypot(noise, hidden_error / 2), rows)


def _pack_tests(seen: Observations, mates: Mates) -> Series | None:
    if not len(tests := seen.pack_tests):
        return None
    age_s, soh = _thinned(tests)
    noise = np.hypot(max(given.PACK_TEST_NOISE, tests.noise), given.COLD_TEST_NOISE * seen.cold_at(age_s))
    return _of_pack("pack_test", mates, age_s, soh, noise)


def _full_discharges(seen: Observations, mates: Mates) -> Series | None:
    if not (seen.blocks and len(seen.discharges)):
        return None
    age_s, soh = _thinned(seen.discharges)
    # Where charging stops short of full, it is not known how full each of these discharges began.
    short = Normal(*np.multiply(given.HEADROOM_SHARE, seen.headroom))
    noise = np.hypot(max(given.DISCHARGE_NOISE, _scatter(soh)), short.sd / 2)
    return _delivered(seen, mates, age_s, soh, noise, short)


def _drops_at_empty(seen: Observations, mates: Mates) -> Series | None:
    """A BMS that counts down from full against the nameplate, and finds the pack empty at 20%, has measured 80%."""
    blocks, nominal_ah = seen.blocks, seen.history.cell.nominal_capacity_ah
    if not (blocks and nominal_ah) or blocks["emptied"].sum() < FEWEST_CHARGES:
        return None
    if not _counts_against(blocks, nominal_ah) or _is_relearning(blocks):
        return None
    shown = blocks["emptied"] > 0
    soh = (1 - blocks.mean("emptied_soc_sum", "emptied")[shown]) * nominal_ah / blocks.reference_ah
    noise = np.hypot(max(given.SOC_NOISE, _scatter(soh)), given.ONE_CHARGE_NOISE / np.sqrt(blocks["emptied"][shown]))
    short = given.SHORT_IF_NEVER_FULL
    if (curves := blocks.curves) and not curves.is_flat:
        short = given.SHORT_ON_A_SLOPE
    elif curves and curves.crossings[1:][shown].max(axis=1).sum() >= FEWEST_CHARGES:  # charges that ended in the leap
        short = given.SHORT_AT_EMPTY
    return _delivered(seen, mates, blocks.age_s[shown], soh, noise, short)


def _counts_against(blocks: Blocks, capacity_ah: float) -> bool:
    """Whether that may be the capacity which the BMS counts against between its corrections."""
    counted_ah = blocks.counted_ah()
    return bool(
        counted_ah and abs(counted_ah.mean - capacity_ah) - 2 * counted_ah.sd < given.LIKE_THE_NAMEPLATE * capacity_ah
    )


def _delivered(seen: Observations, mates: Mates, age_s: Floats, soh: Floats, noise: Floats, short: Normal) -> Series:
    """What the pack delivered from full to empty, if that is `short` of what a test would give (2)."""
    blocks = seen.blocks
    assert blocks
    series = _of_pack("full_discharge", mates, age_s, soh + short.mean, noise)
    load = blocks.at(age_s, blocks.mean("load_sum", "load_weight")) / blocks.reference_ah
    series.rows[:, State.COLD_LOSS], series.rows[:, State.LOAD_LOSS] = -seen.cold_at(age_s), load[0] - load
    series.rows[:, State.UNCOUNTED_SHARE] = -np.median(soh) * seen.uncounted
    warm = series.soh - series.rows[:, State.COLD_LOSS] * given.COLD_LOSS.mean
    recovered = np.maximum.accumulate(steadied(warm, 3)[::-1])[::-1] - warm
    was_cut_short = recovered > np.hypot(given.CLEAR_RECOVERY, 2 * series.noise)
    noise = np.hypot(series.noise, given.NOISE_PER_RECOVERY * recovered * was_cut_short)
    return replace(series, noise=noise, bias=State.DISCHARGE_BIAS, wander=short.sd**2 * (np.arange(len(soh)) == 0))


def _bms_figure(seen: Observations, mates: Mates) -> Series | None:
    if not len(seen.reported):
        return None
    age_s, soh = _thinned(seen.reported)
    # A BMS renews its figure only now and then, so one that is repeated sooner says next to nothing.
    since_s = np.maximum(np.diff(age_s, prepend=-np.inf), 1)
    repeats = np.where(np.diff(soh, prepend=0) == 0, np.maximum(given.BMS_RENEWAL_S / since_s, 1), 1)
    series = _of_pack("bms", mates, age_s, soh, max(given.BMS_NOISE, _scatter(soh)) * np.sqrt(repeats))
    series = _lagging(seen, series, soh, share_in_jumps(seen.reported.soh))
    return _doubted(series, soh, State.BMS_BIAS, given.BMS_ROLES)


def _charge_over_soc(seen: Observations, mates: Mates, *, is_taught: bool) -> Series | None:
    blocks = seen.blocks
    assert blocks
    # A block's edge may cut a charge in two, so blocks are joined until each holds a few whole ones.
    rises = blocks["soc_rise"].cumsum()
    if blocks["soc_charges"].sum() < FEWEST_CHARGES:
        return None
    joined = ((rises - blocks["soc_rise"] / 2) // min(_ENOUGH_RISE, rises[-1] / 2)).astype(int)
    joined = np.minimum(joined, max(int(rises[-1] / _ENOUGH_RISE + 0.5) - 1, 1))
    charged_ah, rise, timed = (
        np.bincount(joined, sums)
        for sums in (blocks["soc_charged_ah"], blocks["soc_rise"], blocks["soc_rise"] * blocks.age_s)
    )
    soh = charged_ah / np.maximum(rise, 1e-9) / blocks.reference_ah
    if not (shown := (soh > _PLAUSIBLE[0]) & (soh < _PLAUSIBLE[1])).any():
        return None
    age_s, soh, rise = timed[shown] / rise[shown], soh[shown], rise[shown]
    # A block of few charges is as noisy as the blocks show on the whole, and more so.
    scatter = _scatter(soh) if len(soh) >= _FEWEST_FOR_SCATTER else given.ONE_CHARGE_NOISE / np.sqrt(np.median(rise))
    noise = np.hypot(given.SOC_NOISE, scatter * np.sqrt(np.median(rise) / rise))
    soh = _less_spikes(soh, noise)
    series = _of_pack("charge_over_soc", mates, age_s, soh, noise)
    series.rows[:, State.COLD_LOSS] = -seen.cold_at(age_s)
    counted = blocks.periods.mean("counting_capacity_sum", "counting_weight") / blocks.reference_ah
    jumping = share_in_jumps(counted)
    series = _lagging(seen, series, soh, jumping)
    if is_taught:
        series = replace(series, wander=jumping * given.JUMPING_WANDER**2 * np.diff(seen.wear_at(age_s), prepend=0))
    return _doubted(series, soh, State.SOC_BIAS, _soc_roles(seen, blocks, soh[-_LATEST:], noise[-_LATEST:]))


def _soc_roles(seen: Observations, blocks: Blocks, latest: Floats, noise: Floats) -> list[Role]:
    """What charge over SOC may be, given the capacity that the BMS counts against between its corrections."""
    cell, counted_ah = seen.history.cell, blocks.counted_ah()
    if not (cell.nominal_capacity_ah and counted_ah):
        return list(given.SOC_ROLES)
    odds = given.ODDS_AT_NAMEPLATE if _counts_against(blocks, cell.nominal_capacity_ah) else given.ODDS_OFF_NAMEPLATE
    roles = [role._replace(chance=role.chance * odds.get(role.name, 1)) for role in given.SOC_ROLES]
    # A figure that has not fallen below the nameplate is what a BMS that counts against it gives at any health.
    lately = (np.median(latest) + noise.mean() / 2) * blocks.reference_ah / cell.nominal_capacity_ah
    is_young = cell.started_at_s is not None and seen.wear_at(blocks.age_s[-1:])[0] < given.STILL_YOUNG
    is_underrated = counted_ah.mean > given.UNDERRATED * cell.nominal_capacity_ah
    counts_less = counted_ah.mean < (1 - given.LIKE_THE_NAMEPLATE) * cell.nominal_capacity_ah
    margin = given.LIKE_THE_NAMEPLATE if counts_less else given.CLEARLY_CORRECTED
    says_nothing = lately > 1 - margin and not (is_young or is_underrated)
    return [role for role in roles if not (role.follows and says_nothing)] if not _is_relearning(blocks) else roles


def _is_relearning(blocks: Blocks) -> bool:
    """Whether the capacity that the BMS counts against has clearly fallen, and below the reference, however little."""
    first, last = blocks.counted_ah(slice(_LATEST)), blocks.counted_ah(slice(-_LATEST, None))
    least_ah = given.LEAST_RELEARNT * blocks.reference_ah
    if not (first and last):
        return False
    return bool(min(first.mean, blocks.reference_ah) - last.mean > max(least_ah, 4 * np.hypot(first.sd, last.sd)))


def _lagging(seen: Observations, series: Series, as_read: Floats, jumping: float) -> Series:
    """A BMS lags as far as its capacity falls in jumps (2)."""
    series.rows[:, State.LAG] = jumping * speed_of_fall(seen.wear_at(series.age_s), as_read, series.noise)
    return series


def _doubted(series: Series, as_read: Floats, bias: State, roles: Sequence[Role]) -> Series:
    """A figure that may be a constant is set against that constant as it was read, with no imbalance added back."""
    series.rows[:, State.CONSTANT] = as_read - series.soh
    return replace(series, soh=as_read, bias=bias, roles=roles)


def shape_shown(blocks: Blocks) -> tuple[Floats, Floats, Floats] | None:
    """Ages, the capacity kept since the first charges by their shape, and its error."""
    kept, error, _ = blocks.capacity_kept
    shown = error < given.VAGUEST_SHAPE
    if not blocks.curves or shown.sum() <= _FEWEST_SHAPES:
        return None
    if blocks.curves.is_flat:  # each plateau is measured alone
        return blocks.age_s[shown], kept[shown], error[shown]
    if (shown := shown & ~blocks.curves.in_first).sum() < _FEWEST_SHAPES:
        return None
    first_s = blocks.age_s[blocks.curves.in_first].mean()
    return np.append(first_s, blocks.age_s[shown]), np.append(1, kept[shown]), np.append(0, error[shown])


def _flat_shape(seen: Observations, learnt: LearntHealth | None) -> Series | None:
    """A flat curve is read by both of its steps where they show, and otherwise by its upper plateau.

    Both steps miss much of a knee, so they are left out beside a cohort's regression, which they would hold back.
    """
    blocks, history = seen.blocks, seen.history
    assert blocks
    if not learnt and (offsets := history.log.offsets):
        time_s, kept = kept_by_both_steps(blocks.periods.mates, offsets.resistance.median_ohm, blocks.reference_ah)
        is_dated = history.cell.started_at_s is not None
        if len(kept) > _FEWEST_SHAPES and (is_dated or _has_fallen(kept, given.LEAST_UNDATED_LOSS)):
            age_s, error = np.maximum(time_s - history.start_s, 0), np.full(len(kept), given.BOTH_STEPS_NOISE)
            return _shape(seen, age_s, kept, error, given.BOTH_STEPS_GAIN)
    gain = Normal(*learnt.plateau_gain) if learnt else given.PLATEAU_GAIN
    if gain.mean < given.LEAST_PLATEAU_GAIN or not (shown := shape_shown(blocks)):
        return None
    return _shape(seen, *shown, gain) if _has_fallen(shown[1], given.LEAST_PLATEAU_LOSS) else None


def _has_fallen(kept: Floats, least: float) -> bool:
    count = int(np.clip(len(kept) // 4, 2, _FEWEST_FOR_SCATTER))
    return bool(np.median(kept[:count]) - np.median(kept[-count:]) >= max(least, 2 * _scatter(kept)))


def _shape(seen: Observations, age_s: Floats, kept: Floats, error: Floats, gain: Normal) -> Series:
    """The shape of the charges shows how far the median cell has faded since the log began, and not from what (3)."""
    blocks = seen.blocks
    assert blocks
    soh, noise = 1 - (1 - kept) / gain.mean, np.hypot(max(given.SHAPE_NOISE, _scatter(kept)), error) / gain.mean
    noise[error == 0] = given.SHAPE_NOISE / 2  # the first curve, with which the others are compared
    rows = np.zeros((len(age_s), len(State)))
    rows[:, State.HEALTH], rows[:, State.SHAPE_GAIN] = 1, np.hypot(_lost(soh) * gain.sd, error / 2) / gain.mean
    rows[:, State.SHAPE_WARMTH] = blocks.at(age_s, blocks.mean("temperature_sum", "temperature_s") - ROOM_C) / 10
    wander = given.SHAPE_WANDER**2 * np.diff(seen.wear_at(age_s), prepend=0)
    return Series("charge_curve", age_s, soh, noise, rows, State.SHAPE_BIAS, wander)


def _taught(seen: Observations, learnt: LearntHealth) -> Series | None:
    """The cohort's regression too shows only a change."""
    blocks, history = seen.blocks, seen.history
    assert blocks
    if not seen.shows_wear:
        return None
    age_s = np.unique(np.append(max(history.first_logged_s - history.start_s, 0), blocks.age_s))
    soh, between_folds = learnt.health_at(seen, age_s)
    rows = np.zeros((len(age_s), len(State)))
    rows[:, State.HEALTH] = 1
    variance = np.maximum(learnt.wander**2 * loss_so_far(soh, seen.wear_at(age_s)), between_folds)
    unseen = np.diff(np.maximum.accumulate(variance), prepend=0)
    noise = np.full(len(age_s), max(given.TAUGHT_NOISE, _scatter(soh)))
    return Series("cohort_checkups", age_s, soh, noise, rows, State.TAUGHT_BIAS, unseen=unseen)


def loss_so_far(soh: Floats, wear: Floats) -> Floats:
    """What the variance of the cohort's regression grows in step with."""
    return np.asarray(soh[0] - np.minimum.accumulate(soh) + given.LOSS_PER_WEAR * (wear - wear[0]))


def _lost(soh: Floats) -> Floats:
    """The loss from 1 as the five measurements before each show it, so that it does not share that one's noise."""
    totals, places = np.append(0, np.cumsum(1 - soh)), np.arange(len(soh))
    first = np.maximum(places - 5, 0)
    return np.asarray((totals[places] - totals[first]) / np.maximum(places - first, 1))


def _thinned(curve: Curve) -> tuple[Floats, Floats]:
    """Many readings as the medians of a few stretches of time."""
    if len(curve) <= MOST_BLOCKS:
        return curve.age_s, curve.soh
    edges_s = np.linspace(curve.age_s[0], curve.age_s[-1], MOST_BLOCKS, endpoint=False)
    first = np.unique(np.searchsorted(curve.age_s, edges_s))
    counts = np.diff(first, append=len(curve))
    in_order = curve.soh[np.lexsort((curve.soh, np.repeat(first, counts)))]
    return curve.age_s[first + counts // 2], (in_order[first + counts // 2] + in_order[first + (counts - 1) // 2]) / 2


def _less_spikes(soh: Floats, noise: Floats) -> Floats:
    """A lone measurement far from its neighbours, such as half a charge gives, is no step until another confirms it."""
    steady = median_filter(soh, 3, mode="mirror")
    is_spike = np.abs(soh - steady) > _SPIKE_IN_NOISES * noise
    is_spike[-1] &= abs(soh[-1] - np.median(soh)) > _SPIKE_IN_NOISES * noise[-1]  # unless it is back where it was
    return np.where(is_spike, steady, soh)


def _scatter(soh: Floats) -> float:
    """The standard deviation of one measurement, from how far most lie off the line between their neighbours."""
    if len(soh) < _FEWEST_FOR_SCATTER:
        return 0.0
    lags = (1, _SLOW_LAG) if len(soh) >= _SLOW_LAG * _FEWEST_FOR_SCATTER else (1,)
    bends = [np.median(np.abs(soh[2 * lag :] - 2 * soh[lag:-lag] + soh[: -2 * lag])) for lag in lags]
    return float(max(bends)) / (0.675 * 6**0.5)
