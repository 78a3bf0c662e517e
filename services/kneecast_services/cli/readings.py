"""`kneecast readings`"""

from typing import Annotated

import typer

from kneecast.clocks import shown_time
from kneecast_services.cli import options
from kneecast_services.cli.correcting import TIME, Id, IsCell, IsPack, kind_of, run
from kneecast_services.cli.output import out, print_json, print_table
from kneecast_services.corrections import readings
from kneecast_services.corrections.changes import Change
from kneecast_services.settings import load_settings
from kneecast_services.store import Store, open_store

app = typer.Typer(help="List, correct and remove capacity readings.", no_args_is_help=True)

At = Annotated[str, typer.Option(metavar="TIME", help=f"The reading's time, or its day if it is alone in that. {TIME}")]
Source = Annotated[str | None, typer.Option(help="checkup or bms, if it has both at that time.")]


@app.command("list")
def list_(
    name: Id,
    is_cell: IsCell = False,
    is_pack: IsPack = False,
    store: options.Store = None,
    as_json: options.Json = False,
    config: options.Config = None,
) -> None:
    """List the readings that were reported for a cell or a pack. `export capacities` has the derived ones too."""
    with open_store(load_settings(config, store=store)) as opened:
        listed = readings.list_readings(opened, name, kind_of(is_cell, is_pack))
    if as_json:
        print_json(
            [
                {
                    "time_s": reading.time_ms / 1000,
                    "source": reading.source,
                    "capacity_ah": reading.capacity_ah,
                    "soh_percent": reading.soh and round(100 * reading.soh, 10),
                    **({"energy_kwh": reading.energy_kwh} if reading.energy_kwh else {}),
                    "state": state,
                }
                for reading, _, state in listed
            ]
        )
    elif listed:
        rows = (
            [shown_time(reading.time_ms / 1000), reading.source, readings.shown_value(reading), state]
            for reading, _, state in listed
        )
        print_table(["Time", "Source", "Value", "State"], rows)
    else:
        out.print(f"No readings were reported for {name} itself.")


@app.command()
def correct(
    name: Id,
    at: At,
    capacity_ah: Annotated[
        float | None, typer.Option("--capacity", "--capacity-ah", help="The true capacity in Ah.")
    ] = None,
    soh_percent: Annotated[
        float | None, typer.Option("--soh", "--soh-percent", help="The true state of health in percent.")
    ] = None,
    energy_kwh: Annotated[float | None, typer.Option("--energy", help="The true energy in kWh.")] = None,
    source: Source = None,
    is_cell: IsCell = False,
    is_pack: IsPack = False,
    store: options.Store = None,
    kafka: options.Kafka = None,
    config: options.Config = None,
) -> None:
    """Give one reading its true value. It keeps that value if the wrong one is sent or imported again."""
    kind = kind_of(is_cell, is_pack)

    def corrected(opened: Store) -> Change:
        return readings.correct(
            opened,
            name,
            at,
            capacity_ah=capacity_ah,
            soh_percent=soh_percent,
            energy_kwh=energy_kwh,
            source=source,
            kind=kind,
        )

    run(corrected, config, store, kafka)


@app.command()
def remove(
    name: Id,
    at: At,
    source: Source = None,
    is_cell: IsCell = False,
    is_pack: IsPack = False,
    store: options.Store = None,
    kafka: options.Kafka = None,
    config: options.Config = None,
) -> None:
    """Remove one reading. It stays out if it is sent or imported again."""
    run(lambda opened: readings.remove(opened, name, at, source, kind_of(is_cell, is_pack)), config, store, kafka)
