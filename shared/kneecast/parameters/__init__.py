"""Each tuned value, with its unit and where it came from, in one file for each part of the method."""

from typing import NamedTuple


class Normal(NamedTuple):
    mean: float
    sd: float
