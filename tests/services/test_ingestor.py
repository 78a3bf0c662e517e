"""The ingestor on the embedded backends, with a clock that the test turns."""

import json

import msgspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kneecast.messages import Cell, PackTelemetry, Telemetry
from kneecast.telemetry import WINDOW_S, Samples, make_windows
from kneecast_services.bus.memory import MemoryBus
from kneecast_services.ingestor.reading.decoding import TelemetryDecoder
from kneecast_services.ingestor.reading.mapping import Record
from kneecast_services.settings import Settings
from tests.support.pipeline import NOW, Pipeline
from tests.support.streams import UNIX_WINDOW_EDGE_S, random_samples, stored_windows

PACK = {"pack_id": "p", "time_s": 10, "current_a": 1.5, "cell_voltages_v": [3.6, 3.7]}
GOOD = {"cell_id": "a", "time_s": 10, "current_a": 1.5, "voltage_v": 3.6}


@pytest.fixture
def pipeline(tmp_path):
    with Pipeline(tmp_path) as made:
        yield made


def test_a_cell_that_falls_silent_is_stale_and_keeps_its_open_window(pipeline):
    time_s = UNIX_WINDOW_EDGE_S + np.arange(0, WINDOW_S, 60.0)
    samples = Samples.of(time_s, np.ones(720), np.full(720, 3.6))
    pipeline.feed.samples("a", samples[:-1])
    pipeline.run(after_s=86_000)
    assert stored_windows(pipeline.store) == {"a": []}
    pipeline.run(after_s=500)
    assert (stored_windows(pipeline.store), pipeline.status("a")) == ({"a": make_windows(samples[:-1])}, "stale")

    pipeline.feed.samples("a", samples[-1:])
    pipeline.run()
    assert pipeline.status("a") == "no_model"
    pipeline.run(after_s=90_000)
    assert stored_windows(pipeline.store) == {"a": make_windows(samples)}


def test_a_live_cell_and_one_replaying_last_month_each_equal_their_result_alone(pipeline):
    cells = {"live": random_samples(4), "replay": random_samples(2, start_s=UNIX_WINDOW_EDGE_S - 30 * 86_400 - 2000)}
    for start in range(0, 400, 20):
        for per_message, (cell_id, samples) in zip((1, 7), cells.items(), strict=True):
            pipeline.feed.samples(cell_id, samples[start : start + 20], per_message)
        pipeline.run()
        if start % 100 == 0:
            pipeline.ingestor.checkpoint()
        elif start % 60 == 0:
            pipeline.crash()
    pipeline.run(after_s=90_000)
    assert stored_windows(pipeline.store) == {cell_id: make_windows(samples) for cell_id, samples in cells.items()}


@pytest.mark.parametrize(
    ("field", "value", "reason"),
    [
        ("time_s", 4.08e9, "future_time"),
        ("time_s", (NOW + 10) * 1000, "future_time"),
        ("time_s", -5, "negative_time"),
        ("current_a", float("nan"), "not_finite"),
        ("current_a", None, "not_finite"),
        ("voltage_v", "n/a", "not_finite"),
        ("voltage_v", 1e300, "out_of_range"),
    ],
)
def test_one_bad_sample_is_rejected_and_those_beside_it_are_kept(pipeline, field, value, reason):
    message = {"cell_id": "a", "time_s": [NOW, NOW + 10, NOW + 20], "current_a": [1, 2, 3], "voltage_v": [3, 3, 3]}
    message[field][1] = value
    pipeline.send(message)
    pipeline.run(after_s=90_000)
    assert stored_windows(pipeline.store) == {"a": make_windows(Samples.of([NOW, NOW + 20], [1, 3], [3, 3]))}
    [letter] = pipeline.dead_letters()
    assert (letter.reason, letter.value, letter.offset) == (reason, json.dumps(message).encode(), 0)


@pytest.mark.parametrize(
    ("topic", "value", "reason"),
    [
        ("telemetry", b"\xff\x00", "malformed"),
        ("telemetry", None, "malformed"),
        ("telemetry", json.dumps(GOOD).encode() * 2, "malformed"),
        ("telemetry", b"[" * 100_000, "malformed"),
        ("telemetry", b" " * 2_000_000, "too_large"),
        ("telemetry", {"cell_id": "a"}, "bad_field"),
        ("telemetry", GOOD | {"time_s": [1, 2]}, "bad_field"),
        ("telemetry", GOOD | {"time_s": "2024-05-06T10:00:00Z"}, "bad_field"),
        *(("telemetry", GOOD | {"cell_id": name}, "bad_id") for name in ["", "a\0", "a\nb", "\ud800", "é" * 65, None]),
        ("capacity", {"cell_id": "a", "time_s": 1, "capacity_ah": -1}, "bad_field"),
        ("capacity", {"cell_id": "a", "time_s": 1, "capacity_ah": float("nan")}, "bad_field"),
        ("capacity", {"cell_id": "a", "time_s": 4.08e9, "capacity_ah": 1}, "future_time"),
        ("telemetry", PACK | {"cell_voltages_v": [3600, 3610]}, "out_of_range"),
        ("telemetry", PACK | {"cell_voltages_v": []}, "bad_field"),
        ("telemetry", PACK | {"cell_voltages_v": [3.6] * 2001}, "bad_field"),
        ("telemetry", PACK | {"time_s": [1, 2, 3], "current_a": [1, 1, 1]}, "bad_field"),
        ("telemetry", PACK | {"pack_id": ""}, "bad_id"),
        ("telemetry", PACK | {"pack_id": "p" * 127}, "bad_id"),
        ("capacity", {"cell_id": "a", "time_s": 1, "capacity_ah": 655.35}, "out_of_range"),
        ("capacity", {"cell_id": "a", "time_s": 1, "soh_percent": 255}, "bad_field"),
        ("capacity", {"pack_id": "p", "time_s": 1, "soh_percent": 0.9}, "bad_field"),
        ("capacity", {"pack_id": "p", "time_s": 1}, "bad_field"),
        ("cells", {"cell_id": "a", "nominal_capacity_ah": 1e-300}, "bad_field"),
        ("cells", {"pack_id": ""}, "bad_id"),
        ("cells", [], "bad_field"),
        ("cells", {"cell_id": " "}, "bad_id"),
        ("cells", {"cell_id": "a", "labels": {"note": "\0"}}, "bad_field"),
        ("cells", {"cell_id": "a", "labels": {"note": "\ud800"}}, "bad_field"),
    ],
    ids=lambda value: repr(value)[:40],
)
def test_an_unusable_message_is_dead_lettered_and_stops_nothing(pipeline, topic, value, reason):
    pipeline.send(value, topic)
    pipeline.send(GOOD | {"cell_id": "next", "unknown_field": 1})
    pipeline.run()
    [letter] = pipeline.dead_letters()
    assert (letter.reason, letter.origin.topic) == (reason, f"kneecast.{topic}")
    assert letter.truncated == (reason == "too_large")
    assert pipeline.store.cell_ids() == ["next"]


def test_past_the_limit_only_registered_cells_get_in(tmp_path):
    with Pipeline(tmp_path, most_unregistered_cells=1) as pipeline:
        pipeline.feed.cell(Cell(cell_id="registered"))
        pipeline.run()
        for cell_id in ("first", "second", "registered"):
            pipeline.send(GOOD | {"cell_id": cell_id})
        pipeline.send({"cell_id": "third", "time_s": 1, "capacity_ah": 1}, "capacity")
        pipeline.run()
        assert pipeline.store.cell_ids() == ["first", "registered"]
        assert [letter.reason for letter in pipeline.dead_letters()] == ["too_many_cells"] * 2


def decode(value, key=b"from-key", **mapping):
    bus = MemoryBus()
    bus.ensure_topics(["t"])
    bus.send("t", key, value if isinstance(value, bytes) else json.dumps(value).encode())
    return TelemetryDecoder(Settings(mapping=mapping)).decode([message for _, message in bus.read("t", {})], NOW)


def from_text(value, key):
    return dict(zip(["cell_id", "time_s", "current_a", "voltage_v"], value.decode().split(";"), strict=True))


@pytest.mark.parametrize(
    ("message", "mapping"),
    [
        (b"\xef\xbb\xbf" + b'{"cell_id": 7, "time_s": "1700000000.5", "current_a": -1.5, "voltage_v": 3.6}', {}),
        (
            {"meta": {"serial": 7}, "ts": 1700000000500, "m": {"i": 1500, "u": 3600}},
            {"cell_id": "meta.serial", "time": "ts", "time_unit": "ms", "current": "m.i", "current_unit": "mA"}
            | {"discharge_positive": True, "voltage": "m.u", "voltage_unit": "mV"},
        ),
        (
            {"rows": [{"at": "2023-11-14T22:13:20.5Z", "i": -1.5, "u": 3.6}]},
            {"id_from_key": True, "time": "rows.at", "time_unit": "iso", "current": "rows.i", "voltage": "rows.u"},
        ),
        (
            [{"cell_id": "7", "time_s": "2023-11-14 23:13:20.5", "current_a": -1.5, "voltage_v": 3.6}],
            {"time_unit": "iso", "time_zone": "Europe/Oslo"},
        ),
        (b"7;1700000000.5;-1.5;3.6", {"decoder": f"{__name__}:from_text"}),
    ],
)
def test_a_mapping_reads_other_shapes_as_the_same_sample(message, mapping):
    decoded = decode(message, b"7", **mapping)
    [batch] = decoded.batches
    samples = batch.samples
    assert (batch.log_ids, decoded.problems) == (["7"], {})
    assert [*samples.time_s, *samples.current_a, *samples.voltage_v] == [1700000000.5, -1.5, 3.6]


def test_a_time_without_a_zone_and_a_decoder_that_raises_are_explained():
    assert "time_zone" in decode(GOOD | {"time_s": "2023-11-14 23:13"}, time_unit="iso").problems[0][0].detail
    assert "ValueError" in decode(b"7;1", decoder=f"{__name__}:from_text").problems[0][0].detail


@pytest.mark.parametrize("seed", range(20))
def test_long_arrays_are_read_to_the_last_bit_as_a_mapping_reads_them(seed):
    random, count = np.random.default_rng(seed), 120
    decimals = random.integers(0, 6, 4) if seed % 4 else [3, 17, 3, 1]
    columns = NOW - 1e4 + np.arange(count) * 9.87654, *random.normal([[0], [3.6], [20]], [[50], [0.1], [9]], (3, count))
    names = "time_s", "current_a", "voltage_v", "temperature_c"
    good = {"cell_id": "a"} | {
        name: np.round(*each).tolist() for name, *each in zip(names, columns, decimals, strict=True)
    }
    odd = [None, 7, "x", [], [1] * count, [1] * (count - 1), [1] * (count + 1), [1e-9] * count, [[1]] * count]
    odd += [[None] * count, ["[1"] * count, {"a": [1]}]
    for message in [good, *(good | {str(random.choice([*names, "soc_percent"])): value} for value in odd)]:
        value = json.dumps(message, separators=(", " if seed % 2 else ",", ":")).encode()
        quick, mapped = decode(value), decode(value, time_zone="UTC")
        np.testing.assert_equal(*([vars(batch.samples) for batch in each.batches] for each in (quick, mapped)))
        assert bool(quick.problems) == bool(mapped.problems)


json_values = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["id", "v", "1"]), inner),
    max_leaves=5,
)
FIELDS = sorted({*Telemetry.model_fields, *PackTelemetry.model_fields})
BATCH = PACK | {"time_s": [10, 20], "current_a": [1, 1], "cell_voltages_v": [[3.6, 3.7], [3.6, 3.7]]}


@pytest.mark.parametrize("base", [GOOD, PACK, BATCH])
@given(value=st.binary() | st.dictionaries(st.sampled_from(FIELDS), json_values, max_size=2))
def test_whatever_a_message_holds_gives_usable_samples_or_a_reason(base, value):
    message = value if isinstance(value, bytes) else base | value
    decoded = decode(message)
    assert all(batch.samples.usable(NOW + 3600).all() for batch in decoded.batches)
    assert decoded.batches or decoded.problems or value == b"[]"
    # A setting that changes nothing here still turns off the quick decoder.
    mapped = decode(message, time_zone="UTC")
    np.testing.assert_equal(*([vars(batch.samples) for batch in each.batches] for each in (mapped, decoded)))
    decode(message, signals_apart=True, cell_voltages="cell_*")


def test_the_quick_decoder_knows_the_published_fields():
    known = {field.name for field in msgspec.structs.fields(Record)}
    # Power counts only without a current, which sends a message to the mapping.
    assert known ^ set(FIELDS) == {"power_w"}


def test_a_bad_object_in_a_list_costs_only_itself_and_a_dead_letter_stays_small(pipeline):
    good = [GOOD | {"time_s": time_s} for time_s in (10, 20)]
    pipeline.send([good[0], GOOD | {"voltage_v": None}, 7, good[1]])
    pipeline.send([GOOD | {"cell_id": f"\n{number}"} for number in range(9000)])
    pipeline.run(after_s=90_000)
    assert stored_windows(pipeline.store) == {"a": make_windows(Samples.of([10, 20], [1.5] * 2, [3.6] * 2))}
    mixed, huge = pipeline.dead_letters()
    assert "voltage_v is missing or null" in mixed.detail
    assert (huge.reason, len(huge.detail) <= 2000) == ("bad_id", True)


def test_starting_from_the_latest_message_skips_only_once(tmp_path):
    with Pipeline(tmp_path, start_from="latest") as pipeline:
        pipeline.send(GOOD | {"cell_id": "before"})
        pipeline.run()
        pipeline.send(GOOD | {"cell_id": "meanwhile"})
        pipeline.crash()
        pipeline.run()
        assert pipeline.store.cell_ids() == ["meanwhile"]


def test_neither_restarts_nor_imported_history_hide_a_silent_cell(pipeline):
    pipeline.feed.samples("a", random_samples(1))
    statuses = []
    for _ in range(2):
        pipeline.run(after_s=50_000)
        pipeline.ingestor.checkpoint()
        pipeline.crash()
        statuses.append(pipeline.status("a"))
    with pipeline.store.writer() as writer:
        assert writer.merge_windows([("a", make_windows(Samples.of([0, 10], [1, 1], [3, 3]))[0])]).changed
    assert [*statuses, pipeline.status("a")] == ["no_model", "stale", "stale"]


def test_a_long_outage_of_the_ingestor_does_not_make_cells_stale(pipeline):
    pipeline.send(GOOD)
    pipeline.run()
    pipeline.ingestor.checkpoint()
    pipeline.now += 200_000
    pipeline.crash()
    pipeline.run(after_s=60)
    assert pipeline.status("a") == "no_model"


@pytest.mark.parametrize("per_message", [1, 40])
def test_false_values_are_rejected_whatever_the_polls_and_crashes(pipeline, per_message):
    time_s = UNIX_WINDOW_EDGE_S + 60.0 * np.arange(40)
    true = Samples.of(time_s, np.full(40, -30), np.linspace(54, 50, 40))
    sent = Samples.of(time_s.copy(), true.current_a.copy(), true.voltage_v.copy(), np.full(40, -40))
    sent.time_s[[0, 1, 20]], sent.current_a[10], sent.voltage_v[[15, 30]] = [0, 60, 0], -3276.8, [0, 131]
    for start in range(0, 40, per_message):
        pipeline.feed.samples("a", sent[start : start + per_message], per_message)
        pipeline.run()
        if start % 5 == 4:
            pipeline.ingestor.checkpoint()
            pipeline.crash()
    pipeline.run(after_s=90_000)
    assert stored_windows(pipeline.store) == {"a": make_windows(true[np.delete(np.arange(40), [0, 1, 10, 15, 20, 30])])}
    assert {letter.reason for letter in pipeline.dead_letters()} == {"out_of_range"}


@pytest.mark.parametrize("times_s", [(0, NOW - 9, NOW), (NOW - 9, NOW, 0), (0, 60, 120)])
def test_a_reading_dated_zero_is_used_only_on_a_laboratory_clock(pipeline, times_s):
    for time_s in times_s:
        pipeline.send({"cell_id": "a", "time_s": time_s, "capacity_ah": 1.1}, "capacity")
        pipeline.run()
    expected = [NOW - 9, NOW] if NOW in times_s else [0, 60, 120]
    assert pipeline.store.history("a").readings["time_s"].tolist() == expected
    assert bool(pipeline.store.history("a").set_aside) == (NOW in times_s)
