"""A small file in the layout of Severson's and Attia's batch files."""

import h5py
import numpy as np

from tests.readers.made import cycling


def write_batch(path, date, cells, *, current_in_c_rate=True):
    """Each cell has an empty first cycle, as in the first batch, and two of 1 and 0.99 Ah."""
    cycle = cycling(1)
    measured = {
        "t": cycle["time_s"] / 60,
        "I": cycle["current_a"] / (1.1 if current_in_c_rate else 1),
        "V": cycle["voltage_v"],
        "T": cycle["temperature_c"],
        "Qd": np.cumsum(np.maximum(-cycle["current_a"], 0)) / 60,
    }
    with h5py.File(path, "w", userblock_size=512) as file:
        pool = file.create_group("#refs#")

        def references(items):
            return np.array([[item.ref] for item in items], h5py.ref_dtype)

        def array(values):
            return pool.create_dataset(str(len(pool)), data=values)

        def struct(**fields):
            group = pool.create_group(str(len(pool)))
            group.update(fields)
            return group

        def characters(text):
            return np.array([[ord(character)] for character in text], np.uint16)

        empty = array(np.zeros(2, np.uint64))
        empty.attrs["MATLAB_empty"] = 1
        cycles = struct(**{name: references([empty, *[array([values])] * 2]) for name, values in measured.items()})
        file["batch/cycles"] = references([cycles] * cells)
        file["batch/summary"] = references([struct(cycle=[[1, 2, 3]], QDischarge=[[0, 1, 0.99]])] * cells)
        file["batch/policy_readable"] = references([array(characters("4C(80%)-4C"))] * cells)
        file["batch_date"] = characters(date)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    return path
