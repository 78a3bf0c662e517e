"""`kneecast import`."""

from collections import Counter
from dataclasses import asdict
from typing import Annotated

import typer

from kneecast_services.cli import options, output, reading
from kneecast_services.importer.jobs import Request, find_jobs
from kneecast_services.importer.loading import Rehearsal, load
from kneecast_services.importer.storing import StoreDestination
from kneecast_services.settings import load_settings
from kneecast_services.store import open_store


def command(
    context: typer.Context,
    paths: reading.Paths = None,
    store: options.Store = None,
    replace: Annotated[
        bool, typer.Option("--replace", help="First delete all stored measurements of the cells in these files.")
    ] = False,
    cell_id: reading.CellId = None,
    id_pattern: reading.IdPattern = None,
    manifest: reading.Manifest = None,
    cohort: reading.Cohort = None,
    nominal_capacity: reading.Nominal = None,
    start: reading.Start = None,
    column: reading.Column = None,
    unit: reading.Unit = None,
    sign: reading.Sign = None,
    time_zone: reading.TimeZone = None,
    date_order: reading.DateOrder = None,
    decimal: reading.Decimal = None,
    encoding: reading.Encoding = None,
    sheet: reading.Sheet = None,
    hours_per_cycle: reading.HoursPerCycle = None,
    wide: reading.Wide = False,
    skip_bad_rows: reading.SkipBadRows = False,
    longest_gap: reading.LongestGap = None,
    as_json: options.Json = False,
    config: options.Config = None,
) -> None:
    """Load files or folders of history into the store.

    Each file is stored whole or not at all, and importing it again adds only what is new.
    """
    settings = load_settings(config, store=store, ingest={"longest_gap_s": longest_gap})
    facts = reading.cell_facts(cohort, nominal_capacity)
    jobs = find_jobs(Request(paths or [], reading.read_options(context), facts, manifest, id_pattern, start))
    if replace:
        output.err.print("Checking that every file can be read, before anything is deleted")
        reading.raise_for_failures(list(load(jobs, Rehearsal())), "so nothing was replaced")
    with open_store(settings, create=True) as opened:
        destination = StoreDestination(opened, settings.ingest.longest_gap_s, replace=replace)
        outcomes = reading.load_with_progress(jobs, destination)
    counts = Counter(outcome.status for outcome in outcomes)
    if as_json:
        totals = {status: counts[status] for status in ("imported", "unchanged", "skipped", "failed")}
        output.print_json(totals | {"files": list(map(asdict, outcomes))})
    elif counts["imported"] or counts["unchanged"]:
        hours = sum(outcome.new_seconds for outcome in outcomes) / 3600
        readings = sum(outcome.new_readings for outcome in outcomes)
        files = ", ".join(f"{count:,} {status}" for status, count in counts.items())
        output.out.print(f"Files: {files}. New: {hours:,.1f} hours of telemetry, {readings:,} capacity readings.")
    reading.raise_for_failures(outcomes, "and nothing of those was stored")
