"""`kneecast replay`."""

import math
from contextlib import closing
from dataclasses import asdict
from typing import Annotated

import typer

from kneecast.errors import BadInput
from kneecast_services.bus import open_bus
from kneecast_services.cli import options, output, reading
from kneecast_services.feed import MOST_SAMPLES_PER_MESSAGE, Feed
from kneecast_services.importer.jobs import find_jobs, parse_time
from kneecast_services.importer.replaying import Replay
from kneecast_services.settings import load_settings


@reading.with_options
def command(
    given: reading.FolderOptions,
    paths: reading.Paths = None,
    kafka: options.Kafka = None,
    cell: Annotated[list[str] | None, typer.Option("--cell", help="Only this cell; may be repeated.")] = None,
    from_: Annotated[
        str | None, typer.Option("--from", metavar="TIME", help="On the data's clock: seconds, 12d, or a date.")
    ] = None,
    until: Annotated[str | None, typer.Option(metavar="TIME", help="Stop just before this time.")] = None,
    speed: Annotated[
        float | None, typer.Option(help="Seconds of data per second; by default as fast as possible.")
    ] = None,
    samples_per_message: Annotated[int, typer.Option(min=1, max=MOST_SAMPLES_PER_MESSAGE)] = 500,
    as_json: options.Json = False,
    config: options.Config = None,
) -> None:
    """Send files to Kafka in order of time, as a live fleet would. Pack logs go as pack messages."""
    settings = load_settings(config, kafka=kafka, ingest={"longest_gap_s": given.longest_gap})
    if speed is not None and not 0.01 <= speed < math.inf:
        raise BadInput("--speed must be a number from 0.01 up")
    from_s = parse_time(from_, "--from", given.time_zone) if from_ else -math.inf
    until_s = parse_time(until, "--until", given.time_zone) if until else math.inf
    jobs = find_jobs(given.request(paths))
    bus = open_bus(settings)
    bus.ensure_topics(Feed.topics(settings))
    with closing(Replay(settings.ingest.fixed_gap_s, cell or (), from_s, until_s)) as replay:
        outcomes = reading.load_with_progress(jobs, replay)
        if any(outcome.status == "imported" for outcome in outcomes):
            replay.check()
            with closing(bus.producer()) as producer, output.progress() as progress:
                task = progress.add_task("Sending", total=1)
                feed = Feed(producer, settings)
                sent = replay.send(feed, samples_per_message, speed, lambda done: progress.update(task, completed=done))
                producer.flush()
            if as_json:
                output.print_json(asdict(sent))
            else:
                output.out.print(
                    f"Sent {sent.samples:,} samples and {sent.readings:,} capacities of {sent.cells:,} cells."
                )
    reading.raise_for_failures(outcomes, "and nothing of those was sent")
