"""What forecasting some cells needs of the store: their roll-ups, extended by what is new."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from kneecast.arrays import Records
from kneecast.clocks import SetAside, find_set_aside, may_be_two_clocks
from kneecast.evidence.sums import Sums
from kneecast.history import CellHistory, with_dated_start, with_pack_readings
from kneecast.logs import Log
from kneecast.messages import Cell
from kneecast.model import Model, Usage
from kneecast.telemetry import WINDOW_S
from kneecast_services.forecaster.roll_up import LogRollUp, ReadingsRollUp, sums_of_lone_windows
from kneecast_services.store.engines.database import Connection, Row
from kneecast_services.store.fleet.ratings import energy_caveats
from kneecast_services.store.forecasting.claims import read_log_roll_ups, read_roll_ups
from kneecast_services.store.schema import NEW_DATA
from kneecast_services.store.telemetry.histories import (
    FROM_THE_START,
    View,
    read_readings,
    read_windows,
    readings_of_packs,
)
from kneecast_services.store.telemetry.lists import recent_strays
from kneecast_services.store.telemetry.sources import pack_of_log, sources_of
from kneecast_services.store.telemetry.vacancies import VACANT, vacancies
from kneecast_services.store.telemetry.windows import read_revisions


@dataclass(frozen=True)
class Loaded:
    history: CellHistory
    usage: Usage | None
    silent: bool
    new_data_at: float | None
    caveats: list[str]
    """What is odd about its data, in words."""
    readings: ReadingsRollUp


def _key(view: View) -> tuple[str, str]:
    return view.log_ids[-1], hashlib.blake2b(repr(tuple(view)).encode(), digest_size=12).hexdigest()


class _Shared:
    """The roll-up of one view, brought up to date once for all its cells."""

    def __init__(
        self, connection: Connection, view: View, stored: LogRollUp | None, new: Log, sums: Sums | None
    ) -> None:
        self._connection, self._view = connection, view
        if stored is None or not stored.can_take(new):
            stored, new, sums = LogRollUp(), self._whole, None
        self.roll_up, self._new, self.rolled_up = stored, new, stored.extend(new, sums)
        self._earlier_usages, stored.usages = stored.usages, {}
        self._usages: dict[float, Usage] = {}

    @cached_property
    def _whole(self) -> Log:
        return self._view.read(self._connection)

    def usage(self, model: Model, version: int, start_s: float) -> Usage:
        """Only the usages that are asked for are kept for the next time."""
        if start_s not in self._usages:
            if self.roll_up.model_version != version:
                self.roll_up.model_version, self._earlier_usages = version, {}
            if start_s in self._earlier_usages:
                usage = model.meter.count(self._new, start_s, Usage.from_bytes(self._earlier_usages[start_s]))
            else:
                usage = model.meter.count(self._whole, start_s)
            self._usages[start_s], self.roll_up.usages[start_s] = usage, usage.to_bytes()
        return self._usages[start_s]


class Loader:
    """Loads the cells of some rows, pack after pack. Nothing is written."""

    def __init__(self, connection: Connection, rows: Sequence[Row[Any]], model: Model | None, version: int) -> None:
        self._connection, self._rows, self._model, self._version = connection, rows, model, version
        self._cells = {
            row.cell_id: Cell.model_construct(**{name: getattr(row, name) for name in Cell.model_fields})
            for row in rows
        }
        sources = sources_of(connection, self._cells)
        self._views = {cell_id: View.of(own) for cell_id, own in sources.items()}
        self._vacant = vacancies(connection, self._cells.values(), sources)
        self._shared: dict[View, _Shared] = {}
        self._stored: dict[View, LogRollUp] = {}
        self._new: dict[View, Log] = {}
        self._sums: dict[View, Sums] = {}
        self._revisions: dict[str, tuple[int, int]] = {}
        self._thinned: dict[int, ReadingsRollUp] = {}

    def __iter__(self) -> Iterator[Loaded]:
        connection, cell_ids = self._connection, list(self._cells)
        self._read_what_is_new({view for view, _ in self._views.values() if view.sources})
        strays = recent_strays(connection, [log_id for log_id in self._revisions if pack_of_log(log_id) is not None])
        stored = {
            key: own for key, data in read_roll_ups(connection, cell_ids).items() if (own := ReadingsRollUp.load(data))
        }
        new_readings = read_readings(connection, {cell_id: own.revision for cell_id, own in stored.items()})
        of_packs = readings_of_packs(connection, self._cells.values())
        of_energy = energy_caveats(connection, self._cells.values())
        for row in self._rows:
            cell, own = self._cells[row.cell_id], stored.get(row.cell_id)
            if own is None or not own.can_take(new := new_readings[row.cell_id], cell.nominal_capacity_ah):
                own = ReadingsRollUp(nominal_ah=cell.nominal_capacity_ah)
                new = read_readings(connection, {row.cell_id: FROM_THE_START})[row.cell_id]
            own.extend(new).revision = row.revision
            history, usage = self._history(cell, own, self._thin(of_packs[row.cell_id]))
            caveats: list[object] = [
                history.set_aside,
                *(strays.get(log_id) for log_id in self._views[row.cell_id][0].log_ids),
            ]
            caveats += of_energy[row.cell_id]
            if row.cell_id in self._vacant:
                history, caveats = CellHistory(self._vacant[row.cell_id]), [VACANT]
            new_data_at = row.changed_at if row.current_for == NEW_DATA else None
            yield Loaded(history, usage, row.silent, new_data_at, [str(each) for each in caveats if each], own)

    def log_roll_ups(self) -> dict[tuple[str, str], bytes]:
        """Those that loading has extended or made so far, by the keys under which they are stored."""
        return {_key(view): shared.roll_up.to_bytes() for view, shared in self._shared.items()}

    def _read_what_is_new(self, views: set[View]) -> None:
        """Read the stored roll-ups of many views at once, and the windows that came after them."""
        connection = self._connection
        self._revisions |= read_revisions(connection, {log_id for view in views for log_id in view.log_ids})
        data, since = read_log_roll_ups(connection, [_key(view) for view in views]), dict[str, int]()
        for view in views:
            own = LogRollUp.load(data.get(_key(view)))
            if own and all(own.revisions[log_id] >= self._revisions[log_id][1] for log_id in view.log_ids):
                # Views of one log nearly always keep step. One that has fallen behind is read by itself.
                if any(since.get(log_id, revision) != revision for log_id, revision in own.revisions.items()):
                    self._new[view] = view.log(read_windows(connection, own.revisions))
                else:
                    since |= own.revisions
                self._stored[view] = own
        windows = read_windows(connection, since)
        new = {view: view.log(windows) for view in views if view in self._stored and view not in self._new}
        self._new |= new
        self._sums |= sums_of_lone_windows(
            {view: own for view, own in new.items() if all(pack_of_log(log_id) is None for log_id in view.log_ids)}
        )

    def _share(self, view: View) -> _Shared:
        if view not in self._shared:
            known = self._stored.get(view), self._new.get(view, Log()), self._sums.get(view)
            shared = self._shared[view] = _Shared(self._connection, view, *known)
            shared.roll_up.revisions = {log_id: self._revisions[log_id][0] for log_id in view.log_ids}
        return self._shared[view]

    def _thin(self, of_pack: Records) -> ReadingsRollUp:
        """Pack-mates share the array of their pack's readings, and so share this."""
        if id(of_pack) not in self._thinned:
            self._thinned[id(of_pack)] = ReadingsRollUp().extend(of_pack)
        return self._thinned[id(of_pack)]

    def _history(self, cell: Cell, own: ReadingsRollUp, of_pack: ReadingsRollUp) -> tuple[CellHistory, Usage | None]:
        view, position = self._views[cell.cell_id]
        shared = self._share(view) if view.sources else None
        times_s = [*own.landmarks_s, *of_pack.landmarks_s, *(shared.roll_up.landmarks_s if shared else ())]
        readings, pack_readings, aside = own.readings, of_pack.readings, _set_aside(cell, times_s)
        if aside:
            cell, times_s = with_dated_start(cell), [aside.resumes_s]
            readings, pack_readings = (each[each["time_s"] >= aside.resumes_s] for each in (readings, pack_readings))
            shared = shared and self._share_from(view, int(aside.resumes_s // WINDOW_S))
        rolled_up = shared.rolled_up if shared else None
        both = with_pack_readings(cell, readings, pack_readings)
        # Thinning may have dropped the first reading, from which age counts.
        history = CellHistory(cell, both, (), rolled_up, position, pack_readings, aside, min(times_s, default=None))
        if not (shared and rolled_up and self._model):
            return history, None
        return history, shared.usage(self._model, self._version, history.start_s)

    def _share_from(self, view: View, from_window: int) -> _Shared:
        later = view._replace(
            sources=tuple(one._replace(from_window=max(one.from_window, from_window)) for one in view.sources)
        )
        if later not in self._shared:
            self._read_what_is_new({later})
        return self._share(later)


def _set_aside(cell: Cell, times_s: list[float]) -> SetAside | None:
    if not times_s or not may_be_two_clocks(min(times_s), max(times_s)):
        return None
    return find_set_aside(np.array(times_s), cell.started_at_s)
