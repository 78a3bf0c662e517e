"""Packs on the stream: their messages in every form, their records and their readings."""

from itertools import permutations

import numpy as np
import pytest

from kneecast.messages import PackTelemetry
from kneecast.telemetry import make_windows
from kneecast.telemetry.packs import pack_samples
from tests.support.pipeline import NOW, Pipeline
from tests.support.streams import stored_windows

TIMES = [NOW, NOW + 10]
VOLTS = [[4.09, 4.091], [4.08, 4.085]]
SAMPLE = {"pack_id": "bus", "time_s": NOW, "current_a": -5, "cell_voltages_v": VOLTS[0]}
SILENCE_S = 90_000


def expected_windows():
    windows = make_windows(pack_samples(TIMES, [-5, -5], VOLTS, [[21, 23]] * 2, [80, 80]))
    return {"bus-01": windows, "bus-02": windows}


def own(time_s, cell_voltages_v):
    fields = {"temperature_c": [21, 23, -40], "soc_percent": 80, "soh_percent": 91}
    return SAMPLE | {"time_s": time_s, "cell_voltages_v": cell_voltages_v} | fields


def batch(cell_voltages_v):
    return own(TIMES, cell_voltages_v) | {"current_a": [-5, -5], "temperature_c": [[21, 23, -40]] * 2}


def theirs(time_s, cells):
    return {
        "vin": "bus",
        "ts": time_s,
        "i": -5,
        "t": {"front": 21, "back": 22, "top": 23},
        "soc": 80,
        "soh": 91,
    } | cells


THEIRS = {"cell_id": "vin", "time": "ts", "current": "i", "temperature": "t", "soc": "soc", "soh": "soh"}
ROWS = list(zip(TIMES, VOLTS, strict=True))
FORMS = {
    "list": ({}, [own(time_s, volts) for time_s, volts in ROWS]),
    "padded list": ({}, [own(time_s, [*volts, 0, 65.535]) for time_s, volts in ROWS]),
    "map": ({}, [own(time_s, {"cell_2": volts[1], "cell_1": volts[0]}) for time_s, volts in ROWS]),
    "objects": ({}, [own(t, [{"id": 2, "voltage_v": v[1]}, {"id": 1, "voltage_v": v[0]}]) for t, v in ROWS]),
    "arrays": ({}, [batch(VOLTS)]),
    "array of maps": ({}, [batch([{"1": first, "2": second} for first, second in VOLTS])]),
    "mapped list": (THEIRS | {"voltage": "cells_v"}, [theirs(t, {"cells_v": v}) for t, v in ROWS]),
    "mapped objects": (
        THEIRS | {"cell_voltages": "cells.mv", "cell_number": "n", "voltage_unit": "mV"},
        [theirs(t, {"cells": [{"n": n, "mv": round(v[n - 1] * 1000)} for n in (2, 1)]}) for t, v in ROWS],
    ),
    "mapped fields": (THEIRS | {"cell_voltages": "u*"}, [theirs(t, {"u1": v[0], "u2": v[1]}) for t, v in ROWS]),
    "mapped map of arrays": (
        THEIRS | {"cell_voltages": "u"},
        [theirs(TIMES, {"i": [-5, -5], "u": dict(zip("12", np.transpose(VOLTS).tolist(), strict=True))})],
    ),
    "mapped rows": (
        {name: f"rows.{path}" for name, path in THEIRS.items()} | {"cell_id": "vin", "cell_voltages": "rows.u"},
        [{"vin": "bus", "rows": [theirs(t, {"u": v}) for t, v in ROWS]}],
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_pack_message_gives_the_same_cells(tmp_path, form):
    mapping, messages = FORMS[form]
    with Pipeline(tmp_path, mapping) as pipeline:
        for message in messages:
            if not mapping:
                PackTelemetry.model_validate(message)
            pipeline.send(message)
        pipeline.run(after_s=SILENCE_S)
        assert pipeline.dead_letters() == []
        assert stored_windows(pipeline.store) == expected_windows()
        for history in pipeline.store.histories():
            assert (history.cell.pack_id, history.cell.has_stand_in_nominal) == ("bus", True)
            assert history.readings[["capacity_ah", "source"]].tolist() == [(0.91, 1)]


def test_a_large_pack_gives_the_windows_of_an_import(tmp_path):
    random, time_s = np.random.default_rng(0), NOW - 1500 + 30.0 * np.arange(100)
    current_a, volts = random.normal(0, 40, 100).round(1), random.normal(3.7, 0.05, (100, 128))
    with Pipeline(tmp_path) as pipeline:
        for row in range(100):
            pipeline.send(own(time_s[row], volts[row].tolist()) | {"current_a": current_a[row]})
            if row % 7 == 0:
                pipeline.run()
            if row == 70:
                pipeline.ingestor.checkpoint()
                pipeline.crash()
        pipeline.run(after_s=SILENCE_S)
        stored = stored_windows(pipeline.store)
    windows = make_windows(pack_samples(time_s, current_a, volts, [[21, 23]] * 100, np.full(100, 80.0)))
    assert stored == {f"bus-{cell + 1:03}": windows for cell in range(128)}


def send_in_turn(pipeline, messages):
    for topic, message in messages:
        pipeline.send(message, topic)
        pipeline.run()


@pytest.mark.parametrize("key", ["pack_id", "cell_id"])
def test_a_packs_record_readings_and_cells_may_come_in_any_order(tmp_path, store_url, key):
    with Pipeline(tmp_path, store_url=store_url) as pipeline:
        for number, order in enumerate(permutations(range(4))):
            pack_id = f"bus{number}"
            messages = [
                ("telemetry", SAMPLE | {"pack_id": pack_id}),
                ("cells", {key: pack_id, "cohort": "nmc", "nominal_capacity_ah": 50, "labels": {"depot": "north"}}),
                ("cells", {"cell_id": f"{pack_id}-02", "nominal_capacity_ah": 60, "labels": {"new": "yes"}}),
                ("capacity", {key: pack_id, "time_s": NOW, "soh_percent": 90}),
            ]
            send_in_turn(pipeline, [messages[position] for position in order])
            found = [
                (h.cell.pack_id, h.cell.cohort, h.cell.nominal_capacity_ah, h.cell.labels, h.readings.tolist())
                for h in map(pipeline.store.history, (f"{pack_id}-01", f"{pack_id}-02"))
            ]
            assert found == [
                (pack_id, "nmc", 50, {"depot": "north"}, [(NOW, 45, 3)]),
                (pack_id, "nmc", 60, {"depot": "north", "new": "yes"}, [(NOW, 54, 3)]),
            ], order
        assert len(pipeline.store.cell_ids()) == 48


@pytest.mark.parametrize("key", ["pack_id", "cell_id"])
@pytest.mark.parametrize("step", [1, -1])
def test_a_pack_with_only_its_total_voltage_is_one_unit(tmp_path, key, step):
    messages = [
        ("telemetry", {key: "van", "time_s": NOW, "current_a": 1, "voltage_v": 380}),
        ("cells", {"pack_id": "van", "nominal_capacity_ah": 150}),
        ("capacity", {"pack_id": "van", "time_s": NOW, "capacity_ah": 140}),
    ]
    with Pipeline(tmp_path) as pipeline:
        send_in_turn(pipeline, messages[::step])
        [unit] = pipeline.store.histories()
        assert (unit.cell.cell_id, unit.cell.nominal_capacity_ah) == ("van", 150)
        assert unit.readings.tolist() == [(NOW, 140, 0)]


@pytest.mark.parametrize("step", [1, -1])
def test_a_pack_known_only_from_its_tests_is_one_unit_until_it_has_cells(tmp_path, step):
    messages = [
        ("cells", {"pack_id": "van", "nominal_capacity_ah": 150}),
        ("capacity", {"pack_id": "van", "time_s": NOW, "capacity_ah": 135}),
    ]
    with Pipeline(tmp_path) as pipeline:
        send_in_turn(pipeline, messages[::step])
        pipeline.status("van")
        assert pipeline.store.forecasts.get("van").soh == pytest.approx(0.9, abs=0.02)
        send_in_turn(pipeline, [("cells", {"cell_id": "serial-1", "pack_id": "van"})])
        [cell] = pipeline.store.histories()
        assert (cell.cell.cell_id, cell.cell.nominal_capacity_ah, len(cell.readings)) == ("serial-1", 150, 1)


def test_a_state_of_health_follows_the_nominal_capacity(tmp_path):
    def after(topic, message):
        send_in_turn(pipeline, [(topic, {"cell_id": "a"} | message)])
        pipeline.status("a")
        return pipeline.store.history("a").readings["capacity_ah"].tolist()

    with Pipeline(tmp_path) as pipeline:
        assert after("capacity", {"time_s": NOW - 9, "soh": 90}) == [0.9]
        assert after("capacity", {"time_s": NOW, "capacity_ah": 44}) == [44]
        assert after("cells", {"nominal_capacity_ah": 50}) == [45, 44]
        assert after("cells", {"nominal_capacity_ah": 40}) == [36, 44]


def test_a_state_of_health_in_every_message_is_stored_once_a_day_across_crashes(tmp_path):
    with Pipeline(tmp_path) as pipeline:
        for hour in range(-48, 0, 6):
            pipeline.send(SAMPLE | {"time_s": NOW + hour * 3600, "soh_percent": 255 if hour == -24 else 91})
            pipeline.run()
            if hour % 18 == 0:
                pipeline.ingestor.checkpoint()
                pipeline.crash()
        assert ((pipeline.store.history("bus-02").readings["time_s"] - NOW) / 3600).tolist() == [-48, -18]


def test_a_packs_record_lets_its_cells_in_past_the_limit(tmp_path):
    with Pipeline(tmp_path, most_unregistered_cells=0) as pipeline:
        reading = {"pack_id": "other", "time_s": NOW, "capacity_ah": 9}
        others = [("telemetry", SAMPLE | {"pack_id": "other", "soh_percent": 90}), ("capacity", reading)]
        send_in_turn(pipeline, [("cells", {"pack_id": "bus"}), ("telemetry", SAMPLE), *others])
        assert pipeline.store.cell_ids() == ["bus-01", "bus-02"]
        assert [letter.reason for letter in pipeline.dead_letters()] == ["too_many_cells"] * 2
