"""The paper's 74 features: 36 shares of time in range, each one's change since the step before, time and √time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from kneecast.arrays import Floats
from kneecast.paper.features.ranges import Range
from kneecast.units import DAY_S


@dataclass(frozen=True)
class Feature:
    kind: Literal["time", "root_time", "share", "change"]
    range_index: int = 0
    """For a share or a change, the position of its range."""

    @property
    def has_range(self) -> bool:
        return self.kind in ("share", "change")

    def label(self, ranges: Sequence[Range]) -> str:
        """The short name that the paper would give it, such as V2,3."""
        if not self.has_range:
            return "t" if self.kind == "time" else "√t"
        return ("Δ" if self.kind == "change" else "") + ranges[self.range_index].label

    def description(self, ranges: Sequence[Range]) -> str:
        if not self.has_range:
            return "age" if self.kind == "time" else "square root of age"
        return ("change in " if self.kind == "change" else "") + ranges[self.range_index].description


def all_features(range_count: int) -> list[Feature]:
    """Every candidate, time first.

    >>> len(all_features(36))
    74
    """
    shares = [Feature("share", index) for index in range(range_count)]
    return [Feature("time"), Feature("root_time"), *shares, *(Feature("change", one.range_index) for one in shares)]


def feature_values(features: Sequence[Feature], age_s: Floats, shares: Floats, changes: Floats) -> Floats:
    """The features along a new last axis. `shares` and `changes` have ranges along theirs."""
    values = np.empty((*shares.shape[:-1], len(features)))
    for column, feature in enumerate(features):
        if feature.has_range:
            values[..., column] = (shares if feature.kind == "share" else changes)[..., feature.range_index]
        else:
            values[..., column] = age_s / DAY_S if feature.kind == "time" else np.sqrt(age_s / DAY_S)
    return values
