"""A pack log that is replayed gives what its import gives."""

from contextlib import closing

import numpy as np
import pandas as pd
import pytest

from kneecast_services.importer.jobs import Request, find_jobs
from kneecast_services.importer.loading import load
from kneecast_services.importer.replaying import Replay
from kneecast_services.store import open_store
from tests.support.pipeline import Pipeline
from tests.support.replaying import import_logs
from tests.support.streams import random_samples, stored_windows


@pytest.mark.parametrize("per_message", [1, 50])
@pytest.mark.parametrize("numbers", [[1, 2, 3], [0, 1, 2], [1, 2, 107]])
def test_a_replayed_pack_keeps_its_cells_numbers_and_its_probes(tmp_path, numbers, per_message):
    one = random_samples(0, 100)
    log = pd.DataFrame({"time_s": one.time_s, "current_a": one.current_a, "soc_percent": one.soc_percent})
    for place, number in enumerate(numbers):
        log[f"cell_{number}_voltage"] = np.where(
            np.arange(100) < 10 * place, np.nan, one.voltage_v + place / 100
        ).round(3)
        log[f"temperature_{place + 1}"] = (one.temperature_c + 5 * place).round(1)
    log.to_csv(path := tmp_path / "p.csv", index=False)
    with Pipeline(tmp_path) as pipeline, open_store(tmp_path / "imported.db", create=True) as imported:
        with closing(Replay(None)) as replay:
            assert [outcome.status for outcome in load(find_jobs(Request([path])), replay)] == ["imported"]
            replay.send(pipeline.feed, per_message, None, lambda done: None)
        pipeline.run(after_s=90_000)
        import_logs(imported, [path])
        assert len(imported.cell_ids()) == 3
        assert stored_windows(pipeline.store) == stored_windows(imported)
