"""`kneecast dead-letters`"""

import base64
from collections import Counter
from itertools import islice
from typing import Annotated

import typer

from kneecast_services.bus import open_bus
from kneecast_services.cli import options
from kneecast_services.cli.output import out, print_json, print_table
from kneecast_services.ingestor import resending
from kneecast_services.settings import load_settings

_PREVIEW_BYTES = 60

app = typer.Typer(help="List rejected messages, or send them again.", no_args_is_help=True)
Reason = Annotated[str | None, typer.Option(help="Only those with this reason.")]
Everything = Annotated[bool, typer.Option("--all", help="Also those that were sent again before.")]


@app.command("list")
def list_(
    kafka: options.Kafka = None,
    reason: Reason = None,
    everything: Everything = False,
    limit: Annotated[int, typer.Option(min=1, help="Show at most this many.")] = 20,
    as_json: options.Json = False,
    config: options.Config = None,
) -> None:
    """Show rejected messages, each with its reason and origin."""
    settings = load_settings(config, kafka=kafka)
    letters = (each.letter for each in resending.waiting(open_bus(settings), settings, reason, everything))
    shown = list(islice(letters, limit))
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
    counts = Counter(letter.reason for letter in shown) + Counter(letter.reason for letter in letters)
    out.print(", ".join(f"{count:,} {name}" for name, count in counts.most_common()) or "There are no dead letters.")


@app.command()
def resend(
    kafka: options.Kafka = None, reason: Reason = None, everything: Everything = False, config: options.Config = None
) -> None:
    """Send rejected messages back to where they came from, after the cause is mended.

    Samples that were already counted are ignored. A message that is still unusable becomes a new dead letter.
    """
    settings = load_settings(config, kafka=kafka)
    sent, skipped = resending.resend(open_bus(settings), settings, reason, everything)
    out.print(f"Sent {sent:,} message(s) again.")
    if skipped:
        out.print(f"Skipped {skipped:,} that were too large to keep whole, or came from a topic not in the settings.")
