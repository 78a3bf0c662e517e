"""Taking back the lengths of list that a pack was allowed only because it had been replaced or swapped."""

from collections.abc import Collection, Mapping

from sqlalchemy import Connection, select

from kneecast.spans import Span
from kneecast.telemetry.positions import number_of, of_list
from kneecast.telemetry.tally import WINDOW_MS
from kneecast_services.store.schema import logs, positions
from kneecast_services.store.telemetry.histories import FROM_THE_START, read_windows
from kneecast_services.store.telemetry.positions import surely_heard
from kneecast_services.store.telemetry.spans import put_span
from kneecast_services.store.telemetry.windows import put_windows, read_revisions


def read_lengths(connection: Connection, log_ids: Collection[str]) -> dict[str, list[int]]:
    """The lengths of the lists that fit, for those of a few logs that have been sent any."""
    query = select(logs.c.log_id, logs.c.list_lengths).where(logs.c.log_id.in_(log_ids))
    return {log_id: lengths for log_id, lengths in connection.execute(query) if lengths}


def restore_lengths(connection: Connection, before: Mapping[str, list[int]], from_ms: int) -> None:
    """Make strays again of the shorter lists that these logs have taken since. `Writer.follow_routes` must follow."""
    for log_id, lengths in read_lengths(connection, before).items():
        shorter = sorted(each for each in lengths if each not in before[log_id] and each < max(before[log_id]))
        if not shorter:
            continue
        kept = [length for length in lengths if length not in shorter]
        connection.execute(logs.update().where(logs.c.log_id == log_id).values(list_lengths=kept))
        revision, _ = read_revisions(connection, [log_id])[log_id]
        for window in read_windows(connection, {log_id: FROM_THE_START})[log_id]:
            if window.index * WINDOW_MS < from_ms:
                continue
            numbers = {name: number_of(name) for name in window.heard_ms()}
            highest = max((number_of(name) or 0 for name in surely_heard(window, window.heard_ms())), default=0)
            if highest and (length := next((each for each in shorter if highest <= each), None)):
                names = {
                    name: of_list(length)[number - 1] if number and number <= length else name
                    for name, number in numbers.items()
                }
                if isinstance(stray := window.at_positions(names), Span):
                    put_span(connection, log_id, stray, revision + 1)
                else:
                    put_windows(connection, {(log_id, stray.index): stray}, {log_id: revision})


def remove_if_unheard(connection: Connection, sent_id: str) -> None:
    """Take back the position with this id, unless it has given a voltage."""
    connection.execute(positions.delete().where(positions.c.sent_id == sent_id, positions.c.last_window.is_(None)))
