"""What exposure and the conditions of warranties read: the whole logs of packs, one pack at a time."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from sqlalchemy import select

from kneecast.history import CellHistory
from kneecast.planning.exposure import Exposure, Limits, exposure_of, in_groups
from kneecast.planning.warranties import Warranty, WarrantyRisk, warranty_risk
from kneecast_services.store.engines.database import Database
from kneecast_services.store.fleet.cell_records import read_cells
from kneecast_services.store.forecasting.packs import in_packs
from kneecast_services.store.schema import forecasts
from kneecast_services.store.telemetry.histories import View, read_history
from kneecast_services.store.telemetry.sources import sources_of
from kneecast_services.store.views.planning import members_by_pack


def pack_histories(database: Database, pack_id: str) -> list[CellHistory]:
    """A history for each of a pack's cells in service. Those that share a log share the readings of the first."""
    with database.reading() as connection:
        query = select(forecasts.c.cell_id).where(in_packs(connection, [pack_id]), ~forecasts.c.retired)
        cells = read_cells(connection, connection.scalars(query).all())
        read: dict[View, CellHistory | None] = {}
        histories = []
        for cell_id, sources in sorted(sources_of(connection, cells).items()):
            if (view := View.of(sources)[0]) not in read:
                history = read[view] = read_history(connection, cell_id)
            else:
                history = (first := read[view]) and replace(first, cell=cells[cell_id])
            histories += [history] if history else []
    return histories


def read_exposures(
    database: Database,
    pack_ids: Iterable[str],
    limits: Limits,
    since_s: float | None,
    until_s: float | None,
    by: str | None,
) -> list[Exposure]:
    """`kneecast.planning.exposures` for these packs of a store."""
    found = [
        exposure_of(pack_id, cells, limits, since_s, until_s, by)
        for pack_id in pack_ids
        if (cells := pack_histories(database, pack_id))
    ]
    return in_groups(found, by) if by else found


def read_warranty_risks(database: Database, pack_ids: Sequence[str], warranty: Warranty) -> Iterator[WarrantyRisk]:
    """The logs are read only if the warranty has conditions."""
    for members in members_by_pack(database, pack_ids):
        histories = pack_histories(database, members[0].pack_id) if warranty.conditions.given else []
        yield warranty_risk(members, warranty, histories)
