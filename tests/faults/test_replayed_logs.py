"""Pack logs store the same windows whether they are streamed through real servers or imported."""

import numpy as np
import pandas as pd
import pytest

from kneecast.telemetry.trace import read_trace
from kneecast_services.store import open_store
from tests.support.deployment import Deployment
from tests.support.replaying import import_logs, replay_logs
from tests.support.streams import stored_windows


@pytest.mark.long
def test_vehicles_and_a_bus_store_the_same_by_stream_and_by_import(
    shared_data, tmp_path, kafka, redis_url, postgres_url
):
    paths = [tmp_path / "vehicles.parquet", tmp_path / "buses-01.parquet"]
    first_days = [("time_s", "<", 3 * 86_400)]
    pd.read_parquet(shared_data / "fleets/scut-ev/telemetry.parquet", filters=first_days).to_parquet(paths[0])
    pd.read_parquet(shared_data / "field/buses/packs/buses-01.parquet")[:9000].to_parquet(paths[1])
    with open_store(tmp_path / "imported.db", create=True) as store:
        import_logs(store, paths)
        imported = stored_windows(store)
    with Deployment(tmp_path, kafka.address, postgres_url, redis_url) as deployment:
        replay_logs(deployment, paths)
        streamed, sent = stored_windows(deployment.store), deployment.messages(deployment.topics.telemetry)
    assert all("pack_id" in message for message in sent)
    assert len(imported) == 14
    assert [cell_id for cell_id in {*imported, *streamed} if imported.get(cell_id) != streamed.get(cell_id)] == []
    trace = read_trace(streamed["buses-01-03"])
    assert len(trace) > 9000
    assert not np.isnan([trace.soc_percent, *trace.deviation_v.T]).any()
