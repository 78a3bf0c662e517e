"""Signals that come apart, through the mapping."""

import json
from datetime import UTC, datetime
from types import SimpleNamespace

import numpy as np
import pytest

from kneecast.telemetry import Samples, make_windows
from kneecast.telemetry.trace import read_trace
from kneecast_services.cli.inspect_topic import _read
from kneecast_services.ingestor.reading.decoding import TelemetryDecoder
from kneecast_services.settings import Settings
from tests.support.pipeline import NOW, Pipeline
from tests.support.streams import stored_windows

START_S = NOW - 20_000
CHANGES = [
    *[(0, "current", 30), (1, "voltage", 54), (100, "voltage", 55), (200, "current", 0), (200, "voltage", 54)],
    *[(7400, "current", -30), (7401, "voltage", 53), (7500, "voltage", 52), (7600, "current", -20)],
]
JOINED = Samples.of(
    START_S + np.array([0, 100, 200, 7400, 7500, 7600]), [30, 30, 0, -30, -30, -20], [54, 55, 54, 53, 52, 52]
)


def iso(time_s):
    return datetime.fromtimestamp(time_s, UTC).isoformat()


def home_assistant(time_s, name, value):
    return {"entity_id": f"sensor.house_{name}", "state": str(value), "last_updated": iso(time_s)}


def telegraf(time_s, name, value):
    other = {"name": "cpu", "tags": {}, "fields": {"idle": 99}, "timestamp": time_s}
    return {
        "metrics": [other, {"name": "bms", "tags": {"site": "house"}, "fields": {name: value}, "timestamp": time_s}]
    }


NAMES = {"current": "current", "voltage": "voltage"}
SHAPES = {
    "one field": (
        NAMES | {"signals_apart": True},
        lambda time_s, name, value: {"cell_id": "house", "time_s": time_s, name: value},
    ),
    "Home Assistant": (
        {"signal": "entity_id", "value": "state", "time": "last_updated", "time_unit": "iso"}
        | {"current": "sensor.{id}_current", "voltage": "sensor.{id}_voltage"},
        home_assistant,
    ),
    "InfluxDB": (
        NAMES | {"signal": "_field", "value": "_value", "time": "_time", "time_unit": "iso", "fixed_id": "house"},
        lambda time_s, name, value: [{"_time": iso(time_s), "_field": name, "_value": value}],
    ),
    "Telegraf": (
        {"signals_apart": True, "cell_id": "metrics.tags.site", "time": "metrics.timestamp"}
        | {"current": "metrics.fields.current", "voltage": "metrics.fields.voltage"},
        telegraf,
    ),
}


@pytest.mark.parametrize("crashing", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
def test_signals_written_on_change_join_into_the_same_windows(tmp_path, shape, crashing):
    mapping, message = SHAPES[shape]
    with Pipeline(tmp_path, mapping) as pipeline:
        for number, (time_s, name, value) in enumerate([(0, "humidity", 60), *CHANGES]):
            pipeline.send(message(START_S + time_s, name, value))
            if crashing:
                pipeline.run()
                if number % 2:
                    pipeline.ingestor.checkpoint()
                pipeline.crash()
        pipeline.run(after_s=90_000)
        assert pipeline.dead_letters() == []
        assert stored_windows(pipeline.store) == {"house": make_windows(JOINED)}
    assert sum(window.covered_s for window in make_windows(JOINED)) == 7600


def test_a_packs_signals_make_its_cells(tmp_path):
    mapping = SHAPES["Home Assistant"][0] | {"cell_voltages": "sensor.{id}_cell_*_voltage", "soh": "sensor.{id}_soh"}
    signals = {
        "current": 5,
        "voltage": 7,
        "cell_1_voltage": 3.4,
        "cell_2_voltage": 3.6,
        "cell_3_voltage": "unavailable",
        "soh": 95,
    }
    with Pipeline(tmp_path, mapping) as pipeline:
        for time_s in (0, 100, 200):
            for name, value in signals.items():
                pipeline.send(home_assistant(START_S + time_s, name, value))
        pipeline.run(after_s=90_000)
        histories = list(pipeline.store.histories())
    assert [(each.cell.cell_id, len(each.readings)) for each in histories] == [("house-01", 1), ("house-02", 1)]
    assert read_trace(histories[0].windows).voltage_v == pytest.approx(3.5)


def test_a_telegraf_batch_of_whole_samples_needs_no_joining(tmp_path):
    metrics = [
        {"tags": {"site": site}, "fields": {"current": 1, "voltage": 3.6}, "timestamp": time_s}
        for time_s in (10, 20)
        for site in "ab"
    ]
    with Pipeline(tmp_path, SHAPES["Telegraf"][0] | {"signals_apart": False}) as pipeline:
        pipeline.send({"metrics": metrics})
        pipeline.run(after_s=90_000)
        assert stored_windows(pipeline.store) == dict.fromkeys(
            "ab", make_windows(Samples.of([10, 20], [1, 1], [3.6] * 2))
        )


def test_inspect_shows_how_signals_and_packs_would_be_read():
    def read(mapping, message):
        sent = SimpleNamespace(key=None, value=json.dumps(message).encode())
        return _read(TelemetryDecoder(Settings(mapping=mapping)), sent, None)

    [signal] = read(SHAPES["Home Assistant"][0], home_assistant(1e9, "current", 5))["signals"]
    assert (signal["id"], signal["signal"], signal["value"]) == ("house", "current", 5)
    pack = read({}, {"pack_id": "p", "time_s": 1, "current_a": 2, "cell_voltages_v": [3.5, 3.6], "soh_percent": 90})
    assert [sample["cell_id"] for sample in pack["samples"]] == ["p-01", "p-02"]
    assert pack["health"] == [{"id": "p", "soh_percent": 90}]
