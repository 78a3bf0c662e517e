"""The measurements behind one cell's health, as they were read, and which of them were doubted. Charts show these."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kneecast.arrays import Bools, Floats, Records
from kneecast.health import wording
from kneecast.health.cohort import LearntHealth
from kneecast.health.curve import Curve
from kneecast.health.estimate import Source
from kneecast.health.inputs import Observations
from kneecast.health.pack import PackHealth
from kneecast.history import SOURCES

_CLEARLY_OFF = 3
"""A reading that a curve lacks was doubted if it lies this many times the noise off it, and otherwise thinned out."""


class Measurements(NamedTuple):
    """What one source has shown, on the cell's clock."""

    source: Source
    time_s: Floats
    soh: Floats
    doubted: Bools


def measurements(seen: Observations, learnt: LearntHealth | None = None) -> list[Measurements]:
    """Each source that has spoken. What a cohort has taught is no measurement, and is left out."""
    if not seen.reference_ah:
        return []
    found = _of_often_read(seen) if seen.is_read_often else _of_filtered(seen, learnt)
    return [one for one in found if len(one.time_s)]


def _of_often_read(seen: Observations) -> Iterator[Measurements]:
    is_checkup = seen.readings["source"] == SOURCES.index("checkup")
    yield _readings(seen, "checkup", seen.readings[is_checkup], seen.measured)
    yield _readings(seen, "full_discharge", seen.readings[~is_checkup], seen.measured)
    is_doubted = bool(len(seen.measured) and wording.contradicted(seen, float(seen.measured.smooth[-1])))
    reported = seen.reported
    yield Measurements("bms", seen.history.start_s + reported.age_s, reported.soh, np.full(len(reported), is_doubted))


def _of_filtered(seen: Observations, learnt: LearntHealth | None) -> Iterator[Measurements]:
    readings = seen.history.readings
    tests: dict[Source, Curve] = {"checkup": seen.checkups, "pack_test": seen.pack_tests}
    for source, curve in tests.items():
        if len(curve):
            yield _readings(seen, source, readings[readings["source"] == SOURCES.index(source)], curve)
    if not (pack := PackHealth.of(seen, learnt, by_shape=True)):
        return
    stepped_s = {step.source: step.age_s for step in pack.steps}
    for series in pack.sources:
        if series.bias is None or series.source == "cohort_checkups":
            continue
        doubted = series.age_s >= stepped_s.get(series.source, np.inf)
        doubted |= bool(series.roles) and (series not in pack.believed or pack.found.role(series.source) != "follows")
        # The shape of the charges shows only a change, so it is set at the level that the filter found for it.
        level = pack.found.state[series.bias] if series.source == "charge_curve" else 0
        yield Measurements(series.source, seen.history.start_s + series.age_s, series.soh - level, doubted)


def _readings(seen: Observations, source: Source, readings: Records, kept: Curve) -> Measurements:
    age_s = np.maximum(readings["time_s"] - seen.history.start_s, 0).round(3)
    soh = readings["capacity_ah"] / seen.reference_ah
    off = np.abs(soh - np.interp(age_s, kept.age_s, kept.soh)) if len(kept) else np.inf
    return Measurements(
        source, readings["time_s"], soh, ~np.isin(age_s, kept.age_s) & (off > _CLEARLY_OFF * kept.noise)
    )
