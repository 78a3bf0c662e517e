"""Setting facts of cells and packs, which then outrank whatever their records say."""

import time
from collections import Counter
from collections.abc import Collection, Mapping

from pydantic import ValidationError

from kneecast.clocks import shown_time
from kneecast.errors import BadInput, explain
from kneecast.messages import Cell
from kneecast.readers.notes import counted
from kneecast.telemetry.screening.clocks import is_dated
from kneecast_services.corrections.changes import Change, Correction, correcting
from kneecast_services.corrections.subjects import Subject, find, old_lives
from kneecast_services.corrections.times import read_time
from kneecast_services.store import Store
from kneecast_services.store.corrections.routes import Kind
from kneecast_services.store.fleet.set_facts import Facts, put_facts, read_facts
from kneecast_services.store.telemetry.holdings import holdings

SETTABLE = ("cohort", "nominal_capacity_ah", "nominal_energy_kwh", "started_at_s", "retired_at_s", "labels")
_BEAR_ON_ALERTS = ("cohort", "nominal_capacity_ah", "nominal_energy_kwh", "started_at_s")


def set_facts(store: Store, name: str, facts: Facts, unset: Collection[str] = (), kind: Kind | None = None) -> Change:
    """Set fields of `Cell`, with `started_at_s` as text. The fields in `unset` follow the records again."""
    if unknown := sorted(set(unset) - set(SETTABLE)):
        raise BadInput(f"--unset takes one of {', '.join(SETTABLE)}, not {unknown[0]}")
    if not facts and not unset:
        raise BadInput("say what to set, such as --cohort, --nominal-capacity or --label")
    with correcting(store, "set", name) as correction:
        subject = find(correction.connection, name, kind)
        if "started_at_s" in facts:
            held = holdings(correction.connection, subject.cell_ids)
            facts = facts | {"started_at_s": read_time(facts["started_at_s"], "--started-at", held)}
        labels = {label: text or "" for label, text in facts.get("labels", {}).items()}
        _check(facts | {"cell_id": name, "labels": labels})
        _apply(correction, subject, facts, unset)
    return correction.change


def retire(store: Store, name: str, at: str | None = None, kind: Kind | None = None, *, undo: bool = False) -> Change:
    """Take a cell or a pack out of service, by default now, or with `undo` put it back."""
    if undo and at:
        raise BadInput("--undo takes no --at")
    with correcting(store, "retire", name) as correction:
        subject = find(correction.connection, name, kind)
        held = holdings(correction.connection, subject.cell_ids)
        if (
            undo
            and subject.cell_ids
            and len(old_lives(correction.connection, subject.cell_ids)) == len(subject.cell_ids)
        ):
            raise BadInput(f"{subject} is an old life, whose successor has its id, so it stays retired")
        now_s = time.time() if held.last_s is None or is_dated(held.last_s) else held.last_s
        at_s = read_time(at, "--at", held) if at else now_s
        _apply(correction, subject, {"retired_at_s": None if undo else at_s}, ())
    return correction.change


def _apply(correction: Correction, subject: Subject, facts: Facts, unset: Collection[str]) -> None:
    connection, writer = correction.connection, correction.writer
    before = writer.get_cells(subject.cell_ids)
    # A pack's old lives keep their facts but for its labels, unless the whole pack is one.
    ended = old_lives(connection, subject.cell_ids)
    cell_ids = [cell_id for cell_id in subject.cell_ids if cell_id not in ended] or subject.cell_ids

    of_cells = read_facts(connection, "cell", cell_ids)
    if subject.kind == "pack":
        of_pack = read_facts(connection, "pack", [subject.id]).get(subject.id, {})
        put_facts(connection, "pack", subject.id, _updated(of_pack, facts, unset))
    for cell_id in cell_ids:
        own = of_cells.get(cell_id, {})
        if subject.kind == "cell" or cell_id in ended or "started_at_s" in facts or "retired_at_s" in facts:
            own = _updated(own, _for_member(subject, facts, before[cell_id]), unset)
        else:
            own = _without(own, facts, unset)
        if cell_id in ended:
            own.setdefault("retired_at_s", before[cell_id].retired_at_s)
        put_facts(connection, "cell", cell_id, own)
    writer.register(cell_ids)
    writer.refresh_records(subject.cell_ids)

    after = writer.get_cells(cell_ids)
    for cell in after.values():
        _check(cell.model_dump())
    bear = [
        any(getattr(before[each], name) != getattr(after[each], name) for name in _BEAR_ON_ALERTS) for each in after
    ]
    correction.touch(cell_ids, judge_anew=any(bear))
    _say_differences(correction, subject, before, after)


def _for_member(subject: Subject, facts: Facts, cell: Cell) -> Facts:
    """A cell that left service before its pack did keeps its own date."""
    retired_at_s = facts.get("retired_at_s")
    is_one_of_many = subject.kind == "pack" and len(subject.cell_ids) > 1
    if is_one_of_many and retired_at_s is not None and cell.retired_at_s is not None:
        return facts | {"retired_at_s": min(retired_at_s, cell.retired_at_s)}
    return facts


def _updated(old: Facts, new: Facts, unset: Collection[str]) -> Facts:
    kept = {name: value for name, value in old.items() if name not in unset}
    labels = kept.get("labels", {}) | new.get("labels", {})
    return kept | new | ({"labels": labels} if labels else {})


def _without(own: Facts, of_pack: Facts, unset: Collection[str]) -> Facts:
    """What was set for a cell, less what has now been set for its whole pack."""
    kept = {name: value for name, value in own.items() if name not in {*of_pack, *unset, "labels"}}
    labels = {label: text for label, text in own.get("labels", {}).items() if label not in of_pack.get("labels", {})}
    return kept | ({"labels": labels} if labels and "labels" not in unset else {})


def _check(fields: Facts) -> None:
    try:
        Cell.model_validate(fields)
    except ValidationError as error:
        raise BadInput(explain(error)) from None


def _say_differences(
    correction: Correction, subject: Subject, before: Mapping[str, Cell], after: Mapping[str, Cell]
) -> None:
    differences: Counter[str] = Counter()
    for cell_id, cell in after.items():
        old, new = _in_words(before[cell_id]), _in_words(cell)
        changed = [name for name in old | new if old.get(name) != new.get(name)]
        differences.update(f"{name} from {old.get(name, 'none')} to {new.get(name, 'none')}" for name in changed)
    for difference, count in differences.items():
        whose = subject if count == len(subject.cell_ids) else f"{counted(count, 'cell')} of pack {subject.id}"
        correction.say(f"Changed {whose}: {difference}.")
    if not differences:
        correction.say(f"Noted. The record of {subject} is as it was.")


def _in_words(cell: Cell) -> dict[str, str]:
    words = {"cohort": cell.cohort} | {f"label {name}": text for name, text in cell.labels.items()}
    if cell.nominal_capacity_ah is not None:
        words["nominal capacity"] = f"{cell.nominal_capacity_ah:g} Ah"
    times_s = {"start": cell.started_at_s, "retirement": cell.retired_at_s}
    return words | {name: shown_time(time_s) for name, time_s in times_s.items() if time_s is not None}
