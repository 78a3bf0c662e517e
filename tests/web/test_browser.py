"""The pages in headless Chromium."""

import re
from contextlib import closing
from itertools import product

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from kneecast.history import make_readings
from kneecast.messages import Pack
from kneecast_services.feed import Feed
from kneecast_services.forecaster import Forecaster
from kneecast_services.settings import Settings
from kneecast_services.store import open_store
from tests.health.packs import NOMINAL_AH, route
from tests.support import require_program
from tests.support.deployment import Deployment
from tests.support.replaying import import_logs
from tests.web.depot import LEAKING, RACK
from tests.web.fleet import AWKWARD_IDS, MARKUP, serving

PAGES = [
    "/",
    "/pack?id=sim-pack-07",
    "/plan?by=cohort",
    "/warranty?years=1",
    "/alerts",
    "/models",
    "/docs",
    "/cell?id=sim-025",
]
DEPOT_PAGES = ["/", f"/pack?id={RACK}", "/pack?id=soon", "/sites", "/site?id=cellar", "/compare", "/plan?periods=x"]
QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


@pytest.fixture(scope="module")
def browser():
    program = require_program("chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=QUIET)


@pytest.fixture
def page(browser, sqlite_site):
    """The fleet page. Nothing may be fetched from elsewhere, and the browser may complain of nothing."""
    origin, complaints, requests = str(sqlite_site.base_url), [], []
    with browser.new_context(base_url=origin, viewport={"width": 1280, "height": 900}) as context:
        page = context.new_page()
        page.on("console", lambda message: complaints.append(message.text))
        page.on("request", lambda request: requests.append(request.url))
        assert "default-src 'none'" in page.goto("/").headers["content-security-policy"]
        yield page
    assert complaints == []
    assert all(url.startswith(origin) for url in requests)


@pytest.fixture
def depot_page(browser, own_depot, tmp_path):
    """The front page of a depot, on a phone, with scripts turned off."""
    options = {"viewport": {"width": 390, "height": 800}, "java_script_enabled": False}
    with serving(own_depot, tmp_path) as site, browser.new_context(base_url=str(site.base_url), **options) as context:
        page = context.new_page()
        page.goto("/")
        yield page


def test_from_the_weeks_work_to_a_cell_at_risk_and_its_model(page):
    expect(page.locator(".title")).to_contain_text("imulated data")
    page.locator("#work li").filter(has_text="Near its end").get_by_role("link").first.click()
    assert page.locator("#health circle.reading").count() > 20
    for mark in ("polyline.forecast", "polygon.forecast", "circle.event.knee", "circle.event.eol"):
        expect(page.locator(f"#health {mark}")).to_be_visible()
    knee, eol = (page.locator(f"#health circle.{name}").bounding_box() for name in ("knee", "eol"))
    assert knee["x"] < eol["x"]
    assert knee["y"] < eol["y"]
    page.get_by_role("link", name="How its forecast has moved").click()
    expect(page.locator("#drift polyline.knee")).to_be_visible()
    expect(page.locator("#drivers")).to_be_visible()
    page.get_by_role("link", name="version 1").click()
    expect(page.locator("#features")).to_contain_text("time between")
    expect(page.locator("#track-record")).to_contain_text("last third")


def test_search_page_and_download(page):
    page.get_by_role("searchbox").fill("SIM-PACK")
    page.get_by_role("button", name="Search").click()
    listed = page.locator("#packs tbody td:first-child a").all_inner_texts()
    page.goto(page.url + "&limit=2")
    page.get_by_role("link", name="Next").click()
    expect(page.locator("#packs tbody td:first-child a")).to_have_text(listed[2:4])
    page.get_by_role("searchbox").fill("sim-03")  # chosen, but not submitted
    with page.expect_download() as download:
        page.get_by_role("button", name="CSV").click()
    assert [row.split(",")[0] for row in download.value.path().read_text().splitlines()[1:]] == ["sim-pack-07"]


def test_a_leak_is_acknowledged_by_keyboard_and_is_found_among_400_cells(depot_page):
    page = depot_page
    first = page.locator("#work li").first
    expect(first).to_contain_text("Self-discharge in module 17, cell 263. Inspect it soon")
    while not (page.locator(":focus").count() and page.locator(":focus").get_attribute("name") == "note"):
        page.keyboard.press("Tab")
    page.keyboard.type("Booked for <b>Tuesday")
    page.keyboard.press("Enter")
    expect(page.locator("#work .note")).to_contain_text("Booked for <b>Tuesday")
    expect(first).not_to_contain_text("Self-discharge")

    page.locator("#work").get_by_role("link", name=RACK).click()
    expect(page.locator("#self_discharge polyline.weak")).to_be_visible()
    expect(page.locator(".module")).to_have_count(25)
    darkest = page.locator(".module a.shade-3, .module a.shade-2")
    expect(darkest).to_have_count(1)
    assert darkest.get_attribute("title").startswith(LEAKING)
    boxes = [one.bounding_box() for one in page.locator(".module").nth(16).locator("a").all()]
    assert all(0 <= box["x"] <= 390 - box["width"] for box in boxes)
    assert len({(box["x"], box["y"]) for box in boxes}) == 16
    page.get_by_role("button", name="Take back").click()
    expect(page.get_by_role("button", name="Acknowledge")).to_be_visible()
    page.locator(".marked-cells").get_by_role("link", name="Module 17, cell 263").click()
    expect(page.locator("h1")).to_have_text(LEAKING)


def test_a_plan_by_site_prints_on_one_page(depot_page):
    depot_page.goto("/plan?by=site")
    expect(depot_page.locator(".periods tbody tr")).to_have_count(5)
    assert len(re.findall(rb"/Type\s*/Page\b", depot_page.pdf(format="Letter"))) == 1


def test_the_plan_follows_its_form_and_prints_on_one_page(page):
    page.get_by_role("link", name="Plan", exact=True).click()
    expect(page.locator("polygon.bar")).to_have_count(8)
    assert len(re.findall(rb"/Type\s*/Page\b", page.pdf(format="Letter"))) == 1
    page.get_by_label("Days in a period").fill("7")
    page.get_by_label("Periods", exact=True).fill("3")
    page.get_by_role("button", name="Show").click()
    expect(page.locator("polygon.bar")).to_have_count(3)


def test_a_warranty_is_asked_for_with_some_limits_left_blank(page):
    page.get_by_role("link", name="Warranty").click()
    page.get_by_label("Age in years").fill("0.08")
    page.get_by_role("button", name="Show").click()
    expect(page.get_by_role("row", name="sim-pack-07")).to_contain_text("%")


def test_a_cell_that_cannot_be_judged_is_not_called_healthy(page):
    page.get_by_role("link", name="Have no date").click()
    assert set(page.locator("tbody .badge").all_inner_texts()) == {"No alert"}


def test_ids_and_labels_stay_text(page):
    for cell_id in AWKWARD_IDS:
        page.goto(f"/pack?id=@{MARKUP}")
        page.get_by_text("as a table").click()
        page.get_by_role("table").get_by_role("link", name=cell_id, exact=True).click()
        expect(page.locator("h1")).to_have_text(cell_id)
        expect(page.locator("dd").last).to_have_text(MARKUP)
        expect(page.locator("script, main img")).to_have_count(0)
    for path in (
        "/",
        "/packs",
        f"/pack?id=@{MARKUP}",
        "/plan?by=cohort",
        f"/compare?by={MARKUP}",
        "/sites",
        f"/site?id={MARKUP}",
        "/warranty?years=1",
        "/models",
        f'/?q=">{MARKUP}',
    ):
        page.goto(path)
        expect(page.locator("script, main img")).to_have_count(0)


@pytest.mark.parametrize(("scheme", "width"), [("light", 1280), ("dark", 390)])
def test_every_page_fits_its_window_and_an_accessibility_checker_finds_nothing(
    browser, sqlite_site, sqlite_depot, tmp_path, scheme, width
):
    axe = pytest.importorskip("axe_playwright_python.sync_playwright").Axe()
    options = {"color_scheme": scheme, "viewport": {"width": width, "height": 900}, "bypass_csp": True}
    with serving(sqlite_depot, tmp_path) as depot, browser.new_context(**options) as context:
        page, found = context.new_page(), []
        for site, paths in ((sqlite_site, [*PAGES, f"/cell?id={MARKUP}"]), (depot, DEPOT_PAGES)):
            for path in paths:
                page.goto(f"{site.base_url}{path}")
                violations = axe.run(page).response["violations"]
                found += [(path, one["id"], one["nodes"][0]["html"][:100], one["help"]) for one in violations]
                page.evaluate("document.querySelectorAll('details').forEach(one => one.open = true)")
                assert page.evaluate("document.documentElement.scrollWidth") == width, path
    assert found == []


@pytest.mark.long
def test_real_cars_and_vehicles_are_shown_at_both_widths(browser, shared_data, tmp_path):
    (ratings := tmp_path / "ratings.csv").write_text("pack_id,nominal_capacity_ah\ncar2,120\n")
    vehicles = [shared_data / "fleets/scut-ev" / name for name in ("cells.csv", "telemetry.parquet")]
    with open_store(location := tmp_path / "real.db", create=True) as store:
        import_logs(store, [ratings, shared_data / "cars/car2.parquet", *vehicles])
        Forecaster(Settings(), store).catch_up(len(store.cell_ids()))
    with serving(location, tmp_path) as site, browser.new_context(base_url=str(site.base_url)) as context:
        page = context.new_page()
        for width, (path, part, text) in product(
            (1280, 390),
            [
                ("/", "#work", "Self-discharge in cell 82"),
                ("/", "#packs", "vehicle-10"),
                ("/pack?id=car2", ".marked-cells", "Cell 82"),
                ("/pack?id=vehicle-09", "main", "Nameplate in doubt"),
                ("/warranty?years=8", "tr:has-text('vehicle-09')", "Not known"),
                ("/compare?by=chemistry", "#habits", "LFP"),
            ],
        ):
            page.set_viewport_size({"width": width, "height": 900})
            page.goto(path)
            expect(page.locator(part)).to_contain_text(text)
            assert page.evaluate("document.documentElement.scrollWidth") == width, path


def test_the_pages_follow_a_live_feed_into_postgresql(browser, kafka, redis_url, postgres_url, tmp_path):
    time_s, current_a = route(6)
    soc = 0.97 + np.cumsum(current_a) * (time_s[1] - time_s[0]) / 3600 / (0.9 * NOMINAL_AH)
    voltages_v = (3.45 + 0.7 * soc + 0.001 * current_a)[:, None] + [0, 0.002]
    with (
        Deployment(tmp_path, kafka.address, postgres_url, redis_url) as live,
        serving(postgres_url, tmp_path) as site,
        closing(live.bus.producer()) as producer,
        browser.new_context(base_url=str(site.base_url)) as context,
    ):
        page, feed = context.new_page(), Feed(producer, live.settings)

        def expect_in_row(text):
            producer.flush()
            live.wait_ingested()
            live.wait_published()
            for width in (1280, 390):
                page.set_viewport_size({"width": width, "height": 900})
                page.goto("/")
                expect(page.get_by_role("row").filter(has_text="van")).to_contain_text(text)

        for service in ("ingestor", "forecaster"):
            live.start(service)
        feed.pack_record(Pack(pack_id="van", nominal_capacity_ah=NOMINAL_AH))
        feed.pack("van", time_s.astype(float), current_a, voltages_v, soc_percent=100 * soc)
        expect_in_row(re.compile(r"(89|90)\.\d%"))
        feed.readings("van-01", make_readings(time_s[[0, -1]], [0.9 * NOMINAL_AH, 0.79 * NOMINAL_AH]))
        expect_in_row("End of life")
