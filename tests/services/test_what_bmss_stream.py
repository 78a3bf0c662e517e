"""Messages as real BMSs send them: extremes, modules, power and kilowatt-hours."""

import json
from contextlib import closing
from itertools import permutations
from types import SimpleNamespace

import numpy as np
import pytest

from kneecast.messages import EnergyReading, PackTelemetry
from kneecast.readers import ReadOptions
from kneecast.telemetry import WINDOW_S
from kneecast.telemetry.trace import read_trace
from kneecast_services.importer.jobs import Job
from kneecast_services.importer.loading import load
from kneecast_services.importer.replaying import Replay
from kneecast_services.ingestor.reading.decoding import TelemetryDecoder
from kneecast_services.settings import Settings
from tests.readers.made import write
from tests.support.pipeline import Pipeline
from tests.support.streams import UNIX_WINDOW_EDGE_S

TIMES_S = (UNIX_WINDOW_EDGE_S + 120.0 * np.arange(41)).tolist()
MODULES = [[3.6, 3.61], [3.62, 3.65]]
IN_MODULES = ["bus-m01-c01", "bus-m01-c02", "bus-m02-c01", "bus-m02-c02"]
OBJECTS = [
    {"module": module + 1, "id": cell + 1, "voltage_v": MODULES[module][cell]} for module in (0, 1) for cell in (0, 1)
]
EXTREMES = {"min_cell_voltage_v": 3.6, "max_cell_voltage_v": 3.7, "min_temperature_c": 21, "max_temperature_c": 45}


def histories_after(pipeline, messages):
    for message in messages:
        pipeline.send(message)
    pipeline.run(after_s=2 * 86_400)
    pipeline.run(after_s=2 * 86_400)
    assert pipeline.dead_letters() == []
    return {history.cell.cell_id: history for history in pipeline.store.histories()}


def singly(times_s=TIMES_S, **fields):
    return [{"pack_id": "bus", "time_s": time_s, **fields} for time_s in times_s]


def at_once(**fields):
    return [{"pack_id": "bus", "time_s": TIMES_S} | {name: [value] * len(TIMES_S) for name, value in fields.items()}]


def apart(**signals):
    return [
        {"name": f"bus.{name}", "value": value, "time_s": at_s} for at_s in TIMES_S for name, value in signals.items()
    ]


def assert_in_modules(histories, current_a=-40):
    assert [(cell_id, each.cell.module) for cell_id, each in histories.items()] == list(
        zip(IN_MODULES, [1, 1, 2, 2], strict=True)
    )
    trace = read_trace(histories[IN_MODULES[0]].windows)
    np.testing.assert_allclose((trace.voltage_v[:, None] + trace.deviation_v)[0], np.ravel(MODULES), atol=2e-4)
    np.testing.assert_allclose(trace.current_a, current_a, rtol=1e-4)


@pytest.mark.parametrize("batched", [singly, at_once])
@pytest.mark.parametrize(
    "voltages",
    [MODULES, {"module_1": MODULES[0], "module_2": {"1": 3.62, "2": 3.65}}, OBJECTS],
    ids=["lists", "map", "objects"],
)
def test_cells_come_in_modules(tmp_path, batched, voltages):
    messages = batched(current_a=-40, cell_voltages_v=voltages)
    PackTelemetry.model_validate(messages[0])
    with Pipeline(tmp_path) as pipeline:
        assert_in_modules(histories_after(pipeline, messages))


@pytest.mark.parametrize(
    ("path", "fields"),
    [
        ("m*_c*_v", {"m1_c1_v": 3.6, "m1_c2_v": 3.61, "m2_c1_v": 3.62, "m2_c2_v": 3.65}),
        ("modules.v", {"modules": [{"module": 2, "v": MODULES[1]}, {"module": 1, "v": MODULES[0]}]}),
        ("bmu*.cells", {"bmu1": {"cells": MODULES[0]}, "bmu2": {"cells": MODULES[1]}}),
        ("cells", {"cells": OBJECTS}),
    ],
)
def test_modules_are_mapped(tmp_path, path, fields):
    with Pipeline(tmp_path, {"cell_voltages": path}) as pipeline:
        assert_in_modules(histories_after(pipeline, singly(current_a=-40, **fields)))


def test_a_list_that_leaves_out_a_module_shifts_no_voltage(tmp_path):
    short = singly([time_s + 6000 for time_s in TIMES_S[:10]], current_a=-40, cell_voltages_v=MODULES[1:])
    with Pipeline(tmp_path) as pipeline:
        histories = histories_after(pipeline, singly(current_a=-40, cell_voltages_v=MODULES) + short)
        assert list(histories) == IN_MODULES
        trace = read_trace(histories[IN_MODULES[0]].windows)
        assert np.nanmax(trace.voltage_v + trace.deviation_v[:, trace.cells.index("m1c1")]) == pytest.approx(3.6)


@pytest.mark.parametrize("batched", [singly, at_once])
@pytest.mark.parametrize("total", [{"voltage_v": 350}, {}])
def test_extremes_are_kept_with_or_without_a_total_voltage(tmp_path, batched, total):
    messages = batched(current_a=-40, min_cell_place="m2c7", max_cell_place=3, **total, **EXTREMES)
    PackTelemetry.model_validate(messages[0])
    with Pipeline(tmp_path) as pipeline:
        trace = read_trace(histories_after(pipeline, messages)["bus"].windows)
    for name, value in ({"voltage_v": 3.65} | total | EXTREMES).items():
        np.testing.assert_allclose(getattr(trace, name), value, rtol=1e-5)


@pytest.mark.parametrize("batched", [singly, at_once])
def test_a_pack_with_only_a_total_voltage_keeps_its_hottest_probe(tmp_path, batched):
    with Pipeline(tmp_path) as pipeline:
        histories = histories_after(pipeline, batched(current_a=-40, voltage_v=350, temperature_c=[21, 24, 45, -40]))
    trace = read_trace(histories["bus"].windows)
    assert (trace.min_temperature_c[0], trace.temperature_c[0], trace.max_temperature_c[0]) == (21, 30, 45)


@pytest.mark.parametrize("batched", [singly, at_once])
@pytest.mark.parametrize("voltages", [{"voltage_v": 14}, {"cell_voltages_v": [3.5, 65.535, 3.5, 3.5, 0]}])
@pytest.mark.parametrize(
    ("mapping", "power"),
    [({}, {"power_w": -560}), ({"power": "p", "power_unit": "kW", "discharge_positive": True}, {"p": 0.56})],
)
def test_power_and_voltage_give_the_current(tmp_path, batched, voltages, mapping, power):
    with Pipeline(tmp_path, mapping) as pipeline:
        history, *_ = histories_after(pipeline, batched(**power, **voltages)).values()
    np.testing.assert_allclose(read_trace(history.windows).current_a, -40, rtol=1e-5)


@pytest.mark.parametrize("total", [{"voltage": "{id}.u"}, {}])
def test_extremes_may_come_apart(tmp_path, total):
    names = {
        "current": "i",
        "min_cell_voltage": "lo",
        "max_cell_voltage": "hi",
        "max_temperature": "hot",
        "min_cell_place": "at",
    }
    mapping = {"signal": "name"} | total | {setting: "{id}." + name for setting, name in names.items()}
    with Pipeline(tmp_path, mapping) as pipeline:
        histories = histories_after(pipeline, apart(i=-40, u=350, lo=3.6, hi=3.7, hot=45, at="M2C7"))
    trace = read_trace(histories["bus"].windows)
    found = trace.voltage_v[0], trace.min_cell_voltage_v[0], trace.max_cell_voltage_v[0], trace.max_temperature_c[0]
    assert found == pytest.approx((350 if total else 3.65, 3.6, 3.7, 45))


def test_power_and_modules_may_come_apart(tmp_path):
    mapping = {"signal": "name", "power": "{id}.p", "cell_voltages": "{id}.m*c*"}
    with Pipeline(tmp_path, mapping) as pipeline:
        messages = apart(p=-40 * np.sum(MODULES), m1c1=3.6, m1c2=3.61, m2c1=3.62, m2c2=3.65)
        assert_in_modules(histories_after(pipeline, messages))


@pytest.mark.parametrize("order", list(permutations(("cells", "capacity", "telemetry"))))
def test_energies_count_in_any_order_of_arrival(tmp_path, order):
    messages = {
        "cells": {"pack_id": "bus", "nominal_energy_kwh": 1.46},
        "capacity": {"pack_id": "bus", "time_s": TIMES_S[0] + WINDOW_S, "energy_kwh": 1.314},
        "telemetry": at_once(current_a=-40, cell_voltages_v=MODULES)[0],
    }
    with Pipeline(tmp_path) as pipeline:
        for topic in order:
            pipeline.send(messages[topic], topic)
            histories = histories_after(pipeline, [])
    assert list(histories) == IN_MODULES
    for history in histories.values():
        assert (history.cell.nominal_capacity_ah, history.readings["capacity_ah"].tolist()) == (
            100,
            [pytest.approx(90)],
        )


def test_an_energy_without_a_nominal_energy_waits_and_the_forecast_says_so(tmp_path, store_url):
    with Pipeline(tmp_path, store_url=store_url) as pipeline:
        pipeline.send({"cell_id": "wall", "nominal_capacity_ah": 15}, "cells")
        pipeline.send(EnergyReading(cell_id="wall", time_s=TIMES_S[0], energy_kwh=12).model_dump(), "capacity")
        assert not len(histories_after(pipeline, [])["wall"].readings)
        pipeline.status("wall")
        assert "--nominal-energy" in pipeline.store.forecasts.get("wall").reason
        pipeline.send({"cell_id": "wall", "nominal_capacity_ah": 250, "nominal_energy_kwh": 15}, "cells")
        assert histories_after(pipeline, [])["wall"].readings["capacity_ah"].tolist() == [200]


def test_a_replay_sends_energies_and_modules_as_they_are(tmp_path):
    log = {"time_s": TIMES_S, "current_a": -40, "soh_percent": 95}
    log |= {f"M{each['module']}_C{each['id']}_V": each["voltage_v"] for each in OBJECTS}
    tests = {"pack_id": ["bus"], "time_s": TIMES_S[0] + 3 * WINDOW_S, "energy_wh": 1314}
    paths = [write(tmp_path, log, "bus.csv"), write(tmp_path, tests, "tests.csv")]
    with Pipeline(tmp_path) as pipeline, closing(Replay(None)) as replay:
        jobs = [Job(path, ReadOptions(), {"nominal_energy_kwh": 1.46}, None) for path in paths]
        assert [outcome.status for outcome in load(jobs, replay)] == ["imported"] * 2
        replay.send(pipeline.feed, 500, None, lambda share: None)
        assert_in_modules(histories := histories_after(pipeline, []))
    assert histories[IN_MODULES[0]].pack_readings["capacity_ah"].tolist() == pytest.approx([95, 90])


@pytest.mark.parametrize(
    "mapping", [{}, {"signals_apart": True, "cell_voltages": "cell_voltages_v", "power": "power_w"}]
)
def test_no_shape_of_these_fields_stops_the_decoder(mapping):
    decoder, random = TelemetryDecoder(Settings(mapping=mapping)), np.random.default_rng(0)
    odd = [None, 0, 3.6, -1e308, "x", "m1c1", True, [], {}, [[]], [{}], [None], [1, 2], [[3.6], 3], {"a": {"b": [1]}}]
    odd += [MODULES, OBJECTS, [MODULES, MODULES], {"1": [], "2": None}, [{"module": [], "id": {}}], [[], []]]
    names = [
        "time_s",
        "current_a",
        "power_w",
        "voltage_v",
        "cell_voltages_v",
        "temperature_c",
        "min_cell_place",
        *EXTREMES,
    ]
    for _ in range(1500):
        sound = (singly, at_once)[random.integers(2)](power_w=-500, voltage_v=14, cell_voltages_v=MODULES, **EXTREMES)[
            0
        ]
        fields = sound | {name: odd[random.integers(len(odd))] for name in random.choice(names, 3).tolist()}
        fields = {name: value for name, value in fields.items() if value is not None}
        decoded = decoder.decode([SimpleNamespace(value=json.dumps(fields).encode(), key=b"")], TIMES_S[-1])
        assert all(batch.samples.usable().all() for batch in decoded.batches)
