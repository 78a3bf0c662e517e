"""A file's bytes, unpacked, and its text, decoded, in blocks of bounded size."""

import bz2
import codecs
import gzip
import io
import itertools
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from kneecast.errors import BadInput
from kneecast.readers.containers.encodings import detect_encoding
from kneecast.readers.notes import Notes

BLOCK_BYTES = 1 << 21
HEAD_BYTES = 1 << 21
LONGEST_LINE = 1_000_000
MOST_EXPANSION = 200
FREELY_UNPACKED_BYTES = 32_000_000
"""Past this size, a compressed file may unpack to at most MOST_EXPANSION times what has been read of it."""

_UNPACKERS: dict[bytes, Callable[[Any], Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}


@dataclass(frozen=True)
class Source:
    path: Path
    on_progress: Callable[[float], None] = lambda share: None
    """Told what share of the file has been read."""

    def blocks(self, size: int | None = None) -> Generator[bytes, None, None]:
        """The content, unpacked if it is compressed."""
        total = max(self.path.stat().st_size, 1)
        try:
            with ExitStack() as stack:
                packed = stack.enter_context(self.path.open("rb"))
                stream, unpacked = self._unpacked(packed, stack), 0
                while block := stream.read(size or BLOCK_BYTES):
                    unpacked += len(block)
                    if unpacked > max(FREELY_UNPACKED_BYTES, MOST_EXPANSION * packed.tell()):
                        raise BadInput(
                            f"it unpacks to over {MOST_EXPANSION} times its size, which is the limit; "
                            "if it is sound, unpack it first"
                        )
                    self.on_progress(packed.tell() / total)
                    yield block
        except (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError) as error:
            cause = getattr(error, "strerror", None)
            raise BadInput(cause or f"the compressed file is damaged or cut short ({error})") from None

    def _unpacked(self, packed: io.BufferedReader, stack: ExitStack) -> Any:
        magic = packed.peek(8)
        for start, unpack in _UNPACKERS.items():
            if magic.startswith(start):
                return stack.enter_context(unpack(packed))
        if not magic.startswith(b"PK\x03\x04"):
            return packed
        archive = stack.enter_context(zipfile.ZipFile(packed))
        members = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
        return stack.enter_context(archive.open(members[0])) if len(members) == 1 else _rewound(packed)

    def start(self, size: int = 4096) -> bytes:
        with closing(self.blocks(size)) as blocks:
            return next(blocks, b"")

    def whole(self, most_bytes: int) -> Path | io.BytesIO:
        """Something to seek in: the file itself or, if it is compressed, its content."""
        if not self._is_packed():
            return self.path
        content = io.BytesIO()
        for block in self.blocks():
            if content.tell() + content.write(block) > most_bytes:
                raise BadInput(f"it unpacks to over {most_bytes // 10**6} MB, the limit for its kind; unpack it first")
        content.seek(0)
        return content

    def _refuse_bomb(self) -> None:
        """Unpacking alone finds one much sooner than parsing would."""
        if self.path.stat().st_size < FREELY_UNPACKED_BYTES and self._is_packed():
            with closing(replace(self, on_progress=lambda share: None).blocks()) as blocks:
                any(total > FREELY_UNPACKED_BYTES for total in itertools.accumulate(map(len, blocks)))

    def _is_packed(self) -> bool:
        with self.path.open("rb") as file:
            return file.read(8) != self.start(8)

    def _detected_encoding(self, notes: Notes) -> str:
        with closing(replace(self, on_progress=lambda share: None).blocks()) as blocks:
            encoding = detect_encoding(blocks)
        if not encoding.startswith("utf-8"):
            notes.add(f"the text is not UTF-8 and is read as {encoding}; if names look wrong, give --encoding")
        return encoding

    def decoded(self, encoding: str | None, notes: Notes) -> "Text":
        start = self.start(HEAD_BYTES)
        if not start.strip():
            raise BadInput("the file is empty")
        if start.startswith(b"PK\x03\x04"):
            raise BadInput("this is an archive of several files; unpack it and import the folder")
        self._refuse_bomb()
        encoding = encoding or self._detected_encoding(notes)
        try:
            head = _tidy(codecs.getincrementaldecoder(encoding)("replace").decode(start))
        except UnicodeError as error:
            raise BadInput(f"the text is not {encoding} ({error})") from None
        sample = head[:20_000]
        if not sample or len(re.findall(r"[\x01-\x08\x0e-\x19\x1c-\x1f]", sample)) > len(sample) / 50:
            raise BadInput("this is neither text, a workbook, Parquet nor a MATLAB v7.3 batch file")
        return Text(self, encoding, head, complete=len(start) < HEAD_BYTES)


def _rewound(file: io.BufferedReader) -> io.BufferedReader:
    file.seek(0)
    return file


@dataclass(frozen=True)
class Text:
    source: Source
    encoding: str
    head: str
    complete: bool
    """Whether `head` is the whole text."""
    edit: Callable[[str], str] = str

    def edited(self, edit: Callable[[str], str]) -> "Text":
        """The text with a change made to all of its lines."""
        return replace(self, head=edit(self.head), edit=lambda block: edit(self.edit(block)))

    def blocks(self) -> Iterator[str]:
        """Whole lines, each ending in a line feed unless it is the last and the file gave it no end."""
        decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(self.encoding)("replace"), False)
        rest = ""
        for block in itertools.chain(self.source.blocks(), [b""]):
            try:
                whole, end, rest = (rest + _tidy(decoder.decode(block, final=not block))).rpartition("\n")
            except UnicodeError as error:
                raise BadInput(f"the text is not {self.encoding} ({error})") from None
            check_line_length(len(rest))
            if end:
                yield self.edit(whole + end)
        if rest:
            yield self.edit(rest)


def check_line_length(length: int) -> None:
    if length > LONGEST_LINE:
        raise BadInput(f"a line is longer than {LONGEST_LINE:,} characters, which is the limit")


def _tidy(text: str) -> str:
    # Loggers that lose power leave NULs, joined files keep their byte-order marks, and DOS ended files with ^Z.
    for old, new in (("\r\n", "\n"), ("\r", "\n"), ("\0", ""), ("\ufeff", ""), ("\x1a", "")):
        if old[0] in text:
            text = text.replace(old, new)
    return text
