"""`kneecast import`."""

from collections import Counter
from dataclasses import asdict
from typing import Annotated

import typer

from kneecast_services.cli import options, output, reading
from kneecast_services.importer.jobs import find_jobs
from kneecast_services.importer.loading import Rehearsal, load
from kneecast_services.importer.storing import StoreDestination
from kneecast_services.settings import load_settings
from kneecast_services.store import open_store


@reading.with_options
def command(
    given: reading.FolderOptions,
    paths: reading.Paths = None,
    store: options.Store = None,
    replace: Annotated[
        bool, typer.Option("--replace", help="First delete all stored measurements of these cells, streamed ones too.")
    ] = False,
    as_json: options.Json = False,
    config: options.Config = None,
) -> None:
    """Load files or folders of history into the store.

    Each file is stored whole or not at all, and importing it again adds only what is new.
    """
    settings = load_settings(config, store=store, ingest={"longest_gap_s": given.longest_gap})
    jobs = find_jobs(given.request(paths))
    if replace:
        output.err.print("Checking that every file can be read, before anything is deleted")
        reading.raise_for_failures(list(load(jobs, Rehearsal())), "so nothing was replaced")
    with open_store(settings, create=True) as opened:
        destination = StoreDestination(opened, settings.ingest.fixed_gap_s, replace=replace)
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
