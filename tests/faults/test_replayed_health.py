"""Whole pack logs give the same health on the forecasts topic as `import` gives."""

import pytest

from kneecast_services.forecaster import Forecaster
from kneecast_services.settings import Settings
from kneecast_services.store import open_store
from tests.support.deployment import Deployment
from tests.support.replaying import import_logs, replay_logs

FIELDS = {"as_of_s", "soh", "soh_lower", "soh_upper", "health_sources", "resistance_ohm", "voltage_gap_v", "weak"}


@pytest.mark.long
def test_real_vehicles_and_two_buses_have_the_same_health_by_stream_and_by_import(
    shared_data, tmp_path, kafka, redis_url, postgres_url
):
    (tmp_path / "buses.csv").write_text("pack_id,nominal_capacity_ah\nbuses-06,60\nbuses-15,60\n")
    paths = [shared_data / "fleets/scut-ev" / name for name in ("cells.csv", "telemetry.parquet")]
    paths += [tmp_path / "buses.csv", *(shared_data / f"field/buses/packs/buses-{n}.parquet" for n in ("06", "15"))]
    with open_store(tmp_path / "imported.db", create=True) as store:
        import_logs(store, paths)
        Forecaster(Settings(), store).catch_up(len(store.cell_ids()))
        imported = {one.forecast.cell_id: one.forecast.model_dump(include=FIELDS) for one in store.forecasts.by_risk()}
    with Deployment(tmp_path, kafka.address, postgres_url, redis_url) as deployment:
        replay_logs(deployment, paths)
        deployment.start("forecaster")
        deployment.wait_published()
        messages = deployment.messages(deployment.topics.forecasts)
    assert {message["cell_id"]: {name: message[name] for name in FIELDS} for message in messages} == imported
    assert len(imported) == 18
    assert all(health["soh"] for health in imported.values())
    assert [cell_id for cell_id, health in sorted(imported.items()) if health["weak"]] == ["buses-06-04", "buses-15-01"]
