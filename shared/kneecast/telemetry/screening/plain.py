"""A compiled short cut for the cells whose samples are all plainly true. It needs no sorting by cell.

It is only imported for a large, live stream (see `kneecast.compiling`).
"""

import numpy as np

from kneecast.arrays import Bools, Floats, Ints, Records
from kneecast.compiling import compiled
from kneecast.telemetry.screening.clocks import DATED_FROM_S
from kneecast.telemetry.screening.probes import COLD_END_C, HOT_END_C
from kneecast.telemetry.screening.voltages import CODE_WITHIN, HIGHEST_SINGLE_CELL_V, NEAR_ZERO_V


@compiled
def remember_plain_cells(
    memories: Records,
    rows: Ints,
    time_s: Floats,
    current_a: Floats,
    voltage_v: Floats,
    temperature_c: Floats,
    current_in_doubt: Bools,
) -> Ints:
    """Update the memories of those cells, and return the positions of all the other cells' samples.

    `rows` gives the row of `memories` that belongs to each sample's cell.
    """
    met, in_doubt = np.zeros(len(memories), np.bool_), np.zeros(len(memories), np.bool_)
    last_v = np.empty(len(memories))
    for sample, row in enumerate(rows):
        memory, volts, celsius = memories[row], voltage_v[sample], temperature_c[sample]
        before_v = last_v[row] if met[row] else memory.voltage_v
        met[row], last_v[row] = True, volts
        hardly_moved = volts != 0 and abs(volts - before_v) <= CODE_WITHIN * abs(before_v)
        single_cell = NEAR_ZERO_V <= volts <= HIGHEST_SINGLE_CELL_V and abs(before_v) <= HIGHEST_SINGLE_CELL_V
        plain_temperature = (COLD_END_C < celsius < HOT_END_C and celsius != 0) or np.isnan(celsius)
        plain_current = memory.wrap_a == 0 and not current_in_doubt[sample]
        same_clock = (time_s[sample] >= DATED_FROM_S) == (memory.dated_lead > 0)
        if not ((hardly_moved or single_cell) and plain_temperature and plain_current and same_clock):
            in_doubt[row] = True

    others, other_count = np.empty(len(rows), np.int64), 0
    for sample, row in enumerate(rows):
        if in_doubt[row]:
            others[other_count] = sample
            other_count += 1
            continue
        memory, amperes = memories[row], current_a[sample]
        memory.dated_lead += 1 if time_s[sample] >= DATED_FROM_S else -1
        memory.time_s, memory.voltage_v, memory.current_a = time_s[sample], voltage_v[sample], amperes
        memory.believed_voltages, memory.refused_voltages = memory.believed_voltages + 1, 0
        memory.lowest_a, memory.highest_a = min(memory.lowest_a, amperes), max(memory.highest_a, amperes)
        if not np.isnan(temperature_c[sample]):
            memory.temperature_c = temperature_c[sample]
    return others[:other_count]
