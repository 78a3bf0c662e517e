"""What the store knows of cells that are rated or tested in kilowatt-hours."""

from collections.abc import Collection, Mapping

from sqlalchemy import Connection, func, select

from kneecast.energy import how_rated, rated_voltage_v, why_unused
from kneecast.messages import Cell
from kneecast.messages.inputs import STAND_IN_NOMINAL_AH
from kneecast.telemetry import Window
from kneecast.telemetry.positions import OWN
from kneecast_services.store.engines.database import among, chunks
from kneecast_services.store.schema import logs, windows
from kneecast_services.store.schema.fleet import cells, pack_readings, readings
from kneecast_services.store.telemetry.sources import Source, sources_of

_WINDOWS_TRIED = 60
"""A log that shows no rated voltage is tried again with each new window, so only its latest are read."""


def rated_voltages_v(connection: Connection, records: Mapping[str, Cell]) -> dict[str, float]:
    """The rated voltage of the pack of each of these cells, if its log shows one. The log then keeps it."""
    found, of_logs = {}, dict[str, float | None]()
    for cell_id, sources in sources_of(connection, records).items() if records else ():
        # A cell that is logged by itself does not show how many cells its pack has.
        is_alone = records[cell_id].pack_id in (None, cell_id)
        for source in (source for source in sources if is_alone or source.position != OWN):
            if source.log_id not in of_logs:
                of_logs[source.log_id] = _rated_voltage_v(connection, source)
            if voltage_v := of_logs[source.log_id]:
                found[cell_id] = voltage_v
    return found


def _rated_voltage_v(connection: Connection, source: Source) -> float | None:
    is_log = logs.c.log_id == source.log_id
    voltage_v: float | None = connection.scalar(select(logs.c.rated_voltage_v).where(is_log))
    if voltage_v is None:
        latest = select(windows.c.data).where(windows.c.log_id == source.log_id).order_by(windows.c.window_index.desc())
        stored = connection.scalars(latest.limit(_WINDOWS_TRIED)).all()
        if voltage_v := rated_voltage_v(map(Window.from_bytes, reversed(stored))):
            connection.execute(logs.update().where(is_log).values(rated_voltage_v=voltage_v))
    return voltage_v


def forget_rated_voltages(connection: Connection, log_ids: Collection[str]) -> None:
    """For logs whose data was replaced, or whose pack was."""
    for some in chunks(list(log_ids)):
        connection.execute(logs.update().where(among(connection, logs.c.log_id, some)).values(rated_voltage_v=None))


def rated_by_energy(connection: Connection, cell_ids: Collection[str], *, only_waiting: bool) -> list[str]:
    """Those of the cells that have a nominal energy, or only those that have no nominal capacity from it yet."""
    query = select(cells.c.cell_id).where(cells.c.nominal_energy_kwh.is_not(None))
    if only_waiting:
        query = query.where(func.coalesce(cells.c.nominal_capacity_ah, STAND_IN_NOMINAL_AH) == STAND_IN_NOMINAL_AH)
    return [
        cell_id
        for some in chunks(list(cell_ids))
        for cell_id in connection.scalars(query.where(among(connection, cells.c.cell_id, some)))
    ]


def energy_caveats(connection: Connection, records: Collection[Cell]) -> dict[str, list[str]]:
    """For each cell, in words: where its nominal capacity came from, and why any of its tests in kWh are not used."""
    ends_kwh: dict[tuple[str, str], tuple[float, float]] = {}
    for owner, ids in (
        (readings.c.cell_id, {cell.cell_id for cell in records}),
        (pack_readings.c.pack_id, {cell.pack_id or cell.cell_id for cell in records}),
    ):
        energy = owner.table.c.energy_kwh
        query = select(owner, func.min(energy), func.max(energy)).where(energy.is_not(None)).group_by(owner)
        for some in chunks(list(ids)):
            for owner_id, lowest, highest in connection.execute(query.where(among(connection, owner, some))):
                ends_kwh[owner.name, owner_id] = lowest, highest
    found = {}
    for cell in records:
        tests = (
            *ends_kwh.get(("cell_id", cell.cell_id), ()),
            *ends_kwh.get(("pack_id", cell.pack_id or cell.cell_id), ()),
        )
        unused = next(filter(None, (why_unused(energy_kwh, cell) for energy_kwh in tests)), None)
        found[cell.cell_id] = [sentence for sentence in (how_rated(cell), unused) if sentence]
    return found
