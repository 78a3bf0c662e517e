"""States of health that come with telemetry. A BMS repeats its own in every message, so one a day is stored."""

from collections.abc import Callable, Sequence

import numpy as np

from kneecast.telemetry.screening import implausible_soh
from kneecast.units import DAY_S
from kneecast_services.ingestor.reading.batches import HealthReport
from kneecast_services.store import Writer
from kneecast_services.store.fleet.pack_writer import PackWriter
from kneecast_services.store.fleet.reported import Reported, first_of_their_day

_MOST_REMEMBERED = 500_000


class DailyHealth:
    """The store decides which is a day's first, so a replay adds nothing. Memory only spares it the repeats."""

    def __init__(self) -> None:
        self._last_days: dict[str, int] = {}
        self._of_cells: list[Reported] = []
        self._of_packs: list[Reported] = []

    def __bool__(self) -> bool:
        return bool(self._of_cells or self._of_packs)

    def add(self, reports: Sequence[HealthReport], latest_s: float, is_admitted: Callable[[HealthReport], bool]) -> int:
        """Queue the reports that may be their day's first. Returns how many were no-data codes."""
        false = implausible_soh(np.array([report.soh_percent for report in reports], np.float64)).tolist()
        if len(self._last_days) > _MOST_REMEMBERED:
            self._last_days = {}
        for report, is_false in zip(reports, false, strict=True):
            if is_false or not 0 <= report.time_s <= latest_s:
                continue
            time_ms = round(report.time_s * 1000)
            day = time_ms // (DAY_S * 1000)
            if self._last_days.get(report.owner_id) != day and is_admitted(report):
                self._last_days[report.owner_id] = day
                queue = self._of_packs if report.of_pack else self._of_cells
                queue.append(Reported(report.owner_id, time_ms, "bms", None, report.soh_percent / 100))
        return sum(false)

    def write(self, writer: Writer) -> None:
        packs = PackWriter(writer)
        packs.lock({reading.owner_id for reading in self._of_packs})
        packs.add_readings(first_of_their_day(writer.connection, self._of_packs, of_packs=True))
        writer.add_reported(first_of_their_day(writer.connection, self._of_cells, of_packs=False))
        self._of_cells, self._of_packs = [], []
