"""Giving the positions of a pack their cells. A cell's id is fixed when its position is first seen."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence

from sqlalchemy import Connection, select

from kneecast.messages.inputs import check_id
from kneecast.telemetry import Window
from kneecast.telemetry.gaps import LONGEST_SLOW_STEP_MS
from kneecast.telemetry.positions import cell_id_at, digits_for, position_in_id
from kneecast.telemetry.samples import HIGHEST_CELL_V
from kneecast.telemetry.trace import read_trace
from kneecast_services.store.corrections.routes import Routes
from kneecast_services.store.engines.database import among, chunks, insert
from kneecast_services.store.schema import cells, logs, positions, windows
from kneecast_services.store.schema.fleet import pack_records
from kneecast_services.store.telemetry.sources import pack_log_id, pack_of_log, sent_ids_of

_DIGITS = re.compile(r"-([0-9]+)$")


def choose_ids(
    connection: Connection, pack_id: str, names: Sequence[str], digits: int | None = None, sent: Sequence[str] = ()
) -> dict[str, str]:
    """The id of the cell at each of these positions: the one that it has, or else the one that it would get.

    A cell that the pack has already keeps its id, however that spells its number. A position whose id would be too long
    gets none.

    Args:
        connection: The store.
        pack_id: The pack, as it is sent.
        names: The positions.
        digits: How many digits a new number has. By default as many as the pack's other cells have.
        sent: All the positions in the pack's message or file, which settle the digits of its first cells.
    """
    placed = sent_ids_of(connection, [log_id := pack_log_id(pack_id)])[log_id]
    if not (new := [name for name in names if name not in placed]):
        return {name: placed[name] for name in names}
    present_id = Routes(connection, "pack", [pack_id]).present(pack_id) or pack_id
    members = connection.scalars(select(cells.c.cell_id).where(cells.c.pack_id == present_id)).all()
    lengths = Counter(len(found[1]) for cell_id in {*members, *placed.values()} if (found := _DIGITS.search(cell_id)))
    digits = digits or max(lengths, key=lambda length: (lengths[length], length), default=digits_for([*sent, *names]))

    # An earlier release could give one cell two ids. The one that is spelt like most of the others wins.
    spelt_alike_last = sorted(members, key=lambda cell_id: (cell_id == _usual_id(present_id, cell_id, digits), cell_id))
    taken = set(placed.values())
    known = {position_in_id(present_id, cell_id): cell_id for cell_id in spelt_alike_last if cell_id not in taken}
    usual = {name: cell_id_at(pack_id, name, digits) for name in new if name not in known}
    clashing = _of_other_packs(connection, usual.values(), log_id) | taken
    for name in new:
        cell_id = known.get(name) or usual[name]
        if name not in known and cell_id in clashing:
            cell_id = cell_id_at(f"{pack_id}-cell", name, digits)
        if _is_id(cell_id) and cell_id not in taken:
            placed[name] = cell_id
            taken.add(cell_id)
    return {name: placed[name] for name in names if name in placed}


def _usual_id(pack_id: str, cell_id: str, digits: int) -> str:
    return cell_id_at(pack_id, position_in_id(pack_id, cell_id) or "", digits)


def _is_id(text: str) -> bool:
    try:
        return bool(check_id(text))
    except ValueError:
        return False


def _of_other_packs(connection: Connection, ids: Collection[str], log_id: str) -> set[str]:
    """Those of the ids that name a pack, as `bus-7-01` may beside `bus-7`, or a position of another one."""
    found: set[str] = set()
    for some in chunks(list(ids)):
        for column in (cells.c.pack_id, pack_records.c.pack_id):
            found.update(filter(None, connection.scalars(select(column).where(among(connection, column, some)))))
        elsewhere = select(positions.c.sent_id).where(positions.c.log_id != log_id)
        found.update(connection.scalars(elsewhere.where(among(connection, positions.c.sent_id, some))))
        with_own_logs = connection.scalars(select(logs.c.log_id).where(among(connection, logs.c.log_id, some))).all()
        found.update(own for own in with_own_logs if _is_of_whole_pack(connection, own))
    return found


def _is_of_whole_pack(connection: Connection, log_id: str) -> bool:
    """Whether the latest voltages in a log are too high to be one cell's."""
    latest = select(windows.c.data).where(windows.c.log_id == log_id).order_by(windows.c.window_index.desc()).limit(1)
    return bool((read_trace(map(Window.from_bytes, connection.scalars(latest))).voltage_v > HIGHEST_CELL_V).any())


def put_positions(connection: Connection, log_id: str, sent_ids: Mapping[str, str]) -> None:
    """Fix the ids of these positions, where they are new."""
    make_logs(connection, [log_id])
    if rows := [{"log_id": log_id, "position": name, "sent_id": sent_id} for name, sent_id in sent_ids.items()]:
        connection.execute(insert(connection, positions).on_conflict_do_nothing(), rows)


def make_logs(connection: Connection, log_ids: Collection[str]) -> None:
    if rows := [{"log_id": log_id, "revision": 0, "cleared_revision": 0} for log_id in sorted(log_ids)]:
        connection.execute(insert(connection, logs).on_conflict_do_nothing(), rows)


def surely_heard(window: Window, heard_ms: Mapping[str, int]) -> set[str]:
    """Those of the window's positions, with its `heard_ms`, that the pack had at the time.

    The step or rest between one pack's last sample and the next pack's first takes each cell's voltage from whichever
    end has one. So it lends a few to the positions that only the other pack has.
    """
    if window.layers:
        measured = window.unpacked()[0].slots
        heard_ms = dict(zip(measured.cells, measured.covered_ms().tolist(), strict=True))
    least_ms = min(max(heard_ms.values(), default=0) / 2, LONGEST_SLOW_STEP_MS)
    return {name for name, ms in heard_ms.items() if ms > least_ms}


def note_heard(connection: Connection, log_id: str, last_windows: Mapping[str, int]) -> None:
    """Note the latest window in which each of these positions gave a voltage."""
    last = positions.c.last_window
    for index in set(last_windows.values()):
        for some in chunks([name for name, own in last_windows.items() if own == index]):
            heard = positions.update().where(
                positions.c.log_id == log_id, among(connection, positions.c.position, some)
            )
            connection.execute(heard.where(last.is_(None) | (last < index)).values(last_window=index))


def packs_with_cells(connection: Connection, cell_ids: Collection[str]) -> dict[str, str]:
    """For those of these ids that are a position's, the pack that sends it."""
    query = select(positions.c.sent_id, positions.c.log_id)
    return {
        sent_id: pack_of_log(log_id) or ""
        for some in chunks(list(cell_ids))
        for sent_id, log_id in connection.execute(query.where(among(connection, positions.c.sent_id, some)))
    }
