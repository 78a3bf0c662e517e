"""What must be said of a pack: each change of its state, and each finding that is new or has ended."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from kneecast.alerts.states import SEVERITY
from kneecast.messages import AlertState
from kneecast.messages.findings import Finding
from kneecast.messages.packs import PackForecast
from kneecast.parameters.findings import LEAST_RECOVERABLE
from kneecast.units import DAY_S

ENDS_AFTER_S = 28 * DAY_S
"""A finding has ended once this much of the pack's time has passed without it. One near its threshold comes and goes
with the weather and the week's work."""


class Standing(NamedTuple):
    """A finding that has been announced, and has not ended."""

    latest: Finding
    seen_s: float | None
    """When it last showed. None if the data that it showed in has been corrected since."""


class Review(NamedTuple):
    """What a forecast makes of a pack's standing findings, which are given by their keys."""

    seen: dict[int, Finding]
    ended: list[int]
    new: list[Finding]


def pack_state(pack: PackForecast, cell_states: Mapping[str, AlertState]) -> tuple[AlertState, str]:
    """The state of its worst cell, and that cell. Of several alike, it is the first to end, or else the weakest."""

    def gravity(cell_id: str) -> tuple[int, bool, bool]:
        return SEVERITY.index(cell_states[cell_id]), cell_id == pack.first_cell, cell_id == pack.weakest_cell

    worst = max(sorted(cell_states), key=gravity)
    return cell_states[worst], worst


def review_findings(standing: Mapping[int, Standing], pack: PackForecast, in_service: Collection[str]) -> Review:
    """Match a pack's findings to those that stand. One ends at once if all its cells have left service."""
    unseen, seen, new = dict(standing), {}, [] if pack.retired else list(pack.findings)
    for is_same in (_has_same_identity, _is_same_trouble):
        for key, one in list(unseen.items()):
            if finding := next((each for each in new if is_same(one.latest, each)), None):
                seen[key] = finding
                new.remove(finding)
                del unseen[key]
    ended = [key for key, one in unseen.items() if _has_ended(one, pack, in_service)]
    return Review(seen, ended, new)


def has_outgrown(finding: Finding, acknowledged_size: float | None) -> bool:
    """A fault that has doubled is no longer the one that the workshop agreed to live with."""
    return bool(acknowledged_size and abs(finding.size) >= 2 * abs(acknowledged_size))


def _has_same_identity(old: Finding, new: Finding) -> bool:
    return (old.kind, old.cell_id, old.module) == (new.kind, new.cell_id, new.module) and _overlap(old.cells, new.cells)


def _overlap(old: Sequence[str], new: Sequence[str]) -> bool:
    """Two rows of cells in unknown modules have one identity, and only their cells tell them apart."""
    return not (old and new) or not set(old).isdisjoint(new)


def _is_same_trouble(old: Finding, new: Finding) -> bool:
    """A spread or a group names its worst cell. Which that is changes by chance, and so do the cells in a group."""
    if old.kind != new.kind:
        return False
    is_of_no_cell = not old.cells, not new.cells
    if any(is_of_no_cell):
        return all(is_of_no_cell) or old.kind == "imbalance"
    return _overlap(old.cells, new.cells)


def _has_ended(standing: Standing, pack: PackForecast, in_service: Collection[str]) -> bool:
    cells = standing.latest.cells
    if pack.retired or standing.seen_s is None or (cells and set(cells).isdisjoint(in_service)):
        return True
    if standing.latest.kind == "imbalance" and (pack.recoverable_share or 0) >= LEAST_RECOVERABLE / 2:
        return False  # it has become less certain, as in weeks of little use, but has not been put right
    return (pack.as_of_s or 0) - standing.seen_s >= ENDS_AFTER_S
