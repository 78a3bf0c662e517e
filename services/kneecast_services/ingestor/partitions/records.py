"""The work on one partition of the capacity or cells topic. Neither keeps state in memory past a commit."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from typing import Any, Generic, TypeVar

import numpy as np
from pydantic import BaseModel, ValidationError

from kneecast.clocks import shown_time
from kneecast.errors import explain
from kneecast.messages import CapacityReading, Cell, EnergyReading, Pack, PackReading, SohReading
from kneecast.telemetry.screening.capacity import is_capacity_code
from kneecast_services.bus import Message
from kneecast_services.ingestor.dead_letters import DeadLetters, Unusable
from kneecast_services.ingestor.partitions.admission import admit, too_many_cells
from kneecast_services.ingestor.partitions.lease import Lease
from kneecast_services.ingestor.reading.decoding import check_size
from kneecast_services.ingestor.reading.record_mapping import RecordMapping
from kneecast_services.ingestor.watch import Watch, cause_of
from kneecast_services.runtime import metrics
from kneecast_services.settings import Ingest
from kneecast_services.store import Writer
from kneecast_services.store.corrections.routes import Routes, route_records
from kneecast_services.store.fleet.conflicts import find_conflicts
from kneecast_services.store.fleet.pack_writer import PackWriter, as_pack
from kneecast_services.store.fleet.reported import Reported

Parsed = TypeVar("Parsed", bound=BaseModel)
Reading = CapacityReading | EnergyReading | SohReading | PackReading
_Queued = tuple[Message, Reported, bool]
"""A message, its reading, and whether that is of a pack."""
_RECORD_BYTES = 7000
"""A parsed record takes about this much memory."""


class _RecordWork(ABC, Generic[Parsed]):
    """Records and their offset are stored in one transaction, so each is applied once and in order."""

    open_cells = 0

    def __init__(self, lease: Lease, mapping: RecordMapping, dead: DeadLetters, settings: Ingest, watch: Watch) -> None:
        self.lease, self._mapping, self._dead, self._settings, self.watch = lease, mapping, dead, settings, watch
        self.offset = lease.saved_offset
        self._queue: list[tuple[Message, Parsed]] = []

    @property
    def queued_bytes(self) -> int:
        return len(self._queue) * _RECORD_BYTES

    def consume(self, messages: Sequence[Message], now: float) -> None:
        """Raises SchemaAway, and takes none of the messages, while a schema cannot be fetched."""
        # A tombstone tidies a compacted topic; a cell leaves service by its `retired_at_s`.
        read = [
            (each, *self.read(each, self._mapping, self._settings, now)) for each in messages if each.value is not None
        ]
        for message, records, problems in read:
            self._queue += [(message, record) for record in records]
            if problems:
                self._dead.send(self.lease.partition, message, *problems)
        if read:
            cause = cause_of(read[-1][2], self._mapping.passed_over)
            self.watch.note_messages(len(read), now, gave=any(records for _, records, _ in read), cause=cause)
        self.offset = messages[-1].offset + 1

    @classmethod
    def read(
        cls, message: Message, mapping: RecordMapping, settings: Ingest, now: float
    ) -> tuple[list[Parsed], list[Unusable]]:
        """What a message holds, and what is wrong with the rest of it."""
        records, problems = [], []
        try:
            check_size(message, settings.largest_message_bytes)
            objects = mapping.read(message)
        except Unusable as problem:
            return [], [problem]
        for fields in objects:
            try:
                records.append(cls._parse(fields, now + settings.future_allowance_s))
            except Unusable as problem:
                problems.append(problem)
        return records, problems

    def commit(self, now: float) -> None:
        if self.offset != self.lease.saved_offset:
            with self.lease.writer(self.offset) as writer:
                self._write(writer)
                self._dead.confirm(writer.connection)
            self._queue = []

    def checkpoint(self, *, back_up: bool) -> None:
        """There is nothing more to save, since every commit also stores the offset."""

    @classmethod
    def _parse(cls, fields: Any, latest_s: float) -> Parsed:
        try:
            return cls._model(fields if isinstance(fields, dict) else {}).model_validate(fields)
        except ValidationError as error:
            where = error.errors()[0]["loc"]
            is_id = "cell_id" in where or ("pack_id" in where and _is_of_pack(fields))
            raise Unusable("bad_id" if is_id else "bad_field", explain(error)) from None

    @classmethod
    @abstractmethod
    def _model(cls, fields: dict[str, Any]) -> type[Parsed]:
        """Which of the topic's messages has these fields."""

    @abstractmethod
    def _write(self, writer: Writer) -> None: ...


def _is_of_pack(fields: dict[str, Any]) -> bool:
    return "pack_id" in fields and "cell_id" not in fields


class CellWork(_RecordWork[Cell | Pack]):
    @classmethod
    def _model(cls, fields: dict[str, Any]) -> type[Cell | Pack]:
        return Pack if _is_of_pack(fields) else Cell

    def _write(self, writer: Writer) -> None:
        records, packs = route_records(writer.connection, [record for _, record in self._queue]), PackWriter(writer)
        cell_ids = {record.cell_id for record in records if isinstance(record, Cell)}
        packs.lock({record.pack_id for record in records if record.pack_id}, cell_ids)
        pack_ids = packs.packs_among(cell_ids, only_streamed=True)
        records = [as_pack(each) if isinstance(each, Cell) and each.cell_id in pack_ids else each for each in records]
        writer.put_cells(record for record in records if isinstance(record, Cell))
        packs.put_records(record for record in records if isinstance(record, Pack))
        packs.packs_among({record.pack_id for record in records if isinstance(record, Cell) and record.pack_id})


class CapacityWork(_RecordWork[Reading]):
    @classmethod
    def _model(cls, fields: dict[str, Any]) -> type[Reading]:
        if _is_of_pack(fields):
            return PackReading
        if fields.get("capacity_ah") is None and "energy_kwh" in fields and not fields.keys() & {"soh_percent", "soh"}:
            return EnergyReading
        is_relative = fields.get("capacity_ah") is None and ("soh_percent" in fields or "soh" in fields)
        return SohReading if is_relative else CapacityReading

    @classmethod
    def _parse(cls, fields: Any, latest_s: float) -> Reading:
        reading = super()._parse(fields, latest_s)
        if reading.time_s > latest_s:
            raise Unusable("future_time", "a reading with a time in the future")
        return reading

    def _write(self, writer: Writer) -> None:
        queue = [(message, _reported(reading), isinstance(reading, PackReading)) for message, reading in self._queue]
        is_code = is_capacity_code(
            np.array([reading.capacity_ah or reading.energy_kwh or 0 for _, reading, _ in queue], np.float64)
        ).tolist()
        for (message, reading, _), false in zip(queue, is_code, strict=True):
            if false:
                self._reject(message, Unusable("out_of_range", f"{reading.shown_value} is a no-data code"))
        queue = [queued for queued, false in zip(queue, is_code, strict=True) if not false]

        as_sent = {reading.owner_id for _, reading, _ in queue}
        queue = _routed(writer, queue)

        packs = PackWriter(writer)
        pack_ids = {reading.owner_id for _, reading, of_pack in queue if of_pack}
        cell_ids = dict.fromkeys(reading.owner_id for _, reading, of_pack in queue if not of_pack)
        packs.lock(pack_ids, cell_ids)
        pack_ids |= packs.packs_among(cell_ids)
        refused = self._admit(writer, [cell_id for cell_id in cell_ids if cell_id not in pack_ids], pack_ids)
        for message, reading, _ in queue:
            if reading.owner_id in refused:
                self._reject(message, refused[reading.owner_id])

        admitted = [(message, reading) for message, reading, _ in queue if reading.owner_id not in refused]
        of_cells = [reading for _, reading in admitted if reading.owner_id not in pack_ids]
        of_packs = [reading for _, reading in admitted if reading.owner_id in pack_ids]
        writer.add_reported(of_cells)
        packs.add_readings(of_packs)
        # A pack that is known only from its tests is one unit, until it proves to have cells.
        admit(writer, packs.without_cells({reading.owner_id for reading in of_packs} & as_sent), self._settings)

        stored = find_conflicts(writer.connection, "cell", of_cells) | find_conflicts(
            writer.connection, "pack", of_packs
        )
        for message, reading in admitted:
            if reading in stored:
                metrics.CONFLICTS.inc()
                self._reject(message, _conflict(reading, stored[reading]))

    def _admit(self, writer: Writer, cell_ids: Collection[str], pack_ids: Collection[str]) -> dict[str, Unusable]:
        without_room = PackWriter(writer).without_room(pack_ids, self._settings.most_unregistered_cells)
        return admit(writer, cell_ids, self._settings) | dict.fromkeys(without_room, too_many_cells(self._settings))

    def _reject(self, message: Message, problem: Unusable) -> None:
        self._dead.send(self.lease.partition, message, problem)


def _conflict(sent: Reported, stored: Reported) -> Unusable:
    return Unusable(
        "bad_field",
        f"a conflict: {stored.shown_value} is stored for {shown_time(sent.time_ms / 1000)}, and stays; "
        f"if {sent.shown_value} is right, run `kneecast readings correct`",
    )


def _routed(writer: Writer, queue: list[_Queued]) -> list[_Queued]:
    """The readings under the ids that they are stored with, less those of deleted cells and packs."""
    of_cells = Routes(writer.connection, "cell", {reading.owner_id for _, reading, of_pack in queue if not of_pack})
    of_packs = Routes(writer.connection, "pack", {reading.owner_id for _, reading, of_pack in queue if of_pack})
    return [
        (message, reading._replace(owner_id=owner_id), of_pack)
        for message, reading, of_pack in queue
        if (owner_id := (of_packs if of_pack else of_cells).at(reading.owner_id, reading.time_ms))
    ]


def _reported(reading: Reading) -> Reported:
    owner_id = reading.pack_id if isinstance(reading, PackReading) else reading.cell_id
    blank = Reported(owner_id, round(reading.time_s * 1000), reading.source, None, None)
    if isinstance(reading, CapacityReading | PackReading) and reading.capacity_ah:
        return blank._replace(capacity_ah=reading.capacity_ah)
    if isinstance(reading, SohReading | PackReading) and reading.soh_percent:
        return blank._replace(soh=reading.soh_percent / 100)
    assert isinstance(reading, EnergyReading | PackReading)
    return blank._replace(energy_kwh=reading.energy_kwh)
