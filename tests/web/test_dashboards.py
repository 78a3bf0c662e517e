"""Grafana's queries give what the pages give. `tests/deploy` runs every panel on a whole deployment."""

import json
import re
from urllib.parse import quote

import psycopg
from psycopg.rows import dict_row

from tests.support.processes import ROOT
from tests.web.depot import LEAKING, RACK, packs_in, text_of, tiles, visiting


def panel(location, dashboard, title, text=""):
    panels = json.loads((ROOT / f"deploy/grafana/dashboards/{dashboard}.json").read_text())["panels"]
    [[target]] = [one["targets"] for one in panels if one["title"] == title]
    with psycopg.connect(location, row_factory=dict_row) as connection:
        return connection.execute(re.sub(r"\$\{\w+:percentencode\}", quote(text, safe=""), target["rawSql"])).fetchall()


def test_the_weeks_work_and_its_counts_are_those_of_the_front_page(postgresql_depot):
    with visiting(postgresql_depot) as pages:
        page = pages.get("/")
    [counts], work = panel(postgresql_depot, "fleet", "Packs"), panel(postgresql_depot, "fleet", "Work to do")
    assert {name: str(counts[name]) for name in tiles(page)} == {name: one[0] for name, one in tiles(page).items()}
    assert [row["Pack"] for row in work] == packs_in(page, "work")
    assert all(row["Action"] in text_of(page, "work") for row in work)
    assert f"in {work[-1]['Days left']:.0f} days" in text_of(page, "work")
    assert [row["Pack"] for row in panel(postgresql_depot, "fleet", "The 200 packs that end first")] == packs_in(
        page, "packs"
    )


def test_a_site_is_set_against_its_contract_and_a_pack_leads_to_its_odd_cell(postgresql_depot):
    cellar = panel(postgresql_depot, "packs", "Usable energy against the contract")[0]
    assert (cellar["Site"], round(cellar["Usable kWh"]), cellar["Contract is"]) == ("cellar", 88, "Met")
    cells = panel(postgresql_depot, "cell", "The pack's cells, the odd ones first", RACK)
    assert (len(cells), cells[0]["Cell"], cells[0]["Module"]) == (400, LEAKING, "17")
    assert any("internal short" in row["Reason"] for row in panel(postgresql_depot, "cell", "Why", RACK))


def test_a_packs_energy_is_shown_and_its_links_reach_the_sections_of_its_page(postgresql_depot):
    [young] = panel(postgresql_depot, "cell", "The pack's energy and use", "young")
    assert (young["Pack"], round(float(young["Usable kWh"])), young["Full cycles a day"]) == ("young", 47, "Not known")
    dashboard = (ROOT / "deploy/grafana/dashboards/cell.json").read_text()
    links = set(re.findall(r":8000(/pack\?id=)\$\{__data.fields.Pack:percentencode\}#(\w+)", dashboard))
    assert {section for _, section in links} == {"main", "habits", "warranty"}
    with visiting(postgresql_depot) as pages:
        assert all(f'id="{section}"' in pages.get(path + RACK).text for path, section in links)
