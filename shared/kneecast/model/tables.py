"""Features and forecasts as pandas tables."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from kneecast.arrays import Floats
from kneecast.health.curve import Curve
from kneecast.history import CellHistory
from kneecast.messages import Forecast
from kneecast.model.fade import step_shares
from kneecast.paper.features import Meter, all_features, feature_values, paper_ranges
from kneecast.settings import CohortSettings
from kneecast.telemetry import WINDOW_S
from kneecast.telemetry.window import histogram


@dataclass(frozen=True)
class FeatureTable:
    """The paper's features for each 12-hour window, as the fade model sees them. `kneecast export` uses this too."""

    meter: Meter

    @classmethod
    def bounded_by(cls, histories: Iterable[CellHistory]) -> "FeatureTable":
        """The features whose ranges lie between percentiles of these cells' telemetry."""
        return cls(Meter(tuple(paper_ranges(sum((one.log.seconds for one in histories), histogram([]))))))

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
    """Make a table of the paper's features, with a row for each cell and 12-hour window that has telemetry.

    Args:
        histories: The cells.
        settings: How health is defined. By default it is a share of the nominal capacity.
        bounds_from: The cells whose telemetry sets the bounds of the ranges; by default `histories`. To test a model of
            your own, give only its training cells here.

    Returns:
        The columns `cell_id`, `time_s` (the window's end), the features, and `change_soh`, which is the paper's target
            and is NaN unless capacity readings span the window. The features carry the paper's labels, and
            `frame.attrs["descriptions"]` explains each.

    >>> from kneecast.simulation import simulate_fleet
    >>> frame = feature_frame([one.history(2 * 86_400) for one in simulate_fleet(3)])
    >>> len(frame), frame.attrs["descriptions"]["V2,3"]
    (12, 'time between 3.7 and 4.19 V')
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
    """Make a table with a row for each forecast.

    Args:
        forecasts: Any forecasts. Their trajectories are left out, and the names of nested fields are joined by an
            underscore, as in `knee_time_s`.

    >>> from kneecast import train
    >>> from kneecast.simulation import simulate_fleet
    >>> young = [CellHistory(one.cell, one.readings()).until(15 * 86_400) for one in simulate_fleet(2)]
    >>> forecast_frame(train(young).forecast(young))[["cell_id", "eol_state"]].values.tolist()
    [['sim-000', 'ahead'], ['sim-001', 'ahead']]
    """
    return pd.json_normalize([forecast.model_dump(exclude={"trajectory"}) for forecast in forecasts], sep="_")
