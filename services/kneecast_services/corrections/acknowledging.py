"""Acknowledging alerts. An acknowledgement lasts until the state changes, or until the finding ends or doubles."""

import time

from kneecast.alerts.workshop import headline
from kneecast.errors import BadInput
from kneecast.planning.packs import NAMESAKE_SUFFIX
from kneecast_services.corrections.changes import Change, correcting
from kneecast_services.corrections.subjects import Subject, find
from kneecast_services.store import Store
from kneecast_services.store.alerts import alert_states, pack_alerts
from kneecast_services.store.alerts.pack_alerts import PackAlert
from kneecast_services.store.corrections.routes import Kind
from kneecast_services.store.engines.database import Connection
from kneecast_services.store.fleet.cell_records import read_cells
from kneecast_services.store.forecasting.packs import packs_of
from kneecast_services.store.views.work_lists import put_on_lists

LONGEST_NOTE = 1000


def acknowledge(
    store: Store, name: str, note: str = "", kind: Kind | None = None, *, only: str | None = None, undo: bool = False
) -> Change:
    """Acknowledge the open alerts of a pack or those about a cell, or `only` those of one cause."""
    if len(note) > LONGEST_NOTE or not " ".join(note.split()).isprintable():
        raise BadInput(f"--note must be at most {LONGEST_NOTE:,} printable characters")
    with correcting(store, "acknowledge", name) as correction:
        connection = correction.connection
        subject = find(connection, name, kind)
        lone_states, of_packs = _open_alerts(connection, subject)
        causes = sorted({*lone_states.values(), *(alert.cause for alert in of_packs)})
        if not causes:
            raise BadInput(f"{subject} has no open alert. If it is only overdue, test it or retire it")
        if only and only not in causes:
            raise BadInput(f"{subject} has no open alert of {only}, but has {', '.join(causes)}")
        lone_states = {cell_id: state for cell_id, state in lone_states.items() if only in (None, state)}
        of_packs = [alert for alert in of_packs if only in (None, alert.cause)]

        at, kept = (None, None) if undo else (time.time(), note)
        alert_states.put_acknowledgement(connection, list(lone_states), at, kept)
        pack_alerts.put(connection, [alert.acknowledged(at, kept) for alert in of_packs])
        put_on_lists(connection, {*packs_of(connection, lone_states), *(alert.pack_id for alert in of_packs)})
        done = [(cell_id, headline(state, None), False) for cell_id, state in lone_states.items()]
        for whose, summary, is_finding in done + [(one.pack_id, one.summary, bool(one.finding)) for one in of_packs]:
            if undo:
                correction.say(f"Took back the acknowledgement of {whose}: {summary}.")
            else:
                until = "it ends or doubles" if is_finding else "its state changes"
                correction.say(f"Acknowledged {whose}: {summary}, until {until}" + (f": {note}" if note else "."))
    return correction.change


def _open_alerts(connection: Connection, subject: Subject) -> tuple[dict[str, str], list[PackAlert]]:
    """The state of the subject if it is a lone cell that has one, and its other alerts."""
    cells = read_cells(connection, subject.cell_ids)
    states = alert_states.read_states(connection, subject.cell_ids)
    alerted = {cell_id: str(state) for cell_id, state in states.items() if state != "healthy"}
    lone_ids = {cell_id for cell_id, cell in cells.items() if cell.pack_id is None}
    pack_ids = {cell.pack_id for cell in cells.values() if cell.pack_id}
    names = {*pack_ids, *lone_ids, *(cell_id + NAMESAKE_SUFFIX for cell_id in lone_ids)}

    def is_about_subject(alert: PackAlert) -> bool:
        if alert.lone:
            return alert.cell_id in lone_ids
        if alert.pack_id not in pack_ids or subject.kind == "pack":
            return alert.pack_id in pack_ids
        finding = alert.latest_finding
        return subject.id == alert.cell_id or subject.id in ((finding.cell_id, *finding.cells) if finding else alerted)

    of_packs = [alert for own in pack_alerts.open_in(connection, names).values() for alert in own]
    lone_states = {cell_id: state for cell_id, state in alerted.items() if cell_id in lone_ids}
    return lone_states, list(filter(is_about_subject, of_packs))
