"""From the samples of a pack to its 12-hour windows.

A *log* is what one sender reports: one clock, one current, and the voltages of any number of cells in series. A lone
cell, or a vehicle that sends only its total voltage, is a pack of one. A sample passes through these steps:

1. `packs` reduces a row of cell voltages to their median, and each cell's deviation from it.
2. `screening` leaves out what cannot be true.
3. `sequencing` puts the samples in order, and `gaps` judges the steps between them.
4. `counting` adds each step to the histograms, the `segments` and the `slots` of its `window`.

`accumulator` drives the last two, and holds the windows that are open.
"""

from kneecast.telemetry.accumulator import Accumulator, make_windows
from kneecast.telemetry.packs import pack_samples
from kneecast.telemetry.samples import Samples
from kneecast.telemetry.tally import WINDOW_S
from kneecast.telemetry.window import Window

__all__ = ["WINDOW_S", "Accumulator", "Samples", "Window", "make_windows", "pack_samples"]
