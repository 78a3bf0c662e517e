"""The hours that each pack has spent beyond limits of temperature, rate, SOC and voltage, and those that no log shows.

They are sums of the bins of its histograms, which spans keep too, so pruned history still answers.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import NamedTuple

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from kneecast.arrays import Bools, Floats
from kneecast.errors import BadInput
from kneecast.history import CellHistory
from kneecast.planning.clocks import day_text, on_calendar, present_s
from kneecast.planning.packs import NAMESAKE_SUFFIX, agreed_labels
from kneecast.planning.replacements import group_of
from kneecast.spans import Span
from kneecast.telemetry import WINDOW_S, Window, grid

_HOUR_S = 3600
_HIGHEST_CELL_V = 6.0
"""A higher voltage, whether logged or given as a limit, is that of a whole pack."""


class _Quantity(NamedTuple):
    words: str
    unit: str
    least: float
    most: float
    """The limits that may be set."""
    axes: tuple[grid.Axis, ...]
    """Where it is counted. The extreme of a pack and its mean each show time beyond a limit, and the longer counts."""
    side: int
    """1 for an upper limit, and -1 for a lower one."""


QUANTITIES = {
    "max_temperature": _Quantity("above", " °C", -80, 150, (grid.HOTTEST, grid.TEMPERATURE), 1),
    "min_temperature": _Quantity("below", " °C", -80, 150, (grid.COLDEST, grid.TEMPERATURE), -1),
    "max_charge_rate": _Quantity("charging above", "C", 0.001, 100, (grid.CURRENT,), 1),
    "max_discharge_rate": _Quantity("discharging above", "C", 0.001, 100, (grid.CURRENT,), -1),
    "max_soc": _Quantity("above", "% SOC", 2, 100, (grid.SOC,), 1),
    "min_soc": _Quantity("below", "% SOC", 1, 100, (grid.SOC,), -1),
    "max_voltage": _Quantity("above", " V", 0.1, 5000, (grid.MAX_CELL, grid.VOLTAGE), 1),
    "min_voltage": _Quantity("below", " V", 0.1, 5000, (grid.MIN_CELL, grid.VOLTAGE), -1),
}


@dataclass(frozen=True)
class Limits:
    """The range in which a pack should be used. Any of them may be left out.

    Args:
        max_temperature: Of the hottest probe, in °C.
        min_temperature: Of the coldest probe, in °C.
        max_charge_rate: In multiples of the nominal capacity for each hour (C).
        max_discharge_rate: The same for discharging.
        max_soc: The BMS's state of charge, in percent.
        min_soc: The same.
        max_voltage: Of the highest cell. Above 6 V it is of the whole pack, where only that is logged.
        min_voltage: The same for the lowest cell.
    """

    max_temperature: float | None = None
    min_temperature: float | None = None
    max_charge_rate: float | None = None
    max_discharge_rate: float | None = None
    max_soc: float | None = None
    min_soc: float | None = None
    max_voltage: float | None = None
    min_voltage: float | None = None

    def __post_init__(self) -> None:
        given = self.given
        for name, value in given.items():
            _, unit, least, most, *_ = QUANTITIES[name]
            if not least <= value <= most:
                raise BadInput(f"{name} must be from {least:g} to {most:g}{unit}, not {value:g}")
            if value > given.get(upper := name.replace("min_", "max_"), math.inf):
                raise BadInput(f"{name} is {value:g}, which is above {upper}")

    @property
    def given(self) -> dict[str, float]:
        return {name: value for name, value in asdict(self).items() if value is not None}


class Excess(BaseModel):
    """The time beyond one limit."""

    model_config = ConfigDict(frozen=True)

    limit: str = Field(description="Its name, such as `max_temperature`")
    value: float
    hours: float | None = Field(description="Null if that quantity was never measured")
    unmeasured_hours: float = Field(description="Logged, but without that quantity")

    @property
    def words(self) -> str:
        quantity = QUANTITIES[self.limit]
        return f"{quantity.words} {self.value:g}{quantity.unit}"


class Exposure(BaseModel):
    """How a pack, or a group of packs, was used in a period. A group's figures are sums over its packs."""

    model_config = ConfigDict(frozen=True)

    pack_id: str | None = Field(description="Null for a group")
    group: str | None = Field(description="Its cohort or its label's value, if packs are grouped")
    packs: int
    start_s: float | None = Field(description="The period's start, or the pack's if later; null if none was in service")
    end_s: float | None
    logged_hours: float
    unlogged_hours: float = Field(description="In which anything may have happened")
    charged_ah: float
    discharged_ah: float
    cycles: float | None = Field(description="Equivalent full cycles; null without a nominal capacity")
    beyond: list[Excess]
    approximate: bool = Field(description="The period cuts a window or a span, whose hours were shared out evenly")
    simulated: bool


def exposures(
    histories: Iterable[CellHistory],
    limits: Limits,
    *,
    since_s: float | None = None,
    until_s: float | None = None,
    by: str | None = None,
) -> list[Exposure]:
    """Each pack's hours beyond the limits, in order of id. A cell that is in no pack is a pack of one.

    Args:
        histories: The cells, with their windows.
        limits: The range in which they should be used.
        since_s: The period's start. By default it is when each pack's age was zero.
        until_s: Its end. By default it is each pack's latest datum.
        by: `cohort` or a label's name, for the sums over each of its values instead.

    >>> from kneecast.messages import Cell
    >>> from kneecast.telemetry import Samples, make_windows
    >>> minutes = np.arange(181)
    >>> samples = Samples.of(60 * minutes, 0 * minutes, 0 * minutes + 3.7, np.where(minutes < 60, 50, 20))
    >>> [pack] = exposures([CellHistory(Cell(cell_id="a"), windows=make_windows(samples))], Limits(max_temperature=45))
    >>> pack.logged_hours, pack.beyond[0].hours
    (3.0, 1.0)
    """
    packs = histories_by_pack(histories)
    found = [exposure_of(pack_id, own, limits, since_s, until_s, by) for pack_id, own in packs.items()]
    return in_groups(found, by) if by else found


def histories_by_pack(histories: Iterable[CellHistory]) -> dict[str, list[CellHistory]]:
    """Under the ids that `forecast_packs` gives, in order."""
    histories, packs = list(histories), defaultdict(list)
    pack_ids = {history.cell.pack_id for history in histories}
    for history in histories:
        cell = history.cell
        packs[cell.pack_id or cell.cell_id + NAMESAKE_SUFFIX * (cell.cell_id in pack_ids)].append(history)
    return dict(sorted(packs.items()))


def exposure_of(
    pack_id: str,
    cells: Sequence[CellHistory],
    limits: Limits,
    since_s: float | None = None,
    until_s: float | None = None,
    by: str | None = None,
) -> Exposure:
    """One pack's exposure, from the cell that has been logged for longest: a newer module saw only part of it."""
    logs = {id(history.windows): history for history in cells}.values()
    history = max(logs, key=lambda one: sum(window.covered_s for window in one.windows))
    start_s, end_s = _period(pack_id, cells, since_s, until_s)
    parts = list(_parts_within(history.windows, start_s, end_s))
    nominal_ah = None if history.cell.has_stand_in_nominal else history.cell.nominal_capacity_ah
    logged_s = sum(part.share * part.window.covered_s for part in parts)
    charged_ah, discharged_ah = sum((part.moved_ah for part in parts), np.zeros(2)).tolist()
    return Exposure(
        pack_id=pack_id,
        group=group_of(history.cell.cohort, agreed_labels(one.cell.labels for one in cells), by),
        packs=1,
        start_s=start_s if end_s > start_s else None,
        end_s=end_s if end_s > start_s else None,
        logged_hours=_hours(logged_s),
        unlogged_hours=_hours(end_s - start_s - logged_s),
        charged_ah=round(charged_ah, 3),
        discharged_ah=round(discharged_ah, 3),
        cycles=round(max(charged_ah, discharged_ah) / nominal_ah, 2) if nominal_ah else None,
        beyond=[_excess(name, value, nominal_ah, parts, logged_s) for name, value in limits.given.items()],
        approximate=any(part.share < 1 for part in parts),
        simulated=history.cell.simulated,
    )


def _period(
    pack_id: str, cells: Sequence[CellHistory], since_s: float | None, until_s: float | None
) -> tuple[float, float]:
    """The part of the period in which the pack was in service, and which is not still to come."""
    if since_s is not None and until_s is not None and since_s >= until_s:
        raise BadInput(f"the period would end on {day_text(until_s)}, which is not after its start")
    if not (heard := [history for history in cells if history.last_s is not None]):
        return 0.0, 0.0
    last_s = max(history.last_s or 0.0 for history in heard)
    for time_s in (since_s, until_s):
        if time_s and on_calendar(time_s) != on_calendar(last_s):
            wanted = (
                "the calendar: give a date such as 2027-01-31" if on_calendar(last_s) else "a lab clock: give seconds"
            )
            raise BadInput(f"the period has an end on {day_text(time_s)}, but the times of {pack_id} are on {wanted}")
    retired_s = max(history.cell.retired_at_s or math.inf for history in heard)
    end_s = last_s if until_s is None else min(until_s, present_s(last_s))
    return max(min(history.start_s for history in heard), since_s or 0.0), min(end_s, retired_s)


class _Part(NamedTuple):
    """A window or a span, with the share of its covered time that lies in the period."""

    window: Window
    share: float
    moved_ah: Floats
    """The charge that went in during the period, and that came out."""


def _parts_within(windows: Iterable[Window], start_s: float, end_s: float) -> Iterator[_Part]:
    for window in windows:
        if window.last_s <= start_s or window.first_s >= end_s:
            continue
        covered_ms = window.covered if isinstance(window, Span) else window.intervals_ms
        origin_s = window.index * WINDOW_S
        inside_ms = np.diff(covered_ms.clip(round(1000 * (start_s - origin_s)), round(1000 * (end_s - origin_s))))[:, 0]
        share = float(inside_ms.sum() / np.diff(covered_ms).sum())
        moved_ah = share * np.array([window.charged_ah, window.discharged_ah])
        if isinstance(window, Span):  # it still knows the throughput of each of its windows
            _, own_window = np.unique(covered_ms[:, 0] // (1000 * WINDOW_S), return_inverse=True)
            shares = np.bincount(own_window, inside_ms) / window.window_covered_ms
            moved_ah = np.array([shares @ window.sums.pack[name] for name in ("charged_ah", "discharged_ah")])
        if share:
            yield _Part(window, share, moved_ah)


def _excess(name: str, value: float, nominal_ah: float | None, parts: Sequence[_Part], logged_s: float) -> Excess:
    quantity, seconds = QUANTITIES[name], np.zeros(2)
    if parts and (nominal_ah or quantity.unit != "C"):
        limit = quantity.side * value * nominal_ah if nominal_ah and quantity.unit == "C" else value
        counts = np.concatenate([part.window.counts for part in parts])
        rows = np.repeat(np.arange(len(parts)), [len(part.window.counts) for part in parts])
        by_axis = [
            [np.bincount(rows, counts["ms"] * bins[counts["bin"]], len(parts)) for bins in _bins(axis, quantity, limit)]
            for axis in quantity.axes
        ]
        seconds = np.max(by_axis, axis=0) @ [part.share for part in parts] / 1000
    beyond_s, measured_s = seconds.tolist()
    hours = _hours(beyond_s) if measured_s else None
    return Excess(limit=name, value=value, hours=hours, unmeasured_hours=_hours(logged_s - measured_s))


def _bins(axis: grid.Axis, quantity: _Quantity, limit: float) -> tuple[Bools, Bools]:
    """The bins of the whole grid that lie beyond a limit, and those that measure its quantity at all.

    The bin that holds the limit is within it, so that a charger which is set to the limit does not break it.
    """
    beyond, measured = np.zeros((2, grid.BIN_COUNT), bool)
    measured[axis.span] = quantity.unit != " V" or (axis.centres > _HIGHEST_CELL_V) == (limit > _HIGHEST_CELL_V)
    beyond[axis.span] = axis.edges[:-1] > limit if quantity.side > 0 else axis.edges[1:] < limit
    return beyond & measured, measured


def _hours(seconds: float) -> float:
    return round(max(seconds, 0) / _HOUR_S, 4)


def in_groups(of_packs: Iterable[Exposure], by: str) -> list[Exposure]:
    """The sums over each group, in order of name, and last over the packs that are in none."""
    groups = defaultdict(list)
    for exposure in of_packs:
        groups[exposure.group].append(exposure)
    if list(groups) == [None]:
        raise BadInput(f"no pack in service has one value for a label named {by!r}")
    return [_summed(groups[name]) for name in sorted(groups, key=lambda name: (name is None, name))]


def _summed(packs: Sequence[Exposure]) -> Exposure:
    def total(values: Iterable[float | None]) -> float | None:
        known = [value for value in values if value is not None]
        return round(sum(known), 4) if known else None

    beyond = [
        alike[0].model_copy(
            update={name: total(getattr(one, name) for one in alike) for name in ("hours", "unmeasured_hours")}
        )
        for alike in zip(*(pack.beyond for pack in packs), strict=True)
    ]
    summed = "logged_hours", "unlogged_hours", "charged_ah", "discharged_ah", "cycles"
    return packs[0].model_copy(
        update={
            "pack_id": None,
            "packs": len(packs),
            "start_s": min((pack.start_s for pack in packs if pack.start_s is not None), default=None),
            "end_s": max((pack.end_s for pack in packs if pack.end_s is not None), default=None),
            **{name: total(getattr(pack, name) for pack in packs) for name in summed},
            "beyond": beyond,
            "approximate": any(pack.approximate for pack in packs),
            "simulated": any(pack.simulated for pack in packs),
        }
    )
