"""`kneecast alerts`"""

from typing import Annotated, Any

import typer

from kneecast.alerts.workshop import CAUSES
from kneecast.display import words
from kneecast.errors import BadInput
from kneecast_services.cli import options
from kneecast_services.cli.catching_up import current_store
from kneecast_services.cli.correcting import Id, IsCell, IsPack, kind_of, run
from kneecast_services.cli.output import out, print_json, print_table
from kneecast_services.corrections import acknowledging
from kneecast_services.settings import load_settings
from kneecast_services.store.alerts.workshop import OpenAlert, workshop_list

app = typer.Typer(help="List alerts, and acknowledge them.", no_args_is_help=True)


@app.command("list")
def list_(
    store: options.Store = None,
    cohort: options.Cohort = None,
    as_json: options.Json = False,
    config: options.Config = None,
) -> None:
    """Bring the forecasts up to date, and list what needs the workshop and why, the most urgent first."""
    with current_store(load_settings(config, store=store), cohort) as opened, opened.database.reading() as connection:
        packs = workshop_list(connection, cohort)
    alerts = [alert for own in packs.values() for alert in own]
    if as_json:
        print_json([_fields(alert) for alert in alerts])
    elif not alerts:
        out.print("Nothing has an alert.")
    else:
        if any(alert.simulated for alert in alerts):
            out.print("Simulated data.")
        rows = (
            ["" if place else pack_id, *_row(alert)]
            for pack_id, own in packs.items()
            for place, alert in enumerate(own)
        )
        print_table(["Pack or cell", "Cause", "What is wrong", "What to do", "Raised", "Acknowledged"], rows)
        if any(alert.finding for alert in alerts):
            out.print(
                "\nFindings are advice for maintenance, and no safety system. `kneecast packs` has their evidence."
            )


def _fields(alert: OpenAlert) -> dict[str, Any]:
    return alert._asdict() | {
        "finding": alert.finding and alert.finding.model_dump(),
        "weak": alert.cause == "low_capacity",
    }


def _row(alert: OpenAlert) -> list[str]:
    size = words.finding_size(alert.finding) if alert.finding else ""
    raised, acknowledged = (words.day(at) if at else "" for at in (alert.raised_at, alert.acknowledged_at))
    acknowledged = "\n".join(filter(None, [acknowledged, alert.acknowledged_note]))
    return [alert.cause, ", ".join(filter(None, [alert.summary, size])), alert.action, raised, acknowledged]


@app.command()
def acknowledge(
    name: Id,
    note: Annotated[str, typer.Option(help="What is being done about it. The page shows this.")] = "",
    only: Annotated[str | None, typer.Option(metavar="CAUSE", help="Only the alerts of this cause.")] = None,
    undo: Annotated[bool, typer.Option("--undo", help="Take the acknowledgement back.")] = False,
    is_cell: IsCell = False,
    is_pack: IsPack = False,
    store: options.Store = None,
    config: options.Config = None,
) -> None:
    """Acknowledge a pack's alerts and findings, or those about one cell. They leave its ticket; new ones do not."""
    kind = kind_of(is_cell, is_pack)
    if only is not None and only not in CAUSES:
        raise BadInput(f"--only must be one of {', '.join(CAUSES)}, not {only[:40]!r}")
    run(lambda opened: acknowledging.acknowledge(opened, name, note, kind, only=only, undo=undo), config, store)
