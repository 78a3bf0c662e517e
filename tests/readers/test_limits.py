"""Oversized and damaged input ends in a message: no traceback, no hang, no flood of memory."""

import contextlib
import gzip
import io
import json
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kneecast.errors import BadInput
from kneecast.readers import spool
from tests.readers.made import as_text, clean, cycling, inspect, write
from tests.readers.test_formats import LAYOUTS

HEADER = b"time_s,current_a,voltage_v\n"
CELL = clean(cycling(1))

CAPPED = """
import resource, sys
from kneecast.errors import BadInput
from kneecast.readers import read_file

used = int(open("/proc/self/statm").read().split()[5]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_DATA, (used + 400_000_000,) * 2)
for path in sys.argv[1:]:
    try:
        read_file(path)
    except BadInput as error:
        print(error)
"""


def far_corner():
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.active["A1"] = book.active["ZZ1000000"] = 1
    book.save(content)
    return content.getvalue()


def swollen_workbook():
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", b"")
        archive.writestr("xl/sharedStrings.xml", b" " * 40_000_000)
    return content.getvalue()


@pytest.mark.skipif(sys.platform != "linux", reason="the memory cap is set through /proc")
def test_files_past_the_limits_are_refused_under_a_memory_cap(tmp_path):
    files = {
        "a line is longer than 1,000,000": HEADER + b"0,1,3\n" + b"9" * 30_000_000,
        "a line is longer": b"x" * 5_000_000,
        "more than 4,096 columns": b",".join(b"c%d" % number for number in range(100_000)) + b"\n1\n",
        "4,096 columns": HEADER[:-1] + b",x" * 5000 + b"\n0,1,3\n",
        "unpacks to over 200 times": gzip.compress(HEADER) + gzip.compress(b"0,1,3\n" * 2_000_000) * 200,
        "over 200 times": gzip.compress(HEADER) + gzip.compress(b"\n" * 10_000_000) * 200,
        "a sheet spans over": far_corner(),
        "the workbook unpacks to 40 MB": swollen_workbook(),
    }
    paths = [write(tmp_path, content, str(number)) for number, content in enumerate(files.values())]
    done = subprocess.run([sys.executable, "-c", CAPPED, *paths], capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    for cause, message in zip(files, done.stdout.splitlines(), strict=True):
        assert cause in message


@pytest.mark.parametrize("kind", ["gzip", "parquet", "xlsx"])
def test_a_file_cut_short_is_refused(tmp_path, kind):
    book = io.BytesIO()
    CELL.to_excel(book)
    content = {"gzip": gzip.compress(as_text(CELL).encode()), "parquet": CELL.to_parquet(), "xlsx": book.getvalue()}[
        kind
    ]
    with pytest.raises(BadInput, match="damaged or cut short"):
        inspect(write(tmp_path, content[: len(content) // 2]))


SEEDS = [
    *((text if isinstance(text, bytes) else text.encode())[:1200] for text in LAYOUTS.values()),
    b"cell_id,cycle,date,capacity_ah\na,1,2024-01-31,1.1\na,2,2024-02-28,1.0\nb,1,2024-01-31,0.9\n",
    b"file,cell_id,nominal_capacity_ah,started_at,note\na.csv,a,1.1,2024-01-31,x\n",
    b"Timestamp,Current,Cell 1,Cell 2,Temp 1\n1711008000,1,3300,3301,20\n1711008010,1,3302,3303,21\n",
    CELL[:8].to_json(orient="records", lines=True).encode(),
]
PIECES = [
    b"",
    b'"',
    b",",
    b";",
    b"\t",
    b"\n",
    b"\r",
    b"\0",
    b"\xff",
    b"-",
    b":",
    b"/",
    b"1e308",
    b"9" * 30,
    b"nan",
    b"[",
]
EDIT = st.tuples(st.floats(0, 1), st.integers(0, 30), st.sampled_from(PIECES) | st.binary(max_size=4))


@settings(max_examples=120)
@given(st.sampled_from(SEEDS), st.lists(EDIT, min_size=1, max_size=5), st.booleans())
def test_fuzzed_text(tmp_path_factory, content, edits, skip_bad_rows):
    for share, length, piece in edits:
        at = int(share * len(content))
        content = content[:at] + piece + content[at + length :]
    with contextlib.suppress(BadInput):
        summary = inspect(write(tmp_path_factory.getbasetemp(), content, "fuzzed"), skip_bad_rows=skip_bad_rows)
        assert json.loads(json.dumps(summary, allow_nan=False))["rows"] > 0


@given(st.integers(0, 1000), st.integers(1, 400))
def test_the_spool_sorts_stably_across_its_parts(seed, distinct_times):
    records = np.zeros(600, [("time_s", "f8"), ("row", "i8")])
    records["time_s"], records["row"] = np.random.default_rng(seed).integers(0, distinct_times, 600), np.arange(600)
    with pytest.MonkeyPatch.context() as patch, contextlib.closing(spool.Spool(records.dtype, by_time=True)) as kept:
        patch.setattr(spool, "CHUNK_ROWS", 64)
        patch.setattr(spool, "_FENCE_ROWS", 8)
        for part in np.array_split(records, 17):
            kept.append(part)
        assert np.concatenate(list(kept)).tolist() == sorted(records.tolist())
