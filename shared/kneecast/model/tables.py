"""Features and forecasts as pandas tables."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from kneecast.features import Meter, all_features, feature_values, paper_ranges
from kneecast.health.curve import Curve
from kneecast.history import CellHistory
from kneecast.messages import Forecast
from kneecast.model.fade import step_shares
from kneecast.settings import CohortSettings
from kneecast.windows.window import histogram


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
    bounding = histories if bounds_from is None else bounds_from
    meter = Meter(tuple(paper_ranges(sum((histogram(one.windows) for one in bounding), histogram([])))))
    features, parts = all_features(len(meter.ranges)), []
    labels = [feature.label(meter.ranges) for feature in features]
    for history in histories:
        if usage := meter.count(history.windows, history.start_s):
            curve, ends_s = Curve.of(history, settings or CohortSettings()), usage.starts_s + meter.step_s
            part = pd.DataFrame(feature_values(features, ends_s, *step_shares(meter, usage, ends_s)), columns=labels)
            part.insert(0, "cell_id", history.cell.cell_id)
            part.insert(1, "time_s", history.start_s + ends_s)
            part["change_soh"] = np.nan
            if len(curve):
                spanned = (ends_s > curve.age_s[0]) & (ends_s <= curve.age_s[-1])
                part["change_soh"] = np.where(spanned, curve.at(ends_s) - curve.at(usage.starts_s), np.nan)
            parts.append(part)
    frame = (
        pd.concat(parts, ignore_index=True)
        if parts
        else pd.DataFrame(columns=["cell_id", "time_s", *labels, "change_soh"])
    )
    frame.attrs["descriptions"] = {one.label(meter.ranges): one.description(meter.ranges) for one in features}
    return frame


def forecast_frame(forecasts: Sequence[Forecast]) -> pd.DataFrame:
    """A row for each forecast, less its trajectory. Nested fields are joined, as in `knee_time_s`."""
    return pd.json_normalize([forecast.model_dump(exclude={"trajectory"}) for forecast in forecasts], sep="_")
