"""What the forecaster stores so that large fleets are quick gives the same answers as reading every cell."""

import time

import numpy as np
import pytest

from kneecast.planning import Warranty
from kneecast.planning.rough_claims import rough_chances
from kneecast.planning.summaries import Bands, Summaries, band_at
from kneecast.planning.warranties import warranty_risk
from kneecast_services.corrections.acknowledging import acknowledge
from kneecast_services.store import open_store
from kneecast_services.store.alerts.tickets import read_tickets
from kneecast_services.store.views.planning import ids_in_service, members_by_pack
from kneecast_services.store.views.work import jobs_of
from tests.support.streams import put_histories
from tests.web.depot import DAY_S, NOW_S, RACK, car, catch_up, packs_in, visiting


@pytest.fixture(scope="module")
def packs_of_one(sqlite_fleet, sqlite_depot):
    found = []
    for location in (sqlite_fleet, sqlite_depot):
        with open_store(location) as store:
            for members in members_by_pack(store.database, ids_in_service(store.database, None)):
                found += [[one._replace(pack_id=one.forecast.cell_id)] for one in members[:4]]
    return found


def test_a_stored_band_is_its_cells_trajectory_however_far_ahead(packs_of_one):
    ahead = [own for own in packs_of_one if own[0].forecast.eol.state == "ahead"]
    bands, random = Bands(Summaries.of_members(ahead)), np.random.default_rng(0)
    for most_days in (1, 30, 3000):
        times_s = np.array([own[0].forecast.as_of_s + random.uniform(0, most_days * DAY_S) for own in ahead])
        exact = [band_at(own[0].forecast.trajectory, times_s[[at]]) for at, own in enumerate(ahead)]
        assert bands.at(times_s) == pytest.approx(np.hstack(exact), rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("soh", [0.7, 0.8, 0.9])
def test_the_rough_chances_of_packs_of_one_are_the_exact_ones(packs_of_one, soh):
    packs = Summaries.of_members(packs_of_one)
    limits = [{"years": years} for years in (0.02, 0.1, 0.12, 2, 2.7, 8)] + [{"cycles": 200}, {"until_s": 3 * DAY_S}]
    for limit in [*limits, {"until_s": NOW_S + 20 * DAY_S, "years": 2.6}]:
        warranty = Warranty(soh, **limit)
        exact = np.array([warranty_risk(own, warranty).chance for own in packs_of_one], float)
        rough = rough_chances(packs, [warranty] * len(packs.kinds), lambda some: some)
        assert rough == pytest.approx(exact, abs=0.03, nan_ok=True), limit


def test_time_alone_moves_packs_between_the_lists_of_work(own_depot, monkeypatch):
    seen = []
    with visiting(own_depot) as pages:
        put_histories(pages.store, [car("sound", 1000, 500)])
        catch_up(pages.store)
        acknowledge(pages.store, RACK)
        everything, began_s = ids_in_service(pages.store.database, None), time.time()
        for days in (0, 30, 70, 100, 800):
            monkeypatch.setattr(time, "time", lambda days=days: began_s + days * DAY_S)
            listed = {view: packs_in(pages.get(f"/?show={view}"), "work") for view in ("week", "later", "acknowledged")}
            expected = {view: [] for view in listed}
            for pack_id, (first, *_) in jobs_of(pages.store.database, everything).items():
                view = "acknowledged" if first.acknowledged else "week" if first.is_pressing else "later"
                expected[view].append(pack_id)
            assert listed == expected
            tickets = read_tickets(pages.store.database, time.time() + DAY_S)
            assert {one.pack_id for one in tickets} == {*listed["week"], *listed["later"]}
            seen.append(listed)
    assert ("autumn" in seen[0]["later"], "sound" in seen[0]["week"], seen[0]["acknowledged"]) == (True, False, [RACK])
    assert {"autumn", "sound"} <= set(seen[-1]["week"])
