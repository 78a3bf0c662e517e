"""Undoing a replacement: the old life and the new are one again, with all the data that has come since."""

import time

from kneecast.clocks import shown_time
from kneecast.errors import BadInput
from kneecast_services.corrections.changes import Change, Correction, correcting
from kneecast_services.corrections.places import WHOLE, Part, logs_of
from kneecast_services.corrections.replacing import DISPLACED
from kneecast_services.corrections.subjects import Subject, find, old_lives
from kneecast_services.store import Store
from kneecast_services.store.alerts import alert_states
from kneecast_services.store.corrections import lives, routes
from kneecast_services.store.corrections.routes import Kind
from kneecast_services.store.engines.database import Connection
from kneecast_services.store.fleet.cell_records import read_cells
from kneecast_services.store.fleet.reported import rescale_readings
from kneecast_services.store.fleet.set_facts import REPLACED, SWAPPED, Facts, event_s, put_facts, read_facts
from kneecast_services.store.forecasting.packs import mark_due
from kneecast_services.store.telemetry.holdings import holdings
from kneecast_services.store.telemetry.list_lengths import restore_lengths
from kneecast_services.store.telemetry.windows import read_revisions


def undo_replacement(store: Store, name: str, kind: Kind | None = None, part: Part = WHOLE) -> Change:
    """Take back the latest replacement of a cell, a pack or a part of one."""
    with correcting(store, "undo replace", name) as correction:
        connection = correction.connection
        subject = find(connection, name, kind)
        cells = correction.writer.get_cells(set(subject.cell_ids) - old_lives(connection, subject.cell_ids))
        if not cells:
            raise BadInput(f"{subject} is empty or is an old life; give the id of the cell or pack that replaced it")
        cells, what = part.among(connection, subject, cells), part.of(subject)
        facts = read_facts(connection, "cell", cells)
        at_s = max(event_s(facts.get(cell_id), REPLACED) for cell_id in cells)
        pack_ids = {cell.pack_id or cell.cell_id for cell in cells.values()}
        of_packs = read_facts(connection, "pack", pack_ids)
        with_pack = [pack_id for pack_id, own in of_packs.items() if event_s(own, REPLACED) == at_s]
        _check(subject, part, at_s, facts, with_pack)

        at_ms = round(at_s * 1000)
        replaced = sorted(cell_id for cell_id, own in facts.items() if event_s(own, REPLACED) == at_s)
        old_ids = {
            cell_id: _old_life(connection, "cell", cell_id, at_ms)
            for cell_id in replaced
            if not facts[cell_id][REPLACED].get("is_first")
        }
        log_ids = logs_of(connection, [*cells, *old_ids.values()])
        old_facts = read_facts(connection, "cell", old_ids.values())
        for cell_id in replaced:
            put_facts(connection, "cell", cell_id, _restored(facts[cell_id], old_facts.get(old_ids.get(cell_id, ""))))
        _join_cells(connection, old_ids, at_ms)
        moved = _join_pack(connection, name, of_packs[name], at_ms) if with_pack else []
        correction.writer.follow_routes(log_ids)
        correction.touch([*sorted(cells), *moved], judge_anew=True)
        _restore_starts(correction, {each: old_facts[old_ids[each]] for each in old_ids if _is_bare(facts[each])})
        rescale_readings(connection, cells)

        correction.say(f"Undid the replacement of {what} at {shown_time(at_s)}.")
        correction.say(f"It is one life again, with {holdings(connection, replaced)}.")
    return correction.change


def _check(subject: Subject, part: Part, at_s: float, facts: dict[str, Facts], with_pack: list[str]) -> None:
    what, when = part.of(subject), shown_time(max(at_s, 0))
    if at_s < 0:
        raise BadInput(f"{what} has not been replaced, so there is nothing to undo")
    if any(event_s(own, SWAPPED) > at_s for own in facts.values()):
        raise BadInput(f"{what} has been swapped since the replacement at {when}; undo that first")
    is_whole_pack = subject.kind == "pack" and part == WHOLE
    if with_pack and not (part == WHOLE and with_pack == [subject.id]):
        raise BadInput(f"{what} was replaced at {when} with the whole of pack {with_pack[0]}; undo that instead")
    if is_whole_pack and not with_pack and not subject.is_unit:
        first = min(cell_id for cell_id, own in facts.items() if event_s(own, REPLACED) == at_s)
        raise BadInput(
            f"the latest replacement in {what}, at {when}, was of only some cells, such as {first}; "
            "to undo that, give the cell's id, --module or --cells"
        )


def _old_life(connection: Connection, kind: Kind, stored_id: str, at_ms: int) -> str:
    if old_id := routes.predecessor(connection, kind, stored_id, at_ms):
        return old_id
    raise BadInput(f"the old life of {kind} {stored_id} has been deleted, so its replacement cannot be undone")


def _is_bare(facts: Facts) -> bool:
    """Whether the replacement kept no note of the facts that it displaced, as those of 496792b did not."""
    return "before" not in facts[REPLACED]


def _restored(facts: Facts, of_old_life: Facts | None) -> Facts:
    """The facts from before the replacement, under those that have been set since."""
    before = facts[REPLACED].get("before")
    if before is None:
        before = {name: value for name, value in (of_old_life or {}).items() if name == REPLACED}
    return {**before, **{name: value for name, value in facts.items() if name != REPLACED}}


def _restore_starts(correction: Correction, of_old_lives: dict[str, Facts]) -> None:
    """An old life has the start that was in force. Unless the records give the same, it had been set."""
    connection = correction.connection
    facts = read_facts(connection, "cell", of_old_lives)
    for cell_id, cell in read_cells(connection, of_old_lives).items():
        if (started_at_s := of_old_lives[cell_id].get("started_at_s")) not in (None, cell.started_at_s):
            put_facts(connection, "cell", cell_id, {"started_at_s": started_at_s} | facts.get(cell_id, {}))
    correction.writer.refresh_records(of_old_lives)


def _join_cells(connection: Connection, old_ids: dict[str, str], at_ms: int) -> None:
    successors = {old_id: cell_id for cell_id, old_id in old_ids.items()}
    routes.reassign(connection, "cell", successors)
    lives.hand_over(connection, "cell", successors, at_ms)
    pack_ids = {old.pack_id or old.cell_id for old in read_cells(connection, successors).values()}
    mark_due(connection, pack_ids, time.time())
    # 496792b moved an old life's windows under its id. That id then goes on leading to the cell.
    with_logs = read_revisions(connection, successors)
    for old_id in successors:
        alert_states.close_id(connection, old_id)
        lives.delete_rows(connection, "cell", old_id)
        if old_id not in with_logs:
            routes.drop_route(connection, "cell", old_id)


def _join_pack(connection: Connection, pack_id: str, facts: Facts, at_ms: int) -> list[str]:
    """Returns the cells that come back with it: the old lives of cells that were replaced earlier."""
    old_id = _old_life(connection, "pack", pack_id, at_ms)
    for cell_id in (moved := lives.members(connection, old_id)):
        lives.move_to_pack(connection, cell_id, pack_id)
    # A message may give a pack's id as if it were a cell's.
    kinds: list[Kind] = ["pack"] if read_cells(connection, [pack_id]) else ["pack", "cell"]
    for kind in kinds:
        routes.reassign(connection, kind, {old_id: pack_id})
        routes.drop_route(connection, kind, old_id)
    lives.hand_over(connection, "pack", {old_id: pack_id}, at_ms)

    # The old pack's facts are a copy of those from before.
    copy = read_facts(connection, "pack", [old_id]).get(old_id, {})
    event = {"before": {name: copy[name] for name in DISPLACED if name in copy}} | facts[REPLACED]
    put_facts(connection, "pack", pack_id, _restored(facts | {REPLACED: event}, None))
    restore_lengths(connection, event.get("list_lengths", {}), at_ms)
    lives.delete_rows(connection, "pack", old_id)
    mark_due(connection, {old_id}, time.time())
    return moved
