"""Features and forecasts as pandas tables."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from kneecast.arrays import Floats
from kneecast.features import Meter, all_features, feature_values, paper_ranges
from kneecast.health.curve import Curve
from kneecast.history import CellHistory
from kneecast.messages import Forecast
from kneecast.model.fade import step_shares
from kneecast.settings import CohortSettings
from kneecast.windows import WINDOW_S
from kneecast.windows.window import histogram


@dataclass(frozen=True)
class FeatureTable:
    """The paper's features for each 12-hour window, as the fade model sees them. `kneecast export` uses this too."""

    meter: Meter

    @classmethod
    def bounded_by(cls, histories: Iterable[CellHistory]) -> "FeatureTable":
        """The features whose ranges lie between percentiles of these cells' telemetry."""
        return cls(Meter(tuple(paper_ranges(sum((histogram(one.windows) for one in histories), histogram([]))))))

    @property
    def legend(self) -> dict[str, str]:
        """Each feature's label and its meaning, in the order of the columns."""
        ranges = self.meter.ranges
        return {feature.label(ranges): feature.description(ranges) for feature in all_features(len(ranges))}

    def of(self, history: CellHistory) -> tuple[Floats, Floats]:
        """The cell's age at the end of each window that has telemetry, and a row of features for each."""
        features, usage = all_features(len(self.meter.ranges)), self.meter.count(history.windows, history.start_s)
        if not usage:
            return np.empty(0), np.empty((0, len(features)))
        ends_s = usage.starts_s + self.meter.step_s
        return ends_s, feature_values(features, ends_s, *step_shares(self.meter, usage, ends_s))


def feature_frame(
    histories: Sequence[CellHistory],
    settings: CohortSettings | None = None,
    *,
    bounds_from: Sequence[CellHistory] | None = None,
) -> pd.DataFrame:
    """The paper's features for each cell and 12-hour window, and `change_soh`, the target, where readings span it.

    Bounds come from `bounds_from`, by default these cells. Columns carry the paper's labels, such as V2,3;
    `frame.attrs["descriptions"]` explains each. `time_s` is the window's end.
    """
    table = FeatureTable.bounded_by(histories if bounds_from is None else bounds_from)
    parts = []
    for history in histories:
        ends_s, values = table.of(history)
        if len(ends_s):
            part = pd.DataFrame(values, columns=list(table.legend))
            part.insert(0, "cell_id", history.cell.cell_id)
            part.insert(1, "time_s", history.start_s + ends_s)
            part["change_soh"] = _change_soh(Curve.of(history, settings or CohortSettings()), ends_s)
            parts.append(part)
    columns = ["cell_id", "time_s", *table.legend, "change_soh"]
    frame = pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=columns)
    frame.attrs["descriptions"] = table.legend
    return frame


def _change_soh(curve: Curve, ends_s: Floats) -> Floats:
    if not len(curve):
        return np.full(len(ends_s), np.nan)
    spanned = (ends_s > curve.age_s[0]) & (ends_s <= curve.age_s[-1])
    return np.where(spanned, curve.at(ends_s) - curve.at(ends_s - WINDOW_S), np.nan)


def forecast_frame(forecasts: Sequence[Forecast]) -> pd.DataFrame:
    """A row for each forecast, less its trajectory. Nested fields are joined, as in `knee_time_s`."""
    return pd.json_normalize([forecast.model_dump(exclude={"trajectory"}) for forecast in forecasts], sep="_")
