"""The work on one partition of the capacity or cells topic. Neither keeps state in memory past a commit."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import Generic, TypeVar

from pydantic import BaseModel, ValidationError

from kneecast.errors import explain
from kneecast.history import SOURCES, make_readings
from kneecast.messages import CapacityReading, Cell
from kneecast_services.bus import Message
from kneecast_services.ingestor.dead_letters import DeadLetters, Unusable
from kneecast_services.ingestor.decoding import check_size
from kneecast_services.ingestor.lease import Lease
from kneecast_services.ingestor.mapping import parse_json
from kneecast_services.settings import Ingest
from kneecast_services.store import Writer

Parsed = TypeVar("Parsed", bound=BaseModel)
_SAMPLES_PER_RECORD = 100
"""A parsed record takes about as much memory as this many queued samples."""


def admit(writer: Writer, cell_ids: Collection[str], settings: Ingest) -> dict[str, Unusable]:
    """Make the cells known to the store, and return the problem of each that is past the limit."""
    limit = settings.most_unregistered_cells
    problem = Unusable("too_many_cells", f"the store has {limit:,} unregistered cells: send this cell's record first")
    return dict.fromkeys(writer.admit(cell_ids, limit), problem)


class _RecordWork(ABC, Generic[Parsed]):
    """Records and their offset are stored in one transaction, so each is applied once and in order."""

    open_cells = 0
    _model: type[Parsed]

    def __init__(self, lease: Lease, dead: DeadLetters, settings: Ingest) -> None:
        self.lease, self._dead, self._settings = lease, dead, settings
        self.offset = lease.saved_offset
        self._queue: list[tuple[Message, Parsed]] = []

    @property
    def queued(self) -> int:
        return len(self._queue) * _SAMPLES_PER_RECORD

    def consume(self, messages: Sequence[Message], now: float) -> None:
        for message in messages:
            if message.value is None:
                continue  # a tombstone tidies a compacted topic; a cell leaves service by its `retired_at_s`
            try:
                check_size(message.value, self._settings.largest_message_bytes)
                self._queue.append((message, self._parse(message.value, now)))
            except Unusable as problem:
                self._dead.send(self.lease.partition, message, problem)
        self.offset = messages[-1].offset + 1

    def commit(self, now: float) -> None:
        if self.offset != self.lease.saved_offset:
            with self.lease.writer(self.offset) as writer:
                self._write(writer)
                self._dead.confirm()
            self._queue = []

    def checkpoint(self, *, back_up: bool) -> None:
        """Every commit is one."""

    def _parse(self, value: bytes, now: float) -> Parsed:
        try:
            return self._model.model_validate(parse_json(value))
        except ValidationError as error:
            raise Unusable("bad_id" if "cell_id" in error.errors()[0]["loc"] else "bad_field", explain(error)) from None

    @abstractmethod
    def _write(self, writer: Writer) -> None: ...


class CellWork(_RecordWork[Cell]):
    _model = Cell

    def _write(self, writer: Writer) -> None:
        writer.put_cells(cell for _, cell in self._queue)


class CapacityWork(_RecordWork[CapacityReading]):
    _model = CapacityReading

    def _parse(self, value: bytes, now: float) -> CapacityReading:
        reading = super()._parse(value, now)
        if reading.time_s > now + self._settings.future_allowance_s:
            raise Unusable("future_time", "a reading with a time in the future")
        return reading

    def _write(self, writer: Writer) -> None:
        refused = admit(writer, dict.fromkeys(reading.cell_id for _, reading in self._queue), self._settings)
        rows = defaultdict(list)
        for message, reading in self._queue:
            if reading.cell_id in refused:
                self._dead.send(self.lease.partition, message, refused[reading.cell_id])
            else:
                rows[reading.cell_id].append((reading.time_s, reading.capacity_ah, SOURCES.index(reading.source)))
        writer.add_readings({cell_id: make_readings(*zip(*own, strict=True)) for cell_id, own in rows.items()})
