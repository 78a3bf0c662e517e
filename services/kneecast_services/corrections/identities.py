"""Renaming and deleting cells and packs, and opening a former id to a new cell."""

import time

from kneecast.clocks import shown_time
from kneecast.errors import BadInput
from kneecast.readers.notes import counted
from kneecast.telemetry.accumulator import SLOTS_PREFIX
from kneecast_services.corrections.changes import Change, Correction, correcting
from kneecast_services.corrections.places import logs_of
from kneecast_services.corrections.subjects import KINDS, Subject, checked_id, find
from kneecast_services.corrections.times import read_time
from kneecast_services.ingestor.partitions.log_states import JOINER_PREFIX
from kneecast_services.store import Store
from kneecast_services.store.alerts import alert_states, pack_alerts
from kneecast_services.store.corrections import lives, routes
from kneecast_services.store.corrections.correction_log import read_entries
from kneecast_services.store.corrections.routes import BEGINNING_MS, END_MS, Kind, Routes
from kneecast_services.store.engines.database import Connection
from kneecast_services.store.fleet.cell_records import read_cells
from kneecast_services.store.forecasting.packs import mark_due
from kneecast_services.store.telemetry.holdings import holdings
from kneecast_services.store.telemetry.sources import pack_log_id


def rename(store: Store, name: str, new_id: str, kind: Kind | None = None) -> Change:
    """Give a cell or a pack another id. The cells whose ids begin with their pack's follow it."""
    with correcting(store, "rename", name) as correction:
        connection = correction.connection
        subject = find(connection, name, kind)
        new_ids = {cell_id: renamed for cell_id in subject.cell_ids if (renamed := id_within(cell_id, name, new_id))}
        check_free(connection, new_id, name)
        for cell_id, new_cell_id in new_ids.items():
            check_free(connection, new_cell_id, cell_id)
            alert_states.close_id(connection, cell_id)
        is_whole = subject.kind == "pack" or read_cells(connection, [name])[name].pack_id is None
        has_own_alerts = is_whole and _has_own_alerts(connection, subject)
        was_open = pack_alerts.close_id(connection, name, time.time()) if has_own_alerts else []
        if subject.kind == "pack":
            redirect_pack(connection, subject, new_id)
            lives.rename_pack(connection, name, new_id)
        if is_whole:
            mark_due(connection, {name, new_id}, time.time())
        for cell_id, new_cell_id in new_ids.items():
            routes.redirect(connection, "cell", cell_id, new_cell_id)
            lives.rename_cell(connection, cell_id, new_cell_id)
            alert_states.open_id(connection, new_cell_id, time.time())
        if has_own_alerts:
            pack_alerts.move(connection, name, new_id, new_ids)
            pack_alerts.raise_again(connection, was_open, new_id, new_ids, time.time())
        correction.touch([new_ids.get(cell_id, cell_id) for cell_id in subject.cell_ids], judge_anew=False)

        correction.say(f"Renamed {subject} to {new_id}. Data that is still sent as {name} is stored under {new_id}.")
        if numbered := sorted(new_ids.keys() - {name}):
            example = f"{numbered[0]} is now {new_ids[numbered[0]]}"
            correction.say(f"Renamed {counted(len(numbered), 'cell')} with it: {example}.")
    return correction.change


def _has_own_alerts(connection: Connection, subject: Subject) -> bool:
    """Whether the pack's alerts under the subject's id are the subject's, and not those of a namesake."""
    return subject.kind == "pack" or not lives.members(connection, subject.id)


def id_within(cell_id: str, name: str, new_id: str) -> str | None:
    """The id of a cell once `name` has become `new_id`, or None if its id is not made from that name.

    >>> id_within("bus-03", "bus", "van"), id_within("bus", "bus", "van"), id_within("busy", "bus", "van")
    ('van-03', 'van', None)
    """
    return new_id + cell_id.removeprefix(name) if cell_id == name or cell_id.startswith(f"{name}-") else None


def check_free(connection: Connection, new_id: str, for_id: str | None = None) -> None:
    """Raise BadInput unless the id is unused, or is a former id of `for_id`."""
    checked_id(new_id)
    if read_cells(connection, [new_id]) or lives.members(connection, new_id) or lives.is_described(connection, new_id):
        raise BadInput(f"a cell or a pack has the id {new_id} already")
    for kind in KINDS:
        present_id = Routes(connection, kind, [new_id]).present(new_id)
        if present_id != new_id and (present_id is None or present_id != for_id):
            fate = f"is a former id of {present_id}" if present_id else "was deleted"
            raise BadInput(f"{new_id} {fate}; to use it again, first run `kneecast cells reuse {new_id} --from TIME`")


def redirect_pack(connection: Connection, pack: Subject, new_id: str | None, until_ms: int = END_MS) -> None:
    routes.redirect(connection, "pack", pack.id, new_id, until_ms)
    if not read_cells(connection, [pack.id]):  # a message may give a pack's id as if it were a cell's
        routes.redirect(connection, "cell", pack.id, new_id, until_ms)


def describe_deletion(store: Store, name: str, kind: Kind | None = None) -> str:
    """What `delete` would remove."""
    with store.database.reading() as connection:
        return _with_holdings(connection, find(connection, name, kind))


def _with_holdings(connection: Connection, subject: Subject) -> str:
    return f"{subject}, with {holdings(connection, subject.cell_ids)}"


def delete(store: Store, name: str, kind: Kind | None = None) -> Change:
    """Delete all that is stored of a cell or a pack, and leave out whatever is sent under its id from now on.

    Deleting it again changes nothing, but gives the ids to clear from Kafka and Redis once more.
    """
    with correcting(store, "delete", name) as correction:
        connection = correction.connection
        if earlier_ids := _deleted_before(connection, name, kind):
            correction.change.deleted_ids = earlier_ids
            correction.say(f"{name} was deleted from the store before.")
        else:
            _delete(correction, find(connection, name, kind))
        lives.delete_open_windows(connection, checkpoint_keys(correction.change.deleted_ids))
    return correction.change


def checkpoint_keys(sent_ids: list[str]) -> list[str]:
    """The keys under which checkpoints hold the states of these cells and packs."""
    log_ids = [*sent_ids, *map(pack_log_id, sent_ids)]
    return [*log_ids, *(SLOTS_PREFIX + each for each in log_ids), *(JOINER_PREFIX + each for each in sent_ids)]


def _deleted_before(connection: Connection, name: str, kind: Kind | None) -> list[str]:
    entries = [entry for entry in read_entries(connection, checked_id(name)) if entry.action == "delete"]
    is_stored = (kind != "pack" and read_cells(connection, [name])) or (
        kind != "cell" and (lives.members(connection, name) or lives.is_described(connection, name))
    )
    if not entries or is_stored:
        return []
    closed = routes.closed_ids(connection, "cell") | routes.closed_ids(connection, "pack")
    return [sent_id for sent_id in entries[-1].detail["deleted_ids"] if sent_id in closed]


def _delete(correction: Correction, subject: Subject) -> None:
    connection = correction.connection
    correction.say(f"Deleted {_with_holdings(connection, subject)}.")
    pack_ids = {cell.pack_id or cell.cell_id for cell in read_cells(connection, subject.cell_ids).values()}
    sent_ids: set[str] = set()
    log_ids = logs_of(connection, subject.cell_ids)
    if _has_own_alerts(connection, subject):
        pack_alerts.delete(connection, subject.id, time.time())
    if subject.kind == "pack":
        sent_ids |= _present_senders(connection, "pack", subject.id)
        redirect_pack(connection, subject, None)
    for cell_id in subject.cell_ids:
        sent_ids |= _present_senders(connection, "cell", cell_id)
        routes.redirect(connection, "cell", cell_id, None)
        alert_states.close_id(connection, cell_id)
        lives.delete_rows(connection, "cell", cell_id)
    if subject.kind == "pack":
        lives.delete_rows(connection, "pack", subject.id)
    correction.writer.follow_routes(log_ids)
    mark_due(connection, pack_ids, time.time())
    correction.change.deleted_ids = sorted(sent_ids | {subject.id})
    correction.say(f"Whatever is sent or imported as {subject.id} is left out, until `kneecast cells reuse`.")


def _present_senders(connection: Connection, kind: Kind, stored_id: str) -> set[str]:
    """The id of an old life's successor is not among them."""
    sent_ids = routes.senders(connection, kind, stored_id)
    known = Routes(connection, kind, sent_ids)
    return {stored_id} | {sent_id for sent_id in sent_ids if known.present(sent_id) == stored_id}


def reuse(store: Store, name: str, from_time: str) -> Change:
    """Let a new cell or pack have an id that was deleted or renamed, with the data that is dated `from_time` on."""
    from_s = read_time(from_time, "--from")
    with correcting(store, "reuse", checked_id(name)) as correction:
        connection = correction.connection
        if read_cells(connection, [name]) or lives.members(connection, name):
            raise BadInput(f"{name} is in use; if a new cell or pack took over its id, run `kneecast cells replace`")
        reopened = 0
        for kind, sent_id in _former_ids(connection, name):
            routes.reopen(connection, kind, sent_id, round(from_s * 1000) or BEGINNING_MS)
            reopened += 1
        if not reopened:
            raise BadInput(f"{name} was neither deleted nor renamed, so it is free already")
        which = f"Data dated {shown_time(from_s)} or later" if from_s else "All data"
        correction.say(f"{which} that is sent or imported as {name} is stored under that id again.")
    return correction.change


def _former_ids(connection: Connection, name: str) -> list[tuple[Kind, str]]:
    """The id, if it no longer leads to itself, and for a pack also the ids of the cells that went with it."""
    former = [(kind, name) for kind in KINDS if Routes(connection, kind, [name]).present(name) != name]
    if ("pack", name) not in former:
        return former
    deletions = [entry for entry in read_entries(connection, name) if entry.action == "delete"]
    cell_ids = routes.ids_beginning(connection, "cell", f"{name}-")
    cell_ids |= set(deletions[-1].detail["deleted_ids"] if deletions else ()) - {name}
    known = Routes(connection, "cell", cell_ids)
    unused = cell_ids - read_cells(connection, cell_ids).keys()
    return former + [("cell", cell_id) for cell_id in sorted(unused) if known.present(cell_id) != cell_id]
