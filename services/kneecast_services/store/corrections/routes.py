"""Where data is stored once an id has been replaced, swapped, renamed or deleted.

Senders, topics and files keep the ids that they had. So each such id has a route: a list of steps in time, each of
which names the id that its data is stored under, or none. Readings and records follow the routes as they are written,
and telemetry as it is read. So a window that was open during a correction, a replay and a second import all end up in
the same place. An id without a route is stored as sent.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from itertools import groupby
from typing import Literal, NamedTuple

from sqlalchemy import Connection, select

from kneecast.messages import Cell, Pack
from kneecast_services.store.engines.database import among, chunks
from kneecast_services.store.schema.corrections import routes

Kind = Literal["cell", "pack"]

BEGINNING_MS, END_MS = -(2**62), 2**62
"""Before and after every time that data can have."""


class Step(NamedTuple):
    from_ms: int
    stored_id: str | None
    """None if the data is left out."""
    takes_records: bool = True


def has_routes(connection: Connection) -> bool:
    return connection.scalar(select(routes.c.kind).limit(1)) is not None


class Routes:
    """The routes of some ids, as they stand when it is made."""

    def __init__(self, connection: Connection, kind: Kind, sent_ids: Collection[str]) -> None:
        self._steps: defaultdict[str, list[Step]] = defaultdict(list)
        if sent_ids and has_routes(connection):
            query = select(routes).where(routes.c.kind == kind).order_by(routes.c.from_ms)
            for some in chunks(list(sent_ids)):
                for row in connection.execute(query.where(among(connection, routes.c.sent_id, some))):
                    self._steps[row.sent_id].append(Step(row.from_ms, row.stored_id, row.takes_records))

    def __bool__(self) -> bool:
        """Whether any of the ids has a route."""
        return bool(self._steps)

    def steps(self, sent_id: str) -> list[Step]:
        return self._steps.get(sent_id) or [Step(BEGINNING_MS, sent_id)]

    def at(self, sent_id: str, time_ms: int) -> str | None:
        """The id under which data of this time is stored."""
        if sent_id not in self._steps:
            return sent_id
        return _step_at(self._steps[sent_id], time_ms).stored_id

    def present(self, sent_id: str) -> str | None:
        """The id under which new data is stored."""
        return self.at(sent_id, END_MS)

    def stays(self, sent_id: str) -> list["Stay"]:
        """Its steps, each with its end."""
        steps = self.steps(sent_id)
        ends_ms = [*(step.from_ms for step in steps[1:]), END_MS]
        return [
            Stay(sent_id, step.stored_id, step.from_ms, end_ms) for step, end_ms in zip(steps, ends_ms, strict=True)
        ]

    def leaves_out(self, sent_id: str, from_ms: int, until_ms: int) -> bool:
        """Whether any data of this time is left out."""
        return sent_id in self._steps and any(
            not stay.stored_id and stay.from_ms < until_ms and stay.until_ms > from_ms for stay in self.stays(sent_id)
        )


class Stay(NamedTuple):
    """A time for which data that is sent under one id is of one cell or pack."""

    sent_id: str
    stored_id: str | None
    from_ms: int
    until_ms: int


def stays_of(connection: Connection, kind: Kind, stored_ids: Collection[str]) -> dict[str, list[Stay]]:
    """For each cell or pack, the ids under which its data is sent, with their times."""
    found: dict[str, list[Stay]] = {stored_id: [] for stored_id in stored_ids}
    sent_ids = set(found)
    if found and has_routes(connection):
        query = select(routes.c.sent_id).where(routes.c.kind == kind)
        for some in chunks(list(found)):
            sent_ids.update(connection.scalars(query.where(among(connection, routes.c.stored_id, some))))
    known = Routes(connection, kind, sent_ids)
    for sent_id in sorted(sent_ids):
        for stay in known.stays(sent_id):
            if stay.stored_id in found:
                found[stay.stored_id].append(stay)
    return found


def _step_at(steps: Sequence[Step], time_ms: int) -> Step:
    return next(step for step in reversed(steps) if step.from_ms <= time_ms)


def senders(connection: Connection, kind: Kind, stored_id: str) -> set[str]:
    """The id itself, and the others under which some of its data is sent."""
    query = select(routes.c.sent_id).where(routes.c.kind == kind, routes.c.stored_id == stored_id)
    return {stored_id, *connection.scalars(query)}


def closed_ids(connection: Connection, kind: Kind) -> set[str]:
    """The ids whose new data is left out: those that were deleted, and those of old lives."""
    query = select(routes.c.sent_id).where(routes.c.kind == kind, routes.c.stored_id.is_(None))
    candidates = set(connection.scalars(query))
    known = Routes(connection, kind, candidates)
    return {sent_id for sent_id in candidates if known.present(sent_id) is None}


def redirect(connection: Connection, kind: Kind, stored_id: str, new_id: str | None, until_ms: int = END_MS) -> None:
    """Have what would be stored under `stored_id`, and is dated before `until_ms`, stored under `new_id` instead."""
    sent_ids = senders(connection, kind, stored_id)
    known = Routes(connection, kind, [*sent_ids, *filter(None, [new_id])])
    redirected = {
        sent_id: _changed(known.steps(sent_id), {stored_id: new_id}, BEGINNING_MS, until_ms) for sent_id in sent_ids
    }
    if new_id and until_ms < END_MS:
        # An old life takes nothing from outside its own time, such as its pack's later readings.
        own_time = [step if step.stored_id == new_id else Step(step.from_ms, None) for step in redirected[stored_id]]
        redirected.setdefault(new_id, own_time)
    elif new_id and len(known.steps(new_id)) == 1:
        redirected[new_id] = redirected[stored_id]
    for sent_id, steps in redirected.items():
        _put_steps(connection, kind, sent_id, steps)


def reassign(connection: Connection, kind: Kind, new_ids: Mapping[str, str], until_ms: int = END_MS) -> None:
    """Give what is dated before `until_ms` to other cells or packs, all at once, so that two can change places."""
    sent_ids = {stay.sent_id for own in stays_of(connection, kind, new_ids).values() for stay in own}
    known = Routes(connection, kind, sent_ids)
    for sent_id in sent_ids:
        _put_steps(connection, kind, sent_id, _changed(known.steps(sent_id), new_ids, BEGINNING_MS, until_ms))


def reassign_stay(connection: Connection, kind: Kind, stay: Stay, new_id: str) -> None:
    """Give one stay, and no other of the same cell or pack, to another."""
    steps = Routes(connection, kind, [stay.sent_id]).steps(stay.sent_id)
    new_ids = {stay.stored_id or "": new_id}
    _put_steps(connection, kind, stay.sent_id, _changed(steps, new_ids, stay.from_ms, stay.until_ms))


def _changed(steps: Sequence[Step], new_ids: Mapping[str, str | None], from_ms: int, until_ms: int) -> list[Step]:
    starts_ms = sorted({from_ms, until_ms, *(step.from_ms for step in steps)} - {END_MS})
    return [
        Step(start_ms, new_ids[step.stored_id])
        if (step := _step_at(steps, start_ms)).stored_id
        and step.stored_id in new_ids
        and from_ms <= start_ms < until_ms
        else step._replace(from_ms=start_ms)
        for start_ms in starts_ms
    ]


def predecessor(connection: Connection, kind: Kind, stored_id: str, at_ms: int) -> str | None:
    """The cell or pack from which this one took over at that time. None if that has been deleted."""
    sent_ids = [stay.sent_id for stay in stays_of(connection, kind, [stored_id])[stored_id] if stay.from_ms == at_ms]
    known = Routes(connection, kind, sent_ids)
    return min(filter(None, (known.at(sent_id, at_ms - 1) for sent_id in sent_ids)), default=None)


def drop_route(connection: Connection, kind: Kind, sent_id: str) -> None:
    _put_steps(connection, kind, sent_id, [Step(BEGINNING_MS, sent_id)])


def reopen(connection: Connection, kind: Kind, sent_id: str, from_ms: int) -> None:
    """Have what is sent under this id stored under it again, if it is dated `from_ms` or later."""
    earlier = [step for step in Routes(connection, kind, [sent_id]).steps(sent_id) if step.from_ms < from_ms]
    _put_steps(connection, kind, sent_id, [*earlier, Step(from_ms, sent_id)])


def _put_steps(connection: Connection, kind: Kind, sent_id: str, steps: Sequence[Step]) -> None:
    runs = [list(run) for _, run in groupby(steps, lambda step: step.stored_id)]
    changes = [run[-1]._replace(from_ms=run[0].from_ms) for run in runs]
    connection.execute(routes.delete().where(routes.c.kind == kind, routes.c.sent_id == sent_id))
    if [step.stored_id for step in changes] != [sent_id]:
        connection.execute(routes.insert(), [{"kind": kind, "sent_id": sent_id, **step._asdict()} for step in changes])


def route_records(connection: Connection, records: Sequence[Cell | Pack]) -> list[Cell | Pack]:
    """The records under their present ids, less those of deleted cells and packs.

    A compacted topic keeps the last record under a former id for good. So such records count only until one has come
    under the new id.
    """
    cell_ids = {record.cell_id for record in records if isinstance(record, Cell)}
    pack_ids = {record.pack_id for record in records if record.pack_id}
    own_pack_ids = {record.pack_id for record in records if isinstance(record, Pack)}
    for kind, own_ids in (("cell", cell_ids), ("pack", own_pack_ids)):
        for some in chunks(list(own_ids)):
            former = (routes.c.kind == kind) & routes.c.stored_id.in_(some) & (routes.c.sent_id != routes.c.stored_id)
            connection.execute(routes.update().where(former, routes.c.takes_records).values(takes_records=False))
    of_cells, of_packs = Routes(connection, "cell", cell_ids), Routes(connection, "pack", pack_ids)
    if not (of_cells or of_packs):
        return list(records)

    routed = []
    for record in records:
        ids = {"pack_id": record.pack_id and of_packs.present(record.pack_id)}
        if isinstance(record, Cell):
            step = of_cells.steps(record.cell_id)[-1]
            ids["cell_id"] = step.stored_id
        else:
            step = of_packs.steps(record.pack_id)[-1]
        if step.stored_id and step.takes_records:
            routed.append(record.model_copy(update=ids))
    return routed


def ids_beginning(connection: Connection, kind: Kind, prefix: str) -> set[str]:
    """The ids with a route that begin so."""
    sent_ids = connection.scalars(select(routes.c.sent_id).where(routes.c.kind == kind))
    return {sent_id for sent_id in sent_ids if sent_id.startswith(prefix)}
