"""Listing, correcting and removing the reported readings of a cell or a pack."""

from typing import Literal, NamedTuple

from pydantic import ValidationError

from kneecast.clocks import shown_time
from kneecast.errors import BadInput, explain
from kneecast.messages import PackReading
from kneecast.readers.notes import counted
from kneecast_services.corrections.changes import Change, correcting
from kneecast_services.corrections.subjects import Subject, find
from kneecast_services.corrections.times import precision_s, read_time
from kneecast_services.store import Store
from kneecast_services.store.corrections.corrected_readings import (
    delete_readings,
    is_removed,
    read_corrections,
    read_reported,
    remember,
)
from kneecast_services.store.corrections.routes import Kind
from kneecast_services.store.engines.database import Connection
from kneecast_services.store.fleet.pack_writer import PackWriter
from kneecast_services.store.fleet.reported import Reported

_MOST_NAMED = 5


class Listed(NamedTuple):
    reading: Reported
    kind: Kind
    """Whether it was reported for a cell or for a pack."""
    state: Literal["reported", "corrected", "removed"]


def list_readings(store: Store, name: str, kind: Kind | None = None) -> list[Listed]:
    """All the readings of a cell or a pack in order of time, the removed ones too."""
    with store.database.reading() as connection:
        return _listed(connection, find(connection, name, kind))


def _listed(connection: Connection, subject: Subject) -> list[Listed]:
    found: dict[tuple[int, str], Listed] = {}
    # A pack that is one unit has readings of both kinds.
    kinds: list[Kind] = ["cell", "pack"] if subject.is_unit else [subject.kind]
    for kind in kinds:
        for reading in read_reported(connection, kind, subject.id):
            found[reading[1:3]] = Listed(reading, kind, "reported")
        for reading in read_corrections(connection, kind, [subject.id]):
            if is_removed(reading) or reading[1:3] in found:
                found[reading[1:3]] = Listed(reading, kind, "removed" if is_removed(reading) else "corrected")
    return [found[key] for key in sorted(found)]


def correct(
    store: Store,
    name: str,
    at: str,
    *,
    capacity_ah: float | None = None,
    soh_percent: float | None = None,
    energy_kwh: float | None = None,
    source: str | None = None,
    kind: Kind | None = None,
) -> Change:
    """Give one reading its true capacity, energy or state of health. It may be one that was removed."""
    if (capacity_ah, soh_percent, energy_kwh).count(None) != 2:
        raise BadInput("give the true value with either --capacity or --soh, or with --energy")
    try:
        PackReading(pack_id="any", time_s=0, capacity_ah=capacity_ah, soh_percent=soh_percent, energy_kwh=energy_kwh)
    except ValidationError as error:
        raise BadInput(explain(error)) from None
    return _change(store, name, at, source, kind, capacity_ah, soh_percent and soh_percent / 100, energy_kwh)


def remove(store: Store, name: str, at: str, source: str | None = None, kind: Kind | None = None) -> Change:
    """Remove one reading for good."""
    return _change(store, name, at, source, kind, None, None)


def _change(
    store: Store,
    name: str,
    at: str,
    source: str | None,
    kind: Kind | None,
    capacity_ah: float | None,
    soh: float | None,
    energy_kwh: float | None = None,
) -> Change:
    is_removal = capacity_ah is None and soh is None and energy_kwh is None
    with correcting(store, "remove reading" if is_removal else "correct reading", name) as correction:
        connection = correction.connection
        subject = find(connection, name, kind)
        candidates = [each for each in _listed(connection, subject) if source in (None, each.reading.source)]
        wrong, owner_kind, _ = _the_one_at(subject, candidates, at)
        true = wrong._replace(capacity_ah=capacity_ah, soh=soh, energy_kwh=energy_kwh)

        remember(connection, owner_kind, true)
        delete_readings(connection, owner_kind, [wrong])
        if owner_kind == "pack":
            PackWriter(correction.writer).add_readings([true])
        else:
            correction.writer.add_reported([true])
        correction.touch(subject.cell_ids, judge_anew=True)

        which = f"the {wrong.source} reading of {subject} at {shown_time(wrong.time_ms / 1000)}"
        if is_removal:
            correction.say(f"Removed {which}, which was {shown_value(wrong)}.")
        else:
            correction.say(f"Changed {which} from {shown_value(wrong)} to {shown_value(true)}.")
    return correction.change


def _the_one_at(subject: Subject, candidates: list[Listed], at: str) -> Listed:
    if not candidates:
        whose = "; give the id of one of its cells" if subject.kind == "pack" and not subject.is_unit else ""
        raise BadInput(f"{subject} has no such reported readings of its own{whose}")
    from_ms = round(read_time(at, "--at") * 1000)
    until_ms = from_ms + precision_s(at) * 1000
    matches = [each for each in candidates if from_ms <= each.reading.time_ms < until_ms]
    if precision_s(at) == 1:
        matches = [each for each in matches if each.reading.time_ms == from_ms] or matches
    if len(matches) == 1:
        return matches[0]
    if not matches:
        nearest = min(candidates, key=lambda each: abs(each.reading.time_ms - from_ms))
        raise BadInput(f"{subject} has no reading at {at}; the nearest is {_shown(nearest.reading)}")
    named = ", ".join(_shown(each.reading) for each in matches[:_MOST_NAMED])
    raise BadInput(
        f"{subject} has {counted(len(matches), 'reading')} at {at}, among them {named}; give its exact time or --source"
    )


def _shown(reading: Reported) -> str:
    return f"{shown_time(reading.time_ms / 1000)} ({reading.source}, {shown_value(reading)})"


def shown_value(reading: Reported) -> str:
    return "removed" if is_removed(reading) else reading.shown_value
