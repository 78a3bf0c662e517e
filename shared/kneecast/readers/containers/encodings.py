"""Which encoding a text file is in. chardet chooses, from the words that can show it."""

import itertools
import re
from collections.abc import Iterator

_ENCODINGS = "utf-8 utf-8-sig utf-16 utf-16-le utf-16-be utf-32 cp1252 cp1250 cp1251 gb18030 cp932 cp949 big5"
_START_BYTES, _MOST_WORDS = 400, 2000


def detect_encoding(blocks: Iterator[bytes]) -> str:
    """The name of the codec for a file's content, which is read no further than its first character beyond ASCII."""
    sample = _telling_bytes(blocks)
    if not sample:
        return "utf-8"
    import chardet  # slow to import, and a file of plain ASCII does without

    return chardet.detect(sample, include_encodings=_ENCODINGS.split(), compat_names=False)["encoding"] or "utf-8"


def _telling_bytes(blocks: Iterator[bytes]) -> bytes:
    """The fields that go beyond ASCII. A file's one accent may lie far down, among a million numbers."""
    first = next(blocks, b"")
    if b"\0" in first[:_START_BYTES]:  # UTF-16 and UTF-32 cannot be cut at single bytes
        return first[:_START_BYTES]
    block = next(itertools.filterfalse(bytes.isascii, itertools.chain([first], blocks)), b"")
    lines = (block + next(blocks, b"").partition(b"\n")[0]).splitlines()
    fields = (field for line in lines if not line.isascii() for field in re.split(rb"[,;\t\0]", line))
    return b" ".join(list(dict.fromkeys(itertools.filterfalse(bytes.isascii, fields)))[:_MOST_WORDS])
