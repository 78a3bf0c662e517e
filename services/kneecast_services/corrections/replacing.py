"""A new cell, module or pack has taken over. What came before becomes an old life: retired, with its own id."""

from kneecast.clocks import shown_time
from kneecast.errors import BadInput
from kneecast.messages import Cell
from kneecast.readers.notes import counted
from kneecast.telemetry.screening.clocks import is_dated
from kneecast_services.corrections.changes import Change, correcting
from kneecast_services.corrections.identities import check_free, id_within, redirect_pack
from kneecast_services.corrections.places import WHOLE, Part, fitted_before, logs_of
from kneecast_services.corrections.subjects import Subject, find, old_lives
from kneecast_services.corrections.times import check_past, read_time
from kneecast_services.store import Store
from kneecast_services.store.corrections import lives, routes
from kneecast_services.store.corrections.routes import Kind, Routes
from kneecast_services.store.engines.database import Connection
from kneecast_services.store.fleet.cell_records import read_cells
from kneecast_services.store.fleet.set_facts import REPLACED, SWAPPED, Facts, event_s, put_facts, read_facts
from kneecast_services.store.telemetry.holdings import holdings
from kneecast_services.store.telemetry.list_lengths import read_lengths
from kneecast_services.store.telemetry.vacancies import vacant_among

DISPLACED = ("started_at_s", "retired_at_s", REPLACED)
"""The set facts that a new life does not inherit."""


def replace(
    store: Store, name: str, at: str, old_id: str | None = None, kind: Kind | None = None, part: Part = WHOLE
) -> Change:
    """Start a new life under this id, or in a part of this pack, at `at`. The old one is kept for training."""
    with correcting(store, "replace", name) as correction:
        connection = correction.connection
        subject = find(connection, name, kind)
        is_whole_pack = subject.kind == "pack" and part == WHOLE
        ended = old_lives(connection, subject.cell_ids)
        cells = correction.writer.get_cells(set(subject.cell_ids) - ended)
        if not cells:
            raise BadInput(f"{subject} has no cell that could be replaced: it is empty, or is itself an old life")
        cells, what = part.among(connection, subject, cells), part.of(subject)

        # Check the time, and find which cells had an old life.
        held = holdings(connection, cells)
        at_s = read_time(at, "--at", held)
        at_ms, facts = round(at_s * 1000), read_facts(connection, "cell", cells)
        if any(event_s(own, SWAPPED) >= at_s for own in facts.values()):
            raise BadInput(f"--at: {what} was swapped at or after {shown_time(at_s)}; undo that first")
        cells = {cell_id: cell for cell_id, cell in cells.items() if event_s(facts.get(cell_id), REPLACED) < at_s}
        if not cells:
            raise BadInput(f"--at: {what} was already replaced at or after {shown_time(at_s)}")
        check_past(what, at_s, held)
        fitted = fitted_before(connection, cells, at_ms) if is_whole_pack else set(cells)

        suffix = f"@{shown_time(at_s)[:10] if is_dated(at_s) else shown_time(at_s)}"
        if part == WHOLE:
            old_id = old_id or name + suffix
        old_ids = {each: (old_id and id_within(each, name, old_id)) or each + suffix for each in sorted(fitted)}
        for cell_id, each in (({name: old_id} if old_id and is_whole_pack else {}) | old_ids).items():
            _check_old_id(connection, each, cell_id)

        # Divide each cell, and then the pack.
        before, log_ids = holdings(connection, cells), logs_of(connection, cells)
        for cell_id, cell in cells.items():
            own = facts.get(cell_id, {})
            if cell_id in fitted:
                routes.redirect(connection, "cell", cell_id, old_ids[cell_id], at_ms)
                lives.split_cell(connection, cell_id, old_ids[cell_id], at_ms)
                put_facts(connection, "cell", old_ids[cell_id], own | _facts_of_old_life(cell, at_s))
            new = _facts_of_new_life(own, at_s, cell.retired_at_s, is_first=cell_id not in fitted)
            put_facts(connection, "cell", cell_id, new)
        moved = []
        if is_whole_pack and old_id:
            moved = [each for each, cell in read_cells(connection, ended).items() if (cell.retired_at_s or 0) <= at_s]
            _split_pack(connection, subject, old_id, at_s, [*old_ids.values(), *moved], log_ids)
        correction.writer.follow_routes(log_ids)
        correction.touch([*sorted(cells), *old_ids.values(), *moved], judge_anew=True)

        old, kept = holdings(connection, old_ids.values()), holdings(connection, cells)
        first, *others = old_ids.values()
        named = old_id if part == WHOLE else first + (f" to {others[-1]}" if others else "")
        correction.say(f"Replaced {what} at {shown_time(at_s)}.")
        correction.say(f"The old life is now {named}, retired and kept for training, with {old}.")
        correction.say(f"The new life has {kept}.")
        if (mixed_s := before.telemetry_s - old.telemetry_s - kept.telemetry_s) >= 1:
            correction.say(f"Neither has {mixed_s / 3600:,.1f} hours of telemetry, whose window may mix the two lives.")
        if is_whole_pack and (vacant := vacant_among(connection, cells)):
            correction.say(f"The new pack has {counted(len(cells) - len(vacant), 'cell')}.")
    return correction.change


def _check_old_id(connection: Connection, old_id: str, cell_id: str) -> None:
    """An undone replacement may have left the id leading to the cell."""
    route = [step.stored_id for step in Routes(connection, "cell", [old_id]).steps(old_id)]
    try:
        if route != [cell_id, None]:
            check_free(connection, old_id)
    except BadInput as error:
        raise BadInput(f"{error}; choose the old life's id with --old-id") from None


def _facts_of_old_life(cell: Cell, at_s: float) -> Facts:
    """What is later said of its pack is said of the cells that are in it then, so its own facts are fixed."""
    facts = cell.model_dump(include={"cohort", "nominal_capacity_ah", "nominal_energy_kwh"}, exclude_none=True)
    # The record may have been sent again for the new cell already.
    started_at_s = cell.started_at_s if (cell.started_at_s or 0) < at_s else None
    return facts | {"started_at_s": started_at_s, "retired_at_s": at_s}


def _facts_of_new_life(facts: Facts, at_s: float, retired_at_s: float | None, **for_undoing: object) -> Facts:
    kept = {name: value for name, value in facts.items() if name not in DISPLACED}
    event = {"at_s": at_s, "retired_until_s": max(at_s, retired_at_s or 0)}
    return kept | {REPLACED: event | for_undoing | {"before": {name: facts[name] for name in facts.keys() - kept}}}


def _split_pack(
    connection: Connection, pack: Subject, old_id: str, at_s: float, old_cell_ids: list[str], log_ids: set[str]
) -> None:
    redirect_pack(connection, pack, old_id, round(at_s * 1000))
    lives.split_pack(connection, pack.id, old_id, round(at_s * 1000))
    for cell_id in old_cell_ids:
        lives.move_to_pack(connection, cell_id, old_id)
    facts = read_facts(connection, "pack", [pack.id]).get(pack.id, {})
    put_facts(
        connection,
        "pack",
        pack.id,
        _facts_of_new_life(facts, at_s, None, list_lengths=read_lengths(connection, log_ids)),
    )
