"""Findings and alerts on simulated packs whose truth is known."""

from dataclasses import replace

import pandas as pd
import pytest

from benchmarks.findings import CUT_WEEKS, KnownPack
from kneecast.model import train
from kneecast.simulation.field import simulate_packs
from kneecast.simulation.field.faults import Fault
from kneecast.units import DAY_S, YEAR_S
from tests.support.series_packs import pack_forecast


@pytest.mark.long
@pytest.mark.parametrize(("fleet", "nominal_ah"), [("trucks", 200), ("racks", 280)])
@pytest.mark.parametrize("fault", ["short", "connection", "balancer"])
def test_a_fault_is_named_by_its_cause_at_the_right_cell(shared_data, fleet, nominal_ah, fault):
    folder = shared_data / "field" / fleet
    truth = pd.read_parquet(folder / "truth.parquet")
    pack_id = truth.loc[truth["fault"] == fault, "pack_id"].min()
    pack = KnownPack(folder / "packs" / f"{pack_id}.parquet", truth[truth["pack_id"] == pack_id], nominal_ah, False)
    forecast = pack.at(pack.onset + CUT_WEEKS[fault])
    assert any(map(pack.names_fault, forecast.findings))
    assert forecast.weak_cells == []


def test_a_year_with_a_failed_balancer_is_an_imbalance_and_no_end_of_life(small_depot):
    [sound] = simulate_packs("buses", 1, cells_per_pack=12, years=1.1, weak_share=0, fault_share=0, checked_share=0)
    pack = replace(sound, fault=Fault("balancer", sound.present_s - YEAR_S, sound.present_s + DAY_S))
    histories = pack.histories()
    small_depot.put(histories)
    assert {(alert.state, alert.finding.kind) for alert in small_depot.news()} == {("healthy", "imbalance")}
    forecast, true_soh = pack_forecast(histories), pack.soh(pack.present_s).min()
    hidden = true_soh - pack.usable_ah(pack.present_s) / pack.cells[0].nominal_capacity_ah
    assert (forecast.weak_cells, forecast.eol.state, hidden > 0.05) == ([], "undetermined", True)
    assert forecast.recoverable_share == pytest.approx(hidden, abs=0.03)


@pytest.mark.long
def test_a_fortnight_of_three_large_packs_with_a_refit_alerts_only_for_the_one_that_wears_out(small_depot):
    options = {"weak_share": 0, "fault_share": 0, "sample_interval_s": 900, "stagger_years": 0, "checked_share": 1}
    past = [pack.histories() for pack in simulate_packs("buses", 12, seed=1, years=8, cells_per_pack=2, **options)]
    models = [train([cell for pack in packs for cell in pack]) for packs in (past[2:], past[:-2])]
    packs = simulate_packs("buses", 3, cells_per_pack=96, years=6, id_prefix="bus", **options)
    ages_s = [packs[0].eol_s().min() - packs[0].start_s - 100 * DAY_S, 0.7 * YEAR_S, 0.9 * YEAR_S]
    ends_s = [pack.start_s + age_s for pack, age_s in zip(packs, ages_s, strict=True)]
    lives = [pack.histories(end_s) for pack, end_s in zip(packs, ends_s, strict=True)]
    news = []
    for days_ago in range(14, -1, -1):
        if days_ago in (14, 7):
            small_depot.store.models.add("simulated-buses", models.pop(), "for the test", activate=True)
        for cells, end_s in zip(lives, ends_s, strict=True):
            known = [cell.until(end_s - days_ago * DAY_S) for cell in cells]
            latest = known[0].log if days_ago == 14 else type(known[0].log)(known[0].log[-3:])
            small_depot.put([replace(cell, windows=latest) for cell in known])
        news += small_depot.news()
    assert {alert.pack_id for alert in news} == {"bus-00"}
    assert len(news) <= 2
    assert [pack_id for pack_id, _ in small_depot.tickets()] == ["bus-00"]
