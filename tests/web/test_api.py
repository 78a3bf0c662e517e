import asyncio
import csv
import io
import re
import time
from collections import Counter
from urllib.parse import quote

import httpx
import pytest

from kneecast.alerts import SEVERITY
from kneecast.messages import Cell, Forecast
from kneecast.planning import Warranty, forecast_packs, plan_replacements, warranty_risks
from kneecast_services.settings import Settings
from kneecast_services.store import open_store
from kneecast_services.web.app import create_app
from tests.web.fleet import AWKWARD_IDS, MARKUP, NOW_S, serving


def get(site, path, **choices):
    return site.get(f"/api/v1/{path}", params=choices).raise_for_status().json()


def ids(site, **choices):
    return [item["cell_id"] for item in get(site, "forecasts", **choices)["items"]]


def test_items_are_the_stored_forecasts_in_order_of_risk(sqlite_site, sqlite_fleet):
    with open_store(sqlite_fleet) as store:
        stored = list(store.forecasts.by_risk())
    items = get(sqlite_site, "forecasts")["items"]
    assert [(Forecast(**item), item["alert_state"], item["pack_id"], item["retired"]) for item in items] == stored


@pytest.mark.parametrize("sort", ["risk", "action", "soh", "soh_lower", "cell_id"])
def test_pages_join_up(site, sort):
    pages = [get(site, "forecasts", sort=sort, limit=7, offset=offset) for offset in range(0, 50, 7)]
    assert [item["cell_id"] for page in pages for item in page["items"]] == ids(site, sort=sort)
    assert {page["total"] for page in pages} == {32 + len(AWKWARD_IDS)}


def test_orders(site):
    assert ids(site, sort="cell_id") == sorted(ids(site))
    health = [item["soh"] or 9 for item in get(site, "forecasts", sort="soh")["items"] if not item["retired"]]
    assert health == sorted(health)


def test_filters_and_the_summary_agree_with_the_items(site):
    items, summary = get(site, "forecasts")["items"], get(site, "summary")
    states = Counter("retired" if item["retired"] else item["alert_state"] for item in items)
    assert states["end_near"] > 0
    for state, count in summary["states"].items():
        assert count == states[state] == len(ids(site, state=state))
    assert (summary["simulated"], summary["waiting"]) == (32, 1)
    assert summary["healthy_in_doubt"] == len(ids(site, state="healthy", status="doubtful")) >= len(AWKWARD_IDS)
    assert ids(site, status="doubtful") == [item["cell_id"] for item in items if item["status"] != "ok"]
    assert set(ids(site, cohort=MARKUP)) == set(ids(site, pack_id="@" + MARKUP)) == set(AWKWARD_IDS)


@pytest.mark.parametrize(
    ("text", "found"),
    [
        ("%", ["100%_"]),
        ("_", ["100%_"]),
        (" o'neil ", ['O\'Neil "7"']),
        ("電", ["電池 7"]),
        ("' OR 1=1 --", []),
        ("\\", []),
    ],
)
def test_a_search_is_plain_text(site, text, found):
    assert ids(site, q=text) == found


def test_any_id_can_be_looked_up(site):
    for cell_id in AWKWARD_IDS:
        encoded = quote(cell_id, safe="").replace(".", "%2E")
        assert (
            get(site, f"forecasts/{encoded}")["cell_id"] == get(site, f"cells/{encoded}")["cell"]["cell_id"] == cell_id
        )


def test_a_pack_is_as_bad_as_its_worst_cell_in_service(site):
    items, packs = get(site, "forecasts")["items"], get(site, "packs")
    assert packs["total"] == len({item["pack_id"] for item in items if not item["retired"]}) == len(packs["items"])
    for pack in packs["items"]:
        own = [item for item in items if item["pack_id"] == pack["pack_id"] and not item["retired"]]
        assert pack["worst"] == max(own, key=lambda item: SEVERITY.index(item["alert_state"]))
        assert (pack["cells"], pack["cells_at_risk"]) == (len(own), sum(one["alert_state"] != "healthy" for one in own))
    ranks = [SEVERITY.index(pack["alert_state"]) for pack in packs["items"]]
    assert ranks == sorted(ranks, reverse=True)
    assert [pack["cells"] for pack in get(site, "packs", q="sim-031")["items"]] == [4]


def test_packs_plans_and_warranties_are_those_that_the_library_makes_of_the_forecasts(site):
    items = get(site, "forecasts")["items"]
    forecasts = [Forecast(**item) for item in items]
    cells = [Cell(**get(site, f"cells/{quote(one.cell_id, safe='').replace('.', '%2E')}")["cell"]) for one in forecasts]
    made = {pack.pack_id: pack.model_dump() for pack in forecast_packs(forecasts, cells) if not pack.retired}
    assert {pack["pack_id"]: pack["forecast"] for pack in get(site, "packs")["items"]} == made
    assert get(site, "packs/sim-pack-07")["forecast"] == made["sim-pack-07"]
    plans = plan_replacements(forecasts, cells, as_of_s=NOW_S, period_days=5, by="cohort")
    assert get(site, "plan", as_of=NOW_S, period_days=5, by="cohort") == [plan.model_dump() for plan in plans]
    risks = sorted(warranty_risks(forecasts, cells, Warranty(0.85, years=0.07)), key=lambda risk: risk.pack_id)
    assert get(site, "warranty", soh=0.85, years=0.07, offset=1)["items"] == [risk.model_dump() for risk in risks[1:]]


def test_what_needs_action_comes_first_and_can_be_chosen_by_days(site):
    items = [item for item in get(site, "forecasts", sort="action", cohort="simulated")["items"] if not item["retired"]]
    dead = [item["eol"]["state"] == "passed" for item in items]
    assert dead == sorted(dead, reverse=True)
    assert any(dead)
    ends_s = [item["eol"]["time_s"] for item in items]
    assert ends_s == sorted(ends_s)
    soon_s = time.time() + 5 * 86_400
    soon = [item["cell_id"] for item in items if (item["knee"]["time_s"] or item["eol"]["time_s"]) <= soon_s]
    assert ids(site, sort="action", within_days=5) == soon
    assert 0 < len(soon) < len(items)


def test_labels_filter_as_plain_text(site):
    assert set(ids(site, label=f"{MARKUP}={MARKUP}")) == set(ids(site, label=MARKUP)) == set(AWKWARD_IDS)
    assert ids(site, label="simulated=true") == ids(site, cohort="simulated")
    assert ids(site, label='"%=') == ids(site, weak=True, cohort=MARKUP) == []


def test_a_silent_cell_whose_date_has_passed_is_overdue_and_stays_in_the_plan(sqlite_fleet, monkeypatch):
    async def visit(store):
        transport = httpx.ASGITransport(create_app(store, Settings.model_construct()))
        async with httpx.AsyncClient(transport=transport, base_url="http://localhost") as client:
            return (await client.get("/")).text, (await client.get("/api/v1/plan")).json()

    monkeypatch.setattr("time.time", lambda: NOW_S + 100 * 86_400)
    with open_store(sqlite_fleet) as store:
        page, [plan] = asyncio.run(visit(store))
    assert "days overdue" in page
    assert "No data for 10" in page
    assert 'class="badge healthy"' not in page
    assert plan["periods"][0]["lower"] == plan["overdue"] == plan["dated"] > 0


def test_a_cell_comes_with_its_past(site):
    cell_id = ids(site, state="end_near")[0]
    detail = get(site, f"cells/{cell_id}")
    moments_s = [past["as_of_s"] for past in detail["past_forecasts"]]
    assert len(moments_s) > 5
    assert moments_s == sorted(set(moments_s))
    assert detail["past_forecasts"][-1]["knee"]["time_s"] == detail["forecast"]["knee"]["time_s"]
    assert detail["alerts"][0]["state"] in ("end_near", "end_of_life")  # that of its pack
    assert (detail["behind"], get(site, "cells/newcomer")["behind"]) == (False, True)
    every = get(site, "alerts")["items"]
    newest = {alert["pack_id"]: alert["alert_id"] for alert in reversed(every)}
    assert {alert["alert_id"] for alert in every if not alert["superseded"]} == set(newest.values())
    assert len(newest) < len(every)
    assert detail["alerts"] == get(site, "alerts", q=cell_id)["items"]


def test_models_and_their_track_record(site):
    (model,) = get(site, "models")["items"]
    assert (model["active"], model["card"]["simulated"]) == (True, True)
    scores = get(site, "track-record", cohort="simulated")
    assert {score["event"] for score in scores} == {"knee", "eol"}
    last = scores[-1]
    assert 0 < last["median_error_s"] < last["guess_error_s"]
    assert 0 < last["packs"] < last["cells"]
    assert re.search(r"the median life misses by [\d.]+%, or [\d.]+ days", site.get("/models").text)


def test_csv_holds_every_matching_row_and_no_formula(site):
    def table(**choices):
        return list(
            csv.DictReader(io.StringIO(site.get("/api/v1/forecasts.csv", params=choices).content.decode("utf-8-sig")))
        )

    rows, items = table(), get(site, "forecasts")["items"]
    assert [row["cell_id"] for row in rows] == [item["cell_id"].replace("=1", "'=1") for item in items]
    assert float(rows[0]["days_to_knee"]) == items[0]["knee"]["time_s"] // 86_400 - time.time() // 86_400
    assert float(rows[0]["eol_upper_s"]) == items[0]["eol"]["upper_s"]
    assert (rows[0]["simulated"], rows[0]["model_version"]) == ("True", "1")
    assert {(row["pack_id"], row["model_version"]) for row in table(cohort=MARKUP)} == {("'@" + MARKUP, "")}


@pytest.mark.parametrize(
    ("path", "status", "cause"),
    [
        ("/api/v1/forecasts?limit=1001", 422, "limit"),
        (f"/api/v1/forecasts?offset={10**30}", 422, "offset"),
        ("/api/v1/forecasts?chort=a", 422, "chort"),
        ("/api/v1/forecasts?q=%00", 422, "q"),
        ("/api/v1/cells/a%00", 422, "cell_id"),
        ("/api/v1/forecasts/nobody", 404, "nobody"),
        ("/cell?id=nobody", 404, "nobody"),
        ("/cell/nobody/at/all", 307, ""),
        ("/no/such/page", 404, '"../../static/style.css"'),
        ("/?cohort=simulatd", 404, "did you mean simulated?"),
        ("/api/v1/packs/nobody", 404, "nobody"),
        ("/api/v1/plan?as_of=soon", 422, "neither a date"),
        ("/api/v1/plan?periods=100000", 422, "periods"),
        ("/api/v1/warranty?soh=0.8", 422, "needs a limit"),
        ("/api/v1/compare?by=colour", 422, "colour"),
        ("/cell", 422, "id"),
        (f"/models?version={10**30}", 404, "no model version"),
        ("/models?cohort=nobody", 404, "nobody"),
    ],
)
def test_bad_requests_are_explained(site, path, status, cause):
    answer = site.get(path)
    assert answer.status_code == status
    assert cause in answer.text


def test_every_page_renders(site):
    for path in (
        "/?utm_source=mail",
        "/packs",
        "/plan?by=simulated",
        "/warranty?until=2031-01-01",
        "/compare?by=cohort",
        "/alerts?open=true",
        "/sites?by=cohort",
        "/site?id=simulated&by=cohort&contract_kwh=1",
        "/?show=retired",
        "/models",
        "/docs",
    ):
        assert site.get(path).status_code == 200
    for cell_id in [*ids(site), "newcomer"]:
        assert site.get("/cell", params={"id": cell_id}).status_code == 200
    for pack_id in {item["pack_id"] for item in get(site, "forecasts")["items"]}:
        assert site.get("/pack", params={"id": pack_id}).status_code == 200


def test_the_api_only_reads_and_describes_itself(sqlite_site):
    paths = sqlite_site.get("/openapi.json").json()["paths"]
    assert "/api/v1/forecasts" in paths
    assert {method for methods in paths.values() for method in methods} == {"get"}
    assert sqlite_site.delete("/api/v1/forecasts/sim-000").status_code == 405


def test_an_empty_store_says_what_to_do(tmp_path):
    with serving(tmp_path / "empty.db", tmp_path) as site:
        assert get(site, "forecasts")["items"] == []
        for path, advice in [
            ("/", "kneecast import"),
            ("/models", "kneecast train"),
            ("/packs", "kneecast forecast"),
            ("/sites", "kneecast forecast"),
            ("/warranty", "kneecast forecast"),
            ("/plan", "kneecast forecast"),
            ("/compare", "kneecast forecast"),
        ]:
            assert advice in site.get(path).text
