"""The pages in headless Chromium."""

import re
from contextlib import closing

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from kneecast.history import make_readings
from kneecast.messages import Pack
from kneecast_services.feed import Feed
from tests.health.packs import NOMINAL_AH, route
from tests.support import require_program
from tests.support.deployment import Deployment
from tests.web.fleet import AWKWARD_IDS, MARKUP, serving

PAGES = [
    "/",
    "/packs",
    "/pack?id=sim-pack-07",
    "/plan",
    "/warranty?years=1",
    "/compare",
    "/alerts",
    "/models",
    "/docs",
    "/cell?id=sim-025",
]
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


def test_from_the_fleet_to_a_cell_at_risk_and_its_model(page):
    expect(page.locator(".notice")).to_contain_text("Simulated data")
    page.locator("a.tile.end_near").click()
    assert set(page.locator("tbody .badge").all_inner_texts()) - {"Overdue"} == {"Near its end"}
    page.locator("tbody a").first.click()
    expect(page.locator(".notice").first).to_contain_text("Simulated data")
    assert page.locator("#health circle.reading").count() > 20
    for mark in ("polyline.forecast", "polygon.forecast", "polygon.knee", "polygon.eol"):
        expect(page.locator(f"#health {mark}")).to_be_visible()
    knee, eol = (page.locator(f"#health polygon.{name}").bounding_box() for name in ("knee", "eol"))
    assert knee["x"] < eol["x"]
    expect(page.locator("#drift polyline.knee")).to_be_visible()
    expect(page.locator("#why li").first).to_be_visible()
    page.get_by_role("link", name="version 1").click()
    expect(page.locator("#features")).to_contain_text("time between")
    expect(page.locator("#track-record")).to_contain_text("last third")


def test_search_page_and_download(page):
    page.get_by_role("searchbox").fill("SIM-01")
    page.get_by_label("Order").select_option("cell_id")
    page.get_by_role("button", name="Search").click()
    expect(page.locator("tbody tr")).to_have_count(10)
    page.goto(page.url + "&limit=4")
    page.get_by_role("link", name="Next").click()
    expect(page.locator(".pager")).to_contain_text("5–8 of 10")
    expect(page.locator("tbody a").first).to_have_text("sim-014")
    page.get_by_role("searchbox").fill("sim-03")  # chosen, but not submitted
    with page.expect_download() as download:
        page.get_by_role("button", name="Download CSV").click()
    assert len(download.value.path().read_text().splitlines()) == 1 + 2


def test_a_pack_leads_to_its_cells(page):
    page.get_by_role("link", name="Packs").click()
    page.get_by_role("link", name="sim-pack-07").click()
    expect(page.locator("h1")).to_have_text("Pack sim-pack-07")
    expect(page.locator("tbody tr")).to_have_count(4)
    expect(page.locator("#side-by-side circle")).to_have_count(4)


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
    page.goto("/?status=no_model")
    assert set(page.locator("tbody .badge").all_inner_texts()) == {"No alert"}
    expect(page.locator(".tile.healthy")).to_contain_text("in doubt")


def test_ids_and_labels_stay_text(page):
    for cell_id in AWKWARD_IDS:
        page.goto("/")
        page.get_by_role("link", name=cell_id, exact=True).click()
        expect(page.locator("h1")).to_have_text(cell_id)
        expect(page.locator("dd").last).to_have_text(MARKUP)
        expect(page.locator("script, main img")).to_have_count(0)
    for path in (
        "/",
        "/packs",
        f"/pack?id=@{MARKUP}",
        "/plan?by=cohort",
        "/compare",
        "/warranty?years=1",
        "/models",
        f'/?q=">{MARKUP}',
    ):
        page.goto(path)
        expect(page.locator("script, main img")).to_have_count(0)


@pytest.mark.parametrize(("scheme", "width"), [("light", 1280), ("dark", 390)])
def test_an_accessibility_checker_finds_nothing(browser, sqlite_site, scheme, width):
    axe = pytest.importorskip("axe_playwright_python.sync_playwright").Axe()
    options = {"color_scheme": scheme, "viewport": {"width": width, "height": 900}, "bypass_csp": True}
    with browser.new_context(base_url=str(sqlite_site.base_url), **options) as context:
        page, found = context.new_page(), []
        for path in PAGES:
            page.goto(path)
            violations = axe.run(page).response["violations"]
            found += [(path, one["id"], one["nodes"][0]["html"][:100], one["help"]) for one in violations]
    assert found == []


def test_no_page_is_wider_than_a_phone(page):
    page.set_viewport_size({"width": 390, "height": 800})
    for path in (*PAGES, f"/cell?id={MARKUP}"):
        page.goto(path)
        assert page.evaluate("document.documentElement.scrollWidth") == 390, path
    for path in ("/", "/packs", "/pack?id=sim-pack-07"):
        page.goto(path)
        for column in ("thead th >> nth=0", "thead th.eol"):
            box = page.locator(column).bounding_box()
            assert 0 <= box["x"] < box["x"] + box["width"] <= 390, path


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
                expect(page.get_by_role("row").filter(has_text="van-01")).to_contain_text(text)

        for service in ("ingestor", "forecaster"):
            live.start(service)
        feed.pack_record(Pack(pack_id="van", nominal_capacity_ah=NOMINAL_AH))
        feed.pack("van", time_s.astype(float), current_a, voltages_v, soc_percent=100 * soc)
        expect_in_row(re.compile(r"(89|90)\.\d%"))
        feed.readings("van-01", make_readings(time_s[[0, -1]], [0.9 * NOMINAL_AH, 0.79 * NOMINAL_AH]))
        expect_in_row("End of life")
