"""Knee and end-of-life forecasts for battery cells: from files or arrays, with no network and no database.

The names below load on first use, so that importing one small part of the package stays quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from kneecast.display.plots import plot_cell, plot_fleet
    from kneecast.frames import histories_from_frames
    from kneecast.model import Model, observe, train
    from kneecast.model.tables import feature_frame, forecast_frame
    from kneecast.paper.gp.estimator import GaussianProcess
    from kneecast.readers.frames import read
    from kneecast.settings import CohortSettings

__all__ = [
    "CohortSettings",
    "GaussianProcess",
    "Model",
    "feature_frame",
    "forecast_frame",
    "histories_from_frames",
    "observe",
    "plot_cell",
    "plot_fleet",
    "read",
    "train",
]
_HOMES = {
    "CohortSettings": "settings",
    "GaussianProcess": "paper.gp.estimator",
    "Model": "model",
    "feature_frame": "model.tables",
    "forecast_frame": "model.tables",
    "histories_from_frames": "frames",
    "observe": "model",
    "plot_cell": "display.plots",
    "plot_fleet": "display.plots",
    "read": "readers.frames",
    "train": "model",
}


def __getattr__(name: str) -> Any:
    if name in ("errors", "evaluation", "planning", "simulation"):
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
