"""A file's records, readings and samples, ready to store or send, on its cells' clocks."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from kneecast.arrays import Ints, Records
from kneecast.messages import Cell
from kneecast.readers import Recording
from kneecast.readers.records.cells import overlay
from kneecast.readers.spacing import Spacing
from kneecast.readers.summary import absolute_readings, check_scale, make_cell
from kneecast.telemetry import Samples
from kneecast_services.importer.jobs import Job
from kneecast_services.importer.placement import Placement
from kneecast_services.store.telemetry.sources import pack_log_id

_READINGS_AT_ONCE = 20_000
"""On its way into the store, a reading takes about a kilobyte."""


def describe(job: Job, recording: Recording, before: Mapping[str, Mapping[str, Any]]) -> dict[str, Cell]:
    """Each cell's record. What the user gave overrides what the file states, and that overrides what was known
    `before`.
    """
    cells = {
        cell_id: make_cell(cell_id, overlay(dict(before.get(cell_id, {})), stated, job.facts))
        for cell_id, stated in recording.cells.items()
    }
    unrated = [cell for cell in cells.values() if not cell.nominal_capacity_ah and not cell.nominal_energy_kwh]
    if recording.is_health_table and unrated:
        recording.notes.add("its values are states of health, so cells without a nominal capacity are given 1 Ah")
        cells |= {cell.cell_id: cell.with_stand_in_nominal() for cell in unrated}
    for cell in cells.values():
        check_scale(recording, cell)
    return cells


def reading_batches(
    recording: Recording, cells: Mapping[str, Cell], placement: Placement
) -> Iterator[dict[str, Records]]:
    """The readings on their cells' clocks, by cell, in batches of bounded size. Energies stay in kWh.

    Those of a pack log are the pack's, and come under its first cell.
    """
    batch: dict[str, Records] = {}
    size = 0
    is_first = recording.first_cells() == np.arange(len(cells))
    for cell, offset_s, has_own in zip(cells.values(), placement.offsets_s, is_first, strict=True):
        if cell.cell_id not in recording.readings or np.isnan(offset_s) or not has_own:
            continue
        readings = recording.readings_of(cell.cell_id) if recording.in_kwh else absolute_readings(recording, cell)
        readings["time_s"] += offset_s
        for start in range(0, len(readings), _READINGS_AT_ONCE):
            batch[cell.cell_id] = readings[start : start + _READINGS_AT_ONCE]
            if (size := size + len(batch[cell.cell_id])) >= _READINGS_AT_ONCE:
                yield batch
                batch, size = {}, 0
    if batch:
        yield batch


def placed_samples(
    recording: Recording, placement: Placement, longest_gap_s: float | None
) -> Iterator[tuple[Ints, Samples]]:
    """The usable samples on their cells' clocks, a chunk at a time, each with the position of every sample's cell."""
    spacing = Spacing(recording, longest_gap_s)
    for cell_indexes, samples in recording.chunks():
        spacing.watch(cell_indexes, samples)
        moved = samples.replaced(time_s=samples.time_s + placement.offsets_s[cell_indexes])
        usable = moved.usable()
        yield (cell_indexes, moved) if usable.all() else (cell_indexes[usable], moved[usable])
    spacing.report()


def log_ids_of(recording: Recording) -> list[str]:
    """For each of the file's cells, the log that its samples belong to."""
    if recording.is_pack_log:
        return [pack_log_id(facts["pack_id"]) for facts in recording.cells.values()]
    return list(recording.cells)
