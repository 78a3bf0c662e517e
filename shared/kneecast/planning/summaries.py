"""What sums over a whole fleet need of each pack, packed so that 100,000 of them become arrays at once.

Summaries are stored. A change to their layout needs a migration that deletes them and marks every pack as due.
"""

import json
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kneecast.arrays import Bools, Floats, Ints, Records
from kneecast.health.wording import LOW_FROM_THE_START
from kneecast.messages import Forecast, Trajectory
from kneecast.messages.packs import PackForecast
from kneecast.planning.packs import Member, forecast_pack
from kneecast.planning.replacements import group_of

_OF_PACK = ("as_of_s", "started_at_s", "soh", "soh_lower", "soh_upper", "cohort_error_share", "recoverable_share")
_NUMBERS = (
    *_OF_PACK,
    *("eol_time_s", "eol_lower_s", "eol_upper_s", "usable_kwh", "drifted_kwh", "cycles_so_far", "cycles_per_day"),
    *("cell_soh", "cell_lower", "cell_upper", "eol_soh", "cycle_s", "band_from_s", "band_until_s"),
)
_FLAGS = ("ended", "retired", "simulated", "doubtful", "nameplate_in_doubt")
FIGURES = np.dtype([*((name, "<f8") for name in _NUMBERS), ("cells", "<i4"), *((name, "?") for name in _FLAGS)])
"""NaN is what is not known. A *band* is the past and forecast health of the cell that limits the pack. It holds from
`band_from_s` to `band_until_s`, which is infinite if its forecast may be continued."""

LAST_STRETCH = 0.1
"""A trajectory is continued at its slope over this share of its length."""
_PAST_POINTS = 8
_FAR_S = 2.0**34
"""Five centuries. Each band has a point so far before its pack's latest datum, and one so far after it."""
_PER_SOH = 10_000
"""Forecasts give four decimals, which single precision holds exactly as whole numbers."""
NO_BAND = np.array([[-_FAR_S, *[np.nan] * 3], [_FAR_S, *[np.nan] * 3]], "<f4").tobytes()


class Summary(NamedTuple):
    """Of one pack."""

    pack_id: str
    kind: str
    """Its cohort and labels as JSON. Many packs share one text, which is then parsed once."""
    figures: bytes
    band: bytes


def limiting_cell(pack: PackForecast, members: Sequence[Member]) -> Forecast:
    """The cell that ends first, or else the weakest, or else any."""
    named = pack.first_cell or pack.weakest_cell
    return min(members, key=lambda one: (one.forecast.cell_id != named, one.retired, one.forecast.cell_id)).forecast


def summary_of(pack: PackForecast, cell: Forecast) -> Summary:
    """`cell` is the one that limits the pack."""
    times_s, band = _known_band(cell)
    has_drifted = any(finding.kind in ("imbalance", "self_discharge") for finding in pack.findings)
    is_endless = len(cell.trajectory.time_s) > 1 and may_be_continued(cell)
    figures = {name: getattr(pack, name) for name in (*_OF_PACK, "cells", "retired", "simulated")} | {
        "eol_time_s": pack.eol.time_s,
        "eol_lower_s": pack.eol.lower_s,
        "eol_upper_s": pack.eol.upper_s,
        "usable_kwh": pack.usable_kwh if cell.soh else None,
        "drifted_kwh": pack.recoverable_kwh if pack.usable_kwh and has_drifted else None,
        "cycles_so_far": pack.cycles and pack.cycles.so_far,
        "cycles_per_day": pack.cycles and pack.cycles.per_day,
        "cell_soh": cell.soh,
        "cell_lower": cell.soh_lower,
        "cell_upper": cell.soh_upper,
        "eol_soh": cell.eol_soh,
        "cycle_s": cell.cycle_s,
        "band_from_s": times_s[0] if times_s else None,
        "band_until_s": np.inf if is_endless else times_s[-1] if times_s else None,
        "ended": pack.eol.state == "passed",
        "doubtful": cell.status != "ok",
        "nameplate_in_doubt": LOW_FROM_THE_START in (cell.reason or ""),
    }
    record = np.array(tuple(figures[name] for name in FIGURES.names or ()), FIGURES)
    kind, as_of_s = json.dumps([pack.cohort, pack.labels]), pack.as_of_s or 0
    if not times_s:
        return Summary(pack.pack_id, kind, record.tobytes(), NO_BAND)
    far = band_at(cell.trajectory, np.array([as_of_s + _FAR_S]))[:, 0] if is_endless else [one[-1] for one in band]
    curves = np.array([[curve[0], *curve, last] for curve, last in zip(band, far, strict=True)]) * _PER_SOH
    points = np.vstack([[-_FAR_S, *(time_s - as_of_s for time_s in times_s), _FAR_S], curves])
    return Summary(pack.pack_id, kind, record.tobytes(), points.T.astype("<f4").tobytes())


def _known_band(cell: Forecast) -> tuple[list[float], list[list[float]]]:
    """The times of a few points of its past and of all of its forecast, and the health and its two edges at those."""
    past, ahead = cell.health_history or Trajectory(), cell.trajectory
    ahead = ahead if len(ahead.time_s) > 1 else Trajectory()
    before = sum(not ahead.time_s or time_s < ahead.time_s[0] for time_s in past.time_s)
    kept = sorted({(before - 1) * step // (_PAST_POINTS - 1) for step in range(_PAST_POINTS)}) if before else []
    times_s, *band = (
        [getattr(past, name)[place] for place in kept] + getattr(ahead, name)
        for name in ("time_s", "soh", "lower", "upper")
    )
    return times_s, band


def may_be_continued(cell: Forecast) -> bool:
    """Whether its trajectory says anything of the time after it. That of a cell that cannot be dated does not."""
    return cell.status == "ok" or cell.eol.state != "undetermined"


def band_at(path: Trajectory, times_s: Floats) -> Floats:
    """Rows of the forecast health and its lower and upper edge. Past its end, each goes on in a straight line."""
    path_s, last_s = np.array(path.time_s), path.time_s[-1]
    stretch_s = max(LAST_STRETCH * (last_s - path.time_s[0]), 1)
    sought_s = np.append(times_s, last_s - stretch_s)
    band = np.array([np.interp(sought_s, path_s, curve) for curve in (path.soh, path.lower, path.upper)])
    falls = (band[:, -1] - [path.soh[-1], path.lower[-1], path.upper[-1]]).clip(0)
    return np.asarray(band[:, :-1] - falls[:, None] * np.maximum(times_s - last_s, 0) / stretch_s)


class Kind(NamedTuple):
    cohort: str
    labels: dict[str, str]


@dataclass(frozen=True)
class Summaries:
    """Of many packs. Each array has a row for each."""

    pack_ids: NDArray[np.object_]
    figures: Records
    bands: NDArray[np.object_]
    kind_numbers: Ints
    kinds: list[Kind]

    @classmethod
    def of(cls, rows: Iterable[Sequence[Any]]) -> "Summaries":
        """From tuples with the fields of `Summary`."""
        table = np.fromiter(rows, [(name, object) for name in Summary._fields])
        numbers: dict[str, int] = defaultdict(count().__next__)
        kind_numbers = np.fromiter(map(numbers.__getitem__, table["kind"]), np.int64, len(table))
        figures = np.frombuffer(b"".join(table["figures"].tolist()), FIGURES)
        kinds = [Kind(*json.loads(text)) for text in numbers]
        return cls(table["pack_id"], figures, table["band"], kind_numbers, kinds)

    @classmethod
    def of_members(cls, packs: Iterable[Sequence[Member]]) -> "Summaries":
        made = ((forecast_pack(members[0].pack_id, members), members) for members in packs)
        return cls.of(summary_of(pack, limiting_cell(pack, members)) for pack, members in made)

    def __len__(self) -> int:
        return len(self.pack_ids)

    def where(self, chosen: Bools) -> "Summaries":
        return self if chosen.all() else self.take(np.flatnonzero(chosen))

    def take(self, rows: Ints) -> "Summaries":
        figures = self.figures.take(rows)
        return Summaries(self.pack_ids[rows], figures, self.bands[rows], self.kind_numbers[rows], self.kinds)

    def labels(self) -> list[dict[str, str]]:
        """Each different set of labels among them."""
        return [self.kinds[number].labels for number in np.unique(self.kind_numbers)]

    def by(self, name: str | None) -> dict[str | None, "Summaries"]:
        return {group: self.take(rows) for group, rows in self.rows_by(name).items()}

    def rows_by(self, name: str | None) -> dict[str | None, Ints]:
        """The rows of each cohort or each value of a label, in order of name; and last those without it."""
        groups = [group_of(*kind, name) or None for kind in self.kinds]
        names = sorted({groups[number] for number in np.unique(self.kind_numbers)}, key=lambda one: (one is None, one))
        places = {group: place for place, group in enumerate(names)}
        of_packs = np.array([places.get(group, -1) for group in groups], int)[self.kind_numbers]
        return {group: np.flatnonzero(of_packs == place) for group, place in places.items()}


class Bands:
    """The bands of many packs, laid end to end on one axis of time so that one search finds a point in each."""

    def __init__(self, packs: Summaries) -> None:
        bands = packs.bands.tolist()
        self._points = np.frombuffer(b"".join(bands), "<f4").reshape(-1, 4)
        self._as_of_s = np.nan_to_num(packs.figures["as_of_s"])
        self._origins_s = 4 * _FAR_S * np.arange(len(bands))
        lengths = np.fromiter(map(len, bands), int, len(bands)) // self._points.strides[0]
        self._axis_s = np.repeat(self._origins_s, lengths)
        self._axis_s += self._points[:, 0]

    def at(self, time_s: Floats | float) -> Floats:
        """Rows of the packs' health and of its two edges, at one time or at a time for each pack."""
        ahead_s = np.clip(np.nan_to_num(time_s - self._as_of_s), -0.9 * _FAR_S, 0.9 * _FAR_S)
        place = np.searchsorted(self._axis_s, self._origins_s + ahead_s, side="right")
        before, after = (self._points.take(rows, axis=0).T.astype(float, order="C") for rows in (place - 1, place))
        share = (ahead_s - before[0]) / (after[0] - before[0])
        return np.asarray((before[1:] + share * (after[1:] - before[1:])) / _PER_SOH)
