"""From telemetry samples to 12-hour histograms of time."""

from kneecast.telemetry.accumulator import Accumulator, make_windows
from kneecast.telemetry.samples import Samples
from kneecast.telemetry.window import WINDOW_S, Window

__all__ = ["WINDOW_S", "Accumulator", "Samples", "Window", "make_windows"]
