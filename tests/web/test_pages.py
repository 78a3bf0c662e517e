"""What the pages say to an operator, and that they agree with each other, the CSV and the API."""

import csv
import io
import re
import time
from dataclasses import replace
from datetime import UTC, date, datetime

import numpy as np
import pytest

from kneecast.display import words
from kneecast.history import SOURCES, make_readings
from kneecast.messages import Event
from kneecast.model import train
from kneecast_services.corrections import facts
from kneecast_services.web.pages import plans
from tests.support.series_packs import DAY_S, series_pack
from tests.support.streams import put_histories
from tests.web.depot import LEAKING, NOW_S, RACK, car, catch_up, packs_in, text_of, tiles, visiting

BMS = SOURCES.index("bms")
EVERY_PAGE = ["/", "/packs", "/sites", "/plan", "/warranty?years=3", "/compare", "/alerts", "/models"]


def rows_of(pages, path, key):
    return {row[key]: row for row in csv.DictReader(io.StringIO(pages.get(path).content.decode("utf-8-sig")))}


def forecast_of(pages, pack_id):
    return pages.get(f"/api/v1/packs/{pack_id}").json()["forecast"]


def test_the_front_page_gives_the_cause_the_action_and_the_date_with_this_weeks_first(pages):
    page = pages.get("/")
    assert packs_in(page, "work") == [RACK, "dead", "silent", "soon", "autumn"]
    assert packs_in(pages.get("/?show=later"), "work") == ["autumn"]
    work, week = text_of(page, "work"), words.day(time.time() + 7 * DAY_S)
    assert re.search(rf"Self-discharge in module 17, cell 263\. Inspect it soon.*? By {week} in 7 days", work)
    assert re.search(r"End of life\. Replace it\..*? Due now", work)
    assert f"By {words.day(forecast_of(pages, 'autumn')['eol']['lower_s'])}" in work


def test_what_is_due_is_counted_from_today(pages):
    """`silent` had 45 days to go at its last data, which is 70 days old."""
    assert packs_in(pages.get("/?within_days=10"), "packs") == ["dead", "silent", "soon"]
    assert packs_in(pages.get("/packs"), "packs")[3:5] == ["autumn", "young"]


def test_the_page_and_both_downloads_count_the_same_days_as_a_calendar(pages):
    page, packs = text_of(pages.get("/"), "packs"), rows_of(pages, "/packs.csv", "pack_id")
    cells = rows_of(pages, "/api/v1/forecasts.csv", "cell_id")
    for pack_id, wording in (("silent", "{} days overdue"), ("autumn", "in {} days")):
        days = (date.fromisoformat(packs[pack_id]["eol"]) - datetime.now(UTC).date()).days
        assert days == float(packs[pack_id]["days_to_eol"]) == float(cells[pack_id]["days_to_eol"])
        assert wording.format(abs(days)) in page


@pytest.mark.parametrize(
    ("hour", "ahead_h", "text"), [(23, 2, "in 1 day"), (1, 22, "today"), (1, 20 * 24 + 22, "in 20 days")]
)
def test_days_are_those_between_two_dates(monkeypatch, hour, ahead_h, text):
    now_s = 20_000 * DAY_S + hour * 3600
    monkeypatch.setattr("time.time", lambda: now_s)
    assert words.timing(Event(state="ahead", time_s=now_s + ahead_h * 3600), now_s - DAY_S) == text


def test_a_label_that_was_typed_but_not_searched_is_downloaded(pages):
    assert list(rows_of(pages, "/packs.csv?q=CELLAR", "pack_id")) == packs_in(pages.get("/?q=CELLAR"), "packs")
    assert list(rows_of(pages, "/packs.csv?q=CELLAR", "pack_id")) == ["autumn", "young"]


@pytest.mark.parametrize("filters", ["", "label=site%3Droof", "q=u&cohort=cars", "within_days=200"])
def test_each_count_is_that_of_the_rows_that_it_leads_to_and_keeps_the_filters(pages, filters):
    counts = tiles(pages.get(f"/?{filters}"))
    assert len(counts) == 6
    assert (counts["In service"][0] == "7") == (not filters)
    for figure, link in counts.values():
        page = pages.get(link)
        assert filters in link
        assert int(figure) == len(packs_in(page, "work") + packs_in(page, "packs"))


def test_no_dates_are_not_called_none_due(pages):
    assert tiles(pages.get("/?cohort=racks"))["To replace in a year"][0] == "Not known"
    assert re.search(r'id="to-buy">.*?<strong>Not known', pages.get("/plan?cohort=racks").text)


def test_alerts_can_be_narrowed_to_open_ones_with_findings_and_have_one_date(own_depot):
    with visiting(own_depot) as pages:
        facts.set_facts(pages.store, "dead", {"retired_at_s": NOW_S})
        catch_up(pages.store)
        every, only_open = (text_of(pages.get(path)) for path in ("/alerts", "/alerts?open=true"))
        assert ("dead" in every, "dead" in only_open) == (True, False)
        assert "Self-discharge in module 17, cell 263 open" in only_open
        raised = words.day(pages.get("/api/v1/alerts", params={"q": RACK}).json()["items"][0]["raised_at"])
        assert f"{raised} Self-discharge" in text_of(pages.get("/cell", params={"id": LEAKING}), "alerts")
        assert raised in only_open


def test_after_an_import_or_a_new_model_every_page_says_at_its_top_that_it_is_behind(store_url):
    cars = [car("a", 700, 300, site="roof"), car("b", 700, 400, site="roof")]

    def behind(*paths):
        return [re.search(r'<main id="main">\s*<p class="notice" id="behind">', pages.get(one).text) for one in paths]

    with visiting(store_url) as pages:
        put_histories(pages.store, cars)
        assert all(behind(*EVERY_PAGE, "/cell?id=a"))
        assert tiles(pages.get("/")) == {}
        catch_up(pages.store)
        assert not any(behind(*EVERY_PAGE, "/cell?id=a", "/pack?id=a"))
        assert "No model" in text_of(pages.get("/cell?id=a"))
        pages.store.models.add("cars", train(cars), "for the test", activate=True)
        assert all(behind(*EVERY_PAGE, "/cell?id=a", "/pack?id=a"))
        for path in ("/", "/cell?id=a", "/pack?id=a"):
            assert "no model" not in text_of(pages.get(path)).lower()
        assert "plan by their intervals" not in text_of(pages.get("/models"))
        catch_up(pages.store)
        assert "plan by their intervals" in text_of(pages.get("/models"))


def test_a_cell_that_was_retired_after_its_date_is_not_said_to_have_been_retired_first(pages):
    assert forecast_of(pages, "sold")["eol"]["time_s"] < NOW_S - 10 * DAY_S
    for path in ("/cell?id=sold", "/pack?id=sold", "/?show=retired"):
        assert re.findall("retired first|overdue|as last forecast", text_of(pages.get(path)).lower()) == [
            "as last forecast"
        ]


def test_a_packs_page_names_its_weakest_cell_and_shows_each_findings_evidence(tmp_path):
    faults = {"capacity": {7: -0.1}, "resistance": {11: 0.9}, "per_module": 8}
    cells = series_pack(30, 16, **faults)
    tested = [replace(one, readings=make_readings([one.last_s], [90 if one is cells[6] else 99])) for one in cells]
    with visiting(tmp_path / "store.db") as pages:
        put_histories(pages.store, tested)
        catch_up(pages.store)
        page = pages.get("/pack?id=p")
        assert "weakest: cell 7" in text_of(page)
        assert "Module 1, cell 7 Weak cell. Lowest health." in text_of(page, "cells")
        assert "Module 2 9 10 11" in text_of(page, "cells")
        assert "Capacity against the median cell Cell 7 All other cells" in text_of(page, "low_capacity")
        assert "Resistance against the median cell Cell 11" in text_of(page, "high_resistance")
        assert re.findall(r'class="shade-3 marked"[^>]*title="(.*?):', page.text) == ["p-11"]
        assert re.findall(r'class="shade-3 marked"[^>]*title="(.*?):', pages.get("/pack?id=p&colour=health").text) == [
            "p-07"
        ]


def test_doubted_measurements_are_drawn_as_such(tmp_path):
    history = car("a", 700, 600)
    tests = history.readings.copy()
    tests["capacity_ah"][20] -= 12
    reported = make_readings(tests["time_s"][::4] + 60, np.full(len(tests[::4]), 100), BMS)
    with visiting(tmp_path / "store.db") as pages:
        put_histories(pages.store, [replace(history, readings=np.sort(np.append(tests, reported), order="time_s"))])
        catch_up(pages.store)
        page = pages.get("/pack?id=a").text
    drawn = [page.count(f'<circle class="reading {style}"') for style in ("checkup", "checkup doubted", "bms doubted")]
    assert drawn == [len(tests) - 1, 1, len(reported)]


def test_a_pack_is_set_against_the_warranty_in_its_labels_or_in_the_form(pages):
    for form, limit, verdict in (("", 90, "Exceeded"), ("&max_soc=100&years=5", 100, "Kept")):
        [exposure] = pages.get("/api/v1/exposure", params={"pack_id": RACK, "max_soc": limit}).json()["items"]
        hours = exposure["beyond"][0]["hours"]
        shown = re.search(
            rf"Above {limit}% SOC ([\d.]+) (\w+)", text_of(pages.get(f"/pack?id={RACK}{form}"), "warranty")
        )
        assert (float(shown[1]), shown[2]) == (pytest.approx(hours, abs=0.5), verdict)


def test_a_pack_shows_what_each_habit_would_gain(tmp_path):
    cells = series_pack(30, 2)
    start_s = cells[0].last_s - 900 * DAY_S
    tests = make_readings(np.linspace(start_s, cells[0].last_s, 7), np.linspace(100, 90, 7))
    cells = [replace(one, cell=one.cell.model_copy(update={"started_at_s": start_s}), readings=tests) for one in cells]
    with visiting(tmp_path / "store.db") as pages:
        put_histories(pages.store, cells)
        pages.store.models.add("default", train(cells), "for the test", activate=True)
        catch_up(pages.store)
        [costs] = pages.get("/api/v1/habits").json()["items"]
        days = costs["gains"]["high_soc"]["gain_s"] / DAY_S
        assert days > 3
        assert re.search(rf"Charge it only to 80% [^+]* \+{days:,.0f} ", text_of(pages.get("/pack?id=p"), "habits"))


def test_a_site_shows_its_energy_against_its_contract(pages):
    outlooks = pages.get("/api/v1/energy", params={"by": "site", "contract_kwh": 85}).json()
    [cellar] = [one for one in outlooks if one["group"] == "cellar"]
    assert cellar["energy"][0]["kwh"] == pytest.approx(50 * (0.82 + 0.94), abs=0.3)
    for path in ("/sites", "/site?id=cellar"):
        for figure in (
            f"{cellar['energy'][0]['kwh']:.1f} kWh",
            "85.0 kWh",
            words.day(cellar["below_contract"]["time_s"]),
        ):
            assert figure in text_of(pages.get(path))
    assert "Falls below the contract Already" in text_of(pages.get("/site?id=cellar&contract_kwh=100"))
    assert "Usable now Not known" in text_of(pages.get("/site?id=street"))


def test_wrong_terms_in_labels_are_named_and_not_used(own_depot):
    with visiting(own_depot) as pages:
        put_histories(pages.store, [car("odd", 900, 300, site="cellar", contract_kwh="900", warranty_years="eight")])
        catch_up(pages.store)
        assert "must give one contract_kwh above 0, and give 85, 900" in text_of(pages.get("/site?id=cellar"))
        for path in ("/warranty", "/pack?id=odd"):
            assert "Years cannot be “eight”" in text_of(pages.get(path))


def test_compare_tells_a_real_gap_from_a_random_split(pages):
    roof = pages.get("/api/v1/differences?by=site&cohort=cars").json()["life"][1]
    assert (roof["group"], roof["clear"]) == ("roof", True)
    assert roof["lower"] < -300 * DAY_S < roof["upper"]
    real, random = (text_of(pages.get(f"/compare?by={by}"), "life") for by in ("site", "paint"))
    assert re.search(r"roof \d+ packs 1\.\d\d years −0\.\d\d years −\S+ to −\S+ Clearly shorter", real)
    assert ("Clearly" in random, "Could be chance" in random, "days" in real) == (False, True, False)
    assert re.search(r"Mean state of charge.* yard \d\d%", text_of(pages.get("/compare?by=site"), "habits"))


def test_the_plan_gives_a_total_to_buy_and_lists_every_pack(own_depot):
    with visiting(own_depot) as pages:
        put_histories(pages.store, [car(f"van-{number:02}", 900, 500 + 10 * number) for number in range(20)])
        catch_up(pages.store)
        [plan], page = pages.get("/api/v1/plan?periods=12").json(), pages.get("/plan?periods=12&by=site")
        assert plan["past_end_of_life"] == 1
        assert re.search(rf'id="to-buy">.*?<strong>{1 + plan["periods"][-1]["total_expected"]:.1f}<', page.text)
        assert f": {1 + plan['periods'][-1]['total_expected']:.1f}</title>" in page.text  # the chart ends there too
        assert "cohort racks has none" in text_of(page)
        assert len(packs_in(page, "first")) == 1 + plan["dated"] == 25


@pytest.mark.parametrize("soh", [0.8, 0.85])
def test_warranties_keep_their_ranking_and_total_past_100_packs(own_depot, monkeypatch, soh):
    def read():
        texts = [pages.get(f"/warranty?years=2.4&soh={soh}&offset={offset}").text for offset in (0, 50, 100)]
        total = float(re.search(r'id="claims">.*?<strong>([\d.]+)', texts[0])[1])
        return [one for text in texts for one in re.findall(r'id=([^"&]*)#warranty', text)], total

    with visiting(own_depot) as pages:
        put_histories(pages.store, [car(f"van-{n:03}", 700 + 7 * (37 * n % 110), 500) for n in range(110)])
        catch_up(pages.store)
        risks = pages.get("/api/v1/warranty", params={"years": 2.4, "soh": soh, "limit": 1000}).json()["items"]
        chances = {risk["pack_id"]: -1 if risk["chance"] is None else risk["chance"] for risk in risks}
        for most_cells in (plans.MOST_CELLS_READ, 0):
            monkeypatch.setattr(plans, "MOST_CELLS_READ", most_cells)
            ranked, total = read()
            assert [chances[one] for one in ranked] == pytest.approx(sorted(chances.values(), reverse=True), abs=0.002)
            assert total == pytest.approx(sum(max(chance, 0) for chance in chances.values()), abs=0.5)


def test_a_claim_is_not_called_certain_where_the_nameplate_is_in_doubt(tmp_path):
    history = car("a", 700, 300)
    reported = make_readings(history.readings["time_s"], history.readings["capacity_ah"] - 30, BMS)
    with visiting(tmp_path / "store.db") as pages:
        put_histories(pages.store, [replace(history, readings=reported)])
        catch_up(pages.store)
        assert forecast_of(pages, "a")["soh_upper"] < 0.75
        assert pages.get("/api/v1/warranty?years=8").json()["items"][0]["chance"] is None
        assert re.search(r"a Not known .*wrong nominal capacity", text_of(pages.get("/warranty?years=8")))


@pytest.mark.parametrize(
    ("path", "name", "value", "cause"),
    [
        ("/?q=so&", "within_days", "a week", "Within days cannot be “a week”"),
        ("/plan?", "as_of", "2028", "give a whole date, such as 2028-01-01"),
        ("/plan?", "periods", "0", "from 1 to 120 periods"),
        ("/warranty?", "until", "2028", "give a whole date"),
        ("/warranty?years=8&", "soh", "80", "a share, such as 0.8"),
        ("/pack?id=soon&", "max_temperature", "hot", "Max temperature cannot be “hot”"),
        ("/pack?id=soon&", "max_temperature", "900", "must be from -80 to 150"),
        ("/site?id=cellar&", "contract_kwh", "-5", "greater than 0"),
        ("/compare?", "by", "colour", "label named 'colour'"),
    ],
)
def test_a_wrong_value_keeps_the_form_and_names_the_cause(pages, path, name, value, cause):
    page = pages.get(f"{path}{name}={value}")
    assert (page.status_code, cause in text_of(page)) == (422, True)
    assert re.search(rf'<form(?:(?!</form>).)*name="{name}"(?:(?!</form>).)*value="{value}"', page.text, re.S)


@pytest.mark.parametrize(
    ("path", "link"),
    [
        ("/pack?id=Autum", "pack?id=autumn"),
        ("/?q=yuong", "pack?id=young"),
        (f"/cell?id={RACK}_263", f"cell?id={LEAKING}"),
        (f"/cell?id={RACK}", f"pack?id={RACK}"),
    ],
)
def test_a_near_miss_gets_a_suggestion(pages, path, link):
    assert f'href="{link}"' in pages.get(path).text.partition("Did you mean")[2]
