"""From the paths that a user gave to the files to read, each with its cell and its options."""

import glob
import hashlib
import os
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

from kneecast.errors import BadInput
from kneecast.messages import Cell
from kneecast.readers import ReadOptions, read_file
from kneecast.readers.columns.vocabulary import UNITS
from kneecast.readers.containers.parquet import dataset_files, is_dataset
from kneecast.readers.files import DESCRIBES_CELLS
from kneecast.readers.notes import shown
from kneecast.readers.records.cell_index import name_of
from kneecast.readers.records.cells import overlay

_DOCUMENTS = re.compile(
    r"(readme|licen[cs]e|notes?|changelog|citation)\b.*|thumbs\.db|desktop\.ini"
    r"|.*\.(md|rst|pdf|docx?|pptx?|html?|png|jpe?g|svg|gif|py|m|r|sh|ipynb|ya?ml|toml|xml|db(-wal|-shm|-journal)?"
    r"|sqlite|sdu|sdx|mps|pln|mwf)",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Request:
    """What the user said about all of the files."""

    paths: Sequence[Path]
    options: ReadOptions = field(default_factory=ReadOptions)
    facts: dict[str, Any] = field(default_factory=dict)
    """Fields of `Cell`, which override those in any file."""
    manifest: Path | None = None
    id_pattern: str | None = None
    start: str | None = None


@dataclass(frozen=True)
class Job:
    path: Path
    options: ReadOptions
    facts: dict[str, Any]
    start_s: float | None = None
    """Where the file's elapsed time of zero lies on its cell's clock."""
    found: bool = False
    """Whether it was found in a folder rather than asked for, in which case it need not hold data."""
    skip: str = ""
    """Why it is not read."""
    problem: str = ""
    """Why it cannot be read."""
    namesake: Path | None = None
    """A file of the same name in another folder."""

    @property
    def cell_name(self) -> str:
        """The id of its cell, unless the file itself names another."""
        return self.options.cell_id or name_of(self.path)

    def digest(self) -> str:
        """A hash that changes with the file's content, and with anything that decides how it is stored."""
        digest = hashlib.sha256(repr((self.cell_name, self.options, self.facts, self.start_s)).encode(errors="replace"))
        digest.update((self.options.discharge_code or "").encode(errors="replace"))
        digest.update(self._hashes())
        return digest.hexdigest()

    @property
    def name(self) -> str:
        """Its path, as the ledger keeps it."""
        return str(self.path.absolute()).encode(errors="surrogateescape").decode(errors="replace")

    @property
    def content(self) -> str:
        """A hash of the data alone, which is the same under any name and options."""
        return hashlib.sha256(repr(self.options.sheet).encode(errors="replace") + self._hashes()).hexdigest()

    def _hashes(self) -> bytes:
        hashes = b""
        for path in dataset_files(self.path) if self.path.is_dir() else [self.path]:
            with path.open("rb") as file:
                hashes += os.fsencode(path.relative_to(self.path)) + hashlib.file_digest(file, "sha256").digest()
        return hashes


def natural(name: str) -> list[tuple[int, str]]:
    """A sort key by which `part2` comes before `part10`."""
    return [(int(part), "") if part.isdecimal() else (-1, part) for part in re.split(r"(\d{1,18})", name.casefold())]


def parse_time(text: str, option: str, time_zone: str | None = None) -> float:
    """A time on a cell's clock.

    >>> parse_time("90", "--from"), parse_time("1.5d", "--from"), parse_time("1970-01-02", "--from")
    (90.0, 129600.0, 86400.0)
    """
    if (amount := re.fullmatch(r"(\d{1,12}\.?\d*) ?([a-z]*)", text.strip())) and (amount[2] or "s") in UNITS["time"]:
        return float(amount[1]) * UNITS["time"][amount[2] or "s"]
    try:
        moment = datetime.fromisoformat(text.strip())
    except ValueError:
        raise BadInput(
            f"{option}: {shown(text)} is not a time such as 2024-03-01T08:00, 86400 (seconds), 36h or 12d"
        ) from None
    return (moment if moment.tzinfo else moment.replace(tzinfo=ZoneInfo(time_zone) if time_zone else UTC)).timestamp()


def find_jobs(request: Request) -> list[Job]:
    """A job for each file.

    Tables of cells come first, then the rest in order of name, whatever the order of the paths.
    """
    if unknown := re.search(r"\{(?!folder\}|name\})\w+\}", request.options.cell_id or ""):
        raise BadInput(f"--cell-id may hold {{folder}} and {{name}}, but not {unknown[0]}")
    found: dict[Path, tuple[Path, bool]] = {}
    for given in (match for path in request.paths for match in _expanded(path)):
        inside = given.is_dir() and not is_dataset(given)
        for path in _walk(given) if inside else [given]:
            found[path.resolve()] = path, inside and found.get(path.resolve(), (path, True))[1]
    start_s = parse_time(request.start, "--start", request.options.time_zone) if request.start else None
    jobs = {key: Job(path, request.options, request.facts, start_s, inside) for key, (path, inside) in found.items()}
    manifests = [job.path for job in jobs.values() if _describes_cells(job.path)]
    for manifest in [request.manifest] if request.manifest else manifests:
        _apply_manifest(manifest, request, jobs)
    if not jobs:
        raise BadInput("there are no files to read" if request.paths else "give a file, a folder or --manifest")
    ordered = sorted(jobs.values(), key=lambda job: (not _describes_cells(job.path), natural(str(job.path.absolute()))))
    return _mark_namesakes([_named(job, request) for job in ordered])


def _expanded(path: Path) -> list[Path]:
    """What a path with wildcards matches. The shells of Windows leave that to each program."""
    if not re.search(r"[*?]", str(path)) or os.path.lexists(path):
        return [path]
    pattern = str(path).replace("[", "[[]")  # brackets are common in names, and no wildcard on Windows
    return [Path(match) for match in glob.glob(pattern, recursive=True)] or [path]  # noqa: PTH207


def _describes_cells(path: Path) -> bool:
    return bool(DESCRIBES_CELLS.fullmatch(path.name))


def _walk(folder: Path, parents: tuple[Path, ...] = ()) -> Iterator[Path]:
    if folder.resolve() in parents:
        return
    for path in folder.iterdir():
        if path.name.startswith((".", "~$", "__MACOSX", "_SUCCESS")):
            continue
        if path.is_dir() and not is_dataset(path):
            yield from _walk(path, (*parents, folder.resolve()))
        else:
            yield path


def _apply_manifest(manifest: Path, request: Request, jobs: dict[Path, Job]) -> None:
    given = request.options
    options = ReadOptions(time_zone=given.time_zone, date_order=given.date_order, encoding=given.encoding)
    try:
        with read_file(manifest, options) as recording:
            rows, whole = recording.files, len(recording.files) == recording.rows
    except BadInput as error:
        # Without its table of cells a folder's files could land under wrong ids or in the wrong cohort.
        raise BadInput(f"{manifest}: {error}") from None
    if not rows and request.manifest:
        raise BadInput(f"{manifest}: a manifest needs a `file` column, and a `cell_id` or `pack_id` column")
    listed = {manifest.resolve()}
    for row in rows:
        for path in _listed_paths(manifest.parent, row["file"]):
            if path.resolve() in listed - {manifest.resolve()}:
                raise BadInput(f"{manifest}: it lists {path.name} twice")
            if path.resolve() not in listed:
                listed.add(path.resolve())
                jobs[path.resolve()] = _listed_job(manifest, path, row, request)
    if rows and whole:
        jobs.pop(manifest.resolve(), None)
    elif request.manifest:
        jobs[manifest.resolve()] = Job(manifest, options, request.facts)
    for key, job in jobs.items():
        beside = request.manifest or key.is_relative_to(manifest.resolve().parent)
        if rows and job.found and beside and key not in listed and not _describes_cells(job.path):
            jobs[key] = replace(job, skip=f"{manifest.name} does not list it")


def _listed_paths(folder: Path, entry: str) -> list[Path]:
    """An entry is a file, a folder or a pattern, relative to the manifest."""
    path = folder / entry.replace("\\", "/")
    if not path.exists() and re.search(r"[*?]", entry) and not Path(entry).is_absolute() and "**" not in entry:
        return sorted(folder.glob(entry.replace("\\", "/"))) or [path]
    if path.is_dir() and not is_dataset(path):
        return [inner for inner in _walk(path) if not _DOCUMENTS.fullmatch(inner.name)]
    return [path]


def _listed_job(manifest: Path, path: Path, row: dict[str, Any], request: Request) -> Job:
    facts = {name: value for name, value in row.items() if name in Cell.model_fields and name != "cell_id"}
    own: dict[str, Any] = {name: row[name].lower() for name in ("sign", "date_order") if name in row}
    own |= {name: row[name] for name in ("time_zone", "sheet") if name in row}
    try:
        options = replace(request.options, cell_id=row.get("cell_id") or row["pack_id"], **own)
        start_s = parse_time(row["start"], "start", options.time_zone) if "start" in row else None
    except BadInput as error:
        raise BadInput(f"{manifest}: in the row of {shown(row['file'])}, {error}") from None
    return Job(path, options, overlay(facts, request.facts), start_s)


def _named(job: Job, request: Request) -> Job:
    """The job with the cell that `--cell-id` or `--cell-id-pattern` takes from its path."""
    if job.found and _DOCUMENTS.fullmatch(job.path.name):
        return replace(job, skip="it is not data")
    if _describes_cells(job.path):
        given = request.options
        return replace(job, options=replace(given, cell_id=None, columns={}, units={}, sheet=None, wide=False))
    cell_id = job.options.cell_id
    if cell_id and job.options is request.options:
        cell_id = cell_id.replace("{folder}", job.path.absolute().parent.name).replace("{name}", name_of(job.path))
    elif request.id_pattern and not cell_id:
        try:
            match = re.search(request.id_pattern, job.path.name)
        except re.error as error:
            raise BadInput(f"--cell-id-pattern is not a regular expression: {error}") from None
        if not match:
            return replace(job, problem="--cell-id-pattern does not match its name")
        cell_id = match[1] if match.lastindex else match[0]
    return replace(job, options=replace(job.options, cell_id=cell_id))


def _mark_namesakes(jobs: list[Job]) -> list[Job]:
    folders: defaultdict[str, dict[Path, Path]] = defaultdict(dict)
    for job in jobs:
        if not job.skip and not job.options.cell_id:
            folders[job.cell_name][job.path.absolute().parent] = job.path
    return [
        replace(job, namesake=next((path for path in folders[job.cell_name].values() if path != job.path), None))
        if len(folders[job.cell_name]) > 1
        else job
        for job in jobs
    ]
