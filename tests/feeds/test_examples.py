"""Each file in deploy/feeds, through a real broker, with messages in the form that its system's source gives."""

import json
import struct
import time
import uuid
from contextlib import closing
from datetime import UTC, datetime

import numpy as np
import pytest

from kneecast.telemetry.trace import read_trace
from kneecast_services.ingestor.resending import resend
from kneecast_services.runtime import metrics
from tests.support import wait_until
from tests.support.feeds import EXAMPLES, Device, Feeds, example

START_S = int(time.time()) // 43_200 * 43_200 - 43_200
TIMES_S = range(START_S, START_S + 600, 30)
CELLS_V = [3.3 + 0.001 * number for number in range(16)]
SIXTEEN = [f"barn-{number:02}" for number in range(1, 17)]


def on_kafka(name, folder, kafka, **flags):
    path, source = example(name)
    return Feeds(folder, path, kafka, sources={source: {"topic": uuid.uuid4().hex} | flags.pop("source", {})}, **flags)


def on_mqtt(name, folder, broker, kafka=None):
    path, source = example(name)
    return Feeds(folder, path, kafka, sources={source: {"mqtt": {"url": broker.url}}})


def means(history, *names):
    trace = read_trace(history.windows)
    return [float(np.nanmean(getattr(trace, name))) for name in names]


def iso(time_s):
    return datetime.fromtimestamp(time_s, UTC).isoformat()


def test_every_example_is_tested_here():
    tested = {"victron", "esphome", "tesla", "home-assistant", "telegraf"}
    assert {path.stem for path in EXAMPLES.glob("*.toml")} == tested


def test_victron(tmp_path, mosquitto, kafka):
    values = {"Dc/0/Voltage": 53.1, "Soc": 71, "Soh": 96, "Dc/0/Power": -637, "Info/MaxChargeCurrent": 100}
    values |= {"System/MinCellVoltage": 3.31, "System/MaxCellVoltage": 3.33, "System/MinVoltageCellId": "C7"}
    values |= {"Dc/0/Temperature": None, "Dc/0/Current": -12.0}
    with closing(Device(mosquitto, "R/#")) as gx, on_mqtt("victron", tmp_path, mosquitto, kafka) as site:
        site.start().readers[0].step()
        assert wait_until(lambda: gx.heard) == ["R/c0619ab10000/keepalive"]
        for instance in (512, 279) * 4:
            for path, value in values.items():
                gx.publish(f"N/c0619ab10000/battery/{instance}/{path}", {"value": value})
        gx.publish("N/c0619ab10000/battery/279/Dc/0/Current", b"")  # the device is gone
        site.copy("victron", 8 * len(values) + 1)
        site.catch_up()
        histories = site.histories()
        assert site.dead_letters() == []
    assert list(histories) == ["c0619ab10000-279", "c0619ab10000-512"]
    for history in histories.values():
        found = means(history, "current_a", "voltage_v", "soc_percent", "min_cell_voltage_v")
        assert found == pytest.approx([-12, 53.1, 71, 3.31], abs=0.01)
        assert len(history.readings) == 1


@pytest.mark.parametrize("prefix", ["", "barn_"])
def test_an_esphome_bms(tmp_path, mosquitto, prefix):
    values = {f"cell_voltage_{number}": f"{volts:.3f}" for number, volts in enumerate(CELLS_V, 1)}
    values |= {"cell_voltage_17": "0.000", "cell_voltage_18": "nan", "cell_voltage_overvoltage_protection": "3.650"}
    values |= {
        "temperature_sensor_1": "20",
        "temperature_sensor_2": "22",
        "temperature_sensor_temperature_recovery": "70",
    }
    values |= {"state_of_charge": "64", "total_voltage": "52.92", "balancing_current": "0.4", "current": "-8.50"}
    values |= {"charging_overcurrent_protection": "50", "errors": "Wire resistance"}
    with closing(Device(mosquitto)) as esp, on_mqtt("esphome", tmp_path, mosquitto) as site:
        site.start()
        for name, value in [*values.items()] * 4:
            esp.publish(f"barn/sensor/{prefix}{name}/state", value, retain=True)  # as ESPHome does
        site.copy("esphome", 4 * len(values))
        site.catch_up()
        histories = site.histories()
        assert site.dead_letters() == []
    assert list(histories) == SIXTEEN
    assert means(histories["barn-16"], "current_a", "temperature_c", "soc_percent") == pytest.approx([-8.5, 21, 64])


def field(number, data):
    """Protobuf's encoding of one field, written by hand so that the example's schema is not tested against itself."""
    if isinstance(data, int):
        digits = [data >> shift & 127 for shift in range(0, max(data.bit_length(), 1), 7)]
        return bytes([number << 3, *(each | 128 for each in digits[:-1]), digits[-1]])
    if isinstance(data, float):
        return bytes([number << 3 | 1]) + struct.pack("<d", data)
    return bytes([number << 3 | 2, len(data)]) + data


TESLA = {
    "PackVoltage": (6, 371.5),
    "PackCurrent": (7, -42.0),
    "Soc": (8, "55.5"),
    "NumBrickVoltageMin": (26, 82),
    "BrickVoltageMin": (27, 3.86),
    "BrickVoltageMax": (25, 3.88),
    "ModuleTempMax": (29, 31.0),
    "ModuleTempMin": (31, True),
    "VehicleSpeed": (4, 50.0),
}
VIN = "5YJ3E1EA7KF000001"


def tesla_protobuf(time_s, names):
    numbers = {str: 1, int: 2, float: 5, bool: 10}
    data = b""
    for key, value in map(TESLA.get, names):
        typed = field(numbers[type(value)], value.encode() if isinstance(value, str) else value)
        data += field(1, field(1, key) + field(2, typed))
    return data + field(2, field(1, time_s)) + field(3, VIN.encode())


def tesla_json(time_s, names):
    kinds = {str: "stringValue", int: "intValue", float: "doubleValue", bool: "invalid"}
    data = [{"key": name, "value": {kinds[type(TESLA[name][1])]: TESLA[name][1]}} for name in names]
    return {"data": data, "createdAt": iso(time_s).replace("+00:00", ".000000001Z"), "vin": VIN, "isResend": False}


@pytest.mark.parametrize("record", [tesla_protobuf, tesla_json])
def test_tesla_fleet_telemetry(tmp_path, kafka, record):
    path, topic = EXAMPLES / "tesla.toml", uuid.uuid4().hex
    if record is tesla_json:  # as the file says
        lines = [line for line in path.read_text().splitlines() if not line.startswith(("format", "schema", "message"))]
        (path := tmp_path / "json.toml").write_text("\n".join(lines))
    with Feeds(tmp_path, path, kafka, sources={"tesla": {"topic": topic}}) as site:
        site.bus.ensure_topics([topic], partitions=3)
        with site.start().producing("tesla") as send:
            for time_s in TIMES_S:
                send(VIN, record(time_s, TESLA if time_s == START_S else ["PackCurrent", "VehicleSpeed"]))
        site.catch_up()
        [(cell_id, history)] = site.histories().items()
        assert site.dead_letters() == []
    assert (cell_id, history.windows[0].covered_s) == (VIN, 570)
    found = means(history, "current_a", "voltage_v", "soc_percent", "min_cell_voltage_v", "max_temperature_c")
    assert found == pytest.approx([-42, 371.5, 55.5, 3.86, 31], abs=0.01)


def send_home_assistant(site):
    states = {f"barn_bms_cell_voltage_{number}": volts for number, volts in enumerate(CELLS_V, 1)}
    states |= {"barn_bms_current": 20, "barn_bms_battery": 48, "barn_bms_temperature_1": 18, "kettle_current": 9}
    with site.producing("home-assistant") as send:
        for time_s in TIMES_S:
            for name, state in states.items():
                times = dict.fromkeys(("last_changed", "last_reported", "last_updated"), iso(time_s))
                send(f"sensor.{name}", {"entity_id": f"sensor.{name}", "state": str(state), "attributes": {}} | times)


def test_home_assistant_is_whole_on_the_topic_that_the_ingestor_makes(tmp_path, kafka):
    with on_kafka("home-assistant", tmp_path, kafka, topics={"partitions": None}) as site:
        send_home_assistant(site.start())
        site.catch_up()
        assert site.status()["source home-assistant"] == (True, "its messages are being read")
        histories = site.histories()
    assert list(histories) == SIXTEEN
    assert means(histories["barn-01"], "current_a", "soc_percent", "temperature_c") == pytest.approx([20, 48, 18])


def test_home_assistant_on_six_partitions_is_refused_with_the_cause_and_can_be_sent_again(tmp_path, kafka):
    with on_kafka("home-assistant", tmp_path, kafka) as site:
        topic = site.settings.input_named("home-assistant").topic
        site.bus.ensure_topics([topic], partitions=6)
        send_home_assistant(site.start())
        site.catch_up()
        is_ok, detail = site.status()["source home-assistant"]
        assert (is_ok, "give it only one" in detail) == (False, True)
        labels = {"source": "home-assistant", "trouble": "spread"}
        assert metrics.REGISTRY.get_sample_value("kneecast_source_trouble", labels) == 1
        assert site.histories() == {}
        assert [letter.reason for letter in site.dead_letters()] == ["spread"] * 19 * len(TIMES_S)

        site.stop()
        with site.bus._admin() as admin:
            admin.delete_topics([topic])
            wait_until(lambda: topic not in admin.list_topics())
        site.start()
        resend(site.bus, site.settings)
        site.catch_up()
        assert site.status()["source home-assistant"][0]
        histories = site.histories()
    assert (list(histories), histories["barn-01"].windows[0].covered_s) == (SIXTEEN, 570)


def send_telegraf(site, key):
    cells = {f"cell_{number}": volts for number, volts in enumerate(CELLS_V, 1)}
    with site.producing("telegraf") as send:
        for number, time_s in enumerate(TIMES_S):
            for name, fields in (("bms", cells), ("bms", {"current": 5, "soc": 80}), ("ups", {"current": 99})):
                metric = {
                    "fields": fields,
                    "name": name,
                    "tags": {"battery": "barn", "host": "pi"},
                    "timestamp": time_s,
                }
                send(key, json.dumps(metric).encode() + b"\n", partition=None if key else number % 2)


def test_telegraf(tmp_path, kafka):
    with on_kafka("telegraf", tmp_path, kafka) as site:
        send_telegraf(site.start(), key="barn")
        site.catch_up()
        histories = site.histories()
        assert site.dead_letters() == []
    assert (list(histories), histories["barn-01"].windows[0].covered_s) == (SIXTEEN, 570)
    assert means(histories["barn-01"], "current_a", "soc_percent") == pytest.approx([5, 80])


def test_telegraf_without_a_key_is_seen_to_spread_its_pack(tmp_path, kafka):
    with on_kafka("telegraf", tmp_path, kafka) as site:
        site.bus.ensure_topics([site.settings.input_named("telegraf").topic], partitions=2)
        send_telegraf(site.start(), key=None)
        site.catch_up()
        is_ok, detail = site.status()["source telegraf"]
        assert (is_ok, detail.startswith("the messages of barn are spread over partitions")) == (False, True)
        send_telegraf(site, key=None)
        site.catch_up()
        assert [letter.reason for letter in site.dead_letters()] == ["spread"] * 2 * len(TIMES_S)
