"""Acknowledging alerts. An acknowledgement lasts until its cell's alert state changes."""

import time

from kneecast.errors import BadInput
from kneecast_services.corrections.changes import Change, correcting
from kneecast_services.corrections.subjects import find
from kneecast_services.store import Store, alert_states
from kneecast_services.store.routes import Kind

LONGEST_NOTE = 1000


def acknowledge(store: Store, name: str, note: str = "", kind: Kind | None = None, *, undo: bool = False) -> Change:
    """Acknowledge the alert or the weakness of a cell, or those of a pack's cells. With `undo`, take that back."""
    if len(note) > LONGEST_NOTE or not " ".join(note.split()).isprintable():
        raise BadInput(f"--note must be at most {LONGEST_NOTE:,} printable characters")
    with correcting(store, "acknowledge", name) as correction:
        subject = find(correction.connection, name, kind)
        states = alert_states.read_states(correction.connection, subject.cell_ids)
        tickets: dict[str, str] = dict.fromkeys(alert_states.weak_among(correction.connection, states), "the weakness")
        tickets |= {cell_id: state for cell_id, state in states.items() if state != "healthy"}
        alerted = sorted(tickets)
        if not alerted:
            raise BadInput(f"{subject} has no alert and is not weak; `kneecast alerts list` shows those that do")
        at, stored_note = (None, None) if undo else (time.time(), note)
        alert_states.put_acknowledgement(correction.connection, alerted, at, stored_note)
        for cell_id in alerted:
            alert = f"{tickets[cell_id]} of cell {cell_id}"
            if undo:
                correction.say(f"Took back the acknowledgement of {alert}.")
            else:
                correction.say(f"Acknowledged {alert}, until its state changes" + (f": {note}" if note else "."))
    return correction.change
