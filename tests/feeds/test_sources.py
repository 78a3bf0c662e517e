"""Several sources with mappings of their own, and what is said of one that matches nothing."""

import json
import re
import tomllib
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kneecast.errors import BadInput
from kneecast.telemetry.trace import read_trace
from kneecast_services.bus.local import LocalMessage
from kneecast_services.ingestor.reading.decoding import TelemetryDecoder
from kneecast_services.ingestor.service import reader_of
from kneecast_services.ingestor.watch import Watch, _verdict, judge
from kneecast_services.redaction import redact
from kneecast_services.settings import Settings, load_settings
from tests.support.pipeline import NOW, Pipeline
from tests.support.processes import ROOT

TIMES_S = range(int(NOW) - 20_000, int(NOW) - 19_700, 30)
SOURCES = tomllib.loads("""
[buses]  # as GB/T 32960 has it
topic = "depot.north.buses"
pack_id = "$key"
time = "$headers.sent"
time_unit = "ms"
current = "i"
discharge_positive = true
cell_voltages = "cells"
temperature = "probes"
scale = { current = 0.1, cell_voltages = 0.001 }
offset = { current = -1000, temperature = -40 }

[racks]
topic = "racks"
cell_id = "$topic"
time = "t"
power = "kw"
power_unit = "kW"
voltage = "u"
soc = "charge"
scale.soc = 100

[tests]
topic = "workshop"
kind = "capacity"
only = { status = ["passed", "failed"] }
pack_id = "results.vehicle"
time = "day"
time_unit = "iso"
time_zone = "UTC"
fields.capacity_ah = "results.mah"
scale.capacity_ah = 0.001

[assets]
topic = "assets"
kind = "cells"
pack_id = "$key"
fields = { nominal_capacity_ah = "spec.ah", started_at_s = "since", labels.site = "$headers.site" }
fixed = { cohort = "LFP", labels.owner = "city" }
""")


@pytest.mark.parametrize("sent_s", [1_698_538_800, 1_698_542_400], ids=["first pass", "second pass"])
def test_the_hour_that_repeats_in_autumn_is_told_apart_by_when_it_was_sent(sent_s):
    value = json.dumps({"cell_id": "a", "time_s": "2023-10-29 02:20", "current_a": 1, "voltage_v": 3.6}).encode()
    decoder = TelemetryDecoder(Settings(mapping={"time_unit": "iso", "time_zone": "Europe/Oslo"}))
    [batch] = decoder.decode([LocalMessage(0, None, value, [], (sent_s + 40) * 1000)], NOW).batches
    assert batch.samples.time_s.tolist() == [sent_s]


def test_a_late_upload_keeps_both_passes_of_the_hour_that_repeats():
    times_s = [1_698_534_000 + 300 * step for step in range(48)]

    def sent(cell_id, time_s):
        local = datetime.fromtimestamp(time_s, ZoneInfo("Europe/Oslo")).strftime("%Y-%m-%d %H:%M")
        value = json.dumps({"cell_id": cell_id, "time_s": local, "current_a": 1, "voltage_v": 3.6}).encode()
        return LocalMessage(0, None, value, [], (times_s[-1] + 86_400) * 1000)

    decoder = TelemetryDecoder(Settings(mapping={"time_unit": "iso", "time_zone": "Europe/Oslo"}))
    [batch] = decoder.decode([sent(cell_id, time_s) for cell_id in "aba" for time_s in times_s], NOW).batches
    assert batch.samples.time_s.tolist() == times_s * 3


def test_each_source_is_read_by_its_own_mapping(tmp_path):
    with Pipeline(tmp_path, others={"sources": SOURCES}) as pipeline:
        pipeline.send({"spec": {"ah": 300}, "since": 1e9}, "assets", b"bus", [("site", b"north")])
        for time_s in TIMES_S:
            bus = {"i": 10_500, "cells": [3300, 3310], "probes": [60, 62]}
            pipeline.send(bus, "buses", b"bus", [("sent", b"%d" % (time_s * 1000))])
            pipeline.send({"t": time_s, "kw": 8, "u": 800, "charge": 0.5}, "racks")
            pipeline.send({"cell_id": "own", "time_s": time_s, "current_a": 1, "voltage_v": 3.6})
        results = [{"vehicle": "bus", "mah": 285_000}, {"vehicle": "bus", "mah": "n/a"}]
        pipeline.send({"status": "passed", "day": "2020-01-01", "results": results}, "tests")
        pipeline.send({"status": "aborted", "day": "2020-02-01", "results": results}, "tests")
        pipeline.run(after_s=90_000)
        pipeline.ingestor.checkpoint()
        histories = {each.cell.cell_id: each for each in pipeline.store.histories()}
        assert [(each.origin.topic, each.detail[:11]) for each in pipeline.dead_letters()] == [
            ("workshop", "capacity_ah")
        ]
    assert list(histories) == ["bus-01", "bus-02", "own", "racks"]
    bus, rack = (read_trace(histories[name].windows) for name in ("bus-01", "racks"))
    assert (bus.current_a[0], bus.voltage_v[0], bus.temperature_c[0]) == pytest.approx((-50, 3.305, 21), abs=0.001)
    assert (rack.current_a[0], rack.soc_percent[0]) == pytest.approx((10, 50))
    cell = histories["bus-01"].cell
    assert (cell.cohort, cell.nominal_capacity_ah, cell.started_at_s) == ("LFP", 300, 1e9)
    assert cell.labels == {"site": "north", "owner": "city"}
    assert histories["bus-01"].pack_readings[["time_s", "capacity_ah"]].tolist() == [(1_577_836_800, 285)]


def test_the_time_and_the_id_may_come_from_the_arrival_and_a_level_of_the_topic():
    settings = Settings(sources={"a": {"topic": "depot.north", "cell_id": "$topic.2", "time": "$arrival"}})
    message = LocalMessage(0, None, b'{"current_a": 1, "voltage_v": 3.6}', [], 12_500)
    [batch] = reader_of(settings, settings.input_named("a")).decode([message], NOW).batches
    assert (batch.log_ids, batch.samples.time_s.tolist()) == (["north"], [12.5])


def documented_telegraf_mapping():
    blocks = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/feeds.md").read_text(), re.S)
    [mapping] = [tomllib.loads(block)["mapping"] for block in blocks if "metrics." in block]
    return mapping


def send_telegraf(pipeline):
    for time_s in TIMES_S:
        fields = {"current": 12, "voltage": 53.1}
        pipeline.send({"fields": fields, "name": "bms", "tags": {"site": "barn"}, "timestamp": time_s})
    pipeline.run()
    pipeline.ingestor.checkpoint()


def troubles(pipeline):
    return judge(pipeline.settings, pipeline.store, pipeline.now)["telemetry"].troubles


@pytest.mark.parametrize("apart", [False, True])
def test_the_documented_mapping_reads_telegrafs_single_metrics(tmp_path, apart):
    with Pipeline(tmp_path, documented_telegraf_mapping() | {"signals_apart": apart}) as pipeline:
        send_telegraf(pipeline)
        assert (troubles(pipeline), pipeline.dead_letters()) == ({}, [])
        pipeline.run(after_s=90_000)
        assert pipeline.store.history("barn").windows[0].covered_s == 270


@pytest.mark.parametrize(
    ("wrong", "said"),
    [
        ({"current": "i", "voltage": "u"}, "gave a sample; one that was passed over has the fields fields.current"),
        ({"current": "i"}, "gave a current"),
        ({"voltage": "u"}, "gave a voltage"),
        ({"only": {"name": "battery"}}, "passed over has name = bms"),
        ({"signals_apart": False, "time": "ts"}, "one was rejected: the field ts is missing"),
    ],
)
def test_a_mapping_that_matches_nothing_says_so_until_it_is_mended(tmp_path, wrong, said):
    right = {"cell_id": "tags.site", "time": "timestamp", "current": "fields.current", "voltage": "fields.voltage"}
    with Pipeline(tmp_path, right | {"signals_apart": True} | wrong) as pipeline:
        send_telegraf(pipeline)
        pipeline.crash()
        pipeline.run()
        assert troubles(pipeline)["unmatched"].startswith("none of its last 10 messages")
        assert said in troubles(pipeline)["unmatched"]
        pipeline.settings = Settings(mapping=right)
        pipeline.crash()
        pipeline.run()
        assert troubles(pipeline) == {}


def test_a_source_that_has_been_read_may_carry_other_messages_for_a_day(tmp_path):
    with Pipeline(tmp_path, documented_telegraf_mapping() | {"signals_apart": True}) as pipeline:
        send_telegraf(pipeline)
        for hours, expected in ((0, []), (20, []), (5, ["unmatched"])):
            pipeline.now += hours * 3600
            pipeline.send({"fields": {"idle": 99}, "name": "cpu", "timestamp": pipeline.now})
            pipeline.run()
            pipeline.ingestor.checkpoint()
            assert list(troubles(pipeline)) == expected


@pytest.mark.parametrize(
    ("second_s", "later_s", "spread"), [([10, 990], 0, {"a"}), ([980, 2000], 0, set()), ([10, 990], 3600, set())]
)
def test_a_pack_is_spread_if_two_partitions_lately_had_the_same_time(second_s, later_s, spread):
    settings, reports = Settings(), []
    source = settings.input_named("telemetry")
    for times_s in ([0, 1000], second_s):
        watch = Watch(source, "topic", None)
        watch.note_samples(["a"], np.zeros(2, int), np.array(times_s, float), NOW)
        reports.append(watch.report)
    assert _verdict(source, reports, settings, NOW + later_s).spread_ids == spread


VALUES = st.one_of(
    st.floats(3, 4), st.floats(3, 4), st.integers(3, 4), st.sampled_from([None, True, "3.5", [], 10**400])
)
NAMES = st.lists(st.sampled_from(["1", "02", "3", "10", "a", "b1", "m1c2"]), min_size=1, max_size=4, unique=True)
FORMS = {
    "cells": lambda values: {"cells": list(values.values())},
    "m.cells": lambda values: {"m": {"cells": values}},
    "cell_*_v": lambda values: {f"cell_{name}_v": value for name, value in values.items()},
    "m.c*": lambda values: {"m": {f"c{name}": value for name, value in values.items()}},
    "cells.v": lambda values: {"cells": [{"id": name, "v": value} for name, value in values.items()]},
    "rows.v": lambda values: {"rows": [{"id": 1, "module": name, "v": value} for name, value in values.items()]},
}


@pytest.mark.parametrize("path", FORMS)
@given(values=NAMES.flatmap(lambda names: st.fixed_dictionaries(dict.fromkeys(names, VALUES))), scaled=st.booleans())
def test_the_short_way_through_a_pack_reads_what_the_long_way_does(path, values, scaled):
    fields = {"pack_id": "p", "time_s": 5, "current_a": 2, "soc_percent": 50, "soh_percent": 90} | FORMS[path](values)
    mapping = {"cell_voltages": path, "temperature": path, "scale": {"cell_voltages": 0.9} if scaled else {}}
    short, long = (TelemetryDecoder(Settings(mapping=mapping)) for _ in range(2))
    long.mapped._add_plain_pack = lambda *_: False

    def read(decoder):
        decoded = decoder.decode([LocalMessage(0, None, json.dumps(fields).encode(), [], 0)], NOW)
        batches = [(batch.log_ids, batch.cells, vars(batch.samples)) for batch in decoded.batches]
        return batches, decoded.health, [problem.detail for problem in decoded.problems[0]]

    np.testing.assert_equal(read(short), read(long))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('topic = "kneecast.alerts"', "needs a topic of its own"),
        ('topic = "N/#"', "for an MQTT broker, also set mqtt.url"),
        ('topic = "a/#/b"\nmqtt.url = "mqtt://127.0.0.1"', "no MQTT filter"),
        ('topic = "a"\nmqtt.url = "127.0.0.1:1883"', "must be like mqtt://"),
        ('topic = "a"\nmqtt.url = "mqtt://me:Hunter2@127.0.0.1"', "settings of their own"),
        ('topic = "a"\nmqtt = { url = "mqtt://127.0.0.1", ca_file = "ca.pem" }', "starts with mqtts://"),
        ('topic = "a"\nmqtt.pasword = "x"', "sources.a.mqtt.pasword; did you mean password"),
        ('topic = "a"\nformat = "registry"', "needs registry.url"),
        ('topic = "a"\nformat = "avro"', "schema_file goes with"),
        ('topic = "a"\nformat = "protobuf"\nschema_file = "gone.proto"', "sources.a: schema_file: cannot use"),
        ('topic = "a"\nscale.curent = 2', "did you mean current"),
        ('topic = "a"\nkind = "cells"\nfields.cohorts = "x"', "did you mean cohort"),
    ],
)
def test_a_wrong_source_is_named(tmp_path, text, cause):
    (tmp_path / "own.toml").write_text(f"[sources.a]\n{text}")
    with pytest.raises(BadInput, match=cause) as refused:  # noqa: PT012
        settings = load_settings(tmp_path / "own.toml")
        reader_of(settings, settings.input_named("a"))
    assert "Hunter2" not in str(refused.value)


@pytest.mark.parametrize("password", ["pass-word", "12345678", '["1e50"]'])
def test_a_variable_reaches_a_source_of_any_name_and_its_secret_is_blanked(tmp_path, monkeypatch, password):
    text = '[sources.North-Barn]\ntopic = "a"\nmqtt = { url = "mqtt://127.0.0.1", username = "me" }'
    (tmp_path / "own.toml").write_text(text)
    monkeypatch.setenv("KNEECAST_SOURCES__NORTH_BARN__MQTT__PASSWORD", password)
    monkeypatch.setenv("KNEECAST_REGISTRY__URL", "http://127.0.0.1")
    monkeypatch.setenv("KNEECAST_REGISTRY__TOKEN", password)
    settings = load_settings(tmp_path / "own.toml")
    assert settings.sources["North-Barn"].mqtt.password.get_secret_value() == password
    assert (settings.registry.token.get_secret_value(), redact(password)) == (password, "***")
