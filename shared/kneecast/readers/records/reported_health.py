"""The state of health that a BMS repeats in every row of its log, thinned to one reading a day."""

import numpy as np

from kneecast.arrays import Floats, Ints
from kneecast.history import SOURCES, make_readings
from kneecast.readers.recording import Recording, by_cell
from kneecast.telemetry.ragged import changes
from kneecast.telemetry.screening import implausible_soh
from kneecast.units import DAY_S

_REPORT = np.dtype([("time_s", "<f8"), ("percent", "<f8"), ("cell_index", "<i8")])


class DailyHealth:
    """Keeps each day's first report, which stays the first when a file that has grown is read again."""

    def __init__(self) -> None:
        self._reports = np.empty(0, _REPORT)

    def watch(self, time_s: Floats, cell_indexes: Ints, percent: Floats) -> None:
        if not (stated := ~implausible_soh(percent)).any():
            return
        fresh = np.empty(int(stated.sum()), _REPORT)
        fresh["time_s"], fresh["percent"], fresh["cell_index"] = time_s[stated], percent[stated], cell_indexes[stated]
        reports = np.concatenate([self._reports, fresh])
        reports = reports.take(np.lexsort((reports["time_s"], reports["cell_index"])))
        self._reports = reports[changes(reports["cell_index"]) | changes(reports["time_s"] // DAY_S)]

    def add_to(self, recording: Recording, cells_of_packs: Ints | None) -> None:
        """Give the recording the reports as readings. In a pack log, each of a pack's cells gets the pack's."""
        cell_ids = list(recording.cells)
        for index, own in by_cell(self._reports, self._reports["cell_index"]):
            recording.relative = True
            readings = make_readings(own["time_s"], own["percent"] / 100, SOURCES.index("bms"))
            for cell_index in [index] if cells_of_packs is None else cells_of_packs[index].tolist():
                if cell_index >= 0:
                    recording.readings[cell_ids[cell_index]] = readings
