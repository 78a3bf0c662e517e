"""From telemetry samples to 12-hour histograms of time."""

from kneecast.windows.accumulator import Accumulator, make_windows
from kneecast.windows.samples import Samples
from kneecast.windows.window import WINDOW_S, Window

__all__ = ["WINDOW_S", "Accumulator", "Samples", "Window", "make_windows"]
