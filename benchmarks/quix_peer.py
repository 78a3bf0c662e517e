"""Time-in-range counters in Quix Streams, with its default state store and changelog. It runs in its own environment.

Usage: quix_peer.py BROKER TOPIC MESSAGES window|state BOUNDS_JSON

`window` uses its tumbling windows, as its documentation advises; `state` keeps the windows by hand in keyed state.
Prints the CPU seconds from the first message to the last commit, and the counters of each cell's latest window.
"""

import json
import sys
import tempfile
import time
import uuid
from bisect import bisect_right

import numpy as np
from quixstreams import Application
from quixstreams.dataframe.windows import Aggregator

WINDOW_S, LONGEST_GAP_S = 43_200, 310
broker, topic_name, messages, style, bounds_json = sys.argv[1:]
BOUNDS = json.loads(bounds_json)
"""Four for each of I, V, T, |I|, P and |P|, which gives five counters each."""
BOUND_ARRAYS = [np.array(each) for each in BOUNDS]
latest, started_at = {}, []


def empty():
    return {"last": None, "seconds": [0.0] * 30}


def count(state, message):
    if not started_at:
        started_at.append(time.process_time())
    columns = message["time_s"], message["current_a"], message["voltage_v"], message["temperature_c"]
    last, seconds = state["last"], state["seconds"]
    if isinstance(columns[0], list):
        table = np.array([[first, *rest] for first, rest in zip(last, columns, strict=True)] if last else columns)
        held_s = np.diff(table[0])
        held_s[(held_s < 0) | (held_s > LONGEST_GAP_S)] = 0
        current, voltage, temperature = table[1:, :-1]
        power = current * voltage
        streams = current, voltage, temperature, np.abs(current), power, np.abs(power)
        bins = [
            bounds.searchsorted(values, "right") + 5 * n
            for n, (bounds, values) in enumerate(zip(BOUND_ARRAYS, streams, strict=True))
        ]
        state["seconds"] = (np.bincount(np.concatenate(bins), np.tile(held_s, 6), 30) + seconds).tolist()
        state["last"] = table[:, -1].tolist()
    else:
        if last and 0 < (held_s := columns[0] - last[0]) <= LONGEST_GAP_S:
            _, current, voltage, temperature = last
            power = current * voltage
            for n, value in enumerate((current, voltage, temperature, abs(current), power, abs(power))):
                seconds[5 * n + bisect_right(BOUNDS[n], value)] += held_s
        state["last"] = columns
    latest[message["cell_id"]] = state["seconds"]
    return state


class TimeInRange(Aggregator):
    def initialize(self):
        return empty()

    def agg(self, old, new, timestamp):
        return count(old, new)

    def result(self, value):
        return value["seconds"]


def first_time_s(message):
    time_s = message["time_s"]
    return time_s[0] if isinstance(time_s, list) else time_s


def by_hand(message, store):
    index, state = first_time_s(message) // WINDOW_S, store.get("open") or empty()
    closed = state["seconds"] if state.get("index", index) != index else None
    store.set("open", count(empty() if closed else state, message) | {"index": index})
    return closed


with tempfile.TemporaryDirectory() as folder:
    app = Application(
        broker,
        consumer_group=uuid.uuid4().hex,
        auto_offset_reset="earliest",
        state_dir=folder,
        commit_interval=10,
        loglevel="ERROR",
    )
    topic = app.topic(topic_name, timestamp_extractor=lambda message, *_: int(first_time_s(message) * 1000))
    left = [int(messages)]

    def count_down(_):
        left[0] -= 1
        if not left[0]:
            app.stop()

    frame = app.dataframe(topic).update(count_down)
    if style == "window":
        frame = frame.tumbling_window(WINDOW_S * 1000, grace_ms=60_000).agg(seconds=TimeInRange()).final()
    else:
        frame = frame.apply(by_hand, stateful=True).filter(bool)
    frame.to_topic(app.topic(f"{topic_name}.closed"))
    app.run()
    print(json.dumps({"cpu_s": time.process_time() - started_at[0], "seconds": latest}))
