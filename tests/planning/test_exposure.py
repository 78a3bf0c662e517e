"""Hours beyond limits of use, against the samples that they were counted from."""

import json

import numpy as np
import pytest

from kneecast.errors import BadInput
from kneecast.history import CellHistory
from kneecast.logs import Log
from kneecast.messages import Cell, Forecast
from kneecast.planning import Limits, Warranty, exposures, warranty_risks
from kneecast.telemetry import Samples, make_windows, pack_samples
from kneecast.units import DAY_S
from kneecast_services.cli.app import main
from kneecast_services.retention import prune
from kneecast_services.settings import Retention
from kneecast_services.store import open_store
from tests.support.streams import put_histories
from tests.web.fleet import serving

START_S = 20_000 * DAY_S  # 2024-10-04
LIMITS = Limits(45, 0, 1, 1.5, 90, 10, 4.15, 3.1)


def bus(name, seed, days=3, site="north"):
    """A pack of three cells whose logger is off on its second morning, and the hours that it was beyond each limit."""
    random, time_s = np.random.default_rng(seed), START_S + np.arange(0, days * DAY_S + 1, 300)
    time_s = time_s[(time_s <= START_S + DAY_S) | (time_s >= START_S + 1.25 * DAY_S)]

    def hourly(*values):
        return random.choice(values, days * 24 + 1)[((time_s - START_S) // 3600).astype(int)]

    current_a, soc = hourly(-200, -150, -40, 100, 130), hourly(5, 10, 50, 90, 95)
    probes_c = hourly(-2, 4, 30, 40, 43)[:, None] + [-4, 0, 5]
    cells_v = hourly(3.12, 3.5, 4.13)[:, None] + [-0.05, 0, 0.05]
    beyond = probes_c[:, 2] > 45, probes_c[:, 0] < 0, current_a > 100, current_a < -150, soc > 90, soc < 10
    beyond += cells_v[:, 2] > 4.15, cells_v[:, 0] < 3.1
    log = Log(make_windows(pack_samples(time_s, current_a, cells_v, probes_c, soc)))
    record = {"pack_id": name, "nominal_capacity_ah": 100, "labels": {"site": site}}
    cells = [CellHistory(Cell(cell_id=f"{name}-0{n}", **record), windows=log, position=str(n)) for n in (1, 2, 3)]
    return cells, [float(np.sum(one[:-1] & (np.diff(time_s) == 300))) / 12 for one in beyond]


def hours(exposure):
    return [excess.hours for excess in exposure.beyond]


@pytest.mark.parametrize("seed", range(3))
def test_hours_are_those_of_the_extreme_cell_and_probe_and_a_value_at_the_limit_is_within_it(seed):
    cells, true = bus("a", seed)
    [found] = exposures(cells, LIMITS)
    assert min(true) > 0
    assert hours(found) == pytest.approx(true, abs=1e-3)
    assert (found.logged_hours, found.unlogged_hours, found.approximate) == (66, 6, False)


def test_periods_and_groups_add_up():
    fleet = [*bus("a", 0)[0], *bus("b", 1)[0], *bus("c", 2, site="south")[0]]
    whole = exposures(fleet, LIMITS)
    for cut_s, is_approximate in ((START_S + 2 * DAY_S, False), (START_S + 2.1 * DAY_S, True)):
        before, after = exposures(fleet, LIMITS, until_s=cut_s)[0], exposures(fleet, LIMITS, since_s=cut_s)[0]
        assert np.add(hours(before), hours(after)) == pytest.approx(hours(whole[0]), abs=1e-3)
        assert before.charged_ah + after.charged_ah == pytest.approx(whole[0].charged_ah, abs=0.01)
        assert (before.unlogged_hours, after.unlogged_hours, before.approximate) == (6, 0, is_approximate)
    north, south = exposures(fleet, LIMITS, by="site")
    assert (north.group, north.packs, north.unlogged_hours, hours(south)) == ("north", 2, 12, hours(whole[2]))
    assert hours(north) == pytest.approx(np.add(hours(whole[0]), hours(whole[1])))


def test_what_no_log_shows_is_never_taken_for_no_hours():
    time_s = START_S + np.arange(0, 7201, 60)
    total = make_windows(Samples.of(time_s, 0 * time_s + 5, 0 * time_s + 54))
    history = CellHistory(Cell(cell_id="a", started_at_s=START_S - DAY_S), windows=total)
    [found] = exposures([history], LIMITS, until_s=START_S + DAY_S)
    assert [(one.hours, one.unmeasured_hours) for one in found.beyond] == [(None, 2)] * 8
    assert (found.unlogged_hours, found.cycles) == (46, None)
    assert hours(exposures([history], Limits(max_voltage=53))[0]) == [2]


def test_a_warranty_says_whether_its_conditions_were_kept_while_it_ran():
    cells, (hot_hours, *_) = bus("a", 0)
    now = {"cohort": "default", "as_of_s": cells[0].last_s, "status": "no_model"}
    forecasts, records = [Forecast(cell_id=one.cell.cell_id, **now) for one in cells], [one.cell for one in cells]

    def verdict(limits, allowed_hours=0, days=100, histories=cells):
        warranty = Warranty(0.8, until_s=START_S + days * DAY_S, conditions=limits, allowed_hours=allowed_hours)
        return warranty_risks(forecasts, records, warranty, histories)[0].conditions

    assert verdict(Limits()) is None
    assert verdict(Limits(45), hot_hours - 0.1) == "broken"
    assert verdict(Limits(45), hot_hours + 1) == verdict(Limits(60)) == "kept_while_logged"
    assert verdict(Limits(45), hot_hours + 6) == verdict(Limits(60), days=1) == "kept"
    assert verdict(Limits(45), histories=[]) == verdict(Limits(max_voltage=400)) == "unknown"


@pytest.mark.parametrize(
    ("limits", "options", "words"),
    [
        ({"max_soc": 0.9}, {}, "from 2 to 100"),
        ({"max_temperature": float("nan")}, {}, "max_temperature must be"),
        ({"min_voltage": 4, "max_voltage": 3}, {}, "above max_voltage"),
        ({}, {"since_s": 2028}, "give a date"),
        ({}, {"since_s": START_S + 9, "until_s": START_S}, "not after its start"),
        ({}, {"by": "depot"}, "label named 'depot'"),
    ],
)
def test_bad_input_is_named(limits, options, words):
    with pytest.raises(BadInput, match=words):
        exposures(bus("a", 0)[0], Limits(**limits), **options)


def test_the_commands_and_the_api_agree_with_the_library_before_and_after_pruning(store_url, capsys, tmp_path):
    def run(line):
        with pytest.raises(SystemExit) as exit_:
            main([*line.split(), "--store", store_url])
        assert exit_.value.code == 0
        printed = capsys.readouterr().out
        return [json.loads(row) for row in printed.splitlines()] if "--json" in line else printed

    cells = bus("a", 0, days=70)[0]
    expected = [one.model_dump() for one in exposures(cells, Limits(max_temperature=45, min_soc=10))]
    asked = "exposure --json --pack a --max-temperature 45 --min-soc 10"
    with open_store(store_url, create=True) as store:
        put_histories(store, cells)
        assert run(asked) == expected
        [part] = run(f"{asked} --from 2024-10-10 --until 2024-11-30")
        assert prune(store, Retention(keep_windows_days=7)).spans
    [pruned], [pruned_part] = run(asked), run(f"{asked} --from 2024-10-10 --until 2024-11-30")
    for before, after in ((expected[0], pruned), (part, pruned_part)):
        exact = "logged_hours", "unlogged_hours", "charged_ah", "discharged_ah"
        assert [after[name] for name in exact] == pytest.approx([before[name] for name in exact], rel=1e-6)
    assert pruned["beyond"] == expected[0]["beyond"]
    assert (part["approximate"], pruned["approximate"], pruned_part["approximate"]) == (False, False, True)
    assert pruned_part["beyond"][0]["hours"] == pytest.approx(part["beyond"][0]["hours"], rel=0.1)

    assert "Hours above 45 °C" in run("exposure --max-temperature 45 --by site")
    assert "h above 45 °C" in run("warranty --years 8 --max-temperature 45")
    with serving(store_url, tmp_path) as site:
        assert site.get("/api/v1/exposure?max_temperature=45&min_soc=10").json()["items"] == [pruned]
        assert site.get("/api/v1/exposure?by=site").json()["items"][0]["group"] == "north"
        assert site.get("/api/v1/warranty?years=8&max_soc=90").json()["items"][0]["conditions"] == "broken"
        assert site.get("/api/v1/exposure?max_soc=0.9").status_code == 422
