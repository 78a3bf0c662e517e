"""Reported capacities and states of health, of cells and of packs."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import NamedTuple

from sqlalchemy import Connection, case, func, select, true

from kneecast.energy import SHARE_RANGE, in_ampere_hours
from kneecast.messages import Cell
from kneecast.units import DAY_S
from kneecast_services.store.corrections.routes import Routes
from kneecast_services.store.engines.database import chunks
from kneecast_services.store.schema import roll_ups
from kneecast_services.store.schema.corrections import corrected_pack_readings, corrected_readings
from kneecast_services.store.schema.fleet import cells, pack_readings, readings

_DAY_MS = DAY_S * 1000


class Reported(NamedTuple):
    """A reading of a cell or a pack. It has a capacity, an energy, or `soh`: a share of the nominal capacity."""

    owner_id: str
    time_ms: int
    source: str
    capacity_ah: float | None
    soh: float | None
    energy_kwh: float | None = None

    @classmethod
    def stored(cls, owner_id: str, time_ms: int, source: str, *values: float | None) -> "Reported":
        """From a row of a table, in which a capacity may have been worked out from the value that was reported."""
        capacity_ah, soh, energy_kwh = values
        return cls(owner_id, time_ms, source, None if soh or energy_kwh else capacity_ah, soh, energy_kwh)

    def in_ampere_hours(self, cell: Cell) -> float:
        """0 while the cell's record lacks what is needed."""
        if self.energy_kwh:
            return in_ampere_hours(self.energy_kwh, cell)
        return self.soh * (cell.nominal_capacity_ah or 0) if self.soh else self.capacity_ah or 0.0

    @property
    def shown_value(self) -> str:
        if self.energy_kwh:
            return f"{self.energy_kwh:.8g} kWh"
        return f"{100 * self.soh:.8g}%" if self.soh else f"{self.capacity_ah:.8g} Ah"


def read_pack_readings(connection: Connection, pack_ids: Collection[str]) -> defaultdict[str, list[Reported]]:
    found: defaultdict[str, list[Reported]] = defaultdict(list)
    for some in chunks(list(pack_ids)):
        query = select(pack_readings).where(pack_readings.c.pack_id.in_(some)).order_by(*pack_readings.primary_key)
        for row in connection.execute(query):
            found[row.pack_id].append(Reported(*row))
    return found


def rescale_readings(connection: Connection, cell_ids: Collection[str]) -> None:
    """Turn these cells' states of health and energies into ampere-hours again, after a change of rating."""
    of_cell = cells.c.cell_id == readings.c.cell_id
    nominal_ah = select(func.coalesce(cells.c.nominal_capacity_ah, 0)).where(of_cell).scalar_subquery()
    of_energy = readings.c.energy_kwh / select(cells.c.nominal_energy_kwh).where(of_cell).scalar_subquery()
    share = func.coalesce(readings.c.soh, case((of_energy.between(*SHARE_RANGE), of_energy), else_=0.0))
    revision = select(cells.c.revision).where(of_cell).scalar_subquery()
    for some in chunks(list(cell_ids)):
        shares = readings.c.cell_id.in_(some) & (readings.c.soh.is_not(None) | readings.c.energy_kwh.is_not(None))
        connection.execute(readings.update().where(shares).values(capacity_ah=share * nominal_ah, revision=revision))
        connection.execute(roll_ups.delete().where(roll_ups.c.cell_id.in_(select(readings.c.cell_id).where(shares))))


def first_of_their_day(connection: Connection, reported: Iterable[Reported], *, of_packs: bool) -> list[Reported]:
    """The first state of health of each owner and day, unless a BMS's for that day is stored, or was corrected."""
    sent = list(reported)
    routes = Routes(connection, "pack" if of_packs else "cell", {reading.owner_id for reading in sent})
    days: defaultdict[int, dict[str, Reported]] = defaultdict(dict)
    for reading in sent:
        if owner_id := routes.at(reading.owner_id, reading.time_ms):
            days[reading.time_ms // _DAY_MS].setdefault(owner_id, reading._replace(owner_id=owner_id))
    stored, corrected = (pack_readings, corrected_pack_readings) if of_packs else (readings, corrected_readings)
    for day, first in days.items():
        for table, counts in ((stored, stored.c.soh.is_not(None)), (corrected, true())):
            owner = table.c.pack_id if of_packs else table.c.cell_id
            in_day = table.c.time_ms.between(day * _DAY_MS, (day + 1) * _DAY_MS - 1)
            query = select(owner).where(in_day, table.c.source == "bms", counts)
            for some in chunks(list(first)):
                for owner_id in connection.scalars(query.where(owner.in_(some))):
                    first.pop(owner_id, None)
    return [reading for first in days.values() for reading in first.values()]
