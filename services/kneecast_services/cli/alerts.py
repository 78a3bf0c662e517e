"""`kneecast alerts`"""

from typing import Annotated

import typer

from kneecast_services.cli import options
from kneecast_services.cli.catching_up import current_store
from kneecast_services.cli.correcting import Id, IsCell, IsPack, kind_of, run
from kneecast_services.cli.output import out, print_json, print_table, wall_time
from kneecast_services.corrections import acknowledging
from kneecast_services.settings import load_settings
from kneecast_services.store.alert_states import OpenAlert, open_alerts

app = typer.Typer(help="List alerts, and acknowledge them.", no_args_is_help=True)


@app.command("list")
def list_(
    store: options.Store = None,
    cohort: options.Cohort = None,
    as_json: options.Json = False,
    config: options.Config = None,
) -> None:
    """Bring the forecasts up to date, and list the cells that have an alert or are weak, the gravest first."""
    with current_store(load_settings(config, store=store), cohort) as opened, opened.database.reading() as connection:
        alerts = open_alerts(connection, cohort)
    if as_json:
        print_json([alert._asdict() for alert in alerts])
    elif alerts:
        print_table(["Cell", "Pack", "State", "Raised", "Acknowledged", "Note"], map(_row, alerts))
    else:
        out.print("No cell has an alert.")


def _row(alert: OpenAlert) -> list[str]:
    state, raised_at = ("weak", None) if alert.state == "healthy" else (alert.state, alert.raised_at)
    acknowledgement = [_shown(alert.acknowledged_at), alert.acknowledged_note or ""]
    return [alert.cell_id, alert.pack_id or "", state, _shown(raised_at), *acknowledgement]


def _shown(unix_s: float | None) -> str:
    return "" if unix_s is None else wall_time(unix_s)


@app.command()
def acknowledge(
    name: Id,
    note: Annotated[str, typer.Option(help="What is being done about it. The page shows this.")] = "",
    undo: Annotated[bool, typer.Option("--undo", help="Take the acknowledgement back.")] = False,
    is_cell: IsCell = False,
    is_pack: IsPack = False,
    store: options.Store = None,
    config: options.Config = None,
) -> None:
    """Acknowledge the alert of a cell, or of a pack's cells. Its ticket is silent until the state changes."""
    kind = kind_of(is_cell, is_pack)
    run(lambda opened: acknowledging.acknowledge(opened, name, note, kind, undo=undo), config, store)
