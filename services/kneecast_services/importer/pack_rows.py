"""Puts the samples of a pack's cells together again as rows, so that a pack log is replayed as pack messages."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kneecast.arrays import Ints
from kneecast.messages.inputs import MOST_CELLS_PER_PACK
from kneecast.telemetry import Samples
from kneecast.telemetry.packs import pack_cell_ids
from kneecast_services.feed import Feed


@dataclass(frozen=True)
class PackLayout:
    """The places of a pack's cells in its messages."""

    pack_id: str
    numbers: range
    """The cell number of each place. Places without a cell are sent as null."""
    places: dict[str, int]

    @classmethod
    def of(cls, pack_id: str, cell_ids: Sequence[str]) -> "PackLayout | None":
        """None unless messages can give the cells these very ids.

        >>> PackLayout.of("bus", ["bus-01", "bus-03"]).places, PackLayout.of("bus", ["bus-a"])
        ({'bus-01': 0, 'bus-03': 2}, None)
        """
        suffixes = [cell_id.removeprefix(f"{pack_id}-") for cell_id in cell_ids]
        if not all(suffix.isdecimal() and len(suffix) < 5 for suffix in suffixes):
            return None
        # The highest number in a message decides how many digits all its cells' ids have.
        digits = len(suffixes[0])
        highest = max(*map(int, suffixes), 10 ** (digits - 1) if digits > 2 else 1)
        numbers = range(min(*map(int, suffixes), 1), highest + 1)
        places = {cell_id: place for place, cell_id in enumerate(pack_cell_ids(pack_id, numbers))}
        if len(numbers) > MOST_CELLS_PER_PACK or not places.keys() >= set(cell_ids):
            return None
        return cls(pack_id, numbers, {cell_id: places[cell_id] for cell_id in cell_ids})

    def send(self, feed: Feed, places: Ints, samples: Samples, per_message: int) -> None:
        """Send the cells' samples, each of which belongs in the given place. Of two at one time, the first is sent."""
        time_s, first, rows = np.unique(samples.time_s, return_index=True, return_inverse=True)
        voltages_v, temperatures_c = np.full((2, len(time_s), len(self.numbers)), np.nan)
        own_first = np.unique(rows * len(self.numbers) + places, return_index=True)[1]
        voltages_v[rows[own_first], places[own_first]] = samples.voltage_v[own_first]
        temperatures_c[rows[own_first], places[own_first]] = samples.temperature_c[own_first]
        shared_c = samples.temperature_c[first]
        feed.pack(
            self.pack_id,
            time_s,
            samples.current_a[first],
            voltages_v,
            shared_c if np.array_equal(shared_c[rows], samples.temperature_c, equal_nan=True) else temperatures_c,
            samples.soc_percent[first],
            first_number=self.numbers.start,
            per_message=per_message,
        )
