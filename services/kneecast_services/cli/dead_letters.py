"""`kneecast dead-letters`"""

import base64
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain, islice
from typing import Annotated

import typer

from kneecast_services.bus import Bus, open_bus
from kneecast_services.cli import options
from kneecast_services.cli.output import out, print_json, print_table
from kneecast_services.ingestor import resending
from kneecast_services.settings import Settings, load_settings
from kneecast_services.store import open_store
from kneecast_services.store.progress.bus import StoreBus

_PREVIEW_BYTES = 60

app = typer.Typer(help="List rejected messages, or send them again.", no_args_is_help=True)
Reason = Annotated[str | None, typer.Option(help="Only those with this reason.")]
Everything = Annotated[bool, typer.Option("--all", help="Also those that were sent again before.")]


@app.command("list")
def list_(
    kafka: options.Kafka = None,
    store: options.Store = None,
    reason: Reason = None,
    everything: Everything = False,
    limit: Annotated[int, typer.Option(min=1, help="Show at most this many.")] = 20,
    as_json: options.Json = False,
    config: options.Config = None,
) -> None:
    """Show rejected messages, each with its reason and origin."""
    settings = load_settings(config, kafka=kafka, store=store)
    with _bus(settings) as bus:
        letters = (each.letter for each in resending.waiting(bus, settings, reason, everything))
        shown = list(islice(letters, limit))
        counts = Counter(letter.reason for letter in chain(shown, () if as_json else letters))
    if as_json:
        for letter in shown:
            origin = {"topic": letter.origin.topic, "partition": letter.origin.number, "offset": letter.offset}
            value = {
                "value": letter.value.decode(errors="replace"),
                "value_base64": base64.b64encode(letter.value).decode(),
            }
            print_json(
                {"reason": letter.reason, "detail": letter.detail, "truncated": letter.truncated} | origin | value
            )
        return
    if shown:
        rows = [
            [
                each.reason,
                f"{each.origin.topic}:{each.origin.number}@{each.offset}",
                repr(each.detail)[1:-1],
                repr(each.value[:_PREVIEW_BYTES])[2:-1],
            ]
            for each in shown
        ]
        print_table(["Reason", "Origin", "Detail", "Starts with"], rows)
    out.print(", ".join(f"{count:,} {name}" for name, count in counts.most_common()) or "There are no dead letters.")


@app.command()
def resend(
    kafka: options.Kafka = None,
    store: options.Store = None,
    reason: Reason = None,
    everything: Everything = False,
    config: options.Config = None,
) -> None:
    """Send rejected messages back to where they came from, after the cause is mended.

    Samples that were already counted are ignored. A message that is still unusable becomes a new dead letter.
    """
    settings = load_settings(config, kafka=kafka, store=store)
    with _bus(settings) as bus:
        sent, skipped = resending.resend(bus, settings, reason, everything)
    out.print(f"Sent {sent:,} message(s) again.")
    if skipped:
        out.print(f"Skipped {skipped:,} that were too large to keep whole, or came from a topic not in the settings.")


@contextmanager
def _bus(settings: Settings) -> Iterator[Bus]:
    if settings.is_small_site:
        with open_store(settings) as store:
            yield StoreBus(store.database, settings.topics.dead_letters)
    else:
        yield open_bus(settings)
