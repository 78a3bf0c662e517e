"""What a pack's offsets say of each of its cells, in words and in the field's units."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from kneecast.arrays import Floats
from kneecast.findings import causes
from kneecast.findings.causes import Standing
from kneecast.findings.offsets import Offsets
from kneecast.findings.sensors import SensorFault
from kneecast.messages import Cell
from kneecast.messages.findings import Finding, FindingKind, Unit
from kneecast.parameters.findings import LEAST_RECOVERABLE, LEAST_SINKING
from kneecast.telemetry.positions import cell_id_at, module_of
from kneecast.units import DAY_S

_MONTH_S = 30 * DAY_S
_LARGEST_ERROR = 0.04
"""What rebalancing would bring back is left unknown if it errs by more than this, and by more than half of itself."""
_ALONE = 1.5
"""A cell is out of balance by itself if it lies this many times further out than the rest spread."""
_FORGOTTEN_S = {"self_discharge": 14 * DAY_S, "low_capacity": 90 * DAY_S}
"""For this long, or else a month, a position's offsets may still show the fault of a cell that has been replaced."""

_ACTIONS: dict[FindingKind, str] = {
    "self_discharge": "Inspect it soon, and check its voltage with a meter: it may have an internal short.",
    "high_resistance": "Check the connections and their torque. If they are sound, test the cell.",
    "sensor": "Check the sense wire and the board that reads it.",
    "low_capacity": "Test the module, and plan to replace it.",
    "imbalance": "Rebalance the pack, and check that its balancer works and is given time at full charge.",
}
_SENSOR_SIGNS = {
    SensorFault.OFFSET: "reads {size:.0f} mV off at every state of charge, however flat the curve is there",
    SensorFault.MIRRORED: "reads {size:.0f} mV off, and its neighbour as much the other way",
    SensorFault.ERRATIC: "has a voltage that jumps about by {size:.0f} mV, with no regard to the current",
    SensorFault.STUCK: "has a voltage that no longer moves with the current",
    SensorFault.SILENT: "no longer sends a voltage",
}


class _Fault(NamedTuple):
    kind: FindingKind
    since: int
    """The period from which it has shown."""
    size: float
    unit: Unit
    sign: str
    """The evidence, as what a sentence says of the cell."""


class Diagnosis:
    """A pack's faults, worked out once for all its cells."""

    def __init__(self, offsets: Offsets, nominal_ah: float | None) -> None:
        self._offsets, self._nominal_ah = offsets, nominal_ah
        self._others = "the median cell" if offsets.cells else "the highest"
        self._share, error = (float(one[0]) for one in offsets.recoverable_at(offsets.time_s[-1:], nominal_ah))
        self._is_known = error <= max(_LARGEST_ERROR, self._share / 2)
        self._gain = f"rebalancing the pack would bring back about {self._share:.0%} of its nominal capacity"

        self._weak = causes.low_capacity(offsets)
        self._leaking, self._resistant = causes.self_discharge(offsets), causes.high_resistance(offsets)
        self._misread, self._unbalanced = causes.sensor(offsets), causes.imbalance(offsets)
        charge, leaking = offsets.charge[-1], self._leaking.now
        alone = causes.apart(np.where(leaking, 0, np.abs(charge))[None])[0] & ~leaking
        alone &= np.abs(charge) > max(_ALONE * _spread(charge[~alone & ~leaking]), LEAST_RECOVERABLE / 2)
        far_out = causes.far_out(offsets)
        is_unexplained = self._unbalanced.now[0] and not leaking.any()
        alone &= (far_out.now | is_unexplained) & ~self._weak.now & bool(offsets.cells)
        self._alone = Standing(alone, np.minimum(far_out.since, self._unbalanced.since[0]))

    def fields(self, cell: Cell, position: str) -> dict[str, Any]:
        """The fields of the `Forecast` of the cell at this position."""
        offsets, column = self._offsets, self._offsets.column(position)
        fields: dict[str, Any] = {}
        if self._is_known:
            fields["recoverable_share"] = round(self._share, 3)
            if self._nominal_ah and offsets.series_voltage_v:
                fields["recoverable_kwh"] = round(self._share * self._nominal_ah * offsets.series_voltage_v / 1000, 3)
        if column is None and offsets.cells:
            return fields
        findings = list(self._findings(cell, column or 0))
        if offsets.cells:
            fields["weak"] = any(finding.kind == "low_capacity" for finding in findings)
            fields["voltage_gap_v"] = round(float(offsets.deviation_v[-1, column]), 4)
        return fields | {"findings": findings}

    def _findings(self, cell: Cell, column: int) -> Iterator[Finding]:
        """The cell's own findings. A general spread belongs to no cell, and so goes with the lowest."""
        offsets = self._offsets
        place: dict[str, Any] = {"cell_id": cell.cell_id, "module": cell.module} if offsets.cells else {}
        if lowest := offsets.lowest_position:
            place = {"cell_id": cell_id_at(cell.pack_id or cell.cell_id, lowest), "module": module_of(lowest)}
        subject = f"Cell {place['cell_id']}" if place else "The lowest cell"
        for fault in self._faults(column):
            if not self._is_inherited(fault, cell, column):
                if fault.kind == "high_resistance" and not offsets.cells:  # which need not be the lowest at rest
                    yield self._finding(fault, "Some cell")
                else:
                    yield self._finding(fault, subject, **place, cells=[cell.cell_id] if offsets.cells else [])
        if self._general_spread and column == offsets.charge[-1].argmin():
            is_named = self._alone.now[column] or self._leaking.now[column]
            yield self._finding(self._general_spread, "The cells' charges", **({} if is_named else place))

    def _is_inherited(self, fault: _Fault, cell: Cell, column: int) -> bool:
        """Whether a fault began before the cell did, and the cell has not shown it since."""
        offsets = self._offsets
        if cell.started_at_s is None or offsets.time_s[fault.since] >= cell.started_at_s:
            return False
        own_from_s = cell.started_at_s + _FORGOTTEN_S.get(fault.kind, _MONTH_S)
        if fault.kind == "self_discharge":
            own = offsets.charge[offsets.time_s > own_from_s, column][1:]  # the first period may be partly earlier
            return bool(not len(own) or own[0] - own[-1] < LEAST_SINKING)
        return bool(offsets.time_s[-1] < own_from_s)

    def _finding(self, fault: _Fault, subject: str, **place: Any) -> Finding:
        return Finding(
            kind=fault.kind,
            size=float(f"{fault.size:.2g}"),
            unit=fault.unit,
            since_s=round(self._offsets.time_s[fault.since]),
            evidence=f"{subject} {fault.sign}.",
            action=_ACTIONS[fault.kind],
            **place,
        )

    def _faults(self, column: int) -> Iterator[_Fault]:
        for has_it, describe in (
            (self._leaking.now, self._leak),
            (self._resistant.now, self._resistance),
            (self._misread.now, self._sensor),
            (self._weak.now, self._capacity),
            (self._alone.now, self._offset),
        ):
            if has_it[column]:
                yield describe(column)

    def _leak(self, column: int) -> _Fault:
        offsets, since = self._offsets, self._leaking.since[column]
        lost = offsets.charge[since, column] - offsets.charge[-1, column]
        span_s = max(offsets.time_s[-1] - offsets.time_s[since], DAY_S)
        leak = f", a net leak of {lost * self._nominal_ah * 3.6e6 / span_s:.1f} mA," if self._nominal_ah else ""
        sign = (
            f"has fallen behind {self._others} by {lost:.1%} of its charge in {span_s / DAY_S:.0f} days{leak} "
            f"and lies {1000 * abs(offsets.deviation_v[-1, column]):.0f} mV below it"
        )
        return _Fault("self_discharge", since, 100 * lost * _MONTH_S / span_s, "%/month", sign)

    def _resistance(self, column: int) -> _Fault:
        excess = self._offsets.resistance.excess[-1, column]
        milliohm = 1000 * excess * self._offsets.resistance.median_ohm[-1]
        sign = f"has a voltage that steps {excess:.0%} further with the current than that of {self._others}"
        return _Fault("high_resistance", self._resistant.since[column], milliohm, "mOhm", sign)

    def _sensor(self, column: int) -> _Fault:
        offsets = self._offsets
        fault = SensorFault(offsets.sensor[-1, column])
        size_v = (offsets.resistance.jitter_v if fault == SensorFault.ERRATIC else offsets.deviation_v)[-1, column]
        size_mv = 1000 * abs(size_v)
        return _Fault("sensor", self._misread.since[column], size_mv, "mV", _SENSOR_SIGNS[fault].format(size=size_mv))

    def _capacity(self, column: int) -> _Fault:
        loss = -self._offsets.capacity[-1, column]
        sign = f"falls further behind {self._others} the more charge is drawn, as with {loss:.0%} less capacity"
        return _Fault("low_capacity", self._weak.since[column], 100 * loss, "%", sign)

    def _offset(self, column: int) -> _Fault:
        charge = self._offsets.charge[-1, column]
        sign = f"holds {abs(charge):.1%} {'more' if charge > 0 else 'less'} charge than {self._others}; {self._gain}"
        return _Fault("imbalance", self._alone.since[column], 100 * abs(charge), "%", sign)

    @cached_property
    def _general_spread(self) -> _Fault | None:
        """The imbalance among those cells that have no finding of their own to explain it."""
        named = self._alone.now | self._leaking.now
        spread = _spread(self._offsets.charge[-1, ~named])
        if not self._unbalanced.now[0] or (named.any() and spread < LEAST_RECOVERABLE):
            return None
        sign = f"are spread over {spread:.1%} of their capacity; {self._gain}"
        return _Fault("imbalance", self._unbalanced.since[0], 100 * spread, "%", sign)


def _spread(charge: Floats) -> float:
    """From the lowest to the highest, counting the cell that they are set against."""
    return float(charge.max(initial=0) - charge.min(initial=0))
