"""A new cell or pack has taken over an id. What came before becomes an old life: a retired cell with its own id."""

import time

from kneecast.clocks import is_dated, shown_time
from kneecast.errors import BadInput
from kneecast.messages import Cell
from kneecast.readers.notes import counted
from kneecast_services.corrections.changes import Change, correcting
from kneecast_services.corrections.identities import check_free, id_within, redirect_pack
from kneecast_services.corrections.subjects import Subject, find, old_lives
from kneecast_services.corrections.times import read_time
from kneecast_services.store import Store, lives, routes
from kneecast_services.store.database import Connection
from kneecast_services.store.holdings import Holdings, holdings
from kneecast_services.store.routes import Kind
from kneecast_services.store.set_facts import REPLACED, Facts, put_facts, read_facts
from kneecast_services.store.sources import sources_of


def replace(store: Store, name: str, at: str, old_id: str | None = None, kind: Kind | None = None) -> Change:
    """Start a new life under this id at the time `at`, and keep the old one under `old_id` for training."""
    with correcting(store, "replace", name) as correction:
        connection = correction.connection
        subject = find(connection, name, kind)
        ended = old_lives(connection, subject.cell_ids)
        cells = correction.writer.get_cells(set(subject.cell_ids) - ended)
        if not cells:
            raise BadInput(f"{subject} has no cell that could be replaced: it is empty, or is itself an old life")
        before = holdings(connection, cells)
        at_s = read_time(at, "--at", before)
        at_ms = round(at_s * 1000)
        facts = read_facts(connection, "cell", cells)
        cells = {cell_id: cell for cell_id, cell in cells.items() if _began_s(facts.get(cell_id, {})) < at_s}
        _check_time(subject, at_s, before, bool(cells))

        suffix = f"@{shown_time(at_s)[:10] if is_dated(at_s) else shown_time(at_s)}"
        old_id = old_id or name + suffix
        old_ids = {cell_id: id_within(cell_id, name, old_id) or cell_id + suffix for cell_id in sorted(cells)}
        for each in {old_id, *old_ids.values()}:
            _check_old_id(connection, each)
        before = holdings(connection, cells)
        log_ids = {source.log_id for own in sources_of(connection, cells).values() for source in own}
        for cell_id, cell in cells.items():
            routes.redirect(connection, "cell", cell_id, old_ids[cell_id], at_ms)
            lives.split_cell(connection, cell_id, old_ids[cell_id], at_ms)
            own_facts = facts.get(cell_id, {})
            put_facts(connection, "cell", old_ids[cell_id], own_facts | _facts_of_old_life(cell, at_s))
            put_facts(connection, "cell", cell_id, _facts_of_new_life(own_facts, at_s, cell.retired_at_s))

        earlier = correction.writer.get_cells(ended)
        moved = [cell_id for cell_id, cell in earlier.items() if (cell.retired_at_s or 0) <= at_s]
        if subject.kind == "pack":
            _split_pack(connection, subject, old_id, at_s, [*old_ids.values(), *moved])
        correction.writer.follow_routes(log_ids)
        correction.touch([*sorted(cells), *old_ids.values(), *moved], judge_anew=True)

        old, new = holdings(connection, old_ids.values()), holdings(connection, cells)
        correction.say(f"Replaced {subject} at {shown_time(at_s)}.")
        correction.say(f"The old life is now {old_id}, retired and kept for training, with {_amounts(old)}.")
        correction.say(f"The new life has {_amounts(new)}.")
        if (mixed_s := before.telemetry_s - old.telemetry_s - new.telemetry_s) >= 1:
            correction.say(f"Neither has {mixed_s / 3600:,.1f} hours of telemetry, whose window may mix the two lives.")
    return correction.change


def _amounts(held: Holdings) -> str:
    return f"{held.telemetry_s / 3600:,.1f} hours of telemetry and {counted(held.readings, 'reading')}"


def _began_s(facts: Facts) -> float:
    """When the latest replacement was."""
    return float(facts[REPLACED]["at_s"]) if REPLACED in facts else -1.0


def _check_time(subject: Subject, at_s: float, held: Holdings, began_earlier: bool) -> None:
    if not began_earlier:
        raise BadInput(f"--at: {subject} was already replaced at or after {shown_time(at_s)}")
    if held.first_s is None or held.first_s >= at_s:
        raise BadInput(f"--at: {subject} has no data from before {shown_time(at_s)}, so there is no old life to keep")
    if at_s > max(time.time(), held.last_s or 0):
        raise BadInput(f"--at: {shown_time(at_s)} is in the future; run this once the replacement has been made")


def _check_old_id(connection: Connection, old_id: str) -> None:
    try:
        check_free(connection, old_id)
    except BadInput as error:
        raise BadInput(f"{error}; choose the old life's id with --old-id") from None


def _facts_of_old_life(cell: Cell, at_s: float) -> Facts:
    """What is later said of its pack is said of the cells that are in it then, so its own facts are fixed."""
    facts = cell.model_dump(include={"cohort", "nominal_capacity_ah", "nominal_energy_kwh"}, exclude_none=True)
    # The record may have been sent again for the new cell already.
    started_at_s = cell.started_at_s if (cell.started_at_s or 0) < at_s else None
    return facts | {"started_at_s": started_at_s, "retired_at_s": at_s}


def _facts_of_new_life(facts: Facts, at_s: float, retired_at_s: float | None) -> Facts:
    kept = {name: value for name, value in facts.items() if name not in ("started_at_s", "retired_at_s")}
    return kept | {REPLACED: {"at_s": at_s, "retired_until_s": max(at_s, retired_at_s or 0)}}


def _split_pack(connection: Connection, pack: Subject, old_id: str, at_s: float, old_cell_ids: list[str]) -> None:
    redirect_pack(connection, pack, old_id, round(at_s * 1000))
    lives.split_pack(connection, pack.id, old_id, round(at_s * 1000))
    for cell_id in old_cell_ids:
        lives.move_to_pack(connection, cell_id, old_id)
    facts = read_facts(connection, "pack", [pack.id]).get(pack.id, {})
    put_facts(connection, "pack", pack.id, _facts_of_new_life(facts, at_s, None))
