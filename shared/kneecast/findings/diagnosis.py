"""Gathers the faults of cells into as few findings as a workshop needs, and puts them into words."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from kneecast.arrays import Bools, Floats, Ints
from kneecast.findings import causes
from kneecast.findings.causes import FEW, LEAST_RECOVERABLE, Standing
from kneecast.findings.offsets import Offsets
from kneecast.findings.sensors import SensorFault
from kneecast.messages.findings import Finding, FindingKind
from kneecast.units import DAY_S

_MONTH_S = 30 * DAY_S
_LARGEST_ERROR = 0.04
"""What rebalancing would bring back is left unknown if it errs by more than this, and by more than half of itself."""
_NEIGHBOURS = 3
"""Where modules are not known, this many faulty cells that lie at most this far apart are taken for one."""
_ALONE = 1.5
"""A cell is out of balance by itself if it lies this many times further out than the rest spread."""

_ACTIONS: dict[FindingKind, str] = {
    "self_discharge": "Inspect it soon, and check its voltage with a meter: it may have an internal short.",
    "high_resistance": "Check the connections and their torque. If they are sound, test the cell.",
    "sensor": "Check the sense wire and the board that reads it.",
    "low_capacity": "Test the module, and plan to replace it.",
    "imbalance": "Rebalance the pack, and check that its balancer works and is given time at full charge.",
}
_SENSOR_SIGNS = {
    SensorFault.OFFSET: "reads {size:.0f} mV off at every state of charge, however flat the curve is there",
    SensorFault.MIRRORED: "and the next err by {size:.0f} mV in opposite directions, as with a bad wire between them",
    SensorFault.ERRATIC: "jumps about by {size:.0f} mV, with no regard to the current",
    SensorFault.STUCK: "no longer moves with the current",
    SensorFault.SILENT: "is no longer sent",
}


@dataclass(frozen=True)
class Diagnosis:
    """A pack's findings, the most urgent first, and what rebalancing would bring back."""

    findings: tuple[Finding, ...] = ()
    recoverable_share: float | None = None
    recoverable_kwh: float | None = None


def diagnose(
    offsets: Offsets, cell_ids: Sequence[str], modules: Sequence[int | None], nominal_ah: float | None
) -> Diagnosis:
    """The findings of a pack, given the id and module of each of `offsets.cells`."""
    share, error = (float(one[0]) for one in offsets.recoverable_at(offsets.time_s[-1:], nominal_ah))
    pack = _Pack(offsets, cell_ids, modules, nominal_ah)
    leaks, weak = causes.self_discharge(offsets), causes.low_capacity(offsets)
    leaks = leaks._replace(now=leaks.now & ~weak.now)
    resistant = causes.high_resistance(offsets)
    findings = (
        *pack.leaks(leaks),
        *pack.resistances(resistant._replace(now=resistant.now & ~weak.now)),
        *pack.sensors(causes.sensor(offsets)),
        *pack.capacities(weak),
        *pack.imbalances(causes.imbalance(offsets), leaks.now, share),
    )
    if error > max(_LARGEST_ERROR, share / 2):
        return Diagnosis(findings)
    kwh = nominal_ah and offsets.series_voltage_v and round(share * nominal_ah * offsets.series_voltage_v / 1000, 3)
    return Diagnosis(findings, round(share, 3), kwh)


class _Group(NamedTuple):
    """The cells of one finding."""

    columns: Ints
    worst: int
    subject: str
    """How a sentence names them, in the singular."""
    place: dict[str, Any]
    """The fields of `Finding` that say where they are."""


@dataclass(frozen=True)
class _Pack:
    offsets: Offsets
    cell_ids: Sequence[str]
    modules: Sequence[int | None]
    nominal_ah: float | None

    @property
    def _others(self) -> str:
        return "the median cell" if self.offsets.cells else "the highest"

    def leaks(self, standing: Standing) -> Iterator[Finding]:
        charge, time_s = self.offsets.charge, self.offsets.time_s
        for group in self._groups(standing.now, -charge[-1]):
            since = standing.since[group.worst]
            lost, span_s = charge[since, group.worst] - charge[-1, group.worst], max(time_s[-1] - time_s[since], DAY_S)
            leak = f", a net leak of {lost * self.nominal_ah * 3.6e6 / span_s:.0f} mA" if self.nominal_ah else ""
            evidence = (
                f"{group.subject} has fallen behind {self._others} by {lost:.1%} of its charge in "
                f"{span_s / DAY_S:.0f} days{leak}, and lies {self._deviation_mv(group):.0f} mV from it."
            )
            yield self._finding("self_discharge", group, standing, 100 * lost * _MONTH_S / span_s, "%/month", evidence)

    def resistances(self, standing: Standing) -> Iterator[Finding]:
        excess, median_ohm = self.offsets.resistance.excess[-1], self.offsets.resistance.median_ohm[-1]
        for group in self._groups(standing.now, excess):
            share = float(np.median(excess[group.columns]))
            milliohm = 1000 * share * median_ohm
            evidence = (
                f"{group.subject} steps {share:.0%} further with the current than the others, "
                f"as {milliohm:.2g} mOhm more would make it."
            )
            yield self._finding("high_resistance", group, standing, milliohm, "mOhm", evidence)

    def sensors(self, standing: Standing) -> Iterator[Finding]:
        offsets = self.offsets
        for fault, sign in _SENSOR_SIGNS.items():
            size_v = offsets.resistance.jitter_v[-1] if fault == SensorFault.ERRATIC else abs(offsets.deviation_v[-1])
            faulty = standing.now & (offsets.sensor[-1] == fault)
            groups = self._pairs(faulty) if fault == SensorFault.MIRRORED else self._groups(faulty, size_v)
            for group in groups:
                size_mv = 1000 * size_v[group.worst]
                evidence = f"The voltage of {group.subject[0].lower()}{group.subject[1:]} {sign.format(size=size_mv)}."
                yield self._finding("sensor", group, standing, size_mv, "mV", evidence)

    def capacities(self, standing: Standing) -> Iterator[Finding]:
        loss = -self.offsets.capacity[-1]
        for group in self._groups(standing.now, loss):
            share = float(np.median(loss[group.columns]))
            evidence = (
                f"{group.subject} falls further behind {self._others} the more charge is drawn, "
                f"as {share:.0%} less capacity would make it."
            )
            yield self._finding("low_capacity", group, standing, 100 * share, "%", evidence)

    def imbalances(self, standing: Standing, leaking: Bools, recoverable: float) -> Iterator[Finding]:
        """Cells that lie far from the rest, and then the spread of the rest. A leak has its finding already."""
        if not standing.now[0]:
            return
        charge = self.offsets.charge[-1]
        standing = Standing(standing.now, np.repeat(standing.since, len(charge)))
        gain = f"Rebalancing the pack would bring back about {recoverable:.0%} of its nominal capacity."
        alone = causes.apart(np.where(leaking, 0, np.abs(charge))[None])[0] & ~leaking & bool(self.offsets.cells)
        alone &= np.abs(charge) > max(_ALONE * _spread(charge[~alone & ~leaking]), LEAST_RECOVERABLE / 2)
        for column in np.flatnonzero(alone):
            group, own = self._one(column), charge[column]
            evidence = f"{group.subject} holds {abs(own):.1%} {'more' if own > 0 else 'less'} charge than {self._others}"
            yield self._finding("imbalance", group, standing, 100 * abs(own), "%", f"{evidence} at every SOC. {gain}")

        named = alone | leaking
        if (spread := _spread(charge[~named])) >= LEAST_RECOVERABLE or not named.any():
            lowest = self._one(int(charge.argmin()))
            group = lowest._replace(place={} if named[lowest.worst] else lowest.place | {"cells": []})
            evidence = f"The cells' charges are spread over {spread:.1%}, by about as much at every SOC. {gain}"
            yield self._finding("imbalance", group, standing, 100 * spread, "%", evidence)

    def _finding(
        self, kind: FindingKind, group: _Group, standing: Standing, size: float, unit: Any, evidence: str
    ) -> Finding:
        since_s = round(self.offsets.time_s[standing.since[group.columns].min()])
        size = float(f"{size:.3g}")
        return Finding(
            kind=kind, size=size, unit=unit, since_s=since_s, evidence=evidence, action=_ACTIONS[kind], **group.place
        )

    def _deviation_mv(self, group: _Group) -> float:
        return float(1000 * abs(self.offsets.deviation_v[-1, group.worst]))

    def _one(self, column: int) -> _Group:
        if not self.offsets.cells:
            return _Group(np.array([0]), 0, "The lowest cell", {})
        cell_id = self.cell_ids[column]
        place = {"cell_id": cell_id, "module": self.modules[column], "cells": [cell_id]}
        return _Group(np.array([column]), column, f"Cell {cell_id}", place)

    def _many(self, columns: Ints, size: Floats, subject: str, **place: Any) -> _Group:
        cells = [self.cell_ids[column] for column in columns]
        return _Group(columns, int(columns[size[columns].argmax()]), subject, place | {"cells": cells})

    def _pairs(self, faulty: Bools) -> Iterator[_Group]:
        columns = np.flatnonzero(faulty)
        for pair in (columns[first : first + 2] for first in range(0, len(columns), 2)):
            one = self._one(pair[0])
            yield one._replace(place=one.place | {"cells": [self.cell_ids[column] for column in pair]})

    def _groups(self, faulty: Bools, size: Floats) -> Iterator[_Group]:
        """Whole modules, then each of the other cells if they are few, and otherwise all of them together."""
        left = faulty.copy()
        for columns, module in self._modules(faulty):
            left[columns] = False
            first, last = self.cell_ids[columns[0]], self.cell_ids[columns[-1]]
            where = f"from {first} to {last}" if module is None else f"in module {module}"
            yield self._many(columns, size, f"Each of {len(columns)} cells {where}", module=module)
        columns = np.flatnonzero(left)
        if len(columns) <= FEW:
            yield from (self._one(column) for column in sorted(columns, key=lambda column: -size[column]))
        else:
            worst = self._one(int(columns[size[columns].argmax()]))
            yield self._many(columns, size, f"Each of {len(columns)} cells", **worst.place)

    def _modules(self, faulty: Bools) -> Iterator[tuple[Ints, int | None]]:
        """The faulty cells of each module of which a third or more are, or else of each row of faulty neighbours."""
        columns = np.flatnonzero(faulty)
        if len(columns) < 2:
            return
        if all(module is None for module in self.modules):
            rows = np.split(columns, np.flatnonzero(np.diff(columns) > _NEIGHBOURS) + 1)
            yield from ((row, None) for row in rows if len(row) >= _NEIGHBOURS)
        for module in sorted({module for module in self.modules if module is not None}):
            own = np.array([one == module for one in self.modules])
            if (own & faulty).sum() >= max(2, own.sum() / 3):
                yield np.flatnonzero(own & faulty), module


def _spread(charge: Floats) -> float:
    """From the lowest to the highest, counting the cell that they are set against."""
    return float(charge.max(initial=0) - charge.min(initial=0))
