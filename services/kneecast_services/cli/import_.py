"""`kneecast import`."""

from collections import Counter
from dataclasses import asdict
from typing import Annotated

import typer

from kneecast_services.cli import options, output, reading
from kneecast_services.importer.jobs import find_jobs
from kneecast_services.importer.replacing import replace_files
from kneecast_services.importer.storing import StoreDestination
from kneecast_services.settings import load_settings
from kneecast_services.store import open_store


@reading.with_options
def command(
    given: reading.FolderOptions,
    paths: reading.Paths = None,
    store: options.Store = None,
    replace: Annotated[
        bool, typer.Option("--replace", help="Store the files in place of the same kind of data from the same time.")
    ] = False,
    as_json: options.Json = False,
    config: options.Config = None,
) -> None:
    """Load files or folders of history into the store.

    Each file is stored whole or not at all, and importing it again adds only what is new.
    """
    settings = load_settings(config, store=store, ingest={"longest_gap_s": given.longest_gap})
    jobs = find_jobs(given.request(paths))
    notes: list[str] = []
    with open_store(settings, create=True) as opened:
        if replace:
            output.err.print("Checking every file, before anything is replaced")
            outcomes, notes = replace_files(opened, jobs, settings.ingest.fixed_gap_s, reading.load_with_progress)
            reading.raise_for_failures(outcomes, "so nothing was replaced")
        else:
            outcomes = reading.load_with_progress(jobs, StoreDestination(opened, settings.ingest.fixed_gap_s))
    for note in notes:
        output.err.print(output.printable(f"note: {note}"))
    counts = Counter(outcome.status for outcome in outcomes)
    if as_json:
        totals = {status: counts[status] for status in ("imported", "unchanged", "skipped", "failed")}
        output.print_json(totals | {"files": list(map(asdict, outcomes)), "notes": notes})
    elif counts["imported"] or counts["unchanged"]:
        hours = sum(outcome.new_seconds for outcome in outcomes) / 3600
        readings = sum(outcome.new_readings for outcome in outcomes)
        files = ", ".join(f"{count:,} {status}" for status, count in counts.items())
        output.out.print(f"Files: {files}. New: {hours:,.1f} hours of telemetry, {readings:,} capacity readings.")
    reading.raise_for_failures(outcomes, "and nothing of those was stored")
