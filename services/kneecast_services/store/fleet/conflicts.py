"""Finding the readings that were kept out by another value with the same owner, time and source."""

from collections.abc import Sequence
from math import isclose

from sqlalchemy import Connection, select

from kneecast_services.store.corrections.corrected_readings import read_corrections
from kneecast_services.store.corrections.routes import Kind
from kneecast_services.store.engines.database import chunks
from kneecast_services.store.fleet.cell_records import read_nominals, read_packs
from kneecast_services.store.fleet.reported import Reported
from kneecast_services.store.schema.fleet import pack_readings, readings

_SAME_VALUE = 1e-6
"""Values that differ by less than this share are one value, which a sender may have held in single precision."""


def find_conflicts(connection: Connection, kind: Kind, written: Sequence[Reported]) -> dict[Reported, Reported]:
    """Those of these readings, just written, that the store has with another value, each with the stored one.

    What an operator has corrected is meant to differ from what is sent, and is no conflict.
    """
    owner = pack_readings.c.pack_id if kind == "pack" else readings.c.cell_id
    table, stored = owner.table.c, {}
    query = select(owner, table.time_ms, table.source, table.capacity_ah, table.soh, table.energy_kwh)
    for some in chunks(written, 500):
        owner_ids, times_ms = {each.owner_id for each in some}, {each.time_ms for each in some}
        for row in connection.execute(query.where(owner.in_(owner_ids), table.time_ms.in_(times_ms))):
            stored[row[:3]] = Reported.stored(*row)
    differing = {each: stored[each[:3]] for each in written if stored.get(each[:3], each) != each}

    owner_ids = {each.owner_id for each in differing}
    corrected = {each[:3] for each in read_corrections(connection, kind, owner_ids)}
    if kind == "pack":
        nominals_ah = {name: pack.nominal_capacity_ah for name, pack in read_packs(connection, owner_ids).items()}
    else:
        nominals_ah = read_nominals(connection, owner_ids)
    return {
        sent: kept
        for sent, kept in differing.items()
        if sent[:3] not in corrected and not _agree(sent, kept, nominals_ah.get(sent.owner_id) or 1.0)
    }


def _agree(one: Reported, other: Reported, nominal_ah: float) -> bool:
    if one.energy_kwh or other.energy_kwh:
        return isclose(one.energy_kwh or 0, other.energy_kwh or 0, rel_tol=_SAME_VALUE)
    one_ah, other_ah = (each.capacity_ah or (each.soh or 0) * nominal_ah for each in (one, other))
    return isclose(one_ah, other_ah, rel_tol=_SAME_VALUE)
