"""The transaction in which a correction is made, and the account that it gives of itself."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from kneecast.messages import AlertState
from kneecast_services.store import Store, Writer
from kneecast_services.store.alerts import alert_states
from kneecast_services.store.corrections import lives
from kneecast_services.store.corrections.correction_log import add_entry


@dataclass
class Change:
    """What a correction did, and what must follow from it."""

    action: str
    subject: str
    lines: list[str] = field(default_factory=list)
    """The account, in sentences."""
    states_before: dict[str, AlertState] = field(default_factory=dict)
    """The cells that must be forecast again, each with the alert state that it had."""
    deleted_ids: list[str] = field(default_factory=list)
    """The ids under which deleted cells and packs were sent."""
    also_names: list[str] = field(default_factory=list)
    """The ids besides its subject that the command was given."""


class Correction:
    """One correction in the making."""

    def __init__(self, writer: Writer, change: Change) -> None:
        self.writer, self.connection, self.change = writer, writer.connection, change

    def say(self, line: str) -> None:
        self.change.lines.append(line)

    def touch(self, cell_ids: list[str], *, judge_anew: bool) -> None:
        """Have these cells forecast again. To `judge_anew` is to disregard what was concluded from their old data."""
        states = alert_states.read_states(self.connection, cell_ids)
        self.change.states_before |= {cell_id: states.get(cell_id, "healthy") for cell_id in cell_ids}
        self.writer.refresh_records(cell_ids)
        self.writer.forecast_again(cell_ids)
        if judge_anew:
            lives.forget_roll_ups(self.connection, cell_ids)
            alert_states.judge_anew(self.connection, cell_ids)


@contextmanager
def correcting(store: Store, action: str, subject: str) -> Iterator[Correction]:
    """Wait until nobody else is writing, and make all of a correction or none of it. It is added to the log."""
    with store.database.writing_alone() as connection:
        correction = Correction(Writer(connection), Change(action, subject))
        yield correction
        change = correction.change
        detail = {"lines": change.lines, "deleted_ids": change.deleted_ids, "also_names": change.also_names}
        add_entry(connection, action, subject, detail)
