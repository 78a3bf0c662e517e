"""Time-in-range counters in Quix Streams, with its default state store and changelog. It runs in its own environment.

Usage: quix_peer.py BROKER TOPIC single|batch|pack BOUNDS_JSON

This is its fastest form: windows kept by hand in keyed state, as raw bytes. It works in turns. Each line of its input
says how many more messages to take, and is answered with the CPU seconds so far. A line that ends in "last" is
answered after the final commit, and is followed by the counters of each key's latest window.
"""

import json
import sys
import tempfile
import time
import uuid
from array import array
from bisect import bisect_right
from types import SimpleNamespace

import numpy as np
from quixstreams import Application
from quixstreams.checkpointing import checkpoint

WINDOW_S, LONGEST_GAP_S = 43_200, 310
broker, topic_name, form, bounds_json = sys.argv[1:]
BOUNDS = json.loads(bounds_json)
"""Four for each of I, V, T, |I|, P and |P|, which gives five counters each."""
BOUND_ARRAYS = [np.array(each) for each in BOUNDS]
COUNTERS = 30
latest = {}


def count_single(state, message):
    """A cell's state is its counters, and then its last sample."""
    time_s, values = message["time_s"], array("d", state or bytes(8 * (COUNTERS + 4)))
    last_s, current, voltage, temperature = values[COUNTERS:]
    if 0 < (held_s := time_s - last_s) <= LONGEST_GAP_S:
        power = current * voltage
        for n, value in enumerate((current, voltage, temperature, abs(current), power, abs(power))):
            values[5 * n + bisect_right(BOUNDS[n], value)] += held_s
    values[COUNTERS:] = array("d", (time_s, message["current_a"], message["voltage_v"], message["temperature_c"]))
    return values.tobytes()


def count_batch(state, message):
    values = np.frombuffer(state or bytes(8 * (COUNTERS + 4)))
    table = np.empty((4, len(message["time_s"]) + 1))
    table[:, 0] = values[COUNTERS:]
    table[:, 1:] = message["time_s"], message["current_a"], message["voltage_v"], message["temperature_c"]
    held_s = table[0, 1:] - table[0, :-1]
    held_s[(held_s < 0) | (held_s > LONGEST_GAP_S)] = 0
    current, voltage, temperature = table[1:, :-1]
    power = current * voltage
    streams = current, voltage, temperature, np.abs(current), power, np.abs(power)
    seconds = [
        np.bincount(bounds.searchsorted(stream, "right"), held_s, 5)
        for bounds, stream in zip(BOUND_ARRAYS, streams, strict=True)
    ]
    return (values[:COUNTERS] + np.concatenate(seconds)).tobytes() + table[:, -1].tobytes()


def count_pack(state, message):
    """A pack's state is a row of its cells for each counter, then its last voltages and the rest of that sample."""
    cells, probes = len(message["cell_voltages_v"]), message["temperature_c"]
    values = np.frombuffer(bytearray(state or 8 * ((COUNTERS + 1) * cells + 3)))
    seconds, voltage = values[: COUNTERS * cells].reshape(COUNTERS, cells), values[COUNTERS * cells : -3]
    last_s, current, temperature = values[-3:].tolist()
    if 0 < (held_s := message["time_s"] - last_s) <= LONGEST_GAP_S:
        for n, shared in ((0, current), (2, temperature), (3, abs(current))):
            seconds[5 * n + bisect_right(BOUNDS[n], shared)] += held_s
        power, each_cell = current * voltage, np.arange(cells)
        for n, stream in ((1, voltage), (4, power), (5, np.abs(power))):
            seconds[5 * n : 5 * n + 5][BOUND_ARRAYS[n].searchsorted(stream, "right"), each_cell] += held_s
    voltage[:] = message["cell_voltages_v"]
    values[-3:] = message["time_s"], message["current_a"], round(sum(probes) / len(probes), 6)
    return values.tobytes()


count = {"single": count_single, "batch": count_batch, "pack": count_pack}[form]
ID_FIELD = "pack_id" if form == "pack" else "cell_id"


def by_hand(message, store):
    """Count one message, and return the window that it closes, if any. The window's index follows the state."""
    time_s = message["time_s"][0] if form == "batch" else message["time_s"]
    index, stored = int(time_s // WINDOW_S).to_bytes(4), store.get_bytes("open")
    state, closed = stored and stored[:-4], None
    if stored and stored[-4:] != index:
        state, closed = None, np.frombuffer(state).tolist()
    latest[message[ID_FIELD]] = state = count(state, message)
    store.set_bytes("open", state + index)
    turn.left -= 1
    if not turn.left:
        end_turn()
    return closed


def start_turn():
    messages, *rest = input().split()
    turn.left, turn.is_last = int(messages), rest == ["last"]


def end_turn():
    if turn.is_last:
        app.stop()
    else:
        print(time.process_time(), flush=True)
        start_turn()


# Like our ingestor in this benchmark, it times its commits by CPU time, so that waiting for a turn causes none.
checkpoint.time = SimpleNamespace(monotonic=time.process_time)
turn = SimpleNamespace()
start_turn()
with tempfile.TemporaryDirectory() as folder:
    app = Application(
        broker,
        consumer_group=uuid.uuid4().hex,
        auto_offset_reset="earliest",
        state_dir=folder,
        commit_interval=10,
        loglevel="ERROR",
    )
    frame = app.dataframe(app.topic(topic_name)).apply(by_hand, stateful=True).filter(bool)
    frame.to_topic(app.topic(f"{topic_name}.closed"))
    app.run()
    print(time.process_time())
    print(json.dumps({key: np.frombuffer(state).tolist() for key, state in latest.items()}))
