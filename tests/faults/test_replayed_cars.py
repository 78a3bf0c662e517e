"""Real cars' logs give the same windows and forecasts, whether they are streamed through real servers or imported."""

import pytest

from kneecast_services.forecaster import Forecaster
from kneecast_services.settings import Settings
from kneecast_services.store import open_store
from kneecast_services.store.forecasting.packs import read_packs
from tests.support.deployment import Deployment
from tests.support.replaying import import_logs, replay_logs
from tests.support.streams import stored_windows

RATINGS_AH = {"car1": 120, "car2": 120, "car4": 135, "scut01": 150, "scut08": 645, "scut10": 505}


@pytest.mark.long
def test_real_cars_are_the_same_by_stream_and_by_import(shared_data, tmp_path, kafka, redis_url, postgres_url):
    ratings = tmp_path / "ratings.csv"
    ratings.write_text("pack_id,nominal_capacity_ah\n" + "".join(f"{car},{ah}\n" for car, ah in RATINGS_AH.items()))
    paths = [ratings, *(shared_data / f"cars/{car}.parquet" for car in RATINGS_AH)]
    with open_store(tmp_path / "imported.db", create=True) as store:
        import_logs(store, paths)
        Forecaster(Settings(), store).catch_up(len(store.cell_ids()))
        imported = _held(store)
    with Deployment(tmp_path, kafka.address, postgres_url, redis_url) as deployment:
        replay_logs(deployment, paths)
        deployment.start("forecaster")
        deployment.wait_published()
        streamed, published = _held(deployment.store), deployment.messages(deployment.topics.forecasts)

    for ours, theirs in zip(streamed, imported, strict=True):
        assert [key for key in {*ours, *theirs} if ours.get(key) != theirs.get(key)] == []
    windows, cells, packs = streamed
    assert len(windows) == 96 + 88 + 87 + 3
    assert {message["cell_id"] for message in published} == set(cells) == set(windows)
    assert set(packs) == set(RATINGS_AH)
    assert "car2-82" in [finding["cell_id"] for finding in packs["car2"]["findings"]]


def _held(store):
    cells = {each.forecast.cell_id: each.forecast.model_dump() for each in store.forecasts.by_risk()}
    with store.database.reading() as connection:
        packs = {car: pack.model_dump() for car, pack in read_packs(connection, list(RATINGS_AH)).items()}
    return stored_windows(store), cells, packs
