"""Two packs have changed vehicles. An id names the vehicle, so all that came before the swap changes ids."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from kneecast.clocks import shown_time
from kneecast.errors import BadInput
from kneecast.messages import Cell
from kneecast.readers.notes import counted
from kneecast.telemetry.positions import OWN
from kneecast_services.corrections.changes import Change, Correction, correcting
from kneecast_services.corrections.places import fitted_before, logs_of, positions_in
from kneecast_services.corrections.subjects import Subject, find, old_lives
from kneecast_services.corrections.times import check_past, read_time
from kneecast_services.store import Store
from kneecast_services.store.alerts import alert_states, pack_alerts
from kneecast_services.store.corrections import lives, routes
from kneecast_services.store.corrections.corrected_readings import read_reported
from kneecast_services.store.corrections.routes import END_MS, Kind, Stay, stays_of
from kneecast_services.store.engines.database import Connection
from kneecast_services.store.fleet.cell_records import read_cells, read_packs
from kneecast_services.store.fleet.reported import rescale_readings
from kneecast_services.store.fleet.set_facts import EVENTS, SWAPPED, Facts, event_s, put_facts, read_facts, with_facts
from kneecast_services.store.forecasting import results
from kneecast_services.store.telemetry.holdings import holdings
from kneecast_services.store.telemetry.list_lengths import read_lengths, remove_if_unheard, restore_lengths
from kneecast_services.store.telemetry.sources import pack_log_id
from kneecast_services.store.telemetry.windows import read_revisions

_OF_THE_PACK = ("cohort", "nominal_capacity_ah", "started_at_s", "cycle_s")
"""The facts that go with a pack. Its labels stay with the vehicle."""


@dataclass
class _Vehicle:
    subject: Subject
    at: dict[str, str]
    """The id of the cell at each position. A pack of one has its cell at OWN."""
    old_lives: set[str]
    """Of the cells that were replaced within its pack."""

    @property
    def cell_ids(self) -> list[str]:
        return list(self.at.values())


def swap(store: Store, one: str, other: str, at: str) -> Change:
    """From the time `at`, each of the two ids sends the data of the pack that the other one had."""
    with correcting(store, "swap", one) as correction:
        connection, writer = correction.connection, correction.writer
        pair = _find_pair(connection, one, other)
        at_s = _read_time(connection, pair, at)
        at_ms, log_ids = round(at_s * 1000), logs_of(connection, [*pair[0].cell_ids, *pair[1].cell_ids])
        records = writer.get_cells([*pair[0].cell_ids, *pair[1].cell_ids])
        fitted = {
            cell_id
            for vehicle in pair
            for cell_id in fitted_before(connection, {each: records[each] for each in vehicle.cell_ids}, at_ms)
        }

        # Each cell goes to the same position in the other vehicle, which may not have had that position yet.
        new_ids = _counterparts(correction, pair, fitted)
        event = {"at_s": at_s, "ids": sorted([one, other])}
        own_stays = stays_of(connection, "cell", set(new_ids.values()) - fitted)
        if of_packs := any(vehicle.subject.kind == "pack" for vehicle in pair):
            _pin_packs(connection, one, other, event | {"list_lengths": read_lengths(connection, log_ids)})
        moved = _exchange(connection, pair, new_ids, at_ms, of_packs=of_packs)

        # The records that are sent describe each vehicle's former pack, so what differs is set.
        writer.refresh_records(cell_ids := [*pair[0].cell_ids, *pair[1].cell_ids])
        facts, now = read_facts(connection, "cell", cell_ids), writer.get_cells(cell_ids)
        came = {new_id: records[cell_id] for cell_id, new_id in new_ids.items()}
        names = [*_OF_THE_PACK, "module", *(["retired_at_s"] if _are_in_service(pair, records) else [])]
        for vehicle in pair:
            mate = next(came[cell_id] for cell_id in vehicle.cell_ids if cell_id in came)
            for cell_id in vehicle.cell_ids:
                own = event | {"is_empty": cell_id not in came, "is_made": cell_id not in records, "of_packs": of_packs}
                own["own_stays"] = [[stay.sent_id, stay.from_ms, stay.until_ms] for stay in own_stays.get(cell_id, ())]
                wanted = came.get(cell_id, mate).model_dump(include=set(names if cell_id in came else _OF_THE_PACK))
                put_facts(connection, "cell", cell_id, _pinned(facts.get(cell_id, {}), now[cell_id], wanted, own))
        _follow(correction, log_ids, [*cell_ids, *moved])

        correction.say(f"Swapped the packs of {one} and {other} at {shown_time(at_s)}.")
        for vehicle, former in (pair, pair[::-1]):
            own_ids = [cell_id for cell_id in vehicle.cell_ids if cell_id in came]
            correction.say(
                f"{vehicle.subject.id} now has the pack that was in {former.subject.id}: "
                f"{_described(came[own_ids[0]], len(own_ids))}, with {holdings(connection, own_ids)}."
            )
        correction.change.also_names = [other]
    return correction.change


def undo_swap(store: Store, one: str, other: str) -> Change:
    """Take back the swap of these two, which must be the latest of both."""
    with correcting(store, "undo swap", one) as correction:
        connection = correction.connection
        pair = _find_pair(connection, one, other)
        facts = read_facts(connection, "cell", cell_ids := [*pair[0].cell_ids, *pair[1].cell_ids])
        event = _latest_swap(pair, facts)
        at_ms, log_ids = round(event["at_s"] * 1000), logs_of(connection, cell_ids)
        swapped = {cell_id: own[SWAPPED] for cell_id, own in facts.items() if SWAPPED in own}

        new_ids = _counterparts(correction, pair, {each for each, own in swapped.items() if not own["is_empty"]})
        moved = _exchange(connection, pair, new_ids, at_ms, of_packs=event["of_packs"])
        for cell_id, own in swapped.items():
            # Those of a position that was empty before the swap never left it.
            for sent_id, from_ms, until_ms in own["own_stays"]:
                stay = Stay(sent_id, new_ids[cell_id], from_ms, min(until_ms, at_ms))
                routes.reassign_stay(connection, "cell", stay, cell_id)
            put_facts(connection, "cell", cell_id, _unpinned(facts[cell_id]))
        for pack_id, own in read_facts(connection, "pack", [one, other] if event["of_packs"] else []).items():
            restore_lengths(connection, own[SWAPPED]["list_lengths"], at_ms)
            put_facts(connection, "pack", pack_id, _unpinned(own))
        made = [cell_id for cell_id, own in swapped.items() if own["is_made"]]
        taken_back = _take_back(connection, made)
        _follow(correction, log_ids, [cell_id for cell_id in (*cell_ids, *moved) if cell_id not in taken_back])

        correction.say(f"Undid the swap of the packs of {one} and {other} at {shown_time(event['at_s'])}.")
        correction.change.also_names = [other]
    return correction.change


def _find_pair(connection: Connection, one: str, other: str) -> tuple[_Vehicle, _Vehicle]:
    if one == other:
        raise BadInput("give the ids of two different packs")
    pair = _find(connection, one), _find(connection, other)
    if (OWN in pair[0].at) != (OWN in pair[1].at):
        lone, full = (one, other) if OWN in pair[0].at else (other, one)
        raise BadInput(f"{full} reports its cells and {lone} does not, so their histories cannot be joined")
    return pair


def _find(connection: Connection, name: str) -> _Vehicle:
    subject = find(connection, name, "pack" if lives.members(connection, name) else None)
    ended = old_lives(connection, subject.cell_ids)
    cells = read_cells(connection, set(subject.cell_ids) - ended)
    if not cells:
        raise BadInput(f"{subject} has no cell that could be swapped: it is empty, or is an old life")
    if subject.kind == "cell" and (pack_id := cells[name].pack_id):
        raise BadInput(f"{name} is a cell of pack {pack_id}, and only whole packs can be swapped")
    at: dict[str, str] = {}
    for cell_id, position in positions_in(connection, name, cells).items():
        if position == OWN and list(cells) != [name]:
            raise BadInput(
                f"the id of {cell_id} names the cell, not its place in pack {name}, so its history follows it as it "
                "is; send or import its record with the new pack_id"
            )
        if at.setdefault(position, cell_id) != cell_id:
            raise BadInput(f"{at[position]} and {cell_id} are at one position of pack {name}; delete one of them first")
    return _Vehicle(subject, at, ended)


def _read_time(connection: Connection, pair: tuple[_Vehicle, _Vehicle], at: str) -> float:
    for vehicle in pair:
        held = holdings(connection, vehicle.cell_ids)
        at_s = read_time(at, "--at", held)
        if any(event_s(own, *EVENTS) >= at_s for own in read_facts(connection, "cell", vehicle.cell_ids).values()):
            raise BadInput(
                f"--at: {vehicle.subject} had a swap or a replacement at or after {shown_time(at_s)}; undo that first"
            )
        check_past(vehicle.subject, at_s, held)
    return at_s


def _latest_swap(pair: tuple[_Vehicle, _Vehicle], facts: Mapping[str, Facts]) -> Facts:
    one, other = (vehicle.subject.id for vehicle in pair)
    latest = [
        max((facts.get(cell_id, {}) for cell_id in vehicle.cell_ids), key=lambda own: event_s(own, SWAPPED))
        for vehicle in pair
    ]
    events: list[Facts] = [own[SWAPPED] for own in latest if SWAPPED in own]
    if len(events) < 2 or any(events[0][name] != events[1][name] for name in ("at_s", "ids")):
        raise BadInput(f"{one} and {other} were not last swapped with each other; `kneecast cells log` lists the swaps")
    if later := sorted(cell_id for cell_id, own in facts.items() if event_s(own, *EVENTS) > events[0]["at_s"]):
        raise BadInput(f"{later[0]} has been replaced since the swap; undo that first")
    return events[0]


def _counterparts(correction: Correction, pair: tuple[_Vehicle, _Vehicle], cell_ids: Collection[str]) -> dict[str, str]:
    """For each of these cells, the one at its position in the other vehicle. Any that is missing is made."""
    connection, found = correction.connection, dict[str, str]()
    for vehicle, target in (pair, pair[::-1]):
        moving = {position: cell_id for position, cell_id in vehicle.at.items() if cell_id in cell_ids}
        if missing := [position for position in moving if position not in target.at]:
            sent_ids = correction.writer.place(_sent_id(connection, target.subject.id), missing)
            known = routes.Routes(connection, "cell", sent_ids.values())
            for position in missing:
                if position not in sent_ids:
                    raise BadInput(f"the id of {target.subject.id} is too long to make one for {moving[position]}")
                if not (cell_id := known.present(sent_ids[position])):
                    raise BadInput(
                        f"{moving[position]} would become {sent_ids[position]}, which was deleted; "
                        f"first run `kneecast cells reuse {sent_ids[position]} --from TIME`"
                    )
                target.at[position] = cell_id
        found |= {cell_id: target.at[position] for position, cell_id in moving.items()}
    return found


def _sent_id(connection: Connection, pack_id: str) -> str:
    """The id under which the pack's log is sent, which is another if it has been renamed."""
    senders = [stay.sent_id for stay in stays_of(connection, "pack", [pack_id])[pack_id] if stay.until_ms == END_MS]
    with_logs = read_revisions(connection, [pack_log_id(sent_id) for sent_id in senders])
    return max(senders, key=lambda sent_id: (pack_log_id(sent_id) in with_logs, sent_id == pack_id))


def _exchange(
    connection: Connection, pair: tuple[_Vehicle, _Vehicle], new_ids: Mapping[str, str], at_ms: int, *, of_packs: bool
) -> list[str]:
    """Exchange all that lies before the time. Returns the old lives, which go with their pack."""
    routes.reassign(connection, "cell", new_ids, at_ms)
    lives.hand_over(connection, "cell", new_ids, at_ms)
    one, other = (vehicle.subject.id for vehicle in pair)
    if of_packs:
        # A message may give a pack's id as if it were a cell's.
        kinds: list[Kind] = ["pack"] if read_cells(connection, [one, other]) else ["pack", "cell"]
        for kind in kinds:
            routes.reassign(connection, kind, {one: other, other: one}, at_ms)
        lives.hand_over(connection, "pack", {one: other, other: one}, at_ms)
    for vehicle, target in (pair, pair[::-1]):
        for cell_id in vehicle.old_lives:
            lives.move_to_pack(connection, cell_id, target.subject.id)
    return sorted(pair[0].old_lives | pair[1].old_lives)


def _are_in_service(pair: tuple[_Vehicle, _Vehicle], records: Mapping[str, Cell]) -> bool:
    """A vehicle's retirement stays with it, while that of a single cell goes with the cell."""
    return all(
        any(cell_id in records and records[cell_id].retired_at_s is None for cell_id in vehicle.cell_ids)
        for vehicle in pair
    )


def _pin_packs(connection: Connection, one: str, other: str, event: Facts) -> None:
    """Exchange what holds for every cell of the packs, those that join later too."""
    records, facts = read_packs(connection, [one, other]), read_facts(connection, "pack", [one, other])
    in_force = {}
    for pack_id in (one, other):
        cell = Cell(cell_id=pack_id)
        in_force[pack_id] = with_facts(
            cell.within(records[pack_id]) if pack_id in records else cell, facts.get(pack_id)
        )
    for pack_id, former_id in ((one, other), (other, one)):
        wanted = in_force[former_id].model_dump(include=set(_OF_THE_PACK))
        put_facts(connection, "pack", pack_id, _pinned(facts.get(pack_id, {}), in_force[pack_id], wanted, event))


def _pinned(facts: Facts, in_force: Cell, wanted: Facts, event: Facts) -> Facts:
    pinned = {name: value for name, value in wanted.items() if getattr(in_force, name) != value}
    before = {name: facts[name] for name in (*pinned, SWAPPED) if name in facts}
    return facts | pinned | {SWAPPED: event | {"pinned": pinned, "before": before}}


def _unpinned(facts: Facts) -> Facts:
    """The facts from before the swap, under those that have been set since."""
    event = facts[SWAPPED]
    kept = {
        name: value for name, value in facts.items() if name != SWAPPED and (name, value) not in event["pinned"].items()
    }
    return {**event["before"], **kept}


def _take_back(connection: Connection, made: Collection[str]) -> set[str]:
    """Delete those cells that only the swap has made, and of which nothing has come since."""
    empty = {each for each in made if not logs_of(connection, [each]) and not read_reported(connection, "cell", each)}
    for cell_id in empty:
        for sent_id in routes.senders(connection, "cell", cell_id):
            remove_if_unheard(connection, sent_id)
        alert_states.close_id(connection, cell_id)
        lives.delete_rows(connection, "cell", cell_id)
    return empty


def _follow(correction: Correction, log_ids: set[str], cell_ids: list[str]) -> None:
    correction.writer.follow_routes(log_ids)
    correction.touch(cell_ids, judge_anew=True)
    rescale_readings(correction.connection, cell_ids)
    # What was acknowledged was another pack's alert.
    results.end_acknowledgements(correction.connection, cell_ids)
    cells = read_cells(correction.connection, cell_ids).values()
    pack_alerts.end_acknowledgements(correction.connection, {cell.pack_id or cell.cell_id for cell in cells})


def _described(cell: Cell, count: int) -> str:
    words = [counted(count, "cell"), f"cohort {cell.cohort}"]
    words += [f"{cell.nominal_capacity_ah:g} Ah"] if cell.nominal_capacity_ah else []
    return ", ".join(words + ([] if cell.started_at_s is None else [f"started {shown_time(cell.started_at_s)}"]))
