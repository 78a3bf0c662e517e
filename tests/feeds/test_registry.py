"""Avro, Protobuf and JSON Schema through a registry.

Apicurio stands for a real one. What its release lacks, signing in and GUIDs, is tested on a server that answers as
Confluent's REST API is specified to.
"""

import base64
import json
import signal
import ssl
import struct
import threading
import uuid
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kneecast.telemetry.trace import read_trace
from kneecast_services.bus.local import LocalMessage
from kneecast_services.ingestor.reading.decoding import TelemetryDecoder
from kneecast_services.ingestor.reading.formats import SchemaAway, registry
from kneecast_services.ingestor.reading.formats.avro import AvroReader
from kneecast_services.settings import Settings
from tests.support import wait_until
from tests.support.feeds import Feeds, avro_bytes, avro_record, framed
from tests.support.servers import Apicurio

START_S = 1_700_006_400
MILLIS = {"type": "long", "logicalType": "timestamp-millis"}
CELL = avro_record("Cell", id="int", mv="int")
FIRST = avro_record("Pack", bus="string", ts=MILLIS, amps="float", cells={"type": "array", "items": CELL})
RENAMED = avro_record(
    "Pack", bus="string", ts=MILLIS, soc=["null", "double"], i="double", cells={"type": "array", "items": "Cell"}
)
PROTO_CELL = 'syntax = "proto3"; package fleet; message Cell { int32 id = 1; int32 mv = 2; }'
PROTO = """syntax = "proto3"; package fleet; import "parts/cell.proto"; import "google/protobuf/timestamp.proto";
message Other {
  message Pack { string bus = 1; google.protobuf.Timestamp ts = 2; double amps = 3; repeated Cell cells = 4; }
}
"""
MAPPING = {"format": "registry", "pack_id": "bus", "time": "ts", "time_unit": "ms", "current": "amps|i", "soc": "soc"}
MAPPING |= {"cell_voltages": "cells.mv", "voltage_unit": "mV"}
CELLS = [{"id": 1, "mv": 3600}, {"id": 2, "mv": 3610}]


def pack(step, **fields):
    return {"bus": "bus", "ts": (START_S + 10 * step) * 1000, "cells": CELLS} | fields


def protobuf(step, amps):
    seconds = bytes([(START_S + 10 * step) >> shift & 127 | 128 * (shift < 28) for shift in range(0, 35, 7)])
    current = b"\x19" + struct.pack("<d", amps) if amps else b""  # a zero is not sent
    return b"\x0a\x03bus\x12\x06\x08" + seconds + current + b"\x22\x05\x08\x01\x10\x90\x1c\x22\x05\x08\x02\x10\x9a\x1c"


def test_each_format_evolves_on_a_real_registry_and_an_outage_loses_nothing(tmp_path, kafka, monkeypatch):
    source = MAPPING | {"topic": uuid.uuid4().hex}
    with (
        Apicurio() as server,
        Feeds(tmp_path, None, kafka, registry={"url": server.url}, sources={"buses": source}) as site,
    ):
        server.register("cell", "AVRO", json.dumps(CELL))
        server.register("parts", "PROTOBUF", PROTO_CELL)
        first = server.register("v1", "AVRO", json.dumps(FIRST))
        renamed = server.register(
            "v2", "AVRO", json.dumps(RENAMED), [{"name": "Cell", "subject": "cell", "version": 1}]
        )
        proto = server.register(
            "v3", "PROTOBUF", PROTO, [{"name": "parts/cell.proto", "subject": "parts", "version": 1}]
        )
        plain = server.register(
            "v4", "JSON", '{"$schema": "http://json-schema.org/draft-07/schema#", "type": "object"}'
        )
        whole = avro_record(
            "Pack", **{each["name"]: each["type"] for each in RENAMED["fields"]} | {"cells": FIRST["fields"][3]["type"]}
        )

        with site.start().producing("buses") as send:
            send("bus", framed(first, avro_bytes(FIRST, pack(0, amps=2))))
            for bad in (framed(999, b""), framed(first, b"\x06bu"), b'{"bus": "bus"}', b"\1" + bytes(16)):
                send("bus", bad)
        site.catch_up()
        causes = ["has no schemas/ids/999", "does not fit its Avro schema", "names no schema", "has no schemas/guids"]
        assert [cause in letter.detail for cause, letter in zip(causes, site.dead_letters(), strict=True)] == [True] * 4

        server.process.send(signal.SIGSTOP)
        with monkeypatch.context() as patch:
            patch.setattr(registry, "_TIMEOUT_S", 0.2)
            with site.producing("buses") as send:
                send("bus", framed(first, avro_bytes(FIRST, pack(1, amps=2))))
                send("bus", framed(renamed, avro_bytes(whole, pack(2, i=2, soc=50))))
                send("bus", framed(proto, b"\x04\0\0" + protobuf(3, 2.0)))
                send("bus", protobuf(4, 0), headers=[("__value_schema_id", framed(proto, b"\x04\0\0"))])
                send("bus", framed(plain, json.dumps(pack(5, amps=0)).encode()))
            with site.producing("cells") as send:
                send("van", {"cell_id": "van"})
            wait_until(lambda: (site.ingestor.step(), site.ingestor.problem)[1], every_s=0)
            site.catch_up(but=["buses"])
            assert "van" in site.store.cell_ids()  # other topics go on
            assert site.ingestor.problem.startswith(f"cannot use the schema registry at {server.url}")
            status = site.status()
            assert (status["registry"][0], status["source buses"][1].startswith("its messages wait")) == (False, True)
        server.process.send(signal.SIGCONT)

        site.catch_up()
        status = site.status()
        assert (site.ingestor.problem, status["registry"][0], status["source buses"][0]) == (None, True, True)
        assert len(site.dead_letters()) == 4
        [window] = site.histories()["bus-02"].windows
    assert (window.covered_s, read_trace([window]).voltage_v[0]) == (50, pytest.approx(3.605, abs=0.001))


GUID = uuid.UUID(int=7)
CONNECT = """syntax = "proto3"; import "confluent/meta.proto"; import "confluent/type/decimal.proto";
import "google/protobuf/wrappers.proto";
message Value { string bus = 1; int64 ts = 2; confluent.type.Decimal amps = 3; map<int32, Cell> by_number = 4;
  google.protobuf.DoubleValue soc = 5; int32 small = 6 [(confluent.field_meta) = {params: [{key: "a", value: "b"}]}];
  message Cell { int32 mv = 1; } }"""
SCHEMAS = {
    "/schemas/ids/1": {"schema": json.dumps(FIRST)},
    f"/schemas/guids/{GUID}": {"schema": json.dumps(FIRST), "guid": str(GUID)},
    "/schemas/ids/2": {"schema": json.dumps(avro_record("Key", vin="string"))},
    "/schemas/ids/3": {"schema": CONNECT, "schemaType": "PROTOBUF"},
    "/schemas/ids/4": {"schema": "message {", "schemaType": "PROTOBUF"},
    "/schemas/ids/5": {"schema": '{"type": "Unknown"}'},
    "/schemas/ids/6": {
        "schema": "",
        "schemaType": "PROTOBUF",
        "references": [{"name": "../up.proto", "subject": "a/b", "version": 1}],
    },
    "/subjects/a%2Fb/versions/1?deleted=true": {"schema": ""},
}
BASIC = "Basic " + base64.b64encode(b"key:s3cret").decode()


@contextmanager
def specified_registry(wanted_headers=None, certificate=None):
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            if any(self.headers[name] != value for name, value in (wanted_headers or {}).items()):
                self.answer(401, {"error_code": 401, "message": "Unauthorized"})
            elif self.path.startswith("/schemas") or self.path in SCHEMAS:
                self.answer(200 if self.path in SCHEMAS else 404, SCHEMAS.get(self.path, {"error_code": 40403}))
            else:
                self.answer(404, {"error_code": 404, "message": "HTTP 404 Not Found"})

        def do_POST(self):
            self.rfile.read(int(self.headers["Content-Length"]))
            self.answer(200 if self.headers["Authorization"] == BASIC else 401, {"access_token": "t0ken"})

        def answer(self, status, body):
            self.send_response(status)
            self.end_headers()
            self.wfile.write(json.dumps(body).encode())

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        if certificate:
            context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=certificate[0])
            context.load_cert_chain(*certificate)
            context.verify_mode = ssl.CERT_REQUIRED
            server.socket = context.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http{'s' * bool(certificate)}://127.0.0.1:{server.server_port}"
        server.shutdown()


GOOD = framed(1, avro_bytes(FIRST, pack(0, amps=2)))


def decoder_of(registry, **mapping):
    return TelemetryDecoder(Settings(mapping=MAPPING | mapping, registry=registry))


def decode(decoder, value=GOOD, key=None, headers=()):
    return decoder.decode([LocalMessage(0, key, value, headers, 0)], START_S)


@pytest.fixture(scope="module")
def open_registry():
    with specified_registry() as url:
        yield {"url": url}


@pytest.fixture(scope="module")
def decoder(open_registry):
    return decoder_of(open_registry)


@pytest.mark.parametrize(
    ("login", "wanted"),
    [
        ({"username": "key", "password": "s3cret"}, {"Authorization": BASIC}),
        ({"token": "t0ken"}, {"Authorization": "Bearer t0ken"}),
        (
            {"client_id": "key", "client_secret": "s3cret", "headers": {"target-sr-cluster": "lsrc-1"}},
            {"Authorization": "Bearer t0ken", "target-sr-cluster": "lsrc-1"},
        ),
    ],
)
def test_signing_in_and_waiting_when_refused(login, wanted):
    with specified_registry(wanted) as url:
        token_url = {"token_url": f"{url}/token"} if "client_id" in login else {}
        assert decode(decoder_of({"url": url} | login | token_url)).batches
        with pytest.raises(SchemaAway, match=r"401.*how you sign in"):
            decode(decoder_of({"url": url}))


def test_tls_with_a_client_certificate(certificate):
    with specified_registry(certificate=certificate) as url:
        files = {"ca_file": certificate[0], "cert_file": certificate[0], "key_file": certificate[1]}
        assert decode(decoder_of({"url": url} | files)).batches
        with pytest.raises(SchemaAway, match="certificate verify failed"):
            decode(decoder_of({"url": url}))


def test_a_wrong_url_is_waited_on_and_makes_no_dead_letters(open_registry):
    with pytest.raises(SchemaAway, match=r"check registry\.url"):
        decode(decoder_of({"url": open_registry["url"] + "/wrong"}))


def test_a_guid_in_a_header_a_key_with_a_schema_and_a_timestamp_in_any_unit(open_registry):
    key = framed(2, avro_bytes(avro_record("Key", vin="string"), {"vin": "W123"}))
    for unit in ("s", "ms", "iso"):
        decoder = decoder_of(open_registry, pack_id="$key.vin", time_unit=unit)
        [batch] = decode(decoder, GOOD[5:], key, [("__value_schema_id", b"\1" + GUID.bytes)]).batches
        assert (batch.log_ids[0].endswith("W123"), batch.samples.time_s.tolist()) == (True, [START_S])


def test_the_types_that_kafka_connect_writes_in_protobuf(open_registry):
    decimal, cells = (
        b"\x1a\x06\x0a\x02\xfb\x2e\x18\x02",
        b"\x22\x07\x08\x01\x12\x03\x08\x90\x1c\x22\x07\x08\x02\x12\x03\x08\x9a\x1c",
    )
    value = framed(3, b"\0\x0a\x03bus\x10\x64" + decimal + cells + b"\x2a\x09\x09" + struct.pack("<d", 40))
    [batch] = decode(decoder_of(open_registry, cell_voltages="by_number.*.mv"), value).batches
    assert (batch.cells, batch.samples.current_a[0], batch.samples.soc_percent[0]) == ([("1", "2")], -12.34, 40)


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        (GOOD + b"\0", "bytes are left over"),
        (framed(3, b"\x02\x12"), "no message at [9]"),
        (framed(3, b"\x7f"), "indexes"),
        (framed(3, b"\0\xff"), "does not fit the Protobuf message Value"),
        (framed(4, b"\0"), "does not compile: line 1"),
        (framed(5, b""), "Avro schema cannot be used"),
        (framed(6, b"\0"), "'../up.proto', which is no name"),
        (b"\0\0", "names no schema"),
    ],
)
def test_a_bad_message_or_schema_is_named(decoder, value, cause):
    [problem] = decode(decoder, value).problems[0]
    assert cause in problem.detail


@given(st.sampled_from([GOOD, framed(3, b"\0" + protobuf(0, 1.0))]), st.integers(5, 30), st.binary(max_size=12))
def test_no_damage_to_a_message_stops_the_decoder(decoder, value, at, damage):
    decoded = decode(decoder, value[:at] + damage + value[at + len(damage) :])
    assert decoded.batches or decoded.problems[0]


def test_avro_without_a_registry(tmp_path):
    (tmp_path / "pack.avsc").write_text("\ufeff" + json.dumps(FIRST))
    assert decode(decoder_of(None, format="avro", schema_file=tmp_path / "pack.avsc"), GOOD[5:]).batches


FLOATS, DOUBLES = ({"type": "array", "items": kind} for kind in ("float", "double"))
ARRAYS = avro_record(
    "Pack", id="string", cells=DOUBLES, probes=["null", FLOATS], rest={"type": "array", "items": "int"}
)
SOME = st.lists(st.sampled_from([0.0, 1.5, 3.25]), max_size=3)
RECORDS = st.fixed_dictionaries(
    {
        "id": st.text("a", max_size=9),
        "cells": SOME,
        "probes": st.none() | SOME,
        "rest": st.lists(st.just(0), max_size=9),
    }
)


@given(st.lists(RECORDS, max_size=12))
def test_guessing_the_lengths_of_arrays_never_changes_what_is_read(records):
    read = AvroReader(json.dumps(ARRAYS), [])
    assert [read(avro_bytes(ARRAYS, record)) for record in records for _ in "12"] == [
        each for each in records for _ in "12"
    ]


def test_a_record_may_hold_others_of_its_kind():
    schema = avro_record("Part", cells=DOUBLES, within=["null", "Part"])
    record, read = {"cells": [1.0], "within": {"cells": [2.0], "within": None}}, AvroReader(json.dumps(schema), [])
    assert [read(avro_bytes(schema, record)) for _ in "12"] == [record] * 2
