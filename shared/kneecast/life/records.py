"""From a cell's health to the record that its pack's curve is fitted to, and to the cell's own lead over that."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kneecast.arrays import Floats
from kneecast.health.assessment import Health
from kneecast.health.cohort import LearntHealth
from kneecast.health.curve import Curve
from kneecast.health.estimate import Fused
from kneecast.health.inputs import Observations
from kneecast.health.pack import PackHealth
from kneecast.life.curve import Record, others_behind
from kneecast.life.habits import Habits
from kneecast.units import YEAR_S


class Place(NamedTuple):
    """Where a cell stands in its pack."""

    record: Record
    """That of the pack's weakest cell, which ends its life. A cell that is tested by itself has its own."""
    cells: int = 1
    """How many cells the pack's log tells apart."""
    lead: float | None = None
    """How far the cell's health lies above the record's. None if the record is its own."""
    is_weakest: bool = True


def place_of(seen: Observations, health: Health, learnt: LearntHealth | None) -> Place | None:
    """None if nothing shows the cell's health at any age. Pack-mates that share a filter share one record."""
    if not len(health.curve):
        return None
    history, offsets = seen.history, seen.history.log.offsets
    pack = PackHealth.of(seen, learnt, by_shape=True) if health.fused and offsets and offsets.cells else None
    if not pack:
        return Place(replace(_record(seen, health.curve, health.fused), behind=0.0 if offsets else None))
    cells = pack.mates.cells
    is_weakest = history.position not in cells or history.position == cells[int(pack.mates.offset[-1].argmin())]
    if len(seen.checkups) > 1:
        behind = 0.0 if is_weakest else others_behind(len(cells))
        return Place(replace(_record(seen, health.curve, health.fused), behind=behind), len(cells), None, is_weakest)

    def of_weakest() -> tuple[Record, PackHealth]:
        weakest = pack.health_of(None)
        record = _record(seen, Curve(weakest.age_s, weakest.soh), weakest, own_tests=False)
        return replace(record, behind=0.0), pack

    record = (of_weakest() if len(seen.checkups) else history.log.once((Record, id(pack)), of_weakest))[0]
    return Place(record, len(cells), float(health.curve.soh[-1] - record.soh[-1]), is_weakest)


def _record(seen: Observations, curve: Curve, fused: Fused | None, *, own_tests: bool = True) -> Record:
    """Tests show the curve far better than the filter's path between them does, so that path is left out."""
    habits, began_worn = Habits.of(seen), seen.began_worn(curve)
    if not fused:
        return Record.of(curve, None, habits, began_worn)
    age_s, soh, error = fused.age_s, fused.soh, (fused.error_below + fused.error_above) / 2
    tested_s = np.unique(np.concatenate([seen.checkups.age_s, seen.pack_tests.age_s]).round())
    kept = np.isin(age_s, tested_s) | (_time_between(age_s, tested_s) > YEAR_S)
    if own_tests and len(checkups := seen.checkups):
        checked_s = checkups.age_s.round()
        soh = soh + np.interp(age_s, checked_s, checkups.soh - np.interp(checked_s, age_s, soh))
        error = np.where(np.isin(age_s, checked_s), 0, error)
    return Record.of(Curve(age_s[kept], soh[kept]), error[kept], habits, began_worn)


def _time_between(age_s: Floats, tested_s: Floats) -> Floats:
    """How far apart the tests on either side of each age are. It is infinite before the first and after the last."""
    return np.asarray(np.diff(np.concatenate([[-np.inf], tested_s, [np.inf]]))[tested_s.searchsorted(age_s)])
