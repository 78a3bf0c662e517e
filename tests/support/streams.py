"""Made-up telemetry, and what a store holds in a form that can be compared."""

from collections import defaultdict

import numpy as np

from kneecast.telemetry import WINDOW_S, Samples, pack_samples
from kneecast.telemetry.window import merge
from kneecast_services.store.telemetry.sources import pack_log_id

UNIX_WINDOW_EDGE_S = 40_000 * WINDOW_S


def random_samples(seed, count=400, start_s=UNIX_WINDOW_EDGE_S - 3000, gaps=True, cells=0):
    """Uneven samples across a window's edge, with rests, pulses, missing temperatures and perhaps gaps."""
    random = np.random.default_rng(seed)
    steps = random.choice([0.25, 5, 11, 40, 290, 900], count, p=[0.1, 0.3, 0.3, 0.25, 0.03, 0.02])
    time_s = start_s + np.cumsum(steps if gaps else np.minimum(steps, 290))
    current_a = random.choice([-4.4, -0.01, 0, 1.1, 5], count)[np.cumsum(random.random(count) < 0.15) - 1]
    temperature_c = np.where(random.random(count) < 0.1, np.nan, random.uniform(20, 45, count))
    voltage_v = random.uniform(2, 3.6, count)
    soc_percent = np.where(random.random(count) < 0.5, np.nan, random.uniform(0, 100, count))
    if not cells:
        return Samples.of(time_s, current_a, voltage_v, temperature_c, soc_percent)
    voltages_v = random.normal(voltage_v[:, None], 0.01, (count, cells)).round(3)
    voltages_v[:, 1:][random.random((count, cells - 1)) < 0.1] = 65.535
    probes_c = temperature_c[:, None] + [0, 1, 7]
    return pack_samples(time_s, current_a, voltages_v, probes_c, soc_percent)


class MemoryWindows(dict):
    """Merges windows as the store does."""

    lost_ms = 0

    def put(self, windows):
        for cell_id, window in windows:
            if stored := self.get((cell_id, window.index)):
                window, lost_ms = merge(stored, window)
                self.lost_ms += lost_ms
            self[cell_id, window.index] = window

    def coverage(self, keys):
        return {key: self[key].measured_ms for key in keys if key in self}

    def of(self, cell_id):
        return [self[key] for key in sorted(self) if key[0] == cell_id]


def stored_windows(store):
    return {history.cell.cell_id: list(history.windows) for history in store.histories()}


def put_histories(store, histories):
    histories = list(histories)
    with store.writer() as writer:
        for history in histories:
            writer.put_cells([history.cell])
            writer.add_readings({history.cell.cell_id: history.readings})
        logs = defaultdict(list)
        for history in histories:
            logs[history.cell.pack_id if history.position else None, id(history.log)].append(history)
        for (pack_id, _), cells in logs.items():
            if pack_id:
                writer.place(pack_id, [history.position for history in cells])
            for log_id in [pack_log_id(pack_id)] if pack_id else [history.cell.cell_id for history in cells]:
                writer.merge_windows([(log_id, window) for window in cells[0].windows])
