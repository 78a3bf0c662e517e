"""Telling the store of logs that are new or back, or whose cells have changed, before their samples are queued."""

import logging
from collections.abc import Collection
from itertools import compress

import numpy as np

from kneecast.telemetry.positions import Positions, number_of, within_list
from kneecast.telemetry.samples import NO_DEVIATION
from kneecast_services.ingestor.dead_letters import Unusable
from kneecast_services.ingestor.partitions.admission import admit, bad_ids, too_many_cells
from kneecast_services.ingestor.partitions.lease import Lease
from kneecast_services.ingestor.reading.batches import Batch, Decoded
from kneecast_services.runtime import metrics
from kneecast_services.settings import Ingest
from kneecast_services.store import Writer
from kneecast_services.store.corrections.routes import Routes
from kneecast_services.store.fleet.pack_writer import PackWriter
from kneecast_services.store.telemetry.lists import Lists, Stray
from kneecast_services.store.telemetry.positions import make_logs, packs_with_cells
from kneecast_services.store.telemetry.sources import pack_of_log, sent_ids_of

log = logging.getLogger(__name__)

_MOST_FORMS = 16
"""So many sets of cells are remembered of one pack."""


class Greeter:
    """For one partition."""

    def __init__(self, lease: Lease, settings: Ingest) -> None:
        self._lease, self._settings = lease, settings
        self.known: set[str] = set()
        """The logs that the store knows, and knows to be sending."""
        self.deleted: set[str] = set()
        """The logs whose samples are left out."""
        self.newly_placed: list[tuple[str, dict[str, str]]] = []
        """Packs' logs that were greeted, each with the id of the cell in each of its columns. The caller empties it."""
        self._forms: dict[str, list[Positions]] = {}
        self._strays: dict[str, list[Positions]] = {}

    def forget(self, log_ids: Collection[str]) -> None:
        for log_id in log_ids:
            self.known.discard(log_id)
            self._forms.pop(log_id, None)
            self._strays.pop(log_id, None)

    def greet(self, batch: Batch, decoded: Decoded) -> list[str]:
        """Take out of the batch the samples that the store must not have. Returns the logs that were greeted."""
        if batch.cells:
            forms = self._forms
            new = [
                number
                for number, log_id in enumerate(batch.log_ids)
                if batch.cells[number] not in forms.get(log_id, ())
            ]
            newcomers = [batch.log_ids[number] for number in new]
        elif self.known.issuperset(batch.log_ids):
            newcomers = []
        else:
            newcomers = [log_id for log_id in dict.fromkeys(batch.log_ids) if log_id not in self.known]
        if newcomers:
            owners = {log_id: pack_of_log(log_id) if batch.cells else log_id for log_id in newcomers}
            of_owners = bad_ids([owner or "" for owner in owners.values()])
            refused = {log_id: of_owners[owner or ""] for log_id, owner in owners.items() if (owner or "") in of_owners}
            if valid := [log_id for log_id in newcomers if log_id not in refused]:
                with self._lease.writer() as writer:
                    if batch.cells:
                        refused |= self._admit_packs(
                            writer, batch, [each for each in new if batch.log_ids[each] in valid]
                        )
                    else:
                        refused |= self._admit_lone(writer, valid, decoded.units)
            self.known.update(log_id for log_id in valid if log_id not in refused)
            self._refuse(batch, refused, decoded)
        if self._strays and batch.cells:
            strays = [
                cells in self._strays.get(log_id, ()) for log_id, cells in zip(batch.log_ids, batch.cells, strict=True)
            ]
            metrics.STRAY_LISTS.inc(int(np.array(strays, bool)[batch.log_index].sum()))
        if not self.deleted.isdisjoint(batch.log_ids):
            is_deleted = batch.of_logs(self.deleted)
            metrics.IGNORED_SAMPLES.inc(int(is_deleted.sum()))
            batch.keep(~is_deleted)
        return newcomers

    def _refuse(self, batch: Batch, refused: dict[str, Unusable], decoded: Decoded) -> None:
        if refused:
            is_refused = batch.of_logs(refused)
            origins = np.column_stack([batch.messages[is_refused], batch.log_index[is_refused]])
            for message, index in np.unique(origins, axis=0).tolist():
                decoded.problems[message].append(refused[batch.log_ids[index]])
            batch.keep(~is_refused)

    def _is_deleted(self, log_id: str, sent_id: str, routes: Routes) -> bool:
        if is_deleted := routes.present(sent_id) is None:
            log.warning("%s was deleted, so its samples are left out; `kneecast cells reuse` lets them in", sent_id)
        (self.deleted.add if is_deleted else self.deleted.discard)(log_id)
        return is_deleted

    def _admit_lone(self, writer: Writer, sent_ids: list[str], units: set[str]) -> dict[str, Unusable]:
        """Make the cells of packs of one known under their present ids. Returns the problem of each that is refused."""
        of_cells = Routes(writer.connection, "cell", sent_ids)
        of_packs = Routes(writer.connection, "pack", named_as_packs := units.intersection(sent_ids))
        refused = {
            sent_id: Unusable("bad_id", f"{sent_id} is a cell of the pack {pack_id}, so no other pack can have that id")
            for sent_id, pack_id in packs_with_cells(writer.connection, named_as_packs).items()
        }
        stored_ids, pack_ids = {}, {}
        for sent_id in sent_ids:
            routes = [of_cells, *([of_packs] if sent_id in units else [])]
            if sent_id not in refused and not any(self._is_deleted(sent_id, sent_id, each) for each in routes):
                stored_ids[sent_id] = cell_id = of_cells.present(sent_id) or sent_id
                if sent_id in units:
                    pack_ids[cell_id] = of_packs.present(sent_id) or sent_id
        cell_ids = dict.fromkeys(stored_ids.values())
        without_room = admit(writer, cell_ids, self._settings, pack_ids)
        writer.mark_heard(cell_ids)
        return refused | {
            sent_id: without_room[cell_id] for sent_id, cell_id in stored_ids.items() if cell_id in without_room
        }

    def _admit_packs(self, writer: Writer, batch: Batch, numbers: list[int]) -> dict[str, Unusable]:
        """Give the positions of these of the batch's packs their cells. Returns the problem of each that is refused."""
        assert batch.cells is not None
        pack_ids = {number: pack_of_log(batch.log_ids[number]) or "" for number in numbers}
        routes, refused = Routes(writer.connection, "pack", pack_ids.values()), {}
        PackWriter(writer).lock({*pack_ids.values(), *filter(None, map(routes.present, pack_ids.values()))})
        for number, pack_id in pack_ids.items():
            log_id, cells = batch.log_ids[number], batch.cells[number]
            if not self._is_deleted(log_id, pack_id, routes):
                is_heard = (batch.samples.deviations[batch.log_index == number] != NO_DEVIATION).any(axis=0)
                if problem := self._place(writer, log_id, pack_id, cells, list(compress(cells, is_heard))):
                    refused[log_id] = problem
                    continue
            self._forms[log_id] = [cells, *self._forms.get(log_id, [])[: _MOST_FORMS - 1]]
        return refused

    def _place(self, writer: Writer, log_id: str, pack_id: str, cells: Positions, heard: list[str]) -> Unusable | None:
        connection, length = writer.connection, within_list(cells[0])[1]
        placed = sent_ids_of(connection, [log_id])[log_id]
        names = {column: within_list(column)[0] for column in heard}
        if problem := next(iter(bad_ids([name for name in names.values() if name not in placed]).values()), None):
            return problem
        if (
            length
            and placed
            and not Lists(connection, log_id, placed).fits(length, number_of(names[heard[-1]]) or len(heard))
        ):
            log.warning("%s", Stray(pack_id, length, 0))
            self._strays[log_id] = [cells, *self._strays.get(log_id, [])[: _MOST_FORMS - 1]]
        else:
            sent_ids = writer.place(pack_id, list(names.values()), [within_list(column)[0] for column in cells])
            if len(sent_ids) < len(names):
                too_long = bad_ids([f"{pack_id}-{name:0>2}" for name in names.values() if name not in sent_ids])
                return next(iter(too_long.values()), too_many_cells(self._settings))
            if length and not placed:
                make_logs(connection, [log_id])
                Lists(connection, log_id, placed).fits(length, 0)
            placed |= sent_ids
            self.newly_placed.append((log_id, {column: sent_ids[name] for column, name in names.items()}))
        routes = Routes(connection, "cell", placed.values())
        writer.mark_heard(list(filter(None, map(routes.present, placed.values()))))
        return None
