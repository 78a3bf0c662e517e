"""The options of the commands that read files, and how they report on each file."""

import functools
import inspect
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Annotated, Any, cast

import typer
from rich.progress import Progress

from kneecast.errors import BadInput
from kneecast.readers import ReadOptions, Recording, read_file
from kneecast.readers.options import DateOrder as DateOrderValue
from kneecast.readers.options import Sign as SignValue
from kneecast.readers.summary import make_cell
from kneecast_services.cli import output
from kneecast_services.importer.jobs import Job, Request
from kneecast_services.importer.loading import Destination, Outcome, load


def _reading(name: str, help_: str, metavar: str | None = None) -> Any:
    return typer.Option(name, help=help_, metavar=metavar, rich_help_panel="Overriding a guess", show_default=False)


def _cells(name: str, help_: str, metavar: str | None = None) -> Any:
    return typer.Option(
        name, help=help_, metavar=metavar, rich_help_panel="Saying whose data it is", show_default=False
    )


Paths = Annotated[list[Path] | None, typer.Argument(help="Files and folders.", metavar="PATH...", show_default=False)]
Column = Annotated[
    list[str] | None,
    _reading("--column", "A column's role, as in current=I_meas, time=#1 or temperature=none.", "ROLE=NAME"),
]
Unit = Annotated[list[str] | None, _reading("--unit", "A column's unit, as in current=mA or time=h.", "ROLE=UNIT")]
Sign = Annotated[str | None, _reading("--sign", "charge-positive or discharge-positive.")]
TimeZone = Annotated[str | None, _reading("--time-zone", "Of dates that name none, as in Europe/Berlin; else UTC.")]
DateOrder = Annotated[str | None, _reading("--date-order", "day-first or month-first.")]
Decimal = Annotated[str | None, _reading("--decimal", "The decimal mark: . or ,")]
DischargeCode = Annotated[str | None, _reading("--discharge-code", "The state column's value in a discharge.", "CODE")]
Encoding = Annotated[str | None, _reading("--encoding", "The text's encoding, as in cp1252.")]
Sheet = Annotated[str | None, _reading("--sheet", "The sheet of a workbook.")]
HoursPerCycle = Annotated[float | None, _reading("--hours-per-cycle", "For a capacity table that only counts cycles.")]
Wide = Annotated[bool, _reading("--wide", "Each column beside the time is one cell's capacity.")]
SkipBadRows = Annotated[bool, _reading("--skip-bad-rows", "Leave out rows that cannot be read, rather than the file.")]
LongestGap = Annotated[float | None, _reading("--longest-gap", "The longest that a sample holds.", "SECONDS")]
CellId = Annotated[str | None, _cells("--cell-id", "The cell or pack; may hold {folder} and {name}.")]
IdPattern = Annotated[str | None, _cells("--cell-id-pattern", "Finds the cell in a file's name.", "REGEX")]
Manifest = Annotated[Path | None, _cells("--manifest", "A table with file and cell_id columns.")]
Cohort = Annotated[str | None, _cells("--cohort", "The cells' cohort.")]
Nominal = Annotated[float | None, _cells("--nominal-capacity", "The cells' nominal capacity.", "AH")]
NominalEnergy = Annotated[float | None, _cells("--nominal-energy", "The nominal energy of each whole pack.", "KWH")]
Start = Annotated[str | None, _cells("--start", "When an undated test began: a date, or an age like 30d.", "TIME")]


@dataclass(frozen=True)
class FileOptions:
    """The options that every command that reads a file takes. Each field is one option; see `with_options`."""

    cell_id: CellId = None
    cohort: Cohort = None
    nominal_capacity: Nominal = None
    nominal_energy: NominalEnergy = None
    column: Column = None
    unit: Unit = None
    sign: Sign = None
    discharge_code: DischargeCode = None
    time_zone: TimeZone = None
    date_order: DateOrder = None
    decimal: Decimal = None
    encoding: Encoding = None
    sheet: Sheet = None
    hours_per_cycle: HoursPerCycle = None
    wide: Wide = False
    skip_bad_rows: SkipBadRows = False
    longest_gap: LongestGap = None

    def read_options(self) -> ReadOptions:
        return ReadOptions(
            cell_id=self.cell_id,
            columns=_pairs("--column", self.column),
            units=_pairs("--unit", self.unit),
            sign=cast(SignValue | None, self.sign),
            discharge_code=self.discharge_code,
            time_zone=self.time_zone,
            date_order=cast(DateOrderValue | None, self.date_order),
            decimal=self.decimal,
            encoding=self.encoding,
            sheet=self.sheet,
            hours_per_cycle=self.hours_per_cycle,
            wide=self.wide,
            skip_bad_rows=self.skip_bad_rows,
        )

    def facts(self) -> dict[str, Any]:
        """The fields of `Cell` that the user gave."""
        return cell_facts(self.cohort, self.nominal_capacity, self.nominal_energy)


@dataclass(frozen=True)
class FolderOptions(FileOptions):
    """The options of the commands that read many files."""

    id_pattern: IdPattern = None
    manifest: Manifest = None
    start: Start = None

    def request(self, paths: Sequence[Path] | None) -> Request:
        return Request(paths or [], self.read_options(), self.facts(), self.manifest, self.id_pattern, self.start)


def with_options(command: Callable[..., None]) -> Callable[..., None]:
    """Let a command take a group of options as its first parameter, whose type is FileOptions or FolderOptions.

    Typer makes an option of each parameter, so it is shown the group's fields in place of the group.
    """
    first, *own = inspect.signature(command).parameters.values()
    group = first.annotation

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        given = group(**{field.name: arguments.pop(field.name) for field in fields(group)})
        command(given, **arguments)

    parameters = [*own, *inspect.signature(group).parameters.values()]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def _pairs(option: str, values: Sequence[str] | None) -> dict[str, str]:
    pairs = {}
    for text in values or ():
        role, equals, value = text.partition("=")
        if not equals:
            raise BadInput(f"{option} takes ROLE=VALUE, such as current={'mA' if option == '--unit' else 'Amps'}")
        role = role.strip().lower().replace("-", "_")
        # The fields of the messages, such as `current_a`, name their roles too.
        stem, _, suffix = role.rpartition("_")
        pairs[stem if suffix in ("s", "a", "v", "c", "ah", "w", "kwh") else role] = value.strip() or "none"
    return pairs


def cell_facts(
    cohort: str | None, nominal_capacity_ah: float | None, nominal_energy_kwh: float | None = None
) -> dict[str, Any]:
    given = {"cohort": cohort, "nominal_capacity_ah": nominal_capacity_ah, "nominal_energy_kwh": nominal_energy_kwh}
    facts = {name: value for name, value in given.items() if value is not None}
    try:
        make_cell("-", facts)
    except BadInput as error:
        raise BadInput(
            f"--cohort, --nominal-energy or --nominal-capacity is wrong: {str(error).partition(': ')[2]}"
        ) from None
    return facts


def _progress() -> Progress:
    """Off a terminal, the line for each file is progress enough."""
    progress = output.progress()
    progress.disable = not output.err.is_terminal
    return progress


@contextmanager
def opened(path: Path, read_options: ReadOptions) -> Iterator[Recording]:
    """One file, read with a progress bar. Its name goes before any complaint."""
    try:
        with _progress() as progress:
            task = progress.add_task(output.printable(path.name), total=1)
            with read_file(path, read_options, lambda share: progress.update(task, completed=share)) as recording:
                yield recording
    except BadInput as error:
        raise BadInput(output.printable(f"{path}: {error}")) from None


def load_with_progress(jobs: Sequence[Job], destination: Destination) -> list[Outcome]:
    """Load the files, and tell on standard error what became of each."""
    outcomes: list[Outcome] = []
    with _progress() as progress:
        task = progress.add_task("Reading", total=len(jobs))

        def advance(job: Job, share: float) -> None:
            progress.update(task, completed=len(outcomes) + share, description=output.printable(job.path.name))

        for outcome in load(jobs, destination, advance):
            outcomes.append(outcome)
            if outcome.status != "failed" or len(jobs) > 1:  # a lone failure is the command's own error
                output.err.print(output.printable(f"{outcome.path}: {_result(outcome)}"))
            for warning in outcome.warnings:
                output.err.print(output.printable(f"  note: {warning}"))
    return outcomes


def _result(outcome: Outcome) -> str:
    if outcome.status == "imported":
        cells = f"{outcome.cells:,} cell{'s' * (outcome.cells != 1)}"
        return f"{outcome.rows:,} rows of {outcome.kind} for {cells} (format: {outcome.format})"
    return {"unchanged": "imported before", "skipped": f"skipped: {outcome.reason}"}.get(
        outcome.status, f"FAILED: {outcome.reason}"
    )


def raise_for_failures(outcomes: Sequence[Outcome], consequence: str) -> None:
    counts = Counter(outcome.status for outcome in outcomes)
    failed = [outcome for outcome in outcomes if outcome.status == "failed"]
    if len(outcomes) == len(failed) == 1:
        raise BadInput(output.printable(f"{failed[0].path}: {failed[0].reason}"))
    if failed:
        first = output.printable(f"{failed[0].path}: {failed[0].reason}")
        raise BadInput(f"{len(failed):,} of {len(outcomes):,} files failed, {consequence}. The first: {first}")
    if not counts["imported"] + counts["unchanged"]:
        raise BadInput("none of the files holds telemetry, capacities or cells")
