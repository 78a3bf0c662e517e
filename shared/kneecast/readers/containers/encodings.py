"""Which encoding a text file is in. charset-normalizer chooses, among the encodings that the file could be in."""

import codecs
import re
from collections.abc import Iterator

_LEGACY = ["cp1252", "cp1250", "cp1251", "gb18030", "cp932", "cp949", "big5"]
_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", b"\xff\xfe": "utf-16", b"\xfe\xff": "utf-16"}
_CHINESE_CYCLER_HEADINGS = re.compile("电[压流]|容量|[(\\[]℃")
_SAMPLE_BYTES, _SAMPLE_LINES = 2000, 200


def detect_encoding(blocks: Iterator[bytes]) -> str:
    """The name of the codec for a file's content, which is read no further than its first character beyond ASCII."""
    sample, candidates = _sample_and_candidates(blocks)
    if len(candidates) > 1:
        import charset_normalizer  # slow to import, and most files do without

        if best := charset_normalizer.from_bytes(sample, cp_isolation=candidates).best():
            return codecs.lookup(best.encoding).name
    return candidates[0]


def _sample_and_candidates(blocks: Iterator[bytes]) -> tuple[bytes, list[str]]:
    """A table of numbers has too few words for a detector alone, so each rule here prevents a known misreading."""
    block = next(blocks, b"")
    start = block[:_SAMPLE_BYTES]
    if marked := [encoding for mark, encoding in _MARKS.items() if start.startswith(mark)]:
        return start, marked[:1]
    # In UTF-16 without a mark, every other byte of a digit is zero. The detector misses it in a sample cut short.
    if abs(surplus := start[::2].count(0) - start[1::2].count(0)) > len(start) / 4:
        return start, ["utf-16-be" if surplus > 0 else "utf-16-le"]

    # A file's one accent may lie far down, among a million numbers.
    while block and block.isascii():
        block = next(blocks, b"")
    lines = (block + next(blocks, b"").partition(b"\n")[0]).replace(b"\0", b"").splitlines()
    sample = b"\n".join([line for line in dict.fromkeys(lines) if not line.isascii()][:_SAMPLE_LINES])

    if sample.decode("utf-8", "ignore").encode() == sample:  # the detector takes "éé" in UTF-8 for Korean
        return sample, ["utf-8"]
    if _CHINESE_CYCLER_HEADINGS.search(sample.decode("gb18030", "replace")):  # a lone "(℃)" also fits cp1252
        return sample, ["gb18030"]
    if not re.search(rb"[\x80-\xff]{3}", sample):  # accents stand alone, and it takes "Nº1" for Japanese
        return sample, ["cp1252"]
    return sample, _LEGACY
