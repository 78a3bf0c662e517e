"""Protobuf: a schema's text is compiled by protoc, and its messages become plain fields."""

import errno
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from decimal import Decimal
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any

from google.protobuf.descriptor_pb2 import FileDescriptorSet
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.message import DecodeError
from google.protobuf.message_factory import GetMessageClass

from kneecast.errors import Unavailable
from kneecast_services.ingestor.dead_letters import Unusable
from kneecast_services.ingestor.reading.fields import UnixTime

_MAIN = "kneecast-schema.proto"
_OF_WRONG_NAMES = (errno.ENAMETOOLONG, errno.EISDIR, errno.ENOTDIR, errno.EEXIST)
_BUILT_IN = Path(__file__).with_name("imports")
"""What Confluent's registry lets a schema import without naming it as a reference."""


class ProtoFile:
    def __init__(self, text: str, references: Sequence[tuple[str, str]], folder: Path | None) -> None:
        """Raises Unusable if it does not compile."""
        self._pool = DescriptorPool()
        try:
            compiled = FileDescriptorSet.FromString(_compile([*references, (_MAIN, text)], folder)).file
            for file in compiled:
                self._pool.Add(file)
        except (OSError, TypeError) as error:
            if isinstance(error, OSError) and error.errno not in _OF_WRONG_NAMES:
                raise Unavailable(f"cannot compile a Protobuf schema: {error}") from None
            raise Unusable("malformed", f"its Protobuf schema cannot be used: {error}") from None
        self._outline = compiled[-1]

    def reader_of(self, message_type: str | Sequence[int] | None) -> Callable[[bytes], Any]:
        name = self._named(message_type) if isinstance(message_type, str | None) else self._at(message_type)
        full_name = f"{self._outline.package}.{name}".lstrip(".")
        parse = GetMessageClass(self._pool.FindMessageTypeByName(full_name)).FromString

        def read(data: bytes) -> Any:
            try:
                return _plain(parse(data))
            except (DecodeError, ValueError, ArithmeticError) as error:
                raise Unusable("malformed", f"it does not fit the Protobuf message {name}: {error}") from None

        return read

    def _named(self, wanted: str | None) -> str:
        names = [each.name for each in self._outline.message_type]
        name = wanted.rpartition(".")[2] if wanted else "".join(names[: len(names) == 1])
        if name not in names:
            raise Unusable("malformed", f"set message_type to one of {', '.join(names)}")
        return name

    def _at(self, indexes: Sequence[int]) -> str:
        """The first index counts the file's messages, and each further one those nested within."""
        among, names = self._outline.message_type, []
        for index in indexes:
            if index >= len(among):
                raise Unusable("malformed", f"its Protobuf schema has no message at {list(indexes)}")
            names.append(among[index].name)
            among = among[index].nested_type
        return ".".join(names)


def _compile(texts: Sequence[tuple[str, str]], folder: Path | None) -> bytes:
    """In a process of its own, since protoc prints its complaints."""
    with tempfile.TemporaryDirectory() as name:
        home = Path(name).resolve()
        for file_name, text in texts:
            if not (path := home / file_name.replace("\0", "")).resolve().is_relative_to(home):
                raise Unusable("malformed", f"its Protobuf schema imports {file_name!r}, which is no name")
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text, encoding="utf-8", errors="replace")
        includes = [home, *([folder.resolve()] if folder else []), _BUILT_IN, files("grpc_tools") / "_proto"]
        command = [sys.executable, "-Pm", "grpc_tools.protoc", *(f"-I{each}" for each in includes), "--include_imports"]
        done = subprocess.run([*command, f"-o{home / 'compiled'}", _MAIN], capture_output=True, check=False)
        if done.returncode < 0:
            raise Unavailable(f"protoc was ended by the signal {-done.returncode}")
        if done.returncode:
            lines = done.stderr.decode(errors="replace").replace(f"{home}/", "").splitlines()
            cause = " ".join(line.replace(f"{_MAIN}:", "line ") for line in lines if ".proto:" in line)
            raise Unusable("malformed", f"its Protobuf schema does not compile: {cause}")
        return (home / "compiled").read_bytes()


def _plain(message: Any) -> Any:
    """A number that is zero is not sent, but is there. Only a field that can tell that it is unset is left out."""
    descriptor = message.DESCRIPTOR
    if descriptor.full_name == "google.protobuf.Timestamp":
        return UnixTime(message.seconds + message.nanos / 1e9)
    if descriptor.full_name == "confluent.type.Decimal":
        return float(Decimal(int.from_bytes(message.value[:64], signed=True)).scaleb(-message.scale))
    if descriptor.file.name == "google/protobuf/wrappers.proto":
        return message.value
    return {
        field.name: _of_field(field, getattr(message, field.name))
        for field in descriptor.fields
        if not field.has_presence or message.HasField(field.name)
    }


def _of_field(field: Any, value: Any) -> Any:
    if field.message_type and field.message_type.GetOptions().map_entry:
        of_values = field.message_type.fields_by_name["value"]
        return {str(key): _of_one(of_values, each) for key, each in sorted(value.items())}
    if not field.is_repeated:
        return _of_one(field, value)
    return list(map(partial(_of_one, field), value)) if field.message_type or field.enum_type else list(value)


def _of_one(field: Any, value: Any) -> Any:
    if field.enum_type:
        named = field.enum_type.values_by_number.get(value)
        return named.name if named else value
    return _plain(value) if field.message_type else value
