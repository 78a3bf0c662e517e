"""The samples of a pack log become pack messages again."""

import numpy as np
import pytest

from kneecast.telemetry import Samples, make_windows
from kneecast.telemetry.packs import with_pack_voltages
from kneecast_services.importer.pack_rows import PackLayout
from tests.support.pipeline import Pipeline
from tests.support.streams import random_samples, stored_windows


@pytest.mark.parametrize("per_message", [1, 50])
@pytest.mark.parametrize("cell_ids", [["p-00", "p-01", "p-02"], ["p-001", "p-002", "p-007"]])
def test_a_replayed_pack_keeps_its_cells_numbers_and_own_temperatures(tmp_path, cell_ids, per_message):
    one = random_samples(0, 100)
    cells = [
        Samples.of(one.time_s, one.current_a, one.voltage_v + cell / 100, one.temperature_c + cell, one.soc_percent)
        for cell in range(3)
    ]
    cells[1] = cells[1][10:]
    layout = PackLayout.of("p", cell_ids)
    places = np.repeat([layout.places[cell_id] for cell_id in cell_ids], list(map(len, cells)))
    with Pipeline(tmp_path) as pipeline:
        layout.send(pipeline.feed, places, Samples.joined(cells), per_message)
        pipeline.run(after_s=90_000)
        expected = dict(zip(cell_ids, map(make_windows, with_pack_voltages(cells)), strict=True))
        assert stored_windows(pipeline.store) == expected
