"""The paper's features: percentile bounds, time in range, the 74 candidates and the selection among them."""

from kneecast.features.ranges import STREAMS, Range, paper_ranges, percentile_bounds
from kneecast.features.selection import select_features, similarity
from kneecast.features.table import Feature, all_features, feature_values
from kneecast.features.usage import Meter, Usage

__all__ = [
    "STREAMS",
    "Feature",
    "Meter",
    "Range",
    "Usage",
    "all_features",
    "feature_values",
    "paper_ranges",
    "percentile_bounds",
    "select_features",
    "similarity",
]
