"""The alerts of packs: their history, in which those that still stand are marked as open.

The forecaster writes a pack's rows only while it holds that pack's mark in `packs_due`. Corrections have the store to
themselves. A lone cell's findings are here too, but its state is in `alert_states`.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, Connection, bindparam, func, select

from kneecast.alerts.workshop import headline
from kneecast.messages import Alert, AlertState, Forecast
from kneecast.messages.alerts import Change
from kneecast.messages.findings import Finding
from kneecast.messages.packs import PackForecast
from kneecast_services.store.engines.database import among, upsert
from kneecast_services.store.forecasting import outbox
from kneecast_services.store.schema import forecasts, pack_alerts
from kneecast_services.store.schema.corrections import used_alert_numbers

stored = pack_alerts.c
_OF_PACK = "\tpack "
"""Sets a pack's id apart from the cells' in `used_alert_numbers`. No id holds a tab."""


class PackAlert(NamedTuple):
    """One row. Its `cause` is the state that was entered, or the kind of its finding."""

    pack_id: str
    number: int
    change: Change
    cause: str
    state: AlertState
    previous_state: AlertState
    cell_id: str
    cohort: str
    lone: bool
    simulated: bool
    as_of_s: float | None
    raised_at: float
    is_open: bool
    retired: bool = False
    finding: Finding | None = None
    latest_finding: Finding | None = None
    seen_s: float | None = None
    acknowledged_at: float | None = None
    acknowledged_note: str | None = None
    acknowledged_size: float | None = None

    @property
    def alert_id(self) -> str:
        return f"{self.pack_id}:p{self.number}"

    @property
    def summary(self) -> str:
        if self.change == "state" and self.retired:
            return "out of service"
        is_own = self.state == "healthy" or self.cell_id == self.pack_id
        return "ended: " * (self.change == "finding_ended") + headline(
            self.cause, None if is_own else self.cell_id, self.finding
        )

    def acknowledged(self, at: float | None, note: str | None) -> "PackAlert":
        """The same with this acknowledgement, or with none if `at` is None."""
        size = self.latest_finding.size if self.latest_finding and at is not None else None
        return self._replace(acknowledged_at=at, acknowledged_note=note, acknowledged_size=size)

    def ending(self, **changes: Any) -> "PackAlert":
        """The alert that resolves this open one. The caller gives it its number and its time."""
        if self.finding:
            changes["change"] = "finding_ended"
        else:
            changes |= {"cause": "healthy", "state": "healthy", "previous_state": self.state}
        return self.acknowledged(None, None)._replace(is_open=False, **changes)


def from_row(row: Mapping[Any, Any]) -> PackAlert:
    findings = {name: row[name] and Finding.model_validate_json(row[name]) for name in ("finding", "latest_finding")}
    return PackAlert._make(findings.get(name, row[name]) for name in PackAlert._fields)


def read_open(connection: Connection, *conditions: ColumnElement[bool]) -> dict[str, list[PackAlert]]:
    """The open alerts of each pack that has any, oldest first."""
    found = defaultdict(list)
    query = select(pack_alerts).where(stored.is_open, *conditions).order_by(stored.pack_id, stored.number)
    for row in connection.execute(query).mappings():
        found[row["pack_id"]].append(from_row(row))
    return dict(found)


def open_in(connection: Connection, pack_ids: Collection[str]) -> dict[str, list[PackAlert]]:
    return read_open(connection, among(connection, stored.pack_id, pack_ids))


def publish(connection: Connection, alerts: Sequence[PackAlert], pack: PackForecast | None = None) -> list[Alert]:
    """Number these alerts of one pack, store them, and queue their messages."""
    if not alerts:
        return []
    first = _last_number(connection, alerts[0].pack_id) + 1
    alerts = [alert._replace(number=number) for number, alert in enumerate(alerts, first)]
    connection.execute(pack_alerts.insert(), [alert._asdict() | _finding_columns(alert) for alert in alerts])
    messages = [_message(connection, alert, pack) for alert in alerts]
    outbox.post_alerts(connection, messages)
    return messages


def _finding_columns(alert: PackAlert) -> dict[str, Any]:
    latest = alert.latest_finding
    return {
        "finding": alert.finding and alert.finding.model_dump_json(),
        "latest_finding": latest and latest.model_dump_json(),
        "of_several_cells": bool(latest and len(latest.cells) > 1),
    }


def _last_number(connection: Connection, pack_id: str) -> int:
    last = connection.scalar(select(func.max(stored.number)).where(stored.pack_id == pack_id))
    used = used_alert_numbers.c
    return max(last or 0, connection.scalar(select(used.transitions).where(used.cell_id == _OF_PACK + pack_id)) or 0)


def _message(connection: Connection, alert: PackAlert, pack: PackForecast | None) -> Alert:
    if body := connection.scalar(select(forecasts.c.body).where(forecasts.c.cell_id == alert.cell_id)):
        forecast = Forecast.model_validate_json(body)
    else:
        named = {"cell_id": alert.cell_id, "cohort": alert.cohort, "simulated": alert.simulated}
        forecast = Forecast.model_validate(
            named | {"as_of_s": alert.as_of_s, "status": "no_model", "reason": "no cell has this id any longer"}
        )
    return Alert(
        alert_id=alert.alert_id,
        change=alert.change,
        summary=alert.summary,
        cell_id=alert.cell_id,
        cohort=alert.cohort,
        pack_id=None if alert.lone else alert.pack_id,
        state=alert.state,
        previous_state=alert.previous_state,
        pack_state=None if alert.lone else alert.state,
        retired=alert.retired,
        finding=alert.finding,
        forecast=forecast,
        pack=pack,
    )


def put(connection: Connection, alerts: Sequence[PackAlert]) -> None:
    """Store what may change of alerts that have been published."""
    changing = ("cohort", "is_open", "seen_s", "acknowledged_at", "acknowledged_note", "acknowledged_size")
    rows = [
        {name: getattr(alert, name) for name in changing}
        | _finding_columns(alert)
        | {"of_pack": alert.pack_id, "numbered": alert.number}
        for alert in alerts
    ]
    if rows:
        chosen = (stored.pack_id == bindparam("of_pack")) & (stored.number == bindparam("numbered"))
        connection.execute(pack_alerts.update().where(chosen), rows)


def judge_anew(connection: Connection, pack_ids: Collection[str]) -> None:
    """Let those findings of these packs that their next forecast lacks end at once."""
    if pack_ids:
        of_packs = among(connection, stored.pack_id, pack_ids)
        connection.execute(pack_alerts.update().where(of_packs, stored.is_open).values(seen_s=None))


def end_acknowledgements(connection: Connection, pack_ids: Collection[str]) -> None:
    of_packs = pack_alerts.update().where(among(connection, stored.pack_id, pack_ids), stored.is_open)
    connection.execute(of_packs.values(acknowledged_at=None, acknowledged_note=None, acknowledged_size=None))


def close_id(connection: Connection, pack_id: str, now: float) -> list[PackAlert]:
    """Resolve the alerts of an id that no pack has any longer, and return those that were open."""
    was_open = open_in(connection, [pack_id]).get(pack_id, [])
    put(connection, [alert._replace(is_open=False) for alert in was_open])
    gone = {"raised_at": now, "retired": True, "state": "healthy", "previous_state": "healthy"}
    publish(connection, [alert.ending(**gone) for alert in was_open])
    if last := _last_number(connection, pack_id):
        upsert(connection, used_alert_numbers, [{"cell_id": _OF_PACK + pack_id, "transitions": last}])
    return was_open


def delete(connection: Connection, pack_id: str, now: float) -> None:
    close_id(connection, pack_id, now)
    connection.execute(pack_alerts.delete().where(stored.pack_id == pack_id))


def move(connection: Connection, pack_id: str, new_id: str, cell_ids: Mapping[str, str]) -> None:
    """Give a closed id's history to the pack's new id, after any numbers that this has used."""
    moved = {"pack_id": new_id, "number": stored.number + _last_number(connection, new_id)}
    connection.execute(pack_alerts.update().where(stored.pack_id == pack_id).values(moved))
    for cell_id, new_cell_id in cell_ids.items():
        naming = (stored.pack_id == new_id) & (stored.cell_id == cell_id)
        connection.execute(pack_alerts.update().where(naming).values(cell_id=new_cell_id))


def raise_again(
    connection: Connection, was_open: Sequence[PackAlert], new_id: str, cell_ids: Mapping[str, str], now: float
) -> None:
    """Raise a renamed pack's alerts under its new ids. They stay acknowledged."""

    def renamed(finding: Finding) -> Finding:
        named = finding.cell_id and cell_ids.get(finding.cell_id, finding.cell_id)
        evidence = finding.evidence.replace(f"Cell {finding.cell_id} ", f"Cell {named} ")
        cells = [cell_ids.get(cell_id, cell_id) for cell_id in finding.cells]
        return finding.model_copy(update={"cell_id": named, "cells": cells, "evidence": evidence})

    state = next((alert.state for alert in was_open if alert.change == "state"), None)
    again = []
    for alert in sorted(was_open, key=lambda one: one.change != "state"):
        alert = alert._replace(pack_id=new_id, cell_id=cell_ids.get(alert.cell_id, alert.cell_id), raised_at=now)
        if alert.latest_finding:
            finding, present = renamed(alert.latest_finding), state or (alert.state if alert.lone else "healthy")
            again.append(alert._replace(finding=finding, latest_finding=finding, state=present, previous_state=present))
        else:
            again.append(alert._replace(previous_state="healthy"))
    publish(connection, again)
