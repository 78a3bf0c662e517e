"""Alerts are raised for packs. Each pack starts in the state of its worst cell, so that none is raised again."""

import json
from itertools import groupby
from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0010"
down_revision = "0009"

ID = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")
SEVERITY = ("healthy", "knee_imminent", "knee_passed", "end_of_life")
NOTABLE_CELLS = sa.text(
    """SELECT pack_id, cell_id, cohort, simulated, as_of_s, made_at, alert_state, weak, acknowledged_at,
        acknowledged_note, (SELECT max(raised_at) FROM alerts WHERE alerts.cell_id = forecasts.cell_id) AS raised_at
    FROM forecasts WHERE pack_id IS NOT NULL AND NOT retired AND (alert_state <> 'healthy' OR weak)
    ORDER BY pack_id, urgency, cell_id"""
)


def upgrade() -> None:
    table = op.create_table(
        "pack_alerts",
        sa.Column("pack_id", ID, primary_key=True),
        sa.Column("number", sa.Integer(), primary_key=True, autoincrement=False),
        *(sa.Column(name, sa.Text(), nullable=False) for name in ("change", "cause", "state", "previous_state")),
        *(sa.Column(name, ID, nullable=False) for name in ("cell_id", "cohort")),
        *(sa.Column(name, sa.Boolean(), nullable=False) for name in ("lone", "simulated", "is_open", "retired")),
        sa.Column("as_of_s", sa.Double()),
        sa.Column("raised_at", sa.Double(), nullable=False),
        sa.Column("finding", sa.Text()),
        sa.Column("latest_finding", sa.Text()),
        sa.Column("of_several_cells", sa.Boolean(), nullable=False),
        sa.Column("seen_s", sa.Double()),
        sa.Column("acknowledged_at", sa.Double()),
        sa.Column("acknowledged_note", sa.Text()),
        sa.Column("acknowledged_size", sa.Double()),
    )
    op.create_index("pack_alerts_by_time", "pack_alerts", ["raised_at"])
    op.create_index("pack_alerts_that_stand", "pack_alerts", ["is_open", "pack_id"])
    rows = []
    for _, cells in groupby(op.get_bind().execute(NOTABLE_CELLS).all(), key=lambda cell: cell.pack_id):
        rows += [row | {"number": number} for number, row in enumerate(open_alerts(list(cells)), 1)]
    op.bulk_insert(table, rows)
    # Earlier forecasts have no findings, and did not warn of an end that is near.
    op.execute("UPDATE cells SET current_for = -1")


def open_alerts(cells: list[Any]) -> list[dict[str, Any]]:
    """A pack's state, and a finding for each weak cell that was acknowledged, so that its note is kept."""
    state = max((cell.alert_state for cell in cells), key=SEVERITY.index)
    alerts = []
    if state != "healthy":
        # The pack is acknowledged only if each of its worst cells was.
        worst = min((cell for cell in cells if cell.alert_state == state), key=lambda cell: bool(cell.acknowledged_at))
        alerts.append(row_of(worst, state) | {"change": "state", "cause": state, "previous_state": "healthy"})
    for cell in cells:
        if cell.weak and cell.acknowledged_at:
            finding = {"kind": "low_capacity", "cell_id": cell.cell_id, "cells": [cell.cell_id], "size": 0, "unit": "%"}
            finding["since_s"] = cell.as_of_s or 0
            finding["evidence"] = f"Cell {cell.cell_id} showed less capacity than its pack-mates."
            finding["action"] = "Test the module, and plan to replace it."
            texts = dict.fromkeys(["finding", "latest_finding"], json.dumps(finding))
            alerts.append(row_of(cell, state) | texts | {"change": "finding", "cause": "low_capacity"})
    return alerts


def row_of(cell: Any, state: str) -> dict[str, Any]:
    copied = ("pack_id", "cell_id", "cohort", "as_of_s", "acknowledged_at", "acknowledged_note")
    return {name: getattr(cell, name) for name in copied} | {
        "state": state,
        "previous_state": state,
        "lone": False,
        "simulated": bool(cell.simulated),
        "is_open": True,
        "retired": False,
        "raised_at": cell.raised_at or cell.made_at,
        "finding": None,
        "latest_finding": None,
        "of_several_cells": False,
        "seen_s": cell.as_of_s,
    }
