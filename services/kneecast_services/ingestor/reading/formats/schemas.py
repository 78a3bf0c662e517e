"""A schema, and the function that reads what was written with it. Each format's library is loaded when it is met."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kneecast_services.ingestor.dead_letters import Unusable
from kneecast_services.ingestor.reading.fields import parse_json

if TYPE_CHECKING:
    from kneecast_services.ingestor.reading.formats.protobuf import ProtoFile

Read = Callable[[bytes], Any]


@dataclass(frozen=True)
class Schema:
    kind: str
    """`AVRO`, `PROTOBUF` or `JSON`."""
    text: str
    references: Sequence[tuple[str, str]] = ()
    """The name and text of each schema that it builds on, each after those that it needs itself."""
    folder: Path | None = None
    """Where a Protobuf file's imports are."""

    @classmethod
    def in_file(cls, kind: str, path: Path) -> "Schema":
        return cls(kind, path.read_text(encoding="utf-8-sig"), folder=path.parent)

    def reader_of(self, message_type: str | Sequence[int] | None) -> Read:
        """Protobuf's message goes by its name or its indexes. Raises Unusable if the schema is wrong."""
        if self.kind == "PROTOBUF":
            return self._proto_file.reader_of(message_type)
        if self.kind == "AVRO":
            from kneecast_services.ingestor.reading.formats import avro

            return avro.AvroReader(self.text, [text for _, text in self.references])
        if self.kind == "JSON":
            return parse_json  # the producer has validated it, and the mapping checks what it reads
        raise Unusable("malformed", f"its schema is of the type {self.kind}, and not Avro, Protobuf or JSON Schema")

    @cached_property
    def _proto_file(self) -> "ProtoFile":
        from kneecast_services.ingestor.reading.formats.protobuf import ProtoFile

        return ProtoFile(self.text, self.references, self.folder)
