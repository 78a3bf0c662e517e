"""The paper's features: percentile bounds, time in range, the 74 candidates and the selection among them."""

from kneecast.paper.features.ranges import STREAMS, Range, paper_ranges, percentile_bounds
from kneecast.paper.features.selection import select_features, similarity
from kneecast.paper.features.table import Feature, all_features, feature_values
from kneecast.paper.features.usage import Meter, Usage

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
