"""Where cells are in their pack, and which of them were there before some time."""

import re
from collections.abc import Collection, Mapping
from functools import cache
from typing import NamedTuple

from kneecast.errors import BadInput
from kneecast.logs import within
from kneecast.messages import Cell
from kneecast.readers.notes import listed
from kneecast.telemetry.positions import MOST_POSITIONS, OWN, module_of, number_of, position_in_id
from kneecast.telemetry.tally import WINDOW_MS
from kneecast_services.corrections.subjects import Subject
from kneecast_services.store.corrections.corrected_readings import read_reported
from kneecast_services.store.engines.database import Connection
from kneecast_services.store.telemetry.histories import FROM_THE_START, read_windows
from kneecast_services.store.telemetry.positions import surely_heard
from kneecast_services.store.telemetry.sources import places_of, sources_of
from kneecast_services.store.telemetry.vacancies import vacant_among


class Part(NamedTuple):
    """Some of a pack's cells: a module, or those with some numbers. With neither it is the whole."""

    module: int | None = None
    numbers: frozenset[int] = frozenset()

    @classmethod
    def given(cls, module: int | None, numbers: str | None) -> "Part":
        """From the options. Raises BadInput.

        >>> sorted(Part.given(None, "1, 5-7").numbers)
        [1, 5, 6, 7]
        """
        if numbers is None:
            return cls(module)
        if module is not None:
            raise BadInput("give either --module or --cells")
        found: set[int] = set()
        for run in numbers.split(","):
            ends = re.fullmatch(r"\s*([0-9]{1,9})(?:\s*-\s*([0-9]{1,9}))?\s*", run)
            if not ends or not int(ends[1]) <= int(ends[2] or ends[1]) <= MOST_POSITIONS:
                raise BadInput(f"--cells takes numbers up to {MOST_POSITIONS}, such as 13-24 or 1,5-8, not {run!r}")
            found.update(range(int(ends[1]), int(ends[2] or ends[1]) + 1))
        return cls(None, frozenset(found))

    def of(self, subject: Subject) -> str:
        """In words."""
        if self.numbers:
            return f"{len(self.numbers)} of the cells of pack {subject.id}"
        return str(subject) if self.module is None else f"module {self.module} of pack {subject.id}"

    def among(self, connection: Connection, pack: Subject, cells: dict[str, Cell]) -> dict[str, Cell]:
        """Those of the pack's cells that are in this part. Raises BadInput if the pack lacks any of it."""
        if self == WHOLE:
            return cells
        places = positions_in(connection, pack.id, cells.keys() - vacant_among(connection, cells))
        if self.numbers:
            numbers = {cell_id: number_of(position) for cell_id, position in places.items()}
            if missing := self.numbers.difference(numbers.values()):
                advice = "; give --module" if any(cell.module is not None for cell in cells.values()) else ""
                raise BadInput(f"--cells: pack {pack.id} has no cell with the number {min(missing)}{advice}")
            return {cell_id: cells[cell_id] for cell_id, number in numbers.items() if number in self.numbers}
        modules = {
            cell_id: module_of(position) if cells[cell_id].module is None else cells[cell_id].module
            for cell_id, position in places.items()
        }
        known = sorted({module for module in modules.values() if module is not None})
        if not known:
            raise BadInput(f"the modules of pack {pack.id} are not known; give the cells' numbers, as in --cells 13-24")
        if self.module not in known:
            raise BadInput(f"pack {pack.id} has no module {self.module}, only {listed(list(map(str, known)))}")
        return {cell_id: cells[cell_id] for cell_id, module in modules.items() if module == self.module}


WHOLE = Part()


def positions_in(connection: Connection, pack_id: str, cell_ids: Collection[str]) -> dict[str, str]:
    """Each cell's position: in the pack's log, or else as its id names it. It is OWN if neither does."""
    placed = places_of(connection, cell_ids)
    return {cell_id: placed.get(cell_id) or position_in_id(pack_id, cell_id) or OWN for cell_id in sorted(cell_ids)}


def logs_of(connection: Connection, cell_ids: Collection[str]) -> set[str]:
    return {source.log_id for own in sources_of(connection, cell_ids).values() for source in own}


def fitted_before(connection: Connection, cells: Mapping[str, Cell], at_ms: int) -> set[str]:
    """Those of a pack's cells that it had before the time. The others came with a larger pack, or are vacant."""
    windows = read_windows(connection, dict.fromkeys(logs_of(connection, cells), FROM_THE_START))

    @cache
    def heard(log_id: str, from_window: int, until_window: int) -> set[str]:
        earlier = within(windows[log_id], from_window, min(until_window, at_ms // WINDOW_MS))
        return {name for window in earlier for name in (OWN, *surely_heard(window, window.heard_ms()))}

    with_voltages = {
        cell_id
        for cell_id, own in sources_of(connection, cells).items()
        if any(position in heard(log_id, *times) for log_id, position, *times in own)
    }
    if not with_voltages:
        return cells.keys() - vacant_among(connection, cells)
    return with_voltages | {
        cell_id
        for cell_id in cells.keys() - with_voltages
        if any(reading.time_ms < at_ms for reading in read_reported(connection, "cell", cell_id))
    }
