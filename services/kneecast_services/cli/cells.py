"""`kneecast cells`"""

from typing import Annotated, Any

import typer

from kneecast.errors import BadInput
from kneecast_services.cli import options
from kneecast_services.cli.correcting import TIME, Id, IsCell, IsPack, kind_of, run
from kneecast_services.cli.output import out, print_json, wall_time
from kneecast_services.corrections import facts, identities, replacing, restoring, swapping
from kneecast_services.corrections.changes import Change
from kneecast_services.corrections.places import Part
from kneecast_services.corrections.subjects import checked_id
from kneecast_services.settings import load_settings
from kneecast_services.store import Store, open_store
from kneecast_services.store.corrections.correction_log import read_entries

app = typer.Typer(help="Replace, swap, retire, rename, describe or delete cells and packs.", no_args_is_help=True)


@app.command()
def replace(
    name: Id,
    at: Annotated[str | None, typer.Option(metavar="TIME", help=f"When the new one went in. {TIME}")] = None,
    module: Annotated[int | None, typer.Option(metavar="N", help="Only this module of the pack.")] = None,
    cells: Annotated[
        str | None, typer.Option(metavar="NUMBERS", help="Only these cells of the pack, such as 13-24 or 1,5-8.")
    ] = None,
    undo: Annotated[bool, typer.Option("--undo", help="Take back its latest replacement.")] = False,
    old_id: Annotated[str | None, typer.Option(help="The id of the old life; by default ID@DATE.")] = None,
    is_cell: IsCell = False,
    is_pack: IsPack = False,
    store: options.Store = None,
    kafka: options.Kafka = None,
    config: options.Config = None,
) -> None:
    """A new cell, module or pack went in. The old life is retired, and kept for training under another id."""
    part = Part.given(module, cells)
    kind = kind_of(is_cell, is_pack or module is not None or cells is not None)
    _check_at_or_undo(at, undo)
    if at:
        run(lambda opened: replacing.replace(opened, name, at, old_id, kind, part), config, store, kafka)
    elif old_id:
        raise BadInput("--undo takes no --old-id")
    else:
        run(lambda opened: restoring.undo_replacement(opened, name, kind, part), config, store, kafka)


@app.command()
def swap(
    one: Annotated[str, typer.Argument(metavar="ID", help="The id of a pack.")],
    other: Annotated[str, typer.Argument(metavar="OTHER_ID", help="The id of the other pack.")],
    at: Annotated[str | None, typer.Option(metavar="TIME", help=f"When they changed places. {TIME}")] = None,
    undo: Annotated[bool, typer.Option("--undo", help="Take back their latest swap.")] = False,
    store: options.Store = None,
    kafka: options.Kafka = None,
    config: options.Config = None,
) -> None:
    """Two packs changed vehicles. Each id stays with its vehicle, and gets the history of the pack now in it."""
    _check_at_or_undo(at, undo)
    if at:
        run(lambda opened: swapping.swap(opened, one, other, at), config, store, kafka)
    else:
        run(lambda opened: swapping.undo_swap(opened, one, other), config, store, kafka)


def _check_at_or_undo(at: str | None, undo: bool) -> None:
    if bool(at) == undo:
        raise BadInput("--undo takes no --at" if undo else "say when it was done with --at, or give --undo")


@app.command()
def retire(
    name: Id,
    at: Annotated[str | None, typer.Option(metavar="TIME", help=f"By default now. {TIME}")] = None,
    undo: Annotated[bool, typer.Option("--undo", help="Put it back into service.")] = False,
    is_cell: IsCell = False,
    is_pack: IsPack = False,
    store: options.Store = None,
    kafka: options.Kafka = None,
    config: options.Config = None,
) -> None:
    """Take a cell or a pack out of service. Its alerts close, and its data stays for training."""
    run(lambda opened: facts.retire(opened, name, at, kind_of(is_cell, is_pack), undo=undo), config, store, kafka)


@app.command()
def rename(
    name: Id,
    new_id: Annotated[str, typer.Argument(help="Its new id.")],
    is_cell: IsCell = False,
    is_pack: IsPack = False,
    store: options.Store = None,
    kafka: options.Kafka = None,
    config: options.Config = None,
) -> None:
    """Give a cell or a pack another id. Data that is still sent under the old id follows it."""
    run(lambda opened: identities.rename(opened, name, new_id, kind_of(is_cell, is_pack)), config, store, kafka)


@app.command("set")
def set_(
    name: Id,
    cohort: Annotated[str | None, typer.Option(help="The cohort whose model forecasts it.")] = None,
    nominal_ah: Annotated[
        float | None, typer.Option("--nominal-capacity", "--nominal-ah", help="Its nominal capacity in Ah.")
    ] = None,
    nominal_kwh: Annotated[
        float | None, typer.Option("--nominal-energy", help="The nominal energy of the whole pack, in kWh.")
    ] = None,
    started_at: Annotated[str | None, typer.Option(metavar="TIME", help=f"When its age was zero. {TIME}")] = None,
    label: Annotated[list[str] | None, typer.Option(metavar="NAME=VALUE", help="A label; may be repeated.")] = None,
    remove_label: Annotated[list[str] | None, typer.Option(metavar="NAME", help="May be repeated.")] = None,
    unset: Annotated[
        list[str] | None,
        typer.Option(metavar="FIELD", help=f"Follow its records again in one of: {', '.join(facts.SETTABLE)}."),
    ] = None,
    is_cell: IsCell = False,
    is_pack: IsPack = False,
    store: options.Store = None,
    kafka: options.Kafka = None,
    config: options.Config = None,
) -> None:
    """Set facts of a cell or a pack. They outrank its records, those that come later too."""
    labels: dict[str, str | None] = dict.fromkeys(remove_label or ())
    for pair in label or ():
        label_name, equals, text = pair.partition("=")
        if not (label_name and equals):
            raise BadInput(f"--label takes NAME=VALUE, not {pair}")
        labels[label_name] = text
    given: dict[str, Any] = {"cohort": cohort, "nominal_capacity_ah": nominal_ah, "started_at_s": started_at}
    given["nominal_energy_kwh"] = nominal_kwh
    given = {field: value for field, value in (given | {"labels": labels or None}).items() if value is not None}
    kind = kind_of(is_cell, is_pack)
    run(lambda opened: facts.set_facts(opened, name, given, unset or (), kind), config, store, kafka)


@app.command()
def delete(
    name: Id,
    yes: Annotated[bool, typer.Option("--yes", help="Delete it. Without this, only say what would go.")] = False,
    is_cell: IsCell = False,
    is_pack: IsPack = False,
    store: options.Store = None,
    kafka: options.Kafka = None,
    redis: options.Redis = None,
    config: options.Config = None,
) -> None:
    """Delete a cell or a pack from the store, the compacted topics and Redis. This cannot be undone."""
    kind = kind_of(is_cell, is_pack)

    def confirmed(opened: Store) -> Change:
        if not yes:
            raise BadInput(f"this would delete {identities.describe_deletion(opened, name, kind)}; add --yes to do so")
        return identities.delete(opened, name, kind)

    run(confirmed, config, store, kafka, redis)


@app.command()
def reuse(
    name: Id,
    from_time: Annotated[
        str, typer.Option("--from", metavar="TIME", help=f"Earlier data is treated as before; 0 takes all. {TIME}")
    ],
    store: options.Store = None,
    config: options.Config = None,
) -> None:
    """Let a new cell or pack have an id that was deleted or renamed."""
    run(lambda opened: identities.reuse(opened, name, from_time), config, store)


@app.command()
def log(
    name: Annotated[str | None, typer.Argument(metavar="[ID]", help="Only the corrections that named this id.")] = None,
    store: options.Store = None,
    as_json: options.Json = False,
    config: options.Config = None,
) -> None:
    """List the corrections that have been made, the oldest first."""
    with open_store(load_settings(config, store=store)) as opened, opened.database.reading() as connection:
        entries = read_entries(connection, name and checked_id(name))
    if as_json:
        fields = ("made_at", "action", "id", "lines")
        rows = ((entry.made_at, entry.action, entry.subject, entry.detail["lines"]) for entry in entries)
        print_json([dict(zip(fields, row, strict=True)) for row in rows])
        return
    for entry in entries:
        out.print(f"{wall_time(entry.made_at)}  {' '.join(entry.detail['lines'])}")
    if not entries:
        out.print("No corrections have been made.")
